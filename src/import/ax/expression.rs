//! The X++ expressions of ranges and constrained tables, as SQL conditions.

use sqlparser::ast::{BinaryOperator, Expr, FunctionArguments, UnaryOperator, Value};
use sqlparser::dialect::Dialect;
use sqlparser::keywords::Keyword;
use sqlparser::parser::Parser;
use sqlparser::tokenizer::{Token, Tokenizer, Whitespace};

use super::operand::{Cause, Field, is_number};
use super::translation::{Source, Translation};

const MAX_TOKENS: usize = 4000;

#[derive(Debug)]
struct Xpp;

impl Dialect for Xpp {
    fn is_identifier_start(&self, c: char) -> bool {
        c.is_alphabetic() || c == '_'
    }

    fn is_identifier_part(&self, c: char) -> bool {
        c.is_alphanumeric() || c == '_'
    }

    /// Double quotes hold text.
    fn is_delimited_identifier_start(&self, _: char) -> bool {
        false
    }
}

/// What the names in an expression can mean.
pub struct Scope<'s, 'a> {
    /// It has the fields that name no data source.
    pub own: Source<'a>,
    pub visible: &'s [Source<'a>],
}

enum Operand<'a> {
    Field(Field<'a>),
    Constant(String),
    Sql(String),
}

impl Translation<'_> {
    /// An expression that is a value and no condition, such as `(currentUserId())`, is compared with `field`.
    pub fn expression(&self, text: &str, scope: &Scope<'_, '_>, field: Option<Field<'_>>) -> Result<String, Cause> {
        let tree = parse(text)?;
        match (bare(&tree), field) {
            (Expr::BinaryOp { .. } | Expr::Like { .. } | Expr::UnaryOp { op: UnaryOperator::Not, .. }, _)
            | (_, None) => self.condition(&tree, scope),
            (value, Some(field)) => match self.operand(value, scope)? {
                Operand::Field(_) if matches!(value, Expr::Identifier(_)) => Err("it may be a field or a value".into()),
                value => self.comparison(Operand::Field(field), "=", value),
            },
        }
    }

    fn condition(&self, tree: &Expr, scope: &Scope<'_, '_>) -> Result<String, Cause> {
        match bare(tree) {
            Expr::BinaryOp { left, op: op @ (BinaryOperator::And | BinaryOperator::Or), right } => {
                // X++ gives the two the same precedence, and SQL does not.
                let mixes = |side: &Expr| matches!(side, Expr::BinaryOp { op: other @ (BinaryOperator::And | BinaryOperator::Or), .. } if other != op);
                if mixes(left) || mixes(right) {
                    return Err("it mixes && and || without parentheses".into());
                }
                Ok(format!("({} {op} {})", self.condition(left, scope)?, self.condition(right, scope)?))
            }
            Expr::BinaryOp { left, op, right } => {
                let operator = match op {
                    BinaryOperator::Eq => "=",
                    BinaryOperator::NotEq => "<>",
                    BinaryOperator::Lt => "<",
                    BinaryOperator::LtEq => "<=",
                    BinaryOperator::Gt => ">",
                    BinaryOperator::GtEq => ">=",
                    other => return Err(format!("the operator {other} has no translation")),
                };
                self.comparison(self.operand(left, scope)?, operator, self.operand(right, scope)?)
            }
            Expr::UnaryOp { op: UnaryOperator::Not, expr } if matches!(**expr, Expr::Nested(_)) => {
                Ok(format!("NOT ({})", self.condition(expr, scope)?))
            }
            Expr::Like { negated: false, expr, pattern, .. } => {
                match (self.operand(expr, scope)?, self.operand(pattern, scope)?) {
                    (Operand::Field(field), Operand::Constant(pattern)) => self.like(field, &pattern),
                    _ => Err("LIKE needs a field and a pattern".into()),
                }
            }
            other => Err(format!("`{other}` is not a comparison")),
        }
    }

    fn comparison(&self, left: Operand<'_>, operator: &str, right: Operand<'_>) -> Result<String, Cause> {
        let sql = |operand| match operand {
            Operand::Field(field) => Ok(self.column(field.source, field.name)),
            Operand::Constant(number) if is_number(&number) => Ok(number),
            Operand::Constant(text) => Err(format!("`{text}` is not compared with a field")),
            Operand::Sql(sql) => Ok(sql),
        };
        match (left, right) {
            (Operand::Field(field), Operand::Constant(value)) => self.compare(field, operator, &value),
            (Operand::Constant(value), Operand::Field(field)) => {
                let mirrored = [("<", ">"), (">", "<"), ("<=", ">="), (">=", "<=")];
                let mirrored = mirrored.iter().find(|(from, _)| *from == operator).map_or(operator, |(_, to)| to);
                self.compare(field, mirrored, &value)
            }
            (left, right) => Ok(format!("{} {operator} {}", sql(left)?, sql(right)?)),
        }
    }

    fn operand<'e>(&self, tree: &'e Expr, scope: &Scope<'_, 'e>) -> Result<Operand<'e>, Cause> {
        let unknown = || format!("`{tree}` has no translation");
        Ok(match bare(tree) {
            Expr::Identifier(name) if name.value.contains("::") => Operand::Sql(self.member(&name.value)?),
            Expr::Identifier(name) => Operand::Field(Field { source: scope.own, name: &name.value }),
            Expr::CompoundIdentifier(parts) => {
                let [alias, name] = parts.as_slice() else { return Err(unknown()) };
                Operand::Field(Field { source: visible(scope.visible, &alias.value)?, name: &name.value })
            }
            Expr::Value(value) => Operand::Constant(match &value.value {
                Value::Boolean(truth) => u8::from(*truth).to_string(),
                Value::Number(text, _) | Value::SingleQuotedString(text) | Value::DoubleQuotedString(text) => {
                    text.clone()
                }
                _ => return Err(unknown()),
            }),
            Expr::UnaryOp { op: UnaryOperator::Minus, expr } if is_number(&expr.to_string()) => {
                Operand::Constant(format!("-{expr}"))
            }
            Expr::Function(call) => {
                let name = call.name.to_string().to_ascii_lowercase();
                let takes_nothing = matches!(&call.args, FunctionArguments::List(list) if list.args.is_empty());
                match name.trim_start_matches("sysqueryrangeutil::") {
                    "currentuserid" | "curuserid" if takes_nothing => Operand::Sql("xds.user_id()".into()),
                    _ => return Err(format!("it calls the X++ method `{}`", call.name)),
                }
            }
            _ => return Err(unknown()),
        })
    }
}

