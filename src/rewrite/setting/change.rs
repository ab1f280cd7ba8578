//! SET, RESET and `set_config`.

use super::listed::{fixed_value, tested_name};
use super::{Setting, Touched, check_setting};
use crate::rewrite::bind::CLIENT_LITERAL;
use crate::rewrite::{Effects, Environment, Refusable, Refusal};
use crate::sql::ast::{self, VariableSetKind, a_const::Val};
use crate::sql::{Kind, Node, build, tree};

/// Judges what a statement sets, and notes it in the statement's effects.
pub struct Setter<'s> {
    pub environment: &'s Environment,
    pub effects: &'s mut Effects,
    /// The locations of the literals whose values decided something.
    pub inspected: &'s mut Vec<usize>,
}

impl Setter<'_> {
    pub fn inspect<'n>(&mut self, node: &'n Node) -> Option<&'n Val> {
        if let Some(Kind::AConst(constant)) = &node.node {
            self.inspected.extend(usize::try_from(constant.location).map(|location| location & !CLIENT_LITERAL));
        }
        tree::constant(node)
    }

    pub fn set(&mut self, set: &mut ast::VariableSetStmt) -> Refusable<()> {
        let value = match set.kind() {
            VariableSetKind::VarResetAll => {
                self.effects.touches = Touched::ALL;
                return Ok(());
            }
            // SET TRANSACTION and its like.
            VariableSetKind::VarSetMulti => return Ok(()),
            VariableSetKind::VarSetDefault | VariableSetKind::VarReset | VariableSetKind::VarSetCurrent => None,
            VariableSetKind::VarSetValue => {
                Some(set.args.first().and_then(|value| self.inspect(value)).map(text_of).unwrap_or_default())
            }
            VariableSetKind::Undefined => return Err(Refusal::not_understood("SET")),
        };
        if let (Some(spelled), [only]) =
            (check_setting(self.environment, &set.name, value.as_deref())?, set.args.as_mut_slice())
        {
            *only = build::text(spelled);
        }
        self.effects.touches.add(Setting::named(&set.name).map(Into::into).unwrap_or_default());
        Ok(())
    }

    pub fn set_config(&mut self, call: &mut ast::FuncCall) -> Refusable<()> {
        let [name, value, _] = call.args.as_mut_slice() else { return Ok(()) };
        let Some(known) = self.literal_text(name) else {
            (self.effects.touches, self.effects.sets_blindly) = (Touched::ALL, true);
            if !self.environment.rights.is_administrator() {
                *name = tested_name(self.environment, std::mem::take(name));
            }
            return Ok(());
        };
        let setting = Setting::named(&known);
        let depends_on_value =
            setting.is_some_and(|setting| setting != Setting::SearchPath) || fixed_value(&known).is_some();
        match (depends_on_value.then(|| self.literal_text(value)), setting) {
            (None, _) => drop(check_setting(self.environment, &known, Some(""))?),
            (Some(Some(text)), _) => check_setting(self.environment, &known, Some(&text))?
                .into_iter()
                .for_each(|spelled| *value = build::text(spelled)),
            (Some(None), None | Some(Setting::ClientEncoding)) => {
                return Err(Refusal::unsupported(
                    format!("xds must know the value that {known} is set to"),
                    "Write it as a constant.",
                ));
            }
            (Some(None), Some(_)) => self.effects.sets_blindly = true,
        }
        self.effects.touches.add(setting.map(Into::into).unwrap_or_default());
        Ok(())
    }

    fn literal_text(&mut self, node: &Node) -> Option<String> {
        match &node.node {
            Some(Kind::TypeCast(cast))
                if cast
                    .type_name
                    .as_ref()
                    .is_some_and(|name| matches!(tree::words(&name.names)[..], ["text"] | ["pg_catalog", "text"])) =>
            {
                self.literal_text(cast.arg.as_deref()?)
            }
            _ => self.inspect(node).map(text_of),
        }
    }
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
