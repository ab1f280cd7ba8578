//! Which servers' certificates to accept. It follows libpq, which takes some that a browser would not.

use std::path::Path;

use tokio_rustls::rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use tokio_rustls::rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use tokio_rustls::rustls::{DigitallySignedStruct, Error, PeerMisbehaved, SignatureScheme};
use webpki::{EndEntityCert, KeyUsage, anchor_from_trusted_cert};
use x509_cert::Certificate;
use x509_cert::der::Decode;

use super::algorithms::{ALL, Algorithm, SCHEMES, has_signed};
use super::fault::Fault;
use super::{Revocations, name};

#[derive(Debug)]
pub struct Trust {
    /// Without any, every certificate is accepted.
    roots: Option<Vec<CertificateDer<'static>>>,
    checks_name: bool,
    revocations: Option<Revocations>,
}

impl Trust {
    pub fn anyone() -> Self {
        Self { roots: None, checks_name: false, revocations: None }
    }

    pub fn file(roots: &Path, checks_name: bool) -> Result<Self, String> {
        Ok(Self { roots: Some(super::certificates(roots)?), checks_name, revocations: None })
    }

    pub fn system() -> Result<Self, String> {
        let roots = Some(rustls_native_certs::load_native_certs().certs).filter(|roots| !roots.is_empty());
        let roots = roots.ok_or("this system has no trusted certificates")?;
        Ok(Self { roots: Some(roots), checks_name: true, revocations: None })
    }

    pub(crate) fn unless_in(self, revocations: Revocations) -> Self {
        Self { revocations: Some(revocations), ..self }
    }
}

impl ServerCertVerifier for Trust {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        host: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let Some(roots) = &self.roots else { return Ok(ServerCertVerified::assertion()) };
        let chain = chain(certificate, intermediates, roots, now)?;
        if let Some(revocations) = &self.revocations {
            let chain = completed(&chain, roots)?;
            // The last is a root, which is its own issuer.
            for (certificate, issuer) in chain.iter().zip(chain.iter().skip(1).chain(chain.last())) {
                revocations.check(certificate, issuer, now)?;
            }
        }
        if self.checks_name {
            name::check(&decode(certificate)?, &host.to_str())?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_handshake(certificate, algorithms(signature.scheme), message, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        use SignatureScheme::{RSA_PKCS1_SHA256, RSA_PKCS1_SHA384, RSA_PKCS1_SHA512};
        // RFC 8446, section 4.4.3.
        if [RSA_PKCS1_SHA256, RSA_PKCS1_SHA384, RSA_PKCS1_SHA512].contains(&signature.scheme) {
            return Err(PeerMisbehaved::SignedHandshakeWithUnadvertisedSigScheme.into());
        }
        verify_handshake(certificate, algorithms(signature.scheme).take(1), message, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        SCHEMES.iter().map(|(scheme, _)| *scheme).collect()
    }
}

/// The verified way from the server's certificate to one of `roots`, with both ends.
fn chain(
    certificate: &CertificateDer<'_>,
    intermediates: &[CertificateDer<'_>],
    roots: &[CertificateDer<'_>],
    now: UnixTime,
) -> Result<Vec<Vec<u8>>, Fault> {
    if roots.iter().any(|root| root == certificate) {
        // A self-signed certificate, as PostgreSQL's manual makes it, is its own authority.
        let validity = *decode(certificate)?.tbs_certificate().validity();
        let [from, to] = [validity.not_before, validity.not_after];
        if !(from.to_unix_duration().as_secs()..=to.to_unix_duration().as_secs()).contains(&now.as_secs()) {
            return Err(Fault(format!("it has expired or is not valid yet: it lasts from {from} to {to}")));
        }
        return Ok(vec![certificate.to_vec()]);
    }
    let (roots, anchors): (Vec<_>, Vec<_>) =
        roots.iter().filter_map(|root| Some((root, anchor_from_trusted_cert(root).ok()?))).unzip();
    let parsed = EndEntityCert::try_from(certificate)?;
    let path = parsed.verify_for_usage(&ALL, &anchors, intermediates, now, KeyUsage::server_auth(), None, None)?;
    let root = roots.iter().zip(&anchors).find(|(_, anchor)| *anchor == path.anchor()).map(|(root, _)| root.to_vec());
    let between = path.intermediate_certificates().map(|intermediate| intermediate.der().to_vec());
    Ok([certificate.to_vec()].into_iter().chain(between).chain(root).collect())
}

/// A chain may end at an intermediate authority that is among `roots`, and the one above can have revoked that.
fn completed(chain: &[Vec<u8>], roots: &[CertificateDer<'_>]) -> Result<Vec<Certificate>, Fault> {
    let mut chain = chain.iter().map(|certificate| decode(certificate)).collect::<Result<Vec<_>, _>>()?;
    let mut roots = Vec::from_iter(roots.iter().filter_map(|root| decode(root).ok()));
    while let Some(last) = chain.last().filter(|last| !is_issuer(last, last)) {
        let index = roots.iter().position(|root| is_issuer(root, last)).ok_or_else(|| {
            let issuer = last.tbs_certificate().issuer();
            Fault(format!("`sslrootcert` lacks \"{issuer}\", whose revocation list must be checked too"))
        })?;
        chain.push(roots.swap_remove(index));
    }
    Ok(chain)
}

fn is_issuer(authority: &Certificate, certificate: &Certificate) -> bool {
    authority.tbs_certificate().subject() == certificate.tbs_certificate().issuer()
}

fn algorithms(scheme: SignatureScheme) -> impl Iterator<Item = &'static Algorithm> {
    SCHEMES.iter().filter(move |(own, _)| *own == scheme).flat_map(|(_, algorithms)| algorithms)
}

fn verify_handshake(
    certificate: &[u8],
    algorithms: impl Iterator<Item = &'static Algorithm>,
    message: &[u8],
    signature: &DigitallySignedStruct,
) -> Result<HandshakeSignatureValid, Error> {
    match has_signed(&decode(certificate)?, algorithms, message, signature.signature()) {
        true => Ok(HandshakeSignatureValid::assertion()),
        false => Err(Fault::handshake_signature().into()),
    }
}

fn decode(certificate: &[u8]) -> Result<Certificate, Fault> {
    Certificate::from_der(certificate).map_err(|error| Fault(format!("it is malformed: {error}")))
}
