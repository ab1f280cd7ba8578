//! Finds all of a user's groups in the directory, or says why it cannot: a missing group can be a missing policy.

use ldap3::adapters::{Adapter, EntriesOnly, PagedResults};
use ldap3::{Ldap, LdapError, LdapResult, Scope, SearchEntry, ldap_escape};
use percent_encoding::percent_decode_str;

/// Below the default limits of OpenLDAP (500) and Active Directory (1,000).
const PAGE_SIZE: i32 = 250;
const SIZE_LIMIT_EXCEEDED: u32 = 4;
const ADMIN_LIMIT_EXCEEDED: u32 = 11;
/// Asks for no attribute.
const NO_ATTRIBUTES: [&str; 1] = ["1.1"];

const PRIMARY_GROUP: &str = "primaryGroupID";
const SID: &str = "objectSid";
/// Active Directory's matching rule that follows groups within groups.
const IN_CHAIN: &str = ":1.2.840.113556.1.4.1941:";
/// Active Directory refers to these partitions in every search from a domain's root. They hold no groups.
const WITHOUT_GROUPS: [&str; 3] = ["cn=configuration,dc=", "dc=domaindnszones,dc=", "dc=forestdnszones,dc="];

/// Why the groups are not known.
pub(super) enum Gap {
    /// The directory has answered, but not with all of them.
    Partial(String),
    Outage(LdapError),
}

impl From<LdapError> for Gap {
    fn from(error: LdapError) -> Self {
        Self::Outage(error)
    }
}

/// What a user's own entry says about their groups.
pub(super) struct Member {
    pub(super) dn: String,
    /// Active Directory does not list a user among the members of their primary group. It keeps the last part of
    /// that group's SID here.
    primary_group: Option<Vec<u8>>,
    sid: Option<Vec<u8>>,
}

impl Member {
    pub(super) fn attributes(user_attribute: &str) -> [&str; 3] {
        [user_attribute, PRIMARY_GROUP, SID]
    }

    /// Also returns the values of the user attribute, which the directory may call by another of its names.
    pub(super) fn read(entry: SearchEntry) -> (Self, Vec<String>) {
        let SearchEntry { dn, mut attrs, bin_attrs } = entry;
        // The library takes for text any value that happens to be valid UTF-8.
        let mut take = |wanted: &str| {
            let text = attrs.extract_if(|name, _| name.eq_ignore_ascii_case(wanted)).flat_map(|(_, values)| values);
            let binary = bin_attrs.iter().filter(|(name, _)| name.eq_ignore_ascii_case(wanted));
            text.map(String::into_bytes).chain(binary.flat_map(|(_, values)| values.clone())).next()
        };
        let member = Self { dn, primary_group: take(PRIMARY_GROUP), sid: take(SID) };
        (member, attrs.into_values().flatten().collect())
    }
}

pub(super) struct Groups<'a> {
    pub(super) ldap: &'a mut Ldap,
    pub(super) base: &'a str,
    /// With `{dn}` and `{user}` in it.
    pub(super) filter: &'a str,
}

impl Groups<'_> {
    /// The groups' DNs.
    pub(super) async fn of(mut self, member: &Member, user: &str) -> Result<Vec<String>, Gap> {
        let mut groups = self.listing(&member.dn, user).await?;
        if let Some(id) = &member.primary_group {
            let primary = self.primary(id, member.sid.as_deref()).await?;
            if self.filter.contains(IN_CHAIN) {
                groups.extend(self.listing(&primary, user).await?);
            }
            groups.push(primary);
        }
        Ok(groups)
    }

    /// The groups that list `dn` as a member.
    async fn listing(&mut self, dn: &str, user: &str) -> Result<Vec<String>, Gap> {
        let filter = fill(self.filter, dn, user);
        let (mut groups, mut result) = self.search(self.base, &filter, true).await?;
        // OpenLDAP's answer if it allows no pages, or only smaller ones.
        if result.rc == ADMIN_LIMIT_EXCEEDED {
            (groups, result) = self.search(self.base, &filter, false).await?;
        }
        if [SIZE_LIMIT_EXCEEDED, ADMIN_LIMIT_EXCEEDED].contains(&result.rc) {
            return Err(Gap::Partial(format!(
                "the directory stopped at its limit, after {} groups; raise its size limit for the account that \
                 searches (in OpenLDAP, `size.prtotal`), or narrow --ldap-group-filter",
                groups.len()
            )));
        }
        // To follow a reference would send the account's password to a server that no flag names.
        match result.success()?.refs.iter().find(|url| may_hold_groups(url)) {
            None => Ok(groups),
            Some(url) => Err(Gap::Partial(format!(
                "the directory refers to {url} for more groups, and the proxy follows no references; choose an \
                 --ldap-base without it, or a server that holds it all, such as a global catalog"
            ))),
        }
    }

    async fn primary(&mut self, id: &[u8], user_sid: Option<&[u8]>) -> Result<String, Gap> {
        let missing = || {
            Gap::Partial(format!(
                "the directory does not show the user's primary group, whose {PRIMARY_GROUP} is {}; let the account \
                 that searches read the {SID} of users and of groups",
                id.escape_ascii()
            ))
        };
        // A SID is that of the domain, and then a number of four bytes with the lowest first.
        let number: u32 = str::from_utf8(id).ok().and_then(|id| id.parse().ok()).ok_or_else(missing)?;
        let (domain, _) = user_sid.and_then(<[u8]>::split_last_chunk::<4>).ok_or_else(missing)?;
        let sid: String = domain.iter().chain(&number.to_le_bytes()).map(|byte| format!("\\{byte:02x}")).collect();
        // The usual one, Domain Users, lies outside a base that is an organisational unit.
        let root = self
            .base
            .match_indices(',')
            .filter_map(|(comma, _)| self.base.get(comma + 1..))
            .find(|rest| rest.split(',').all(|part| part.trim_start().to_ascii_lowercase().starts_with("dc=")));
        for base in [self.base].into_iter().chain(root) {
            if let Some(group) = self.search(base, &format!("({SID}={sid})"), false).await?.0.pop() {
                return Ok(group);
            }
        }
        Err(missing())
    }

    /// The DNs that were found, and how the search ended, with its references.
    async fn search(&mut self, base: &str, filter: &str, in_pages: bool) -> Result<(Vec<String>, LdapResult), Gap> {
        let mut adapters: Vec<Box<dyn Adapter<_, _>>> = vec![Box::new(EntriesOnly::new())];
        if in_pages {
            adapters.push(Box::new(PagedResults::new(PAGE_SIZE)));
        }
        let mut entries =
            self.ldap.streaming_search_with(adapters, base, Scope::Subtree, filter, NO_ATTRIBUTES).await?;
        let mut found = Vec::new();
        while let Some(entry) = entries.next().await? {
            found.push(SearchEntry::construct(entry).dn);
        }
        Ok((found, entries.finish().await))
    }
}

/// In one pass, so that a name cannot bring a placeholder of its own.
pub(super) fn fill(filter: &str, dn: &str, user: &str) -> String {
    let parts: Vec<_> = filter.split("{dn}").map(|part| part.replace("{user}", &ldap_escape(user))).collect();
    parts.join(&ldap_escape(dn))
}

/// `url` is `ldap://host/dn`.
fn may_hold_groups(url: &str) -> bool {
    let dn = percent_decode_str(url.splitn(4, '/').nth(3).unwrap_or_default()).decode_utf8_lossy().to_lowercase();
    !WITHOUT_GROUPS.iter().any(|partition| dn.starts_with(partition))
}
