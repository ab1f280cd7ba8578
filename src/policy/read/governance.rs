//! Entry points, segregation of duties, configuration keys and licence codes.

use std::collections::BTreeMap;

use chrono::{DateTime, NaiveDate, Utc};

use super::{Reader, Record, declarations};
use crate::policy::{
    ConfigurationKey, Diagnostic, EntryPoint, Level, LicenseCode, Placed, Role, Segregation, conflicts, cycles, format,
    sql,
};

const MAX_PREREQUISITES: usize = 5;

impl Reader<'_> {
    pub fn entry_point(&mut self, record: Record<'_>) -> Option<EntryPoint> {
        Some(EntryPoint {
            about: record.about(),
            statements: record.list("statements").filter_map(|text| sql::statement(text, self.errors)).collect(),
            tables: self.grants(record, "tables", "table"),
            associated: self.references(record, "associated", "entry_points", "entry point"),
            view_user_license: record.choice("view_user_license").unwrap_or_default(),
            maintain_user_license: record.choice("maintain_user_license").unwrap_or_default(),
            configuration_key: self.configuration_key(record, "configuration_key"),
        })
    }

    pub fn granted_entry_points(&mut self, privilege: Record<'_>) -> Vec<(Placed<String>, Level)> {
        let grants = self.grants(privilege, "entry_points", "entry point");
        grants.iter().for_each(|(name, _)| self.refer(name, "entry_points", "entry point", None));
        grants
    }

    pub fn segregation(&mut self, record: Record<'_>, roles: &BTreeMap<String, Role>) -> Option<Segregation> {
        let approved = self.each_once::<String, _>("approval", record.named("approved"), |reader, entry| {
            reader.check_approved(&entry.key);
            entry.value.text()
        });
        let duties = <[_; 2]>::try_from(self.references(record, "duties", "duties", "duty")).ok();
        let Some(duties) = duties.filter(|[first, second]| first.value != second.value) else {
            let error = Diagnostic::error("`duties` must name two different duties");
            self.errors.push(error.at(&record.entry("duties")?.key.place).help("write one rule for each pair"));
            return None;
        };
        Some(Segregation {
            about: record.about(),
            severity: record.choice("severity").unwrap_or_default(),
            approved: approved.into_iter().map(|(name, reason)| (name.value, reason)).collect(),
            holders: duties.each_ref().map(|duty| conflicts::holders(roles, duty)),
            duties,
        })
    }

    fn check_approved(&mut self, name: &Placed<String>) {
        let documents = self.documents;
        let known =
            || declarations(documents, "users").chain(declarations(documents, "roles")).map(|it| it.key.as_str());
        // These bring users whom no file lists.
        let mut sections = documents.iter().flat_map(|document| document.entries());
        let has_strangers = sections.any(|section| matches!(section.key.as_str(), "role_assignments" | "groups"));
        if !has_strangers && !known().any(|known| known == name.value) {
            self.unknown(Diagnostic::error(format!("unknown user or role `{}`", name.value)), name, known());
        }
    }

    pub fn configuration_key(&mut self, record: Record<'_>, key: &str) -> Option<Placed<String>> {
        record.text(key).inspect(|name| self.refer(name, "configuration_keys", "configuration key", None))
    }

    pub fn configuration_keys(&mut self) -> BTreeMap<String, ConfigurationKey> {
        let keys = self.section::<String, _>("configuration_keys", &format::CONFIGURATION_KEY, |reader, record| {
            let license_code = record.text("license_code");
            Some(ConfigurationKey {
                about: record.about(),
                enabled: record.flag("enabled").unwrap_or(true),
                parent: reader.configuration_key(record, "parent"),
                license_code: license_code.inspect(|name| reader.refer(name, "license_codes", "licence code", None)),
            })
        });
        let uses = keys.iter().map(|(name, key)| (name.as_str(), key.parent.as_slice())).collect();
        self.errors.extend(cycles::find("configuration keys", &uses));
        keys
    }

    pub fn license_codes(&mut self) -> BTreeMap<String, LicenseCode> {
        let codes = self.section::<String, _>("license_codes", &format::LICENSE_CODE, Self::license_code);
        let uses = codes.iter().map(|(name, code)| (name.as_str(), code.prerequisites.as_slice())).collect();
        self.errors.extend(cycles::find("licence codes", &uses));
        codes
    }

    fn license_code(&mut self, record: Record<'_>) -> Option<LicenseCode> {
        let prerequisites = self.references(record, "prerequisites", "license_codes", "licence code");
        if let Some(extra) = prerequisites.get(MAX_PREREQUISITES) {
            let error = Diagnostic::error(format!("a licence code has at most {MAX_PREREQUISITES} prerequisites"));
            self.errors.push(error.at(&extra.place).help("a prerequisite can have prerequisites of its own"));
        }
        let expires = record.text("expires").and_then(|text| {
            let moment = last_moment(&text);
            if moment.is_none() {
                let error = Diagnostic::error(format!("`{}` is not a date", text.value)).at(&text.place);
                self.errors.push(error.help("write it as `2030-12-31`, or as `2030-12-31T18:00:00+01:00`"));
            }
            Some(text.place.holding(moment?))
        });
        Some(LicenseCode { about: record.about(), expires, prerequisites })
    }
}

fn last_moment(text: &str) -> Option<DateTime<Utc>> {
    match NaiveDate::parse_from_str(text, "%Y-%m-%d") {
        // `31-12-30` would be a day of the year 31.
        Ok(day) if text.find('-') == Some(4) => Some(day.and_hms_nano_opt(23, 59, 59, 999_999_999)?.and_utc()),
        _ => Some(DateTime::parse_from_rfc3339(text).ok()?.to_utc()),
    }
}
