//! Step 4 of the chain: an identity provider's JWT or opaque token.

use super::directory::{KEY_PREFIX, SCIM_TOKEN_PREFIX};
use super::{Bearer, Chain, VerifiedIdentity};
use crate::issuer::{AcceptedToken, Issuer, VerifiedToken};
use crate::jose::claims::VerifiedClaims;
use crate::jose::jwt::Jwt;
use crate::model::denial::Denial;
use crate::model::explain::{Explanation, StepOutcome};
use crate::model::identity::CredentialKind;
use crate::util::clock::{self, Timestamp};
use crate::util::quote::{Quoted, quoted_list};

/// How gatepost's own generated secrets begin.
const OWN_PREFIXES: [&str; 2] = [KEY_PREFIX, SCIM_TOKEN_PREFIX];

/// A token that its issuer vouches for, and that is within its times. Its audience is still to be checked.
struct AuthenticToken<'a> {
    kind: CredentialKind,
    text: &'a str,
    claims: &'a VerifiedClaims,
    /// The first second in which it has to be verified again.
    good_until: Timestamp,
}

impl Chain {
    /// Verifies a JWT whose `iss` is that of `issuer` (RFC 9068 section 4).
    pub(super) async fn verify_idp_jwt(
        &self,
        issuer: &Issuer,
        token: &Jwt<'_>,
        now: Timestamp,
        explanation: &mut Explanation,
    ) -> Result<VerifiedIdentity, Denial> {
        explanation.record("IdP JWT", StepOutcome::Ok, || {
            format!("its iss is that of the issuer {}", issuer.settings.name)
        });
        let VerifiedToken { claims, key } =
            explanation.record_err("signature", issuer.verify_signature(token).await)?;
        explanation.record("signature", StepOutcome::Ok, || match token.key_id() {
            Some(id) => format!("{}, by the key {}", token.algorithm(), Quoted(id)),
            None => format!("{}, by the only key that fits", token.algorithm()),
        });
        let name_the_user = |denial: Denial| denial.of_user(issuer.refused_user(&claims, &self.subjects));
        let good_until = check_lifetime(&claims, now, explanation).map_err(name_the_user)?;
        let token =
            AuthenticToken { kind: CredentialKind::IdpJwt, text: token.text, claims: &claims, good_until };
        let verified = self.identify_provider_user(issuer, token, now, explanation).await;
        Ok(verified.map_err(name_the_user)?.signed_by(key))
    }

    /// Verifies a token that is no JWT by asking `issuer` about it (RFC 7662).
    pub(super) async fn verify_opaque_token(
        &self,
        issuer: &Issuer,
        text: &str,
        now: Timestamp,
        explanation: &mut Explanation,
    ) -> Result<VerifiedIdentity, Denial> {
        let answer = explanation.record_err("introspection", issuer.introspect(text, now).await)?;
        explanation.record("introspection", StepOutcome::Ok, || {
            format!("the issuer {} says it is active", issuer.settings.name)
        });
        let claims = &answer.claims;
        let name_the_user = |denial: Denial| denial.of_user(issuer.refused_user(claims, &self.subjects));
        explanation.record_err("lifetime", claims.check_start(now)).map_err(name_the_user)?;
        let mut good_until = answer.good_until;
        // RFC 7662 section 2.2 makes `exp` optional.
        if claims.contains_key("exp") {
            good_until = good_until.min(check_lifetime(claims, now, explanation).map_err(name_the_user)?);
        }
        let token = AuthenticToken { kind: CredentialKind::OpaqueToken, text, claims, good_until };
        self.identify_provider_user(issuer, token, now, explanation).await.map_err(name_the_user)
    }

    /// Whether a bearer that is no JWT may be shown to an issuer. None of our own secrets may.
    pub(super) fn may_introspect(&self, text: &str, bearer: &Bearer) -> bool {
        !text.is_empty()
            && !self.own_secrets.contains(&bearer.digest)
            && !OWN_PREFIXES.iter().any(|prefix| text.starts_with(prefix))
            && !self.is_own_cookie(text)
    }

    /// Checks the token's purpose, audience and conditions, and reads its user.
    async fn identify_provider_user(
        &self,
        issuer: &Issuer,
        token: AuthenticToken<'_>,
        now: Timestamp,
        explanation: &mut Explanation,
    ) -> Result<VerifiedIdentity, Denial> {
        let AuthenticToken { kind, text, claims, mut good_until } = token;
        explanation.record_err("claims", claims.check_is_for_user(&["user"]))?;
        let client = explanation.record_err("audience", issuer.check_access_token(claims, kind))?;
        explanation.record("audience", StepOutcome::Ok, || {
            if client.is_other_app {
                format!("the client {} is one of trusted_clients", Quoted(client.id))
            } else {
                format!("the token names this deployment; its client is {}", Quoted(client.id))
            }
        });

        let mut groups = explanation.record_err("claims", issuer.groups(claims))?;
        // Another app's token may lack groups only because that app did not ask for them.
        if client.is_other_app && groups.as_ref().is_some_and(Vec::is_empty) {
            let userinfo = Box::pin(issuer.userinfo(text, claims, now)).await;
            let userinfo = explanation.record_err("userinfo", userinfo)?;
            groups = explanation.record_err("userinfo", issuer.groups(&userinfo.claims))?;
            explanation.record("userinfo", StepOutcome::Ok, || {
                format!("it gives the groups {}", quoted_list(groups.iter().flatten()))
            });
            good_until = good_until.min(userinfo.good_until);
        }
        // The registry's auth server will answer for this caller, and looks the groups up itself.
        if groups.is_none() && self.settings.hands_over_overage(&issuer.settings) {
            groups = Some(Vec::new());
        }

        let accepted = AcceptedToken { kind, claims, client };
        let identity = issuer.identity(accepted, groups, &self.settings.scopes, &self.subjects);
        let mut identity = explanation.record_err("claims", identity)?;
        if issuer.settings.admission.limits_groups() {
            explanation.record("claims", StepOutcome::Ok, || {
                format!(
                    "the token has the groups {}; after group_mapping, allowed_groups leaves {}",
                    quoted_list(issuer.groups(claims).ok().flatten().unwrap_or_default()),
                    quoted_list(&identity.groups)
                )
            });
        }
        self.complete_from_registry(&mut identity, text, claims, explanation)?;
        let conditions = issuer.settings.conditions.len();
        if conditions > 0 {
            explanation.record("conditions", StepOutcome::Ok, || format!("all {conditions} are met"));
        }
        Ok(VerifiedIdentity::until(good_until, identity))
    }
}

/// Checks the token's times, and gives the first second in which it is refused.
pub(super) fn check_lifetime(
    claims: &VerifiedClaims,
    now: Timestamp,
    explanation: &mut Explanation,
) -> Result<Timestamp, Denial> {
    let refused_from = explanation.record_err("lifetime", claims.check_times(now))?;
    explanation.record("lifetime", StepOutcome::Ok, || {
        format!("it expires at {}", clock::rfc3339(refused_from - clock::LEEWAY))
    });
    Ok(refused_from)
}