pub fn visible<'a>(sources: &[Source<'a>], alias: &str) -> Result<Source<'a>, Cause> {
    let found = sources.iter().rfind(|source| source.alias.eq_ignore_ascii_case(alias));
    found.copied().ok_or_else(|| format!("the data source `{alias}` cannot be reached from here"))
}

fn bare(mut tree: &Expr) -> &Expr {
    while let Expr::Nested(inner) = tree {
        tree = inner;
    }
    tree
}

/// The tokens get SQL's spelling first, so that the parser needs no rules of X++.
fn parse(text: &str) -> Result<Expr, Cause> {
    let unreadable = |error: &dyn std::fmt::Display| format!("it cannot be read as an expression ({error})");
    if text.contains('\\') {
        return Err("it holds an X++ date or escape".into());
    }
    let mut tokens = Vec::new();
    for token in Tokenizer::new(&Xpp, text).tokenize().map_err(|error| unreadable(&error))? {
        let token = match (token, tokens.as_mut_slice()) {
            (Token::Whitespace(Whitespace::Space | Whitespace::Tab | Whitespace::Newline), _) => continue,
            (Token::Whitespace(_), _) => return Err("it holds a comment".into()),
            (Token::Word(member), [.., Token::Word(owner), Token::DoubleColon]) => {
                owner.value = format!("{}::{}", owner.value, member.value);
                tokens.pop();
                continue;
            }
            (Token::Word(mut word), _) => {
                // `User` and `Date` are fields here.
                if !matches!(word.keyword, Keyword::LIKE | Keyword::TRUE | Keyword::FALSE) {
                    word.keyword = Keyword::NoKeyword;
                }
                Token::Word(word)
            }
            (Token::StringConcat, _) => Token::make_keyword("OR"),
            (Token::Overlap, _) => Token::make_keyword("AND"),
            (Token::ExclamationMark, _) => Token::make_keyword("NOT"),
            (other, _) => other,
        };
        tokens.push(token);
    }
    if tokens.len() > MAX_TOKENS {
        return Err(format!("it has over {MAX_TOKENS} parts"));
    }
    let mut parser = Parser::new(&Xpp).with_tokens(tokens);
    let tree = parser.parse_expr().map_err(|error| unreadable(&error))?;
    parser.expect_token(&Token::EOF).map_err(|error| unreadable(&error))?;
    Ok(tree)
}
