//! The keys of a policy file, each described once.
//!
//! A new key is a line in its section here, and a line in `read` that puts its value in the model.

use super::Kind::{self, Either, Flag, List, Named, Prose, Record, Text};
use super::{Choice, ContextType, Key, Section};
use crate::policy::{AosAuthorization, CodePermission, Level, Operation, RefreshFrequency, Risk, UserLicense};

const fn optional(name: &'static str, kind: Kind, doc: &'static str) -> Key {
    Key { name, kind, required: false, unless: &[], doc }
}

const fn required(name: &'static str, kind: Kind, doc: &'static str) -> Key {
    Key { name, kind, required: true, unless: &[], doc }
}

/// A key of a policy that has a primary table.
const fn of_primary_table(name: &'static str, doc: &'static str) -> Key {
    Key { name, kind: Text, required: true, unless: &["tables_with_column", "where"], doc }
}

const NAMES: Kind = List(&Text);
const LEVEL: Kind = Kind::Choice(Level::NAMES);
const USER_LICENSE: Kind = Kind::Choice(UserLicense::NAMES);
const AOS_AUTHORIZATION: Kind = Kind::Choice(AosAuthorization::NAMES);

pub(super) static ABOUT: &[Key] = &[
    optional("label", Prose, "A short description, for people."),
    optional("help_text", Prose, "A longer description, for people."),
];

pub static FILE: Section = Section {
    noun: "policy file",
    named: false,
    keys: &[
        optional("version", Kind::Version, "The version of this format."),
        optional("users", Named(&Record(&USER)), "The people and applications that log in."),
        optional("attributes", Named(&Record(&ATTRIBUTE)), "Typed values of users, for `xds.attribute('name')`."),
        optional("groups", Named(&Record(&GROUP)), "Roles for the members of groups in the directory or in tokens."),
        optional("roles", Named(&Record(&ROLE)), "Jobs, each a set of duties, privileges and other roles."),
        optional("duties", Named(&Record(&DUTY)), "Parts of a business process, each a set of privileges."),
        optional("privileges", Named(&Record(&PRIVILEGE)), "Tasks, each with the grants that it needs."),
        optional("policies", Named(&Record(&POLICY)), "Rules on which rows may be read and written."),
        optional("constructs", Named(&Record(&CONSTRUCT)), "Named queries that policies use like tables."),
        optional("tables", Named(&Record(&TABLE)), "The security properties of tables."),
        optional("default_aos_authorization", AOS_AUTHORIZATION, "What needs a grant on a table that does not say."),
        optional("entry_points", Named(&Record(&ENTRY_POINT)), "Screens, reports and service operations."),
        optional(
            "segregation_of_duties",
            Named(&Record(&SEGREGATION)),
            "Pairs of duties that nobody may hold both of.",
        ),
        optional(
            "configuration_keys",
            Named(&Record(&CONFIGURATION_KEY)),
            "Switches for tables, fields and entry points.",
        ),
        optional("license_codes", Named(&Record(&LICENSE_CODE)), "The licences that configuration keys depend on."),
        optional("tests", Named(&Record(&TEST)), "Statements and what they must give, for `xds test`."),
        optional("silenced_advice", NAMES, "The advice that `xds check` leaves out, as `kind` or `kind/subject`."),
        optional("server_methods", Named(&Record(&SERVER_METHOD)), "Functions, as `name` or `name(int)`."),
        optional("role_assignments", Named(&Record(&ROLE_ASSIGNMENT)), "Roles that follow the data."),
    ],
};

pub static USER: Section = Section {
    noun: "user",
    named: true,
    keys: &[
        optional("roles", NAMES, "The roles that the user holds."),
        optional("password", Text, "A SCRAM verifier, as `xds password` prints it."),
        optional("context", Text, "Pins `xds.context` to this value."),
        optional("enabled", Flag, "Whether the user may log in. Default: true."),
        optional("attributes", Named(&Either(&Text, &NAMES)), "Values that come before a claim or the directory."),
    ],
};

pub static ATTRIBUTE: Section = Section {
    noun: "user attribute",
    named: true,
    keys: &[
        required("type", Text, "Its SQL type, such as `uuid` or `text[]`."),
        optional("claim", Text, "The claim of a token that holds it, as a dotted path."),
        optional("directory", Text, "The attribute of the user's entry in the directory that holds it."),
        optional("set_by", NAMES, "The roles whose logins may `SET xds.attribute.name`."),
    ],
};

