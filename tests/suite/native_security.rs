//! PostgreSQL's own row security hides rows of a table that a rule reads.

use xds_proxy::auth::new_verifier;

use crate::stage::{Client, Databases, Policies, Proxy, cluster, eventually, run, xds};

const SCHEMA: &str = "
    CREATE TABLE post (id int PRIMARY KEY, author text, body text);
    CREATE TABLE listed (author text);
    INSERT INTO post VALUES (1, 'cat', 'hello'), (2, 'bob', 'SECRET1');
    INSERT INTO listed VALUES ('bob');
    CREATE VIEW shown AS TABLE listed;
    CREATE FUNCTION is_listed(text) RETURNS boolean LANGUAGE sql AS 'SELECT $1 IN (TABLE public.listed)';
    CREATE FUNCTION all_listed() RETURNS SETOF text LANGUAGE sql AS 'TABLE public.listed';
    CREATE FUNCTION is_free(text) RETURNS boolean LANGUAGE plpgsql AS 'BEGIN RETURN $1 NOT IN (TABLE public.listed); END'";
const SECURE: &str = "ALTER TABLE listed ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY";
const POSTS: &str = "SELECT body FROM post";

fn policies(rules: &str) -> Policies {
    let people = format!(
        "privileges: {{Feed: {{tables: {{post: Read}}}}}}\nroles: {{Member: {{privileges: [Feed]}}, Muted: }}\n\
         users: {{ann: {{roles: [Member], password: '{}'}}}}\nconstructs: {{names: {{query: TABLE listed}}}}",
        new_verifier("ann-pw")
    );
    Policies::fixture(&[]).with("people.yaml", &people).with("rules.yaml", rules)
}

fn policy(name: &str, rest: &str, more: &str) -> String {
    format!("  {name}: {{primary_table: post, query: \"SELECT * FROM post p {rest}\", context_type: Always{more}}}\n")
}

fn serve(databases: &Databases, rest: &str) -> Proxy {
    databases.serve_with(policies(&format!("policies:\n{}", policy("Feed", rest, ""))), &[])
}

#[test]
fn a_rule_that_missing_rows_would_widen_closes_at_once_and_opens_again() {
    let databases = Databases::with_schema(SCHEMA);
    let mut owner = databases.owner();
    let in_entry = "tables: {post: {aos_validate: {read: author NOT IN (TABLE listed)}}}";
    for proxy in [
        serve(&databases, "WHERE NOT EXISTS (SELECT FROM listed l WHERE l.author = p.author)"),
        serve(&databases, "WHERE author NOT IN (TABLE names)"),
        databases.serve_with(policies(in_entry), &[]),
    ] {
        let mut ann = proxy.connect("ann");
        eventually("the table is open", || ann.query(POSTS).rows == ["hello"]);
        assert_eq!(ann.run(&format!("PREPARE p AS {POSTS}; EXECUTE p")), "hello");
        for (statement, remedy) in [
            (POSTS, "ALTER TABLE listed DISABLE ROW LEVEL SECURITY"),
            ("EXECUTE p", "CREATE POLICY xds ON public.listed FOR SELECT TO xds_service USING (true)"),
        ] {
            owner.run(SECURE);
            let refused = ann.query(statement);
            refused
                .assert_error("42501", "reads public.listed, whose native row security may hide rows from xds_service");
            refused.assert_error("42501", "ALTER ROLE xds_service BYPASSRLS");
            owner.run(remedy);
            eventually("the table opens", || ann.query(statement).rows == ["hello"]);
        }
        owner.run("CREATE POLICY few ON listed AS RESTRICTIVE USING (author <> 'bob')");
        eventually("a restrictive policy closes it", || ann.query(POSTS).refused());
        owner
            .run("DROP POLICY few ON listed; DROP POLICY xds ON listed; ALTER TABLE listed DISABLE ROW LEVEL SECURITY");
    }
}

#[test]
fn a_rule_that_missing_rows_only_narrow_keeps_working() {
    let databases = Databases::with_schema(SCHEMA);
    databases.owner().run(&format!(
        "INSERT INTO listed VALUES ('cat'); {SECURE}; CREATE POLICY few ON listed USING (author <> 'bob')"
    ));
    let proxy = serve(&databases, "JOIN listed USING (author)");
    assert_eq!(proxy.connect("ann").run(POSTS), "hello");
    assert!(proxy.log().contains("can only narrow it, so it stays in force. To let it read every row: ALTER ROLE"));
}

