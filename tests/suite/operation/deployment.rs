//! What docs/deployment.md says of HAProxy, PgBouncer and the service account.

use std::fs;
use std::os::unix::fs::MetadataExt;

use tempfile::TempDir;

use super::{COUNT, MONITOR, await_waiting, metric, monitor_port};
use crate::stage::message::query;
use crate::stage::{Certificates, Client, Daemon, Databases, Machine, Policies, Proxy, SERVICE};
use crate::stage::{cluster, eventually, free_port, load_fixture, program, project, psql, run, start_cluster};
use crate::stage::{superuser, url, xds};

#[test]
fn two_instances_behind_haproxy_outlive_an_instance_and_the_primary() {
    let (primary, certificates) = (start_cluster(), Certificates::new());
    load_fixture(&primary, "erp");
    let standby = primary.standby().unwrap();
    let hosts = format!("127.0.0.1:{},127.0.0.1:{}", primary.port(), standby.port());
    let upstream = format!("postgresql://{SERVICE}@{hosts}/erp?target_session_attrs=read-write");
    let (certificate, key) = (certificates.path("server.crt"), certificates.path("server.key"));
    let flags = [&["--proxy-protocol-from", "127.0.0.1", "--tls-cert", &certificate, "--tls-key", &key][..], &MONITOR];
    let instances =
        [(); 2].map(|()| Proxy::start(Policies::fixture(&["sales.yaml"]), &upstream, &flags.concat()).unwrap());
    let (port, mut haproxy) = (free_port(), program("haproxy"));
    haproxy
        .args(["-db", "-n", "100", "-f"])
        .arg(project("deploy/haproxy.cfg"))
        .env("LISTEN", format!("127.0.0.1:{port}"));
    for (name, instance) in ["XDS1", "XDS2"].into_iter().zip(&instances) {
        haproxy.env(name, format!("127.0.0.1:{}", instance.port));
        haproxy.env(format!("{name}_MONITOR_PORT"), monitor_port(instance).to_string());
    }
    let _haproxy = Daemon::start(&mut haproxy, port);
    let ask = |sql| psql(&format!("postgresql://ann@127.0.0.1:{port}/erp?sslmode=require"), "ann-pw", sql).stdout;
    assert_eq!(ask("INSERT INTO sales_table (sales_id, cust_account) VALUES (50, 'C1')"), "INSERT 0 1\n");

    // Only one of the instances has the session, and either can cancel its statement.
    let (mut ann, mut owner) = (Client::connect(port, "ann", "erp"), Client::connect(primary.port(), SERVICE, "erp"));
    for instance in &instances {
        ann.send(&query("SELECT pg_sleep(600)"));
        await_waiting(&mut owner, "PgSleep", 1);
        let mut request = Client::through_balancer(instance.port, [127, 0, 0, 1]);
        request.send_cancel(&ann.key);
        assert_eq!(ann.answer().sqlstate, "57014");
    }
    ann.send(&query("SELECT pg_sleep(600)"));
    await_waiting(&mut owner, "PgSleep", 1);
    Client::cancel(port, &ann.key);
    assert_eq!(ann.answer().sqlstate, "57014");
    let mut sessions = Vec::new();
    eventually("both instances serve", || {
        sessions.push(Client::connect(port, "bob", "erp"));
        instances.iter().all(|instance| metric(instance, "sessions") > 0)
    });

    let [first, _second] = instances;
    first.signal("TERM");
    assert_eq!(first.await_end(), Some(0));
    assert_eq!([(); 3].map(|()| ask(COUNT)), ["5\n"; 3]);

    let mut replica = Client::connect(standby.port(), SERVICE, "erp");
    eventually("the standby has the row", || replica.run(COUNT) == "9");
    Machine::of(&primary).pg_ctl("stop -m immediate");
    Machine::of(&standby).pg_ctl("promote");
    eventually("writes reach the new primary", || ask("UPDATE sales_table SET ref = '7'") == "UPDATE 5\n");
}

