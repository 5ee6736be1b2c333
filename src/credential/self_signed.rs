//! Step 5 of the chain: an HS256 token that is signed with `SECRET_KEY`.

use std::sync::Arc;

use serde::Deserialize;

use super::directory::{COMMAND_CLAIM, MINTED_CLAIM, MintedClaim, token_digest};
use super::idp_token::check_lifetime;
use super::{Chain, VerifiedIdentity};
use crate::jose::claims::{self, EmailTrust, VerifiedClaims};
use crate::jose::jwt::Jwt;
use crate::jose::shared_key::SharedKey;
use crate::model::denial::{Denial, Reason, RefusedUser};
use crate::model::entitlements::{Entitlements, Inherited};
use crate::model::explain::{Explanation, StepOutcome};
use crate::model::identity::{CredentialKind, Identity, Privilege, Resource, ResourceKind};
use crate::model::subject_prefix;
use crate::util::clock::Timestamp;
use crate::util::json;
use crate::util::names::unique;
use crate::util::quote::Quoted;

const STEP: &str = "self-signed JWT";

impl Chain {
    /// Whether the token's `iss` is the one that gatepost and the registry sign under.
    pub(super) fn claims_to_be_self_signed(&self, token: &Jwt) -> bool {
        token.issuer() == Some(&self.settings.credentials.self_signed_issuer)
    }

    /// Verifies a JWT whose `iss` is our own.
    pub(super) fn verify_self_signed(
        &self,
        token: &Jwt,
        now: Timestamp,
        explanation: &mut Explanation,
    ) -> Result<VerifiedIdentity, Denial> {
        let claims = explanation.record_err(STEP, verify_signature(token, &self.shared_keys))?;
        explanation.record(STEP, StepOutcome::Ok, || "it is signed with SECRET_KEY");
        self.accept_self_signed(token, &claims, now, explanation)
            .map_err(|denial| denial.of_user(self.refused_self_signed_user(&claims)))
    }

    /// Whom a correctly signed token names. One that is no user's token has only its `sub`.
    fn refused_self_signed_user(&self, claims: &VerifiedClaims) -> RefusedUser {
        match self.self_signed_identity(claims) {
            Ok(identity) => RefusedUser::from(&identity),
            Err(_) => RefusedUser {
                username: json::string(claims, "sub").map(str::to_owned),
                subject: None,
                issuer: None,
            },
        }
    }

    /// Checks the times and the audience of a correctly signed token, and reads its user.
    fn accept_self_signed(
        &self,
        token: &Jwt,
        claims: &VerifiedClaims,
        now: Timestamp,
        explanation: &mut Explanation,
    ) -> Result<VerifiedIdentity, Denial> {
        let good_until = check_lifetime(claims, now, explanation)?;
        let audience = &self.settings.credentials.self_signed_audience;
        explanation.record_err("audience", claims.check_audience(&[audience]))?;
        let mut identity = explanation.record_err("claims", self.self_signed_identity(claims))?;
        self.complete_from_registry(&mut identity, token.text, claims, explanation)?;
        Ok(VerifiedIdentity::until(good_until, identity))
    }

