//! TLS: as a server to clients, and as a client to the database and the directory.

mod algorithms;
mod binding;
mod fault;
mod name;
mod p521;
mod revocation;
mod trust;

use std::path::Path;
use std::sync::Arc;
use std::{fs, io};

use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use tokio_rustls::rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio_rustls::rustls::{self, ClientConfig, ServerConfig, SupportedProtocolVersion};
use tokio_rustls::{TlsAcceptor, TlsConnector};
use x509_cert::Certificate;
use x509_cert::der::{Decode, Encode};

pub(crate) use revocation::Revocations;
pub use trust::Trust;

use self::algorithms::provider;
use super::{Malformed, Peer, Stream};

pub const ALPN: &[u8] = b"postgresql";

/// The proxy's certificate and key.
pub struct Server {
    acceptor: TlsAcceptor,
    /// The certificate's file, to which SCRAM binds a login.
    pub pem: Vec<u8>,
}

impl Server {
    pub fn load(certificate: &Path, key: &Path) -> Result<Self, String> {
        let builder = ServerConfig::builder_with_provider(Arc::new(provider()));
        let builder = builder.with_safe_default_protocol_versions().map_err(|error| error.to_string())?;
        let own = SingleCertAndKey::from(certified_key(certificate, key)?);
        let mut config = builder.with_no_client_auth().with_cert_resolver(Arc::new(own));
        config.alpn_protocols = vec![ALPN.into()];
        Ok(Self { acceptor: Arc::new(config).into(), pem: read(certificate)? })
    }

    /// Whether to offer clients channel binding. The SCRAM library hashes every certificate that is signed with
    /// RSA-PSS by SHA-256, and a client that rightly takes another hash, or has none, could not log in.
    pub(crate) fn can_bind(&self) -> bool {
        CertificateDer::from_pem_slice(&self.pem).is_ok_and(|own| binding::is_plain(&own))
    }

    /// Says yes to the client's request for TLS, and shakes hands.
    pub async fn accept(&self, client: &mut Peer) -> io::Result<()> {
        // Anyone on the way could have added these bytes, and they would pass for the client's.
        if !client.unread().is_empty() {
            return Err(Malformed("received unencrypted data after SSL request").into());
        }
        client.output.push(b'S');
        client.flush().await?;
        let plain = std::mem::replace(client, Peer::new(Box::new(tokio::io::empty()))).into_stream();
        let stream = self.acceptor.accept(plain.ok_or(io::ErrorKind::InvalidData)?).await;
        *client = Peer::new(Box::new(stream.inspect_err(|error| tracing::info!("a TLS handshake failed: {error}"))?));
        Ok(())
    }
}

/// `own` is the certificate to log in with.
pub fn client(trust: Trust, own: Option<CertifiedKey>, needs_1_3: bool) -> Result<ClientConfig, String> {
    let versions = if needs_1_3 { &[&rustls::version::TLS13] } else { rustls::DEFAULT_VERSIONS };
    client_of_versions(trust, own, versions)
}

pub(crate) fn client_of_versions(
    trust: Trust,
    own: Option<CertifiedKey>,
    versions: &[&'static SupportedProtocolVersion],
) -> Result<ClientConfig, String> {
    let builder = ClientConfig::builder_with_provider(Arc::new(provider())).with_protocol_versions(versions);
    let builder =
        builder.map_err(|error| error.to_string())?.dangerous().with_custom_certificate_verifier(Arc::new(trust));
    Ok(match own {
        Some(own) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(own))),
        None => builder.with_no_client_auth(),
    })
}

/// Also returns the hash of the server's certificate, as RFC 5929 has it for `tls-server-end-point`. That is empty
/// for a certificate that has none.
pub async fn connect(
    config: &Arc<ClientConfig>,
    host: &str,
    stream: Box<dyn Stream>,
) -> io::Result<(Box<dyn Stream>, Vec<u8>)> {
    let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
    let stream = TlsConnector::from(config.clone()).connect(name, stream).await.map_err(fault::explain)?;
    let certificate = stream.get_ref().1.peer_certificates().and_then(<[_]>::first).map_or(&[][..], |der| der);
    let end_point = binding::end_point(certificate).unwrap_or_default();
    Ok((Box::new(stream), end_point))
}

pub fn certified_key(certificate: &Path, key: &Path) -> Result<CertifiedKey, String> {
    let chain = certificates(certificate)?;
    let no_key = |_| format!("{} holds no private key in PEM without a passphrase", key.display());
    let private = PrivateKeyDer::from_pem_slice(&read(key)?).map_err(no_key)?;
    let unfit = |cause| format!("cannot use {} with the key {}: {cause}", certificate.display(), key.display());
    let private = p521::signing_key(&private).or_else(|| provider().key_provider.load_private_key(private).ok());
    let private = private.ok_or_else(|| {
        unfit("the key must be RSA of 2048 to 4096 bits and not only for PSS, P-256, P-384, P-521 or Ed25519")
    })?;
    // rustls would compare the keys too, but it cannot read a certificate of X.509 version 1.
    let parsed = chain.first().and_then(|own| Certificate::from_der(own).ok());
    let public = parsed.and_then(|own| own.tbs_certificate().subject_public_key_info().to_der().ok());
    if *public.ok_or_else(|| unfit("the certificate is malformed"))?
        != *private.public_key().as_deref().unwrap_or_default()
    {
        return Err(unfit("the certificate is for another key"));
    }
    Ok(CertifiedKey::new(chain, private))
}

fn certificates(file: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let all = CertificateDer::pem_slice_iter(&read(file)?).collect::<Result<Vec<_>, _>>();
    all.ok().filter(|all| !all.is_empty()).ok_or_else(|| format!("{} holds no certificate in PEM", file.display()))
}

fn read(file: &Path) -> Result<Vec<u8>, String> {
    fs::read(file).map_err(|error| format!("cannot read {}: {error}", file.display()))
}
