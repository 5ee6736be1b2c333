//! `serve --dev`: the real service on throwaway secrets, with one credential of each kind to try.

use std::fmt::Write;

use jsonwebtoken::Header;
use serde_json::{Value, json};

use super::Failure;
use super::keygen::{self, KeyKind};
use crate::config::problem;
use crate::config::{Address, Environment, ProcessSettings, SigningKey, Sources};
use crate::credential::{CookieSigner, RegistryUser};
use crate::jose::jwt::{self, SharedKey};
use crate::util::clock::{self, HOUR};
use crate::util::secret::Secret;

const LIFE_SECONDS: u64 = 8 * HOUR;
const ISSUER: &str = "https://idp.gatepost.invalid";
const SCOPES: &str =
    "group_mappings: {readers: [registry/read], publishers: [registry/read, registry/publish]}";

pub struct Demo {
    /// Each credential's name, its header, and a path on which it counts.
    credentials: [(&'static str, String, &'static str); 5],
}

impl Demo {
    /// Replaces all settings but the addresses, so that no real secret is in play.
    pub fn take_over(sources: &mut Sources) -> Result<Self, Failure> {
        if sources.file.is_some() || sources.env_file.is_some() {
            return Err(format!("{}: --dev takes no --config or --env-file", problem::CONFLICT).into());
        }
        let [secret_key, federation_token, api_key] =
            [Secret::generate()?, Secret::generate()?, Secret::generate()?];
        let issuer_key =
            SigningKey::parse(&keygen::signing_key(KeyKind::Es256)?).ok_or("cannot make an issuer key")?;
        let api_keys = json!({"demo": {"key": api_key.expose(), "groups": ["publishers"]}}).to_string();

        let mut environment = Environment::default();
        for (name, value) in [
            ("SECRET_KEY", secret_key.expose()),
            ("FEDERATION_STATIC_TOKEN_AUTH_ENABLED", "true"),
            ("FEDERATION_STATIC_TOKEN", federation_token.expose()),
            ("REGISTRY_STATIC_TOKEN_AUTH_ENABLED", "true"),
            ("REGISTRY_API_KEYS", &api_keys),
            ("SCOPES_CONFIG_PATH", "<demo scopes>"),
            ("GATEPOST_ISSUERS__DEMO__ISSUER", ISSUER),
            ("GATEPOST_ISSUERS__DEMO__AUDIENCE", "registry"),
            ("GATEPOST_ISSUERS__DEMO__JWKS_FILE", "<demo keys>"),
            ("GATEPOST_SHUTDOWN__DELAY_SECONDS", "0"),
        ] {
            environment.set(name, value);
        }
        if let Some(listen) = sources.environment.get("GATEPOST_LISTEN", &Default::default()) {
            environment.set("GATEPOST_LISTEN", &listen);
        }
        sources.environment = environment;
        let key_set = json!({"keys": [issuer_key.public]}).to_string();
        sources.overlay.put("<demo scopes>", SCOPES);
        sources.overlay.put("<demo keys>", key_set);

        let (now, secret) = (clock::now(), secret_key.expose().as_bytes());
        let groups = ["readers".to_owned()];
        let user = |name| RegistryUser { name, email: None, groups: Some(&groups) };
        let cookie = CookieSigner::new(secret).sign(&user("browser-user").cookie_payload(Value::Null), now);
        let own_claims = user("script-user").claims(
            ["mcp-auth-server", "mcp-registry"],
            None,
            (now, LIFE_SECONDS),
            Value::Null,
        );
        let idp_claims = json!({
            "iss": ISSUER, "aud": "registry", "sub": "idp-user", "groups": ["publishers"], "exp": now + LIFE_SECONDS,
        });
        let mut header = Header::new(issuer_key.algorithm);
        header.kid = issuer_key.public.common.key_id;
        let idp_token = jwt::sign(&header, &idp_claims, &issuer_key.private)?;
        let bearer = |token: &str| format!("Authorization: Bearer {token}");
        Ok(Self {
            credentials: [
                ("Session cookie", format!("Cookie: mcp_gateway_session={cookie}"), "/api/servers"),
                ("Federation token", bearer(federation_token.expose()), "/api/federation/peers"),
                ("Static key", bearer(api_key.expose()), "/api/servers"),
                ("Identity provider's JWT", bearer(&idp_token), "/api/servers"),
                ("Self-signed JWT", bearer(&SharedKey::new(secret).sign(&own_claims)?), "/api/servers"),
            ],
        })
    }

    pub fn require_loopback(process: &ProcessSettings) -> Result<(), Failure> {
        let mut addresses =
            [&process.listen].into_iter().chain(&process.grpc_listen).chain(&process.metrics_listen);
        match addresses
            .find(|address| matches!(address, Address::Tcp(address) if !address.ip().is_loopback()))
        {
            Some(address) => {
                Err(format!("{}: --dev serves on loopback only, not {address}", problem::INVALID_VALUE)
                    .into())
            }
            None => Ok(()),
        }
    }

    pub fn commands(&self, address: &Address) -> String {
        let destination = match address {
            Address::Tcp(address) => format!("http://{address}/validate"),
            Address::Unix(path) => format!("--unix-socket '{}' http://localhost/validate", path.display()),
        };
        let mut text =
            "# These credentials last until gatepost stops. Add -i to see the identity headers.\n".to_owned();
        for (name, header, path) in &self.credentials {
            let _ =
                write!(text, "\n# {name}\ncurl -H '{header}' -H 'X-Original-URL: {path}' {destination}\n");
        }
        text
    }
}
