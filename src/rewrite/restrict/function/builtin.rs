//! What is known of PostgreSQL's own functions, and of common extensions'.

use crate::catalog::{Function, FunctionKind, Oid, Volatility};

/// The built-ins that are not IMMUTABLE and may run. Left out are those that run SQL, touch files or large objects,
/// see or signal other connections, read scan counters, or show the rewritten statement. So is `pg_control_system`,
/// since the salts of logins rest on the identifier that it shows.
const ALLOWED: &str = "\
    _pg_index_position aclexplode age anytextcat array_sample array_shuffle array_to_json array_to_string \
    clock_timestamp col_description concat concat_ws convert convert_from convert_to current_database current_schema \
    current_schemas current_setting current_user currval date date_add date_part date_subtract date_trunc enum_first \
    enum_last enum_range extract format format_type gen_random_uuid generate_series get_current_ts_config \
    getdatabaseencoding getpgusername in_range inet_client_addr inet_client_port inet_server_addr inet_server_port \
    interval_pl_timestamptz lastval length make_timestamptz money mxid_age nextval now numeric obj_description \
    oidvectortypes overlaps phraseto_tsquery plainto_tsquery quote_literal quote_nullable random random_normal \
    regclass row_security_active row_to_json session_user set_config setseed shobj_description statement_timestamp \
    system_user textanycat time timeofday timestamp timestamptz timestamptz_mi_interval timestamptz_pl_interval timetz \
    timezone transaction_timestamp ts_debug ts_headline ts_match_tq ts_match_tt ts_parse ts_token_type txid_current \
    txid_current_if_assigned txid_current_snapshot txid_status uuidv4 uuidv7 version websearch_to_tsquery xml \
    xml_is_well_formed pg_available_extension_versions pg_available_extensions pg_backend_pid pg_basetype \
    pg_char_to_encoding pg_client_encoding pg_collation_actual_version pg_collation_for pg_column_compression \
    pg_column_is_updatable pg_column_size pg_conf_load_time pg_current_snapshot pg_current_wal_flush_lsn \
    pg_current_wal_insert_lsn pg_current_wal_lsn pg_current_xact_id pg_current_xact_id_if_assigned \
    pg_database_collation_actual_version pg_database_size pg_describe_object pg_encoding_to_char pg_export_snapshot \
    pg_extension_update_paths pg_filenode_relation pg_get_acl pg_get_catalog_foreign_keys pg_get_constraintdef \
    pg_get_expr pg_get_functiondef pg_get_indexdef pg_get_keywords pg_get_object_address \
    pg_get_partition_constraintdef pg_get_partkeydef pg_get_publication_tables pg_get_replica_identity_index \
    pg_get_ruledef pg_get_sequence_data pg_get_serial_sequence pg_get_triggerdef pg_get_userbyid pg_get_viewdef \
    pg_get_wait_events pg_get_wal_replay_pause_state pg_has_role pg_identify_object pg_identify_object_as_address \
    pg_index_column_has_property pg_index_has_property pg_indexam_has_property pg_indexes_size pg_input_error_info \
    pg_input_is_valid pg_is_in_recovery pg_is_other_temp_schema pg_is_wal_replay_paused pg_jit_available \
    pg_last_committed_xact pg_last_wal_receive_lsn pg_last_wal_replay_lsn pg_last_xact_replay_timestamp \
    pg_listening_channels pg_my_temp_schema pg_notification_queue_usage pg_notify pg_options_to_table \
    pg_partition_ancestors pg_partition_tree pg_postmaster_start_time pg_relation_filenode pg_relation_filepath \
    pg_relation_is_publishable pg_relation_is_updatable pg_relation_size pg_sequence_last_value pg_sequence_parameters \
    pg_settings_get_flags pg_show_all_settings pg_sleep pg_sleep_for pg_sleep_until pg_split_walfile_name \
    pg_stat_clear_snapshot pg_stat_force_next_flush pg_stat_get_snapshot_timestamp pg_table_size \
    pg_tablespace_databases pg_tablespace_location pg_tablespace_size pg_timezone_abbrevs pg_timezone_abbrevs_abbrevs \
    pg_timezone_abbrevs_zone pg_timezone_names pg_total_relation_size pg_trigger_depth pg_typeof \
    pg_xact_commit_timestamp pg_xact_status";

/// Input functions that are not IMMUTABLE. Those of domains, arrays, ranges and rows are left out: they take a type's
/// OID, and run its constraints.
const INPUTS: &str = "\
    aclitemin cash_in date_in enum_in interval_in regclassin regcollationin regconfigin regdictionaryin regnamespacein \
    regoperatorin regoperin regprocedurein regprocin regrolein regtypein time_in timestamp_in timestamptz_in timetz_in \
    xml_in";

/// What a type's output function returns.
const CSTRING: Oid = 2275;

/// Whole families of them, by how their names start and end.
const ALLOWED_FAMILIES: [(&str, &str); 10] = [
    ("", "send"),
    ("has_", "_privilege"),
    ("json_", ""),
    ("jsonb_", ""),
    ("pg_", "_is_visible"),
    ("pg_advisory_", ""),
    ("pg_try_advisory_", ""),
    ("pg_get_function_", ""),
    ("pg_get_statisticsobjdef", ""),
    ("to_", ""),
];

/// The symbols of pg_trgm's operators, which are STABLE only because they read a threshold from a setting.
const THRESHOLD_TESTS: &str = "\
    similarity_op strict_word_similarity_commutator_op strict_word_similarity_op word_similarity_commutator_op \
    word_similarity_op";

fn is_in(list: &str, name: &str) -> bool {
    list.split(' ').any(|listed| listed == name)
}

/// Whether the name is that of a comparison such as `numeric_eq` or `date_lt_timestamptz`, of one of `types`.
fn compares(name: &str, types: &str) -> bool {
    let mut parts = name.splitn(3, '_');
    parts.next().is_some_and(|left| is_in(types, left))
        && parts.next().is_some_and(|test| is_in("eq ne lt le gt ge cmp", test))
        && parts.next().is_none_or(|right| is_in(types, right))
}

/// Whether the function needs no grant, by its declaration alone. STABLE proves nothing: `crosstab` runs any SQL.
pub fn is_harmless(function: &Function) -> bool {
    let name = function.name.as_str();
    let is_immutable = function.volatility == Volatility::Immutable;
    if !function.is_built_in() {
        return (is_immutable || is_in(THRESHOLD_TESTS, &function.source))
            && function.is_compiled()
            && function.kind != FunctionKind::Aggregate;
    }
    is_immutable
        || function.kind == FunctionKind::Aggregate
        || function.result == CSTRING
        || is_in(ALLOWED, name)
        || is_in(INPUTS, name)
        || compares(name, "date timestamp timestamptz")
        || ALLOWED_FAMILIES.iter().any(|(start, end)| name.starts_with(start) && name.ends_with(end))
}
