//! The bytes of an XML file to a tree of elements. Namespaces and letter case make no difference to a name.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use quick_xml::Reader;
use quick_xml::escape::unescape;
use quick_xml::events::{BytesStart, Event};

const MAX_DEPTH: usize = 90;

#[derive(Default)]
pub struct Element {
    pub tag: String,
    /// Its `i:type`.
    pub subtype: String,
    pub content: String,
    pub children: Vec<Element>,
}

impl Element {
    pub fn is(&self, tag: &str) -> bool {
        self.tag.eq_ignore_ascii_case(tag)
    }

    pub fn child(&self, tag: &str) -> Option<&Self> {
        self.children.iter().find(|child| child.is(tag))
    }

    /// The value of a property, unless it is absent or blank.
    pub fn text(&self, tag: &str) -> Option<&str> {
        self.child(tag).map(|child| child.content.trim()).filter(|text| !text.is_empty())
    }

    pub fn has(&self, tag: &str, value: &str) -> bool {
        self.text(tag).is_some_and(|text| text.eq_ignore_ascii_case(value))
    }

    pub fn name(&self) -> &str {
        self.text("Name").unwrap_or_default()
    }

    pub fn list<'a>(&'a self, tag: &'a str) -> impl Iterator<Item = &'a Self> {
        self.children.iter().filter(move |child| child.is(tag)).flat_map(|list| &list.children)
    }

    /// The item of a list that has this name.
    pub fn item<'a>(&'a self, list: &'a str, name: &str) -> Option<&'a Self> {
        self.list(list).find(|item| item.has("Name", name))
    }

    /// Its X++ methods.
    pub fn methods(&self) -> impl Iterator<Item = &Self> {
        self.child("SourceCode").into_iter().flat_map(|code| code.list("Methods"))
    }

    fn opened_by(start: &BytesStart<'_>) -> Result<Self, String> {
        let mut element = Self { tag: start.local_name().into_inner().into(), ..Self::default() };
        for attribute in start.attributes() {
            let attribute = attribute.map_err(|error| error.to_string())?;
            if attribute.key.local_name().into_inner() == "type" {
                element.subtype = attribute.value.rsplit(':').next().unwrap_or_default().trim().into();
            }
        }
        Ok(element)
    }
}

/// The root element, unless `wanted` turns its tag down. Then the rest of the file is not looked at.
pub fn parse(bytes: &[u8], wanted: impl Fn(&str) -> bool) -> Result<Option<Element>, String> {
    let (text, encoding, malformed) = encoding_of(bytes)?.decode(bytes);
    let mut reader = Reader::from_str(&text);
    reader.config_mut().expand_empty_elements = true;
    let (mut open, mut root) = (Vec::<Element>::new(), None);
    loop {
        let event = reader.read_event();
        let at_line = |cause: String| {
            let before = text.bytes().take(reader.buffer_position() as usize);
            format!("invalid XML in line {}: {cause}", 1 + before.filter(|&byte| byte == b'\n').count())
        };
        let content = match event.map_err(|error| at_line(error.to_string()))? {
            Event::Start(_) if root.is_some() => return Err(at_line("a second root element".into())),
            Event::Start(_) if open.len() == MAX_DEPTH => return Err(at_line(format!("over {MAX_DEPTH} levels deep"))),
            Event::Start(start) if open.is_empty() && !wanted(start.local_name().into_inner()) => return Ok(None),
            Event::Start(_) if malformed => {
                return Err(format!("it is not valid {}: declare its encoding, or save it as UTF-8", encoding.name()));
            }
            Event::Start(start) => {
                open.push(Element::opened_by(&start).map_err(at_line)?);
                continue;
            }
            Event::End(_) => {
                match (open.pop(), open.last_mut()) {
                    (closed, Some(parent)) => parent.children.extend(closed),
                    (closed, None) => root = closed,
                }
                continue;
            }
            Event::Text(text) => text.xml10_content().into_owned(),
            Event::CData(text) => text.xml10_content().into_owned(),
            Event::GeneralRef(name) => {
                let reference = format!("&{};", name.into_inner());
                unescape(&reference).map_err(|error| at_line(error.to_string()))?.into_owned()
            }
            Event::Eof => return root.map(Some).ok_or_else(|| at_line("it ends before its root element does".into())),
            Event::Empty(_) | Event::Comment(_) | Event::Decl(_) | Event::PI(_) | Event::DocType(_) => continue,
        };
        if let Some(element) = open.last_mut() {
            element.content.push_str(&content);
        }
    }
}

/// A byte-order mark overrides this.
fn encoding_of(bytes: &[u8]) -> Result<&'static Encoding, String> {
    match bytes {
        [0, _, ..] => return Ok(UTF_16BE),
        [_, 0, ..] => return Ok(UTF_16LE),
        _ => {}
    }
    let head = String::from_utf8_lossy(bytes.get(..200).unwrap_or(bytes));
    let Ok(Event::Decl(declaration)) = Reader::from_str(head.trim_start()).read_event() else { return Ok(UTF_8) };
    let Some(Ok(label)) = declaration.encoding() else { return Ok(UTF_8) };
    // A declaration that can be read as ASCII is not in UTF-16, whatever it says.
    let known = Encoding::for_label_no_replacement(label.as_bytes()).map(Encoding::output_encoding);
    known.ok_or_else(|| format!("it declares the unknown encoding `{label}`: save it as UTF-8"))
}
