//! `xds init`, and the commands that help to edit its files: `schema`, `completions` and `--help`.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use crate::stage::{Client, Databases, Outcome, Policies, Proxy, run, xds};

/// Odd names, two keys to one parent, two paths to one table, a cycle, and a key that only a partition has.
const SCHEMA: &str = r#"
    CREATE SCHEMA "My: #app";
    CREATE TABLE country (code text PRIMARY KEY);
    CREATE TABLE "no" (id int PRIMARY KEY, owner text, country text REFERENCES country, parent int REFERENCES "no", last int);
    CREATE TABLE "My: #app"."Order" (id int PRIMARY KEY, buyer int REFERENCES "no", payer int REFERENCES "no");
    ALTER TABLE "no" ADD FOREIGN KEY (last) REFERENCES "My: #app"."Order";
    CREATE TABLE "007" (id int, "order" int REFERENCES "My: #app"."Order");
    CREATE TABLE note (id int, about int REFERENCES "no", "order" int REFERENCES "My: #app"."Order");
    CREATE TABLE payment (id int, "order" int) PARTITION BY RANGE (id);
    CREATE TABLE payment_1 PARTITION OF payment (FOREIGN KEY ("order") REFERENCES "My: #app"."Order") DEFAULT;
    INSERT INTO "no" VALUES (1, 'Иванов'), (2, 'bob');
    INSERT INTO "My: #app"."Order" VALUES (1, 1, 2), (2, 2, 1);
    INSERT INTO "007" VALUES (1, 1), (2, 2);
    INSERT INTO note VALUES (1, 1, 2), (2, 2, 1);
    INSERT INTO payment VALUES (1, 1), (2, 2)"#;

fn init(databases: &Databases, out: &Policies, flags: &[&str]) -> Outcome {
    run(xds(&["init", "--upstream", &databases.url(), "--out", out.argument()]).args(flags), "")
}

/// Logs in with the password that `init` showed.
fn log_in(proxy: &Proxy, shown: &Outcome, user: &str) -> Client {
    let password = shown.stdout.lines().find_map(|line| line.trim().strip_prefix(user)?.split_whitespace().next());
    let password = password.unwrap_or_else(|| panic!("{shown:?}"));
    assert!(!fs::read_to_string(proxy.policies.path().join("users.yaml")).unwrap().contains(password));
    let mut client = Client::open(proxy.port);
    assert!(client.login(&[("user", user), ("database", &proxy.database)], password).ok());
    client
}

