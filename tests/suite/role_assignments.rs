//! Roles that follow the business data.

use crate::stage::{Databases, Policies, Proxy, eventually};

const ASSIGNMENT: &str = "
version: 1
role_assignments:
  ProjectMembers:
    role: Reader
    query: SELECT user_id FROM user_project WHERE 1 / length(project) >= 0
    every: 1s
";
/// Only the role Reader may do this.
const READ: &str = "SELECT count(*) FROM aos_crud";
/// Makes the assignment's query fail.
const BREAK: &str = "INSERT INTO proj_table VALUES (''); INSERT INTO user_project VALUES ('mia', '')";

fn policies() -> Policies {
    Policies::fixture(&["sales.yaml", "access.yaml"]).with("assignment.yaml", ASSIGNMENT)
}

#[test]
fn a_role_is_gained_and_lost_through_data() {
    let databases = Databases::new();
    let (proxy, mut owner) = (databases.serve_with(policies(), &[]), databases.owner());
    let (mut bob, mut rita) = (proxy.connect("bob"), proxy.connect("rita"));
    bob.query(READ).assert_error("42501", "aos_crud");

    owner.run("INSERT INTO user_project VALUES ('bob', 'apollo'), ('rita', 'apollo'), ('stranger', 'apollo'), (NULL, 'apollo')");
    eventually("bob gains the role", || bob.query(READ).ok());
    bob.run(&format!("PREPARE p AS {READ}"));
    proxy.connect("ann").query(READ).assert_error("42501", "aos_crud");

    owner.run("DELETE FROM user_project");
    eventually("bob loses the role", || bob.query(READ).refused());
    bob.query("EXECUTE p").assert_error("42501", "aos_crud");
    assert_eq!(rita.run(READ), "1", "the files give rita the role");
}

#[test]
fn the_last_result_stands_while_the_query_fails() {
    let databases = Databases::new();
    let mut owner = databases.owner();
    owner.run("INSERT INTO user_project VALUES ('bob', 'apollo')");
    let proxy = databases.serve_with(policies(), &[]);
    assert_eq!(proxy.connect("bob").run(READ), "1", "the role is there as soon as the port is open");

    proxy.await_log("division by zero", || drop(owner.run(&format!("DELETE FROM user_project; {BREAK}"))));
    assert!(proxy.log().contains("ProjectMembers"));
    assert_eq!(proxy.connect("bob").run(READ), "1");
}

#[test]
fn a_query_that_fails_at_start_up_is_an_error() {
    let databases = Databases::new();
    databases.owner().run(BREAK);
    let log = Proxy::start(policies(), &databases.url(), &[]).err().expect("the proxy starts");
    assert!(log.contains("ProjectMembers") && log.contains("division by zero"), "{log}");
}
