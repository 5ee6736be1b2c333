//! URLs, paths and certificates that have the right form, and fail once they are used.

use std::path::Path;

use rustls_pki_types::CertificateDer;

use crate::config::reader::section::Section;
use crate::config::{Address, KeySource, ProcessSettings, ProviderSettings};
use crate::util::quote::Quoted;

/// What follows the issuer in the URLs of its documents and endpoints.
const ENDPOINT_MARKERS: [&str; 2] = ["/.well-known/", "/protocol/openid-connect"];

/// Warns of one of a provider's URLs in the place of another.
pub fn check_provider(issuer: &Section, provider: &ProviderSettings) {
    for iss in &provider.issuers {
        if let Some((base, _)) = ENDPOINT_MARKERS.iter().find_map(|marker| iss.split_once(marker)) {
            let message = format!(
                "{} is the URL of a document or an endpoint, so no token's `iss` will match; write the \
                 `issuer` of the discovery document, probably {}",
                Quoted(iss),
                Quoted(base)
            );
            issuer.warn_of("issuer", "endpoint", &message);
        }
    }
    if matches!(&provider.keys, KeySource::Url(url) if url.path().ends_with("/openid-configuration")) {
        let message = "names the discovery document, which holds no keys; put it in discovery_url";
        issuer.warn_of("jwks_url", "discovery", message);
    }
}

/// Warns of each certificate of a `ca_file` that TLS cannot use as a root.
pub fn check_certificates(table: &Section, certificates: &[CertificateDer]) {
    for (certificate, number) in certificates.iter().zip(1..) {
        if webpki::anchor_from_trusted_cert(certificate).is_err() {
            let message = format!(
                "certificate {number} is damaged, so TLS connections will fail; export it again as PEM"
            );
            table.warn_of("ca_file", "damaged", &message);
        }
    }
}

/// Warns of an address that cannot be bound. It is not an error, since
/// `gatepost check` may run on another machine than the service.
pub fn check_process(root: &Section, process: &ProcessSettings) {
    let listeners = [
        ("listen", Some(&process.listen)),
        ("grpc_listen", process.grpc_listen.as_ref()),
        ("metrics_listen", process.metrics_listen.as_ref()),
    ];
    let mut earlier: Vec<(&str, &Address)> = Vec::new();
    for (key, address) in listeners {
        let Some(address) = address else { continue };
        match address {
            Address::Unix(path) => check_file_can_be_made(root, key, path),
            // Each listener gets a free port of its own.
            Address::Tcp(socket) if socket.port() == 0 => continue,
            Address::Tcp(_) => {}
        }
        if let Some((other, _)) = earlier.iter().find(|(_, other)| *other == address) {
            root.warn_of(key, "taken", &format!("is also the address of {other}; give each its own"));
        }
        earlier.push((key, address));
    }
}

/// Warns if gatepost could not make a file at `path`, which `key` names.
pub fn check_file_can_be_made(table: &Section, key: &str, path: &Path) {
    let quoted = |path: &Path| Quoted(&path.to_string_lossy()).to_string();
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty());
    if let Some(folder) = folder.filter(|folder| !folder.is_dir()) {
        let message = format!(
            "the folder {} does not exist, so gatepost cannot start; create or mount it",
            quoted(folder)
        );
        table.warn_of(key, "no-folder", &message);
    } else if path.is_dir() {
        let message = format!("{} is a folder, so gatepost cannot start; name a file in it", quoted(path));
        table.warn_of(key, "is-folder", &message);
    }
}
