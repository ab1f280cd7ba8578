//! The cryptography: ring's, and the kinds of key that libpq takes besides.

use std::sync::LazyLock;

use tokio_rustls::rustls::SignatureScheme;
use tokio_rustls::rustls::crypto::{self, CryptoProvider};
use tokio_rustls::rustls::pki_types::{AlgorithmIdentifier, InvalidSignature, SignatureVerificationAlgorithm};
use webpki::ring::{
    RSA_PSS_2048_8192_SHA256_LEGACY_KEY, RSA_PSS_2048_8192_SHA384_LEGACY_KEY, RSA_PSS_2048_8192_SHA512_LEGACY_KEY,
};
use x509_cert::Certificate;
use x509_cert::der::Any;
use x509_cert::spki::AlgorithmIdentifierOwned;

use super::p521;

pub(super) type Algorithm = &'static dyn SignatureVerificationAlgorithm;

static PSS_SHA256: PssKey = PssKey(RSA_PSS_2048_8192_SHA256_LEGACY_KEY);
static PSS_SHA384: PssKey = PssKey(RSA_PSS_2048_8192_SHA384_LEGACY_KEY);
static PSS_SHA512: PssKey = PssKey(RSA_PSS_2048_8192_SHA512_LEGACY_KEY);

/// For the signatures on certificates and revocation lists.
pub(super) static ALL: LazyLock<Vec<Algorithm>> = LazyLock::new(|| {
    let more: [Algorithm; 6] = [&p521::SHA256, &p521::SHA384, &p521::SHA512, &PSS_SHA256, &PSS_SHA384, &PSS_SHA512];
    [provider().signature_verification_algorithms.all, &more].concat()
});

/// For the handshake. TLS 1.3 allows only a scheme's first algorithm; in TLS 1.2, a scheme does not fix the curve.
pub(super) static SCHEMES: LazyLock<Vec<(SignatureScheme, Vec<Algorithm>)>> = LazyLock::new(|| {
    let rings = provider().signature_verification_algorithms.mapping.iter();
    let rings = rings.flat_map(|(scheme, algorithms)| algorithms.iter().map(|algorithm| (*scheme, *algorithm)));
    let more: [(_, Algorithm); 6] = [
        (SignatureScheme::ECDSA_NISTP256_SHA256, &p521::SHA256),
        (SignatureScheme::ECDSA_NISTP384_SHA384, &p521::SHA384),
        (SignatureScheme::ECDSA_NISTP521_SHA512, &p521::SHA512),
        // `rsa_pss_pss_sha256` and its kin in RFC 8446, section 4.2.3.
        (0x0809.into(), &PSS_SHA256),
        (0x080a.into(), &PSS_SHA384),
        (0x080b.into(), &PSS_SHA512),
    ];
    let mut schemes = Vec::<(SignatureScheme, Vec<Algorithm>)>::new();
    for (scheme, algorithm) in rings.chain(more) {
        match schemes.iter_mut().find(|(own, _)| *own == scheme) {
            Some((_, algorithms)) => algorithms.push(algorithm),
            None => schemes.push((scheme, vec![algorithm])),
        }
    }
    schemes
});

pub(super) fn provider() -> CryptoProvider {
    #[expect(deprecated, reason = "ring has no post-quantum key exchange, as docs/logins.md says")]
    let mut provider = crypto::ring::default_provider();
    provider.kx_groups.push(&p521::Group);
    provider
}

/// Whether the holder of `certificate` has signed `message`, by one of `algorithms`. It goes by the bare key, so the
/// certificate may be of X.509 version 1.
pub(super) fn has_signed<'a>(
    certificate: &Certificate,
    algorithms: impl IntoIterator<Item = &'a Algorithm>,
    message: &[u8],
    signature: &[u8],
) -> bool {
    let key = certificate.tbs_certificate().subject_public_key_info();
    let kind = identifier(&key.algorithm);
    // By its start, since a key for RSA-PSS may go on to name a hash.
    let mut fitting = algorithms.into_iter().filter(|algorithm| kind.starts_with(&algorithm.public_key_alg_id()));
    fitting.any(|algorithm| algorithm.verify_signature(key.subject_public_key.raw_bytes(), message, signature).is_ok())
}

/// As rustls writes one: its content, without a tag and a length.
pub(super) fn identifier(algorithm: &AlgorithmIdentifierOwned) -> Vec<u8> {
    Any::encode_from(algorithm).map(|sequence| sequence.value().to_vec()).unwrap_or_default()
}

/// RSA-PSS by a key that is marked for it alone, as `openssl req -newkey rsa-pss` makes them.
#[derive(Debug)]
struct PssKey(Algorithm);

impl SignatureVerificationAlgorithm for PssKey {
    fn verify_signature(&self, key: &[u8], message: &[u8], signature: &[u8]) -> Result<(), InvalidSignature> {
        self.0.verify_signature(key, message, signature)
    }

    /// The OID 1.2.840.113549.1.1.10.
    fn public_key_alg_id(&self) -> AlgorithmIdentifier {
        AlgorithmIdentifier::from_slice(&[0x06, 0x09, 0x2a, 0x86, 0x48, 0x86, 0xf7, 0x0d, 0x01, 0x01, 0x0a])
    }

    fn signature_alg_id(&self) -> AlgorithmIdentifier {
        self.0.signature_alg_id()
    }
}
