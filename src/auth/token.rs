//! A JSON Web Token as the password.

use std::fs;
use std::path::{Path, PathBuf};

use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::jwk::{Jwk, PublicKeyUse};
use jsonwebtoken::{AlgorithmFamily, DecodingKey, Validation};
use serde_json::Value;

use super::{Method, Proof, Rejection, Renewed, signature, wrong};

/// How far the issuer's clock may be from ours.
const LEEWAY_SECONDS: u64 = 30;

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

impl Tokens {
    pub fn new(options: TokenOptions) -> Result<Self, String> {
        signature::install();
        let file = options.keys.clone();
        Ok(Self { keys: Renewed::new(vec![file.clone()], move || read_keys(&file))?, options })
    }

    pub(super) fn check(&self, user: &str, token: &str) -> Result<Proof, Rejection> {
        let claims = self.claims(token).map_err(wrong)?;
        if claim(&claims, &self.options.user_claim).and_then(Value::as_str) != Some(user) {
            return Err(wrong("the token is for another user, or lacks the user claim"));
        }
        let groups = match claim(&claims, &self.options.groups_claim) {
            Some(Value::Array(groups)) => groups.as_slice(),
            one => one.map(std::slice::from_ref).unwrap_or_default(),
        };
        Ok(Proof::new(user, Method::Token, groups.iter().filter_map(Value::as_str)))
    }

    /// The error is our own text, since the library's can quote the token.
    fn claims(&self, token: &str) -> Result<Value, &'static str> {
        let header = jsonwebtoken::decode_header(token).map_err(|_| "the token is malformed, or not signed")?;
        if header.crit.is_some() {
            return Err("the token has a critical extension");
        }
        let mut validation = Validation::new(header.alg);
        validation.set_required_spec_claims(&["exp", "iss", "aud"]);
        validation.set_issuer(&[&self.options.issuer]);
        validation.set_audience(&[&self.options.audience]);
        (validation.validate_nbf, validation.leeway) = (true, LEEWAY_SECONDS);

        // The token's header only chooses among what the file allows.
        let fits = |key: &&Key| {
            key.public.family().algorithms().contains(&header.alg)
                && key.algorithm.as_ref().is_none_or(|own| own.parse().ok() == Some(header.alg))
                && key.id.as_ref().zip(header.kid.as_ref()).is_none_or(|(own, named)| own == named)
        };
        let mut reason = "no key has the token's id and algorithm";
        for key in self.keys.get().iter().filter(fits) {
            match jsonwebtoken::decode(token, &key.public, &validation).map_err(|error| error.into_kind()) {
                Ok(decoded) => return Ok(decoded.claims),
                Err(ErrorKind::InvalidSignature) => reason = "the token's signature is wrong",
                Err(ErrorKind::ExpiredSignature) => return Err("the token has expired"),
                Err(ErrorKind::ImmatureSignature) => return Err("the token is not valid yet"),
                Err(ErrorKind::InvalidIssuer) => return Err("the token has another issuer"),
                Err(ErrorKind::InvalidAudience) => return Err("the token has another audience"),
                Err(ErrorKind::MissingRequiredClaim(_)) => return Err("the token lacks `exp`, `iss` or `aud`"),
                Err(_) => return Err("the token is malformed"),
            }
        }
        Err(reason)
    }
}

/// `name` is a claim, or a path such as `realm_access.roles`.
fn claim<'a>(claims: &'a Value, name: &str) -> Option<&'a Value> {
    claims.get(name).or_else(|| name.split('.').try_fold(claims, |value, part| value.get(part)))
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
