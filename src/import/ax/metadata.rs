//! The objects in a folder of metadata, by kind and name, with their extensions merged in.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::fs;
use std::path::Path;

use walkdir::WalkDir;

use super::Finding;
use super::xml::{self, Element};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Policy,
    Query,
    Role,
    Duty,
    Privilege,
    Table,
    Enum,
    Display,
    Action,
    Output,
    ConfigurationKey,
    LicenseCode,
}

const TAGS: [(&str, Kind); 13] = [
    ("AxSecurityPolicy", Kind::Policy),
    ("AxQuery", Kind::Query),
    // A query's extension is an `AxQuerySimpleExtension`.
    ("AxQuerySimple", Kind::Query),
    ("AxSecurityRole", Kind::Role),
    ("AxSecurityDuty", Kind::Duty),
    ("AxSecurityPrivilege", Kind::Privilege),
    ("AxTable", Kind::Table),
    ("AxEnum", Kind::Enum),
    ("AxMenuItemDisplay", Kind::Display),
    ("AxMenuItemAction", Kind::Action),
    ("AxMenuItemOutput", Kind::Output),
    ("AxConfigurationKey", Kind::ConfigurationKey),
    ("AxLicenseCode", Kind::LicenseCode),
];

/// The lists to which an extension simply adds.
const ADDITIVE: [&str; 11] = [
    "Duties",
    "Privileges",
    "SubRoles",
    "DirectAccessPermissions",
    "Fields",
    "Relations",
    "Indexes",
    "FullTextIndexes",
    "FieldGroups",
    "FieldGroupExtensions",
    "Mappings",
];

impl Kind {
    pub fn tag(self) -> &'static str {
        TAGS.iter().find(|(_, kind)| *kind == self).map_or("", |(tag, _)| tag)
    }

    /// The kind of object that a root element declares or extends, and whether it extends.
    fn of(tag: &str) -> Option<(Self, bool)> {
        let tag = tag.to_ascii_lowercase();
        let base = tag.strip_suffix("extension").unwrap_or(&tag);
        let (_, kind) = TAGS.iter().find(|(known, _)| known.eq_ignore_ascii_case(base))?;
        // An extensible enum's numbers are not in its files, so its extensions have nothing to add.
        Some((*kind, base != tag)).filter(|found| *found != (Self::Enum, true))
    }
}

pub struct Object {
    pub kind: Kind,
    /// Its path below the folder.
    pub file: String,
    pub xml: Element,
    /// What other files say of it that could not be merged.
    pub flaws: Vec<Finding>,
}

#[derive(Default)]
pub struct Metadata {
    objects: BTreeMap<(Kind, String), Object>,
    /// The files that gave no object, though they may have been meant to.
    pub unread: Vec<Finding>,
}

impl Metadata {
    pub fn read(path: &Path, mut progress: impl FnMut()) -> Result<Self, String> {
        fs::metadata(path).map_err(|error| format!("cannot read {}: {error}", path.display()))?;
        let (mut metadata, mut extensions) = (Self::default(), Vec::new());
        let shown = |file: &Path| {
            let below = file.strip_prefix(path).ok().filter(|below| !below.as_os_str().is_empty());
            below.unwrap_or(file).display().to_string()
        };
        // A leading dot marks a version control's copies, and macOS's `._Name.xml`.
        let walk = WalkDir::new(path).follow_links(true).sort_by_file_name().into_iter();
        for entry in walk.filter_entry(|it| it.depth() == 0 || !it.file_name().as_encoded_bytes().starts_with(b".")) {
            let (file, read) = match entry {
                Ok(entry) if entry.file_type().is_file() && is_xml(entry.path()) => {
                    let bytes = fs::read(entry.path()).map_err(|error| error.to_string());
                    (shown(entry.path()), bytes.and_then(|bytes| xml::parse(&bytes, |tag| Kind::of(tag).is_some())))
                }
                Ok(_) => continue,
                Err(error) => (shown(error.path().unwrap_or(path)), Err(error.to_string())),
            };
            progress();
            match read.map(|xml| xml.and_then(|xml| Some((Kind::of(&xml.tag)?, xml)))) {
                Ok(None) => {}
                Ok(Some((_, xml))) if xml.name().is_empty() => metadata.cannot_read(file, "it has no Name"),
                Ok(Some(((kind, true), xml))) => extensions.push(Object { kind, file, xml, flaws: Vec::new() }),
                Ok(Some(((kind, false), xml))) => metadata.add(Object { kind, file, xml, flaws: Vec::new() }),
                Err(cause) => metadata.cannot_read(file, &cause),
            }
        }
        extensions.into_iter().for_each(|extension| metadata.extend(extension));
        if metadata.objects.keys().all(|(kind, _)| matches!(kind, Kind::Query | Kind::Enum))
            && metadata.unread.is_empty()
        {
            return Err(format!("{} holds no security metadata, such as AxSecurityPolicy/*.xml", path.display()));
        }
        Ok(metadata)
    }

    pub fn get(&self, kind: Kind, name: &str) -> Option<&Object> {
        self.objects.get(&(kind, name.to_lowercase()))
    }

    pub fn all(&self, kind: Kind) -> impl Iterator<Item = &Object> {
        self.objects.range((kind, String::new())..).map(|(_, object)| object).take_while(move |it| it.kind == kind)
    }

    fn cannot_read(&mut self, file: String, cause: &str) {
        self.unread.push(Finding { file, text: format!("{cause}; repair the file and import again") });
    }

    fn add(&mut self, object: Object) {
        match self.objects.entry((object.kind, object.xml.name().to_lowercase())) {
            Entry::Vacant(free) => drop(free.insert(object)),
            Entry::Occupied(first) => {
                let (name, used) = (object.xml.name(), &first.get().file);
                let text = format!("`{name}` is also in {used}, and only that was read; keep one and import again");
                self.unread.push(Finding { file: object.file, text });
            }
        }
    }

    fn extend(&mut self, extension: Object) {
        let name = extension.xml.name().split('.').next().unwrap_or_default().to_owned();
        let Some(base) = self.objects.get_mut(&(extension.kind, name.to_lowercase())) else {
            let text = format!("it extends `{name}`, which is missing; add that {} file", extension.kind.tag());
            return self.unread.push(Finding { file: extension.file, text });
        };
        for part in extension.xml.children.into_iter().filter(|part| !part.children.is_empty()) {
            if ADDITIVE.iter().any(|list| part.is(list)) {
                base.xml.children.push(part);
            } else if part.is("PropertyModifications") {
                for change in &part.children {
                    let content = change.text("Value").unwrap_or_default().into();
                    base.xml.children.insert(0, Element { tag: change.name().into(), content, ..Element::default() });
                }
            } else {
                let text = format!("its {} are not merged into `{name}`; apply them by hand", part.tag);
                base.flaws.push(Finding { file: extension.file.clone(), text });
            }
        }
    }
}

fn is_xml(path: &Path) -> bool {
    path.extension().is_some_and(|end| end.eq_ignore_ascii_case("xml"))
}