#[test]
fn the_first_files_have_an_administrator_and_a_reader() {
    let (databases, out) = (Databases::with_schema(SCHEMA), Policies::fixture(&[]));
    let shown = init(&databases, &out, &[]);
    assert_eq!(fs::metadata(out.path().join("users.yaml")).unwrap().permissions().mode() & 0o077, 0);
    let roles = fs::read_to_string(out.path().join("roles.yaml")).unwrap();
    let linked = roles.lines().next().unwrap().strip_prefix("# yaml-language-server: $schema=").unwrap();
    let schema = run(&mut xds(&["schema"]), "").stdout;
    assert!(schema.contains("\"primary_table\""));
    assert_eq!(fs::read_to_string(out.path().join(linked)).unwrap(), schema);

    let proxy = databases.serve_with(out, &[]);
    log_in(&proxy, &shown, "admin").run("DELETE FROM note WHERE id = 1");
    let mut reader = log_in(&proxy, &shown, "reader");
    assert_eq!(reader.run(r#"SELECT count(*) FROM note, "My: #app"."Order""#), "2");
    reader.query("DELETE FROM note").assert_error("42501", "note");
}

#[test]
fn the_drafted_policy_filters_the_whole_tree() {
    let (databases, out) = (Databases::with_schema(SCHEMA), Policies::fixture(&[]));
    let shown =
        init(&databases, &out, &["--primary-table", "no", "--where", "owner = xds.user_id()", "--user", "Иванов"]);
    assert_eq!(shown.status, Some(0), "{}", shown.stderr);
    let draft = fs::read_to_string(out.path().join("policies.yaml")).unwrap();
    let choices: Vec<_> = draft.lines().map(str::trim).filter(|line| line.contains(" could ")).collect();
    let expected = [
        r#"# Another foreign key could be the relation: "Order".payer = no.id"#,
        r#"# It also refers to "My: #app"."Order", and could stand under that table."#,
    ];
    assert_eq!(choices, expected);
    let proxy = databases.serve_with(out, &[]);
    let mut client = log_in(&proxy, &shown, "Иванов");
    for table in ["no", r#""My: #app"."Order""#, r#""007""#, "note", "payment", "payment_1"] {
        assert_eq!(client.run(&format!("SELECT id FROM {table}")), "1", "{table}");
    }
    client.query("SELECT * FROM country").assert_error("42501", "country");
}

#[test]
fn the_first_check_is_clean_and_a_second_unfiltered_reader_is_warned_of() {
    let schema = "CREATE TABLE client (id int PRIMARY KEY, agent text);
                  CREATE TABLE ticket (client int PRIMARY KEY REFERENCES client)";
    let (databases, out) = (Databases::with_schema(schema), Policies::fixture(&[]));
    init(&databases, &out, &["--primary-table", "client", "--where", "agent = xds.user_id()"]);
    let check = || run(&mut xds(&["check", "--policies", out.argument(), "--upstream", &databases.url()]), "");
    let first = check();
    assert_eq!((first.status, first.stderr.as_str()), (Some(0), ""));
    out.write("more.yaml", "users: {eve: {roles: [Reader]}}");
    assert!(check().stderr.contains("warning: `eve` can read every row of `public.client`"));
}

#[test]
fn without_a_condition_the_draft_permits_no_row() {
    let (databases, out) = (Databases::with_schema(SCHEMA), Policies::fixture(&[]));
    let shown = init(&databases, &out, &["--primary-table", "no"]);
    let proxy = databases.serve_with(out, &[]);
    assert_eq!(log_in(&proxy, &shown, "restricted").run("SELECT count(*) FROM note"), "0");
}

#[test]
fn a_mistake_or_a_file_in_the_way_leaves_the_folder_as_it_was() {
    let (databases, out) = (Databases::with_schema(SCHEMA), Policies::fixture(&[]).with("users.yaml", "# mine"));
    let calls: [(&[&str], &str); 4] = [
        (&[], "users.yaml exists"),
        (&["--primary-table", "contry"], "did you mean `country`?"),
        (&["--primary-table", "no", "--where", "ownr = 'a'"], "ownr"),
        (&["--primary-table", "no", "--user", "admin"], "already have a user `admin`"),
    ];
    for (flags, error) in calls {
        let outcome = init(&databases, &out, flags);
        assert!(
            outcome.status == Some(1) && outcome.stderr.contains(error) && outcome.stdout.is_empty(),
            "{outcome:?}"
        );
        assert_eq!(out.path().read_dir().unwrap().count(), 1);
        assert_eq!(fs::read_to_string(out.path().join("users.yaml")).unwrap(), "# mine");
    }
}

#[test]
fn bash_completes_a_flag() {
    let script = run(&mut xds(&["completions", "bash"]), "").stdout;
    let typing = "COMP_WORDS=(xds init --pri); COMP_CWORD=2; _xds xds --pri init; echo \"${COMPREPLY[@]}\"";
    assert_eq!(run(&mut Command::new("bash"), &format!("{script}\n{typing}")).stdout, "--primary-table\n");
}

#[test]
fn every_command_has_an_example_and_every_flag_a_variable() {
    let overview = run(&mut xds(&["--help"]), "").stdout;
    let listed = overview.lines().skip_while(|line| *line != "Commands:").skip(1);
    let commands: Vec<_> = listed.map_while(|line| line.split_whitespace().next()).filter(|it| *it != "help").collect();
    assert!(commands.contains(&"serve"), "{overview}");
    for command in commands {
        let help = run(&mut xds(&[command, "--help"]), "").stdout;
        let (options, example) = help.split_once("Example").unwrap_or_else(|| panic!("{help}"));
        assert!(example.contains(&format!("xds {command}")), "{help}");
        let flags = options.lines().filter(|line| line.starts_with("      --")).count();
        assert_eq!(options.matches("[env: XDS_").count(), flags, "{help}");
    }
}
