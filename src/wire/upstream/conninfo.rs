//! libpq's connection strings: a URL or `key=value` pairs, with its variables and files for what they leave out.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::{fs, io};

use percent_encoding::percent_decode_str;

use crate::policy::closest;

/// Each keyword that is understood, with the variable that stands in for it.
const KEYWORDS: &[(&str, &str)] = &[
    ("channel_binding", "PGCHANNELBINDING"),
    ("connect_timeout", "PGCONNECT_TIMEOUT"),
    ("dbname", "PGDATABASE"),
    ("gssencmode", "PGGSSENCMODE"),
    ("host", "PGHOST"),
    ("hostaddr", "PGHOSTADDR"),
    ("keepalives", ""),
    ("keepalives_count", ""),
    ("keepalives_idle", ""),
    ("keepalives_interval", ""),
    ("load_balance_hosts", "PGLOADBALANCEHOSTS"),
    ("max_protocol_version", "PGMAXPROTOCOLVERSION"),
    ("min_protocol_version", ""),
    ("options", "PGOPTIONS"),
    ("passfile", "PGPASSFILE"),
    ("password", "PGPASSWORD"),
    ("port", "PGPORT"),
    ("service", "PGSERVICE"),
    ("ssl_max_protocol_version", "PGSSLMAXPROTOCOLVERSION"),
    ("ssl_min_protocol_version", "PGSSLMINPROTOCOLVERSION"),
    ("sslcert", "PGSSLCERT"),
    ("sslcertmode", "PGSSLCERTMODE"),
    ("sslcrl", "PGSSLCRL"),
    ("sslcrldir", "PGSSLCRLDIR"),
    ("sslkey", "PGSSLKEY"),
    ("sslmode", "PGSSLMODE"),
    ("sslnegotiation", "PGSSLNEGOTIATION"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslsni", "PGSSLSNI"),
    ("target_session_attrs", "PGTARGETSESSIONATTRS"),
    ("tcp_user_timeout", ""),
    ("user", "PGUSER"),
];
/// Each client chooses these for itself, or they are about what the proxy never uses.
const IGNORED: &[&str] = &[
    "application_name",
    "client_encoding",
    "fallback_application_name",
    "gssdelegation",
    "gsslib",
    "krbsrvname",
    "sslcompression",
];
/// To ignore one of these would drop a check that was asked for.
const UNSUPPORTED: &[(&str, &str)] =
    &[("require_auth", "PGREQUIREAUTH"), ("requirepeer", "PGREQUIREPEER"), ("sslpassword", "")];

/// An error names keywords and never a value: a password with a stray character ends up in any of them.
#[derive(Default)]
pub struct Conninfo(BTreeMap<String, String>);

impl Conninfo {
    pub fn read(text: &str, variable: impl Fn(&str) -> Option<String>) -> Result<Self, String> {
        let text = text.trim();
        let url = ["postgresql://", "postgres://"].iter().find_map(|scheme| text.strip_prefix(scheme));
        let mut values = BTreeMap::from_iter(url.map_or_else(|| pairs(text), url_pairs)?);
        let variable = |name: &str| Some(name).filter(|name| !name.is_empty()).and_then(&variable);
        if let Some(service) = values.get("service").cloned().or_else(|| variable("PGSERVICE")) {
            let file = variable("PGSERVICEFILE").map(PathBuf::from).or_else(|| in_home(".pg_service.conf"));
            let text = file.and_then(|file| fs::read_to_string(file).ok()).unwrap_or_default();
            let defaults = service_pairs(&text, &service).ok_or("the service file does not define this `service`")?;
            values = defaults.into_iter().chain(values).collect();
        }
        for (keyword, name) in KEYWORDS.iter().chain(UNSUPPORTED) {
            if let Some(value) = variable(name) {
                values.entry((*keyword).into()).or_insert(value);
            }
        }
        values.retain(|keyword, value| !value.is_empty() && !IGNORED.contains(&keyword.as_str()));
        let keywords = || KEYWORDS.iter().map(|(keyword, _)| *keyword);
        match values.keys().find(|own| !keywords().any(|keyword| keyword == *own)) {
            None => Ok(Self(values)),
            Some(own) if UNSUPPORTED.iter().any(|(keyword, _)| keyword == own) => {
                Err(format!("`{own}` is not supported"))
            }
            Some(own) => Err(match closest(own, keywords()) {
                Some(meant) => format!("unknown keyword; did you mean `{meant}`?"),
                None => format!("unknown keyword; the known ones are {}", Vec::from_iter(keywords()).join(", ")),
            }),
        }
    }

    pub fn get(&self, keyword: &str) -> Option<&str> {
        self.0.get(keyword).map(String::as_str)
    }

    pub fn list(&self, keyword: &str) -> Vec<&str> {
        self.get(keyword).map_or(Vec::new(), |list| list.split(',').map(str::trim).collect())
    }

    pub fn number(&self, keyword: &str) -> Result<Option<u32>, String> {
        self.get(keyword).map(|text| text.parse().map_err(|_| format!("`{keyword}` must be a number"))).transpose()
    }

    /// The first of `choices` is the default.
    pub fn choice<T: Copy>(&self, keyword: &str, choices: &[(&str, T)]) -> Result<T, String> {
        let chosen = choices.iter().find(|(name, _)| self.get(keyword).is_none_or(|value| value == *name));
        chosen.map(|(_, value)| *value).ok_or_else(|| {
            let names: Vec<_> = choices.iter().map(|(name, _)| *name).collect();
            format!("`{keyword}` must be one of {}", names.join(", "))
        })
    }

    /// The file that `keyword` names, or else `default` in the home folder, if that exists.
    pub fn file(&self, keyword: &str, default: &str) -> Option<PathBuf> {
        self.get(keyword).map(PathBuf::from).or_else(|| in_home(default).filter(|path| path.exists()))
    }

    /// `login` is the host, the port, the database and the user.
    pub fn password(&self, login: [&str; 4]) -> Password {
        let file = self.get("passfile").map(PathBuf::from).or_else(|| in_home(".pgpass"));
        let listed = || Password::Listed { file: file.unwrap_or_default(), login: login.map(Into::into) };
        self.get("password").map_or_else(listed, |password| Password::Given(password.into()))
    }
}

pub enum Password {
    Given(String),
    /// The file is read for each login, so that a password can be rotated.
    Listed {
        file: PathBuf,
        login: [String; 4],
    },
}

impl Password {
    pub fn read(&self) -> io::Result<String> {
        let (file, login) = match self {
            Self::Given(password) => return Ok(password.clone()),
            Self::Listed { file, login } => (file, login.each_ref().map(String::as_str)),
        };
        let cause = match fs::read_to_string(file).map(|text| password_in(&text, login)) {
            Ok(Some(password)) => return Ok(password),
            Ok(None) => "has no line for this login".into(),
            Err(error) => format!("cannot be read: {error}"),
        };
        Err(io::Error::other(format!(
            "it asks for a password; the URL and PGPASSWORD have none, and the passfile {} {cause}",
            file.display()
        )))
    }
}

pub fn in_home(name: &str) -> Option<PathBuf> {
    std::env::home_dir().map(|home| home.join(name))
}

type Pairs = Vec<(String, String)>;

fn url_pairs(url: &str) -> Result<Pairs, String> {
    // As in libpq, the login ends at an `@` before the first `/`, so a password may hold a `?`.
    let has_login = url.split('/').next().is_some_and(|start| start.contains('@'));
    let (login, rest) = url.split_once('@').filter(|_| has_login).unwrap_or(("", url));
    let (user, password) = login.split_once(':').unwrap_or((login, ""));
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (servers, database) = rest.split_once('/').unwrap_or((rest, ""));
    if servers.contains('@') || !has_login && servers.contains(':') && database.contains('@') {
        return Err("write `@` as %40 and `/` as %2F in a password".into());
    }
    let (mut hosts, mut ports) = (Vec::new(), Vec::new());
    for server in servers.split(',') {
        let (host, port) = match server.strip_prefix('[') {
            Some(rest) => rest.split_once(']').ok_or("an IPv6 address lacks its `]`")?,
            None => server.split_once(':').unwrap_or((server, "")),
        };
        hosts.push(host);
        ports.push(port.trim_start_matches(':'));
    }
    let (hosts, ports) = (hosts.join(","), ports.join(","));
    let mut all = vec![("user", user), ("password", password), ("dbname", database), ("host", &hosts)];
    all.push(("port", &ports));
    all.retain(|(_, value)| !value.is_empty());
    for parameter in query.split('&').filter(|parameter| !parameter.is_empty()) {
        let pair = parameter.split_once('=').ok_or("a parameter of the URL lacks its `=`")?;
        all.push(if pair == ("ssl", "true") { ("sslmode", "require") } else { pair });
    }
    let decode = |text| {
        let decoded = percent_decode_str(text).decode_utf8().ok().filter(|text| !text.contains('\0'));
        decoded.map(String::from).ok_or("the URL has an escape that is not text in UTF-8")
    };
    all.into_iter().map(|(keyword, value)| Ok((decode(keyword)?, decode(value)?))).collect()
}

fn pairs(mut text: &str) -> Result<Pairs, String> {
    let mut all = Vec::new();
    while !text.trim().is_empty() {
        let pair = text.split_once('=').filter(|(keyword, _)| !keyword.contains("://"));
        let (keyword, rest) = pair.ok_or("expected postgresql://user@host:port/database, or key=value pairs")?;
        let quoted = rest.trim_start().strip_prefix('\'');
        let (mut characters, mut value) = (quoted.unwrap_or(rest.trim_start()).chars(), String::new());
        loop {
            match characters.next() {
                Some('\\') => value.extend(characters.next()),
                Some('\'') if quoted.is_some() => break,
                Some(character) if quoted.is_some() || !character.is_whitespace() => value.push(character),
                None if quoted.is_some() => return Err("a quoted value lacks its end".into()),
                _ => break,
            }
        }
        all.push((keyword.trim().into(), value));
        text = characters.as_str();
    }
    Ok(all)
}

fn service_pairs(file: &str, service: &str) -> Option<Pairs> {
    let (mut lines, heading) = (file.lines().map(str::trim), format!("[{service}]"));
    lines.find(|line| *line == heading)?;
    let section = lines.take_while(|line| !line.starts_with('[')).filter(|line| !line.starts_with('#'));
    Some(section.filter_map(|line| line.split_once('=')).map(|(key, value)| (key.into(), value.into())).collect())
}

fn password_in(file: &str, login: [&str; 4]) -> Option<String> {
    file.lines().find_map(|line| {
        let (mut fields, mut characters) = (vec![String::new()], line.chars());
        while let Some(character) = characters.next() {
            match character {
                ':' => fields.push(String::new()),
                '\\' => fields.last_mut()?.extend(characters.next()),
                _ => fields.last_mut()?.push(character),
            }
        }
        let matches = login.iter().zip(&fields).all(|(own, field)| field == "*" || field == own);
        fields.into_iter().nth(4).filter(|_| matches)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Result<String, String> {
        let Conninfo(values) = Conninfo::read(text, |name| (name == "PGUSER").then(|| "env".into()))?;
        Ok(Vec::from_iter(values.iter().map(|(keyword, value)| format!("{keyword}={value}"))).join(" "))
    }

    #[test]
    fn both_forms_read_as_in_libpq() {
        for (text, expected) in [
            ("postgresql://", "user=env"),
            ("postgres://u:p%40?@h/d?ssl=true", "dbname=d host=h password=p@? sslmode=require user=u"),
            ("postgresql://a:1,[::1],b:3/?application_name=x", "host=a,::1,b port=1,,3 user=env"),
            ("postgresql://%2Frun%2Fpg/d?user=a@b&port=7", "dbname=d host=/run/pg port=7 user=a@b"),
            (r"host = h  password='a \'b' user=x\ y dbname=''", "host=h password=a 'b user=x y"),
        ] {
            assert_eq!(read(text).as_deref(), Ok(expected), "{text}");
        }
    }

    #[test]
    fn an_error_names_the_cause_and_no_value() {
        for (text, cause) in [
            ("postgresql://u:hun@ter2@h/d", "%40"),
            ("postgresql://u:hun/ter2@h/d", "%2F"),
            ("password=hun ter2=x", "unknown keyword"),
            ("password='hunter2", "lacks its end"),
            ("postgresql://h?sslmod=require", "`sslmode`"),
            ("sslpassword=ter2", "`sslpassword` is not supported"),
            ("mysql://u:hunter2@h/d?a=b", "expected postgresql://"),
        ] {
            let error = read(text).unwrap_err();
            assert!(error.contains(cause) && !error.contains("ter2"), "{text}: {error}");
        }
    }

    #[test]
    fn the_password_file_and_the_service_file_read_as_in_libpq() {
        let passwords = "# a comment\nother:*:*:u:no\nh:*:d:u:a\\:b\n*:*:*:*:last";
        assert_eq!(password_in(passwords, ["h", "1", "d", "u"]).as_deref(), Some("a:b"));
        let services = "[a]\nhost=x\n[b]\n# port=1\nhost=y\n[c]\nport=2";
        assert_eq!(service_pairs(services, "b"), Some(vec![("host".into(), "y".into())]));
        assert_eq!(service_pairs(services, "d"), None);
    }
}
