//! `xds import`: what it translates filters rows through the proxy, and what it cannot keeps the files from loading.

use std::fs;
use std::path::Path;

use tempfile::TempDir;
use walkdir::WalkDir;
use xds_proxy::auth::new_verifier;

use crate::stage::{Databases, Outcome, Policies, Proxy, project, run, xds};

fn import(metadata: &Path, flags: &[&str]) -> (Outcome, Policies) {
    let out = Policies::fixture(&[]);
    (run(xds(&["import", "--out", out.argument()]).arg(metadata).args(flags), ""), out)
}

fn read(out: &Policies, file: &str) -> String {
    fs::read_to_string(out.path().join(file)).unwrap()
}

/// A copy of `whole/`, each file as `save` stores it.
fn copy_of_whole(save: impl Fn(&str) -> Vec<u8>) -> TempDir {
    let copy = TempDir::new().unwrap();
    let files = WalkDir::new(project("tests/fixture/ax/whole")).into_iter().flatten();
    for (number, file) in files.filter(|entry| entry.file_type().is_file()).enumerate() {
        fs::write(copy.path().join(format!("{number}.XML")), save(&fs::read_to_string(file.path()).unwrap())).unwrap();
    }
    copy
}

fn serve(metadata: &Path, users: &[(&str, &str)]) -> (Proxy, Databases) {
    let (outcome, out) = import(metadata, &["--names", "snake"]);
    assert_eq!(outcome.status, Some(0), "{outcome:?}");
    let user = |(name, roles): &(&str, &str)| {
        format!("  {name}:\n    roles: [{roles}]\n    password: {}\n", new_verifier(&format!("{name}-pw")))
    };
    out.write("users.yaml", &format!("users:\n{}", users.iter().map(user).collect::<String>()));
    let databases = Databases::with_schema(include_str!("../fixture/ax/whole.sql"));
    let checked = run(&mut xds(&["check", "--policies", out.argument(), "--upstream", &databases.url()]), "");
    assert_eq!(checked.status, Some(0), "{}", checked.stderr);
    (databases.serve_with(out, &[]), databases)
}

#[test]
fn imported_policies_filter_rows() {
    let users = [
        ("ann", "Seller"),
        ("bob", "SeniorSeller"),
        ("mia", "Manager"),
        ("carl", "Clerk"),
        ("cora", "Seller, XDSDataAccessPolicyBypassRole"),
        ("vera", "Former"),
    ];
    let (proxy, _databases) = serve(&project("tests/fixture/ax/whole"), &users);
    let [mut ann, mut bob, mut mia, mut carl, mut cora, mut vera] = users.map(|(name, _)| proxy.connect(name));
    let (clients, lines) = ("SELECT rec_id FROM client_table ORDER BY 1", "SELECT line_id FROM order_line ORDER BY 1");

    // Each company has a client C1 and an order 1, and only one of them is hers.
    assert_eq!(ann.run("SELECT rec_id, bank_account IS NULL FROM client_table ORDER BY 1"), "1|t; 5|t");
    assert_eq!(ann.run("SELECT rec_id FROM order_table ORDER BY 1"), "1; 4");
    assert_eq!(ann.run(lines), "1; 4");
    assert_eq!(ann.run("SELECT note_id FROM client_note"), "1");
    ann.query("INSERT INTO order_table VALUES (9, 'fr', 9, 'C1')").assert_error("42501", "OwnClients");
    ann.run("INSERT INTO order_table VALUES (9, 'de', 9, 'C1'); DELETE FROM order_table WHERE rec_id = 9");
    ann.query("SELECT * FROM item_price").assert_error("42501", "item_price");
    ann.query("SELECT * FROM customs_code").assert_error("42501", "Customs");
    assert_eq!(ann.run("SELECT count(*) FROM region_manager"), "2");

    assert_eq!(bob.run("SELECT bank_account FROM client_table ORDER BY 1"), "DE02; FR01; FR04");
    assert_eq!(mia.run(clients), "2; 4");
    assert_eq!(cora.run(clients), "1; 2; 3; 4; 5");
    vera.query(clients).assert_error("42501", "client_table");

    assert_eq!(carl.run(lines), "1; 2; 3; 4");
    carl.run("SET xds.context = 'Shipping'");
    assert_eq!(carl.run(lines), "1; 3; 4");
    assert_eq!(carl.run("SELECT (SELECT count(*) FROM order_table), count(*) FROM client_table"), "4|5");
}

