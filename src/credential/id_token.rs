//! ID tokens, which are presented to sign in or to get another credential, never as a bearer.

use std::sync::Arc;

use super::{Bearer, Chain, VerifiedIdentity};
use crate::issuer::{AcceptedToken, Issuer, TokenClient};
use crate::jose::claims::VerifiedClaims;
use crate::jose::jwt::Jwt;
use crate::model::denial::Denial;
use crate::model::identity::CredentialKind;
use crate::util::clock::Timestamp;

/// An ID token that a configured issuer signed, and that is within its times. Its audience is still to be checked.
pub struct IdToken {
    pub issuer: Arc<Issuer>,
    pub claims: VerifiedClaims,
}

impl Chain {
    /// Checks an ID token's issuer, signature and times (OpenID Connect Core section 3.1.3.7).
    pub async fn verify_id_token(&self, text: &str, now: Timestamp) -> Result<IdToken, Denial> {
        // It has the length limit of a bearer.
        Bearer::new(text.as_bytes(), &self.settings)?;
        let token = Jwt::parse(text)?;
        let issuer = self.issuers.claimed_by(&token).ok_or_else(|| self.issuers.unknown_issuer(&token))?;
        let claims = issuer.verify_signature(&token).await?.claims;
        claims
            .check_times(now)
            .map_err(|denial| denial.of_user(issuer.refused_user(&claims, &self.subjects)))?;
        Ok(IdToken { issuer: issuer.clone(), claims })
    }

    /// The user whom `token` names, if its `aud` is among `audiences`.
    pub fn id_token_identity(
        &self,
        token: &IdToken,
        audiences: &[impl AsRef<str>],
    ) -> Result<VerifiedIdentity, Denial> {
        self.read_id_token(token, audiences)
            .map_err(|denial| denial.of_user(token.issuer.refused_user(&token.claims, &self.subjects)))
    }

    fn read_id_token(
        &self,
        token: &IdToken,
        audiences: &[impl AsRef<str>],
    ) -> Result<VerifiedIdentity, Denial> {
        let IdToken { issuer, claims } = token;
        claims.check_is_for_user(&["user"])?;
        // An ID token's own scopes grant nothing, as with another app's token.
        let client = TokenClient {
            id: claims.check_audience(audiences)?,
            is_other_app: true,
            server_audiences: Vec::new(),
        };
        let accepted = AcceptedToken { kind: CredentialKind::IdpJwt, claims, client };
        let identity =
            issuer.identity(accepted, issuer.groups(claims)?, &self.settings.scopes, &self.subjects)?;
        Ok(VerifiedIdentity::without_expiry(identity))
    }
}
