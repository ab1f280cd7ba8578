//! SQL as text and as PostgreSQL's own parse tree. Nothing here knows of policies or of a database.

mod name;
mod parse;

pub use name::{identifier, literal, split_name};
pub use parse::{SyntaxError, parse, parse_expression, parse_statement};
pub use pg_query::NodeEnum as Kind;
pub use pg_query::protobuf as ast;
pub use pg_query::protobuf::Node;
