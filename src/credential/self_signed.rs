//! Step 5: an HS256 token signed with `SECRET_KEY`.

use serde::Deserialize;

use super::directory::{MINTED_CLAIM, MintedClaim, token_digest};
use super::idp_token::lifetime;
use super::{Chain, Proof};
use crate::jose::jwt::{self, Jwt, SharedKey};
use crate::model::denial::{Denial, Reason};
use crate::model::explain::{Explanation, StepOutcome};
use crate::model::identity::{CredentialKind, Identity, Privilege, Resource, ResourceKind};
use crate::model::subject::prefix;
use crate::util::clock::Timestamp;
use crate::util::json::{self, Object};
use crate::util::names::unique;
use crate::util::quote::Quoted;

const STEP: &str = "self-signed JWT";

impl Chain {
    pub(super) fn is_self_signed(&self, token: &Jwt) -> bool {
        token.issuer() == Some(&self.settings.credentials.self_signed_issuer)
    }

    pub(super) fn self_signed(
        &self,
        text: &str,
        token: &Jwt,
        now: Timestamp,
        explanation: &mut Explanation,
    ) -> Result<Proof, Denial> {
        explanation.record_err(STEP, check_signature(token, &self.shared_keys))?;
        explanation.record(STEP, StepOutcome::Ok, || "it is signed with SECRET_KEY");
        let end = lifetime(&token.claims, now, explanation)?;
        explanation.record_err(
            "audience",
            jwt::audience(&token.claims, &[&self.settings.credentials.self_signed_audience]),
        )?;
        let mut identity = explanation.record_err("claims", self.self_signed_identity(&token.claims))?;
        self.complete_from_registry(&mut identity, text, &token.claims, explanation)?;
        Ok(Proof::until(end, identity))
    }

    fn self_signed_identity(&self, claims: &Object) -> Result<Identity, Denial> {
        let is_bound = jwt::user_token_kind(claims, &["user", "resource"])? == "resource";
        if claims.get("token_use").is_some_and(|token_use| token_use != "access") {
            return Err(Reason::ServiceToken.because("the token's token_use is not \"access\""));
        }
        let username = json::string(claims, "sub").filter(|name| !name.trim().is_empty());
        let username = username.ok_or_else(|| Reason::InvalidClaim.because("the token has no sub"))?;
        let groups = unique(json::strings(claims, "groups"));
        let minted = claims.get(MINTED_CLAIM).map(MintedClaim::deserialize).transpose();
        let minted =
            minted.map_err(|_| Reason::InvalidClaim.because("the token's gatepost claim is malformed"))?;
        let origin = minted.as_ref().map(|minted| &minted.origin);
        let subject = match origin.and_then(|origin| origin.person.as_ref()) {
            Some(person) => {
                self.subject_of(person, origin.and_then(|origin| origin.organization.as_deref()))?
            }
            None => self.subjects.bare(username)?,
        };
        Ok(Identity {
            username: username.to_owned(),
            client_id: json::string(claims, "client_id").unwrap_or("user-generated").to_owned(),
            email: jwt::email(claims, jwt::EmailTrust::UnlessUnverified),
            scopes: match claims.get("scope") {
                Some(_) => unique(jwt::scopes(claims, "scope")),
                None => self.settings.scopes.of_groups(&groups),
            },
            groups,
            ditto_subjects: vec![format!("{}:{subject}", prefix::SELF_SIGNED)],
            subject,
            issuer_subject: origin.and_then(|origin| origin.person.clone()),
            organization: origin.and_then(|origin| origin.organization.clone()),
            issued_credential: json::string(claims, "jti").map(token_digest),
            privilege: match () {
                () if minted.as_ref().is_some_and(|minted| minted.narrowed) => Privilege::Downscoped,
                () if claims.contains_key("scope") => Privilege::ExplicitScopes,
                () => Privilege::Full,
            },
            resource: is_bound.then(|| resource(claims)).transpose()?,
            issued_at: origin.map(|origin| origin.authenticated_at).or(jwt::issue_time(claims)?),
            egress_user: json::string(claims, "egress_user").map(str::to_owned),
            ..Identity::new(CredentialKind::SelfSigned)
        })
    }
}

pub(super) fn check_signature(token: &Jwt, keys: &[SharedKey]) -> Result<(), Denial> {
    match token.algorithm() {
        _ if keys.is_empty() => {
            Err(Reason::UnknownIssuer.because("self-signed tokens are off: no SECRET_KEY is set"))
        }
        "HS256" if keys.iter().any(|key| key.has_signed(token)) => Ok(()),
        "HS256" => Err(Reason::BadSignature.because("the token is not signed with SECRET_KEY")),
        other => {
            Err(Reason::WrongAlgorithm.because(format!("the token's alg is {}, not HS256", Quoted(other))))
        }
    }
}

fn resource(claims: &Object) -> Result<Resource, Denial> {
    let kind = json::string(claims, "resource_type").and_then(ResourceKind::named);
    let id = json::string(claims, "resource_id").map(|id| id.trim_matches('/')).filter(|id| !id.is_empty());
    let resource = kind.zip(id).map(|(kind, id)| Resource { kind, id: id.to_owned() });
    resource
        .ok_or_else(|| Reason::InvalidClaim.because("the token lacks a known resource_type or a resource_id"))
}
