//! `serve --dev`: the real service on throwaway secrets, with one credential of each kind to try.

use std::fmt::Write;

use jsonwebtoken::Header;
use serde_json::{Value, json};

use super::CommandError;
use super::keygen::{self, KeyKind};
use crate::config::problem;
use crate::config::{Address, Environment, ProcessSettings, SigningKey, Sources};
use crate::credential::{CookieSigner, RegistryUser, TokenTerms};
use crate::jose::jwt;
use crate::jose::shared_key::SharedKey;
use crate::util::clock::{self, HOUR};
use crate::util::secret::Secret;

const TOKEN_TTL_SECONDS: u64 = 8 * HOUR;
const ISSUER: &str = "https://idp.gatepost.invalid";
const SCOPES: &str =
    "group_mappings: {readers: [registry/read], publishers: [registry/read, registry/publish]}";

/// The paths of files that exist only in the overlay.
const SCOPES_PATH: &str = "<demo scopes>";
const JWKS_PATH: &str = "<demo keys>";

/// The credentials that `serve --dev` prints.
pub struct Demo {
    credentials: Vec<DemoCredential>,
}

struct DemoCredential {
    title: &'static str,
    /// The header that carries the credential, as `Name: value`.
    header: String,
    /// A path on which the credential counts.
    path: &'static str,
}

/// The secrets of one run.
struct DemoSecrets {
    secret_key: Secret,
    federation_token: Secret,
    api_key: Secret,
    issuer_key: SigningKey,
}

impl Demo {
    /// Replaces all settings but the addresses, so that no real secret is in play.
    pub fn replace_settings(sources: &mut Sources) -> Result<Self, CommandError> {
        if sources.file.is_some() || sources.env_file.is_some() {
            return Err(format!("{}: --dev takes no --config or --env-file", problem::CONFLICT).into());
        }
        let secrets = DemoSecrets::generate()?;
        secrets.configure(sources);
        Ok(Self { credentials: secrets.mint_credentials()? })
    }

    /// Refuses a TCP address off loopback, since the demo's credentials are printed in the clear.
    pub fn require_loopback(process: &ProcessSettings) -> Result<(), CommandError> {
        let addresses =
            [&process.listen].into_iter().chain(&process.grpc_listen).chain(&process.metrics_listen);
        for address in addresses {
            if matches!(address, Address::Tcp(socket) if !socket.ip().is_loopback()) {
                let message = format!("--dev serves on loopback only, not {address}");
                return Err(format!("{}: {message}", problem::INVALID_VALUE).into());
            }
        }
        Ok(())
    }

    /// A shell script that tries each credential against the service at `address`.
    pub fn curl_commands(&self, address: &Address) -> String {
        let destination = match address {
            Address::Tcp(address) => format!("http://{address}/validate"),
            Address::Unix(path) => format!("--unix-socket '{}' http://localhost/validate", path.display()),
        };
        let mut text =
            "# These credentials last until gatepost stops. Add -i to see the identity headers.\n".to_owned();
        for DemoCredential { title, header, path } in &self.credentials {
            let _ =
                write!(text, "\n# {title}\ncurl -H '{header}' -H 'X-Original-URL: {path}' {destination}\n");
        }
        text
    }
}

impl DemoSecrets {
    fn generate() -> Result<Self, CommandError> {
        let issuer_pem = keygen::generate_signing_key(KeyKind::Es256)?;
        Ok(Self {
            secret_key: Secret::generate()?,
            federation_token: Secret::generate()?,
            api_key: Secret::generate()?,
            issuer_key: SigningKey::parse(&issuer_pem).ok_or("cannot make an issuer key")?,
        })
    }

    /// Makes `sources` describe a service that accepts these secrets. Of the variables, only `GATEPOST_LISTEN` stays.
    fn configure(&self, sources: &mut Sources) {
        let api_keys = json!({"demo": {"key": self.api_key.expose(), "groups": ["publishers"]}}).to_string();

        let mut environment = Environment::default();
        for (name, value) in [
            ("SECRET_KEY", self.secret_key.expose()),
            ("FEDERATION_STATIC_TOKEN_AUTH_ENABLED", "true"),
            ("FEDERATION_STATIC_TOKEN", self.federation_token.expose()),
            ("REGISTRY_STATIC_TOKEN_AUTH_ENABLED", "true"),
            ("REGISTRY_API_KEYS", &api_keys),
            ("SCOPES_CONFIG_PATH", SCOPES_PATH),
            ("GATEPOST_ISSUERS__DEMO__ISSUER", ISSUER),
            ("GATEPOST_ISSUERS__DEMO__AUDIENCE", "registry"),
            ("GATEPOST_ISSUERS__DEMO__JWKS_FILE", JWKS_PATH),
            ("GATEPOST_SHUTDOWN__DELAY_SECONDS", "0"),
        ] {
            environment.set(name, value);
        }
        if let Some(listen) = sources.environment.get("GATEPOST_LISTEN", &Default::default()) {
            environment.set("GATEPOST_LISTEN", &listen);
        }
        sources.environment = environment;
        let jwks = json!({"keys": [self.issuer_key.public]}).to_string();
        sources.overlay.put(SCOPES_PATH, SCOPES);
        sources.overlay.put(JWKS_PATH, jwks);
    }

    fn mint_credentials(&self) -> Result<Vec<DemoCredential>, CommandError> {
        let now = clock::now();
        let secret = self.secret_key.expose().as_bytes();
        let groups = ["readers".to_owned()];
        let user = |name| RegistryUser { name, email: None, groups: Some(&groups) };
        let cookie = CookieSigner::new(secret).sign(&user("browser-user").cookie_payload(Value::Null), now);
        let terms = TokenTerms {
            issuer: "mcp-auth-server",
            audience: "mcp-registry",
            scopes: None,
            issued_at: now,
            ttl_seconds: TOKEN_TTL_SECONDS,
        };
        let self_signed_claims = user("script-user").claims(&terms, Value::Null);
        let idp_claims = json!({
            "iss": ISSUER, "aud": "registry", "sub": "idp-user", "groups": ["publishers"], "exp": now + TOKEN_TTL_SECONDS,
        });
        let mut header = Header::new(self.issuer_key.algorithm);
        header.kid = self.issuer_key.public.common.key_id.clone();
        let idp_token = jwt::sign(&header, &idp_claims, &self.issuer_key.private)?;
        let self_signed_token = SharedKey::new(secret).sign(&self_signed_claims)?;

        let bearer = |title, token: &str, path| DemoCredential {
            title,
            header: format!("Authorization: Bearer {token}"),
            path,
        };
        Ok(vec![
            DemoCredential {
                title: "Session cookie",
                header: format!("Cookie: mcp_gateway_session={cookie}"),
                path: "/api/servers",
            },
            bearer("Federation token", self.federation_token.expose(), "/api/federation/peers"),
            bearer("Static key", self.api_key.expose(), "/api/servers"),
            bearer("Identity provider's JWT", &idp_token, "/api/servers"),
            bearer("Self-signed JWT", &self_signed_token, "/api/servers"),
        ])
    }
}