#[test]
fn a_view_reads_as_its_owner() {
    let databases = Databases::with_schema(SCHEMA);
    let mut postgres = Client::open(cluster().port());
    assert!(postgres.login(&[("user", "postgres"), ("database", &databases.erp)], cluster().password()).ok());
    postgres.run(&format!("{SECURE}; ALTER VIEW shown OWNER TO postgres; GRANT SELECT ON shown TO public"));
    let proxy = serve(&databases, "WHERE author NOT IN (TABLE shown)");
    let mut ann = proxy.connect("ann");
    assert_eq!(ann.run(POSTS), "hello");
    proxy.await_log("tables are closed", || drop(postgres.run("ALTER VIEW shown SET (security_invoker)")));
    ann.query(POSTS).assert_error("42501", "native row security");
}

#[test]
fn a_role_that_may_be_lost_closes_the_tables_of_its_policies() {
    let databases = Databases::with_schema(SCHEMA);
    databases.owner().run(&format!("INSERT INTO listed VALUES ('ann'); {SECURE}"));
    let rules = "role_assignments: {Mute: {role: Muted, query: TABLE listed, every: 1d}}\npolicies:\n  \
                 Few: {primary_table: post, query: SELECT * FROM post WHERE id = 1, context_type: RoleName, role_name: Muted}";
    let proxy = databases.serve_with(policies(rules), &[]);
    proxy.connect("ann").query(POSTS).assert_error("42501", "role assignment Mute reads public.listed");
}

#[test]
fn check_says_which_way_missing_rows_move_each_form() {
    let narrowed = [
        "JOIN listed USING (author)",
        "JOIN names USING (author) LEFT JOIN post q ON false",
        "WHERE id = 1 OR author IN (TABLE shown)",
        "WHERE author = (SELECT author FROM listed)",
        "WHERE author = ANY (ARRAY(SELECT DISTINCT author FROM listed))",
        "WHERE NOT EXISTS (SELECT FROM post q WHERE q.author NOT IN (TABLE listed))",
        "WHERE author IN (WITH RECURSIVE r AS (TABLE listed UNION TABLE r) TABLE r)",
        "WHERE is_listed(author)",
        "WHERE author IN (SELECT all_listed())",
        "JOIN all_listed() a ON a = author",
    ];
    let widened = [
        "LEFT JOIN listed l USING (author) WHERE l.author IS NULL",
        "WHERE author <> ALL (TABLE shown)",
        "WHERE author IN (SELECT author FROM post EXCEPT TABLE names)",
        "WHERE 0 IN (SELECT count(*) FROM listed)",
        "WHERE id IN (SELECT row_number() OVER () FROM listed)",
        "WHERE author IN (TABLE listed ORDER BY 1 LIMIT 1)",
        "WHERE author IN (SELECT DISTINCT ON (length(author)) author FROM listed)",
        "WHERE author IS DISTINCT FROM (TABLE listed)",
        "WHERE author = coalesce((TABLE listed), author)",
        "WHERE (author IN (TABLE listed)) IS FALSE",
        "WHERE EXISTS (WITH w AS (TABLE listed) SELECT FROM w WHERE p.author NOT IN (TABLE w))",
        "WHERE NOT is_listed(author)",
        "WHERE is_free(author)",
    ];
    let inverted = ", use_not_exists_join: true";
    let forms = (narrowed.map(|form| (form, "", false)).into_iter())
        .chain(widened.map(|form| (form, "", true)))
        .chain([(narrowed[0], inverted, true), (widened[1], inverted, false)]);
    let rules: String =
        forms.clone().enumerate().map(|(n, (form, more, _))| policy(&format!("P{n}"), form, more)).collect();
    let (databases, policies) = (Databases::with_schema(SCHEMA), policies(&format!("policies:\n{rules}")));
    databases.owner().run(SECURE);
    let checked = run(&mut xds(&["check", "--policies", policies.argument(), "--upstream", &databases.url()]), "");
    assert_eq!(checked.status, Some(0), "{}", checked.stderr);
    assert!(checked.stderr.contains("CREATE POLICY xds ON public.listed FOR SELECT TO xds_service USING (true)"));
    for (n, (form, more, widens)) in forms.enumerate() {
        let line = checked.stderr.lines().find(|line| line.contains(&format!("policy P{n} reads public.listed")));
        assert_eq!(line.map(|line| line.contains("could widen it")), Some(widens), "{form}{more}");
    }
}
