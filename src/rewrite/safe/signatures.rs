//! The operators, functions and casts of the safe class. Each gives a result for every value of its operands' types,
//! and does nothing else: no error, no notice, no effect.
//!
//! An entry is only worth its risk if an index or a join needs it. `tests.rs` tries each on edge values.

/// Each of `names` on each combination of the `operands`' types that PostgreSQL has it for.
pub struct Signature {
    pub kind: Kind,
    pub names: &'static str,
    /// For each operand, the types as the operator or function declares them. For a cast, the source and the target.
    pub operands: &'static [&'static str],
    /// For an extension, the symbols of its compiled functions. Empty for what is built in.
    pub symbols: &'static str,
    pub proviso: Proviso,
    #[cfg_attr(not(test), expect(dead_code, reason = "it is there for the reader"))]
    pub reason: &'static str,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Operator,
    Function,
    Cast,
}

/// What must hold besides the types. For every entry, the operands must also agree on one collation.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Proviso {
    None,
    /// The elements of the arrays or ranges are of a type that this table compares. `numrange` and `money[]` do not count.
    OrderedElements,
    /// The right operand is a short pattern that does not end in an escape, and the collation is deterministic.
    Pattern,
    /// One operand is a short literal, or a part of a permanent table's column. Two deep documents exhaust the stack.
    Shallow,
    /// One operand is a constant or the present.
    NoJoin,
    /// None, and the result is a part of the left operand.
    Part,
    /// The left operand is the present, and the right one a literal of at most some thousand years.
    ModestSpan,
    /// It takes no operand, and its result is the present.
    Present,
    /// The steps that turn any text into such a pattern: `rtrim(left(text, 200), '\') || '%'`.
    Clip,
    Trim,
    Append,
}

const COMPARISONS: &str = "= <> < <= > >=";
const INTEGERS: &str = "int2 int4 int8";
const MOMENTS: &str = "date timestamp timestamptz";
const LOCAL_TIMES: &str = "date timestamp";
/// Types that are compared with themselves alone.
const PLAIN: &str = "bool bpchar bytea char inet interval jsonb macaddr money numeric oid tid time timetz uuid";
const RANGES: &str = "anyrange anyelement";

const fn operator(
    names: &'static str,
    operands: &'static [&'static str],
    proviso: Proviso,
    reason: &'static str,
) -> Signature {
    Signature { kind: Kind::Operator, names, operands, symbols: "", proviso, reason }
}

const fn function(
    names: &'static str,
    operands: &'static [&'static str],
    proviso: Proviso,
    reason: &'static str,
) -> Signature {
    Signature { kind: Kind::Function, ..operator(names, operands, proviso, reason) }
}

const fn cast(operands: &'static [&'static str], reason: &'static str) -> Signature {
    Signature { kind: Kind::Cast, ..operator("", operands, Proviso::None, reason) }
}

const fn extension(symbols: &'static str, signature: Signature) -> Signature {
    Signature { symbols, ..signature }
}

