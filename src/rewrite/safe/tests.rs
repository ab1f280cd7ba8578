//! Tries the safe class on edge values in a real PostgreSQL. Nothing of it may give an error or a notice.

use std::sync::mpsc::{Receiver, channel};

use futures_util::future::poll_fn;
use tokio::runtime::{Builder, Runtime};
use tokio_postgres::{AsyncMessage, Client, NoTls};

use super::signatures::{Kind as Listed, Proviso, SIGNATURES, Signature};
use super::*;
use crate::cli::demo::Cluster;
use crate::rewrite::TemporaryTables;
use crate::sql::parse_expression;

const TEXTS: &str = r"'', ' ', 'a', 'A ', 'the', '%', '_', '\', 'a\', '''', '(', '-1', '1e999', E'\x01\n\x7f', 'ß', 'İ',
    'ŉ', 'ǅ', 'ﬃ', 'Ⱥ', U&'e\0301', U&'\200B\FFFF', U&'\+10FFFF', repeat('é', 3000), repeat('%a', 150) || '\',
    repeat('a', 199) || '\\'";
const FLOATS: &str = "'0', '-0', '1', 'NaN', 'Infinity', '-Infinity'";
const STAMPS: &str = "'4714-11-24 00:00:00 BC', '294276-12-31 23:59:59.999999', 'epoch', 'infinity', '-infinity'";
const DOCUMENTS: &str = r#"'null', '1e1000', '""', '"a"', 'true', '[]', '{}', '[null, [1], {"a": 1}]',
    '{"": 0, "a": {"a": [1]}}', repeat('[', 500) || repeat(']', 500)"#;
const ARRAYS: &str =
    "'{}', '{NULL}', '{1,1,-2147483648}', '{{1,2},{3,NULL}}', '[-5:-4]={1,2}', '[2147483646:2147483646]={1}',
    '{{{{{{1}}}}}}'";
const UNBOUNDED: &str = "'empty', '(,)'";

