//! A blocking client that speaks the wire protocol itself, so that a test sees every reply.

use std::io::{self, BufReader, ErrorKind, Read, Write};
use std::net::{Ipv4Addr, TcpStream};

use postgres_protocol::authentication::sasl::{ChannelBinding, SCRAM_SHA_256, ScramSha256};

use super::message::{COPY_DONE, Reply, SYNC, bytes, extended, frame, query, startup, untagged};
use super::{Answer, PATIENCE};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Protocol {
    Simple,
    Extended,
}

pub struct Client {
    stream: BufReader<TcpStream>,
    /// The body of BackendKeyData.
    pub key: Vec<u8>,
    /// The codes of the authentication messages that the server sent.
    pub challenges: Vec<u8>,
}

impl Client {
    /// Connects and sends nothing.
    pub fn open(port: u16) -> Self {
        let stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port)).expect("the port is open");
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_write_timeout(Some(PATIENCE)).unwrap();
        Self { stream: BufReader::new(stream), key: Vec::new(), challenges: Vec::new() }
    }

    /// Connects as a load balancer does for a client at this address.
    pub fn through_balancer(port: u16, address: [u8; 4]) -> Self {
        let mut client = Self::open(port);
        client.send(&bytes![b"\r\n\r\n\0\r\nQUIT\n", [0x21, 0x11, 0, 12], address, [127, 0, 0, 1], [9; 4]]);
        client
    }

    /// Logs in with the fixture's password: the user's name and `-pw`.
    #[track_caller]
    pub fn connect(port: u16, user: &str, database: &str) -> Self {
        Self::try_connect(port, user, database).unwrap()
    }

    pub fn try_connect(port: u16, user: &str, database: &str) -> Result<Self, String> {
        let mut client = Self::open(port);
        let answer = client.login(&[("user", user), ("database", database)], &format!("{user}-pw"));
        if answer.ok() { Ok(client) } else { Err(format!("{user} cannot log in to {database}: {answer}")) }
    }

    pub fn login(&mut self, parameters: &[(&str, &str)], password: &str) -> Answer {
        let mut scram = ScramSha256::new(password.as_bytes(), ChannelBinding::unsupported());
        self.send(&startup(parameters));
        self.gather(|client, reply| match reply.kind {
            b'K' => client.key.clone_from(&reply.body),
            b'R' => {
                let (code, data) = (reply.body[3], &reply.body[4..]);
                client.challenges.push(code);
                match code {
                    0 => {}
                    3 => client.send(&frame(b'p', bytes![password, [0]])),
                    10 => {
                        let length = (scram.message().len() as u32).to_be_bytes();
                        client.send(&frame(b'p', bytes![SCRAM_SHA_256, [0], length, scram.message()]));
                    }
                    11 => {
                        scram.update(data).expect("the server's challenge is valid");
                        client.send(&frame(b'p', scram.message()));
                    }
                    12 => scram.finish(data).expect("the server knows the verifier"),
                    _ => panic!("the server asks for authentication method {code}"),
                }
            }
            _ => {}
        })
    }

    /// A failure to send shows in what is received next.
    pub fn send(&mut self, bytes: &[u8]) {
        let _ = self.stream.get_mut().write_all(bytes);
    }

    /// For another thread to send through, where replies must be read meanwhile.
    pub fn socket(&self) -> TcpStream {
        self.stream.get_ref().try_clone().unwrap()
    }

    pub fn receive_byte(&mut self) -> io::Result<u8> {
        let mut byte = [0];
        self.stream.read_exact(&mut byte).map(|()| byte[0])
    }

    pub fn receive(&mut self) -> io::Result<Reply> {
        let (kind, mut length) = (self.receive_byte()?, [0; 4]);
        self.stream.read_exact(&mut length)?;
        let mut body = vec![0; u32::from_be_bytes(length) as usize - 4];
        self.stream.read_exact(&mut body)?;
        Ok(Reply { kind, body })
    }

    /// Reads up to the next ReadyForQuery.
    pub fn answer(&mut self) -> Answer {
        self.gather(|_, _| {})
    }

    pub fn ask(&mut self, sql: &str, protocol: Protocol, copy_data: &str) -> Answer {
        let (request, end) = match protocol {
            Protocol::Simple => (query(sql), &[][..]),
            Protocol::Extended => (extended(sql, &[]), SYNC),
        };
        self.send(&bytes![request, end]);
        self.gather(|client, reply| {
            if reply.kind == b'G' {
                client.send(&bytes![frame(b'd', copy_data), COPY_DONE, end]);
            }
        })
    }

    pub fn query(&mut self, sql: &str) -> Answer {
        self.ask(sql, Protocol::Simple, "")
    }

    /// Runs SQL that must succeed, and returns its rows as `a|b; c|d`.
    #[track_caller]
    pub fn run(&mut self, sql: &str) -> String {
        let answer = self.query(sql);
        assert!(answer.ok(), "{sql}\n{answer}");
        answer.rows.join("; ")
    }

    /// Whether another connection waits for a lock of this one, which must be a direct one.
    pub fn blocks_another(&mut self) -> bool {
        self.run("SELECT count(*) FROM pg_locks WHERE NOT granted AND pg_backend_pid() = ANY (pg_blocking_pids(pid))")
            != "0"
    }

    /// Whether the server ends the connection, whatever it says first.
    pub fn is_closed(&mut self) -> bool {
        match io::copy(&mut self.stream, &mut io::sink()) {
            Ok(_) => true,
            Err(error) => error.kind() == ErrorKind::ConnectionReset,
        }
    }

    /// Sends a CancelRequest, and waits until the server has dealt with it.
    pub fn cancel(port: u16, key: &[u8]) {
        Self::open(port).send_cancel(key);
    }

    pub fn send_cancel(&mut self, key: &[u8]) {
        self.send(&untagged(bytes![80_877_102_u32.to_be_bytes(), key]));
        assert!(self.is_closed(), "the connection of a CancelRequest stays open");
    }

    fn gather(&mut self, mut react: impl FnMut(&mut Self, &Reply)) -> Answer {
        let mut answer = Answer::default();
        while let Ok(reply) = self.receive() {
            if reply.kind == b'Z' {
                return answer;
            }
            answer.add(&reply);
            react(self, &reply);
        }
        Answer { lost: true, ..answer }
    }
}
