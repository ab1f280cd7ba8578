//! What a token says, once its signature has been checked.

use serde_json::Value;

/// How far the issuer's clock may be from ours.
const LEEWAY_SECONDS: f64 = 30.0;

pub(super) struct Claims {
    /// The signature covers it too, and it may hold claims (RFC 7519, section 5.3).
    pub(super) header: Value,
    pub(super) body: Value,
}

impl Claims {
    /// `now` is in seconds since 1970.
    pub(super) fn check(&self, issuer: &str, audience: &str, now: f64) -> Result<(), &'static str> {
        let [expiry, start, issuers, audiences] = ["exp", "nbf", "iss", "aud"].map(|name| self.body.get(name));
        let (Some(expiry), Some(issuers), Some(audiences)) = (expiry.and_then(Value::as_f64), issuers, audiences)
        else {
            return Err("the token lacks `exp`, `iss` or `aud`");
        };
        let start = start.map_or(Some(now), Value::as_f64).ok_or("the token's `nbf` is not a number")?;
        if expiry < now - LEEWAY_SECONDS {
            Err("the token has expired")
        } else if start > now + LEEWAY_SECONDS {
            Err("the token is not valid yet")
        } else if !items(issuers).iter().any(|own| own == issuer) {
            Err("the token has another issuer")
        } else if !items(audiences).iter().any(|own| own == audience) {
            Err("the token has another audience")
        } else {
            Ok(())
        }
    }

    pub(super) fn expiry(&self) -> f64 {
        self.body.get("exp").and_then(Value::as_f64).unwrap_or_default()
    }

    pub(super) fn get(&self, name: &str) -> Option<&Value> {
        find(&self.body, name)
    }

    /// All the groups in the claim `name`, or why they cannot be known.
    pub(super) fn groups(&self, name: &str) -> Result<Vec<String>, String> {
        if self.leaves_out(name) {
            return Err(format!(
                "the issuer has left the claim `{name}` out of the token, as Entra ID does for a user with many \
                 groups; have it send only the groups that are assigned to the application, or use its app roles"
            ));
        }
        let lists = [&self.body, &self.header].into_iter().filter_map(|part| find(part, name));
        let group = |group: &Value| match group {
            Value::String(name) => Ok(name.clone()),
            // Any other number has been rounded in reading, and could name another group.
            Value::Number(number) if !number.is_f64() => Ok(number.to_string()),
            _ => Err(format!(
                "the token's claim `{name}` holds something other than names and whole numbers of up to 64 bits; \
                 have --jwt-groups-claim name a list of those"
            )),
        };
        lists.flat_map(items).map(group).collect()
    }

    /// `_claim_names` lists the claims that are to be fetched from elsewhere (OpenID Connect Core, section 5.6.2).
    fn leaves_out(&self, name: &str) -> bool {
        let is_elsewhere = |name: &str| self.get("_claim_names").is_some_and(|names| names.get(name).is_some());
        let has_groups = self.get("hasgroups").is_some_and(|flag| flag != false && flag != "false");
        // Entra ID can send groups under another name, and then still reports the lack of `groups`.
        let stands_for_groups = name == "groups" || self.get(name).is_none();
        is_elsewhere(name)
            || name.split_once('.').is_some_and(|(first, _)| is_elsewhere(first))
            || stands_for_groups && (has_groups || is_elsewhere("groups"))
    }
}

/// `name` is a claim, or a path such as `realm_access.roles`.
fn find<'a>(part: &'a Value, name: &str) -> Option<&'a Value> {
    let found = part.get(name).or_else(|| name.split('.').try_fold(part, |value, field| value.get(field)));
    found.filter(|value| !value.is_null())
}

/// A list, or one value that stands for a list.
pub(super) fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice)
}
