//! `xds password`

use std::io::{BufRead, IsTerminal};

use clap::Args;

use super::print;
use crate::auth::new_verifier;
use crate::server::Problem;

/// Read a password, and print the verifier for a user's `password`
#[derive(Args)]
#[command(after_help = "Example:\n  printf %s \"$PASSWORD\" | xds password")]
pub struct Password {}

impl Password {
    pub fn run(self) -> Result<(), Problem> {
        let unreadable = |error| format!("cannot read the password: {error}");
        let password = if std::io::stdin().is_terminal() {
            let password = rpassword::prompt_password("Password: ").map_err(unreadable)?;
            if password != rpassword::prompt_password("Again: ").map_err(unreadable)? {
                return Err("the passwords differ".to_owned().into());
            }
            password
        } else {
            std::io::stdin().lock().lines().next().transpose().map_err(unreadable)?.unwrap_or_default()
        };
        if password.is_empty() {
            return Err("the password is empty".to_owned().into());
        }
        print(&new_verifier(&password))
    }
}
