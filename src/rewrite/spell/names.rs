//! The names that the entries of FROM have in the SQL that is sent.

use std::collections::{HashMap, HashSet};

use crate::rewrite::bind::{Column, Field, SourceId, Sources};

/// PostgreSQL cuts a longer name short.
const MAX_NAME_BYTES: usize = 63;

#[derive(Default)]
pub struct Names {
    taken: Distinct,
    /// The names in `taken`, in the order in which they were claimed.
    claimed: Vec<(String, String)>,
    places: HashMap<SourceId, Place>,
    enclosures: Vec<Exports>,
    with_names: HashMap<usize, String>,
    labels: HashMap<SourceId, Vec<String>>,
    /// For each level, how many references to its entries have been spelled.
    reads: Vec<usize>,
    one_rows: usize,
}

/// A set of names, which can make a new one differ from all that it holds.
#[derive(Default)]
struct Distinct {
    names: HashSet<String>,
    /// How often each name has been asked for.
    counts: HashMap<String, usize>,
}

struct Place {
    name: String,
    depth: usize,
    is_nullable: bool,
    /// The enclosure that it is inside.
    enclosure: Option<usize>,
}

#[derive(Default)]
struct Exports {
    columns: Vec<(Column, String)>,
    positions: HashMap<Column, usize>,
    labels: Distinct,
}

/// How a column is reached from the SQL at hand.
pub enum Reach {
    Direct {
        name: String,
        is_nullable: bool,
    },
    Exported {
        enclosure: String,
        label: String,
    },
    /// Its table is that of a statement which has no FROM, such as CREATE INDEX.
    Outside,
}

/// A point to which the names can go back.
pub struct Mark(usize);

impl Distinct {
    fn add(&mut self, wanted: &str) -> String {
        let stem = wanted.get(..wanted.floor_char_boundary(MAX_NAME_BYTES - 8)).unwrap_or_default();
        let count = self.counts.entry(wanted.into()).or_default();
        *count += 1;
        let variant = |number| if number == 1 { wanted.into() } else { format!("{stem}_{number}") };
        [1].into_iter().chain(*count..).map(variant).find(|name| self.names.insert(name.clone())).unwrap_or_default()
    }

    fn remove(&mut self, wanted: &str, name: &str) {
        self.names.remove(name);
        self.counts.get_mut(wanted).into_iter().for_each(|count| *count = count.saturating_sub(1));
    }
}

impl Names {
    pub fn enter(&mut self) -> Mark {
        self.reads.push(0);
        Mark(self.claimed.len())
    }

    /// Frees the names of a level. So equal sub-selects get equal names, which GROUP BY and DISTINCT need.
    pub fn leave(&mut self, mark: Mark) {
        self.reads.pop();
        self.claimed.drain(mark.0..).for_each(|(wanted, name)| self.taken.remove(&wanted, &name));
    }

    /// A name like `wanted` that nothing around has.
    pub fn claim(&mut self, wanted: &str) -> String {
        let wanted = if wanted.is_empty() { "xds_query" } else { wanted };
        let name = self.taken.add(wanted);
        self.claimed.push((wanted.into(), name.clone()));
        name
    }

    /// For a sub-select of one row that a join needs. Its conditions have been spelled by then, so the names that their
    /// sub-selects took are free again, and must not be used.
    pub fn claim_one_row(&mut self) -> String {
        self.one_rows += 1;
        self.claim(&format!("xds_one_{}", self.one_rows))
    }

    pub fn declare(&mut self, source: SourceId, wanted: &str, is_nullable: bool) {
        let name = self.claim(wanted);
        self.places.insert(source, Place { name, depth: self.reads.len(), is_nullable, enclosure: None });
    }

    /// For a name that is not this module's to choose.
    pub fn fix(&mut self, source: SourceId, name: &str, is_nullable: bool) {
        self.claim(name);
        self.places.insert(source, Place { name: name.into(), depth: self.reads.len(), is_nullable, enclosure: None });
    }

