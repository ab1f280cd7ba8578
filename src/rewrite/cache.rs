//! Rewrites, shared by statements that differ only in their literals. Finding one takes the scanner alone.

use std::ops::Range;
use std::sync::Arc;

use super::enforced::{Outline, Reuse};
use super::{Enforced, Environment, Request, Tokens};
use crate::sql::ast::Token;

/// A longer statement seldom comes twice, and would push many others out.
const MAX_TEXT_BYTES: usize = 64 << 10;

pub struct Cache {
    templates: moka::sync::Cache<Vec<u8>, Arc<Template>>,
}

struct Template {
    sql: String,
    /// The literals in `sql` that are exchanged, each with its number among the statement's.
    holes: Vec<(Range<usize>, usize)>,
    /// The literals that must have just these values, by their numbers.
    fixed: Vec<(usize, String)>,
    outline: Arc<Outline>,
}

/// A statement, with the literals that may be exchanged taken out.
struct Shape<'a> {
    key: Vec<u8>,
    /// Each with the number of its token.
    literals: Vec<(usize, &'a str)>,
}

impl Cache {
    pub fn new(bytes: u64) -> Self {
        let weigh = |key: &Vec<u8>, template: &Arc<Template>| {
            let fixed: usize = template.fixed.iter().map(|(_, text)| text.len() + 32).sum();
            let parts = template.holes.len() * 32 + template.outline.origins.len() * 8;
            u32::try_from(key.len() + template.sql.len() + fixed + parts + 512).unwrap_or(u32::MAX)
        };
        Self { templates: moka::sync::Cache::builder().max_capacity(bytes).weigher(weigh).build() }
    }

    pub fn get(&self, request: Request, environment: &Environment) -> Option<Enforced> {
        let mut shape = Shape::of(request, environment)?;
        let mut template = self.templates.get(&shape.key)?;
        if !template.fits(&shape) {
            shape.narrow(&template);
            template = self.templates.get(&shape.key).filter(|template| template.fits(&shape))?;
        }
        let text = request.tokens.text;
        let sql =
            if matches!(template.outline.reuse, Reuse::Verbatim) { text.into() } else { template.fill(&shape)? };
        Some(Enforced { sql, source: text.into(), outline: template.outline.clone() })
    }

    pub fn insert(&self, request: Request, environment: &Environment, enforced: &Enforced) {
        let Some(mut shape) = Shape::of(request, environment).filter(|_| !enforced.effects().doubts_catalog) else {
            return;
        };
        let Some(template) = Template::of(enforced, request.tokens, &shape) else { return };
        if let Some(first) = self.templates.get(&shape.key).filter(|first| !first.fits(&shape)) {
            shape.narrow(&first);
        }
        self.templates.insert(shape.key, Arc::new(template));
    }
}

impl<'a> Shape<'a> {
    fn of(request: Request<'a>, environment: &Environment) -> Option<Self> {
        let tokens = Some(request.tokens).filter(|tokens| tokens.text.len() <= MAX_TEXT_BYTES)?;
        let (mut key, mut literals) = (Vec::with_capacity(tokens.text.len() * 2 + 32), Vec::new());
        key.extend(environment.digest.to_le_bytes());
        key.extend((request.types.len() as u32).to_le_bytes());
        key.extend(request.types.iter().flat_map(|oid| oid.to_le_bytes()));
        for (index, (kind, range)) in tokens.iter().enumerate() {
            let text = tokens.slice(range);
            match class(kind, text) {
                // No token holds a zero byte or is empty, so a class cannot be taken for a token.
                Some(class) => key.extend([0, class]),
                None => key.extend(text.as_bytes()),
            }
            key.push(0);
            if class(kind, text).is_some_and(|class| class != COMMENT) {
                literals.push((index, text));
            }
        }
        Some(Self { key, literals })
    }

    /// Adds the values of the literals that decided something in `first`, the first statement of this shape.
    fn narrow(&mut self, first: &Template) {
        for (number, _) in &first.fixed {
            self.key.extend([0, 0]);
            self.key.extend(self.literals.get(*number).map_or(&[][..], |(_, text)| text.as_bytes()));
        }
    }
}

const COMMENT: u8 = b'c';

/// What a token has in common with all those that can take its place: the same type, and a spelling that the printer
/// leaves as it is. A backslash would change what a pattern can do.
fn class(kind: Token, text: &str) -> Option<u8> {
    let is_whole = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit()) && !text.starts_with('0');
    match kind {
        Token::Iconst if is_whole(text) => Some(b'i'),
        // With a minus sign, the first number too large for a type fits it.
        Token::Fconst if is_whole(text) => text.parse::<i64>().ok().filter(|&number| number != 1 << 31).map(|_| b'l'),
        Token::Fconst if text.contains('.') && text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.') => {
            Some(b'n')
        }
        Token::Sconst => {
            let inner = text.strip_prefix('\'')?.strip_suffix('\'')?;
            (!inner.contains('\\') && inner.split("''").all(|part| !part.contains('\''))).then_some(b's')
        }
        Token::SqlComment | Token::CComment if !text.starts_with("/*+") => Some(COMMENT),
        _ => None,
    }
}

impl Template {
    fn of(enforced: &Enforced, source: &Tokens, shape: &Shape) -> Option<Self> {
        let outline = enforced.outline.clone();
        let exchangeable = match &outline.reuse {
            Reuse::Never => return None,
            Reuse::Verbatim => return Some(Self { sql: String::new(), holes: Vec::new(), fixed: Vec::new(), outline }),
            Reuse::Literals(pairs) => pairs,
        };
        let own = Tokens::unbounded(&enforced.sql).ok()?;
        let (mut holes, mut is_free) = (Vec::new(), vec![None; shape.literals.len()]);
        for &(at, from) in exchangeable {
            // A negative number starts at its sign.
            let is_signed = source.range(from as usize).is_some_and(|range| source.slice(range) == "-");
            let (at, from) = (at as usize + usize::from(is_signed), from as usize + usize::from(is_signed));
            let Ok(number) = shape.literals.binary_search_by_key(&from, |(index, _)| *index) else { continue };
            let range = own
                .range(at)
                .filter(|range| shape.literals.get(number).is_some_and(|(_, text)| own.slice(range.clone()) == *text));
            *is_free.get_mut(number)?.get_or_insert(true) &= range.is_some();
            holes.extend(range.map(|range| (range, number)));
        }
        holes.sort_by_key(|(range, _)| range.start);
        holes.dedup();
        let fixed = shape.literals.iter().zip(&is_free).enumerate().filter(|(_, (_, is_free))| **is_free != Some(true));
        let fixed = fixed.map(|(number, ((_, text), _))| (number, (*text).to_owned())).collect();
        Some(Self { sql: enforced.sql.clone(), holes, fixed, outline })
    }

    fn fits(&self, shape: &Shape) -> bool {
        self.fixed.iter().all(|(number, value)| shape.literals.get(*number).is_some_and(|(_, text)| text == value))
    }

    fn fill(&self, shape: &Shape) -> Option<String> {
        let (mut sql, mut done) = (String::with_capacity(self.sql.len() + 32), 0);
        for (range, number) in &self.holes {
            sql += self.sql.get(done..range.start)?;
            sql += shape.literals.get(*number)?.1;
            done = range.end;
        }
        Some(sql + self.sql.get(done..)?)
    }
}
