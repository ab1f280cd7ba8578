//! Whether a certificate is for a host, by libpq's rules.

use std::net::IpAddr;

use x509_cert::Certificate;
use x509_cert::ext::pkix::SubjectAltName;
use x509_cert::ext::pkix::name::GeneralName;

use super::fault::Fault;

pub(super) fn check(certificate: &Certificate, host: &str) -> Result<(), Fault> {
    let (fields, address) = (certificate.tbs_certificate(), host.parse::<IpAddr>().ok());
    let alternatives = fields.get_extension::<SubjectAltName>();
    let alternatives = alternatives.map_err(|_| Fault("its alternative names are malformed".into()))?;
    let (mut names, mut addresses) = (Vec::new(), Vec::new());
    for alternative in alternatives.into_iter().flat_map(|(_, list)| list.0) {
        match alternative {
            GeneralName::DnsName(name) => names.push(name.to_string()),
            GeneralName::IpAddress(bytes) => {
                let version_6 = || <[u8; 16]>::try_from(bytes.as_bytes()).map(IpAddr::from);
                addresses.push(<[u8; 4]>::try_from(bytes.as_bytes()).map(IpAddr::from).or_else(|_| version_6()).ok());
            }
            _ => {}
        }
    }
    // The common name counts only where no alternative name is of the host's kind.
    if address.map_or(names.is_empty(), |_| addresses.is_empty()) {
        names.extend(fields.subject().common_name().ok().flatten().map(|name| name.value().to_string()));
    }
    if names.iter().any(|name| covers(name, host)) || address.is_some() && addresses.contains(&address) {
        return Ok(());
    }
    names.extend(addresses.iter().flatten().map(IpAddr::to_string));
    Err(Fault(format!("it is not valid for name \"{host}\", only for {names:?}")))
}

/// `*.` stands for one label.
fn covers(name: &str, host: &str) -> bool {
    let host = host.strip_suffix('.').unwrap_or(host);
    match name.strip_prefix("*.").zip(host.split_once('.')) {
        Some((domain, (_, rest))) => domain.eq_ignore_ascii_case(rest),
        None => name.eq_ignore_ascii_case(host),
    }
}
