//! Rewrites, shared by statements that differ only in their literals, and by users who differ only in what goes into
//! blanks. Finding one takes the scanner alone.

use std::collections::VecDeque;
use std::sync::Arc;

use super::template::{Class, Literal, Template};
use super::{Enforced, Environment, Request};
use crate::catalog::Oid;
use crate::sql::ast::Token;

/// A longer statement seldom comes twice, and would push many others out.
const MAX_TEXT_BYTES: usize = 64 << 10;
/// How many templates a connection keeps at hand, and how large each may be.
const RECENT_COUNT: usize = 12;
const RECENT_BYTES: usize = 16 << 10;

pub struct Cache {
    templates: moka::sync::Cache<Vec<u8>, Arc<Template>>,
}

/// The templates that one connection found last. Comparing a text with them is cheaper still than scanning it.
#[derive(Default)]
pub struct Recent(VecDeque<Arc<Template>>);

/// A statement, with the literals that may be exchanged taken out.
struct Shape<'a> {
    key: Vec<u8>,
    literals: Vec<Literal>,
    values: Vec<&'a str>,
}

impl Cache {
    pub fn new(bytes: u64) -> Self {
        let weigh =
            |key: &Vec<u8>, template: &Arc<Template>| u32::try_from(key.len() + template.size()).unwrap_or(u32::MAX);
        Self { templates: moka::sync::Cache::builder().max_capacity(bytes).weigher(weigh).build() }
    }

    pub fn get(&self, request: Request, environment: &Environment, recent: &mut Recent) -> Option<Enforced> {
        let (template, values) = [environment.shared_digest, environment.digest].into_iter().find_map(|digest| {
            let mut shape = Shape::of(request, digest)?;
            let mut template = self.templates.get(&shape.key)?;
            if !template.fits(&shape.values) {
                shape.narrow(&template);
                template = self.templates.get(&shape.key).filter(|template| template.fits(&shape.values))?;
            }
            Some((template, shape.values))
        })?;
        let enforced = template.apply(request.tokens.text, &values, environment);
        if template.size() <= RECENT_BYTES && !recent.0.iter().any(|known| Arc::ptr_eq(known, &template)) {
            recent.0.truncate(RECENT_COUNT - 1);
            recent.0.push_front(template);
        }
        enforced
    }

    pub fn insert(&self, request: Request, environment: &Environment, enforced: &Enforced) {
        let shape = Shape::of(request, enforced.cache_digest(environment));
        let Some(mut shape) = shape.filter(|_| !enforced.effects().doubts_catalog) else { return };
        let Some(template) = Template::of(enforced, request, environment, &shape.literals) else { return };
        if let Some(first) = self.templates.get(&shape.key).filter(|first| !first.fits(&shape.values)) {
            shape.narrow(&first);
        }
        self.templates.insert(shape.key, Arc::new(template));
    }
}

impl Recent {
    pub fn get(&self, text: &str, types: &[Oid], environment: &Environment) -> Option<Enforced> {
        let mut values = Vec::new();
        let template = self.0.iter().find(|template| template.matches(text, types, environment, &mut values))?;
        template.apply(text, &values, environment)
    }
}

impl<'a> Shape<'a> {
    fn of(request: Request<'a>, digest: u128) -> Option<Self> {
        let tokens = Some(request.tokens).filter(|tokens| tokens.text.len() <= MAX_TEXT_BYTES)?;
        let mut shape =
            Self { key: Vec::with_capacity(tokens.text.len() * 2 + 32), literals: Vec::new(), values: Vec::new() };
        shape.key.extend(digest.to_le_bytes());
        shape.key.extend((request.types.len() as u32).to_le_bytes());
        shape.key.extend(request.types.iter().flat_map(|oid| oid.to_le_bytes()));
        for (token, (kind, range)) in tokens.iter().enumerate() {
            let text = tokens.slice(range.clone());
            let is_literal = matches!(kind, Token::Iconst | Token::Fconst | Token::Sconst);
            // No token holds a zero byte or is empty, so a class cannot be taken for a token.
            match Class::of(text).filter(|_| is_literal) {
                Some(class) => {
                    shape.key.extend([0, class as u8]);
                    shape.literals.push(Literal { token, range, class });
                    shape.values.push(text);
                }
                None if matches!(kind, Token::SqlComment | Token::CComment) && !text.starts_with("/*+") => {
                    shape.key.extend([0, b'c'])
                }
                None => shape.key.extend(text.as_bytes()),
            }
            shape.key.push(0);
        }
        Some(shape)
    }

    /// Adds the values of the literals that decided something in `first`, the first statement of this shape.
    fn narrow(&mut self, first: &Template) {
        for (value, _) in self.values.iter().zip(first.fixed_values()).filter(|(_, fixed)| fixed.is_some()) {
            self.key.extend([0, 0]);
            self.key.extend(value.as_bytes());
        }
    }
}
