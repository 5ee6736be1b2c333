//! The issuer that MCP Gateway Registry's `AUTH_PROVIDER` and its vendor's variables describe.

use super::aliases::Aliases;
use crate::config::reader::problem::{INVALID_VALUE, MISSING_VALUE};
use crate::config::reader::values;
use crate::util::names::unique;
use crate::util::quote::Quoted;

const DISCOVERY: &str = ".well-known/openid-configuration";

/// What a vendor's variables come to.
#[derive(Default)]
struct Vendor {
    /// The variable that a problem with the URLs is reported under.
    variable: &'static str,
    issuers: Vec<String>,
    jwks_url: Option<String>,
    discovery_url: Option<String>,
    audiences: Vec<String>,
    machine_clients: Vec<String>,
}

pub fn apply(aliases: &mut Aliases) {
    let Some(name) = aliases.get("AUTH_PROVIDER").map(|name| name.to_lowercase()) else { return };
    let describe = match name.as_str() {
        "keycloak" => keycloak,
        "cognito" => cognito,
        "entra" => entra,
        "okta" => okta,
        "auth0" => auth0,
        "pingfederate" => pingfederate,
        _ => {
            let choices = "keycloak, cognito, entra, okta, auth0 or pingfederate";
            return aliases.diagnostics.report(
                INVALID_VALUE,
                "AUTH_PROVIDER",
                format!("{} is not {choices}", Quoted(&name)),
            );
        }
    };
    let variable = |suffix: &str| format!("{}_{suffix}", name.to_uppercase());
    let key = |key: &str| format!("issuers.{name}.{key}");
    let client_id = required(aliases, &variable("CLIENT_ID"));
    let (Some(mut vendor), Some(client_id)) = (describe(aliases), client_id) else { return };
    vendor.machine_clients.extend(aliases.get(&variable("M2M_CLIENT_ID")));
    let audiences = [&client_id].into_iter().chain(&vendor.machine_clients).chain(&vendor.audiences);

    aliases.set("AUTH_PROVIDER", &key("preset"), name.as_str());
    aliases.set(vendor.variable, &key("issuer"), unique(vendor.issuers.iter().map(String::as_str)));
    aliases.set(&variable("CLIENT_ID"), &key("audience"), unique(audiences.map(String::as_str)));
    aliases.set(&variable("CLIENT_ID"), &key("client_id"), client_id);
    aliases.copy_secret(&variable("CLIENT_SECRET"), &key("client_secret"));
    if !vendor.machine_clients.is_empty() {
        aliases.set(&variable("M2M_CLIENT_ID"), &key("machine_clients"), vendor.machine_clients);
    }
    for (name, url) in [("jwks_url", vendor.jwks_url), ("discovery_url", vendor.discovery_url)] {
        if let Some(url) = url {
            aliases.set(vendor.variable, &key(name), url);
        }
    }
}

fn required(aliases: &Aliases, variable: &str) -> Option<String> {
    let value = aliases.get(variable);
    if value.is_none() {
        aliases.diagnostics.report(
            MISSING_VALUE,
            variable,
            "AUTH_PROVIDER needs it; set it, or unset AUTH_PROVIDER",
        );
    }
    value
}

fn base_url(text: String) -> String {
    let scheme = if text.contains("://") { "" } else { "https://" };
    format!("{scheme}{}", text.trim_end_matches('/'))
}

fn words(aliases: &Aliases, variable: &str) -> Vec<String> {
    aliases.get(variable).as_deref().map(values::words).unwrap_or_default()
}

fn keycloak(aliases: &mut Aliases) -> Option<Vendor> {
    let internal = base_url(required(aliases, "KEYCLOAK_URL")?);
    let external = aliases.get("KEYCLOAK_EXTERNAL_URL").map_or_else(|| internal.clone(), base_url);
    for (variable, url) in [("KEYCLOAK_URL", &internal), ("KEYCLOAK_EXTERNAL_URL", &external)] {
        if url.parse().is_ok_and(|url| !values::is_secure_transport(&url)) && aliases.get(variable).is_some()
        {
            aliases.diagnostics.warn(variable, "is plain http, so whoever is on that network can forge keys");
            aliases.set(variable, "issuers.keycloak.allow_http", "true");
        }
    }
    let realm = aliases.get("KEYCLOAK_REALM").unwrap_or_else(|| "mcp-gateway".into());
    let under = |base: &str| format!("{base}/realms/{realm}");
    Some(Vendor {
        variable: "KEYCLOAK_URL",
        // Keycloak names itself by the address at which the client reached it.
        issuers: [&external, &internal, "http://localhost:8080"].map(under).into(),
        jwks_url: Some(format!("{}/protocol/openid-connect/certs", under(&internal))),
        discovery_url: Some(format!("{}/{DISCOVERY}", under(&internal))),
        audiences: vec!["mcp-gateway".into()],
        ..Vendor::default()
    })
}