#[test]
fn each_form_of_range_permits_its_rows() {
    let lines = include_str!("../fixture/ax/ranges.txt").lines().filter(|line| !line.starts_with('#'));
    let cases: Vec<Vec<_>> = lines.map(|line| line.split(" | ").map(str::trim).collect()).collect();
    let metadata = copy_of_whole(|text| text.into());
    for (number, case) in cases.iter().enumerate() {
        let query = format!(
            "<AxQuery><Name>Q{number}</Name><DataSources><AxQuerySimpleRootDataSource><Name>Client</Name>\
             <Table>ClientTable</Table><Ranges><AxQuerySimpleDataSourceRange><Field>{}</Field><Value><![CDATA[{}]]></Value>\
             </AxQuerySimpleDataSourceRange></Ranges></AxQuerySimpleRootDataSource></DataSources></AxQuery>",
            case[0], case[1]
        );
        let policy = format!(
            "<AxSecurityPolicy><Name>P{number}</Name><PrimaryTable>ClientTable</PrimaryTable><Query>Q{number}</Query>\
             <ConstrainedTable>Yes</ConstrainedTable><ContextString>{number}</ContextString></AxSecurityPolicy>"
        );
        fs::write(metadata.path().join(format!("q{number}.xml")), query).unwrap();
        fs::write(metadata.path().join(format!("p{number}.xml")), policy).unwrap();
    }
    let (proxy, _databases) = serve(metadata.path(), &[("ann", "Clerk")]);
    let mut ann = proxy.connect("ann");
    for (number, case) in cases.iter().enumerate() {
        ann.run(&format!("SET xds.context = '{number}'"));
        assert_eq!(ann.run("SELECT rec_id FROM client_table ORDER BY 1"), case[2], "{case:?}");
    }
}

#[test]
fn every_gap_is_listed_and_fails_the_check() {
    let (outcome, out) = import(&project("tests/fixture/ax/gaps"), &[]);
    assert_eq!(outcome.status, Some(1), "{outcome:?}");
    let gaps: Vec<_> = outcome.stdout.lines().filter_map(|line| line.strip_prefix("gap: ")).collect();
    assert_eq!(gaps, include_str!("../fixture/ax/gaps.txt").lines().collect::<Vec<_>>());

    let checked = run(&mut xds(&["check", "--policies", out.argument()]), "");
    assert_eq!(checked.status, Some(1));
    for (cause, remedy) in gaps.iter().map(|gap| gap.rsplit_once("; ").unwrap()) {
        let told = [format!("error: a gap from {cause}\n"), format!("help: {remedy}. Then")];
        assert!(told.iter().all(|part| checked.stderr.contains(part)), "{cause}\n{}", checked.stderr);
    }
    assert!(read(&out, "roles.yaml").contains("site: Read\n"), "the rest is still written");
}

#[test]
fn deleting_a_mark_does_not_fill_its_gap() {
    let metadata = copy_of_whole(|text| text.replace("On hold</Value>", "(Rules::held())</Value>").into());
    let (_, out) = import(metadata.path(), &["--names", "snake"]);
    let databases = Databases::with_schema(include_str!("../fixture/ax/whole.sql"));
    for (deleted, error) in [("- ", "`gaps` is left from an import"), ("gaps:", "fill_in(unknown) does not exist")] {
        let text = read(&out, "policies.yaml");
        let kept: Vec<_> = text.lines().filter(|line| !line.trim_start().starts_with(deleted)).collect();
        out.write("policies.yaml", &kept.join("\n"));
        let log = Proxy::start(Policies::fixture(&[]).with("a.yaml", &whole(&out)), &databases.url(), &[]).err();
        assert!(log.as_ref().is_some_and(|log| log.contains(error)), "{log:?}");
    }
}

/// All the policy files, as the documents of one.
fn whole(out: &Policies) -> String {
    let names = ["policies", "roles", "tables", "entry_points", "configuration"];
    names.map(|name| read(out, &format!("{name}.yaml"))).join("\n---\n")
}

