//! SET, RESET and `set_config`.

use super::attribute::attribute_in;
use super::listed::{fixed_value, tested_name};
use super::role::{NO_ROLE, chooses_user};
use super::token::{self, TOKEN, without_casts};
use super::{Setting, Touched, check_setting};
use crate::rewrite::bind::CLIENT_LITERAL;
use crate::rewrite::{Effects, Environment, Refusable, Refusal};
use crate::sql::ast::{self, AExprKind, VariableSetKind, a_const::Val};
use crate::sql::{Kind, Node, build, tree};

/// Judges what a statement sets, and notes it in the statement's effects.
pub struct Setter<'s> {
    pub environment: &'s Environment,
    pub effects: &'s mut Effects,
    /// The locations of the literals whose values decided something.
    pub inspected: &'s mut Vec<usize>,
    pub notes: &'s mut Notes,
}

/// What else is known of the statement.
#[derive(Default)]
pub struct Notes {
    /// The SQL is for a person, and must work in any connection.
    pub for_display: bool,
    /// Where the session has seen to a value of `xds.token`.
    pub token_places: Vec<usize>,
    /// Its rewrite depends on the user's name or attributes other than through blanks, and serves nobody else.
    pub is_personal: bool,
    /// It gives `xds.user_id` a value that is only judged afterwards.
    pub may_forge_user: bool,
}

/// What a SET or RESET goes upstream as.
pub enum Sent {
    Tree,
    /// The client's text, with any value. The session judges the result.
    Text,
    /// This query, whose row the client does not get.
    Query(Box<ast::SelectStmt>),
}

