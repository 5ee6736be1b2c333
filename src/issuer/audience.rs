//! Whether a token names this deployment.

use super::Issuer;
use crate::config::ClientAsAudience;
use crate::jose::jwt;
use crate::model::denial::{Denial, Reason};
use crate::model::identity::CredentialKind;
use crate::util::json::{self, Object};
use crate::util::names::unique;
use crate::util::quote::Quoted;

/// The OAuth client that a token was issued to.
pub struct TokenClient<'a> {
    pub id: &'a str,
    /// One of `trusted_clients`, whose scopes mean something to that app and nothing here.
    pub is_foreign: bool,
    /// The servers that the token names, where it does not name the whole deployment.
    pub server_audiences: Vec<String>,
}

impl Issuer {
    pub fn admit<'a>(&self, claims: &'a Object, kind: CredentialKind) -> Result<TokenClient<'a>, Denial> {
        let settings = &self.settings;
        let (uses, token_use) =
            (settings.preset.token_uses, json::string(claims, "token_use").unwrap_or_default());
        if !uses.is_empty() && !uses.contains(&token_use) {
            return Err(Reason::InvalidClaim.because(format!("the token_use is {}", Quoted(token_use))));
        }
        if let Some(mark) =
            settings.preset.id_token_only_claims.iter().find(|mark| claims.contains_key(**mark))
        {
            return Err(Reason::ServiceToken
                .because(format!("the token has {mark}, so it is an ID token; send an access token")));
        }
        let client = self.client_claim(claims);
        let is_foreign = client.is_some_and(|id| settings.trusts_client(id));
        let admitted = |id, server_audiences| Ok(TokenClient { id, is_foreign, server_audiences });
        let denial = match (jwt::audience(claims, &settings.audience), client) {
            (Ok(audience), _) => return admitted(client.unwrap_or(audience), Vec::new()),
            (Err(_), Some(id)) if is_foreign || self.stands_in(id, claims, kind) => {
                return admitted(id, Vec::new());
            }
            (Err(denial), _) => denial,
        };
        let servers = self.server_audiences(claims);
        match client {
            _ if !servers.is_empty() => admitted(client.unwrap_or_default(), servers),
            Some(id) => Err(denial.reason.because(format!("{denial}; the token's client is {}", Quoted(id)))),
            None => Err(denial),
        }
    }

    /// What follows a base URL in each audience that has one: `clock` or `clock/mcp`.
    fn server_audiences(&self, claims: &Object) -> Vec<String> {
        let bases = &self.settings.server_audience_bases;
        let paths = json::strings(claims, "aud").flat_map(|audience| {
            bases.iter().filter_map(move |base| audience.strip_prefix(base.as_str())?.strip_prefix('/'))
        });
        unique(paths.filter(|path| !path.is_empty()))
    }

    pub fn client_claim<'a>(&self, claims: &'a Object) -> Option<&'a str> {
        self.settings.preset.client.iter().find_map(|name| json::string(claims, name))
    }

    fn stands_in(&self, client: &str, claims: &Object, kind: CredentialKind) -> bool {
        let settings = &self.settings;
        let has_no_audience = claims.get("aud").is_none_or(|audience| json::items(audience).is_empty());
        let may = match settings.client_as_audience {
            _ if kind == CredentialKind::OpaqueToken && has_no_audience => true,
            ClientAsAudience::Never => false,
            ClientAsAudience::WithoutAudience => has_no_audience,
            ClientAsAudience::WithGenericAudience(generic) => {
                has_no_audience || json::strings(claims, "aud").any(|audience| audience == generic)
            }
            ClientAsAudience::Always => true,
        };
        let mut ours = settings.audience.iter().chain(&settings.machine_clients).chain(&settings.client_id);
        may && ours.any(|ours| ours == client)
    }
}