#[test]
fn no_mode_of_pgbouncer_takes_the_proxys_connections() {
    let (databases, folder) = (Databases::new(), TempDir::new().unwrap());
    let ignoring = "session\nignore_startup_parameters = xds.canary, xds.user_id, xds.context";
    for mode in ["session", "transaction", "statement", ignoring] {
        let (port, file) = (free_port(), folder.path().join("pgbouncer.ini"));
        let config = format!(
            "[databases]\nerp = host=127.0.0.1 port={} dbname={} user={SERVICE}\n[pgbouncer]\nlisten_addr = 127.0.0.1\n\
             listen_port = {port}\nunix_socket_dir =\nauth_type = any\npool_mode = {mode}\n",
            cluster().port(),
            databases.erp
        );
        fs::write(&file, config).unwrap();
        let as_nobody = if file.metadata().unwrap().uid() == 0 { &["-u", "nobody"][..] } else { &[] };
        let _pgbouncer = Daemon::start(program("pgbouncer").args(as_nobody).arg(&file), port);
        let log = Proxy::start(Policies::fixture(&["sales.yaml"]), &url(SERVICE, port, "erp"), &[]).err().expect(mode);
        assert!(log.contains("pooler"), "{mode}: {log}");
    }
}

#[test]
fn the_least_grants_are_enough_and_more_or_fewer_get_a_warning() {
    let (databases, policies) = (Databases::new(), Policies::fixture(&["sales.yaml"]));
    let manual = fs::read_to_string(project("docs/deployment.md")).unwrap();
    let grants = manual.split_once("```sql\n").unwrap().1.split_once("```").unwrap().0;
    let grants = grants.replace("xds_service", "least").replace("DATABASE erp", &format!("DATABASE {}", databases.erp));
    let mut postgres = Client::open(cluster().port());
    assert!(postgres.login(&[("user", "postgres"), ("database", &databases.erp)], cluster().password()).ok());
    postgres.run(&format!(
        "REVOKE ALL ON DATABASE {} FROM PUBLIC; {}",
        databases.erp,
        grants.replace("public", "public, crm")
    ));

    let upstream = url("least", cluster().port(), &databases.erp);
    let proxy = Proxy::start(Policies::fixture(&["sales.yaml"]), &upstream, &[]).unwrap();
    let mut ann = proxy.connect("ann");
    assert_eq!(ann.run("SELECT count(*) FROM sales_overview"), "4");
    ann.run("INSERT INTO sales_line (sales_id, qty) VALUES (1, 1); UPDATE memo SET weight = 2; DELETE FROM memo");
    assert_eq!(
        ann.ask("COPY memo (id, owner) FROM STDIN", crate::stage::Protocol::Simple, "9\tann\n").tags,
        ["COPY 1"]
    );

    superuser(cluster()).run("CREATE ROLE mighty LOGIN SUPERUSER");
    for (account, is_warned) in [("least", false), ("mighty", true)] {
        let upstream = url(account, cluster().port(), &databases.erp);
        let outcome = run(&mut xds(&["check", "--policies", policies.argument(), "--upstream", &upstream]), "");
        assert_eq!(format!("{outcome:?}").contains("is a superuser"), is_warned, "{outcome:?}");
        assert!(!outcome.stderr.contains("missing-grant"), "{outcome:?}");
    }

    postgres.run("REVOKE SELECT ON user_cust_group, sales_line, ledger_trans FROM least");
    let outcome = run(&mut xds(&["check", "--policies", policies.argument(), "--upstream", &upstream]), "");
    assert!(outcome.stderr.contains("`least` cannot read `public.sales_line` and 1 more"), "{outcome:?}");
    let out = Policies::fixture(&[]);
    let flags = ["init", "--upstream", &upstream, "--out", out.argument(), "--primary-table", "cust_table"];
    let outcome = run(&mut xds(&flags), "");
    assert!(outcome.status == Some(0) && outcome.stderr.contains("cannot read `public.sales_line` of"), "{outcome:?}");
}
