//! Roles that follow the business data.

use crate::stage::message::{SYNC, bytes, extended};
use crate::stage::{Client, Databases, Policies, Proxy, eventually};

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

const SIGN_UP: &str = "
privileges:
  Self: {tables: {member: Read}}
  SignUp: {tables: {member: Create}, code_permissions: [RunAs], run_as: [Member]}
roles:
  Member: {privileges: [Self]}
  Site: {privileges: [SignUp]}
role_assignments:
  Members: {role: Member, query: SELECT login FROM member WHERE (SELECT public.count_run()), every: 1d}
policies:
  OwnRow: {primary_table: member, query: SELECT * FROM member WHERE login = xds.user_id(), context_type: RoleName, role_name: Member}
users:
  site: {roles: [Site], password: 'PASSWORD'}
";

fn site() -> (Databases, Proxy) {
    let databases = Databases::with_schema(
        "CREATE TABLE member (login text); INSERT INTO member VALUES ('ann'); CREATE TABLE run (at timestamptz);
         CREATE FUNCTION count_run() RETURNS boolean LANGUAGE sql AS 'INSERT INTO public.run VALUES (now()) RETURNING true'",
    );
    let file = SIGN_UP.replace("PASSWORD", &xds_proxy::auth::new_verifier("site-pw"));
    let proxy = databases.serve_with(Policies::fixture(&[]).with("site.yaml", &file), &[]);
    (databases, proxy)
}

#[test]
fn someone_who_has_just_signed_up_can_be_acted_for() {
    let (_databases, proxy) = site();
    let mut site = proxy.connect("site");
    site.run("INSERT INTO member VALUES ('cy')");
    assert_eq!(site.run("SET xds.user_id = 'cy'; TABLE member; RESET xds.user_id"), "cy");

    let act = extended("SELECT set_config('xds.user_id', $1, true) IS NULL", &["di"]);
    site.send(&bytes![
        extended("INSERT INTO member VALUES ('di')", &[]),
        SYNC,
        act,
        extended("TABLE member", &[]),
        SYNC
    ]);
    assert!(site.answer().ok());
    assert_eq!(site.answer().rows, ["f", "di"]);
}

#[test]
fn someone_who_has_just_signed_up_can_be_acted_for_from_the_login_on() {
    let (databases, proxy) = site();
    databases.owner().run("INSERT INTO member VALUES ('cy')");
    let log_in = |client: &mut Client, user| {
        client.login(&[("user", "site"), ("database", &proxy.database), ("xds.user_id", user)], "site-pw")
    };
    let mut site = Client::open(proxy.port);
    assert!(log_in(&mut site, "cy").ok());
    assert_eq!(site.run("TABLE member"), "cy");
    log_in(&mut Client::open(proxy.port), "stranger").assert_error("42501", "to act for");
}

#[test]
fn unknown_users_make_the_queries_run_at_a_limited_rate() {
    let (databases, proxy) = site();
    let mut owner = databases.owner();
    owner.run("DELETE FROM run");
    std::thread::scope(|scope| {
        for mut site in [(); 4].map(|()| proxy.connect("site")) {
            scope.spawn(move || {
                (0..4).for_each(|_| site.query("SET xds.user_id = 'stranger'").assert_error("42501", "to act for"))
            });
        }
    });
    let gaps =
        "SELECT count(gap) >= 3, min(gap) >= '0.2 s' FROM (SELECT at - lag(at) OVER (ORDER BY at) FROM run) r (gap)";
    assert_eq!(owner.run(gaps), "t|t");
}

#[test]
fn the_policies_of_a_role_are_closed_while_nobody_knows_who_has_it() {
    let (databases, proxy) = site();
    let (mut site, mut owner) = (proxy.connect("site"), databases.owner());
    owner.run("BEGIN; LOCK run");
    proxy.edit("site.yaml", "SELECT login FROM member WHERE", "SELECT 'site' FROM member WHERE");
    site.query("TABLE member").assert_error("42501", "role assignment Members has not yet said who has its role");
    proxy.await_log("open again", || drop(owner.run("COMMIT")));
    assert_eq!(site.run("TABLE member"), "");
}
