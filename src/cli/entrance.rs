//! The flags of `xds serve` that say how clients get in.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use clap::Args;
use clap::builder::{BoolishValueParser, NonEmptyStringValueParser};

use crate::auth::{Directory, DirectoryOptions, Logins, Renewed, TokenOptions, Tokens};
use crate::session::Entrance;
use crate::wire::tls;

const MIN_SECRET_BYTES: usize = 16;
const GROUP_FILTER: &str = "(|(member={dn})(uniqueMember={dn})(memberUid={user}))";

#[derive(Args)]
#[command(next_help_heading = "Logins")]
pub struct EntranceFlags {
    /// The proxy's certificate, and its chain, in PEM
    #[arg(long, env = "XDS_TLS_CERT", value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// Its private key, in PEM
    #[arg(long, env = "XDS_TLS_KEY", value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// Let clients on other machines connect without TLS. Directory passwords and tokens still need it
    #[arg(long, env = "XDS_ALLOW_PLAINTEXT", value_parser = BoolishValueParser::new())]
    allow_plaintext: bool,
    /// Load balancers that send a header of the PROXY protocol, version 2
    #[arg(long, env = "XDS_PROXY_PROTOCOL_FROM", value_name = "IP,...", value_delimiter = ',')]
    proxy_protocol_from: Vec<IpAddr>,
    /// Makes the SCRAM salts of unknown users; the same on all instances [default: the database's system identifier]
    #[arg(long, env = "XDS_SALT_SECRET", value_name = "TEXT", hide_env_values = true, allow_hyphen_values = true)]
    salt_secret: Option<String>,

    /// The directory's servers, as ldap:// or ldaps:// URLs, tried in order
    #[arg(long, env = "XDS_LDAP_URL", value_name = "URL,...", value_delimiter = ',', requires = "ldap_base")]
    ldap_url: Vec<String>,
    /// The entry under which users and groups are
    #[arg(long, env = "XDS_LDAP_BASE", value_name = "DN", requires = "ldap_url")]
    ldap_base: Option<String>,
    /// The account that searches the directory [default: anonymous]
    #[arg(long, env = "XDS_LDAP_BIND_DN", value_name = "DN", requires_all = ["ldap_url", "ldap_bind_password"])]
    ldap_bind_dn: Option<String>,
    /// Its password. Prefer the variable: other users can read a command line
    #[arg(
        long,
        env = "XDS_LDAP_BIND_PASSWORD",
        value_name = "TEXT",
        hide_env_values = true,
        requires = "ldap_bind_dn"
    )]
    #[arg(allow_hyphen_values = true, value_parser = NonEmptyStringValueParser::new())]
    ldap_bind_password: Option<String>,
    /// The attribute that holds a user's name; in Active Directory, sAMAccountName
    #[arg(long, env = "XDS_LDAP_USER_ATTRIBUTE", value_name = "NAME", default_value = "uid")]
    ldap_user_attribute: String,
    /// Finds a user's groups
    #[arg(long, env = "XDS_LDAP_GROUP_FILTER", value_name = "FILTER", default_value = GROUP_FILTER)]
    ldap_group_filter: String,
    /// The authorities that vouch for the directory's certificate, in PEM [default: the system's]
    #[arg(long, env = "XDS_LDAP_CA", value_name = "FILE", requires = "ldap_url")]
    ldap_ca: Option<PathBuf>,

    /// Accept as a password a JWT that is signed with a key of this JWKS file
    #[arg(long, env = "XDS_JWT_KEYS", value_name = "FILE", requires_all = ["jwt_issuer", "jwt_audience"])]
    jwt_keys: Option<PathBuf>,
    /// What a token's `iss` must be
    #[arg(long, env = "XDS_JWT_ISSUER", value_name = "TEXT", requires = "jwt_keys")]
    jwt_issuer: Option<String>,
    /// What a token's `aud` must hold
    #[arg(long, env = "XDS_JWT_AUDIENCE", value_name = "TEXT", requires = "jwt_keys")]
    jwt_audience: Option<String>,
    /// The claim that must be the user's name
    #[arg(long, env = "XDS_JWT_USER_CLAIM", value_name = "NAME", default_value = "sub")]
    jwt_user_claim: String,
    /// The claim that lists the user's groups
    #[arg(long, env = "XDS_JWT_GROUPS_CLAIM", value_name = "NAME", default_value = "groups")]
    jwt_groups_claim: String,
}

impl EntranceFlags {
    pub fn open(self, listen: SocketAddr) -> Result<Entrance, String> {
        if !listen.ip().to_canonical().is_loopback() && self.tls_cert.is_none() && !self.allow_plaintext {
            return Err(format!(
                "other machines can reach {listen}: give --tls-cert and --tls-key, or else --allow-plaintext"
            ));
        }
        let tls = self.tls_cert.zip(self.tls_key).map(|(certificate, key)| {
            Renewed::new(vec![certificate.clone(), key.clone()], move || tls::Server::load(&certificate, &key))
        });
        let directory = self.ldap_base.map(|base| {
            Directory::new(DirectoryOptions {
                urls: self.ldap_url,
                roots: self.ldap_ca,
                base,
                account: self.ldap_bind_dn.zip(self.ldap_bind_password),
                user_attribute: self.ldap_user_attribute,
                group_filter: self.ldap_group_filter,
            })
        });
        let (user_claim, groups_claim) = (self.jwt_user_claim, self.jwt_groups_claim);
        let tokens = self.jwt_keys.zip(self.jwt_issuer.zip(self.jwt_audience)).map(|(keys, (issuer, audience))| {
            Tokens::new(TokenOptions { keys, issuer, audience, user_claim, groups_claim })
        });
        let (tls, logins) = (tls.transpose()?, Logins::new(directory.transpose()?, tokens.transpose()?));
        if let Some(secret) = &self.salt_secret {
            if secret.len() < MIN_SECRET_BYTES {
                return Err(format!("--salt-secret needs {MIN_SECRET_BYTES} characters; try `openssl rand -hex 16`"));
            }
            logins.decoys.settle(Some(secret));
        }
        Ok(Entrance {
            tls,
            allows_plaintext: self.allow_plaintext,
            balancers: self.proxy_protocol_from.iter().map(IpAddr::to_canonical).collect(),
            logins,
        })
    }
}
