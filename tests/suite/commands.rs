//! `xds check`, `xds password` and `xds rewrite`, and what every command does with a wrong call.

use crate::stage::{Client, Databases, Outcome, Policies, Proxy, program, project, run, xds};

fn check(policies: &Policies, more: &[&str]) -> Outcome {
    run(xds(&["check", "--policies", policies.argument()]).args(more), "")
}

#[track_caller]
fn assert_findings(outcome: &Outcome, holding: &[&str]) {
    let text = format!("{}{}", outcome.stdout, outcome.stderr);
    assert_eq!(outcome.status, Some(1), "{text}");
    for part in holding {
        assert!(text.contains(part), "expected `{part}` in:\n{text}");
    }
}

#[test]
fn check_accepts_the_fixture_with_and_without_a_database() {
    let databases = Databases::new();
    for files in [&["minimal.yaml"][..], &["sales.yaml", "ledger.yaml", "access.yaml"]] {
        for more in [&[][..], &["--upstream", &databases.url()]] {
            let outcome = check(&Policies::fixture(files), more);
            assert_eq!(outcome.status, Some(0), "{files:?}: {outcome:?}");
        }
    }
}

#[test]
fn check_accepts_the_example_on_the_demo_database() {
    let databases = Databases::with_schema(include_str!("../../src/cli/demo/erp.sql"));
    let outcome = run(xds(&["check", "--upstream", &databases.url(), "--policies"]).arg(project("policies")), "");
    assert_eq!(outcome.status, Some(0), "{outcome:?}");
}

#[test]
fn check_reports_all_mistakes_with_place_and_suggestion() {
    let policies = Policies::fixture(&["minimal.yaml"]);
    policies.replace("minimal.yaml", "privileges: [ReadEverything]", "privileges: [ReadEvrything]");
    policies.replace("minimal.yaml", "role_name: Analyst", "role_name: Analist");
    assert_findings(&check(&policies, &[]), &["minimal.yaml:9:18", "ReadEverything", "minimal.yaml:16:16", "Analyst"]);
}

#[test]
fn only_a_database_shows_a_column_that_does_not_exist() {
    let databases = Databases::new();
    let policies = Policies::fixture(&["minimal.yaml"]);
    policies.replace("minimal.yaml", "WHERE owner", "WHERE ownr");
    assert_eq!(check(&policies, &[]).status, Some(0));
    assert_findings(&check(&policies, &["--upstream", &databases.url()]), &["minimal.yaml:14:", "ownr"]);
    let log = Proxy::start(policies, &databases.url(), &[]).err().expect("serve starts on files that check rejects");
    assert!(log.contains("minimal.yaml:14:"), "{log}");
}

#[test]
fn check_names_a_folder_that_is_missing() {
    let missing = Policies::fixture(&[]).path().join("elsewhere");
    assert_findings(&run(xds(&["check", "--policies"]).arg(missing), ""), &["elsewhere"]);
}

#[test]
fn findings_that_nobody_reads_still_give_their_status() {
    for (text, status) in [("privileges: {Unused: {}}", 0), ("privilges: {}", 1)] {
        let (policies, (reader, writer)) = (Policies::fixture(&[]).with("a.yaml", text), std::io::pipe().unwrap());
        drop(reader);
        let outcome = xds(&["check", "--policies", policies.argument()]).stderr(writer).output().unwrap();
        assert_eq!(outcome.status.code(), Some(status), "{text}");
    }
}

#[test]
fn a_terminal_shows_progress_and_is_cleared_of_it() {
    let policies = Policies::fixture(&["governance.yaml"]);
    // A database that never answers keeps each command at work for a second.
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("postgresql://a@{}/a?connect_timeout=1", silent.local_addr().unwrap());
    let calls = [("check", "Checking"), ("access --user ann", "Working"), ("diff . .", "Comparing")];
    for (call, progress) in calls.into_iter().chain([("report --out a.html", "Writing")]) {
        let mut terminal = program("script");
        terminal.args(["-qc", &format!("\"$XDS\" {call}"), "/dev/null"]).current_dir(policies.path());
        terminal.env("XDS", env!("CARGO_BIN_EXE_xds")).env("XDS_UPSTREAM", &url).env("TERM", "xterm");
        let shown = run(terminal.env("XDS_POLICIES", "."), "").stdout;
        let (before, last) = shown.rsplit_once("\x1b[2K").unwrap_or_else(|| panic!("{call}: {shown:?}"));
        assert!(before.contains(progress) && last.starts_with("error: cannot connect"), "{call}: {shown:?}");
    }
}

#[test]
fn a_flag_can_come_from_the_environment() {
    let policies = Policies::fixture(&["minimal.yaml"]);
    policies.replace("minimal.yaml", "role_name: Analyst", "role_name: Analist");
    assert_findings(&run(xds(&["check"]).env("XDS_POLICIES", policies.path()), ""), &["Analist"]);
}

#[test]
fn a_wrong_call_exits_with_2() {
    for arguments in [&[][..], &["sevre"], &["check", "--polices", "."], &["rewrite", "SELECT 1"]] {
        let outcome = run(&mut xds(arguments), "");
        assert!(outcome.status == Some(2) && !outcome.stderr.is_empty(), "{arguments:?}: {outcome:?}");
    }
}

#[test]
fn password_prints_a_salted_verifier_that_logs_in() {
    let [first, second] = ["sésame ouvre-toi\n", "sésame ouvre-toi"].map(|input| run(&mut xds(&["password"]), input));
    assert!(first.stdout.starts_with("SCRAM-SHA-256$") && first.stdout.lines().count() == 1, "{first:?}");
    assert_ne!(first.stdout, second.stdout);

    let databases = Databases::new();
    let users =
        format!("version: 1\nusers:\n  one:\n    password: {}  two:\n    password: {}", first.stdout, second.stdout);
    let proxy = databases.serve_with(Policies::fixture(&[]).with("users.yaml", &users), &[]);
    for user in ["one", "two"] {
        let answer =
            Client::open(proxy.port).login(&[("user", user), ("database", &proxy.database)], "sésame ouvre-toi");
        assert!(answer.ok(), "{user}: {answer}");
    }
}

#[test]
fn password_rejects_an_empty_one() {
    let outcome = run(&mut xds(&["password"]), "\n");
    assert!(outcome.status != Some(0) && outcome.stdout.is_empty(), "{outcome:?}");
}

#[test]
fn rewrite_reads_standard_input_and_runs_nothing() {
    let (databases, policies) = (Databases::new(), Policies::fixture(&["sales.yaml"]));
    let rewrite = |user, sql| {
        run(
            &mut xds(&["rewrite", "--policies", policies.argument(), "--upstream", &databases.url(), "--user", user]),
            sql,
        )
    };
    let mut owner = databases.owner();
    assert_eq!(owner.run(&rewrite("ann", "SELECT sales_id FROM sales_table ORDER BY 1").stdout), "1; 2; 3; 8");
    assert_eq!(rewrite("ann", "\u{feff}SELECT 1").stdout, "-- Policies: none\nSELECT 1;\n");
    assert!(rewrite("ann", "DELETE FROM sales_line").stdout.contains("DELETE"));
    assert_eq!(owner.run("SELECT count(*) FROM sales_line"), "6");
    assert_findings(&rewrite("ann", "DELETE FROM invent_table"), &["invent_table"]);
    assert_findings(&rewrite("zed", "SELECT 1"), &["zed"]);
}
