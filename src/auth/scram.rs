//! SCRAM-SHA-256, against the verifiers in the policy files.

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::sync::LazyLock;

use pgwire::api::auth::sasl::scram::{SCRAM_ITERATIONS, ScramSecret, ScramServerAuth};
use postgres_protocol::authentication::sasl::SCRAM_SHA_256;

use crate::policy::Verifier;
use crate::wire::backend::{self, authentication};
use crate::wire::{Malformed, Peer, Reader};

const MAX_MESSAGE_BYTES: usize = 4 << 10;

/// What a user's `password` holds for this password.
pub fn new_verifier(password: &str) -> String {
    postgres_protocol::password::scram_sha_256(password.as_bytes())
}

/// Whether the client knows the password. Without a verifier it gets the whole exchange all the same, so that an
/// unknown user looks like a wrong password.
pub async fn log_in(client: &mut Peer, user: &str, verifier: Option<&Verifier>) -> io::Result<bool> {
    backend::authentication(&mut client.output, authentication::SASL, &[SCRAM_SHA_256.as_bytes(), &[0, 0]].concat());
    let first = response(client).await?;
    let mut reader = Reader(&first);
    if reader.string()? != SCRAM_SHA_256.as_bytes() {
        return Err(Malformed("client selected an invalid SASL authentication mechanism").into());
    }
    let known = verifier.cloned().unwrap_or_else(|| decoy(user));
    let secret = ScramSecret::Verifier {
        salt: known.salt,
        iterations: known.iterations as usize,
        stored_key: known.stored_key.into(),
        server_key: known.server_key.into(),
    };
    let mut server = ScramServerAuth::new();
    server.set_channel_binding_supported(false);
    let started = server.on_client_first_message_with_secret(reader.value()?.unwrap_or_default(), secret);
    let (challenge, exchange) = started.map_err(|_| Malformed("malformed SCRAM message"))?;
    backend::authentication(&mut client.output, authentication::SASL_CONTINUE, challenge.as_bytes());

    let proof = exchange.on_client_final_message(&response(client).await?).ok();
    let Some(signature) = proof.filter(|signature| verifier.is_some() && signature.starts_with("v=")) else {
        return Ok(false);
    };
    backend::authentication(&mut client.output, authentication::SASL_FINAL, signature.as_bytes());
    Ok(true)
}

async fn response(client: &mut Peer) -> io::Result<Vec<u8>> {
    match client.exchange(MAX_MESSAGE_BYTES).await? {
        (b'p', body) => Ok(body),
        _ => Err(Malformed("expected SASL response").into()),
    }
}

/// Like a real user's, its salt is the same at each attempt.
fn decoy(user: &str) -> Verifier {
    static KEY: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    let salt = [0, 1].into_iter().flat_map(|half| KEY.hash_one((half, user)).to_le_bytes()).collect();
    Verifier { iterations: SCRAM_ITERATIONS as u32, salt, stored_key: rand::random(), server_key: rand::random() }
}
