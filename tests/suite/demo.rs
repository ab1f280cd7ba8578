//! `xds demo` shows what it promises, and leaves nothing behind however it ends.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use tempfile::TempDir;
use xds_proxy::cli::demo::Cluster;

use crate::stage::{Client, eventually, run, xds};

/// A place for the demo's temporary files. It is open like `/tmp`, since under root the database runs as another user.
fn scratch() -> TempDir {
    let folder = TempDir::with_prefix("xds-demo-").unwrap();
    fs::set_permissions(folder.path(), Permissions::from_mode(0o1777)).unwrap();
    folder
}

fn is_empty(folder: &TempDir) -> bool {
    folder.path().read_dir().unwrap().next().is_none()
}

fn is_alive(process: &str) -> bool {
    // A process that has ended stays listed until someone waits for it, and a container may have no one who does.
    let stat = fs::read_to_string(format!("/proc/{process}/stat")).unwrap_or_default();
    !stat.contains(") Z ") && signal("0", process)
}

fn signal(name: &str, target: &str) -> bool {
    let kill = format!("kill -s {name} -- {target}");
    Command::new("sh").args(["-c", &kill]).stderr(Stdio::null()).status().unwrap().success()
}

#[test]
fn the_tour_shows_each_feature_and_ends() {
    let folder = scratch();
    let outcome = run(xds(&["demo"]).env("TMPDIR", folder.path()), "");
    assert_eq!(outcome.status, Some(0), "{}\n{}", outcome.stdout, outcome.stderr);
    let text = &outcome.stdout;
    // What follows each prompt that holds this text, up to the next prompt.
    let answers = |sql| text.split("=> ").filter(|part| part.starts_with(sql)).collect::<Vec<_>>();
    let shown = |sql, values: &[&str]| -> Vec<Vec<bool>> {
        answers(sql).iter().map(|answer| values.iter().map(|value| answer.contains(value)).collect()).collect()
    };

    let report = shown("SELECT * FROM revenue_by_customer", &["Fjord", "Rueda", "Pampa"]);
    assert_eq!(report, [[true, false, false], [false, true, true], [true, true, false]], "{text}");
    assert_eq!(shown("/*+ generateonly */", &["EXISTS", "'alice'"]), [[true, true]], "{text}");
    assert_eq!(shown("INSERT", &["42501", "OwnCustomers"]), [[false, false], [true, true]], "{text}");
    assert_eq!(shown("SELECT name, iban", &["**** 4821", "20000"]), [[true, false], [false, true]], "{text}");
    assert_eq!(shown("SELECT code, parent", &["Iberia", "Americas"]), [[true, false]], "{text}");
    assert_eq!(shown("SELECT name, published", &["Chain", "Prototype"]), [[true, true], [true, false]], "{text}");
    assert!(text.contains("psql postgresql://alice:alice-demo@127.0.0.1:"), "{text}");
    assert!(is_empty(&folder));
}

#[test]
fn a_signal_leaves_no_server_and_no_files() {
    for name in ["INT", "TERM", "KILL"] {
        let folder = scratch();
        let mut command = xds(&["demo"]);
        command.env("TMPDIR", folder.path()).stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
        let mut demo = command.process_group(0).spawn().unwrap();
        let mut postmaster = String::new();
        eventually("the demo's server starts", || {
            let folders = folder.path().read_dir().unwrap().flatten();
            let mut files =
                folders.filter_map(|entry| fs::read_to_string(entry.path().join("data/postmaster.pid")).ok());
            // The file of initdb's own backend lists no address.
            postmaster = files.find(|text| text.contains("127.0.0.1")).unwrap_or_default();
            !postmaster.is_empty()
        });
        // To the whole group, as a terminal sends it.
        assert!(signal(name, &format!("-{}", demo.id())));
        demo.wait().unwrap();
        let postmaster = postmaster.lines().next().unwrap();
        eventually(&format!("all is gone after SIG{name}"), || is_empty(&folder) && !is_alive(postmaster));
    }
}

#[test]
fn a_missing_server_is_named() {
    let folder = scratch();
    let outcome = run(xds(&["demo"]).env("PG_BINDIR", folder.path()), "");
    assert!(outcome.status == Some(1) && outcome.stderr.contains("PG_BINDIR"), "{outcome:?}");
}

#[test]
fn a_cluster_asks_for_a_password_takes_settings_and_stops_when_dropped() {
    let cluster = Cluster::start(&["work_mem = '7MB'"], &[]).unwrap();
    let port = cluster.port();
    Client::open(port).login(&[("user", "postgres")], "postgres").assert_error("28P01", "");
    let mut superuser = Client::open(port);
    assert!(superuser.login(&[("user", "postgres")], cluster.password()).ok());
    assert_eq!(superuser.run("SHOW work_mem"), "7MB");
    let data = superuser.run("SHOW data_directory");
    drop(cluster);
    assert!(!fs::exists(data).unwrap() && superuser.is_closed());

    let error = Cluster::start(&["no_such_setting = 1"], &[]).err().unwrap();
    assert!(error.contains("no_such_setting"), "{error}");
}
