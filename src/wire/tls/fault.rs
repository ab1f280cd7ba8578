//! Why a handshake failed, in words that say what to do.

use std::sync::Arc;
use std::{fmt, io};

use tokio_rustls::rustls::{AlertDescription, CertificateError, Error, OtherError, PeerMisbehaved};

const KEYS: &str = "RSA of 2048 bits or more, P-256, P-384, P-521 or Ed25519";

/// What is wrong with a server's certificate.
#[derive(Debug)]
pub(super) struct Fault(pub(super) String);

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Fault {}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        CertificateError::Other(OtherError(Arc::new(fault))).into()
    }
}

impl From<webpki::Error> for Fault {
    fn from(error: webpki::Error) -> Self {
        use webpki::Error::*;
        Self(match error {
            UnknownIssuer => "none of the trusted authorities has signed it (UnknownIssuer)".into(),
            CertExpired { .. } => "it has expired, or one in its chain has".into(),
            CertNotValidYet { .. } => "it is not valid yet, or one in its chain is not".into(),
            UnsupportedCertVersion => "it is of X.509 version 1, or one in its chain is; issue it again with an \
                extension such as subjectAltName, which makes it version 3"
                .into(),
            CaUsedAsEndEntity => "it is marked as an authority's (CA:TRUE) and is not itself among the trusted \
                certificates; list it there, or issue it again with CA:FALSE"
                .into(),
            RequiredEkuNotFoundContext(_) => "its extended key usage lacks serverAuth".into(),
            UnsupportedSignatureAlgorithmContext(_) | UnsupportedSignatureAlgorithmForPublicKeyContext(_) => format!(
                "its chain has a signature that the proxy cannot check; an authority's key must be {KEYS}, the hash \
                 SHA-256, SHA-384 or (except with P-256 and P-384) SHA-512, and the salt of RSA-PSS as long as the hash"
            ),
            InvalidSignatureForPublicKey => {
                "its signature is not that of the trusted authority of that name, or is by an RSA key below 2048 bits"
                    .into()
            }
            other => format!("its chain breaks a rule of X.509: {other}"),
        })
    }
}

impl Fault {
    pub(super) fn handshake_signature() -> Self {
        Self(format!("the server's signature does not fit its key, or that key is not {KEYS}"))
    }
}

pub(super) fn explain(error: io::Error) -> io::Error {
    io::Error::other(match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(Error::InvalidCertificate(CertificateError::Other(fault))) => format!("invalid peer certificate: {fault}"),
        Some(Error::AlertReceived(AlertDescription::ProtocolVersion)) => {
            "it takes none of the TLS versions on offer, which are 1.2 and 1.3 unless `ssl_min_protocol_version` or \
             `ssl_max_protocol_version` leaves one out"
                .into()
        }
        Some(Error::AlertReceived(AlertDescription::HandshakeFailure)) => {
            format!("it shares no TLS cipher or kind of key with the proxy; its key must be {KEYS}")
        }
        Some(Error::PeerMisbehaved(PeerMisbehaved::SignedKxWithWrongAlgorithm)) => {
            "its key does not suit TLS 1.2; one that is only for RSA-PSS needs TLS 1.3".into()
        }
        _ => return error,
    })
}
