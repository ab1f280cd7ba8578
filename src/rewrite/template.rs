//! A rewrite with holes where its statement's literals went.

use std::ops::Range;
use std::sync::Arc;

use super::blank::Blank;
use super::enforced::{Outline, Reuse};
use super::safe::MAX_PATTERN_BYTES;
use super::{Enforced, Environment, Request, Tokens};
use crate::catalog::Oid;

pub struct Template {
    digest: u128,
    types: Vec<Oid>,
    /// The statement that it was made from.
    source: String,
    /// Each with whether its value must stay.
    literals: Vec<(Literal, bool)>,
    sql: String,
    /// The parts of `sql` that are exchanged.
    holes: Vec<(Range<usize>, Hole)>,
    outline: Arc<Outline>,
}

#[derive(PartialEq)]
enum Hole {
    /// With its number among the statement's.
    Literal(usize),
    Blank(Blank),
}

#[derive(Clone)]
pub struct Literal {
    /// Its number among the statement's tokens.
    pub token: usize,
    pub range: Range<usize>,
    pub class: Class,
}

/// Literals that can take each other's place: they have one type, and the printer leaves their spelling as it is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Class {
    Integer = 1,
    Bigint,
    Decimal,
    /// Without a backslash, which would change what it can do as a pattern.
    Text,
    /// Too long for a pattern that is safe.
    LongText,
}

impl Class {
    pub fn of(text: &str) -> Option<Self> {
        let is_digits = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
        if let Some(inner) = text.strip_prefix('\'') {
            // A doubled quote is one byte of the value, and the closing one is none.
            let bytes = inner.len() - inner.matches('\'').count().div_ceil(2);
            let class = if bytes > MAX_PATTERN_BYTES { Self::LongText } else { Self::Text };
            return (text_length(inner)? == inner.len()).then_some(class);
        }
        if let Some((whole, fraction)) = text.split_once('.') {
            return (is_digits(whole) && is_digits(fraction)).then_some(Self::Decimal);
        }
        match text.parse::<i64>().ok().filter(|_| is_digits(text) && !text.starts_with('0'))? {
            ..0x8000_0000 => Some(Self::Integer),
            // After a minus sign this one is an integer.
            0x8000_0000 => None,
            _ => Some(Self::Bigint),
        }
    }

    /// The literal of this class that `text` starts with.
    fn read(self, text: &str) -> Option<&str> {
        let length = match self {
            Self::Text | Self::LongText => 1 + text_length(text.strip_prefix('\'')?)?,
            _ => {
                text.bytes().take_while(|&byte| byte.is_ascii_digit() || byte == b'.' && self == Self::Decimal).count()
            }
        };
        let is_short = self == Self::Text && length <= MAX_PATTERN_BYTES;
        text.get(..length).filter(|literal| is_short || Self::of(literal) == Some(self))
    }
}

/// How far it is from after an opening quote to after the closing one, if there is no backslash on the way.
fn text_length(inner: &str) -> Option<usize> {
    let (bytes, mut length) = (inner.as_bytes(), 0);
    loop {
        length += memchr::memchr2(b'\'', b'\\', bytes.get(length..)?)? + 1;
        match (bytes.get(length - 1)?, bytes.get(length)) {
            (b'\\', _) => return None,
            (_, Some(b'\'')) => length += 1,
            _ => return Some(length),
        }
    }
}

impl Template {
    pub fn of(enforced: &Enforced, request: Request, environment: &Environment, literals: &[Literal]) -> Option<Self> {
        let (source, outline) = (request.tokens, enforced.outline.clone());
        let (exchangeable, sql, is_free) = match &outline.reuse {
            Reuse::Never => return None,
            Reuse::Verbatim => (&[][..], "", Some(true)),
            Reuse::Literals(pairs) => (pairs.as_slice(), enforced.sql(), None),
        };
        let (own, mut holes, mut is_free) = (Tokens::unbounded(sql).ok()?, Vec::new(), vec![is_free; literals.len()]);
        for &(at, from) in exchangeable {
            // A negative number starts at its sign.
            let sign = usize::from(source.range(from as usize).is_some_and(|range| source.slice(range) == "-"));
            let Ok(number) = literals.binary_search_by_key(&(from as usize + sign), |literal| literal.token) else {
                continue;
            };
            let written = source.slice(literals.get(number)?.range.clone());
            let range = own.range(at as usize + sign).filter(|range| own.slice(range.clone()) == written);
            *is_free.get_mut(number)?.get_or_insert(true) &= range.is_some();
            holes.extend(range.map(|range| (range, Hole::Literal(number))));
        }
        for (token, blank) in &outline.blanks {
            holes.push((own.range(*token)?, Hole::Blank(blank.clone())));
        }
        holes.sort_by_key(|(range, _)| range.start);
        holes.dedup();
        let literals = literals.iter().cloned().zip(is_free.into_iter().map(|is_free| is_free != Some(true))).collect();
        let (digest, types) = (enforced.cache_digest(environment), request.types.to_vec());
        Some(Self { digest, types, source: source.text.into(), literals, sql: sql.into(), holes, outline })
    }

    /// About how many bytes it takes.
    pub fn size(&self) -> usize {
        let lists = self.literals.len() * 40
            + self.holes.len() * 40
            + self.outline.origins.len() * 8
            + self.outline.schema_question.as_ref().map_or(0, |it| it.sql.len());
        self.source.len() + self.sql.len() + lists + 512
    }

    /// For each literal, its value if that must stay.
    pub fn fixed_values(&self) -> impl Iterator<Item = Option<&str>> {
        self.literals.iter().map(|(literal, is_fixed)| self.source.get(literal.range.clone()).filter(|_| *is_fixed))
    }

    pub fn fits(&self, values: &[&str]) -> bool {
        self.fixed_values().zip(values).all(|(fixed, value)| fixed.is_none_or(|fixed| fixed == *value))
    }

    /// Whether `text` is the template's own statement but for literals of the same classes, which go into `values`.
    /// What stands around each literal is unchanged, so the scanner would find the same tokens.
    pub fn matches<'t>(
        &self,
        text: &'t str,
        types: &[Oid],
        environment: &Environment,
        values: &mut Vec<&'t str>,
    ) -> bool {
        let mut read = || {
            let (mut rest, mut done) = (text, 0);
            values.clear();
            for (literal, _) in &self.literals {
                rest = rest.strip_prefix(self.source.get(done..literal.range.start)?)?;
                let value = literal.class.read(rest)?;
                values.push(value);
                (rest, done) = (rest.get(value.len()..)?, literal.range.end);
            }
            Some(rest == self.source.get(done..)? && self.fits(values))
        };
        [environment.shared_digest, environment.digest].contains(&self.digest)
            && self.types == types
            && read() == Some(true)
    }

    /// The rewrite of `text`, whose literals are `values`.
    pub fn apply(&self, text: &str, values: &[&str], environment: &Environment) -> Option<Enforced> {
        let base = if matches!(self.outline.reuse, Reuse::Verbatim) { text } else { &self.sql };
        let (mut sql, mut done) = (String::with_capacity(base.len() + 16), 0);
        for (range, hole) in &self.holes {
            sql += base.get(done..range.start)?;
            match hole {
                Hole::Literal(number) => sql += values.get(*number)?,
                Hole::Blank(blank) => sql += &blank.sql(environment),
            }
            done = range.end;
        }
        sql += base.get(done..)?;
        Some(Enforced { sql, source: text.into(), outline: self.outline.clone() })
    }
}
