//! Certificate revocation lists, used as libpq does: once there are any, each certificate of a chain needs one.
//!
//! rustls has its own check, but that rejects the lists of version 1 that `openssl ca` makes by default, and passes
//! over an intermediate authority that is in the file of trusted certificates.

use std::path::{Path, PathBuf};

use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateRevocationListDer, UnixTime};
use x509_cert::Certificate;
use x509_cert::crl::CertificateList;
use x509_cert::der::{self, Any, Decode, Encode, Tag, Tagged};
use x509_cert::time::Time;

use super::algorithms::{ALL, has_signed, identifier};
use super::fault::Fault;

/// Marks a list that holds only the changes since another.
const DELTA: &str = "2.5.29.27";

#[derive(Debug)]
pub(crate) struct Revocations(Vec<List>);

#[derive(Debug)]
struct List {
    file: PathBuf,
    parsed: CertificateList,
    signed: Vec<u8>,
}

impl Revocations {
    /// A path is a file in PEM, or a folder whose lists are named as by `openssl rehash`.
    pub(crate) fn read(paths: &[&PathBuf]) -> Result<Self, String> {
        let mut lists = Vec::new();
        for &path in paths {
            let files = match path.read_dir() {
                Ok(entries) => entries.flatten().map(|entry| entry.path()).filter(|file| is_hashed(file)).collect(),
                Err(_) => vec![path.clone()],
            };
            for file in files {
                let all: Option<Vec<_>> = CertificateRevocationListDer::pem_slice_iter(&super::read(&file)?)
                    .map(|list| List::decode(&file, &list.ok()?).ok())
                    .collect();
                let invalid = || format!("{} holds no valid revocation list in PEM", file.display());
                lists.extend(all.filter(|all| !all.is_empty()).ok_or_else(invalid)?);
            }
        }
        Ok(Self(lists))
    }

    pub(super) fn check(&self, certificate: &Certificate, issuer: &Certificate, now: UnixTime) -> Result<(), Fault> {
        let (fields, authority) = (certificate.tbs_certificate(), issuer.tbs_certificate().subject());
        let lists = Vec::from_iter(self.0.iter().filter(|list| list.is_by(issuer)));
        let current = Vec::from_iter(lists.iter().filter(|list| list.is_current(now)));
        if let Some(list) = current.iter().find(|list| list.names(certificate)) {
            return Err(Fault(format!("\"{}\" is revoked in {}", fields.subject(), list.file.display())));
        }
        match lists.iter().find(|list| !list.is_delta()) {
            _ if current.iter().any(|list| !list.is_delta()) => Ok(()),
            Some(list) => Err(Fault(format!(
                "the revocation list of \"{authority}\" in {} has expired, or is not valid yet",
                list.file.display()
            ))),
            None => Err(Fault(format!(
                "`sslcrl`, `sslcrldir` or else ~/.postgresql/root.crl has no revocation list that \"{authority}\" has \
                 signed, and each authority of the chain needs one"
            ))),
        }
    }
}

/// Such as `1a2b3c4d.r0`.
fn is_hashed(file: &Path) -> bool {
    let number = file.extension().and_then(|extension| extension.to_str()?.strip_prefix('r'));
    number.is_some_and(|number| number.parse::<u32>().is_ok())
}

impl List {
    fn decode(file: &Path, bytes: &[u8]) -> der::Result<Self> {
        let mut parts = Vec::<Any>::from_der(bytes)?;
        let content = parts.first_mut().ok_or(der::ErrorKind::Failed)?;
        let (signed, mut fields) = (content.to_der()?, content.decode_as::<Vec<Any>>()?);
        // Version 1 leaves its number out, and the decoder wants one.
        if fields.first().is_some_and(|first| first.tag() != Tag::Integer) {
            fields.insert(0, Any::encode_from(&0_u8)?);
            *content = Any::encode_from(&fields)?;
        }
        Ok(Self { file: file.into(), parsed: CertificateList::from_der(&parts.to_der()?)?, signed })
    }

    fn is_by(&self, issuer: &Certificate) -> bool {
        let signed_with = identifier(&self.parsed.signature_algorithm);
        let algorithms = ALL.iter().filter(|algorithm| *algorithm.signature_alg_id() == *signed_with);
        self.parsed.tbs_cert_list.issuer == *issuer.tbs_certificate().subject()
            && has_signed(issuer, algorithms, &self.signed, self.parsed.signature.raw_bytes())
    }

    fn is_current(&self, now: UnixTime) -> bool {
        let has_come = |time: Time| time.to_unix_duration().as_secs() <= now.as_secs();
        has_come(self.parsed.tbs_cert_list.this_update) && !self.parsed.tbs_cert_list.next_update.is_some_and(has_come)
    }

    fn is_delta(&self) -> bool {
        let mut extensions = self.parsed.tbs_cert_list.crl_extensions.iter().flatten();
        extensions.any(|extension| extension.extn_id.to_string() == DELTA)
    }

    fn names(&self, certificate: &Certificate) -> bool {
        let mut revoked = self.parsed.tbs_cert_list.revoked_certificates.iter().flatten();
        revoked.any(|entry| entry.serial_number == *certificate.tbs_certificate().serial_number())
    }
}
