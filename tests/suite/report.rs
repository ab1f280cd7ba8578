//! `xds report`, read in headless Chromium.

use std::os::unix::fs::MetadataExt;
use std::process::Command;
use std::{env, fs};

use serde_json::json;
use tempfile::TempDir;

use crate::stage::{Policies, run, xds};

/// Each step is an action of `tests/report/visitor.js`, a selector, and the text that is typed or must be read.
fn visit(policies: &Policies, steps: &[[&str; 3]]) {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("report.html");
    let outcome = run(xds(&["report", "--policies", policies.argument(), "--out"]).arg(&path), "");
    assert_eq!((outcome.status, outcome.stdout.as_str(), outcome.stderr.as_str()), (Some(0), "", ""));
    let (data, visitor) = (json!(steps).to_string().replace('<', "\\u003c"), include_str!("../report/visitor.js"));
    let scripts =
        format!("<script id=steps type=application/json>{data}</script><script type=module>{visitor}</script>");
    fs::write(&path, fs::read_to_string(&path).unwrap() + &scripts).unwrap();

    let mut chromium = Command::new(env::var_os("CHROMIUM").unwrap_or("chromium".into()));
    chromium.args(["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync", "--dump-dom"]);
    chromium.args(["--disable-background-networking", "--disable-component-update"]);
    // Chromium has no sandbox for root.
    chromium.args((path.metadata().unwrap().uid() == 0).then_some("--no-sandbox"));
    chromium.arg(format!("--user-data-dir={}", folder.path().join("profile").display())).arg(&path);
    let output = chromium.output().expect("chromium runs");
    let (page, log) = (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    let read = page.split("READ").nth(1).and_then(|read| serde_json::from_str::<Vec<String>>(read).ok());
    let expected = steps.iter().filter(|[action, ..]| matches!(*action, "read" | "count")).map(|[.., text]| *text);
    assert_eq!(read.unwrap_or_else(|| panic!("the steps did not end:\n{log}")), expected.collect::<Vec<_>>());
}

#[test]
fn the_page_shows_the_model_and_labels_stay_text() {
    let label = "</script><img src=x> &amp; <!--";
    let more = format!(
        "
users: {{'<img src=x>': {{roles: [Pricer], label: '{label}'}}}}
policies:
  Cheap:
    label: '{label}'
    primary_table: invent_table
    query: SELECT * FROM invent_table WHERE name <> '<img>'
    constrained_tables: {{sales_line: {{constrained: false, constrained_tables: {{memo: {{relation: id = line_id}}}}}}}}
    context_type: RoleName
    role_name: Pricer"
    );
    visit(
        &Policies::fixture(&["governance.yaml"]).with("more.yaml", &more),
        &[
            ["read", "#matrix tbody th", "<img src=x>|ann|bob|mia"],
            ["type", "#tables-search", "INVENT"],
            ["read", "#matrix button", "U|R|U|U"],
            ["count", "#matrix .some", "3"],
            ["click", "#matrix button", ""],
            ["read", "#detail h3", "<img src=x> on public.invent_table: Update"],
            [
                "read",
                "#detail li",
                "Update through Pricer > PriceMaintain > ItemEdit > ItemForm|Policy Cheap (Select): Pricer",
            ],
            ["read", "article h3 + p", label],
            ["read", ".tree .filtered b", "public.invent_table|public.memo"],
            ["read", ".tree li li li small", "id = line_id"],
            ["read", "#conflicts td:nth-child(4)", "mia > Pricer > PriceMaintain\nmia > Recruiter > WorkforceMaintain"],
            ["read", "#licences h2 + table td:nth-child(2)", "0|1|2|1|0"],
            ["read", "#advice tr:last-child td:first-child", "license-expiry/Evaluation"],
            ["count", "img, [src], link", "0"],
        ],
    );
}

#[test]
fn the_page_shows_attributes_alternatives_and_limited_grants() {
    let model = "
attributes: {org: {type: int, claim: '<img>.org', set_by: [Clerk]}}
tables: {claim: {fields: {iban: {aos_authorization: true}}}, totals: {trusted: true}}
privileges:
  Claims: {tables: {claim: Update, totals: Read}, fields: {claim.iban: {level: Read, where: paid}}, require_policy: true}
roles: {Clerk: {privileges: [Claims]}}
users: {ann: {roles: [Clerk]}}
policies:
  Pay:
    primary_table: claim
    query: SELECT * FROM claim WHERE NOT paid
    new_rows: SELECT * FROM claim WHERE note <> '<img>'
    alternatives: <img>
    operation: AllOperations
    context_type: Always
  Retired: {tables_with_column: org, where: org = 1, context_type: Always, enabled: false}";
    visit(
        &Policies::fixture(&[]).with("model.yaml", model),
        &[
            ["read", "#matrix button", "U|"],
            ["click", "#matrix button", ""],
            [
                "read",
                "#detail li",
                "Update through Clerk > Claims, if a policy filters it|\
                 Policy Pay (AllOperations, one of the alternatives <img>): always|\
                 Fields with rules of their own: iban|Claims grants Read on the field iban where paid",
            ],
            ["read", "pre", "SELECT * FROM claim WHERE NOT paid|SELECT * FROM claim WHERE note <> '<img>'|org = 1"],
            ["read", ".tree b", "public.claim|every table with the column org"],
            ["read", "#policies td", "org|int|<img>.org||Clerk"],
            ["count", "img", "0"],
        ],
    );
}

#[test]
fn a_thousand_users_and_tables_are_paged_and_searched() {
    let section = |line: fn(usize) -> String| (0..1000).map(line).collect::<String>();
    let model = format!(
        "privileges:\n{}roles:\n{}users:\n{}",
        section(|n| format!("  p{n}: {{tables: {{t{n:03}: Read, t{:03}: Delete}}}}\n", (n + 1) % 1000)),
        section(|n| format!("  r{n}: {{privileges: [p{n}]}}\n")),
        section(|n| format!("  u{n:03}: {{roles: [r{n}]}}\n")),
    );
    visit(
        &Policies::fixture(&[]).with("large.yaml", &model),
        &[
            ["count", "#matrix button", "625"],
            ["click", "#users-on", ""],
            ["read", "output", "26–50 of 1000 users|1–25 of 1000 tables"],
            ["type", "#users-search", "u777"],
            ["click", "#reached", ""],
            ["read", "#matrix th, #matrix button", "|public.t777|public.t778|u777|R|D"],
            ["type", "#users-search", "nobody"],
            ["read", "output", "no users|no tables"],
        ],
    );
}
