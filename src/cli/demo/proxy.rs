//! Runs `xds serve` on the example policies, as a child of the demo.

use std::io::{self, BufRead, BufReader};
use std::{env, fs, thread};

use super::keeper::Keeper;

const POLICIES: [(&str, &str); 3] = [
    ("policies.yaml", include_str!("../../../policies/policies.yaml")),
    ("roles.yaml", include_str!("../../../policies/roles.yaml")),
    ("users.yaml", include_str!("../../../policies/users.yaml")),
];
const SERVE: &str = r#""$xds" serve --policies "$1" --upstream "$upstream" --listen 127.0.0.1:0 &"#;

pub struct Proxy {
    pub port: u16,
    /// The copy of the example that it serves.
    pub folder: String,
    _keeper: Keeper,
}

impl Proxy {
    pub fn start(upstream: &str, password: &str) -> io::Result<Self> {
        let copy = Keeper::folder()?;
        for (name, text) in POLICIES {
            fs::write(copy.path().join(name), text)?;
        }
        let (folder, xds) = (copy.path().display().to_string(), env::current_exe()?);
        let (keeper, log) = Keeper::spawn(copy, SERVE, "kill $!; wait", |shell| {
            // The password stays off the command line, which other users can read.
            shell.env("xds", xds).env("upstream", upstream).env("PGPASSWORD", password);
        })?;

        let mut log = BufReader::new(log);
        let mut said = String::new();
        let port = loop {
            if log.read_line(&mut said)? == 0 {
                return Err(io::Error::other(said.trim_end()));
            }
            if let Some(port) = announced_port(&said) {
                break port;
            }
        };
        // A full pipe would block the proxy. From here on its log tells the reader how an edit of the files went.
        thread::spawn(move || {
            let mut log = log.lines().map_while(Result::ok);
            log.try_for_each(|line| io::Write::write_all(&mut io::stderr(), format!("{line}\n").as_bytes()))
        });
        Ok(Self { port, folder, _keeper: keeper })
    }
}

fn announced_port(log: &str) -> Option<u16> {
    let (_, rest) = log.split_once("listening on 127.0.0.1:")?;
    rest.split(|c: char| !c.is_ascii_digit()).next()?.parse().ok()
}
