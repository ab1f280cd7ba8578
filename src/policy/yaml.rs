//! YAML text to a tree that knows its places. Scalars stay as written, so `no` and `007` are names like any other.

use std::collections::{HashMap, HashSet};
use std::rc::Rc;
use std::sync::Arc;

use granit_parser::{ErrorKind, Event, Parser, ScalarStyle, ScanError, Span};

use super::{Diagnostic, Place, Placed, SourceFile};

const MAX_DEPTH: usize = 100;
/// How many values the aliases of one file may stand for. Nested aliases grow exponentially.
const MAX_ALIASED: usize = 1_000_000;
/// A long scalar counts as several values.
const BYTES_PER_VALUE: usize = 32;

type Parsed<T> = Result<T, Box<Diagnostic>>;

pub struct Yaml {
    pub value: Value,
    /// All of a scalar, or the start of a list or mapping.
    pub place: Place,
    /// The count of values in it, and their depth, with aliases expanded.
    size: usize,
    depth: usize,
}

pub enum Value {
    /// Nothing, `~` or `null`, with its spelling for where only a name makes sense.
    Null(String),
    Text(String),
    List(Vec<Rc<Yaml>>),
    /// With merge keys resolved and duplicates kept.
    Mapping(Vec<Entry>),
}

#[derive(Clone)]
pub struct Entry {
    pub key: Placed<String>,
    pub value: Rc<Yaml>,
}

impl Yaml {
    /// A scalar as it is written, unless it is blank.
    pub fn text(&self) -> Option<Placed<String>> {
        match &self.value {
            Value::Text(text) | Value::Null(text) if !text.trim().is_empty() => Some(self.place.holding(text.clone())),
            _ => None,
        }
    }

    pub fn items(&self) -> &[Rc<Yaml>] {
        if let Value::List(items) = &self.value { items } else { &[] }
    }

    pub fn entries(&self) -> &[Entry] {
        if let Value::Mapping(entries) = &self.value { entries } else { &[] }
    }
}

/// The documents of `file`. Nothing after a mistake in YAML's own syntax can be trusted, so there is one error at most.
pub fn parse(file: &Arc<SourceFile>) -> Parsed<Vec<Rc<Yaml>>> {
    let whole = Place { file: file.clone(), span: 0..file.text.len() };
    let mut tree = Tree::default();
    for event in Parser::new_from_str(&file.text) {
        let (event, span) = event.map_err(|error| syntax_error(&whole, &error))?;
        tree.take(event, place_of(&whole, &span))?;
    }
    Ok(tree.finished)
}

#[derive(Default)]
struct Tree {
    /// The children of every open collection, after the documents so far.
    finished: Vec<Rc<Yaml>>,
    open: Vec<Open>,
    anchors: HashMap<usize, Rc<Yaml>>,
    aliased: usize,
}

struct Open {
    place: Place,
    anchor: usize,
    first_child: usize,
}

impl Tree {
    fn take(&mut self, event: Event<'_>, place: Place) -> Parsed<()> {
        if event.tag().is_some_and(|tag| !tag.is_yaml_core_schema()) {
            return Err(mistake(&place, "YAML tags are not supported", "put a value that starts with `!` in quotes"));
        }
        match event {
            Event::Scalar { value, style, anchor_id, tag, .. } => {
                let size = 1 + value.len() / BYTES_PER_VALUE;
                let value = match style {
                    ScalarStyle::Plain { implicit: true, .. } => Value::Null(String::new()),
                    ScalarStyle::Plain { .. } if tag.is_none() && matches!(&*value, "~" | "null" | "Null" | "NULL") => {
                        Value::Null(value.into_owned())
                    }
                    _ => Value::Text(value.into_owned()),
                };
                self.finish(Yaml { value, place, size, depth: 0 }, anchor_id);
            }
            Event::SequenceStart { anchor_id, .. } | Event::MappingStart { anchor_id, .. } => {
                self.open.push(Open { place, anchor: anchor_id, first_child: self.finished.len() });
            }
            Event::SequenceEnd { .. } => self.close(|items| Ok(Value::List(items)))?,
            Event::MappingEnd { .. } => self.close(mapping)?,
            Event::Alias { anchor_id, .. } => self.alias(anchor_id, &place)?,
            Event::StreamStart { .. }
            | Event::StreamEnd { .. }
            | Event::DocumentStart { .. }
            | Event::DocumentEnd { .. } => {}
            _ => return Err(mistake(&place, "this YAML is not supported", "use mappings, lists and scalars")),
        }
        Ok(())
    }

    fn close(&mut self, make: fn(Vec<Rc<Yaml>>) -> Parsed<Value>) -> Parsed<()> {
        let Some(Open { place, anchor, first_child }) = self.open.pop() else { return Ok(()) };
        let children = self.finished.split_off(first_child);
        let size = 1 + children.iter().map(|child| child.size).sum::<usize>();
        let depth = 1 + children.iter().map(|child| child.depth).max().unwrap_or(0);
        if depth > MAX_DEPTH {
            return Err(too_deep(&place));
        }
        self.finish(Yaml { value: make(children)?, place, size, depth }, anchor);
        Ok(())
    }

