//! The compiled functions of common extensions that need no grant, although they are not IMMUTABLE.
//!
//! hstore, ltree and pgvector have none to list. Left out are pg_trgm's `set_limit`, which changes a setting, and those
//! of PostGIS that read a column's statistics or index, such as `st_estimatedextent`.

use crate::catalog::{Catalog, Function};

/// By extension. Each type is spelled as in `pg_type`.
const HARMLESS: [(&str, &[&str]); 6] = [
    ("citext", &["citextsend(citext)"]),
    ("pg_trgm", &["show_limit()"]),
    (
        // All but `fips_mode` draw random bytes.
        "pgcrypto",
        &[
            "fips_mode()",
            "gen_random_bytes(int4)",
            "gen_random_uuid()",
            "gen_salt(text)",
            "gen_salt(text,int4)",
            "pgp_pub_encrypt(text,bytea)",
            "pgp_pub_encrypt(text,bytea,text)",
            "pgp_pub_encrypt_bytea(bytea,bytea)",
            "pgp_pub_encrypt_bytea(bytea,bytea,text)",
            "pgp_sym_encrypt(text,text)",
            "pgp_sym_encrypt(text,text,text)",
            "pgp_sym_encrypt_bytea(bytea,text)",
            "pgp_sym_encrypt_bytea(bytea,text,text)",
        ],
    ),
    (
        // Those named `pgis_` make up the aggregates, such as `st_collect`.
        "postgis",
        &[
            "pgis_geometry_accum_transfn(internal,geometry)",
            "pgis_geometry_accum_transfn(internal,geometry,float8)",
            "pgis_geometry_accum_transfn(internal,geometry,float8,int4)",
            "pgis_geometry_clusterintersecting_finalfn(internal)",
            "pgis_geometry_clusterwithin_finalfn(internal)",
            "pgis_geometry_collect_finalfn(internal)",
            "pgis_geometry_makeline_finalfn(internal)",
            "pgis_geometry_polygonize_finalfn(internal)",
            "st_asgeojson(record,text,int4,bool)",
            "st_asgeojson(record,text,int4,bool,text)",
            "st_clusterkmeans(geometry,int4,float8)",
            "st_generatepoints(geometry,int4)",
        ],
    ),
    // A dictionary's rules are a file of the installation, which `ts_lexize` shows too.
    ("unaccent", &["unaccent(text)", "unaccent(regdictionary,text)"]),
    ("uuid-ossp", &["uuid_generate_v1()", "uuid_generate_v1mc()", "uuid_generate_v4()"]),
];

/// A function that only has the name of a listed one, or has been given another body, is not listed.
pub fn is_listed(catalog: &Catalog, function: &Function) -> bool {
    let extension = catalog.extension_of(function).filter(|_| function.is_compiled());
    HARMLESS.iter().filter(|(name, _)| Some(*name) == extension).any(|(_, signatures)| {
        let types = function.parameters.iter().map(|(_, oid)| catalog.type_of(*oid).map_or("", |found| &found.name));
        signatures.contains(&format!("{}({})", function.name, Vec::from_iter(types).join(",")).as_str())
    })
}
