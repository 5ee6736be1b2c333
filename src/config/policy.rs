//! Route rules, and which paths are of which kind.

use std::collections::{BTreeSet, HashSet};

use super::reader::problem::{CONFLICT, INVALID_VALUE};
use super::reader::section::Section;
use super::reader::values;
use super::report::RuleWarning;
use super::{RegistrySettings, Release, UpstreamSettings, preset, slips};
use crate::model::identity::CredentialKind;
use crate::model::request::{normalize_host, segments};

/// The settings that decide what a request needs, by its path, host and method.
#[derive(Clone)]
pub struct PolicySettings {
    /// `root_path`: the registry's prefix. It goes before `paths.*`, and not before `routes`.
    pub root_path: String,
    /// `paths.api`: the prefixes under which static keys count.
    pub api_paths: Vec<String>,
    /// `paths.federation`: the prefixes under which the federation token counts.
    pub federation_paths: Vec<String>,
    /// `paths.case_sensitive`: the upstream tells letter case apart, so a path is not also matched with it folded.
    pub case_sensitive: bool,
    /// `routes`, in order. The first rule that matches decides.
    pub routes: Vec<Route>,
    /// The warnings about `routes`, accepted or not, by which a reload tells which of its own are new.
    pub rule_warnings: HashSet<RuleWarning>,
    /// `cors.allow_preflight`: CORS preflights pass as anonymous.
    pub allow_preflight: bool,
    /// `mcp.enabled`: paths outside `paths.api` are MCP paths. `None` leaves it to the scopes file.
    pub mcp: Option<bool>,
    /// `mcp.trust_body_header`: the proxy always overwrites `X-Body`, so `/validate` may read it.
    pub trust_body_header: bool,
    /// That trust is only a default, so a request must show by the marker secret that its nginx overwrites `X-Body`.
    pub body_header_needs_marker: bool,
    /// `AUTH_PROVIDER` is set or the registry's database is read, so the registry's nginx is taken to be the
    /// proxy.
    pub fronts_registry: bool,
}

/// One rule of `routes`. An empty list sets no condition.
#[derive(Clone, Eq, Hash, PartialEq)]
pub struct Route {
    /// `path`: a pattern in which `*` is one segment, and `**` any number of them.
    pub path: String,
    /// `host`: each a host, or `.example.com` for its subdomains.
    pub hosts: Vec<String>,
    /// `methods`, in upper case.
    pub methods: Vec<String>,
    /// `access`.
    pub access: Access,
    /// `scopes`: the caller needs one of these.
    pub scopes: Vec<String>,
    /// `groups`: the caller needs one of these.
    pub groups: Vec<String>,
    /// `auth_methods`: the caller must have authenticated in one of these ways.
    pub auth_methods: Vec<&'static str>,
}

/// A route's `access`: whether a request needs a credential. A stricter one compares as greater.
#[derive(Clone, Copy, Debug, Default, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub enum Access {
    /// The request passes as anonymous, whatever credential it has.
    Public,
    /// A request without a credential passes as anonymous.
    Optional,
    /// The request needs a valid credential.
    #[default]
    Required,
    /// The request is refused.
    Deny,
}

impl Access {
    const ALL: [Self; 4] = [Self::Public, Self::Optional, Self::Required, Self::Deny];

