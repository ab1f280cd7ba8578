//! Users, groups, roles, duties, privileges and role assignments.

use std::collections::BTreeMap;
use std::time::Duration;

use super::methods::Methods;
use super::{Reader, Record};
use crate::policy::format::{self, Choice};
use crate::policy::names::{DEFAULT_SCHEMA, GroupKey, Name};
use crate::policy::yaml::{Entry, Value};
use crate::policy::{
    Attribute, CodePermission, Diagnostic, Duty, FieldGrant, FieldName, Group, Level, Placed, Privilege, Role,
    RoleAssignment, SYSTEM_ADMINISTRATOR, Table, TableName, User, Verifier, cycles, sql,
};

impl Reader<'_> {
    pub fn user(&mut self, record: Record<'_>, attributes: &BTreeMap<String, Attribute>) -> User {
        User {
            about: record.about(),
            roles: self.any_roles(record, "roles"),
            password: self.password(record),
            context: record.string("context"),
            enabled: record.flag("enabled").unwrap_or(true),
            attributes: self.attribute_values(record, attributes),
        }
    }

    fn password(&mut self, record: Record<'_>) -> Option<Verifier> {
        let verifier = record.text("password")?.trim().parse().ok();
        if verifier.is_none() {
            // The value may be a password in clear text, so the error neither quotes it nor points at it.
            let error = Diagnostic::error(format!("the password of `{}` is not a SCRAM verifier", record.name.value));
            let help = "run `xds password` and paste what it prints; these files never hold a password itself";
            self.errors.push(error.at(&record.entry("password")?.key.place).help(help));
        }
        verifier
    }

    pub fn groups(&mut self) -> BTreeMap<String, Group> {
        let groups = self.section("groups", &format::GROUP, |reader, record| {
            Some(Group { about: record.about(), roles: reader.any_roles(record, "roles") })
        });
        groups.into_iter().map(|(GroupKey(key), group)| (key, group)).collect()
    }

    pub fn roles(&mut self) -> BTreeMap<String, Role> {
        let roles: BTreeMap<String, Role> = self.section("roles", &format::ROLE, Self::role);
        let uses = roles.iter().map(|(name, role)| (name.as_str(), role.sub_roles.as_slice())).collect();
        self.errors.extend(cycles::find("sub-roles", &uses));
        roles
    }

    fn role(&mut self, record: Record<'_>) -> Option<Role> {
        // In another letter case it would be a second role that reviewers take for the first.
        if record.name.eq_ignore_ascii_case(SYSTEM_ADMINISTRATOR) {
            let error = Diagnostic::error(format!("the role `{SYSTEM_ADMINISTRATOR}` is built in"));
            self.errors.push(error.at(&record.name.place).help("use it without declaring it, or choose another name"));
        }
        let access = |key| record.choice(key).unwrap_or(Level::Delete);
        Some(Role {
            about: record.about(),
            duties: self.references(record, "duties", "duties", "duty"),
            privileges: self.references(record, "privileges", "privileges", "privilege"),
            sub_roles: self.any_roles(record, "sub_roles"),
            context_string: record.string("context_string"),
            past_data_access: access("past_data_access"),
            current_data_access: access("current_data_access"),
            future_data_access: access("future_data_access"),
        })
    }

    pub fn duty(&mut self, record: Record<'_>) -> Option<Duty> {
        Some(Duty {
            about: record.about(),
            privileges: self.references(record, "privileges", "privileges", "privilege"),
            process_cycle: record.string("process_cycle"),
        })
    }

    pub fn privilege(
        &mut self,
        record: Record<'_>,
        tables: &BTreeMap<TableName, Table>,
        methods: &Methods,
    ) -> Privilege {
        let fields = self.each_once("field", record.named("fields"), |reader, entry| Some(reader.field_grant(entry)));
        for (field, _) in &fields {
            self.check_field_is_declared(field, tables);
        }
        let (whole, limited_fields): (Vec<_>, _) =
            fields.into_iter().partition(|(_, grant)| grant.read && grant.condition.is_none());
        for (field, _) in &limited_fields {
            self.check_field_is_protected(field, tables);
        }
        Privilege {
            about: record.about(),
            tables: self.grants(record, "tables", "table"),
            fields: whole.into_iter().map(|(field, grant)| (field, grant.level)).collect(),
            limited_fields,
            entry_points: self.granted_entry_points(record),
            server_methods: record.list("server_methods").flat_map(|name| self.granted(&name, methods)).collect(),
            code_permissions: record.list("code_permissions").filter_map(|name| CodePermission::named(&name)).collect(),
            run_as: self.any_roles(record, "run_as"),
            require_policy: record.flag("require_policy").unwrap_or(false),
        }
    }

    fn field_grant(&mut self, entry: &Entry) -> FieldGrant {
        if !matches!(entry.value.value, Value::Mapping(_)) {
            return FieldGrant { level: level(entry), condition: None, read: true };
        }
        let record = Record::new(&format::FIELD_GRANT, entry);
        let (level, read) = (record.choice("level"), record.flag("read").unwrap_or(true));
        if level == Some(Level::Read) && !read {
            let help = "to let the field be written and not read, grant `Update` or `Create`";
            self.forbid(record, "read", "leaves nothing of `level: Read`", help);
        }
        FieldGrant { level: level.unwrap_or_default(), condition: self.expression(record, "where"), read }
    }

    /// On a field that is open to all, the limits of a grant would hold nobody back.
    fn check_field_is_protected(&mut self, field: &Placed<FieldName>, tables: &BTreeMap<TableName, Table>) {
        let declared = tables.get(&field.table).and_then(|table| table.fields.get(&field.column));
        if let Some(open) = declared.filter(|declared| !declared.aos_authorization) {
            let error =
                Diagnostic::error("`where` and `read` limit only a grant on a protected field").at(&field.place);
            self.errors.push(error.related(&open.about.place, "the field").help("give it `aos_authorization: true`"));
        }
    }

    pub fn grants<N: Name + Ord + Clone>(
        &mut self,
        record: Record<'_>,
        key: &str,
        noun: &str,
    ) -> Vec<(Placed<N>, Level)> {
        self.each_once(noun, record.named(key), |_, entry| Some(level(entry)))
    }

    /// A grant on a field that nothing closes suggests a protection that is not there.
    fn check_field_is_declared(&mut self, field: &Placed<FieldName>, tables: &BTreeMap<TableName, Table>) {
        if tables.get(&field.table).is_some_and(|table| table.fields.contains_key(&field.column)) {
            return;
        }
        let spell = |table: &TableName, column: &str| match table.schema.as_str() {
            DEFAULT_SCHEMA => format!("{}.{column}", table.name),
            schema => format!("{schema}.{}.{column}", table.name),
        };
        let name = field.place.holding(spell(&field.table, &field.column));
        let known = tables.iter().flat_map(|(name, table)| table.fields.keys().map(|column| spell(name, column)));
        let error = Diagnostic::error(format!("the field `{}` is not declared", name.value));
        self.unknown(error.help("declare it in its table's `fields`, with `aos_authorization: true`"), &name, known);
    }

    pub fn role_assignment(&mut self, record: Record<'_>) -> Option<RoleAssignment> {
        let role = self.declared_role(record, "role", "give it to a user by name, under `users`");
        let query = record.text("query").and_then(|text| sql::query(text, self.errors));
        for question in query.iter().flat_map(sql::questions) {
            let error = Diagnostic::error(format!("a role assignment cannot use `xds.{}`", question.function));
            self.errors.push(error.at(&question.place).help("its query runs once for all users, and nobody is acting"));
        }
        let every = record.text("every")?;
        let Some(every) = duration(&every) else {
            let error = Diagnostic::error(format!("`{}` is not an interval", every.value)).at(&every.place);
            self.errors.push(error.help("write a whole number above zero and a unit, such as `30s`, `5m` or `1h`"));
            return None;
        };
        Some(RoleAssignment { about: record.about(), role: role?, query: query?, every })
    }

    /// A list of names that are declared under the top-level key `section`.
    pub fn references(
        &mut self,
        record: Record<'_>,
        key: &str,
        section: &'static str,
        noun: &str,
    ) -> Vec<Placed<String>> {
        record.list(key).inspect(|name| self.refer(name, section, noun, None)).collect()
    }

    /// A list of roles, the built-in one included.
    pub fn any_roles(&mut self, record: Record<'_>, key: &str) -> Vec<Placed<String>> {
        let roles: Vec<_> = record.list(key).collect();
        for role in roles.iter().filter(|role| role.value != SYSTEM_ADMINISTRATOR) {
            self.refer(role, "roles", "role", Some(SYSTEM_ADMINISTRATOR));
        }
        roles
    }

    /// One role that is not the built-in one, for which `help` says what to do instead.
    pub fn declared_role(&mut self, record: Record<'_>, key: &str, help: &str) -> Option<Placed<String>> {
        let role = record.text(key)?;
        if role.value == SYSTEM_ADMINISTRATOR {
            let error = Diagnostic::error(format!("`{key}` cannot be `{SYSTEM_ADMINISTRATOR}`"));
            self.errors.push(error.at(&role.place).help(help));
        } else {
            self.refer(&role, "roles", "role", None);
        }
        Some(role)
    }
}

fn level(grant: &Entry) -> Level {
    grant.value.text().and_then(|level| Level::named(&level)).unwrap_or_default()
}

fn duration(text: &str) -> Option<Duration> {
    let (count, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let unit: u32 = match unit.trim().to_ascii_lowercase().as_str() {
        "" | "s" => 1,
        "m" | "min" => 60,
        "h" => 60 * 60,
        "d" => 24 * 60 * 60,
        _ => return None,
    };
    // 32 bits of seconds can be added to any instant without overflow.
    let seconds = count.parse::<u32>().ok()?.checked_mul(unit).filter(|&seconds| seconds > 0)?;
    Some(Duration::from_secs(seconds.into()))
}
