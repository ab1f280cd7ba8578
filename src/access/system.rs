//! The system catalogs that describe the schema. All others read as empty, since they hold data, passwords, other
//! people's statements or scan counters. A catalog that a new PostgreSQL adds is therefore empty too.

use crate::catalog::Relation;

const READABLE: &str = "\
    aggregate am amop amproc attrdef attribute auth_members available_extension_versions available_extensions cast \
    class collation constraint conversion cursors database db_role_setting default_acl depend description enum \
    event_trigger extension foreign_data_wrapper foreign_server foreign_table group index indexes inherits init_privs \
    language matviews namespace opclass operator opfamily parameter_acl partitioned_table policies policy \
    prepared_statements proc publication publication_namespace publication_rel publication_tables range rewrite roles \
    rules seclabel seclabels sequence sequences settings shdepend shdescription shseclabel statistic_ext tables \
    tablespace timezone_abbrevs timezone_names transform trigger ts_config ts_config_map ts_dict ts_parser \
    ts_template type user views wait_events";

pub fn is_readable_catalog(relation: &Relation) -> bool {
    let name = relation.name.name.as_str();
    relation.is_system()
        && match relation.name.schema.as_str() {
            "pg_catalog" => READABLE.split(' ').any(|readable| name.strip_prefix("pg_") == Some(readable)),
            "information_schema" => !matches!(name, "user_mapping_options" | "_pg_user_mappings"),
            _ => false,
        }
}

/// The column of a catalog that shows the connection's rewritten SQL, which can hold a construct's values.
pub fn rewritten_sql_column(relation: &Relation) -> Option<usize> {
    let shows = relation.is_system() && matches!(relation.name.name.as_str(), "pg_cursors" | "pg_prepared_statements");
    relation.position("statement").filter(|_| shows)
}
