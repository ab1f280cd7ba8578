//! The hash of a server's certificate, to which SCRAM binds a login (RFC 5929, section 4.1).

use ring::digest::{self, Algorithm, SHA256, SHA384, SHA512};
use x509_cert::Certificate;
use x509_cert::der::{Any, Decode, Tag, TagNumber, Tagged};
use x509_cert::spki::AlgorithmIdentifierOwned;

const RSA_PSS: &str = "1.2.840.113549.1.1.10";
const SHA_1: &str = "1.3.14.3.2.26";

/// `None` if the signature names no hash, as Ed25519 does not, or one that the proxy lacks.
pub(super) fn end_point(certificate: &[u8]) -> Option<Vec<u8>> {
    let hash = hash(Certificate::from_der(certificate).ok()?.signature_algorithm())?;
    Some(digest::digest(hash, certificate).as_ref().to_vec())
}

/// Whether the hash follows from the name of the signature's algorithm, or else is SHA-256.
pub(super) fn is_plain(certificate: &[u8]) -> bool {
    Certificate::from_der(certificate).is_ok_and(|parsed| {
        let signed_with = parsed.signature_algorithm();
        hash(signed_with).is_some_and(|hash| *hash == SHA256 || signed_with.oid.to_string() != RSA_PSS)
    })
}

/// That of the signature, with SHA-256 in place of MD5 and SHA-1.
fn hash(signed_with: &AlgorithmIdentifierOwned) -> Option<&'static Algorithm> {
    let name = match signed_with.oid.to_string() {
        name if name == RSA_PSS => hash_in(signed_with.parameters.as_ref()?)?,
        name => name,
    };
    // In each line: with RSA, with ECDSA, and the hash alone.
    match name.as_str() {
        "1.2.840.113549.1.1.4" | "1.2.840.113549.1.1.5" | "1.2.840.10045.4.1" | SHA_1 => Some(&SHA256),
        "1.2.840.113549.1.1.11" | "1.2.840.10045.4.3.2" | "2.16.840.1.101.3.4.2.1" => Some(&SHA256),
        "1.2.840.113549.1.1.12" | "1.2.840.10045.4.3.3" | "2.16.840.1.101.3.4.2.2" => Some(&SHA384),
        "1.2.840.113549.1.1.13" | "1.2.840.10045.4.3.4" | "2.16.840.1.101.3.4.2.3" => Some(&SHA512),
        _ => None,
    }
}

/// RSA-PSS names its hash in the first of its parameters, unless that is SHA-1 (RFC 4055, section 3.1).
fn hash_in(parameters: &Any) -> Option<String> {
    let first = Tag::ContextSpecific { constructed: true, number: TagNumber(0) };
    match parameters.decode_as::<Vec<Any>>().ok()?.iter().find(|field| field.tag() == first) {
        Some(field) => Some(AlgorithmIdentifierOwned::from_der(field.value()).ok()?.oid.to_string()),
        None => Some(SHA_1.into()),
    }
}
