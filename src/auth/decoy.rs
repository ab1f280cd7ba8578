//! Verifiers for users who have none, so that an unknown name looks like a wrong password.

use std::num::NonZeroU32;
use std::sync::OnceLock;

use pgwire::api::auth::sasl::scram::SCRAM_ITERATIONS;
use ring::{hmac, pbkdf2};

use crate::policy::Verifier;

/// As `xds password` and PostgreSQL make them.
const SALT_BYTES: usize = 16;
/// Makes each guess at the secret dear, since a system identifier is little more than a time.
const STRETCH: NonZeroU32 = NonZeroU32::MIN.saturating_add(50_000);

/// A real salt is the same on every instance, after a restart, and after a change to another user, so a decoy's must
/// be too. It comes from a secret that the instances share. The files' verifiers are not that secret: they change,
/// and a salt made from them would let anyone test guesses at a password without logging in.
#[derive(Default)]
pub(crate) struct Decoys(OnceLock<hmac::Key>);

impl Decoys {
    /// Only the first secret counts. Without one, the salts are this instance's own.
    pub(crate) fn settle(&self, secret: Option<&str>) -> &hmac::Key {
        self.0.get_or_init(|| {
            let mut key: [u8; 32] = rand::random();
            match secret {
                Some(secret) => {
                    pbkdf2::derive(pbkdf2::PBKDF2_HMAC_SHA256, STRETCH, b"xds decoys", secret.as_bytes(), &mut key);
                }
                None => tracing::warn!(
                    "the service account may not call pg_control_system(), so a client that compares instances or \
                     restarts can tell which users exist; grant it EXECUTE on that function, or give --salt-secret"
                ),
            }
            hmac::Key::new(hmac::HMAC_SHA256, &key)
        })
    }

    /// No password fits it. It has the iterations and the length of salt of one of the `real` ones, which may have
    /// been made elsewhere with other numbers.
    pub(super) fn verifier<'a>(&self, user: &str, real: impl Iterator<Item = &'a Verifier>) -> Verifier {
        let block = |index: u32| hmac::sign(self.settle(None), &[&index.to_be_bytes(), user.as_bytes()].concat());
        let number = |bytes: &[u8]| bytes.iter().fold(0_u64, |number, &byte| number.rotate_left(8) ^ u64::from(byte));
        // The nearest is chosen, so that a new user changes the choice for few names.
        let point = number(block(0).as_ref());
        let model = real.min_by_key(|verifier| number(&verifier.salt) ^ point);
        let (iterations, length) =
            model.map_or((SCRAM_ITERATIONS as u32, SALT_BYTES), |model| (model.iterations, model.salt.len()));
        let salt = (1..).flat_map(|index| block(index).as_ref().to_vec()).take(length).collect();
        Verifier { iterations, salt, stored_key: rand::random(), server_key: rand::random() }
    }
}
