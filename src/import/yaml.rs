//! Writes YAML with comments. Whatever a name, a label or a comment holds, it is read back as that text.

use std::fmt::{self, Display, Formatter};

#[derive(Default)]
pub struct Mapping(Vec<Line>);

enum Line {
    Comment(String),
    Entry(String, Value),
}

enum Value {
    Bare(String),
    Text(String),
    List(Vec<String>),
    Mapping(Mapping),
}

/// A list that is longer than this gets a line for each item.
const MAX_FLOW_BYTES: usize = 80;

impl Mapping {
    pub fn comment(&mut self, text: impl Into<String>) -> &mut Self {
        self.0.push(Line::Comment(text.into()));
        self
    }

    pub fn text(&mut self, key: &str, text: impl Into<String>) -> &mut Self {
        self.entry(key, Value::Text(text.into()))
    }

    pub fn optional(&mut self, key: &str, text: Option<impl Into<String>>) -> &mut Self {
        match text {
            Some(text) => self.text(key, text),
            None => self,
        }
    }

    pub fn flag(&mut self, key: &str, flag: bool) -> &mut Self {
        self.entry(key, Value::Bare(flag.to_string()))
    }

    pub fn number(&mut self, key: &str, number: u32) -> &mut Self {
        self.entry(key, Value::Bare(number.to_string()))
    }

    /// An empty one is left out.
    pub fn list(&mut self, key: &str, items: impl IntoIterator<Item: Into<String>>) -> &mut Self {
        let items: Vec<_> = items.into_iter().map(Into::into).collect();
        if items.is_empty() { self } else { self.entry(key, Value::List(items)) }
    }

    /// An empty one is left out.
    pub fn section(&mut self, key: &str, mapping: Self) -> &mut Self {
        if mapping.is_empty() { self } else { self.declare(key, mapping) }
    }

    pub fn declare(&mut self, name: &str, mapping: Self) -> &mut Self {
        self.entry(name, Value::Mapping(mapping))
    }

    pub fn extend(&mut self, more: Self) -> &mut Self {
        self.0.extend(more.0);
        self
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn entry(&mut self, key: &str, value: Value) -> &mut Self {
        self.0.push(Line::Entry(key.into(), value));
        self
    }

    fn write(&self, out: &mut Formatter<'_>, indent: &str) -> fmt::Result {
        for line in &self.0 {
            match line {
                Line::Comment(text) => {
                    for line in text.split('\n') {
                        writeln!(out, "{indent}{}", format!("# {}", line.replace(needs_escape, " ")).trim_end())?;
                    }
                }
                Line::Entry(key, value) => {
                    write!(out, "{indent}{}:", scalar(key, false))?;
                    value.write(out, &format!("{indent}  "))?;
                }
            }
        }
        Ok(())
    }
}

impl Display for Mapping {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        self.write(out, "")
    }
}

impl Value {
    fn write(&self, out: &mut Formatter<'_>, indent: &str) -> fmt::Result {
        match self {
            Self::Bare(word) => writeln!(out, " {word}"),
            Self::Text(text) if fits_a_block(text) => {
                writeln!(out, " |-")?;
                text.split('\n').try_for_each(|line| writeln!(out, "{indent}{line}"))
            }
            Self::Text(text) => writeln!(out, " {}", scalar(text, false)),
            Self::List(items) => {
                let flow = items.iter().map(|item| scalar(item, true)).collect::<Vec<_>>().join(", ");
                if flow.len() <= MAX_FLOW_BYTES {
                    return writeln!(out, " [{flow}]");
                }
                writeln!(out)?;
                items.iter().try_for_each(|item| writeln!(out, "{indent}- {}", scalar(item, false)))
            }
            Self::Mapping(mapping) if mapping.is_empty() => writeln!(out, " {{}}"),
            Self::Mapping(mapping) => writeln!(out).and_then(|()| mapping.write(out, indent)),
        }
    }
}

fn fits_a_block(text: &str) -> bool {
    text.contains('\n') && text.trim() == text && !text.contains(|c| c != '\n' && needs_escape(c))
}

fn scalar(text: &str, in_flow: bool) -> String {
    // Editors and other YAML readers take these for something other than text.
    let typed = ["null", "true", "false", "yes", "no", "on", "off", "y", "n"].contains(&&*text.to_lowercase());
    let marks = if in_flow { "_." } else { "_. ,;*=<>()'/-" };
    let plain = text.starts_with(char::is_alphabetic)
        && !text.ends_with(' ')
        && text.chars().all(|c| c.is_alphanumeric() || marks.contains(c));
    if plain && !typed {
        return text.into();
    }
    if text.contains(['"', '\\']) && !text.contains(needs_escape) {
        return format!("'{}'", text.replace('\'', "''"));
    }
    let escaped = text.chars().map(|c| match c {
        '"' | '\\' => format!("\\{c}"),
        c if needs_escape(c) => format!("\\u{:04x}", u32::from(c)),
        c => c.into(),
    });
    format!("\"{}\"", escaped.collect::<String>())
}

fn needs_escape(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}' | '\u{2029}' | '\u{feff}' | '\u{fffe}' | '\u{ffff}')
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::policy::{self, SourceFile};

    #[test]
    fn any_text_is_read_back_as_it_was() {
        let texts = "no|007|null|~|<<|a: b|a #b|*a|&a|!a|- a|[a], b|'a'|\"a\"|a\\|@SYS1| a |Иванов|a\nb|a\n\n  b: c|a\r\nb\
                     |a\n|\ta|a\u{85}b|a\u{2028}b|\u{feff}a|a\u{7f}|%a|a\n---\nusers: {}";
        for text in texts.split('|') {
            let [mut role, mut roles, mut user, mut users, mut file] = [(); 5].map(|()| Mapping::default());
            role.comment(text).text("label", text);
            roles.declare(text, role);
            user.list("roles", [text]);
            users.declare("ann", user);
            file.section("roles", roles).section("users", users);
            let source = Arc::new(SourceFile { path: "a.yaml".into(), text: file.to_string() });
            let model = policy::merge(&[source]).unwrap_or_else(|errors| panic!("{}", policy::render(&errors, false)));
            assert_eq!(model.roles[text].about.label.as_deref(), Some(text), "{file}");
            assert_eq!(model.users["ann"].roles[0].value, text, "{file}");
        }
    }
}