pub static GROUP: Section =
    Section { noun: "group", named: true, keys: &[optional("roles", NAMES, "The roles that its members hold.")] };

pub static ROLE: Section = Section {
    noun: "role",
    named: true,
    keys: &[
        optional("duties", NAMES, "The duties of the role."),
        optional("privileges", NAMES, "The privileges that it holds without a duty."),
        optional("sub_roles", NAMES, "The roles that it includes, with their policies."),
        optional("context_string", Text, "Brings the `RoleProperty` policies that have the same string."),
        optional("past_data_access", LEVEL, "Caps its grants on rows whose period is over. Default: Delete."),
        optional("current_data_access", LEVEL, "Caps its grants on rows that are valid now. Default: Delete."),
        optional("future_data_access", LEVEL, "Caps its grants on rows whose period is ahead. Default: Delete."),
    ],
};

pub static DUTY: Section = Section {
    noun: "duty",
    named: true,
    keys: &[
        optional("privileges", NAMES, "The privileges of the duty."),
        optional("process_cycle", Prose, "The business process that it is part of."),
    ],
};

pub static PRIVILEGE: Section = Section {
    noun: "privilege",
    named: true,
    keys: &[
        optional("tables", Named(&LEVEL), "A level for each table, or for `schema.*`."),
        optional("fields", Named(&Either(&LEVEL, &Record(&FIELD_GRANT))), "A grant for each `table.column`."),
        optional("entry_points", Named(&LEVEL), "A level for each entry point, which caps what it needs."),
        optional("server_methods", NAMES, "The server methods that may be called."),
        optional("code_permissions", List(&Kind::Choice(CodePermission::NAMES)), "Rights to the proxy's own features."),
        optional("run_as", NAMES, "With `RunAs`, the roles whose users may be acted for."),
        optional("require_policy", Flag, "Its grants hold only on tables that a policy filters. Default: false."),
    ],
};

pub static FIELD_GRANT: Section = Section {
    noun: "field grant",
    named: false,
    keys: &[
        required("level", LEVEL, "What it allows."),
        optional("where", Text, "A SQL condition on the rows where it holds. A write must meet it before and after."),
        optional("read", Flag, "False lets the field be written and not read. Default: true."),
    ],
};

pub static POLICY: Section = Section {
    noun: "policy",
    named: true,
    keys: &[
        of_primary_table("primary_table", "The table whose permitted rows the query returns."),
        of_primary_table("query", "A SELECT whose first FROM item is the primary table."),
        optional("tables_with_column", Text, "In place of `primary_table`: every table that has this column."),
        optional("where", Text, "With `tables_with_column`, in place of `query`: a SQL condition on one row."),
        optional("new_rows", Text, "Checks new rows in place of `query` or `where`, and has the same form."),
        optional("alternatives", Text, "A name. A row must pass only one of the applying policies that share it."),
        optional("follow_foreign_keys", Flag, "Constrains each table whose foreign keys lead here. Default: false."),
        optional("constrained_table", Flag, "Whether the primary table itself is filtered. Default: true."),
        optional("constrained_tables", Named(&Record(&CONSTRAINED_TABLE)), "Tables related to the primary table."),
        optional("operation", Kind::Choice(Operation::NAMES), "The statements that it governs. Default: Select."),
        required("context_type", Kind::Choice(ContextType::NAMES), "When the policy applies."),
        optional("role_name", Text, "With `RoleName`, the role that it applies to."),
        optional("context_string", Text, "With `RoleProperty` or `ContextString`, the string to match."),
        optional("use_not_exists_join", Flag, "Permits the rows that lead to no row of the query. Default: false."),
        optional("enabled", Flag, "Whether the policy is in force. Default: true."),
        optional("policy_group", Prose, "A heading for related policies."),
    ],
};

pub static CONSTRAINED_TABLE: Section = Section {
    noun: "constrained table",
    named: true,
    keys: &[
        optional("relation", Text, "A SQL condition on this table and its parent. Default: their foreign key."),
        optional("constrained", Flag, "False makes this table only a path to those below it. Default: true."),
        optional("constrained_tables", Named(&Record(&CONSTRAINED_TABLE)), "Tables related to this one."),
    ],
};

pub static CONSTRUCT: Section = Section {
    noun: "construct",
    named: true,
    keys: &[
        required("query", Text, "The SELECT that fills it."),
        optional("refresh_frequency", Kind::Choice(RefreshFrequency::NAMES), "When it is filled. Default: PerSession."),
    ],
};

