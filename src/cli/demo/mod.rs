//! `xds demo`: a private database with a small ERP, the proxy in front of it, and a tour of what each user gets.

mod binaries;
pub mod cluster;
mod keeper;
mod proxy;
mod tour;
mod transcript;

use std::io::{self, IsTerminal};

use tokio_postgres::{Client, Config, NoTls};

pub use cluster::Cluster;
use proxy::Proxy;

use crate::auth::random_password;

const DATABASE: &str = "erp";
const SERVICE_ACCOUNT: &str = "xds_service";

/// Starts a runtime of its own, so it must not be called from one.
pub fn run() -> Result<(), String> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(|e| e.to_string())?;
    super::tell("Starting a private PostgreSQL and the proxy…");
    let cluster = Cluster::start(&[], &[])?;
    let password = random_password();
    runtime.block_on(load(&cluster, &password)).map_err(|e| format!("cannot load the sample data: {}", reason(&e)))?;
    let upstream = format!("postgresql://{SERVICE_ACCOUNT}@127.0.0.1:{}/{DATABASE}", cluster.port());
    let proxy = Proxy::start(&upstream, &password).map_err(|error| format!("the proxy did not start: {error}"))?;

    runtime.block_on(async {
        tour::show(proxy.port).await?;
        let serving = io::stdin().is_terminal() && io::stdout().is_terminal();
        tour::invite(&proxy, serving)?;
        if serving {
            tokio::signal::ctrl_c().await.map_err(|error| format!("cannot wait for Ctrl-C: {error}"))?;
        }
        Ok(())
    })
}

async fn load(cluster: &Cluster, password: &str) -> Result<(), tokio_postgres::Error> {
    let superuser = connect(cluster.port(), "postgres", cluster.password(), "postgres").await?;
    superuser.batch_execute(&format!("CREATE ROLE {SERVICE_ACCOUNT} LOGIN PASSWORD '{password}'")).await?;
    superuser.batch_execute(&format!("CREATE DATABASE {DATABASE} OWNER {SERVICE_ACCOUNT}")).await?;
    let owner = connect(cluster.port(), SERVICE_ACCOUNT, password, DATABASE).await?;
    owner.batch_execute(include_str!("erp.sql")).await
}

async fn connect(port: u16, user: &str, password: &str, database: &str) -> Result<Client, tokio_postgres::Error> {
    let mut config = Config::new();
    config.host("127.0.0.1").port(port).user(user).password(password).dbname(database);
    let (client, connection) = config.connect(NoTls).await?;
    tokio::spawn(connection);
    Ok(client)
}

/// The error's own text is only "db error".
fn reason(error: &tokio_postgres::Error) -> String {
    error.as_db_error().map_or_else(|| error.to_string(), ToString::to_string)
}