    pub fn declare_enclosure(&mut self, wanted: &str, inside: &[SourceId]) {
        let (name, depth, enclosure) = (self.claim(wanted), self.reads.len(), Some(self.enclosures.len()));
        self.enclosures.push(Exports::default());
        for &source in inside {
            self.places.insert(source, Place { name: name.clone(), depth, is_nullable: false, enclosure });
        }
    }

    /// Enters an enclosure. Returns its name, which is free inside it, and what has been read of it.
    pub fn open_enclosure(&mut self, inside: &[SourceId]) -> (String, Vec<(Column, String)>, Mark) {
        let place = inside.first().and_then(|source| self.places.get(source));
        let (name, enclosure) = place.map(|place| (place.name.clone(), place.enclosure)).unwrap_or_default();
        let exports =
            enclosure.and_then(|number| self.enclosures.get_mut(number)).map(std::mem::take).unwrap_or_default();
        self.taken.names.remove(&name);
        (name, exports.columns, self.enter())
    }

    pub fn close_enclosure(&mut self, name: &str, mark: Mark) {
        self.leave(mark);
        self.taken.names.insert(name.into());
    }

    pub fn declare_with(&mut self, id: usize, wanted: &str) {
        // A WITH query and an entry of FROM do not hide each other, so they count apart.
        let name = self.claim(&format!(" {wanted}"));
        self.with_names.insert(id, name.strip_prefix(' ').unwrap_or(&name).into());
    }

    pub fn with_name(&self, id: usize) -> String {
        self.with_names.get(&id).cloned().unwrap_or_default()
    }

    /// That of the source, or of the enclosure that it is inside.
    pub fn name_of(&self, source: SourceId) -> String {
        self.places.get(&source).map(|place| place.name.clone()).unwrap_or_default()
    }

    pub fn reads_of_level(&self) -> usize {
        self.reads.last().copied().unwrap_or(0)
    }

    /// `label` is the name that the column should have if an enclosure must put it out.
    pub fn reach(&mut self, column: &Column, label: &str) -> Reach {
        let Some(place) = self.places.get(&column.source) else { return Reach::Outside };
        self.reads.get_mut(place.depth.wrapping_sub(1)).into_iter().for_each(|reads| *reads += 1);
        let Some(exports) = place.enclosure.and_then(|number| self.enclosures.get_mut(number)) else {
            return Reach::Direct { name: place.name.clone(), is_nullable: place.is_nullable };
        };
        let position = *exports.positions.entry(column.clone()).or_insert_with(|| {
            exports.columns.push((column.clone(), exports.labels.add(if label.is_empty() { "row" } else { label })));
            exports.columns.len() - 1
        });
        let label = exports.columns.get(position).map(|(_, label)| label.clone()).unwrap_or_default();
        Reach::Exported { enclosure: place.name.clone(), label }
    }

    /// The name of a source's column. Of several with one name, those that are read get their own.
    pub fn label(&mut self, sources: &Sources, source: SourceId, position: usize) -> String {
        let columns = &sources.get(source).columns;
        if sources.get(source).range.is_some() {
            return columns.get(position).map(|column| column.name.clone()).unwrap_or_default();
        }
        let labels = self.labels.entry(source).or_insert_with(|| {
            let mut distinct = Distinct::default();
            let is_first: Vec<_> = columns.iter().map(|column| distinct.names.insert(column.name.clone())).collect();
            let read: HashSet<_> = (0..columns.len()).filter(|&at| sources.is_used(source, Field::At(at))).collect();
            let read: HashSet<_> = read.iter().filter_map(|&at| Some(&columns.get(at)?.name)).collect();
            let label = |(column, is_first): (&crate::rewrite::bind::Attribute, bool)| match is_first
                || !read.contains(&column.name)
            {
                true => column.name.clone(),
                false => distinct.add(&column.name),
            };
            columns.iter().zip(is_first).map(label).collect()
        });
        labels.get(position).cloned().unwrap_or_default()
    }
}