impl Setter<'_> {
    pub fn inspect<'n>(&mut self, node: &'n Node) -> Option<&'n Val> {
        if let Some(Kind::AConst(constant)) = &node.node {
            self.inspected.extend(usize::try_from(constant.location).map(|location| location & !CLIENT_LITERAL));
        }
        tree::constant(node)
    }

    pub fn set(&mut self, set: &mut ast::VariableSetStmt) -> Refusable<Sent> {
        let is_reset = match set.kind() {
            VariableSetKind::VarResetAll => {
                self.effects.touches = Touched::ALL;
                return Ok(Sent::Tree);
            }
            // SET TRANSACTION and its like.
            VariableSetKind::VarSetMulti => return Ok(Sent::Tree),
            VariableSetKind::VarSetDefault | VariableSetKind::VarReset => true,
            VariableSetKind::VarSetCurrent | VariableSetKind::VarSetValue => false,
            VariableSetKind::Undefined => return Err(Refusal::not_understood("SET")),
        };
        if set.name.eq_ignore_ascii_case(TOKEN) {
            return match &set.args[..] {
                [] if is_reset => Ok(self.set_token(set, build::null())),
                [value] => Ok(self.set_token(set, value.clone())),
                _ => Err(token::misplaced()),
            };
        }
        if attribute_in(&set.name).is_some() {
            self.judge_later(&set.name, is_reset)?;
            return Ok(Sent::Text);
        }
        let mut value = set.args.first().map(|value| self.inspect(value).map(text_of).unwrap_or_default());
        if set.kind() != VariableSetKind::VarSetCurrent && self.chooses_user(&set.name, value.as_deref()) {
            set.name = Setting::UserId.name().into();
            if value.take_if(|value| value == NO_ROLE).is_some() {
                (set.kind, set.args) = (VariableSetKind::VarSetDefault.into(), Vec::new());
            }
        }
        if self.ends_token(&set.name, value.is_none() && set.kind() != VariableSetKind::VarSetCurrent) {
            return Ok(self.set_token(set, build::null()));
        }
        if let (Some(spelled), [only]) = (self.check(&set.name, value.as_deref())?, set.args.as_mut_slice()) {
            *only = build::text(spelled);
        }
        self.effects.touches.add(Setting::named(&set.name).map(Into::into).unwrap_or_default());
        Ok(Sent::Tree)
    }

    /// A token takes two settings, which only a query changes at once.
    fn set_token(&mut self, set: &ast::VariableSetStmt, value: Node) -> Sent {
        self.effects.tag = Some(if set.kind() == VariableSetKind::VarReset { "RESET" } else { "SET" });
        let call = build::call("set_config", vec![build::text(TOKEN), value, build::boolean(set.is_local)]);
        Sent::Query(build::select(vec![build::target(call, "")], Vec::new(), Vec::new()).into())
    }

    pub fn set_config(&mut self, call: &mut ast::FuncCall) -> Refusable<()> {
        let [name, value, is_local] = call.args.as_mut_slice() else { return Ok(()) };
        let Some(mut known) = self.literal_text(name) else {
            (self.effects.touches, self.effects.sets_blindly) = (Touched::ALL, true);
            if !self.environment.rights.is_administrator() {
                *name = tested_name(self.environment, std::mem::take(name));
            }
            return Ok(());
        };
        if attribute_in(&known).is_some() {
            return self.judge_later(&known, is_null(value));
        }
        if known.eq_ignore_ascii_case(super::role::ROLE) {
            let role = self.literal_text(value);
            let is_open = role.is_none() && !is_null(value);
            if !(is_open && self.environment.rights.is_administrator()) && self.chooses_user(&known, role.as_deref()) {
                (known, *name) = (Setting::UserId.name().into(), build::text(Setting::UserId.name()));
                if is_open {
                    let given = build::as_text(std::mem::take(value));
                    *value = build::operation(AExprKind::AexprNullif, given, &["="], build::text(NO_ROLE));
                } else if role.is_some_and(|role| role == NO_ROLE) {
                    *value = build::null();
                }
            }
        }
        if known.eq_ignore_ascii_case(TOKEN) || self.ends_token(&known, is_null(value)) {
            (*name, *value) = (build::text(TOKEN), token::with_user(value, is_local, &self.notes.token_places)?);
            self.effects.touches.add(Touched::TOKEN);
            self.effects.sets_blindly = true;
            return Ok(());
        }
        let setting = Setting::named(&known);
        let depends_on_value =
            setting.is_some_and(|setting| setting != Setting::SearchPath) || fixed_value(&known).is_some();
        match (depends_on_value.then(|| self.literal_text(value)), setting) {
            (None, _) => drop(self.check(&known, Some(""))?),
            (Some(Some(text)), _) => {
                self.check(&known, Some(&text))?.into_iter().for_each(|spelled| *value = build::text(spelled))
            }
            (Some(None), None | Some(Setting::ClientEncoding)) => {
                return Err(Refusal::unsupported(
                    format!("xds must know the value that {known} is set to"),
                    "Write it as a constant.",
                ));
            }
            (Some(None), Some(setting)) => {
                self.notes.may_forge_user |= setting == Setting::UserId;
                self.effects.sets_blindly = true
            }
        }
        self.effects.touches.add(setting.map(Into::into).unwrap_or_default());
        Ok(())
    }

    fn check(&mut self, name: &str, value: Option<&str>) -> Refusable<Option<&'static str>> {
        self.notes.is_personal |= value.is_some() && Setting::named(name) == Some(Setting::UserId);
        check_setting(self.environment, name, value)
    }

    /// An attribute's value is no part of the rewrite, which so serves every tenant.
    fn judge_later(&mut self, name: &str, is_reset: bool) -> Refusable<()> {
        self.check(name, (!is_reset).then_some(""))?;
        self.effects.touches.add(Touched::ATTRIBUTES);
        self.effects.sets_blindly |= !is_reset;
        Ok(())
    }

    fn chooses_user(&mut self, name: &str, value: Option<&str>) -> bool {
        self.notes.is_personal |= self.environment.rights.is_administrator();
        chooses_user(self.environment, name, value)
    }

    /// Leaving a token's user leaves the token too, or naming them again would bring it back.
    fn ends_token(&self, name: &str, is_reset: bool) -> bool {
        is_reset && self.environment.has_token && Setting::named(name) == Some(Setting::UserId)
    }

    fn literal_text(&mut self, node: &Node) -> Option<String> {
        self.inspect(without_casts(node, &["text", "varchar"])).map(text_of)
    }
}

fn is_null(node: &Node) -> bool {
    matches!(&without_casts(node, &["text", "varchar"]).node, Some(Kind::AConst(constant)) if constant.isnull)
}

fn text_of(value: &Val) -> String {
    match value {
        Val::Sval(text) => text.sval.clone(),
        Val::Ival(number) => number.ival.to_string(),
        Val::Fval(number) => number.fval.clone(),
        Val::Boolval(value) => value.boolval.to_string(),
        Val::Bsval(bits) => bits.bsval.clone(),
    }
}
