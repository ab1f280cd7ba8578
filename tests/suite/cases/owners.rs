//! The owner's view of both databases: compares their stored rows after a case, and puts the data back.

use std::collections::BTreeSet;
use std::fs;

use crate::stage::{Client, Databases, SERVICE, project};

pub struct Owners {
    pub clients: [Client; 2],
    tables: Vec<String>,
    pristine: [BTreeSet<String>; 2],
}

impl Owners {
    pub fn new(databases: &Databases) -> Self {
        let mut clients = [databases.owner(), databases.twin(SERVICE)];
        let tables = "SELECT format('%I.%I', schemaname, tablename) FROM pg_tables \
                      WHERE schemaname IN ('public', 'crm', 'archive') ORDER BY 1";
        let tables = clients[0].query(tables).rows;
        let mut owners = Self { clients, tables, pristine: Default::default() };
        owners.run("SET lock_timeout = '10s'");
        owners.pristine = owners.contents();
        owners
    }

    pub fn run(&mut self, sql: &str) {
        for client in &mut self.clients {
            client.run(sql);
        }
    }

    /// Returns the rows that only one of the databases holds.
    pub fn settle(&mut self) -> Vec<String> {
        let contents = self.contents();
        if contents != self.pristine {
            // In one statement, foreign keys are checked only when every table is empty.
            let deletes: Vec<_> =
                (0..).zip(&self.tables).map(|(n, t)| format!("d{n} AS (DELETE FROM ONLY {t})")).collect();
            self.run(&format!("WITH {} SELECT", deletes.join(", ")));
            self.run(&fs::read_to_string(project("tests/fixture/database/data.sql")).unwrap());
        }
        self.run("SELECT setval('sales_line_line_id_seq', 100, false)");
        contents[0].symmetric_difference(&contents[1]).cloned().collect()
    }

    fn contents(&mut self) -> [BTreeSet<String>; 2] {
        let selects: Vec<_> =
            self.tables.iter().map(|t| format!("SELECT $${t} $$ || t::text FROM ONLY {t} t")).collect();
        self.clients.each_mut().map(|client| {
            let answer = client.query(&selects.join(" UNION ALL "));
            assert!(answer.ok(), "{answer}");
            answer.rows.into_iter().collect()
        })
    }
}
