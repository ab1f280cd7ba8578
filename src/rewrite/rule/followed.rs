//! The test of a row from which several followed foreign keys may lead to a policy's rows.

use super::{Compiler, Rows};
use crate::access::{Constraint, Followed, Shape};
use crate::rewrite::bind::{Expr, Form, SourceId};
use crate::rewrite::{Refusable, Refusal};

/// The planner plans an EXISTS under an OR twice, with all that it holds, to see whether a hash table pays. Below so many
/// levels of those a fence forbids that, or the time to plan would double with each.
const HASHED_LEVELS: usize = 2;

/// One place on the way from a row to the policy's rows.
#[derive(Clone, Copy)]
pub struct Way<'p> {
    rows: Rows<'p>,
    /// How many ORs it stands under.
    depth: usize,
}

impl<'p> Way<'p> {
    pub fn to(rows: Rows<'p>) -> Self {
        Self { rows, depth: 0 }
    }

    /// The test that `row` leads to the policy's rows as `constraint` asks.
    pub fn reaches(self, compiler: &mut Compiler, constraint: &Constraint, row: SourceId) -> Refusable<Expr> {
        let (followed, needs_one) = match &constraint.shape {
            Shape::Keys { followed, needs_one } => (&followed[..], *needs_one),
            Shape::Undecided(_) | Shape::NewRows(_) | Shape::Alternatives(_) => {
                return Err(Refusal::not_understood("policy"));
            }
            Shape::Chains => {
                let chains = constraint.chains.iter().map(|chain| compiler.chain(self.rows, chain, row, true));
                return chains.collect::<Refusable<_>>().map(Expr::any);
            }
        };
        if let ([only], true) = (followed, needs_one) {
            return self.leads(compiler, only, row);
        }
        let (below, mut leading, mut unset) = (Self { depth: self.depth + 1, ..self }, Vec::new(), Vec::new());
        for key in followed {
            leading.push(below.leads(compiler, key, row)?);
            unset.push(Self::is_unset(compiler, key, row)?);
        }
        // One key that leads to an excluded row is enough to exclude this one.
        if self.rows.policy.use_not_exists_join {
            return Ok(Expr::any(leading));
        }
        let one_is_set = needs_one.then(|| Expr::all(unset.clone()).negated());
        let each = unset.into_iter().zip(leading).map(|(unset, leads)| Expr::any(vec![unset, leads]));
        Ok(Expr::all(one_is_set.into_iter().chain(each).collect()))
    }

    /// The test that `key` leads from `row` to a row that reaches the policy's.
    pub fn leads(self, compiler: &mut Compiler, key: &Followed, row: SourceId) -> Refusable<Expr> {
        let (parent, related) = compiler.link(&key.step, row)?;
        let passes = self.reaches(compiler, &key.onward, parent)?;
        let exists = compiler.exists(parent, related, passes);
        let mut exists = compiler.looked_up(exists, true);
        if let Some(Form::Query(query)) = exists.operands_mut().first_mut().map(|it| &mut it.form) {
            query.is_fenced |= self.depth > HASHED_LEVELS;
        }
        Ok(exists)
    }

    /// As for PostgreSQL, a key with a NULL in any of its columns references nothing.
    pub fn is_unset(compiler: &Compiler, key: &Followed, row: SourceId) -> Refusable<Expr> {
        key.columns().map(|name| Ok(compiler.column(row, name)?.null_test())).collect::<Refusable<_>>().map(Expr::any)
    }
}
