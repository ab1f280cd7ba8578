//! What a statement touches, and so what its user must be allowed.

use std::collections::HashSet;

use crate::access::Command;
use crate::catalog::{Catalog, FIRST_USER_OID, Function, Oid, Relation};
use crate::sql::build::NOWHERE;

pub struct Demand<'a> {
    pub need: Need<'a>,
    pub location: i32,
    /// It comes from a view's default, which runs as a table's default does.
    pub is_default: bool,
}

pub enum Need<'a> {
    Relation {
        relation: &'a Relation,
        command: Command,
        assigned: Vec<String>,
        is_qualified: bool,
    },
    Overloads(Overloads<'a>),
    Function(Oid),
    /// Its body stands in the statement, and it does not run.
    Inlined(&'a Function),
    /// Such a body uses the table, which then needs a grant whatever its `aos_authorization` says.
    Grant(&'a Relation, Command),
    /// A value of this type is computed with, so any implicit cast of the type may run.
    Casts(Oid),
    /// JSON is built from a value of this type. That runs even an explicit cast to `json`, on each field of a row too.
    CastsToJson(Oid),
    /// A value of this type is made, which runs the constraints of its domains. `OPAQUE` stands for any type.
    Checks(Oid),
    /// `value.name`, which calls a function or casts to a type if the value has no such field.
    Attribute(String),
}

/// A function or operator that a name might mean.
#[derive(Clone, Copy)]
pub struct Overload<'a> {
    pub schema: &'a str,
    pub function: &'a Function,
}

pub struct Overloads<'a> {
    /// Those in any schema.
    pub all: Vec<Overload<'a>>,
    /// Those that PostgreSQL might pick.
    pub chosen: Vec<Overload<'a>>,
    /// Those that it cannot.
    pub ruled_out: Vec<Oid>,
    /// The name can be given a schema.
    pub may_pin: bool,
}

#[derive(Default)]
pub struct Demands<'a> {
    pub all: Vec<Demand<'a>>,
    /// Errors point here.
    pub location: i32,
    pub in_default: bool,
    types: HashSet<(bool, Oid)>,
}

impl<'a> Demands<'a> {
    /// Returns the demand's number.
    pub fn add(&mut self, need: Need<'a>) -> usize {
        self.all.push(Demand { need, location: self.location, is_default: self.in_default });
        self.all.len() - 1
    }

    pub fn computes_with(&mut self, catalog: &Catalog, type_oid: Oid) {
        if !catalog.custom_casts().is_empty() && !self.in_default && self.types.insert((false, type_oid)) {
            self.add(Need::Casts(type_oid));
        }
    }

    pub fn builds_json(&mut self, catalog: &Catalog, type_oid: Oid) {
        if !catalog.custom_casts().is_empty() {
            self.add(Need::CastsToJson(type_oid));
        }
    }

    pub fn makes(&mut self, type_oid: Oid) {
        if !(1..FIRST_USER_OID).contains(&type_oid) && !self.in_default && self.types.insert((true, type_oid)) {
            // The statement does not name what runs, so an error has no place in it.
            self.all.push(Demand { need: Need::Checks(type_oid), location: NOWHERE, is_default: false });
        }
    }
}
