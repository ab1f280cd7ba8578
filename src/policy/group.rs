//! When two names of a group are the same.

/// The spelling by which a group is looked up. Only in a distinguished name, which has a `=`, do letter case and the
/// spaces around its parts not count.
pub fn group_key(name: &str) -> String {
    if !name.contains('=') {
        return name.into();
    }
    let (mut parts, mut part, mut rest) = (Vec::new(), Vec::new(), name.as_bytes());
    while let Some(&byte) = rest.split_off_first() {
        match byte {
            // Servers differ in how they escape: `\,` or `\2C`.
            b'\\' => {
                let digits = rest.get(..2).and_then(|digits| str::from_utf8(digits).ok());
                match digits.and_then(|digits| u8::from_str_radix(digits, 16).ok()) {
                    Some(byte) => part.extend(rest.split_off(..2).map(|_| byte)),
                    None => part.extend(rest.split_off_first()),
                }
            }
            b',' => parts.push(std::mem::take(&mut part)),
            _ => part.push(byte),
        }
    }
    let spell = |part: &Vec<u8>| {
        let part = String::from_utf8_lossy(part).to_lowercase().replace('\\', r"\\").replace(',', r"\,");
        Vec::from_iter(part.splitn(2, '=').map(str::trim)).join("=")
    };
    Vec::from_iter(parts.iter().chain([&part]).map(spell)).join(",")
}

#[cfg(test)]
mod tests {
    use super::group_key;

    #[test]
    fn only_the_spelling_of_a_distinguished_name_is_free() {
        assert_eq!(group_key(r"CN=Sales\, Süd , OU = Groups"), group_key(r"cn=sales\2C s\C3\BCd,ou=groups"));
        assert_ne!(group_key(r"cn=a\,ou=b"), group_key("cn=a,ou=b"));
        assert_ne!(group_key("Admins"), group_key("admins"));
    }
}
