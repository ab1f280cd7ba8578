//! Active Directory, or any LDAP server: finds the user, logs in as them, and finds their groups.

mod groups;
mod server;

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::time::Duration;

use ldap3::{Ldap, Scope, SearchEntry, ldap_escape};

use self::groups::{Gap, Groups, Member, fill};
use self::server::{Server, converse};
use super::attributes::Vouched;
use super::{Denial, Method, Proof, Rejection, wrong};
use crate::policy::Model;

/// For each server, from its first packet to its last answer.
const TIMEOUT: Duration = Duration::from_secs(5);
/// The result codes `busy` and `unavailable`, which say nothing of the password.
const NO_VERDICT: [u32; 2] = [51, 52];

pub struct DirectoryOptions {
    pub urls: Vec<String>,
    pub roots: Option<PathBuf>,
    pub base: String,
    /// The name and password with which to search.
    pub account: Option<(String, String)>,
    pub user_attribute: String,
    /// With `{dn}` and `{user}` in it.
    pub group_filter: String,
}

pub struct Directory {
    options: DirectoryOptions,
    servers: Vec<Server>,
}

type Verdict = Result<Proof, Denial>;

impl Directory {
    pub fn new(options: DirectoryOptions) -> Result<Self, String> {
        let servers = options.urls.iter().map(|url| Server::new(url, &options)).collect::<Result<_, _>>()?;
        if ldap3::parse_filter(format!("({}=x)", options.user_attribute)).is_err() {
            return Err("--ldap-user-attribute is not the name of an attribute".into());
        }
        // A filter that does not depend on the user would put everybody in its groups.
        let filter = fill(&options.group_filter, "x", "x");
        if filter == options.group_filter || ldap3::parse_filter(&filter).is_err() {
            return Err("--ldap-group-filter must be an LDAP filter with {dn} or {user} in it".into());
        }
        Ok(Self { options, servers })
    }

    /// Without a password, the user is only looked for.
    pub(super) async fn check(&self, user: &str, password: Option<&str>, model: &Model) -> Verdict {
        let mut causes = Vec::new();
        for server in &self.servers {
            let attempt = async {
                let mut stream = server.connect().await?;
                let (mut ldap, carrier) = converse(&mut stream).await?;
                tokio::select! {
                    verdict = self.ask(&mut ldap, user, password, model) => verdict,
                    error = carrier => Err(error),
                }
            };
            match tokio::time::timeout(TIMEOUT, attempt).await {
                Ok(Ok(verdict)) => return verdict,
                Ok(Err(error)) => causes.push(format!("{server}: {error}")),
                Err(_) => causes.push(format!("{server}: it does not answer")),
            }
        }
        Err(Rejection::Unavailable(causes.join("; ")).into())
    }

    async fn ask(&self, ldap: &mut Ldap, user: &str, password: Option<&str>, model: &Model) -> io::Result<Verdict> {
        let attribute = &self.options.user_attribute;
        self.bind_account(ldap).await?;
        let (filter, attributes) = (format!("({attribute}={})", ldap_escape(user)), Member::attributes(attribute));
        let (found, _) = ldap.search(&self.options.base, Scope::Subtree, &filter, attributes).await?.success()?;
        let Ok([entry]) = <[_; 1]>::try_from(found) else {
            return Ok(Err(wrong("the directory has no such user, or several")));
        };
        let (member, names) = Member::read(SearchEntry::construct(entry));
        // The directory matches loosely, and the user's id must have one spelling: its own.
        let ([name], Some(password)) = (names.as_slice(), password) else {
            return Ok(Err(wrong("the user's entry in the directory does not have exactly one name")));
        };
        if name.to_lowercase() != user.to_lowercase() {
            return Ok(Err(wrong("the directory spells this user in another way")));
        }
        match ldap.simple_bind(&member.dn, password).await?.rc {
            0 => {}
            code if NO_VERDICT.contains(&code) => return Err(io::Error::other("it is busy")),
            code => return Ok(Err(wrong(&format!("the directory refused the password with result code {code}")))),
        }
        self.bind_account(ldap).await?;
        let groups = Groups { ldap, base: &self.options.base, filter: &self.options.group_filter };
        match groups.of(&member, name).await {
            Ok(groups) => {
                let vouched = Vouched::Entry(values(ldap, &member.dn, model).await?);
                Ok(Ok(Proof { vouched, ..Proof::new(name, Method::Directory, groups) }))
            }
            Err(Gap::Partial(cause)) => Ok(Err(Denial::PartialGroups(cause))),
            Err(Gap::Outage(error)) => Err(error.into()),
        }
    }

    async fn bind_account(&self, ldap: &mut Ldap) -> io::Result<()> {
        let Some((name, password)) = &self.options.account else { return Ok(()) };
        let result = ldap.simple_bind(name, password).await?.success();
        result.map(drop).map_err(|error| io::Error::other(format!("it refused --ldap-bind-dn: {error}")))
    }
}

/// What the entry has under each name that an attribute of `model` gives. `None` if that is not text, or not whole.
///
/// Each name has a search of its own, since the directory may answer under another of the attribute's names.
async fn values(ldap: &mut Ldap, dn: &str, model: &Model) -> io::Result<BTreeMap<String, Option<Vec<String>>>> {
    let mut all = BTreeMap::new();
    for name in model.attributes.values().filter_map(|attribute| attribute.directory.as_deref()) {
        let (found, _) = ldap.search(dn, Scope::Base, "(objectClass=*)", [name]).await?.success()?;
        for SearchEntry { attrs, bin_attrs, .. } in found.into_iter().map(SearchEntry::construct) {
            // Active Directory sends a long list in ranges.
            let is_whole = bin_attrs.is_empty() && attrs.keys().all(|key| !key.contains(";range="));
            all.insert(name.clone(), is_whole.then(|| BTreeMap::from_iter(attrs).into_values().flatten().collect()));
        }
    }
    Ok(all)
}
