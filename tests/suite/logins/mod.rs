//! A company's logins: TLS, the directory and tokens.

mod acting;
mod certificates;
mod directory;
mod managed;
mod salts;
mod tls;
mod tokens;
mod upstream;

use crate::stage::{Answer, Client, Proxy};

const COUNT: &str = "SELECT count(*) FROM sales_table";
/// A reserved address, which only ever appears in a load balancer's header.
const AFAR: [u8; 4] = [192, 0, 2, 7];

fn log_in(mut client: Client, proxy: &Proxy, user: &str, password: &str) -> (Client, Answer) {
    let answer = client.login(&[("user", user), ("database", &proxy.database)], password);
    (client, answer)
}

#[track_caller]
fn accepted(proxy: &Proxy, user: &str, password: &str) -> Client {
    let (client, answer) = log_in(Client::open(proxy.port), proxy, user, password);
    assert!(answer.ok(), "{user}: {answer}");
    client
}

/// The client learns nothing but that the password is wrong, and the log has the reason.
#[track_caller]
fn rejected(proxy: &Proxy, user: &str, password: &str, reason: &str) {
    let (client, answer) = log_in(Client::open(proxy.port), proxy, user, password);
    assert_eq!(answer.messages.trim_end(), format!("password authentication failed for user \"{user}\""), "{reason}");
    assert_eq!((answer.sqlstate.as_str(), client.challenges), ("28P01", vec![3]), "{reason}");
    let log = proxy.log();
    let line = log.lines().rfind(|line| line.contains("a login failed")).unwrap();
    assert!(line.contains(reason), "expected `{reason}` in {line}");
}

/// The password or token is right, and the client is told why that is not enough.
#[track_caller]
fn lacks_groups(proxy: &Proxy, user: &str, password: &str, cause: &str) {
    let (_, answer) = log_in(Client::open(proxy.port), proxy, user, password);
    answer.assert_error("28000", "cannot learn all the groups");
    answer.assert_error("28000", cause);
    assert!(proxy.log().contains(cause), "the log lacks `{cause}`");
}