    fn alias(&mut self, anchor: usize, place: &Place) -> Parsed<()> {
        let Some(target) = self.anchors.get(&anchor) else {
            return Err(mistake(place, "this alias stands inside its own anchor", "a value cannot hold itself"));
        };
        self.aliased += target.size;
        if self.aliased > MAX_ALIASED {
            let message = format!("the aliases of this file stand for more than {MAX_ALIASED} values");
            return Err(mistake(place, &message, "share rights through a role or a duty instead"));
        }
        self.finished.push(target.clone());
        Ok(())
    }

    fn finish(&mut self, yaml: Yaml, anchor: usize) {
        let yaml = Rc::new(yaml);
        if anchor != 0 {
            self.anchors.insert(anchor, yaml.clone());
        }
        self.finished.push(yaml);
    }
}

/// Pairs keys with values. A mapping's own keys win over merged ones, and an earlier merge over a later one.
fn mapping(children: Vec<Rc<Yaml>>) -> Parsed<Value> {
    let (mut entries, mut merged) = (Vec::new(), Vec::new());
    for [key, value] in children.as_chunks().0 {
        let Some(key) = key.text() else {
            return Err(mistake(&key.place, "expected a name before the colon", "a key is a piece of text"));
        };
        if key.place.file.text.get(key.place.span.clone()) != Some("<<") {
            entries.push(Entry { key, value: value.clone() });
            continue;
        }
        let sources = if let Value::List(items) = &value.value { items } else { std::slice::from_ref(value) };
        if !sources.iter().all(|source| matches!(source.value, Value::Mapping(_))) {
            return Err(mistake(&key.place, "`<<` merges only mappings", "write `<<: *name` or `<<: [*one, *two]`"));
        }
        merged.extend(sources);
    }
    for source in merged {
        let stated: HashSet<&str> = entries.iter().map(|entry| entry.key.as_str()).collect();
        let new: Vec<_> = source.entries().iter().filter(|e| !stated.contains(e.key.as_str())).cloned().collect();
        entries.extend(new);
    }
    Ok(Value::Mapping(entries))
}

fn place_of(whole: &Place, span: &Span) -> Place {
    let range = span.byte_range().unwrap_or(0..0);
    // A block scalar's span runs on to the next key.
    let length = whole.file.text.get(range.clone()).map_or(0, |text| text.trim_end().len());
    whole.with_span(range.start..range.start + length)
}

fn syntax_error(whole: &Place, error: &ScanError) -> Box<Diagnostic> {
    let text = &whole.file.text;
    let offset = error.marker().byte_offset().unwrap_or(0);
    let line_start = text.get(..offset).and_then(|before| before.rfind('\n')).map_or(0, |newline| newline + 1);
    // These errors point at the start of a scalar, and the tab is on a later line.
    let in_scalar = matches!(error.kind(), ErrorKind::TabInPlainScalar | ErrorKind::TabAtBlockScalarStart);
    let lines =
        std::iter::once(line_start).chain(text.match_indices('\n').map(|(at, _)| at + 1).filter(|&at| at > offset));
    let tab = lines.take(if in_scalar { usize::MAX } else { 1 }).find_map(|start| {
        let rest = text.get(start..)?.trim_start_matches(' ');
        rest.starts_with('\t').then_some(text.len() - rest.len())
    });
    let place = whole.with_span(tab.map_or(offset..offset, |at| at..at + 1));
    if let Some(error) = pasted(whole, offset) {
        return error;
    }

    let help = match error.kind() {
        ErrorKind::RecursionLimitExceeded => return too_deep(&place),
        _ if tab.is_some() => {
            return mistake(&place, "YAML does not allow tabs in indentation", "indent with spaces");
        }
        ErrorKind::UnknownAnchor => "an anchor (`&name`) comes before its aliases, in the same document",
        ErrorKind::UnclosedQuotedScalar | ErrorKind::UnclosedFlowCollection { .. } => "close it",
        // The parser's own message quotes the character, which may be the first of a password.
        ErrorKind::UnexpectedCharacter { .. } => {
            return mistake(&place, "invalid YAML: a value cannot start with this character", "put it in quotes");
        }
        _ => "check the indentation; text that holds `: ` or starts with a quote goes in a `|` block",
    };
    mistake(&place, &format!("invalid YAML: {}", error.info()), help)
}

/// What comes along with text from a web page, if it stands on the line of `offset` or before it.
fn pasted(whole: &Place, offset: usize) -> Option<Box<Diagnostic>> {
    let text = &whole.file.text;
    let line_end = offset + text.get(offset..)?.find('\n').unwrap_or(text.len() - offset);
    let read = text.get(..line_end)?;
    let fence =
        read.match_indices("```").map(|(at, _)| at).find(|&at| at == 0 || read.as_bytes().get(at - 1) == Some(&b'\n'));
    if let Some(at) = fence {
        return Some(mistake(
            &whole.with_span(at..at + 3),
            "this is a Markdown code fence, not YAML",
            "delete the line",
        ));
    }
    let at = 1 + [":\u{a0}", "\n\u{a0}"].iter().filter_map(|pair| read.find(pair)).min()?;
    Some(mistake(&whole.with_span(at..at + 2), "this is a no-break space", "replace each with an ordinary space"))
}

fn too_deep(place: &Place) -> Box<Diagnostic> {
    mistake(place, &format!("nested deeper than {MAX_DEPTH} levels"), "shorten the chain of constrained tables")
}

fn mistake(place: &Place, message: &str, help: &str) -> Box<Diagnostic> {
    Diagnostic::error(message).at(place).help(help).into()
}
