//! ID tokens, which are presented to sign in or to get another credential, never as a bearer.

use std::sync::Arc;

use super::{Bearer, Chain};
use crate::issuer::{Issuer, TokenClient};
use crate::jose::jwt::{self, Jwt};
use crate::model::denial::Denial;
use crate::model::identity::{CredentialKind, Identity};
use crate::util::clock::Timestamp;
use crate::util::json::Object;

/// Signed by a configured issuer, and within its times. Its audience is for the holder to check.
pub struct IdToken {
    pub issuer: Arc<Issuer>,
    pub claims: Object,
}

impl Chain {
    pub async fn id_token(&self, text: &str, now: Timestamp) -> Result<IdToken, Denial> {
        Bearer::within(text.as_bytes(), &self.settings)?;
        let token = Jwt::parse(text)?;
        let issuer = self.issuers.of(&token).ok_or_else(|| self.issuers.unknown(&token))?;
        issuer.verify_signature(&token).await?;
        jwt::check_times(&token.claims, now)?;
        Ok(IdToken { issuer: issuer.clone(), claims: token.claims })
    }

    /// Whom `token` names, if its `aud` is among `audiences`. The directory has not been asked.
    pub fn id_token_identity(
        &self,
        token: &IdToken,
        audiences: &[impl AsRef<str>],
    ) -> Result<Identity, Denial> {
        let IdToken { issuer, claims } = token;
        jwt::user_token_kind(claims, &["user"])?;
        // An ID token's own scopes grant nothing, as with another app's token.
        let client = TokenClient {
            id: jwt::audience(claims, audiences)?,
            is_foreign: true,
            server_audiences: Vec::new(),
        };
        let rules = (&*self.settings.scopes, &self.subjects);
        issuer.identity(CredentialKind::IdpJwt, claims, &client, issuer.groups(claims)?, rules)
    }
}
