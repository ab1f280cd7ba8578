//! Checks a token's signature with ring, which TLS uses too. Only public-key algorithms exist here.

use jsonwebtoken::{Algorithm, DecodingKey, DecodingKeyKind};
use ring::signature::{self as algorithms, RsaPublicKeyComponents, UnparsedPublicKey};

pub(super) fn is_right(algorithm: Algorithm, key: &DecodingKey, message: &[u8], signature: &[u8]) -> bool {
    match key.kind() {
        DecodingKeyKind::RsaModulusExponent { n, e } => {
            let padding = match algorithm {
                Algorithm::RS256 => &algorithms::RSA_PKCS1_2048_8192_SHA256,
                Algorithm::RS384 => &algorithms::RSA_PKCS1_2048_8192_SHA384,
                Algorithm::RS512 => &algorithms::RSA_PKCS1_2048_8192_SHA512,
                Algorithm::PS256 => &algorithms::RSA_PSS_2048_8192_SHA256,
                Algorithm::PS384 => &algorithms::RSA_PSS_2048_8192_SHA384,
                Algorithm::PS512 => &algorithms::RSA_PSS_2048_8192_SHA512,
                _ => return false,
            };
            // Some issuers write the modulus as a signed number.
            let n = n.strip_prefix(&[0]).unwrap_or(n);
            RsaPublicKeyComponents { n, e }.verify(padding, message, signature).is_ok()
        }
        DecodingKeyKind::SecretOrDer(point) => {
            let curve: &dyn algorithms::VerificationAlgorithm = match algorithm {
                Algorithm::ES256 => &algorithms::ECDSA_P256_SHA256_FIXED,
                Algorithm::ES384 => &algorithms::ECDSA_P384_SHA384_FIXED,
                Algorithm::EdDSA => &algorithms::ED25519,
                _ => return false,
            };
            UnparsedPublicKey::new(curve, point).verify(message, signature).is_ok()
        }
    }
}