pub static TABLE: Section = Section {
    noun: "table",
    named: true,
    keys: &[
        optional("aos_authorization", AOS_AUTHORIZATION, "The operations that need a grant."),
        optional("fields", Named(&Record(&FIELD)), "The security properties of its columns."),
        optional("aos_validate", Record(&AOS_VALIDATE), "SQL conditions on one row."),
        optional("valid_time_state", Record(&VALID_TIME_STATE), "The columns that hold each row's period."),
        optional("configuration_key", Text, "While this key is off, the table is closed."),
        optional("trusted", Flag, "A view that needs a grant, and reads its tables unfiltered. Default: false."),
    ],
};

pub static FIELD: Section = Section {
    noun: "field",
    named: true,
    keys: &[
        optional("aos_authorization", Flag, "Whether the field needs a grant of its own. Default: false."),
        optional("mask", Text, "A SQL expression that a user without the grant sees in place of NULL."),
        optional("configuration_key", Text, "While this key is off, the field reads as NULL and cannot be written."),
        optional("ignore_unchanged", Flag, "Writing the value that the user reads changes nothing. Default: false."),
    ],
};

pub static AOS_VALIDATE: Section = Section {
    noun: "row validation",
    named: false,
    keys: &[
        optional("read", Text, "Filters the rows that are read."),
        optional("insert", Text, "Must hold for a new row."),
        optional("update", Text, "Must hold for a row before it is updated."),
        optional("delete", Text, "Must hold for a row before it is deleted."),
    ],
};

pub static VALID_TIME_STATE: Section = Section {
    noun: "valid time state",
    named: false,
    keys: &[
        required("from", Text, "The column with the start of the period."),
        required("to", Text, "The column with the end of the period, inclusive."),
        optional("key", NAMES, "The columns that identify what has the periods."),
    ],
};

pub static ENTRY_POINT: Section = Section {
    noun: "entry point",
    named: true,
    keys: &[
        optional("statements", List(&Text), "The SQL that it runs, from which its tables and methods are inferred."),
        optional("tables", Named(&LEVEL), "A level for each table, in place of the inferred one."),
        optional("associated", NAMES, "The entry points that come along at the same level."),
        optional("view_user_license", USER_LICENSE, "The user licence that it needs at Read. Default: None."),
        optional("maintain_user_license", USER_LICENSE, "The user licence that it needs above Read. Default: None."),
        optional("configuration_key", Text, "While this key is off, it grants nothing."),
    ],
};

pub static SEGREGATION: Section = Section {
    noun: "segregation rule",
    named: true,
    keys: &[
        required("duties", NAMES, "The two duties that conflict."),
        optional(
            "severity",
            Kind::Choice(Risk::NAMES),
            "How much a conflict matters, for the report. Default: Medium.",
        ),
        optional("approved", Named(&Text), "The users and roles that may hold both, each with the reason."),
    ],
};

pub static CONFIGURATION_KEY: Section = Section {
    noun: "configuration key",
    named: true,
    keys: &[
        optional("enabled", Flag, "False switches it off, and the keys below it. Default: true."),
        optional("parent", Text, "The key that must be on for this one to be."),
        optional("license_code", Text, "The licence code that must be valid for this key to be on."),
    ],
};

pub static LICENSE_CODE: Section = Section {
    noun: "licence code",
    named: true,
    keys: &[
        optional("expires", Text, "Its last valid day in UTC, as `2030-12-31`, or its last moment in RFC 3339."),
        optional("prerequisites", NAMES, "Up to five licence codes that must be valid too."),
    ],
};

pub static TEST: Section = Section {
    noun: "test",
    named: true,
    keys: &[
        required("user", Text, "Who runs the statement."),
        optional("context", Text, "The value of `xds.context`."),
        required("statement", Text, "The SQL. Of several statements, the last gives the result."),
        optional("rows", List(&List(&Prose)), "The rows that it returns, in order, each a list of values."),
        optional("count", Text, "How many rows it returns or changes."),
        optional("refused", Text, "`true` if it is refused, or a part of the refusal's message."),
    ],
};

pub static SERVER_METHOD: Section = Section {
    noun: "server method",
    named: true,
    keys: &[required("checked", Flag, "Whether the caller also needs a grant on every table in its body.")],
};

pub static ROLE_ASSIGNMENT: Section = Section {
    noun: "role assignment",
    named: true,
    keys: &[
        required("role", Text, "The role to give."),
        required("query", Text, "A SELECT that returns the ids of the users who get it."),
        required("every", Text, "How often the query runs, such as `30s`, `5m` or `1h`."),
    ],
};
