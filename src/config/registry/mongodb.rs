//! `[registry.mongodb]`: how to reach the registry's database.

use std::path::{Path, PathBuf};

use rustls_pki_types::CertificateDer;
use rustls_pki_types::pem::PemObject;

use crate::config::reader::problem::{INVALID_VALUE, MISSING_VALUE, UNREADABLE_FILE};
use crate::config::reader::section::Section;
use crate::config::reader::values;
use crate::config::slips;
use crate::util::secret::Secret;

/// Where the registry's containers keep Amazon's certificates.
const REGISTRY_CA_FILE: &str = "/app/certs/global-bundle.pem";

/// The connection to the registry's database. It holds until a restart.
#[derive(Clone, PartialEq)]
pub struct MongoSettings {
    /// `url`, or else `host` and the keys beside it.
    pub endpoint: MongoEndpoint,
    /// `database`: the database's name.
    pub database: String,
    /// `namespace`: the ending of most collections' names.
    pub namespace: String,
    /// `backend` is `documentdb`, which is Amazon DocumentDB.
    pub is_documentdb: bool,
}

/// The server, in either of the two ways in which the registry can be told of it.
#[derive(Clone, PartialEq)]
pub enum MongoEndpoint {
    /// A whole connection string, which may hold a password.
    Url(Secret),
    Host(MongoHost),
}

/// A server that is described by separate settings.
#[derive(Clone, PartialEq)]
pub struct MongoHost {
    /// `host`: a host name or an IP address, without brackets.
    pub name: String,
    /// `port`.
    pub port: u16,
    /// `username` and `password`, if both are set.
    pub login: Option<MongoLogin>,
    /// `tls`: whether the connection uses TLS.
    pub tls: bool,
    /// `ca_file`. Without one, the driver's own list of public certificate authorities is trusted.
    pub ca_file: Option<PathBuf>,
    /// `direct_connection`: talk to this server alone, and do not discover its replica set.
    pub direct_connection: bool,
}

/// A user of the database `admin`.
#[derive(Clone, PartialEq)]
pub struct MongoLogin {
    pub username: String,
    pub password: Secret,
}

impl MongoSettings {
    /// Reads `[registry.mongodb]`.
    pub(super) fn read(section: &Section) -> Self {
        let is_documentdb_by_backend =
            [("mongodb-ce", false), ("mongodb", false), ("mongodb-atlas", false), ("documentdb", true)];
        let endpoint = match section.secret("url") {
            Some(url) => {
                #[cfg(feature = "registry")]
                check_connection_string(section, &url);
                section.ignore(&MongoHost::KEYS);
                MongoEndpoint::Url(url)
            }
            None => MongoEndpoint::Host(MongoHost::read(section)),
        };
        Self {
            endpoint,
            database: section.with_default("database", "mcp_registry", parse_database_name),
            namespace: section.with_default("namespace", "default", parse_namespace),
            is_documentdb: section.with_default(
                "backend",
                "mongodb-ce",
                values::choice(&is_documentdb_by_backend),
            ),
        }
    }
}

impl MongoHost {
    /// The keys that have no effect beside a connection string. The registry ignores them too.
    const KEYS: [&str; 9] = [
        "host",
        "port",
        "username",
        "password",
        "password_file",
        "iam",
        "tls",
        "ca_file",
        "direct_connection",
    ];

    fn read(section: &Section) -> Self {
        if section.optional("iam", values::boolean) == Some(true) {
            let message = "gatepost cannot sign in with AWS IAM; turn it off for gatepost, and give it a \
                database user in DOCUMENTDB_USERNAME and DOCUMENTDB_PASSWORD";
            section.report("iam", INVALID_VALUE, message);
        }
        let tls = section.with_default("tls", "true", values::boolean);
        // Without TLS, the file is not read.
        section.ignore(&["ca_file"]);
        Self {
            name: section.with_default("host", "localhost", parse_host),
            port: section.number("port", 27017, 1..=u16::MAX.into()) as u16,
            login: MongoLogin::read(section),
            tls,
            ca_file: if tls { read_ca_file(section) } else { None },
            direct_connection: section.boolean("direct_connection"),
        }
    }
}

impl MongoLogin {
    fn read(section: &Section) -> Option<Self> {
        match (section.optional("username", values::text), section.secret("password")) {
            (Some(username), Some(password)) => return Some(Self { username, password }),
            (Some(_), None) => {
                section.warn("username", "has no password, so gatepost connects without a login")
            }
            (None, Some(_)) => {
                section.warn("password", "has no username, so gatepost connects without a login")
            }
            (None, None) => {}
        }
        None
    }
}

/// The path in `ca_file`, once the file is seen to hold a certificate. By default, the registry's own file.
fn read_ca_file(section: &Section) -> Option<PathBuf> {
    let Some(path) = section.path("ca_file") else {
        return Path::new(REGISTRY_CA_FILE).exists().then(|| REGISTRY_CA_FILE.into());
    };
    match section.reader.files.read(&path) {
        Err(why) => section.report("ca_file", UNREADABLE_FILE, format!("{why}; gatepost needs its own copy")),
        Ok(text) if !CertificateDer::pem_slice_iter(text.as_bytes()).any(|item| item.is_ok()) => {
            section.report("ca_file", MISSING_VALUE, "holds no certificate in PEM");
        }
        Ok(text) => {
            let certificates: Vec<_> = CertificateDer::pem_slice_iter(text.as_bytes()).flatten().collect();
            slips::addresses::check_certificates(section, &certificates);
        }
    }
    Some(path)
}

fn parse_host(text: &str) -> Result<String, String> {
    match url::Host::parse(text) {
        Ok(_) if !text.contains(',') => Ok(text.trim_matches(['[', ']']).to_owned()),
        _ => {
            Err("is not one host name; for a port, several hosts or a URI, see MONGODB_CONNECTION_STRING"
                .into())
        }
    }
}

fn parse_database_name(text: &str) -> Result<String, String> {
    if text.contains(['/', '\\', '.', ' ', '"', '$', '\0']) {
        return Err("is not a MongoDB database's name".into());
    }
    Ok(text.to_owned())
}

fn parse_namespace(text: &str) -> Result<String, String> {
    if text.contains(['$', '\0']) {
        return Err("cannot be part of a MongoDB collection's name".into());
    }
    Ok(text.to_owned())
}

/// Reports a string that the driver refuses. The driver's own message could quote the password, so at most an
/// option's name is given.
#[cfg(feature = "registry")]
fn check_connection_string(section: &Section, url: &Secret) {
    use mongodb::options::ConnectionString;

    if ConnectionString::parse(url.expose()).is_ok() {
        return;
    }
    let after_login = url.expose().rsplit('@').next().unwrap_or_default();
    let query = after_login.split_once('?').map_or("", |(_, query)| query);
    // Each option is tried alone, in a string that is otherwise sound.
    let refused_option = query
        .split('&')
        .filter(|option| ConnectionString::parse(format!("mongodb://user:password@host/?{option}")).is_err())
        .filter_map(|option| Some(option.split_once('=')?.0))
        .find(|name| name.bytes().all(|byte| byte.is_ascii_alphanumeric()));
    let message = match refused_option {
        Some(name) => {
            format!("gatepost's MongoDB driver cannot use its option {name}, or not with that value")
        }
        None => "is not a mongodb:// or mongodb+srv:// URI; percent-encode its user and password".into(),
    };
    section.report("url", INVALID_VALUE, message);
}
