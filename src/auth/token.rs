//! A JSON Web Token, as the password or as the value of `xds.token`.

use std::fs;
use std::path::{Path, PathBuf};

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use jsonwebtoken::jwk::{Jwk, PublicKeyUse};
use jsonwebtoken::{Algorithm, AlgorithmFamily, DecodingKey};
use serde_json::Value;

use super::attributes::Vouched;
use super::claims::Claims;
use super::{Denial, MAX_PASSWORD_BYTES, Method, Proof, Renewed, signature, wrong};

pub struct TokenOptions {
    pub keys: PathBuf,
    pub issuer: String,
    pub audience: String,
    pub user_claim: String,
    pub groups_claim: String,
}

pub struct Tokens {
    options: TokenOptions,
    keys: Renewed<Vec<Key>>,
}

/// What a token says that a session acts on.
pub(crate) struct Voucher {
    pub proof: Proof,
    /// In seconds since 1970.
    expiry: f64,
}

struct Key {
    id: Option<String>,
    /// The only one that it may be used with, if the file says.
    algorithm: Option<String>,
    public: DecodingKey,
}

/// Such a password goes to no directory. Every token starts with `{"` in Base64.
pub fn looks_like_one(password: &str) -> bool {
    password.starts_with("ey") && password.split('.').count() == 3 && password.len() > 40
}

/// Whether a word of `text` has the form of a token.
pub(crate) fn holds_token(text: &str) -> bool {
    let mut words = text.split(|c: char| !c.is_ascii_alphanumeric() && !"-_.".contains(c));
    words.any(|word| word.find("eyJ").and_then(|start| word.get(start..)).is_some_and(looks_like_one))
}

fn now() -> f64 {
    chrono::Utc::now().timestamp_millis() as f64 / 1000.0
}

impl Voucher {
    /// There is no leeway, since a token in force would outlast its time by as much.
    pub fn has_expired(&self) -> bool {
        self.expiry <= now()
    }
}

impl Tokens {
    pub fn new(options: TokenOptions) -> Result<Self, String> {
        let file = options.keys.clone();
        Ok(Self { keys: Renewed::new(vec![file.clone()], move || read_keys(&file))?, options })
    }

    pub(super) fn check(&self, user: &str, token: &str) -> Result<Proof, Denial> {
        let claims = self.valid_claims(token).map_err(wrong)?;
        if claims.get(&self.options.user_claim).and_then(Value::as_str) != Some(user) {
            return Err(wrong("the token is for another user, or lacks the user claim"));
        }
        self.proof(user, claims).map_err(Denial::PartialGroups)
    }

    /// For a token that comes without a user's name. The error does not quote it.
    pub(crate) fn voucher(&self, token: &str) -> Result<Voucher, String> {
        let claims =
            self.valid_claims(Some(token).filter(|it| it.len() <= MAX_PASSWORD_BYTES).ok_or("the token is too long")?)?;
        let user = claims.get(&self.options.user_claim).and_then(Value::as_str);
        let user = user
            .filter(|user| !user.is_empty() && !user.contains('\0'))
            .ok_or("the token lacks the user claim")?
            .to_owned();
        let voucher = Voucher { expiry: claims.expiry(), proof: self.proof(&user, claims)? };
        if voucher.has_expired() { Err("the token has expired".into()) } else { Ok(voucher) }
    }

    fn valid_claims(&self, token: &str) -> Result<Claims, &'static str> {
        let claims = self.claims(token)?;
        claims.check(&self.options.issuer, &self.options.audience, now()).map(|()| claims)
    }

    fn proof(&self, user: &str, claims: Claims) -> Result<Proof, String> {
        let groups = claims.groups(&self.options.groups_claim)?;
        Ok(Proof { vouched: Vouched::Claims(claims), ..Proof::new(user, Method::Token, groups) })
    }

    /// `jsonwebtoken` reads only the keys, since it rejects a header with a list or a number in a field of the
    /// issuer's own. No error quotes the token.
    fn claims(&self, token: &str) -> Result<Claims, &'static str> {
        const MALFORMED: &str = "the token is malformed, or not signed";
        let decode = |part: &str| BASE64_URL_SAFE_NO_PAD.decode(part).map_err(|_| MALFORMED);
        let read = |part: &str| serde_json::from_slice::<Value>(&decode(part)?).map_err(|_| MALFORMED);
        let (message, signature) = token.rsplit_once('.').ok_or(MALFORMED)?;
        let (header, body) = message.split_once('.').ok_or(MALFORMED)?;
        let (header, signature) = (read(header)?, decode(signature)?);
        let [algorithm, id] = ["alg", "kid"].map(|name| header.get(name).and_then(Value::as_str));
        let algorithm: Algorithm = algorithm.and_then(|name| name.parse().ok()).ok_or(MALFORMED)?;
        if header.get("crit").is_some() {
            return Err("the token has a critical extension");
        }

        // The token's header only chooses among what the file allows.
        let fits = |key: &&Key| {
            key.public.family().algorithms().contains(&algorithm)
                && key.algorithm.as_ref().is_none_or(|own| own.parse().ok() == Some(algorithm))
                && key.id.as_ref().zip(id).is_none_or(|(own, named)| own == named)
        };
        let keys = self.keys.get();
        let keys = Vec::from_iter(keys.iter().filter(fits));
        if keys.is_empty() {
            return Err("no key has the token's id and algorithm");
        }
        if !keys.iter().any(|key| signature::is_right(algorithm, &key.public, message.as_bytes(), &signature)) {
            return Err("the token's signature is wrong");
        }
        Ok(Claims { body: read(body)?, header })
    }
}

/// Issuers list keys for other uses in the same file, and those are passed over.
fn read_keys(file: &Path) -> Result<Vec<Key>, String> {
    let text = fs::read_to_string(file).map_err(|error| format!("cannot read {}: {error}", file.display()))?;
    let set: Value = serde_json::from_str(text.trim_start_matches('\u{feff}'))
        .map_err(|error| format!("{} is not JSON: {error}", file.display()))?;
    let key = |value: &Value| {
        let jwk: Jwk = serde_json::from_value(value.clone()).ok()?;
        let public = DecodingKey::from_jwk(&jwk).ok().filter(|key| key.family() != AlgorithmFamily::Hmac)?;
        let algorithm = value.get("alg").and_then(Value::as_str).map(Into::into);
        let signs = jwk.common.public_key_use.is_none_or(|purpose| purpose == PublicKeyUse::Signature);
        signs.then_some(Key { id: jwk.common.key_id, algorithm, public })
    };
    let keys: Vec<_> = set.get("keys").and_then(Value::as_array).into_iter().flatten().filter_map(key).collect();
    if keys.is_empty() {
        return Err(format!("{} has no public key for signatures under `keys`", file.display()));
    }
    Ok(keys)
}
