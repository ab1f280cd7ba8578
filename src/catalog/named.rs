//! The catalog's objects by their OIDs and names. A copy of the catalog shares them.

use std::collections::HashMap;
use std::sync::Arc;

use super::Oid;

pub(super) struct ByOid<T>(HashMap<Oid, Arc<T>>);

/// Objects by their OIDs, and by their names in any schema.
pub(super) struct Named<T> {
    pub by_oid: ByOid<T>,
    by_name: HashMap<String, Vec<Oid>>,
}

impl<T> ByOid<T> {
    pub fn insert(&mut self, oid: Oid, object: T) {
        self.0.insert(oid, Arc::new(object));
    }

    pub fn get(&self, oid: &Oid) -> Option<&T> {
        self.0.get(oid).map(Arc::as_ref)
    }

    /// Only for a catalog that is being read, and so has no copy.
    pub fn get_mut(&mut self, oid: &Oid) -> Option<&mut T> {
        self.0.get_mut(oid).and_then(Arc::get_mut)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Oid, &T)> {
        self.0.iter().map(|(oid, object)| (oid, object.as_ref()))
    }

    pub fn values(&self) -> impl Iterator<Item = &T> {
        self.iter().map(|(_, object)| object)
    }
}

impl<T> Named<T> {
    pub fn insert(&mut self, oid: Oid, name: String, object: T) {
        self.by_name.entry(name).or_default().push(oid);
        self.by_oid.insert(oid, object);
    }

    pub fn named<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a T> + use<'a, T> {
        self.by_name.get(name).into_iter().flatten().filter_map(|oid| self.by_oid.get(oid))
    }
}

// Derived, these would ask the same of the objects.
impl<T> Default for ByOid<T> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<T> Clone for ByOid<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> Default for Named<T> {
    fn default() -> Self {
        Self { by_oid: ByOid::default(), by_name: HashMap::new() }
    }
}

impl<T> Clone for Named<T> {
    fn clone(&self) -> Self {
        Self { by_oid: self.by_oid.clone(), by_name: self.by_name.clone() }
    }
}
