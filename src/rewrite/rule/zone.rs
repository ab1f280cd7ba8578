//! Names the database's time zone wherever a rule would use the client's.

use crate::catalog::Function;
use crate::catalog::types::{BOOL, DATE, INTERVAL, TIME, TIMESTAMP, TIMESTAMPTZ, UNKNOWN};
use crate::rewrite::bind::{Expr, Form, Sources};
use crate::sql::ast::{AExprKind, SqlValueFunctionOp};
use crate::sql::{Kind, build, tree};

pub(super) struct DefaultZone<'s, 'a>(pub &'s Sources<'a>);

impl DefaultZone<'_, '_> {
    /// Writes out the conversion that PostgreSQL would make of `part` unasked.
    pub fn convert(&self, part: &mut Expr) {
        if part.role.read_as.is_some_and(|to| self.0.catalog.base(to) == TIMESTAMPTZ) && self.is_local(part) {
            *part = self.moment(std::mem::take(part));
        }
    }

    /// `function` is the built-in one that `part` calls. A part that no longer uses the zone loses its demand.
    pub fn pin(&self, part: &mut Expr, function: Option<&Function>) {
        let (catalog, type_oid) = (self.0.catalog, part.type_oid);
        let Form::Syntax(shell, operands) = &mut part.form else { return };
        let now = || self.local(Expr::call("now", Vec::new(), TIMESTAMPTZ));
        match (&shell.node, &mut operands[..]) {
            (Some(Kind::SqlvalueFunction(value)), []) => match value.op() {
                SqlValueFunctionOp::SvfopCurrentDate => *part = self.0.cast(now(), DATE),
                SqlValueFunctionOp::SvfopLocaltime => *part = self.0.cast(now(), TIME),
                SqlValueFunctionOp::SvfopLocaltimestamp => *part = now(),
                _ => {}
            },
            (Some(Kind::TypeCast(_)), [value]) => match catalog.base(type_oid) {
                DATE | TIME | TIMESTAMP if self.is_moment(value) => *value = self.local(std::mem::take(value)),
                TIMESTAMPTZ if self.is_local(value) => *value = self.moment(std::mem::take(value)),
                _ => {}
            },
            (Some(Kind::AExpr(operation)), [left, right]) => {
                let shift = function.and_then(|function| match &*function.name {
                    "timestamptz_pl_interval" => Some((&*left, "+", &*right)),
                    "timestamptz_mi_interval" => Some((&*left, "-", &*right)),
                    "interval_pl_timestamptz" => Some((&*right, "+", &*left)),
                    _ => None,
                });
                if let Some((moment, sign, span)) = shift {
                    if operation.kind() == AExprKind::AexprOp && !moment.is_volatile && !span.is_volatile {
                        *part = self.shifted(moment, sign, span);
                    }
                    return;
                }
                let mut sides = vec![left];
                if matches!(right.kind(), Some(Kind::List(_))) {
                    sides.extend(right.operands_mut())
                } else {
                    sides.push(right)
                }
                if sides.iter().any(|side| self.is_moment(side)) {
                    for side in sides.into_iter().filter(|side| self.is_local(side)) {
                        (*side, part.role.demand) =
                            (self.moment(std::mem::take(side)), part.role.demand.filter(|_| function.is_none()));
                    }
                }
            }
            (Some(Kind::FuncCall(_)), operands) => match (function.map_or("", |it| &it.name), operands) {
                ("date_trunc", [unit, value]) if self.is_moment(value) => {
                    *part = Expr::call(
                        "date_trunc",
                        vec![std::mem::take(unit), std::mem::take(value), self.name()],
                        type_oid,
                    );
                }
                ("date_trunc", [_, _, _]) => part.role.demand = None,
                ("extract" | "date_part", [unit, value]) if self.is_moment(value) => {
                    match lower_text(unit).as_deref() {
                        Some("epoch") => part.role.demand = None,
                        Some(unit) if !unit.starts_with("timezone") => {
                            (*value, part.role.demand) = (self.local(std::mem::take(value)), None)
                        }
                        _ => {}
                    }
                }
                ("date", [value]) if self.is_moment(value) => {
                    *part = self.0.cast(self.local(std::mem::take(value)), DATE)
                }
                // These patterns print the zone itself, or a name in the client's language.
                ("to_char", [value, pattern])
                    if lower_text(pattern)
                        .is_some_and(|text| !["tz", "of", "tm"].iter().any(|it| text.contains(it))) =>
                {
                    if self.is_moment(value) {
                        *value = self.local(std::mem::take(value));
                    }
                    part.role.demand = part.role.demand.filter(|_| !self.is_local(value));
                }
                _ => {}
            },
            _ => {}
        }
    }

    /// Days and months are counted on the zone's calendar, and the rest of the interval is elapsed time.
    fn shifted(&self, moment: &Expr, sign: &str, span: &Expr) -> Expr {
        let (moment, span) = (self.0.cast(moment.clone(), TIMESTAMPTZ), self.0.cast(span.clone(), INTERVAL));
        let days = Expr::call("date_trunc", vec![text("day"), span.clone()], INTERVAL);
        let moved = self.moment(Expr::built_in(self.local(moment.clone()), sign, days.clone(), TIMESTAMP));
        // In the hour that a clock repeats, the way there and back would not end where it began.
        let has_days = Expr::built_in(days.clone(), "<>", text("0"), BOOL);
        let start = Expr::case(vec![(has_days, moved)], Some(moment));
        Expr::built_in(start, sign, Expr::built_in(span, "-", days, INTERVAL), TIMESTAMPTZ)
    }

    fn is_moment(&self, value: &Expr) -> bool {
        self.0.catalog.base(value.type_oid) == TIMESTAMPTZ
    }

    fn is_local(&self, value: &Expr) -> bool {
        matches!(self.0.catalog.base(value.type_oid), DATE | TIMESTAMP)
    }

    fn local(&self, moment: Expr) -> Expr {
        Expr::call("timezone", vec![self.name(), moment], TIMESTAMP)
    }

    fn moment(&self, mut local: Expr) -> Expr {
        local.role.read_as = None;
        Expr::call("timezone", vec![self.name(), self.0.cast(local, TIMESTAMP)], TIMESTAMPTZ)
    }

    fn name(&self) -> Expr {
        text(&self.0.catalog.server.default_time_zone)
    }
}

fn text(value: &str) -> Expr {
    Expr::closed(build::text(value), UNKNOWN)
}

fn lower_text(value: &Expr) -> Option<String> {
    quoted(value).map(str::to_ascii_lowercase)
}

/// The text of a quoted constant.
pub(super) fn quoted(value: &Expr) -> Option<&str> {
    let Form::Syntax(shell, _) = &value.form else { return None };
    match (&shell.node, tree::constant(shell)) {
        (Some(Kind::AConst(_)), Some(crate::sql::ast::a_const::Val::Sval(text))) => Some(&text.sval),
        _ => None,
    }
}
