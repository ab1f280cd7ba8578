//! Statements with long lists of literals.

use crate::stage::{Databases, Protocol};

fn list(count: usize, entry: impl Fn(usize) -> String) -> String {
    (0..count).map(entry).collect::<Vec<_>>().join(", ")
}

#[test]
fn long_lists_give_what_the_twin_gives() {
    let databases = Databases::new();
    databases.owner().run("UPDATE memo SET weight = 1e400 WHERE owner = 'bob'");
    let proxy = databases.serve(&["sales.yaml"]);
    let (mut ann, mut twin) = (proxy.connect("ann"), databases.twin("ann"));
    let numbers = list(100_000, |n| if n % 1000 == 7 { format!("{n}.5") } else { format!("{}", 50_000 - n as i64) });
    let row =
        |n: usize| format!("({}, 'C1', {}, 'it''s {n}')", n + 100, if n.is_multiple_of(3) { "NULL" } else { "1.5" });
    let insert = format!("INSERT INTO sales_table (sales_id, cust_account, amount, ref) VALUES {}", list(3000, row));
    let statements = [
        format!("SELECT sales_id FROM sales_table WHERE sales_id IN ({numbers})"),
        format!("SELECT sales_id FROM sales_overview WHERE sales_id = ANY (ARRAY[{numbers}]) AND ref::int > 0"),
        format!("SELECT id FROM memo WHERE weight IN ({numbers}, 1::float8, 2)"),
        format!("SELECT count(*), sum(a), max(b) FROM (VALUES {}) v (a, b)", list(5000, |n| format!("(-{n}, 'é{n}')"))),
        format!("SELECT 'é' FROM sales_table WHERE sales_id IN ({numbers}) AND nope"),
        format!("SELECT 'é' FROM sales_table WHERE sales_id IN ({numbers}) AND EXISTS (TABLE nope)"),
        format!("{insert}, (9000, 'C1', 1.5, 'a'), (9001, 'C4', 1.5, 'a'), (9002, 'C1', 1.5, 'a')"),
        format!("{insert} RETURNING *"),
    ];
    for (number, sql) in statements.iter().enumerate() {
        let (got, expected) = (ann.ask(sql, Protocol::Simple, ""), twin.query(sql));
        assert!(got.agrees_with(&expected, false), "statement {number}: {got}\nthe twin says {expected}");
    }
    let misfit = format!(
        "SELECT 1 FROM sales_table WHERE delivery_date IN ({})",
        list(5000, |n| if n == 4000 { "'x'" } else { "'2025-01-01'" }.into())
    );
    assert_eq!(ann.query(&misfit).position, twin.query(&misfit).position);
}