/// The types of the columns, each with its values. Each also gets NULL.
#[rustfmt::skip]
const EDGES: &[(&str, &[&str])] = &[
    ("bool", &["true, false"]),
    ("int2", &["-32768, -1, 0, 1, 32767"]),
    ("int4", &["-2147483648, -1, 0, 1, 2147483647"]),
    ("int8", &["-9223372036854775808, -1, 0, 1, 9223372036854775807"]),
    ("float4", &[FLOATS, "'3.4028235e38', '-3.4028235e38', '1e-45'"]),
    ("float8", &[FLOATS, "'1.7976931348623157e308', '-1.7976931348623157e308', '5e-324'"]),
    ("numeric", &[FLOATS, "'9e131071', '-9e131071', '1e-16383'"]),
    ("money", &["'-92233720368547758.08', '0', '92233720368547758.07'"]),
    ("oid", &["'0', '4294967295'"]),
    ("xid", &["'0', '4294967295'"]),
    ("tid", &["'(0,0)', '(4294967295,65535)'"]),
    ("text", &[TEXTS]),
    ("text COLLATE \"tr-x-icu\"", &[TEXTS]),
    ("text COLLATE caseless", &[TEXTS]),
    ("varchar", &[TEXTS]),
    ("bpchar", &[TEXTS]),
    ("bpchar COLLATE caseless", &[TEXTS]),
    ("name", &[TEXTS]),
    ("name COLLATE caseless", &[TEXTS]),
    ("citext", &[TEXTS]),
    ("citext COLLATE caseless", &[TEXTS]),
    ("\"char\"", &[r"'', 'a', '\', 'é'"]),
    ("bytea", &[r"'', '\x00', '\xff5c', repeat('a', 10000)"]),
    ("uuid", &["repeat('0', 32), repeat('f', 32)"]),
    ("date", &["'4714-11-24 BC', '5874897-12-31', '294277-01-01', 'epoch', 'infinity', '-infinity'"]),
    ("timestamp", &[STAMPS]),
    ("timestamptz", &[STAMPS]),
    ("time", &["'00:00', '24:00'"]),
    ("timetz", &["'00:00+15:59', '24:00-15:59'"]),
    ("interval", &["'0', '178000000 years 2147483647 days 2562047788 hours', '-178000000 years -2147483648 days',
        '1 month -30 days', CASE WHEN current_setting('server_version_num')::int >= 170000 THEN 'infinity' END"]),
    ("inet", &["'0.0.0.0/0', '255.255.255.255', '10.0.0.1/8', '::/0', '::ffff:1.2.3.4'"]),
    ("cidr", &["'0.0.0.0/0', '::1'"]),
    ("macaddr", &["repeat('0', 12), repeat('f', 12)"]),
    ("jsonb", &[DOCUMENTS]),
    ("json", &[DOCUMENTS, r#"'{"a": "\u0000"}'"#]),
    ("hstore", &[r#"'', 'a=>NULL', '""=>""', 'a=>' || repeat('é', 3000)"#]),
    ("tsvector", &["'', 'a', 'a:1A,16383 b:2', repeat('a', 2000)"]),
    ("tsquery", &["'', '!a', 'a:*AB', 'a <16384> !b', '!(a <-> b) <0> a', repeat('a | ', 200) || 'b'"]),
    ("point", &["'(0,0)', '(NaN,Infinity)', '(1e308,-1e308)'"]),
    ("mood", &["'', 'sad'"]),
    ("positive", &["1, 2147483647"]),
    ("pair", &["'(,)', '(1,{})'"]),
    ("int4[]", &[ARRAYS]),
    ("int8[]", &[ARRAYS, "'{9223372036854775807}'"]),
    ("numeric[]", &[ARRAYS, "'{NaN,Infinity,9e131071}'"]),
    ("text[]", &[ARRAYS, r#"'{a,a,0}', '{""}', '{99999999999999999999}'"#]),
    ("text[] COLLATE caseless", &[ARRAYS]),
    ("varchar[]", &[ARRAYS]),
    ("json[]", &[ARRAYS]),
    ("jsonb[]", &[ARRAYS]),
    ("xid[]", &["'{}', '{1}', '{2}'"]),
    ("mood[]", &["'{}', '{sad,NULL}'"]),
    ("pair[]", &[r#"'{}', '{"(1,{})"}'"#]),
    ("int4range", &[UNBOUNDED, "'[-2147483648,2147483647)', '[2147483647,)', '(,-2147483648)', '[0,1)', '[1,2)'"]),
    ("int8range", &[UNBOUNDED, "'[9223372036854775807,)', '(,-9223372036854775808)', '[0,1)'"]),
    ("numrange", &[UNBOUNDED, "'[-Infinity,NaN]', '(0,1)', '[1,1]'"]),
    ("daterange", &[UNBOUNDED, "'[-infinity,infinity]', '(,-infinity]', '(infinity,)', '[5874897-12-31,)',
        '(,5874897-12-31)', '[2000-01-01,infinity)'"]),
    ("tsrange", &[UNBOUNDED, "'[-infinity,infinity]', '[epoch,epoch]'"]),
    ("tstzrange", &[UNBOUNDED, "'[-infinity,infinity]', '[epoch,epoch]'"]),
];

const SETUP: &str = r"
    CREATE EXTENSION citext; CREATE EXTENSION hstore; CREATE EXTENSION pg_trgm;
    CREATE COLLATION caseless (provider = icu, locale = 'und-u-ks-level1', deterministic = false);
    CREATE TYPE mood AS ENUM ('', 'sad');
    CREATE TYPE pair AS (n int, document json);
    CREATE DOMAIN positive AS int CHECK (VALUE > 0);
    CREATE TABLE patterns AS
        SELECT unnest(ARRAY[NULL, '', '%', '_', '\\', '\a', '%\%', 'İ%ß', repeat('%é', 333), repeat('%_', 500)]) AS v;
    CREATE TABLE spans (v text);
    INSERT INTO spans VALUES ('0'), ('999999');";

/// What a client may write, on the columns `a.v` and `b.v`. Each is tried on all types for which the class admits it.
const FORMS: &[&str] = &[
    "a.v IS NULL",
    "NOT a.v",
    "a.v IS NOT TRUE OR a.v AND a.v",
    "lower(a.v) = upper(a.v)",
    "unnest(a.v)",
    "max(a.v)",
    "count(DISTINCT a.v)",
    "a.v IN (1, 2147483648, 1.5)",
    "a.v = ANY (ARRAY[1, 2])",
    "a.v < current_date + 999999",
    "a.v < now() - interval '999 years'",
    "a.v < localtimestamp + interval '999' year",
    "a.v < current_timestamp - interval '999999 days'",
    r"a.v LIKE 'a\\'",
    "a.v IS DISTINCT FROM b.v",
    "a.v BETWEEN SYMMETRIC b.v AND b.v",
    "a.v IN (b.v, b.v)",
    "(a.v, 1) < (b.v, 2)",
    "coalesce(b.v, a.v)",
    r"a.v ILIKE '%' || rtrim(left(b.v, 200), '\') || '%'",
];

/// The same for those that are also tried on two types of different categories. Judging all such pairs is slow.
const MIXED_FORMS: &[&str] = &["a.v < b.v", "a.v = ANY (b.v)", "a.v @> b.v", "a.v -> b.v"];

/// What looks like the class, each with a type on which it fails and a part of the complaint.
const TRAPS: &[(&str, &str, &str)] = &[
    ("1 / a.v", "int4", "division by zero"),
    ("- a.v", "int2", "out of range"),
    ("a.v + interval '1 day'", "timestamp", "out of range"),
    ("a.v::numeric(3)", "int4", "overflow"),
    ("a.v::positive", "int4", "check constraint"),
    ("a.v::timestamptz", "date", "out of range"),
    ("a.v = 1::float8", "numeric", "900000"),
    ("a.v -> 'a'", "json", "Unicode"),
    ("a.v ~ a.v", "text", "regular expression"),
    ("a.v @@ a.v", "text", "NOTICE"),
    ("a.v LIKE a.v", "text", "escape"),
    (r"a.v LIKE '%\'", "text", "escape"),
    (r"a.v LIKE '%\ '::bpchar", "text", "escape"),
    (r"a.v LIKE '%\a'::varchar(2)", "text", "escape"),
    ("a.v LIKE left(a.v, 200)", "text", "escape"),
    (r"a.v LIKE rtrim(left(a.v, 200), '\') || '%\'", "text", "escape"),
    ("a.v ILIKE 'a'", "text COLLATE caseless", "nondeterministic"),
    ("a.v < now() + interval '999999 years'", "timestamptz", "out of range"),
    ("a.v < current_date + 2147483647", "date", "out of range"),
    ("ARRAY[a.v, '{1}']", "int4[]", "dimensions"),
];

/// A table with the edge values of one type, in the column `v`.
struct Edge {
    table: String,
    written: &'static str,
    value: Value,
}

/// The name, the declared types, the symbol, and an expression that uses it.
type Member<'a> = (&'a str, Vec<&'a str>, Option<&'a str>, String);

struct Database {
    catalog: Catalog,
    edges: Vec<Edge>,
    client: Client,
    notices: Receiver<String>,
    runtime: Runtime,
    _cluster: Cluster,
}

impl Database {
    fn start() -> Self {
        let cluster = Cluster::start(&["jit = off", "autovacuum = off", "timezone = UTC"], &[]).unwrap();
        let runtime = Builder::new_current_thread().enable_all().build().unwrap();
        let url = format!("postgresql://postgres:{}@127.0.0.1:{}/postgres", cluster.password(), cluster.port());
        let (mut client, mut connection) = runtime.block_on(tokio_postgres::connect(&url, NoTls)).unwrap();
        let (heard, notices) = channel();
        runtime.spawn(async move {
            while let Some(Ok(AsyncMessage::Notice(notice))) = poll_fn(|context| connection.poll_message(context)).await
            {
                _ = heard.send(notice.to_string());
            }
        });
        let mut setup = SETUP.to_owned();
        for (number, (written, values)) in EDGES.iter().enumerate() {
            let (values, type_name) = (values.join(", "), written.split(' ').next().unwrap());
            setup += &format!(
                "CREATE TABLE edge_{number} (v {written});
                 INSERT INTO edge_{number} SELECT v::text::{type_name} FROM unnest(ARRAY[NULL, {values}]) v;"
            );
        }
        // Away from UTC, the first and last timestamps cannot be converted.
        setup += "SET timezone = 'Pacific/Kiritimati'";
        runtime.block_on(client.batch_execute(&setup)).unwrap();
        let catalog = runtime.block_on(crate::catalog::load(&mut client)).unwrap();
        let edge = |(number, (written, _)): (usize, &(&'static str, _))| {
            let table = format!("edge_{number}");
            let relation = catalog.relations_named(&table).next().unwrap();
            let collation = TemporaryTables::default().collation(&catalog, relation, 0);
            // The class admits the most for a column of a permanent table.
            let value = Value::given(relation.columns[0].type_oid, collation).unwrap().stored(&catalog, false).unwrap();
            Edge { value, table, written }
        };
        let edges = EDGES.iter().enumerate().map(edge).collect();
        notices.try_iter().for_each(drop);
        Self { catalog, edges, client, notices, runtime, _cluster: cluster }
    }

    /// The error or notice that `query` gives, if any.
    fn complaint(&self, query: &str) -> Option<String> {
        let done = self.runtime.block_on(self.client.batch_execute(&format!("EXPLAIN (ANALYZE, TIMING off) {query}")));
        let notice = self.notices.try_iter().last();
        done.err().map(|error| error.as_db_error().unwrap().message().chars().take(200).collect()).or(notice)
    }

    fn type_name(&self, type_oid: Oid) -> &str {
        &self.catalog.type_of(type_oid).unwrap().name
    }

    /// What the catalog has of an entry.
    fn members(&self, entry: &Signature) -> Vec<Member<'_>> {
        fn symbol(function: &Function) -> Option<&str> {
            (!function.is_built_in()).then_some(&function.source)
        }
        let mut all = Vec::new();
        for name in entry.names.split(' ') {
            match entry.kind {
                Listed::Operator => all.extend(self.catalog.operators_named(name).iter().map(|it| {
                    let types = Vec::from_iter(it.operands.iter().map(|&oid| self.type_name(oid)));
                    (name, types, self.catalog.function(it.function).and_then(symbol), format!("a.v {name} b.v"))
                })),
                Listed::Function => all.extend(self.catalog.functions_named(name).map(|it| {
                    let types = Vec::from_iter(it.parameters.iter().map(|(_, oid)| self.type_name(*oid)));
                    let none = if it.kind == FunctionKind::Plain { "" } else { "*" };
                    let arguments = [none, "a.v", "a.v, b.v"].get(types.len()).copied().unwrap_or_default();
                    (name, types, symbol(it), format!("{name}({arguments})"))
                })),
                Listed::Cast => all.extend(entry.operands[0].split(' ').flat_map(|from| {
                    entry.operands[1].split(' ').map(move |to| (name, vec![from, to], None, format!("a.v::{to}")))
                })),
            }
        }
        all.retain(|(name, types, symbol, _)| entry.covers(entry.kind, name, types, *symbol));
        all
    }

    /// The tables that fit a declared type. For a polymorphic one, each has the type on which the operands must agree.
    fn fitting(&self, declared: &str) -> Vec<(&Edge, Option<Oid>)> {
        let fit = self.edges.iter().filter_map(|edge| {
            let type_oid = &edge.value.type_oid;
            match (declared, self.catalog.kind_of(*type_oid)?) {
                ("anyarray", TypeKind::Array { element }) | ("anyrange", TypeKind::Range { element }) => {
                    Some((edge, Some(*element)))
                }
                ("anyenum", TypeKind::Enum) | ("anyelement" | "any", _) => Some((edge, Some(*type_oid))),
                _ => (self.type_name(*type_oid) == declared).then_some((edge, None)),
            }
        });
        fit.collect()
    }

    /// Each FROM that gives operands of these types, and meets the proviso.
    fn sources(&self, types: &[&str], proviso: Proviso) -> Vec<String> {
        let path = SearchPath::of_policies();
        let class = SafeClass::new(&self.catalog, &path);
        let fitting = |declared| {
            let mut all = self.fitting(declared);
            all.retain(|(edge, _)| match proviso {
                Proviso::OrderedElements => class.has_ordered_elements(&edge.value),
                Proviso::Pattern => self.catalog.is_deterministic(edge.value.collation),
                _ => true,
            });
            all.into_iter()
        };
        match (types, proviso) {
            ([], _) => vec!["spans".into()],
            ([only], _) => fitting(only).map(|(a, _)| format!("{} a", a.table)).collect(),
            ([moment, span], Proviso::ModestSpan) => {
                let unit = if *span == "interval" { " days" } else { "" };
                vec![format!("(SELECT now()::{moment} AS v) a, (SELECT (v || '{unit}')::{span} AS v FROM spans) b")]
            }
            ([text, pattern], Proviso::Pattern) => {
                fitting(text).map(|(a, _)| format!("{} a, (SELECT v::{pattern} FROM patterns) b", a.table)).collect()
            }
            ([left, right], _) => fitting(left)
                .flat_map(|a| fitting(right).map(move |b| (a, b)))
                .filter(|(a, b)| a.1 == b.1 && a.0.value.collation.meet(b.0.value.collation) != Collation::Unknown)
                .map(|((a, _), (b, _))| format!("{} a, {} b", a.table, b.table))
                .collect(),
            _ => Vec::new(),
        }
    }

    /// What is wrong with an entry of the table.
    fn faults(&self, entry: &Signature) -> Vec<String> {
        let (members, mut faults) = (self.members(entry), Vec::new());
        let mut unmatched = |list: &str, is_matched: &dyn Fn(&str) -> bool| {
            let words = list.split_whitespace().filter(|word| !is_matched(word));
            faults.extend(words.map(|word| format!("{word} matches nothing in the catalog")));
        };
        unmatched(entry.names, &|word| members.iter().any(|member| member.0 == word));
        unmatched(entry.symbols, &|word| members.iter().any(|member| member.2 == Some(word)));
        unmatched(&entry.operands.join(" "), &|word| members.iter().any(|member| member.1.contains(&word)));
        for (_, types, _, expression) in &members {
            let sources = self.sources(if entry.kind == Listed::Cast { &types[..1] } else { types }, entry.proviso);
            faults.extend(sources.is_empty().then(|| format!("{types:?} has no edge values")));
            let complaints = sources.iter().filter_map(|it| self.complaint(&format!("SELECT {expression} FROM {it}")));
            faults.extend(complaints.map(|complaint| format!("{expression} on {types:?} gives: {complaint}")));
        }
        faults.into_iter().map(|fault| format!("{fault}\n    It is listed because \"{}\".", entry.reason)).collect()
    }

    /// Runs `form` on each type, or pair of types, that `admits` takes. Returns how many those are, and the complaints.
    fn try_form(&self, form: &str, admits: impl Fn(&mut Node, [&Value; 2]) -> bool) -> (usize, Vec<String>) {
        let (mut node, mut count, mut complaints) = (parse_expression(form).unwrap(), 0, Vec::new());
        let seconds = if form.contains("b.v") { &self.edges[..] } else { &self.edges[..1] };
        let category = |edge: &Edge| self.catalog.category(edge.value.type_oid);
        let is_tried = |a, b| seconds.len() == 1 || MIXED_FORMS.contains(&form) || category(a) == category(b);
        for (a, b) in self.edges.iter().flat_map(|a| seconds.iter().map(move |b| (a, b))) {
            if is_tried(a, b) && admits(&mut node, [&a.value, &b.value]) {
                count += 1;
                let complaint = self.complaint(&format!("SELECT {form} FROM {} a, {} b", a.table, b.table));
                complaints.extend(complaint.map(|it| format!("{form} on {} and {}: {it}", a.written, b.written)));
            }
        }
        (count, complaints)
    }
}

fn judge(class: &SafeClass, node: &mut Node, columns: [&Value; 2]) -> Option<Value> {
    if let Some(words) = tree::column_words(node) {
        return Some(columns[usize::from(words[0] == "b")].clone());
    }
    let operands = tree::Contents::of(node)?.operands.into_iter().map(|operand| judge(class, operand, columns));
    let operands = operands.collect::<Option<_>>()?;
    class.judge(node, operands)
}

#[test]
fn no_entry_of_the_table_fails_on_edge_values() {
    let database = Database::start();
    let faults = Vec::from_iter(SIGNATURES.iter().flat_map(|entry| database.faults(entry)));
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn a_wrong_entry_is_found() {
    let database = Database::start();
    let wrong: [(_, _, &[&str], _); 10] = [
        (Listed::Operator, "%", &["int4", "int4"], "division by zero"),
        (Listed::Operator, "+", &["date", "int4"], "out of range"),
        (Listed::Operator, "->", &["json", "text"], "unsupported Unicode escape"),
        (Listed::Operator, "@@", &["text", "text"], "NOTICE"),
        (Listed::Operator, "~~", &["text", "text"], "must not end with escape"),
        (Listed::Operator, "=", &["anyarray", "anyarray"], "could not identify an equality operator"),
        (Listed::Function, "abs", &["int8"], "out of range"),
        (Listed::Cast, "", &["float8", "float4"], "out of range"),
        (Listed::Function, "lower lowest", &["text"], "lowest matches nothing"),
        (Listed::Operator, "=", &["circle", "circle"], "has no edge values"),
    ];
    for (kind, names, operands, expected) in wrong {
        let entry = Signature { kind, names, operands, symbols: "", proviso: Proviso::None, reason: "it looks safe" };
        let faults = database.faults(&entry);
        let is_found = faults.iter().any(|fault| fault.contains(expected) && fault.contains(entry.reason));
        assert!(is_found, "{names} on {operands:?}: {faults:#?}");
    }
}

#[test]
fn nothing_that_the_class_admits_fails_on_edge_values() {
    let (database, path) = (Database::start(), SearchPath::of_policies());
    let class = SafeClass::new(&database.catalog, &path);
    let admits = |node: &mut Node, columns: [&Value; 2]| judge(&class, node, columns).is_some();
    let mut faults = Vec::new();
    let casts = EDGES.iter().filter(|(written, _)| !written.contains(' ')).map(|(to, _)| format!("a.v::{to}"));
    for form in FORMS.iter().chain(MIXED_FORMS).map(|form| form.to_string()).chain(casts) {
        let (count, complaints) = database.try_form(&form, admits);
        faults.extend((count == 0).then(|| format!("{form} is admitted for no type")).into_iter().chain(complaints));
    }
    for (trap, written, expected) in TRAPS {
        faults.extend(database.try_form(trap, admits).1);
        let edge = database.edges.iter().find(|edge| edge.written == *written).unwrap();
        let complaint = database.complaint(&format!("SELECT {trap} FROM {} a", edge.table)).unwrap_or_default();
        faults.extend((!complaint.contains(expected)).then(|| format!("{trap} on {written} gives \"{complaint}\"")));
    }
    let ordered = Vec::from_iter(database.edges.iter().filter(|edge| class.is_ordered(&edge.value)));
    assert!(ordered.len() >= 30, "only {} types have an order", ordered.len());
    for Edge { table, written, .. } in ordered {
        let queries = ["ORDER BY v", "GROUP BY v", &format!("INTERSECT SELECT v FROM {table}")]
            .map(|rest| format!("SELECT v FROM {table} {rest}"));
        faults.extend(queries.iter().filter_map(|it| Some(format!("{it} on {written}: {}", database.complaint(it)?))));
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}
