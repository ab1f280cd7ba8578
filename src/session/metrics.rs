//! What the proxy counts. To count is one atomic addition.

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

macro_rules! metrics {
    ($($name:ident: $kind:ty = $help:literal,)+) => {
        #[derive(Default)]
        pub struct Metrics {
            $(#[doc = $help] pub $name: $kind,)+
        }

        impl Metrics {
            pub fn registry(&self) -> Registry {
                let mut registry = Registry::with_prefix("xds");
                $(registry.register(stringify!($name), $help, self.$name.clone());)+
                registry
            }
        }
    };
}

metrics! {
    sessions: Gauge = "Clients that are logged in",
    connections_refused: Counter = "Connections turned away by --max-connections",
    logins: Counter = "Logins that were accepted",
    login_failures: Counter = "Logins whose password or token was not accepted",
    directory_failures: Counter = "Logins for which no directory server answered",
    statements: Counter = "Statements of clients that were sent to the database",
    rewrites: Counter = "Statements that the cache did not have",
    refusals: Counter = "Statements that the proxy or a policy refused",
    errors: Counter = "Statements that failed for another reason",
    reloads: Counter = "Changes of the policy files that were taken up",
    reload_failures: Counter = "Changes of the policy files that were rejected",
    database_up: Gauge = "1 if the last check of the schema succeeded",
    audit_failures: Counter = "Records that the audit log could not take",
}