    fn self_signed_identity(&self, claims: &VerifiedClaims) -> Result<Identity, Denial> {
        let is_resource_bound = claims.check_is_for_user(&["user", "resource"])? == "resource";
        if claims.get("token_use").is_some_and(|token_use| token_use != "access") {
            return Err(Reason::ServiceToken.because("the token's token_use is not \"access\""));
        }
        let Some(username) = json::string(claims, "sub").filter(|name| !name.trim().is_empty()) else {
            return Err(Reason::InvalidClaim.because("the token has no sub"));
        };

        // Only a token that gatepost minted knows its user's issuer and organization.
        let minted = minted_claim(claims)?;
        let origin = minted.as_ref().map(|minted| &minted.origin);
        let issuer_subject = origin.and_then(|origin| origin.issuer_subject.clone());
        let organization = origin.and_then(|origin| origin.organization.clone());
        let subject = match &issuer_subject {
            Some(user) => self.subjects.of_user(user, organization.as_deref())?,
            None => self.subjects.unprefixed(username)?,
        };

        let groups = unique(json::strings(claims, "groups"));
        let lists_scopes = claims.contains_key("scope");
        let scopes = if lists_scopes {
            unique(claims::scopes(claims, "scope"))
        } else {
            self.settings.scopes.of_groups(&groups)
        };
        let privilege = if minted.as_ref().is_some_and(|minted| minted.narrowed) {
            Privilege::Downscoped
        } else if lists_scopes {
            Privilege::ExplicitScopes
        } else {
            Privilege::Full
        };
        let mut carried = Entitlements { groups, scopes };
        let inherited = self.apply_minted_record(&mut carried, minted.as_ref());
        let Entitlements { groups, scopes } = carried;

        self.readmit(Identity {
            username: username.to_owned(),
            client_id: json::string(claims, "client_id").unwrap_or("user-generated").to_owned(),
            email: claims::email(claims, EmailTrust::UnlessUnverified),
            admitted_as: origin.and_then(|origin| origin.admitted_as.clone()),
            ditto_subjects: vec![format!("{}:{subject}", subject_prefix::SELF_SIGNED)],
            issued_credential: json::string(claims, "jti").map(token_digest),
            resource: if is_resource_bound { Some(bound_resource(claims)?) } else { None },
            issued_at: origin.map(|origin| origin.authenticated_at).or(claims.issued_at()?),
            egress_user: json::string(claims, "egress_user").map(str::to_owned),
            subject,
            issuer_subject,
            organization,
            groups,
            scopes,
            privilege,
            inherited,
            is_from_command: json::member(claims, COMMAND_CLAIM).is_some_and(|flag| flag == true),
            ..Identity::new(CredentialKind::SelfSigned)
        })
    }

    /// Deals with the scopes that the token's groups from a provider have stopped granting. Without a directory
    /// they leave `carried`. With one, the user may have them through a group there, so the directory decides: the
    /// result is what it goes by.
    fn apply_minted_record(
        &self,
        carried: &mut Entitlements,
        minted: Option<&MintedClaim>,
    ) -> Option<Arc<Inherited>> {
        let positions = minted.and_then(|minted| minted.from_directory.as_ref());
        let mut from_directory = positions.map(|positions| positions.select(carried));
        if let (Some(minted), Some(from_directory)) = (minted, &mut from_directory) {
            let withdrawn =
                minted.from_groups.withdrawn(carried, &from_directory.groups, &self.settings.scopes);
            if self.directory.is_none() {
                carried.scopes.retain(|scope| !withdrawn.contains(scope));
            }
            from_directory.scopes.extend(withdrawn);
        }
        self.directory.is_some().then(|| Arc::new(Inherited { all: carried.clone(), from_directory }))
    }
}

/// The token's claims, if one of `keys` signed it.
pub(super) fn verify_signature(token: &Jwt, keys: &[SharedKey]) -> Result<VerifiedClaims, Denial> {
    if keys.is_empty() {
        return Err(Reason::UnknownIssuer.because("self-signed tokens are off: no SECRET_KEY is set"));
    }
    if token.algorithm() != "HS256" {
        let cause = format!("the token's alg is {}, not HS256", Quoted(token.algorithm()));
        return Err(Reason::WrongAlgorithm.because(cause));
    }
    keys.iter()
        .find_map(|key| key.verify(token))
        .ok_or_else(|| Reason::BadSignature.because("the token is not signed with SECRET_KEY"))
}

fn minted_claim(claims: &VerifiedClaims) -> Result<Option<MintedClaim>, Denial> {
    let Some(claim) = claims.get(MINTED_CLAIM) else { return Ok(None) };
    MintedClaim::deserialize(claim)
        .map(Some)
        .map_err(|_| Reason::InvalidClaim.because("the token's gatepost claim is malformed"))
}

fn bound_resource(claims: &VerifiedClaims) -> Result<Resource, Denial> {
    let kind = json::string(claims, "resource_type").and_then(ResourceKind::named);
    let id = json::string(claims, "resource_id").unwrap_or_default().trim_matches('/');
    match kind {
        Some(kind) if !id.is_empty() => Ok(Resource { kind, id: id.to_owned() }),
        _ => Err(Reason::InvalidClaim.because("the token lacks a known resource_type or a resource_id")),
    }
}