#[test]
fn names_follow_the_flags() {
    let spellings: [(&[&str], &str); 3] = [
        (&[], "primary_table: clienttable\n"),
        (&["--names", "as-written"], "\"OrderTable\".\"Buyer\" = \"ClientTable\".\"ClientId\""),
        (&["--names", "snake", "--schema", "dbo"], "FROM dbo.client_table AS mine\n"),
    ];
    for (flags, expected) in spellings {
        let policies = read(&import(&project("tests/fixture/ax/whole"), flags).1, "policies.yaml");
        assert!(policies.contains(expected), "{policies}");
    }
}

#[test]
fn properties_without_an_effect_on_rows_are_carried_over() {
    let text = whole(&import(&project("tests/fixture/ax/whole"), &["--names", "snake"]).1);
    let words = text.split_whitespace().collect::<Vec<_>>().join(" ");
    for part in [
        "entry_points: OrderForm: Update OrderForm.Action: Read OrderService/post: Read",
        "OrderForm: configuration_key: Trade view_user_license: SelfServe maintain_user_license: Enterprise",
        "item_price: valid_time_state: from: valid_from to: valid_to key: [item_id]",
        "Trade: license_code: TradeSuite",
        "TradeSuite: prerequisites: [Base]",
    ] {
        assert!(words.contains(part), "expected `{part}` in:\n{text}");
    }
}

#[test]
fn what_is_left_out_or_wider_than_in_ax_is_noted() {
    let notes = |metadata: &Path| import(metadata, &[]).0.stdout;
    let whole = notes(&project("tests/fixture/ax/whole"));
    assert!(!whole.contains("includes Correct") && !whole.contains("no policy uses"), "{whole}");
    let update = "<Update>Allow</Update></Grant>";
    let delete = "<Update>Allow</Update><Create>Allow</Create><Delete>Allow</Delete></Grant>";
    let raised = notes(copy_of_whole(|text| text.replace(update, delete).into()).path());
    assert!(raised.contains("includes Correct, which AX does not allow here"), "{raised}");

    let metadata = TempDir::new().unwrap();
    for file in ["AxSecurityPolicy/OwnClients.xml", "AxQuery/HeldClients.xml"] {
        fs::copy(project("tests/fixture/ax/whole").join(file), metadata.path().join(file.replace('/', "-"))).unwrap();
    }
    let part = notes(metadata.path());
    assert!(part.contains("`OrderTable` and `ClientTable` are both per company, join them on DataAreaId"), "{part}");
    assert!(part.contains("note: There is no current company") && part.contains("no policy uses"), "{part}");
}

#[test]
fn xml_is_read_in_the_encoding_that_it_declares() {
    let expected = whole(&import(&project("tests/fixture/ax/whole"), &[]).1);
    assert!(expected.contains("Кладовщик"));
    let legacy = |text: &str| encoding_rs::WINDOWS_1251.encode(text).0.into_owned();
    let utf16 = |text: &str| text.replace("utf-8", "utf-16").encode_utf16().flat_map(u16::to_le_bytes).collect();
    for metadata in [
        copy_of_whole(|text| format!("\u{feff}{}", text.replace('\n', "\r\n")).into()),
        copy_of_whole(|text| utf16(&format!("\u{feff}{text}"))),
        copy_of_whole(utf16),
        copy_of_whole(|text| legacy(&text.replace("utf-8", "windows-1251"))),
    ] {
        assert_eq!(whole(&import(metadata.path(), &[]).1), expected);
    }
    let (outcome, _) = import(copy_of_whole(legacy).path(), &[]);
    assert!(outcome.status == Some(1) && outcome.stdout.contains("not valid UTF-8"), "{outcome:?}");
}

#[test]
fn a_folder_without_metadata_is_an_error() {
    for (folder, error) in [("policies", "holds no security metadata"), ("absent", "cannot read")] {
        let (outcome, out) = import(&project(folder), &[]);
        assert!(outcome.status == Some(1) && outcome.stderr.contains(error), "{outcome:?}");
        assert_eq!(out.path().read_dir().unwrap().count(), 0);
    }
}
