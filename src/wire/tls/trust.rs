//! Which servers' certificates to accept. It follows libpq, which takes some that a browser would not.

use std::path::Path;

use tokio_rustls::rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use tokio_rustls::rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use tokio_rustls::rustls::crypto::{self, WebPkiSupportedAlgorithms};
use tokio_rustls::rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use tokio_rustls::rustls::server::ParsedCertificate;
use tokio_rustls::rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use x509_cert::Certificate;
use x509_cert::der::{Decode, Encode};
use x509_cert::ext::pkix::SubjectAltName;

#[derive(Debug)]
pub struct Trust {
    /// Without any, every certificate is accepted.
    roots: Option<(RootCertStore, Vec<CertificateDer<'static>>)>,
    checks_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Trust {
    pub fn anyone() -> Self {
        let algorithms = super::provider().signature_verification_algorithms;
        Self { roots: None, checks_name: false, algorithms }
    }

    pub fn file(roots: &Path, checks_name: bool) -> Result<Self, String> {
        Ok(Self::of(super::certificates(roots)?, checks_name))
    }

    pub fn system() -> Result<Self, String> {
        let roots = Some(rustls_native_certs::load_native_certs().certs).filter(|roots| !roots.is_empty());
        Ok(Self::of(roots.ok_or("this system has no trusted certificates")?, true))
    }

    fn of(certificates: Vec<CertificateDer<'static>>, checks_name: bool) -> Self {
        let mut store = RootCertStore::empty();
        store.add_parsable_certificates(certificates.iter().cloned());
        Self { roots: Some((store, certificates)), checks_name, ..Self::anyone() }
    }
}

impl ServerCertVerifier for Trust {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let Some((store, listed)) = &self.roots else { return Ok(ServerCertVerified::assertion()) };
        let (parsed, fields) = (ParsedCertificate::try_from(certificate)?, decode(certificate)?);
        let fields = fields.tbs_certificate();
        if listed.iter().any(|root| root == certificate) {
            // A self-signed certificate, as PostgreSQL's manual makes it, is its own authority.
            let [from, to] = [fields.validity().not_before, fields.validity().not_after];
            if !(from.to_unix_duration().as_secs()..=to.to_unix_duration().as_secs()).contains(&now.as_secs()) {
                return Err(CertificateError::Expired.into());
            }
        } else {
            verify_server_cert_signed_by_trust_anchor(&parsed, store, intermediates, now, self.algorithms.all)?;
        }
        // The common name counts only where there are no alternative names.
        let common_name = fields.subject().common_name().ok().flatten();
        let is_named = matches!(fields.get_extension::<SubjectAltName>(), Ok(None))
            && common_name.is_some_and(|own| own.value().eq_ignore_ascii_case(&name.to_str()));
        if self.checks_name && !is_named {
            verify_server_name(&parsed, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    /// By the bare key, so that `sslmode=require` takes a certificate of X.509 version 1 too.
    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let key = decode(certificate)?.tbs_certificate().subject_public_key_info().to_der();
        let key = key.map_err(|_| CertificateError::BadEncoding)?;
        crypto::verify_tls13_signature_with_raw_key(message, &key.into(), signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

fn decode(certificate: &[u8]) -> Result<Certificate, Error> {
    Certificate::from_der(certificate).map_err(|_| CertificateError::BadEncoding.into())
}
