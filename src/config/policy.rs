//! Route rules, and which paths are of which kind.

use std::collections::BTreeSet;

use super::reader::problem::{CONFLICT, INVALID_VALUE};
use super::reader::section::Section;
use super::reader::values;
use super::{RegistrySettings, Release, preset};
use crate::model::identity::CredentialKind;
use crate::model::request::{normalize_host, segments};

#[derive(Clone)]
pub struct PolicySettings {
    pub root_path: String,
    pub api_paths: Vec<String>,
    pub federation_paths: Vec<String>,
    pub routes: Vec<Route>,
    pub allow_preflight: bool,
    /// `None` leaves it to the scopes file.
    pub mcp: Option<bool>,
    pub trust_body_header: bool,
    /// The variables are a registry's, so its nginx is taken to be the proxy.
    pub fronts_registry: bool,
}

#[derive(Clone)]
pub struct Route {
    pub path: String,
    /// A host, or `.example.com` for its subdomains.
    pub hosts: Vec<String>,
    pub methods: Vec<String>,
    pub access: Access,
    pub scopes: Vec<String>,
    pub groups: Vec<String>,
    pub auth_methods: Vec<&'static str>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Access {
    Public,
    Optional,
    #[default]
    Required,
    Deny,
}

impl Access {
    const ALL: [Self; 4] = [Self::Public, Self::Optional, Self::Required, Self::Deny];

    pub fn name(self) -> &'static str {
        match self {
            Self::Public => "public",
            Self::Optional => "optional",
            Self::Required => "required",
            Self::Deny => "deny",
        }
    }
}

impl PolicySettings {
    pub(super) fn read(root: &Section, fronts_registry: bool, registry: &RegistrySettings) -> Self {
        let (paths, mcp) = (root.section("paths"), root.section("mcp"));
        let root_path = root.optional("root_path", |text| prefix(&format!("/{}", text.trim_matches('/'))));
        let has_mcp_paths = mcp.optional("enabled", values::boolean).or(fronts_registry.then_some(true));
        if registry.reads_database() && has_mcp_paths == Some(false) {
            mcp.warn(
                "enabled",
                "is off, so the registry's tool rules, quarantine and rate limits are not enforced",
            );
        }
        let nginx_overwrites_body = registry.has(Release::TRUSTED_BODY).to_string();
        Self {
            root_path: root_path.unwrap_or_default(),
            api_paths: paths.list_with_default("api", &["/api/", "/v0.1/"], prefix),
            federation_paths: paths.list_with_default(
                "federation",
                &["/api/federation/", "/api/peers/"],
                prefix,
            ),
            routes: root.sections("routes").iter().map(Route::read).collect(),
            allow_preflight: root.section("cors").boolean("allow_preflight"),
            mcp: has_mcp_paths,
            fronts_registry,
            trust_body_header: mcp.with_default("trust_body_header", &nginx_overwrites_body, values::boolean),
        }
    }
}

impl Route {
    fn read(section: &Section) -> Self {
        // Read as absent, an empty condition would widen the rule.
        for key in section.keys().filter(|key| section.is_blank(key)) {
            section.report(key, INVALID_VALUE, "is empty; give it a value, or leave it out");
        }
        let vendors = preset::VENDORS.iter().filter_map(|preset| preset.name);
        let auth_methods: BTreeSet<_> =
            CredentialKind::auth_methods().chain(vendors).map(|name| (name, name)).collect();
        let auth_methods = Vec::from_iter(auth_methods);
        let route = Self {
            path: section.with_default("path", "/**", pattern),
            hosts: section.list("host", host).unwrap_or_default(),
            methods: section.list("methods", method).unwrap_or_default(),
            access: section.with_default(
                "access",
                "required",
                values::choice(&Access::ALL.map(|access| (access.name(), access))),
            ),
            scopes: section.texts("scopes"),
            groups: section.texts("groups"),
            auth_methods: section.list("auth_methods", values::choice(&auth_methods)).unwrap_or_default(),
        };
        for key in ["scopes", "groups", "auth_methods"] {
            if section.has(key) && route.access != Access::Required {
                let message =
                    format!("has no effect with access = \"{}\"; use \"required\"", route.access.name());
                section.report(key, CONFLICT, message);
            }
        }
        route
    }
}

fn prefix(text: &str) -> Result<String, String> {
    if text.contains('*') { Err("is a prefix, so it takes no `*`".into()) } else { values::path(text) }
}

fn pattern(text: &str) -> Result<String, String> {
    if text.split(',').skip(1).any(|rest| rest.trim_start().starts_with('/')) {
        return Err("is several paths; give each a rule of its own".into());
    }
    if segments(text).any(|segment| segment.contains('*') && segment != "*" && segment != "**") {
        return Err("has a `*` inside a segment; `*` and `**` stand for whole segments".into());
    }
    values::path(text)
}

fn host(text: &str) -> Result<String, String> {
    let (dot, name) = text.strip_prefix("*.").map_or(("", text), |name| (".", name));
    let has_port = name.rsplit_once(':').is_some_and(|(_, port)| !port.ends_with(']'));
    match normalize_host(name) {
        Some(name) if !has_port && !name.starts_with('.') => Ok(format!("{dot}{name}")),
        _ => Err("is not a host; write example.com or *.example.com, with no scheme or port".into()),
    }
}

fn method(text: &str) -> Result<String, String> {
    const KNOWN: &str = "GET HEAD POST PUT PATCH DELETE OPTIONS CONNECT TRACE QUERY \
        COPY LOCK MKCOL MOVE PROPFIND PROPPATCH PURGE REPORT SEARCH UNLOCK";
    let known = KNOWN.split_whitespace().find(|known| known.eq_ignore_ascii_case(text));
    known
        .map(str::to_owned)
        .ok_or_else(|| "is not an HTTP method; list each, or leave `methods` out for all".into())
}
