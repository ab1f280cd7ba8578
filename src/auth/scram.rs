//! SCRAM-SHA-256, against the verifiers in the policy files.

use std::io;

use pgwire::api::auth::sasl::scram::{ScramSecret, ScramServerAuth, gen_salted_password};
use postgres_protocol::authentication::sasl::{SCRAM_SHA_256, SCRAM_SHA_256_PLUS};
use ring::{digest, hmac};

use crate::policy::Verifier;
use crate::wire::backend::{self, authentication};
use crate::wire::{Malformed, Peer, Reader, tls};

const MAX_MESSAGE_BYTES: usize = 4 << 10;

pub fn random_password() -> String {
    format!("{:032x}", rand::random::<u128>())
}

/// What a user's `password` holds for this password.
pub fn new_verifier(password: &str) -> String {
    postgres_protocol::password::scram_sha_256(password.as_bytes())
}

/// Whether a password that came as it is fits the verifier.
pub async fn verify(password: &str, known: Verifier) -> bool {
    let password = password.to_owned();
    let fits = tokio::task::spawn_blocking(move || {
        let salted = gen_salted_password(&password, &known.salt, known.iterations as usize);
        let client_key = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &salted), b"Client Key");
        digest::digest(&digest::SHA256, client_key.as_ref()).as_ref() == known.stored_key
    });
    fits.await.unwrap_or(false)
}

/// The server's last message, if the client knows the password.
pub async fn exchange(client: &mut Peer, known: Verifier, tls: Option<&tls::Server>) -> io::Result<Option<String>> {
    let mut server = ScramServerAuth::new();
    let can_bind = tls.is_some_and(|tls| tls.can_bind() && server.configure_certificate(&tls.pem).is_ok());
    let mechanisms = if can_bind { &[SCRAM_SHA_256_PLUS, SCRAM_SHA_256][..] } else { &[SCRAM_SHA_256] };
    backend::authentication(&mut client.output, authentication::SASL, (mechanisms.join("\0") + "\0\0").as_bytes());
    let first = response(client).await?;
    let mut reader = Reader(&first);
    let chosen = reader.string()?;
    if !mechanisms.iter().any(|mechanism| mechanism.as_bytes() == chosen) {
        return Err(Malformed("client selected an invalid SASL authentication mechanism").into());
    }
    let secret = ScramSecret::Verifier {
        salt: known.salt,
        iterations: known.iterations as usize,
        stored_key: known.stored_key.into(),
        server_key: known.server_key.into(),
    };
    let started = server.on_client_first_message_with_secret(reader.value()?.unwrap_or_default(), secret);
    let (challenge, exchange) = started.map_err(|_| Malformed("malformed SCRAM message"))?;
    backend::authentication(&mut client.output, authentication::SASL_CONTINUE, challenge.as_bytes());

    let proof = exchange.on_client_final_message(&response(client).await?).ok();
    Ok(proof.filter(|signature| signature.starts_with("v=")))
}

async fn response(client: &mut Peer) -> io::Result<Vec<u8>> {
    match client.exchange(MAX_MESSAGE_BYTES).await? {
        (b'p', body) => Ok(body),
        _ => Err(Malformed("expected SASL response").into()),
    }
}
