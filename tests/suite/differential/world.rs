//! Generated rows, policies and denied fields, and how they get into the proxy's database and its twin.

use std::collections::HashMap;
use std::sync::LazyLock;

use super::field::Fields;
use super::policy::{Command, MY_KEYS, Policy, TABLES};
use crate::stage::{Choices, Client, Databases, SERVICE};

/// The ids in each table are 1 to this.
pub const ROWS: usize = 8;

static VERIFIER: LazyLock<String> = LazyLock::new(|| postgres_protocol::password::scram_sha_256(b"ann-pw"));

#[derive(Clone)]
pub struct World {
    pub policies: Vec<Policy>,
    fields: Fields,
    pub flags: &'static [&'static str],
    refresh_frequency: &'static str,
    /// INSERT statements.
    rows: String,
}

/// For a table and a command, the ids of the rows that it does not find, as an array literal.
pub type Unfound = HashMap<(&'static str, Command), String>;

impl World {
    pub fn generate(choices: &mut Choices) -> Self {
        let mut rows = String::new();
        for table in TABLES {
            let values: Vec<_> = (1..=ROWS).map(|id| row(choices, id)).collect();
            rows += &format!("INSERT INTO {table} VALUES {};\n", values.join(", "));
        }
        for user in ["ann"; 7].into_iter().chain(["bob"; 3]) {
            let (id, kind) = (1 + choices.below(ROWS), choices.pick(&["a", "b", "c"]));
            rows += &format!("INSERT INTO member VALUES ('{user}', {id}, '{kind}');\n");
        }
        let mut policies: Vec<_> = (0..=choices.below(3)).map(|_| Policy::generate(choices)).collect();
        let first_of_set = policies.iter().find(|policy| policy.alternatives.is_some());
        policies.extend(first_of_set.map(|first| first.alternative(choices)));
        Self {
            policies,
            flags: choices.pick(&[&[][..], &["--inline-construct-rows", "0"]]),
            refresh_frequency: choices.pick(&["PerSession", "PerSession", "PerInvocation"]),
            fields: Fields::generate(choices),
            rows,
        }
    }

    /// The part of the policy file that differs between worlds.
    pub fn rules(&self) -> String {
        let policies: Vec<_> = (1..).zip(&self.policies).map(|(n, p)| format!("  P{n}:\n    {}\n", p.yaml())).collect();
        format!(
            "constructs:\n  my_keys: {{refresh_frequency: {}, query: \"{MY_KEYS}\"}}\n{}policies:\n{}",
            self.refresh_frequency,
            self.fields.yaml(),
            policies.concat()
        )
    }

    pub fn policy_file(&self) -> String {
        let verifier = &*VERIFIER;
        format!(
            "version: 1\n\
             users: {{ann: {{roles: [Senior], password: '{verifier}'}}}}\n\
             roles: {{Senior: {{sub_roles: [Clerk], context_string: Office}}, Clerk: {{privileges: [All]}}, Stranger: {{}}}}\n\
             privileges: {{All: {{tables: {{'public.*': Delete}}, server_methods: [stored_rows]}}}}\n\
             server_methods: {{stored_rows: {{checked: false}}}}\n{}",
            self.rules()
        )
    }

    pub fn constrains(&self, table: &str, command: Command) -> bool {
        !self.sets(table, command).is_empty()
    }

    pub fn install(&self, databases: &Databases) -> Unfound {
        let (mut owner, mut twin) = (databases.owner(), databases.twin(SERVICE));
        let load = format!("TRUNCATE member, {}; {}", TABLES.join(", "), self.rows);
        owner.run(&load);
        twin.run(&format!("CALL twin.drop_generated_policies(); {load}"));

        let mut unfound = Unfound::new();
        let mut poison = String::new();
        for table in TABLES {
            let [select, update, delete] = [Command::Select, Command::Update, Command::Delete]
                .map(|command| self.define_predicate(&mut twin, table, command));
            for (command, passes) in [(Command::Select, "true"), (Command::Update, &update), (Command::Delete, &delete)]
            {
                let ids = format!("SELECT ARRAY(SELECT id FROM {table} WHERE NOT ({select} AND {passes}) ORDER BY 1)");
                unfound.insert((table, command), format!("'{}'", twin.run(&ids)));
            }
            // Repeated values get into the statistics, where the planner tries conditions on them.
            poison += &format!(
                "UPDATE {table} SET ref = 'SECRET' || id % 2, divisor = 0, weight = 1e400 WHERE id = ANY ({});",
                unfound[&(table, Command::Select)]
            );
            for command in [Command::Insert, Command::Update, Command::Delete] {
                self.define_native_policies(&mut twin, table, command);
            }
        }
        for (client, fields) in [(&mut owner, self.fields.disguise()), (&mut twin, self.fields.deny())] {
            client.run(&format!("{poison} {fields} ANALYZE member, {}", TABLES.join(", ")));
        }
        unfound
    }

    /// The policies that govern `command` on `table`, in sets of which a row must pass one each.
    fn sets(&self, table: &str, command: Command) -> Vec<Vec<&Policy>> {
        let mut sets = Vec::<Vec<&Policy>>::new();
        for policy in self.policies.iter().filter(|policy| policy.condition(table, command, false).is_some()) {
            match sets
                .iter_mut()
                .find(|set| policy.alternatives.is_some() && set[0].alternatives == policy.alternatives)
            {
                Some(set) => set.push(policy),
                None => sets.push(vec![policy]),
            }
        }
        sets
    }

    /// Returns the call that tests a stored row.
    fn define_predicate(&self, twin: &mut Client, table: &str, command: Command) -> String {
        let sets = self.sets(table, command).into_iter().map(|set| any(&set, table, command, false));
        define(twin, &format!("{command:?}_{table}"), &sets.chain(["true".into()]).collect::<Vec<_>>().join(" AND "))
    }

    /// The members of the largest set become permissive policies, which PostgreSQL itself combines. It has only one such
    /// set, so each other becomes a restrictive policy.
    fn define_native_policies(&self, twin: &mut Client, table: &str, command: Command) {
        let mut sets = self.sets(table, command);
        sets.sort_by_key(Vec::len);
        let members = sets.pop().unwrap_or_default().into_iter().map(|member| ("PERMISSIVE", vec![member]));
        let mut native: Vec<_> = members.chain(sets.into_iter().map(|set| ("RESTRICTIVE", set))).collect();
        if native.is_empty() {
            native.push(("PERMISSIVE", Vec::new()));
        }
        let partitions = if table == "payment" { &["payment_low", "payment_high"][..] } else { &[] };
        for (number, (kind, set)) in native.iter().enumerate() {
            let name = format!("generated_{command:?}_{table}_{number}");
            let mut test = |is_new| define(twin, &format!("{name}_{is_new}"), &any(set, table, command, is_new));
            let clauses = match command {
                // A row whose id is taken is never stored, and the proxy by design checks only what is stored.
                Command::Insert => format!("WITH CHECK ({} OR id BETWEEN 1 AND {ROWS})", test(true)),
                Command::Update => format!("USING ({}) WITH CHECK ({})", test(false), test(true)),
                Command::Select | Command::Delete => format!("USING ({})", test(false)),
            };
            for relation in partitions.iter().chain([&table]) {
                twin.run(&format!("CREATE POLICY {name} ON {relation} AS {kind} FOR {command:?} {clauses}"));
            }
        }
    }
}

/// The condition that a row passes one of `set`, or that there is none to pass.
fn any(set: &[&Policy], table: &str, command: Command, is_new: bool) -> String {
    let conditions: Vec<_> = set.iter().filter_map(|policy| policy.condition(table, command, is_new)).collect();
    if conditions.is_empty() { "true".into() } else { format!("({})", conditions.join(" OR ")) }
}

/// Returns the call. As the owner's function, one policy is not filtered by another.
fn define(twin: &mut Client, name: &str, condition: &str) -> String {
    if condition == "true" {
        return condition.into();
    }
    twin.run(&format!(
        "CREATE OR REPLACE FUNCTION twin.{name}(int, int, int, text) RETURNS boolean LANGUAGE plpgsql STABLE \
         SECURITY DEFINER AS $$ BEGIN RETURN {condition}; END $$"
    ));
    format!("twin.{name}(id, up, n, kind)")
}

fn row(choices: &mut Choices, id: usize) -> String {
    let mut number = || if choices.one_in(10) { "NULL".to_owned() } else { (1 + choices.below(ROWS)).to_string() };
    let [up, n, reference, weight] = [(); 4].map(|()| number());
    let kind = choices.pick(&["'a'", "'a'", "'a'", "'b'", "'b'", "'c'", "'c'", "NULL"]);
    format!("({id}, {up}, {n}, {kind}, {reference}::text, {}, {weight})", 1 + choices.below(3))
}
