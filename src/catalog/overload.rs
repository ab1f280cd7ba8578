//! Which overload of a function or operator PostgreSQL picks, after the chapter "Type Conversion" of its manual.
//!
//! Where a type is [`OPAQUE`] the answer is every overload that it might pick.

use super::types::{OPAQUE, RECORD, TEXT, UNKNOWN};
use super::{Catalog, Oid, TypeKind};

/// What it takes to turn a value into another type.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Coercion {
    /// Nothing runs.
    Free,
    Function(Oid),
    /// Through text, or element by element.
    Other,
}

/// What a polymorphic parameter accepts.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Polymorphic {
    Anything,
    Element,
    NonArray,
    Array,
    Enum,
    Range,
    Multirange,
}

impl Catalog {
    /// The cast that `pg_cast` has, in any context.
    pub fn explicit_coercion(&self, from: Oid, to: Oid) -> Coercion {
        let (from, base) = (self.base(from), self.base(to));
        match self.casts.get(&(from, base)) {
            _ if base != to || from == OPAQUE => Coercion::Other,
            _ if from == to || from == UNKNOWN => Coercion::Free,
            Some(cast) => cast.coercion,
            None => Coercion::Other,
        }
    }

    /// How an argument of type `from` reaches a parameter of type `to`, or `None` if it surely cannot.
    pub fn implicit_coercion(&self, from: Oid, to: Oid) -> Option<Coercion> {
        if from == OPAQUE {
            return Some(Coercion::Other);
        }
        if from == to || from == UNKNOWN || self.base(from) == to {
            return Some(Coercion::Free);
        }
        let kind = self.kind_of(self.base(from));
        if let Some(polymorphic) = self.polymorphic(to) {
            let is_array = matches!(kind, Some(TypeKind::Array { .. }));
            let fits = match polymorphic {
                Polymorphic::Anything | Polymorphic::Element => true,
                Polymorphic::NonArray => !is_array,
                Polymorphic::Array => is_array,
                Polymorphic::Enum => matches!(kind, Some(TypeKind::Enum)),
                Polymorphic::Range => matches!(kind, Some(TypeKind::Range { .. })),
                Polymorphic::Multirange => matches!(kind, Some(TypeKind::Multirange)),
            };
            return (fits || matches!(kind, Some(TypeKind::Pseudo)) && from != RECORD).then_some(Coercion::Free);
        }
        let (from, base) = (self.base(from), self.base(to));
        if let Some(cast) = self.casts.get(&(from, base)).filter(|_| from != base) {
            return (cast.context == b'i').then_some(if base == to { cast.coercion } else { Coercion::Other });
        }
        let is_row = |oid| oid == RECORD || self.fields(oid).is_some();
        let elements = self.element(from).zip(self.element(base));
        let fits = from == base
            || is_row(from) && is_row(base)
            || elements.is_some_and(|(from, to)| self.implicit_coercion(from, to).is_some());
        fits.then_some(Coercion::Other)
    }

    pub fn accepts(&self, parameters: &[Oid], arguments: &[Oid]) -> bool {
        parameters.len() == arguments.len()
            && arguments.iter().zip(parameters).all(|(&from, &to)| self.implicit_coercion(from, to).is_some())
            && self.has_one_element_type(parameters, arguments)
    }

    /// `anyelement`, `anyarray` and their like must stand for one type throughout a call.
    fn has_one_element_type(&self, parameters: &[Oid], arguments: &[Oid]) -> bool {
        let mut known = self.elements(parameters, arguments, false).filter(|&element| element != OPAQUE);
        known.next().is_none_or(|first| known.all(|other| self.base(other) == self.base(first)))
    }

    /// What each argument says of the element type of one family of polymorphic types.
    fn elements(&self, parameters: &[Oid], arguments: &[Oid], compatible: bool) -> impl Iterator<Item = Oid> {
        parameters.iter().zip(arguments).filter_map(move |(&to, &from)| match self.polymorphic(to)? {
            _ if from == UNKNOWN || self.is_compatible(to) != compatible => None,
            Polymorphic::Anything => None,
            _ if from == RECORD || self.is_polymorphic(from) => Some(OPAQUE),
            Polymorphic::Element | Polymorphic::NonArray | Polymorphic::Enum => Some(from),
            Polymorphic::Array => Some(self.element(from).unwrap_or(OPAQUE)),
            Polymorphic::Range | Polymorphic::Multirange => match self.kind_of(self.base(from)) {
                Some(TypeKind::Range { element }) => Some(*element),
                _ => Some(OPAQUE),
            },
        })
    }

    fn is_compatible(&self, polymorphic: Oid) -> bool {
        self.type_of(polymorphic).is_some_and(|found| found.name.starts_with("anycompatible"))
    }

