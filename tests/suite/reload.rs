//! The policy files change under a running proxy, and open connections follow.

use std::fs;
use std::os::unix::fs::symlink;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;

use crate::stage::message::{SYNC, bind, bytes, close, execute, parse, query};
use crate::stage::{Client, Databases, Policies, eventually};

const MEMOS: &str = "SELECT id FROM memo ORDER BY 1";
/// The condition of the policy on memos, under which ann sees memo 1, and one under which she sees 2 and 3.
const OWN: &str = "owner = xds.user_id()";
const OTHERS: &str = "owner <> xds.user_id()";

#[test]
fn a_stream_of_prepared_statements_sees_no_error_and_never_the_old_rules_afterwards() {
    let databases = Databases::new();
    let proxy = databases.serve(&["sales.yaml"]);
    let (reloaded, answers) = (AtomicBool::new(false), AtomicUsize::new(0));
    let stream = |prepare: Vec<u8>, run: Vec<u8>| {
        let mut ann = proxy.connect("ann");
        ann.send(&prepare);
        assert!(ann.answer().ok());
        let (mut switched, mut afterwards) = (false, 0);
        while afterwards < 50 {
            let must_be_new = reloaded.load(SeqCst);
            ann.send(&run);
            let answer = ann.answer();
            let is_new = answer.rows == ["2", "3"];
            assert!(answer.ok() && (is_new || (answer.rows == ["1"] && !switched && !must_be_new)), "{answer}");
            switched = is_new;
            afterwards += usize::from(must_be_new);
            answers.fetch_add(1, SeqCst);
        }
    };
    thread::scope(|scope| {
        scope.spawn(|| stream(bytes![parse("s", MEMOS, &[]), SYNC], bytes![bind("s", &[]), execute("", 0), SYNC]));
        scope.spawn(|| stream(query(format!("PREPARE s AS {MEMOS}")), query("EXECUTE s")));
        // The streams must end even if the edit fails, or the scope would wait for them for ever.
        let edit = scope.spawn(|| {
            eventually("the streams run", || answers.load(SeqCst) > 100);
            proxy.edit("sales.yaml", OWN, OTHERS);
        });
        let outcome = edit.join();
        reloaded.store(true, SeqCst);
        outcome.unwrap();
    });
}

