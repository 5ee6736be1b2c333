//! Step 4: an identity provider's JWT or opaque token.

use super::directory::{KEY_PREFIX, SCIM_TOKEN_PREFIX};
use super::{Bearer, Chain, Proof};
use crate::issuer::Issuer;
use crate::jose::jwt::{self, Jwt};
use crate::model::denial::Denial;
use crate::model::explain::{Explanation, StepOutcome};
use crate::model::identity::CredentialKind;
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
        explanation: &mut Explanation,
    ) -> Result<Proof, Denial> {
        explanation.record("IdP JWT", StepOutcome::Ok, || {
            format!("its iss is that of the issuer {}", issuer.settings.name)
        });
        let key = explanation.record_err("signature", issuer.verify_signature(token).await)?;
        explanation.record("signature", StepOutcome::Ok, || match token.key_id() {
            Some(id) => format!("{}, by the key {}", token.algorithm(), Quoted(id)),
            None => format!("{}, by the only key that fits", token.algorithm()),
        });
        let end = lifetime(&token.claims, now, explanation)?;
        let claims = (CredentialKind::IdpJwt, text, &token.claims);
        Ok(Proof {
            signed_by: Some(key),
            ..self.provider_proof(issuer, claims, end, now, explanation).await?
        })
    }

    pub(super) async fn opaque_token(
        &self,
        issuer: &Issuer,
        text: &str,
        now: Timestamp,
        explanation: &mut Explanation,
    ) -> Result<Proof, Denial> {
        let answered = explanation.record_err("introspection", issuer.introspect(text, now).await)?;
        explanation.record("introspection", StepOutcome::Ok, || {
            format!("the issuer {} says it is active", issuer.settings.name)
        });
        explanation.record_err("lifetime", jwt::check_start(&answered.claims, now))?;
        let mut end = answered.good_until;
        if answered.claims.contains_key("exp") {
            end = end.min(lifetime(&answered.claims, now, explanation)?);
        }
        self.provider_proof(
            issuer,
            (CredentialKind::OpaqueToken, text, &answered.claims),
            end,
            now,
            explanation,
        )
        .await
    }

    /// Whether a bearer that is no JWT may be shown to an issuer. None of our own secrets may.
    pub(super) fn may_introspect(&self, text: &str, bearer: &Bearer) -> bool {
        !text.is_empty()
            && !self.own_secrets.contains(&bearer.digest)
            && !OWN_PREFIXES.iter().any(|prefix| text.starts_with(prefix))
            && !self.is_own_cookie(text)
    }

    async fn provider_proof(
        &self,
        issuer: &Issuer,
        (kind, text, claims): (CredentialKind, &str, &Object),
        mut end: Timestamp,
        now: Timestamp,
        explanation: &mut Explanation,
    ) -> Result<Proof, Denial> {
        explanation.record_err("claims", jwt::user_token_kind(claims, &["user"]))?;
        let client = explanation.record_err("audience", issuer.admit(claims, kind))?;
        explanation.record("audience", StepOutcome::Ok, || match client.is_foreign {
            true => format!("the client {} is one of trusted_clients", Quoted(client.id)),
            false => format!("the token names this deployment; its client is {}", Quoted(client.id)),
        });
        let mut groups = explanation.record_err("claims", issuer.groups(claims))?;
        if client.is_foreign && groups.as_ref().is_some_and(Vec::is_empty) {
            let userinfo =
                explanation.record_err("userinfo", Box::pin(issuer.userinfo(text, claims, now)).await)?;
            groups = explanation.record_err("userinfo", issuer.groups(&userinfo.claims))?;
            explanation.record("userinfo", StepOutcome::Ok, || {
                format!("it gives the groups {}", quoted_list(groups.iter().flatten()))
            });
            end = end.min(userinfo.good_until);
        }
        if groups.is_none() && self.settings.hands_over_overage(&issuer.settings) {
            groups = Some(Vec::new());
        }
        let identity =
            issuer.identity(kind, claims, &client, groups, (&self.settings.scopes, &self.subjects));
        let mut identity = explanation.record_err("claims", identity)?;
        self.complete_from_registry(&mut identity, text, claims, explanation)?;
        if !issuer.settings.conditions.is_empty() {
            explanation.record("conditions", StepOutcome::Ok, || {
                format!("all {} are met", issuer.settings.conditions.len())
            });
        }
        Ok(Proof::until(end, identity))
    }
}

/// Checks the token's times, and gives its end.
pub(super) fn lifetime(
    claims: &Object,
    now: Timestamp,
    explanation: &mut Explanation,
) -> Result<Timestamp, Denial> {
    let end = explanation.record_err("lifetime", jwt::check_times(claims, now))?;
    explanation.record("lifetime", StepOutcome::Ok, || {
        format!("it expires at {}", clock::rfc3339(end - clock::LEEWAY))
    });
    Ok(end)
}