    /// Keeps the best of `candidates`, all of which accept `arguments`.
    pub fn narrow<T>(&self, candidates: &mut Vec<T>, parameters: fn(&T) -> &[Oid], arguments: &[Oid]) {
        if arguments.contains(&OPAQUE) {
            return;
        }
        let bases: Vec<_> = arguments.iter().map(|&argument| self.base(argument)).collect();
        let mut keep_best = |score: &dyn Fn(&[Oid]) -> usize| {
            let best = candidates.iter().map(|candidate| score(parameters(candidate))).max();
            candidates.retain(|candidate| Some(score(parameters(candidate))) == best);
        };
        let count = |parameters: &[Oid], test: &dyn Fn(Oid, Oid) -> bool| {
            bases.iter().zip(parameters).filter(|&(&from, &to)| from != UNKNOWN && test(from, to)).count()
        };
        let preferred_for = |from, to| self.preferred(to) && self.category(from) == self.category(to);
        keep_best(&|parameters| usize::from(parameters == arguments));
        keep_best(&|parameters| count(parameters, &|from, to| from == to));
        keep_best(&|parameters| count(parameters, &|from, to| from == to || preferred_for(from, to)));

        self.prefer_categories(candidates, parameters, arguments);

        // Last, a quoted constant is taken to have the type of the other arguments, if that leaves one candidate.
        let mut known = bases.iter().filter(|&&base| base != UNKNOWN);
        if let Some(&first) = known.next().filter(|first| candidates.len() > 1 && known.all(|other| other == *first)) {
            let fits = |candidate: &T| self.accepts(parameters(candidate), &vec![first; arguments.len()]);
            if candidates.iter().filter(|candidate| fits(candidate)).count() == 1 {
                candidates.retain(fits);
            }
        }
    }

    /// Keeps the candidates that take a string, or a preferred type, where the argument is a quoted constant.
    fn prefer_categories<T>(&self, candidates: &mut Vec<T>, parameters: fn(&T) -> &[Oid], arguments: &[Oid]) {
        let mut wanted = Vec::new();
        for position in (0..arguments.len()).filter(|&position| arguments.get(position) == Some(&UNKNOWN)) {
            let offered: Vec<_> = candidates.iter().filter_map(|one| parameters(one).get(position).copied()).collect();
            let mut categories = offered.iter().map(|&oid| self.category(oid));
            let first = categories.clone().next().unwrap_or(0);
            let category = match () {
                () if categories.clone().any(|category| category == b'S') => b'S',
                () if categories.all(|category| category == first) => first,
                () => return,
            };
            wanted.push((
                position,
                category,
                offered.iter().any(|&to| self.category(to) == category && self.preferred(to)),
            ));
        }
        let fits = |candidate: &T| {
            wanted.iter().all(|&(position, category, preferred)| {
                let to = parameters(candidate).get(position).copied().unwrap_or(OPAQUE);
                self.category(to) == category && (!preferred || self.preferred(to))
            })
        };
        if candidates.iter().any(fits) {
            candidates.retain(fits);
        }
    }

    /// The type of a result that is declared as `result`.
    pub fn result_type(&self, result: Oid, parameters: &[Oid], arguments: &[Oid]) -> Oid {
        let Some(shape) = self.polymorphic(result) else { return result };
        let compatible = self.is_compatible(result);
        let elements: Vec<_> = self.elements(parameters, arguments, compatible).collect();
        let element = match elements.first() {
            _ if compatible => self.common_type(&elements),
            Some(&first) if elements.iter().all(|&other| other == first) => first,
            _ => OPAQUE,
        };
        match shape {
            Polymorphic::Element | Polymorphic::NonArray | Polymorphic::Enum => element,
            Polymorphic::Array => self.array_of(element),
            Polymorphic::Range | Polymorphic::Multirange => {
                let mut same = parameters.iter().zip(arguments).filter(|&(&to, &from)| to == result && from != UNKNOWN);
                same.next().map_or(OPAQUE, |(_, &from)| self.base(from))
            }
            Polymorphic::Anything => OPAQUE,
        }
    }

    /// The type of a CASE, a UNION or the like whose branches have `types`.
    pub fn common_type(&self, types: &[Oid]) -> Oid {
        if let Some(&first) = types.first().filter(|&&first| first != UNKNOWN && types.iter().all(|&t| t == first)) {
            return first;
        }
        let mut known = types.iter().map(|&oid| self.base(oid)).filter(|&oid| oid != UNKNOWN);
        let Some(mut common) = known.next() else { return TEXT };
        for other in known {
            if common == OPAQUE || other == OPAQUE || self.category(common) != self.category(other) {
                return OPAQUE;
            }
            let reaches = |from, to| self.implicit_coercion(from, to).is_some();
            if !self.preferred(common) && reaches(common, other) && !reaches(other, common) {
                common = other;
            }
        }
        common
    }

    pub fn is_polymorphic(&self, oid: Oid) -> bool {
        self.polymorphic(oid).is_some()
    }

    pub fn category(&self, oid: Oid) -> u8 {
        self.type_of(oid).map_or(0, |found| found.category)
    }

    fn preferred(&self, oid: Oid) -> bool {
        self.type_of(oid).is_some_and(|found| found.preferred)
    }

    fn polymorphic(&self, oid: Oid) -> Option<Polymorphic> {
        let found = self.type_of(oid).filter(|found| matches!(found.kind, TypeKind::Pseudo))?;
        match found.name.as_str() {
            "any" => Some(Polymorphic::Anything),
            "anyelement" | "anycompatible" => Some(Polymorphic::Element),
            "anynonarray" | "anycompatiblenonarray" => Some(Polymorphic::NonArray),
            "anyarray" | "anycompatiblearray" => Some(Polymorphic::Array),
            "anyenum" => Some(Polymorphic::Enum),
            "anyrange" | "anycompatiblerange" => Some(Polymorphic::Range),
            "anymultirange" | "anycompatiblemultirange" => Some(Polymorphic::Multirange),
            _ => None,
        }
    }
}