#[test]
fn no_spelling_of_its_name_keeps_a_statement_under_the_old_rules() {
    let databases = Databases::new();
    let proxy = databases.serve(&["sales.yaml"]);
    let (mut ann, stem) = (proxy.connect("ann"), "s".repeat(62));
    let long = format!("{stem}é");
    ann.send(&bytes![parse(&long, MEMOS, &[]), close(b'S', &stem), parse(&stem, "SELECT 7", &[]), SYNC]);
    assert!(ann.answer().ok());
    ann.run(&format!("PREPARE ж AS {MEMOS}"));
    proxy.edit("sales.yaml", OWN, OTHERS);
    ann.send(&bytes![bind(&long, &[]), execute("", 0), SYNC]);
    assert_eq!(ann.answer().rows, ["7"]);
    ann.run("SET client_encoding = LATIN1");
    ann.query(r#"EXECUTE U&"\0436""#).assert_error("22P05", "client encoding");
    ann.run("RESET client_encoding");
    assert_eq!(ann.run("EXECUTE ж"), "2; 3");
}

#[test]
fn an_open_transaction_follows_from_its_next_statement() {
    let databases = Databases::new();
    let proxy = databases.serve(&["sales.yaml"]);
    let mut ann = proxy.connect("ann");
    assert_eq!(ann.run(&format!("BEGIN; PREPARE wipe AS DELETE FROM memo; {MEMOS}")), "1");
    proxy.edit("sales.yaml", OWN, OTHERS);
    assert_eq!(ann.run(MEMOS), "2; 3");
    proxy.edit("sales.yaml", "memo: Delete", "memo: Read");
    ann.query("EXECUTE wipe").assert_error("42501", "memo");
}

#[test]
fn sighup_reloads_and_refills_constructs() {
    let databases = Databases::new();
    let proxy = databases.serve(&["sales.yaml", "ledger.yaml"]);
    let mut carl = proxy.connect("carl");
    assert_eq!(carl.run("SELECT count(*) FROM ledger_trans"), "3");
    databases.owner().run("INSERT INTO user_company VALUES ('carl', 'jp')");
    proxy.await_log("reloaded", || proxy.hang_up());
    assert_eq!(carl.run("SELECT count(*) FROM ledger_trans"), "4");
}

#[test]
fn a_file_is_added_in_a_sub_folder_and_removed() {
    let databases = Databases::new();
    let proxy = databases.serve(&["sales.yaml"]);
    let mut ann = proxy.connect("ann");
    let none = "version: 1\npolicies:\n  NoMemos: {primary_table: memo, query: SELECT * FROM memo WHERE false, \
                context_type: Always}";
    fs::create_dir(proxy.policies.path().join("more")).unwrap();
    proxy.policies.write("more/none.yml", none);
    eventually("the new policy applies", || ann.run(MEMOS).is_empty());
    fs::remove_file(proxy.policies.path().join("more/none.yml")).unwrap();
    eventually("the new policy is gone", || ann.run(MEMOS) == "1");
}

/// Kubernetes mounts a ConfigMap as `file -> ..data/file` and `..data -> ..<time>`, and swaps `..data`.
#[test]
fn a_symlink_swap_reloads() {
    let policies = Policies::fixture(&[]);
    let folder = policies.path().to_owned();
    let publish = |version: &str, text: &str| {
        fs::create_dir(folder.join(version)).unwrap();
        fs::write(folder.join(version).join("sales.yaml"), text).unwrap();
        symlink(version, folder.join("..data_tmp")).unwrap();
        fs::rename(folder.join("..data_tmp"), folder.join("..data")).unwrap();
    };
    let original = Policies::original("sales.yaml");
    publish("..first", &original);
    symlink("..data/sales.yaml", folder.join("sales.yaml")).unwrap();

    let databases = Databases::new();
    let proxy = databases.serve_with(policies, &[]);
    let mut ann = proxy.connect("ann");
    assert_eq!(ann.run(MEMOS), "1");
    proxy.await_log("reloaded", || {
        // Of the same size as the original, so that only its content tells them apart.
        publish("..second", &original.replace(OWN, "owner > xds.user_id()"));
        fs::remove_dir_all(folder.join("..first")).unwrap();
    });
    assert_eq!(ann.run(MEMOS), "2; 3");
}

#[test]
fn files_with_an_error_leave_the_old_model_in_force() {
    let databases = Databases::new();
    let proxy = databases.serve(&["sales.yaml"]);
    let mut ann = proxy.connect("ann");
    let changed = Policies::original("sales.yaml").replace(OWN, OTHERS);
    let mistakes = [
        ("role_name: Dispatcher", "role_name: Dispatchr", "Dispatchr"),
        ("WHERE status = 'open'", "WHERE statuss = 'open'", "statuss"),
        ("\nroles:", "\nroles: [", "sales.yaml:"),
    ];
    for (right, wrong, diagnostic) in mistakes {
        proxy.await_log(diagnostic, || proxy.policies.write("sales.yaml", &changed.replace(right, wrong)));
        assert_eq!(ann.run(MEMOS), "1", "{wrong}");
        assert_eq!(proxy.connect("ann").run(MEMOS), "1", "{wrong}");
    }
    proxy.policies.write("sales.yaml", &changed);
    eventually("the mended files apply", || ann.run(MEMOS) == "2; 3");
}

#[test]
fn a_removed_or_disabled_user_is_disconnected() {
    let databases = Databases::new();
    let proxy = databases.serve(&["sales.yaml"]);
    let mut ann = proxy.connect("ann");
    for (user, entry) in [("bob", "  robert:\n"), ("mia", "  mia:\n    enabled: false\n")] {
        let mut client = proxy.connect(user);
        client.run("BEGIN; UPDATE sales_table SET amount = 1");
        proxy.edit("sales.yaml", &format!("  {user}:\n"), entry);
        assert!(client.is_closed(), "{user} stays connected while idle");
        let login =
            Client::open(proxy.port).login(&[("user", user), ("database", &proxy.database)], &format!("{user}-pw"));
        assert!(login.sqlstate.starts_with("28"), "{login}");
    }
    assert_eq!(databases.owner().run("SELECT count(*) FROM sales_table WHERE amount = 1"), "0");
    assert_eq!(ann.run(MEMOS), "1");
}

#[test]
fn nobody_goes_on_acting_for_a_user_who_is_disabled() {
    let databases = Databases::new();
    let proxy = databases.serve(&["sales.yaml", "ledger.yaml"]);
    let mut app = proxy.connect("app");
    app.run("SET xds.user_id = 'bob'");
    assert_eq!(app.run(MEMOS), "2");
    proxy.edit("sales.yaml", "  bob:\n", "  bob:\n    enabled: false\n");
    let answer = app.query(MEMOS);
    assert!(answer.rows.is_empty() && !answer.ok(), "{answer}");
}

const MEMBERS: &str =
    "role_assignments: {Members: {role: Dispatcher, query: SELECT owner FROM memo WHERE id > 9, every: 1d}}";

#[test]
fn a_users_lock_holds_back_no_revocation() {
    let databases = Databases::new();
    let proxy = databases.serve_with(Policies::fixture(&["sales.yaml"]).with("members.yaml", MEMBERS), &[]);
    let (mut ann, mut bob, mut owner) = (proxy.connect("ann"), proxy.connect("bob"), databases.owner());
    ann.run("BEGIN; LOCK memo, sales_table");
    owner.run("CREATE TABLE witness ()");
    proxy.edit("sales.yaml", "  bob:\n", "  bob:\n    enabled: false\n");
    assert!(bob.is_closed());
    // Neither the lock nor the new table closes a rule that has not changed.
    assert_eq!(ann.run(&format!("TABLE witness; {MEMOS}; SELECT count(*) FROM open_sales")), "1; 2");
    proxy.edit("sales.yaml", "memo: Delete", "memo: NoAccess");
    ann.query("DELETE FROM memo").assert_error("42501", "the access level Delete is needed");
}

#[test]
fn a_changed_policy_is_closed_until_the_database_can_confirm_it() {
    let databases = Databases::new();
    let proxy = databases.serve(&["sales.yaml"]);
    let (mut ann, mut owner) = (proxy.connect("ann"), databases.owner());
    owner.run("BEGIN; LOCK user_project");
    proxy.edit("sales.yaml", OWN, &format!("{OTHERS} OR owner IN (SELECT project FROM user_project)"));
    ann.query(MEMOS).assert_error("42501", "has not yet confirmed policy OwnMemos: canceling statement due to lock");
    assert_eq!(ann.run("SELECT count(*) FROM sales_table"), "4");
    proxy.await_log("open again", || drop(owner.run("COMMIT")));
    assert_eq!(ann.run(MEMOS), "2; 3");

    // One that turns out to be wrong does not bring the old files back, and their grants with them.
    owner.run("BEGIN; LOCK user_project");
    proxy.edit("sales.yaml", "SELECT project FROM", "SELECT length(project) FROM");
    proxy.await_log("no longer fit", || drop(owner.run("COMMIT")));
    ann.query(MEMOS).assert_error("42501", "operator does not exist");
}

#[test]
fn files_that_were_rejected_are_tried_again() {
    let databases = Databases::new();
    let proxy = databases.serve(&["sales.yaml"]);
    let mut owner = databases.owner();
    let failing = MEMBERS.replace("id > 9", "1 / (id - 3) > 9");
    proxy.await_log("division by zero", || proxy.policies.write("members.yaml", &failing));
    proxy.await_log("reloaded", || drop(owner.run("DELETE FROM memo WHERE id = 3")));

    proxy.await_log("not taken up", || proxy.policies.replace("sales.yaml", OWN, "is_shared"));
    proxy.await_log("reloaded", || drop(owner.run("ALTER TABLE memo ADD is_shared boolean DEFAULT true")));
    assert_eq!(proxy.connect("ann").run(MEMOS), "1; 2");
}

#[test]
fn a_policy_that_no_longer_fits_holds_back_no_revocation() {
    let databases = Databases::new();
    let proxy = databases.serve_with(Policies::fixture(&["sales.yaml"]).with("members.yaml", MEMBERS), &[]);
    let mut bob = proxy.connect("bob");
    proxy.await_log("no longer fit", || drop(databases.owner().run("ALTER TABLE memo RENAME TO jotting")));
    proxy.edit("sales.yaml", "  bob:\n", "  bob:\n    enabled: false\n");
    assert!(bob.is_closed());
    proxy.connect("ann").query("TABLE jotting").assert_error("42501", "is closed");
}
