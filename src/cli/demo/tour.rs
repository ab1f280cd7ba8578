//! What the demo shows, and what it says about it.

use super::DATABASE;
use super::proxy::Proxy;
use super::transcript::{Transcript, print};

const REPORT: &str = "SELECT * FROM revenue_by_customer ORDER BY revenue DESC";

pub async fn show(port: u16) -> Result<(), String> {
    let alice = Transcript::login(port, "alice").await?;
    let bruno = Transcript::login(port, "bruno").await?;
    let carmen = Transcript::login(port, "carmen").await?;

    section(
        "One report, three users",
        "alice and bruno are sales representatives, and each sees the customers that they look after.\n\
         carmen manages Europe. The view, the statement and the database account are the same for all.",
    )?;
    for user in [&alice, &bruno, &carmen] {
        user.show(REPORT).await?;
    }

    section("The SQL that the database gets", "The policy OwnCustomers reaches an order through its customer.")?;
    alice.show_rewritten("SELECT id, status FROM sales_order").await?;

    section("Writes stay inside the policy", "Customer 1 is alice's, and customer 3 is bruno's.")?;
    alice.show("INSERT INTO sales_order (customer_id) VALUES (1) RETURNING id, status").await?;
    alice.show_refusal("INSERT INTO sales_order (customer_id) VALUES (3)").await?;

    section("Fields", "Without a grant a field is its mask (iban) or NULL (credit_limit). carmen has both grants.")?;
    for user in [&alice, &carmen] {
        user.show("SELECT name, iban, credit_limit FROM customer WHERE id = 1").await?;
    }

    section(
        "A construct",
        "The construct my_territories walks the tree of territories once for each connection, and the\n\
         policy ManagedTerritories uses its result like a table. The Americas are not under carmen.",
    )?;
    carmen.show("SELECT code, parent FROM territory ORDER BY code").await?;

    section("An application context", "The policy WebShopRange applies while the connection's context is WebShop.")?;
    let products = "SELECT name, published FROM product ORDER BY name";
    bruno.show(products).await?;
    bruno.show("SET xds.context = 'WebShop'").await?;
    bruno.show(products).await
}

pub fn invite(proxy: &Proxy, serving: bool) -> Result<(), String> {
    let psql = |user| format!("psql postgresql://{user}:{user}-demo@127.0.0.1:{}/{DATABASE}", proxy.port);
    let (alice, bruno, carmen) = (psql("alice"), psql("bruno"), psql("carmen"));
    section("Try it", "Any PostgreSQL client works.")?;
    print(&format!(
        "  {alice}\n  {bruno} -c 'TABLE sales_order'\n  {carmen} -c 'TABLE customer'\n  \
         {alice} -c 'SELECT policy, constrained_table FROM xds.policies'\n"
    ))?;
    print(&if serving {
        format!("Edit the files in {} and the proxy follows. Ctrl-C stops it and removes everything.", proxy.folder)
    } else {
        "This is not a terminal, so the demo ends here. On one, it serves until Ctrl-C.".to_owned()
    })
}

fn section(title: &str, text: &str) -> Result<(), String> {
    print(&format!("\n{title}\n{}\n{text}\n", "=".repeat(title.len())))
}