    /// The value as it is written in the settings.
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
    /// Reads `routes`, `root_path`, `[paths]`, `[mcp]` and `[cors]`.
    pub(super) fn read(
        root: &Section,
        fronts_registry: bool,
        registry: &RegistrySettings,
        upstream: &UpstreamSettings,
    ) -> Self {
        let paths = root.section("paths");
        let mcp = root.section("mcp");
        let root_path =
            root.optional("root_path", |text| parse_path_prefix(&format!("/{}", text.trim_matches('/'))));
        let has_mcp_paths = mcp.optional("enabled", values::boolean).or(fronts_registry.then_some(true));
        if registry.reads_database() && has_mcp_paths == Some(false) {
            mcp.warn(
                "enabled",
                "is off, so the registry's tool rules, quarantine and rate limits are not enforced",
            );
        }
        let has_marker = upstream.internal_tokens.marker_secret.is_some();
        let body_header_needs_marker = mcp.is_blank("trust_body_header");
        if registry.has(Release::TRUSTED_BODY) && body_header_needs_marker && !has_marker {
            mcp.warn(
                "trust_body_header",
                "is off without AUTH_SERVER_NGINX_MARKER_SECRET, so X-Body is not read",
            );
        }
        let nginx_overwrites_body = (registry.has(Release::TRUSTED_BODY) && has_marker).to_string();
        let rules = root.sections("routes");
        let policy = Self {
            root_path: root_path.unwrap_or_default(),
            api_paths: paths.list_with_default("api", &["/api/", "/v0.1/"], parse_path_prefix),
            federation_paths: paths.list_with_default(
                "federation",
                &["/api/federation/", "/api/peers/"],
                parse_path_prefix,
            ),
            routes: rules.iter().map(Route::read).collect(),
            rule_warnings: HashSet::new(),
            case_sensitive: paths.boolean("case_sensitive"),
            allow_preflight: root.section("cors").boolean("allow_preflight"),
            mcp: has_mcp_paths,
            fronts_registry,
            body_header_needs_marker,
            trust_body_header: mcp.with_default("trust_body_header", &nginx_overwrites_body, values::boolean),
        };
        slips::routes::check(&policy, &rules, &paths);
        policy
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
        let auth_method_choices = Vec::from_iter(auth_methods);
        let access_choices = Access::ALL.map(|access| (access.name(), access));
        let route = Self {
            path: section.with_default("path", "/**", parse_path_pattern),
            hosts: section.list("host", parse_host).unwrap_or_default(),
            methods: section.list("methods", parse_method).unwrap_or_default(),
            access: section.with_default("access", "required", values::choice(&access_choices)),
            scopes: section.texts("scopes"),
            groups: section.texts("groups"),
            auth_methods: section
                .list("auth_methods", values::choice(&auth_method_choices))
                .unwrap_or_default(),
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

fn parse_path_prefix(text: &str) -> Result<String, String> {
    if text.contains('*') { Err("is a prefix, so it takes no `*`".into()) } else { values::path(text) }
}

fn parse_path_pattern(text: &str) -> Result<String, String> {
    if text.split(',').skip(1).any(|rest| rest.trim_start().starts_with('/')) {
        return Err("is several paths; give each a rule of its own".into());
    }
    if segments(text).any(|segment| segment.contains('*') && segment != "*" && segment != "**") {
        return Err("has a `*` inside a segment; `*` and `**` stand for whole segments".into());
    }
    values::path(text)
}

fn parse_host(text: &str) -> Result<String, String> {
    let parent_domain = text.strip_prefix("*.");
    let name = parent_domain.unwrap_or(text);
    let dot = if parent_domain.is_some() { "." } else { "" };
    let has_port = name.rsplit_once(':').is_some_and(|(_, port)| !port.ends_with(']'));
    match normalize_host(name) {
        Some(name) if !has_port && !name.starts_with('.') => Ok(format!("{dot}{name}")),
        _ => Err("is not a host; write example.com or *.example.com, with no scheme or port".into()),
    }
}

fn parse_method(text: &str) -> Result<String, String> {
    const KNOWN: &str = "GET HEAD POST PUT PATCH DELETE OPTIONS CONNECT TRACE QUERY \
        COPY LOCK MKCOL MOVE PROPFIND PROPPATCH PURGE REPORT SEARCH UNLOCK";
    match KNOWN.split_whitespace().find(|known| known.eq_ignore_ascii_case(text)) {
        Some(method) => Ok(method.to_owned()),
        None => Err("is not an HTTP method; list each, or leave `methods` out for all".into()),
    }
}
