//! SQL as text and as PostgreSQL's own parse tree. Nothing here knows of policies or of a database.

pub mod build;
mod encoding;
pub mod fields;
mod name;
mod parse;
mod print;
mod redact;
pub mod tree;
mod uses;

pub use encoding::Encoding;
pub use name::{identifier, literal, split_name};
pub use parse::{SyntaxError, parse, parse_expression, parse_statement, scan};
pub use pg_query::NodeEnum as Kind;
pub use pg_query::protobuf as ast;
pub use pg_query::protobuf::Node;
pub use print::{Layout, Printed, print};
pub(crate) use print::{Outline, mended, printable};
pub use redact::{first_keyword, without_literals};
pub use uses::{Call, TableUse, Uses, Verb};

/// The stack that a thread needs to parse, walk and print the deepest statement that the parser accepts.
/// Only the pages in use take memory.
pub const STACK_SIZE: usize = 256 << 20;