fn cognito(aliases: &mut Aliases) -> Option<Vendor> {
    let pool = required(aliases, "COGNITO_USER_POOL_ID")?;
    let region =
        pool.split_once('_').map(|(region, _)| region.to_owned()).or_else(|| aliases.get("AWS_REGION"));
    let issuer =
        format!("https://cognito-idp.{}.amazonaws.com/{pool}", region.as_deref().unwrap_or("us-east-1"));
    let mut machine_clients = words(aliases, "COGNITO_M2M_CLIENT_IDS");
    if machine_clients.iter().any(|client| client == "*") {
        aliases.diagnostics.warn("COGNITO_M2M_CLIENT_IDS", "`*` admits no client here; list the client ids");
        machine_clients.retain(|client| client != "*");
    }
    Some(Vendor {
        variable: "COGNITO_USER_POOL_ID",
        jwks_url: Some(format!("{issuer}/.well-known/jwks.json")),
        issuers: vec![issuer],
        audiences: words(aliases, "IDE_OAUTH_CLIENT_ID"),
        machine_clients,
        ..Vendor::default()
    })
}

fn entra(aliases: &mut Aliases) -> Option<Vendor> {
    let tenant = required(aliases, "ENTRA_TENANT_ID")?.to_lowercase();
    if ["common", "organizations", "consumers"].contains(&tenant.as_str()) || tenant.contains('.') {
        aliases.diagnostics.report(
            INVALID_VALUE,
            "ENTRA_TENANT_ID",
            "must be one tenant's id, which tokens name",
        );
    }
    let base =
        base_url(aliases.get("ENTRA_LOGIN_BASE_URL").unwrap_or_else(|| "login.microsoftonline.com".into()));
    let v1_host = if base.ends_with(".cn") { "sts.chinacloudapi.cn" } else { "sts.windows.net" };
    let mut audiences = words(aliases, "ENTRA_APPLICATION_ID_URI");
    audiences.extend(aliases.get("ENTRA_CLIENT_ID").map(|client| format!("api://{client}")));
    Some(Vendor {
        variable: "ENTRA_TENANT_ID",
        issuers: vec![format!("{base}/{tenant}/v2.0"), format!("https://{v1_host}/{tenant}/")],
        jwks_url: Some(format!("{base}/{tenant}/discovery/v2.0/keys")),
        audiences,
        ..Vendor::default()
    })
}

fn okta(aliases: &mut Aliases) -> Option<Vendor> {
    let base = base_url(required(aliases, "OKTA_DOMAIN")?);
    let server = aliases.get("OKTA_AUTH_SERVER_ID").map(|id| format!("{base}/oauth2/{id}"));
    Some(Vendor {
        variable: "OKTA_DOMAIN",
        jwks_url: Some(format!("{}/v1/keys", server.clone().unwrap_or_else(|| format!("{base}/oauth2")))),
        issuers: vec![server.unwrap_or(base)],
        audiences: words(aliases, "OKTA_M2M_ALLOWED_AUDIENCES"),
        ..Vendor::default()
    })
}

fn auth0(aliases: &mut Aliases) -> Option<Vendor> {
    let base = base_url(required(aliases, "AUTH0_DOMAIN")?);
    if let Some(claim) = aliases.get("AUTH0_GROUPS_CLAIM") {
        aliases.set("AUTH0_GROUPS_CLAIM", "issuers.auth0.groups_claim", vec![claim, "permissions".into()]);
    }
    Some(Vendor {
        variable: "AUTH0_DOMAIN",
        issuers: vec![format!("{base}/")],
        jwks_url: Some(format!("{base}/.well-known/jwks.json")),
        audiences: aliases.get("AUTH0_AUDIENCE").into_iter().collect(),
        ..Vendor::default()
    })
}

fn pingfederate(aliases: &mut Aliases) -> Option<Vendor> {
    let base = base_url(required(aliases, "PINGFEDERATE_BASE_URL")?);
    aliases.copy("PINGFEDERATE_GROUPS_CLAIM", "issuers.pingfederate.groups_claim");
    let audiences = ["PINGFEDERATE_APPLICATION_ID_URI", "PINGFEDERATE_M2M_ALLOWED_AUDIENCES"];
    Some(Vendor {
        variable: "PINGFEDERATE_BASE_URL",
        discovery_url: Some(format!("{base}/{DISCOVERY}")),
        issuers: aliases.get("PINGFEDERATE_EXTERNAL_URL").map(base_url).into_iter().chain([base]).collect(),
        audiences: audiences.into_iter().flat_map(|variable| words(aliases, variable)).collect(),
        ..Vendor::default()
    })
}
