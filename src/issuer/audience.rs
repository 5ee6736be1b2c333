//! Whether a token names this deployment.

use super::Issuer;
use crate::config::ClientAsAudience;
use crate::jose::claims::VerifiedClaims;
use crate::model::denial::{Denial, Reason};
use crate::model::identity::CredentialKind;
use crate::util::json::{self, Object};
use crate::util::names::unique;
use crate::util::quote::Quoted;

/// The OAuth client that a token was issued to.
pub struct TokenClient<'a> {
    pub id: &'a str,
    /// Whether it is one of `trusted_clients`, whose scopes mean something to that app and nothing here.
    pub is_other_app: bool,
    /// The servers that the token names, where it does not name the whole deployment.
    pub server_audiences: Vec<String>,
}

impl Issuer {
    /// Checks that the token is an access token for this deployment (RFC 9068 section 4), and gives its client.
    pub fn check_access_token<'a>(
        &self,
        claims: &'a VerifiedClaims,
        kind: CredentialKind,
    ) -> Result<TokenClient<'a>, Denial> {
        self.refuse_id_token(claims)?;
        let client_id = self.client_id_in(claims);
        let other_app = self.trusted_clients_in(claims).next();
        let is_other_app = other_app.is_some();
        let for_deployment = |id| TokenClient { id, is_other_app, server_audiences: Vec::new() };

        let wrong_audience = match claims.check_audience(&self.settings.audience) {
            Ok(audience) => return Ok(for_deployment(client_id.or(other_app).unwrap_or(audience))),
            Err(denial) => denial,
        };
        if let Some(id) = client_id
            && (is_other_app || self.client_counts_as_audience(id, claims, kind))
        {
            return Ok(for_deployment(id));
        }
        let server_audiences = self.server_audiences(claims);
        if !server_audiences.is_empty() {
            let id = client_id.or(other_app).unwrap_or_default();
            return Ok(TokenClient { id, is_other_app, server_audiences });
        }
        let Some(id) = client_id else { return Err(wrong_audience) };
        Err(wrong_audience.reason.because(format!("{wrong_audience}; the token's client is {}", Quoted(id))))
    }

    /// Refuses what the preset knows to be no access token, since an ID token can have the same audience.
    fn refuse_id_token(&self, claims: &Object) -> Result<(), Denial> {
        let preset = &self.settings.preset;
        let token_use = json::string(claims, "token_use").unwrap_or_default();
        if !preset.token_uses.is_empty() && !preset.token_uses.contains(&token_use) {
            return Err(Reason::InvalidClaim.because(format!("the token_use is {}", Quoted(token_use))));
        }
        if let Some(name) = preset.id_token_only_claims.iter().find(|name| claims.contains_key(**name)) {
            let cause = format!("the token has {name}, so it is an ID token; send an access token");
            return Err(Reason::ServiceToken.because(cause));
        }
        Ok(())
    }

    /// What follows a base URL in each audience that has one: `clock` or `clock/mcp`.
    fn server_audiences(&self, claims: &Object) -> Vec<String> {
        let bases = &self.settings.server_audience_bases;
        let paths = json::strings(claims, "aud").flat_map(|audience| {
            bases.iter().filter_map(move |base| audience.strip_prefix(base.as_str())?.strip_prefix('/'))
        });
        unique(paths.filter(|path| !path.is_empty()))
    }

    /// The client that the token was issued to, from the claim that this provider uses for it.
    pub fn client_id_in<'a>(&self, claims: &'a Object) -> Option<&'a str> {
        self.settings.preset.client.iter().find_map(|name| json::string(claims, name))
    }

    /// Those of `trusted_clients` that may hold the token: its client or, if it names none, any of its audiences.
    pub fn trusted_clients_in<'a>(&self, claims: &'a Object) -> impl Iterator<Item = &'a str> {
        let holders: Vec<_> = match self.client_id_in(claims) {
            Some(client) => vec![client],
            None => json::strings(claims, "aud").collect(),
        };
        holders.into_iter().filter(|holder| self.settings.trusts_client(holder))
    }

    /// Whether the token is ours for being issued to one of our clients. Some providers put no useful `aud` in.
    fn client_counts_as_audience(&self, client: &str, claims: &Object, kind: CredentialKind) -> bool {
        let settings = &self.settings;
        let has_no_audience = claims.get("aud").is_none_or(|audience| json::items(audience).is_empty());
        let is_allowed = match settings.client_as_audience {
            // RFC 7662 section 2.2 makes `aud` optional.
            _ if kind == CredentialKind::OpaqueToken && has_no_audience => true,
            ClientAsAudience::Never => false,
            ClientAsAudience::WithoutAudience => has_no_audience,
            ClientAsAudience::WithGenericAudience(generic) => {
                has_no_audience || json::strings(claims, "aud").any(|audience| audience == generic)
            }
            ClientAsAudience::Always => true,
        };
        let mut ours = settings.audience.iter().chain(&settings.machine_clients).chain(&settings.client_id);
        is_allowed && ours.any(|ours| ours == client)
    }
}