#[rustfmt::skip]
pub const SIGNATURES: &[Signature] = {
    use Proviso::*;
    &[
        operator(COMPARISONS, &[INTEGERS, INTEGERS], None, "the narrower is widened, which cannot overflow"),
        operator(COMPARISONS, &["float4 float8", "float4 float8"], None, "NaN and the infinities have their places in the order"),
        operator(COMPARISONS, &["text name", "text name"], None, "the collation's comparison takes any string"),
        operator(COMPARISONS, &[LOCAL_TIMES, LOCAL_TIMES], None, "a date beyond the timestamps is not converted, and just sorts last"),
        operator(COMPARISONS, &["timestamptz", "timestamptz"], None, "they are numbers"),
        operator("<> < <= > >=", &[MOMENTS, MOMENTS], None, "a time that is out of range in its zone just sorts first or last"),
        operator("=", &[MOMENTS, MOMENTS], NoJoin, "where a clock skips an hour the two orders differ, and a merge join fails"),
        operator(COMPARISONS, &[PLAIN, PLAIN], None, "each is the comparison of a B-tree, which must take all values"),
        operator(COMPARISONS, &["anyenum", "anyenum"], None, "a stored or parsed label has its place in the order"),
        operator("= <> < <= > >= && @> <@", &["anyarray", "anyarray"], OrderedElements, "they compare elements, in any dimensions"),
        operator("= <> < <= > >= && @> <@ << >> -|-", &[RANGES, RANGES], OrderedElements, "they compare bounds"),
        operator("<< <<= >> >>= &&", &["inet", "inet"], None, "addresses of different families just do not match"),
        operator("~~ !~~ ~~* !~~*", &["text name bpchar", "text"], Pattern, "LIKE fails only on an escape at the end, or on a deep pattern"),
        operator("^@", &["text", "text"], Pattern, "it compares bytes, if the collation is deterministic"),
        operator("-> ->> #> #>> ? ?| ?&", &["jsonb", "text int4 _text"], Part, "what is missing gives NULL. Those of json parse the text, and can fail"),
        operator("@> <@", &["jsonb", "jsonb"], Shallow, "documents of different shapes just do not match"),
        operator("@@", &["tsvector tsquery", "tsvector tsquery"], None, "both are parsed already. With text it parses, and gives notices"),
        operator("+ -", &[MOMENTS, "interval int4"], ModestSpan, "the result is far from the ends of time"),
        operator("||", &["text", "text"], Append, "the pieces are short"),
        function("lower upper", &["text"], None, "a letter without another case stays as it is"),
        function("left", &["text", "int4"], Clip, "it takes any length"),
        function("rtrim", &["text", "text"], Trim, "it takes any characters"),
        function("now statement_timestamp transaction_timestamp", &[], Present, "they read a clock"),
        function("unnest", &["anyarray"], None, "it gives each element, of any dimensions"),
        function("count", &[], None, "no table has 2^63 rows"),
        function("count", &["any"], None, "it only looks for NULL"),
        function("min max", &["int2 int4 int8 float4 float8 numeric text bpchar date time timestamp timestamptz anyenum"], None, "they compare"),
        cast(&["int2 int4 int8", "numeric float4 float8"], "the target holds every value, if not exactly"),
        cast(&["int2 int4", "int4 int8"], "the target is wider"),
        cast(&["float4", "float8"], "the target is wider"),
        cast(&["bpchar name int2 int4 int8 uuid", "text varchar"], "every value has a text"),
        cast(&["timestamp", "date"], "the dates reach further than the timestamps"),
        extension("citext_eq citext_ne citext_lt citext_le citext_gt citext_ge",
            operator(COMPARISONS, &["citext", "citext"], None, "they compare in lower case")),
        extension("texticlike texticnlike", operator("~~ !~~ ~~* !~~*", &["citext", "citext text"], Pattern, "they are ILIKE")),
        extension("similarity_op similarity_dist word_similarity_op word_similarity_commutator_op",
            operator("% <-> <% %>", &["text", "text"], None, "pg_trgm counts the trigrams of any text")),
        extension("hstore_contains hstore_exists hstore_fetchval",
            operator("@> ? ->", &["hstore", "hstore text"], None, "what is missing gives NULL or false")),
    ]
};

impl Signature {
    /// `symbol` is that of a compiled function which is not built in.
    pub fn covers(&self, kind: Kind, name: &str, types: &[&str], symbol: Option<&str>) -> bool {
        let lists = |list: &str, word: &str| list.split(' ').any(|listed| listed == word);
        self.kind == kind
            && self.operands.len() == types.len()
            && lists(self.names, name)
            && self.operands.iter().zip(types).all(|(listed, own)| lists(listed, own))
            && symbol.map_or(self.symbols.is_empty(), |symbol| !self.symbols.is_empty() && lists(self.symbols, symbol))
    }
}
