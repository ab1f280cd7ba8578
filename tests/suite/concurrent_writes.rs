//! Under READ COMMITTED, a write that waits for another transaction tests the row's new version, as native row
//! security does.

use crate::stage::message::query;
use crate::stage::{Answer, Client, Databases, SERVICE, eventually};

/// Each meets order 1, which belongs to ann's customer C1.
const WRITES: [&str; 9] = [
    "UPDATE sales_table SET amount = amount + 1 WHERE sales_id = 1 RETURNING *",
    "UPDATE sales_table SET amount = 5 WHERE ref::int > 0 RETURNING sales_id, ref",
    "UPDATE sales_table s SET amount = i.price FROM invent_table i WHERE i.item_id = 'bolt' RETURNING s.*",
    "UPDATE open_sales SET amount = 5 RETURNING *",
    "DELETE FROM sales_table WHERE sales_id = 1 RETURNING *",
    "WITH gone AS (DELETE FROM sales_table RETURNING ref) SELECT * FROM gone",
    "SELECT * FROM sales_table WHERE ref::int > 0 FOR UPDATE",
    "SELECT s.* FROM invent_table i JOIN sales_table s ON i.item_id = 'bolt' FOR SHARE OF s",
    "INSERT INTO sales_table (sales_id, cust_account) VALUES (1, 'C1') \
     ON CONFLICT (sales_id) DO UPDATE SET amount = 5 RETURNING *",
];

#[test]
fn a_row_that_another_transaction_hides_is_neither_changed_nor_returned() {
    for answer in race("UPDATE sales_table SET cust_account = 'C4', ref = 'SECRET99' WHERE sales_id = 1") {
        assert!(answer.hidden_values().is_empty() && !answer.rows.iter().any(|row| row.starts_with("1|")), "{answer}");
    }
}

#[test]
fn a_row_that_moves_between_two_visible_parents_is_still_written() {
    for answer in race("UPDATE sales_table SET cust_account = 'C2', ref = '555' WHERE sales_id = 1") {
        assert!(answer.rows.iter().any(|row| row.contains("555")), "{answer}");
    }
}

#[test]
fn a_row_that_another_transaction_deletes_is_passed_by() {
    for answer in race("DELETE FROM sales_table WHERE sales_id = 1") {
        assert!(answer.ok() && !answer.rows.iter().any(|row| row.contains("101")), "{answer}");
    }
}

/// Runs each write against the rival's, on both sides. Returns the proxy's answers, once they are the twin's.
fn race(rival_write: &str) -> Vec<Answer> {
    let databases = Databases::new();
    let proxy = databases.serve(&["sales.yaml"]);
    let mut sides = [(proxy.connect("ann"), databases.owner()), (databases.twin("ann"), databases.twin(SERVICE))];
    for (_, rival) in &mut sides {
        rival.run("CREATE TEMP TABLE original AS TABLE sales_table");
    }
    let compare = |write| {
        let [(got, stored), (expected, expected_stored)] =
            sides.each_mut().map(|(ann, rival)| run_behind(ann, write, rival, rival_write));
        assert!(got.agrees_with(&expected, false), "{write}\nthe proxy says {got}\nthe twin says {expected}");
        assert_eq!(stored, expected_stored, "{write}");
        got
    };
    WRITES.map(compare).into()
}

/// Returns the answer to the write and the rows that it leaves, and puts the orders back.
fn run_behind(ann: &mut Client, write: &str, rival: &mut Client, rival_write: &str) -> (Answer, String) {
    rival.run(&format!("BEGIN; {rival_write}"));
    ann.send(&query(write));
    eventually(&format!("`{write}` waits for the rival"), || rival.blocks_another());
    rival.run("COMMIT");
    let answer = ann.answer();
    let stored = rival.run("SELECT * FROM sales_table ORDER BY 1");
    rival.run("DELETE FROM sales_table; INSERT INTO sales_table TABLE original");
    (answer, stored)
}
