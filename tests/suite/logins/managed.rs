//! What a managed database does differently: an endpoint in front of it, and passwords that are rotated.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::{fs, thread};

use tempfile::TempDir;

use super::{COUNT, log_in};
use crate::stage::message::{bytes, frame, untagged};
use crate::stage::{
    Client, Databases, Policies, Proxy, SERVICE, cluster, eventually, load_fixture, start_cluster, superuser, url,
};

/// Stands in front of the suite's cluster as Neon's proxy does: it passes on four parameters, and sets the encoding.
/// It drops the others, or else `refuses` them.
fn endpoint(refuses: bool) -> u16 {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    let port = listener.local_addr().unwrap().port();
    let relay = move |mut client: TcpStream| -> io::Result<()> {
        let mut length = [0; 4];
        client.read_exact(&mut length)?;
        let mut packet = vec![0; u32::from_be_bytes(length) as usize - 4];
        client.read_exact(&mut packet)?;
        let words = Vec::from_iter(str::from_utf8(&packet[4..]).unwrap().split('\0'));
        let mut kept = bytes![packet[..4], "client_encoding\0UTF8\0"];
        for pair in words.chunks_exact(2) {
            match pair[0] {
                "user" | "database" | "application_name" | "options" => kept.extend(bytes![pair.join("\0"), [0]]),
                name if refuses && !["", "client_encoding"].contains(&name) => {
                    return client.write_all(&frame(b'E', format!("SFATAL\0C08P01\0Munknown parameter {name}\0\0")));
                }
                _ => {}
            }
        }
        let mut database = TcpStream::connect((Ipv4Addr::LOCALHOST, cluster().port()))?;
        database.write_all(&untagged(bytes![kept, [0]]))?;
        for (mut from, mut to) in [(client.try_clone()?, database.try_clone()?), (database, client)] {
            to.set_nodelay(true)?;
            thread::spawn(move || (io::copy(&mut from, &mut to), to.shutdown(Shutdown::Both)));
        }
        Ok(())
    };
    thread::spawn(move || listener.incoming().flatten().for_each(|client| drop(relay(client))));
    port
}

#[test]
fn settings_reach_a_database_that_takes_them_only_in_options() {
    let databases = Databases::new();
    for refuses in [false, true] {
        let port = endpoint(refuses);
        let upstream = format!(
            "host=127.0.0.1 port={port} user={SERVICE} dbname={} sslmode=disable options='-c work_mem=7MB'",
            databases.erp
        );
        let proxy = Proxy::start(Policies::fixture(&["sales.yaml", "ledger.yaml"]), &upstream, &[]).unwrap();
        let log_in = |user: &str, more: &[(&str, &str)]| {
            let mut client = Client::open(proxy.port);
            let parameters = [&[("user", user), ("database", &databases.erp)], more].concat();
            let answer = client.login(&parameters, &format!("{user}-pw"));
            (client, answer)
        };
        let (mut app, answer) = log_in("app", &[("xds.user_id", "bob"), ("DateStyle", "German, DMY")]);
        assert!(answer.ok(), "{answer}");
        app.run("SET xds.user_id = 'mia'; RESET ALL");
        assert_eq!(app.run("SELECT xds.user_id(), count(*) FROM sales_table"), "bob|3");
        assert_eq!((app.run("SHOW DateStyle"), app.run("SHOW work_mem")), ("German, DMY".into(), "7MB".into()));

        for value in ["", "a b\t\n\x0b\x0c\rc", "ends in \\", "x -c work_mem=9MB", "x\\ -c work_mem=9MB", "voilà é"] {
            let (mut ann, answer) = log_in("ann", &[("app.note", value)]);
            assert!(answer.ok(), "{value:?}: {answer}");
            assert_eq!(
                ann.run("SELECT current_setting('app.note'), current_setting('work_mem')"),
                format!("{value}|7MB")
            );
        }
        // In `options`, these would be read as `search_path` and `app.a_b`.
        for name in ["search_path=a.b", "app.a-b"] {
            let (mut ann, answer) = log_in("ann", &[(name, "c")]);
            let is_unset =
                "SELECT current_setting('app.a_b', true) IS NULL AND current_setting('search_path') !~ 'a.b'";
            assert!(!answer.ok() || ann.run(is_unset) == "t", "{name}");
        }
    }
}

#[test]
fn a_password_that_is_rotated_in_the_passfile_needs_no_restart() {
    let (cluster, folder) = (start_cluster(), TempDir::new().unwrap());
    load_fixture(&cluster, "erp");
    let (mut postgres, file) = (superuser(&cluster), folder.path().join("pgpass"));
    postgres.run(&format!("CREATE ROLE by_scram LOGIN PASSWORD 'first-pw' IN ROLE {SERVICE}"));
    fs::write(&file, "*:*:erp:by_scram:first-pw").unwrap();
    let upstream = url("by_scram", cluster.port(), &format!("erp?passfile={}", file.display()));
    let mut proxy = Proxy::start(Policies::fixture(&["sales.yaml"]), &upstream, &[]).unwrap();
    proxy.database = "erp".into();
    let attempt = || log_in(Client::open(proxy.port), &proxy, "ann", "ann-pw").1;

    postgres.run("ALTER ROLE by_scram PASSWORD 'second-pw'");
    attempt().assert_error("08006", "password authentication failed");
    fs::write(&file, "*:*:erp:another:second-pw").unwrap();
    attempt().assert_error("08006", "has no line for this login");
    fs::write(&file, "*:*:erp:by_scram:second-pw").unwrap();
    assert_eq!(proxy.connect("ann").run(COUNT), "4");

    // The proxy's own connections come back with it too.
    postgres.run("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = 'by_scram'");
    Client::connect(cluster.port(), SERVICE, "erp").run("CREATE VIEW late AS SELECT sales_id FROM sales_table");
    eventually("the catalog is read again", || proxy.connect("ann").query("SELECT count(*) FROM late").rows == ["4"]);
    assert!(!proxy.log().contains("-pw"), "the log holds a password");
}
