//! Step 4: an identity provider's JWT or opaque token.

use super::directory::{KEY_PREFIX, SCIM_TOKEN_PREFIX};
use super::{Bearer, Chain, Proof};
use crate::issuer::Issuer;
use crate::jose::jwt::{self, Jwt};
use crate::model::denial::Denial;
use crate::model::explain::{Mark, Trail};
use crate::model::identity::Credential;
use crate::util::clock::{self, Timestamp};
use crate::util::json::Object;
use crate::util::quote::{Quoted, quoted_list};

/// How gatepost's own generated secrets begin.
const OWN_PREFIXES: [&str; 2] = [KEY_PREFIX, SCIM_TOKEN_PREFIX];

impl Chain {
    pub(super) async fn idp_jwt(
        &self,
        issuer: &Issuer,
        text: &str,
        token: &Jwt<'_>,
        now: Timestamp,
        trail: &mut Trail,
    ) -> Result<Proof, Denial> {
        trail.note("IdP JWT", Mark::Ok, || format!("its iss is that of the issuer {}", issuer.settings.name));
        let key = trail.watch("signature", issuer.verify_signature(token).await)?;
        trail.note("signature", Mark::Ok, || match token.key_id() {
            Some(id) => format!("{}, by the key {}", token.algorithm(), Quoted(id)),
            None => format!("{}, by the only key that fits", token.algorithm()),
        });
        let end = lifetime(&token.claims, now, trail)?;
        let claims = (Credential::IdpJwt, text, &token.claims);
        Ok(Proof { signed_by: Some(key), ..self.provider_proof(issuer, claims, end, now, trail).await? })
    }

    pub(super) async fn opaque_token(
        &self,
        issuer: &Issuer,
        text: &str,
        now: Timestamp,
        trail: &mut Trail,
    ) -> Result<Proof, Denial> {
        let answered = trail.watch("introspection", issuer.introspect(text, now).await)?;
        trail.note("introspection", Mark::Ok, || {
            format!("the issuer {} says it is active", issuer.settings.name)
        });
        trail.watch("lifetime", jwt::check_start(&answered.claims, now))?;
        let mut end = answered.good_until;
        if answered.claims.contains_key("exp") {
            end = end.min(lifetime(&answered.claims, now, trail)?);
        }
        self.provider_proof(issuer, (Credential::OpaqueToken, text, &answered.claims), end, now, trail).await
    }

    /// Whether a bearer that is no JWT may be shown to an issuer. None of our own secrets may.
    pub(super) fn may_leave(&self, text: &str, bearer: &Bearer) -> bool {
        !text.is_empty()
            && !self.own_secrets.contains(&bearer.digest)
            && !OWN_PREFIXES.iter().any(|prefix| text.starts_with(prefix))
            && !self.is_own_cookie(text)
    }

    async fn provider_proof(
        &self,
        issuer: &Issuer,
        (kind, text, claims): (Credential, &str, &Object),
        mut end: Timestamp,
        now: Timestamp,
        trail: &mut Trail,
    ) -> Result<Proof, Denial> {
        trail.watch("claims", jwt::user_token_kind(claims, &["user"]))?;
        let client = trail.watch("audience", issuer.admit(claims, kind))?;
        trail.note("audience", Mark::Ok, || match client.is_foreign {
            true => format!("the client {} is one of trusted_clients", Quoted(client.id)),
            false => format!("the token names this deployment; its client is {}", Quoted(client.id)),
        });
        let mut groups = trail.watch("claims", issuer.groups(claims))?;
        if client.is_foreign && groups.as_ref().is_some_and(Vec::is_empty) {
            let userinfo = trail.watch("userinfo", Box::pin(issuer.userinfo(text, claims, now)).await)?;
            groups = trail.watch("userinfo", issuer.groups(&userinfo.claims))?;
            trail.note("userinfo", Mark::Ok, || {
                format!("it gives the groups {}", quoted_list(groups.iter().flatten()))
            });
            end = end.min(userinfo.good_until);
        }
        if groups.is_none() && self.settings.hands_over_overage(&issuer.settings) {
            groups = Some(Vec::new());
        }
        let identity =
            issuer.identity(kind, claims, &client, groups, (&self.settings.scopes, &self.subjects));
        let mut identity = trail.watch("claims", identity)?;
        self.complete_from_registry(&mut identity, text, claims, trail)?;
        if !issuer.settings.conditions.is_empty() {
            trail
                .note("conditions", Mark::Ok, || format!("all {} are met", issuer.settings.conditions.len()));
        }
        Ok(Proof::until(end, identity))
    }
}

/// Checks the token's times, and gives its end.
pub(super) fn lifetime(claims: &Object, now: Timestamp, trail: &mut Trail) -> Result<Timestamp, Denial> {
    let end = trail.watch("lifetime", jwt::check_times(claims, now))?;
    trail.note("lifetime", Mark::Ok, || format!("it expires at {}", clock::rfc3339(end - clock::LEEWAY)));
    Ok(end)
}
