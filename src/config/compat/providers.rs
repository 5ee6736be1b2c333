//! The issuer that MCP Gateway Registry's `AUTH_PROVIDER` and its vendor's variables describe.

use super::mapper::VariableMapper;
use crate::config::reader::problem::{INVALID_VALUE, MISSING_VALUE};
use crate::config::reader::values;
use crate::util::names::unique;
use crate::util::quote::Quoted;

const DISCOVERY_PATH: &str = ".well-known/openid-configuration";

/// The issuer's settings that follow from one vendor's variables.
#[derive(Default)]
struct VendorIssuer {
    /// The variable that a problem with the URLs is reported under.
    url_variable: &'static str,
    /// The accepted `iss` values.
    issuers: Vec<String>,
    jwks_url: Option<String>,
    discovery_url: Option<String>,
    /// The accepted `aud` values, beside the client ids.
    audiences: Vec<String>,
    machine_clients: Vec<String>,
}

/// Sets `[issuers.<AUTH_PROVIDER>]`, if that variable is set.
pub(super) fn apply(mapper: &mut VariableMapper) {
    let Some(name) = mapper.get("AUTH_PROVIDER").map(|name| name.to_lowercase()) else { return };
    let read_vendor = match name.as_str() {
        "keycloak" => keycloak,
        "cognito" => cognito,
        "entra" => entra,
        "okta" => okta,
        "auth0" => auth0,
        "pingfederate" => pingfederate,
        _ => {
            let choices = "keycloak, cognito, entra, okta, auth0 or pingfederate";
            let message = format!("{} is not {choices}", Quoted(&name));
            mapper.diagnostics.report(INVALID_VALUE, "AUTH_PROVIDER", message);
            return;
        }
    };
    let variable = |suffix: &str| format!("{}_{suffix}", name.to_uppercase());
    let key = |key: &str| format!("issuers.{name}.{key}");
    let client_id = required_variable(mapper, &variable("CLIENT_ID"));
    // The vendor's variables are read even without a client id, so that all missing ones are reported.
    let Some(mut vendor) = read_vendor(mapper) else { return };
    let Some(client_id) = client_id else { return };
    vendor.machine_clients.extend(mapper.get(&variable("M2M_CLIENT_ID")));
    let audiences = [&client_id].into_iter().chain(&vendor.machine_clients).chain(&vendor.audiences);

    mapper.set("AUTH_PROVIDER", &key("preset"), name.as_str());
    mapper.set(vendor.url_variable, &key("issuer"), unique(vendor.issuers.iter().map(String::as_str)));
    mapper.set(&variable("CLIENT_ID"), &key("audience"), unique(audiences.map(String::as_str)));
    mapper.set(&variable("CLIENT_ID"), &key("client_id"), client_id);
    mapper.copy_secret(&variable("CLIENT_SECRET"), &key("client_secret"));
    if !vendor.machine_clients.is_empty() {
        mapper.set(&variable("M2M_CLIENT_ID"), &key("machine_clients"), vendor.machine_clients);
    }
    if let Some(url) = vendor.jwks_url {
        mapper.set(vendor.url_variable, &key("jwks_url"), url);
    }
    if let Some(url) = vendor.discovery_url {
        mapper.set(vendor.url_variable, &key("discovery_url"), url);
    }
}

/// The value of `variable`. It is reported if it is not set.
fn required_variable(mapper: &VariableMapper, variable: &str) -> Option<String> {
    let value = mapper.get(variable);
    if value.is_none() {
        mapper.diagnostics.report(
            MISSING_VALUE,
            variable,
            "AUTH_PROVIDER needs it; set it, or unset AUTH_PROVIDER",
        );
    }
    value
}

/// Adds `https://` where there is no scheme, and drops a final slash.
fn normalize_base_url(text: String) -> String {
    let scheme = if text.contains("://") { "" } else { "https://" };
    format!("{scheme}{}", text.trim_end_matches('/'))
}

/// The items of `variable`, between commas or white space.
fn list_variable(mapper: &VariableMapper, variable: &str) -> Vec<String> {
    mapper.get(variable).as_deref().map(values::words).unwrap_or_default()
}

fn keycloak(mapper: &mut VariableMapper) -> Option<VendorIssuer> {
    let internal = normalize_base_url(required_variable(mapper, "KEYCLOAK_URL")?);
    let external = mapper.get("KEYCLOAK_EXTERNAL_URL").map_or_else(|| internal.clone(), normalize_base_url);
    for (variable, url) in [("KEYCLOAK_URL", &internal), ("KEYCLOAK_EXTERNAL_URL", &external)] {
        let is_insecure = url.parse().is_ok_and(|url| !values::is_secure_transport(&url));
        if is_insecure && mapper.get(variable).is_some() {
            mapper.diagnostics.warn(variable, "is plain http, so whoever is on that network can forge keys");
            mapper.set(variable, "issuers.keycloak.allow_http", "true");
        }
    }
    let realm = mapper.get("KEYCLOAK_REALM").unwrap_or_else(|| "mcp-gateway".into());
    let realm_url = |base: &str| format!("{base}/realms/{realm}");
    Some(VendorIssuer {
        url_variable: "KEYCLOAK_URL",
        // Keycloak names itself by the address at which the client reached it.
        issuers: [&external, &internal, "http://localhost:8080"].map(realm_url).into(),
        jwks_url: Some(format!("{}/protocol/openid-connect/certs", realm_url(&internal))),
        discovery_url: Some(format!("{}/{DISCOVERY_PATH}", realm_url(&internal))),
        audiences: vec!["mcp-gateway".into()],
        ..VendorIssuer::default()
    })
}

fn cognito(mapper: &mut VariableMapper) -> Option<VendorIssuer> {
    let pool = required_variable(mapper, "COGNITO_USER_POOL_ID")?;
    let region = match pool.split_once('_') {
        Some((region, _)) => region.to_owned(),
        None => mapper.get("AWS_REGION").unwrap_or_else(|| "us-east-1".into()),
    };
    let issuer = format!("https://cognito-idp.{region}.amazonaws.com/{pool}");
    let mut machine_clients = list_variable(mapper, "COGNITO_M2M_CLIENT_IDS");
    if machine_clients.iter().any(|client| client == "*") {
        mapper.diagnostics.warn("COGNITO_M2M_CLIENT_IDS", "`*` admits no client here; list the client ids");
        machine_clients.retain(|client| client != "*");
    }
    Some(VendorIssuer {
        url_variable: "COGNITO_USER_POOL_ID",
        jwks_url: Some(format!("{issuer}/.well-known/jwks.json")),
        issuers: vec![issuer],
        audiences: list_variable(mapper, "IDE_OAUTH_CLIENT_ID"),
        machine_clients,
        ..VendorIssuer::default()
    })
}

fn entra(mapper: &mut VariableMapper) -> Option<VendorIssuer> {
    let tenant = required_variable(mapper, "ENTRA_TENANT_ID")?.to_lowercase();
    if ["common", "organizations", "consumers"].contains(&tenant.as_str()) || tenant.contains('.') {
        mapper.diagnostics.report(
            INVALID_VALUE,
            "ENTRA_TENANT_ID",
            "must be one tenant's id, which tokens name",
        );
    }
    let base = normalize_base_url(
        mapper.get("ENTRA_LOGIN_BASE_URL").unwrap_or_else(|| "login.microsoftonline.com".into()),
    );
    let v1_host = if base.ends_with(".cn") { "sts.chinacloudapi.cn" } else { "sts.windows.net" };
    let mut audiences = list_variable(mapper, "ENTRA_APPLICATION_ID_URI");
    audiences.extend(mapper.get("ENTRA_CLIENT_ID").map(|client| format!("api://{client}")));
    Some(VendorIssuer {
        url_variable: "ENTRA_TENANT_ID",
        issuers: vec![format!("{base}/{tenant}/v2.0"), format!("https://{v1_host}/{tenant}/")],
        jwks_url: Some(format!("{base}/{tenant}/discovery/v2.0/keys")),
        audiences,
        ..VendorIssuer::default()
    })
}

fn okta(mapper: &mut VariableMapper) -> Option<VendorIssuer> {
    let base = normalize_base_url(required_variable(mapper, "OKTA_DOMAIN")?);
    let custom_server = mapper.get("OKTA_AUTH_SERVER_ID").map(|id| format!("{base}/oauth2/{id}"));
    let jwks_url = match &custom_server {
        Some(server) => format!("{server}/v1/keys"),
        None => format!("{base}/oauth2/v1/keys"),
    };
    Some(VendorIssuer {
        url_variable: "OKTA_DOMAIN",
        jwks_url: Some(jwks_url),
        issuers: vec![custom_server.unwrap_or(base)],
        audiences: list_variable(mapper, "OKTA_M2M_ALLOWED_AUDIENCES"),
        ..VendorIssuer::default()
    })
}

fn auth0(mapper: &mut VariableMapper) -> Option<VendorIssuer> {
    let base = normalize_base_url(required_variable(mapper, "AUTH0_DOMAIN")?);
    if let Some(claim) = mapper.get("AUTH0_GROUPS_CLAIM") {
        mapper.set("AUTH0_GROUPS_CLAIM", "issuers.auth0.groups_claim", vec![claim, "permissions".into()]);
    }
    Some(VendorIssuer {
        url_variable: "AUTH0_DOMAIN",
        issuers: vec![format!("{base}/")],
        jwks_url: Some(format!("{base}/.well-known/jwks.json")),
        audiences: mapper.get("AUTH0_AUDIENCE").into_iter().collect(),
        ..VendorIssuer::default()
    })
}

fn pingfederate(mapper: &mut VariableMapper) -> Option<VendorIssuer> {
    let base = normalize_base_url(required_variable(mapper, "PINGFEDERATE_BASE_URL")?);
    mapper.copy("PINGFEDERATE_GROUPS_CLAIM", "issuers.pingfederate.groups_claim");
    let external = mapper.get("PINGFEDERATE_EXTERNAL_URL").map(normalize_base_url);
    let mut audiences = list_variable(mapper, "PINGFEDERATE_APPLICATION_ID_URI");
    audiences.extend(list_variable(mapper, "PINGFEDERATE_M2M_ALLOWED_AUDIENCES"));
    Some(VendorIssuer {
        url_variable: "PINGFEDERATE_BASE_URL",
        discovery_url: Some(format!("{base}/{DISCOVERY_PATH}")),
        issuers: external.into_iter().chain([base]).collect(),
        audiences,
        ..VendorIssuer::default()
    })
}
