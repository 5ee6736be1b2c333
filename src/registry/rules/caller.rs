//! A verified caller, as the registry sees them: their groups, their scopes, and the ids that it files them under.

use std::sync::Arc;

use serde_json::Value;
use sha2::{Digest as _, Sha256};

use super::Rules;
use super::hand_over::{ENTRA_GROUPS, ENTRA_SCOPES, GROUP_SPELLING, SKILL_TOKEN};
use crate::config::{Claim, IssuerSettings, Release};
use crate::jose::claims;
use crate::model::denial::{Denial, Reason};
use crate::model::identity::{CredentialKind, Identity, Privilege, ResourceKind, SessionUser};
use crate::model::registry::RegistryFacts;
use crate::registry::database::Session;
use crate::util::clock::{self, Timestamp};
use crate::util::json::{self, Object};
use crate::util::names::{missing_from, unique};
use crate::util::pattern;
use crate::util::secret::Secret;

/// The fields in which an audit row gives the provider's own ids of the caller.
pub const AUDIT_ID_NAMES: [&str; 6] =
    ["subject", "canonical_id", "principal_name", "object_id", "tenant_id", "app_id"];
const MAX_AUDIT_ID_CHARACTERS: usize = 256;
/// The one provider whose users get scopes for the groups in `idp_user_groups`, whatever their credential.
const PINGFEDERATE: &str = "pingfederate";

/// The registry's own name for the way in which the caller signed in.
pub fn registry_auth_method(identity: &Identity) -> &'static str {
    match identity.credential {
        CredentialKind::Cookie => "session_cookie",
        CredentialKind::SelfSigned => "self_signed",
        _ => identity.auth_method,
    }
}

impl Rules<'_> {
    /// The user of `session`, whose id is `id`.
    pub fn session_user(&self, id: &str, session: Session, now: Timestamp) -> Result<SessionUser, Denial> {
        if now >= session.expires_at {
            let cause = format!("the session ended at {}", clock::rfc3339(session.expires_at));
            return Err(Reason::BadCookie.because(cause));
        }
        let groups = unique(session.groups.iter().map(String::as_str));
        let mut identity = Identity {
            scopes: self.view.scopes.index().scopes_of(&groups),
            groups,
            email: session.email.clone().filter(|email| claims::is_plain_email(email)),
            registry_session: Some(Secret::new(id)),
            username: session.username,
            ..Identity::new(CredentialKind::Cookie)
        };
        self.add_stored_user_groups(&mut identity, session.provider.as_deref());
        identity.egress_user = session.egress_user;
        if !self.has(Release::STABLE_EGRESS_USER) {
            let fallback = session.subject.as_ref().unwrap_or(&identity.username);
            identity.egress_user.get_or_insert_with(|| fallback.clone());
        }
        let subject = session.subject.as_deref();
        identity.registry = Some(Arc::new(RegistryFacts {
            audit_ids: audit_ids([subject, subject, session.email.as_deref(), None, None, None]),
            display_name: session.email.unwrap_or_else(|| identity.username.clone()),
            provider: session.provider.or_else(|| self.registry.provider.clone()),
            hand_over: self.is_mapped_by_other_spelling(&identity).then_some(GROUP_SPELLING),
            session_outdated: Some(session.outdated),
            ..RegistryFacts::default()
        }));
        Ok(SessionUser { identity, expires_at: session.expires_at })
    }

    /// Applies the registry's rules to the user of a verified token.
    pub fn add_groups_and_scopes(
        &self,
        identity: &mut Identity,
        token: &str,
        claims: &Object,
    ) -> Result<(), Denial> {
        let mut facts = RegistryFacts {
            machine_client: machine_client(identity, claims),
            display_name: self.display_name(identity, claims),
            provider: json::string(claims, "provider").map(str::to_owned),
            ..RegistryFacts::default()
        };
        let mut subject = json::string(claims, "sub");
        if identity.credential == CredentialKind::SelfSigned {
            facts.hand_over = self.complete_self_signed(identity, claims)?;
            subject = json::string(claims, "egress_user").or(subject);
        } else if let Some(issuer) = self.provider_of(identity) {
            facts.hand_over = self.complete_provider_token(identity, issuer, claims)?;
            facts.provider = facts.provider.or_else(|| self.registry.provider.clone());
            if self.has(Release::BEARER_DIGEST) && matches!(identity.auth_method, "entra" | "keycloak") {
                facts.bearer_digest =
                    Some(Sha256::digest(token).iter().map(|byte| format!("{byte:02x}")).collect());
            }
            if identity.auth_method == "okta" && self.has(Release::STABLE_EGRESS_USER) {
                subject = okta_account(claims);
            }
        } else {
            // Saved credentials are filed under a bare id, which another issuer could give to anyone.
            identity.egress_user = Some(identity.subject.clone());
        }
        facts.audit_ids = token_audit_ids(subject, claims);
        identity.registry = Some(Arc::new(facts));
        Ok(())
    }

    /// The settings of the registry's own provider, if that issued the caller's token.
    pub(super) fn provider_of(&self, identity: &Identity) -> Option<&IssuerSettings> {
        let name = &identity.issuer_subject.as_ref()?.issuer;
        let issuer = self.settings.issuers.iter().find(|issuer| issuer.name == *name)?;
        self.settings.is_registry_provider(issuer).then_some(issuer)
    }

    /// Gives the kind under which the caller is handed over, if they are.
    fn complete_self_signed(
        &self,
        identity: &mut Identity,
        claims: &Object,
    ) -> Result<Option<&'static str>, Denial> {
        if self.has(Release::TOKEN_KIND) && !claims.contains_key("token_kind") {
            return Err(
                Reason::TokenKindMissing.because("the self-signed token has no token_kind; get a new one")
            );
        }
        self.require_list_of_strings(claims.get("groups"))?;
        // Its scopes were fixed when it was minted, and never follow from its groups.
        if identity.privilege == Privilege::Full {
            identity.scopes.clear();
            identity.privilege = Privilege::ExplicitScopes;
        }
        self.add_stored_user_groups(identity, json::string(claims, "provider"));
        if !self.has(Release::STATED_EGRESS_USER) {
            identity.egress_user.get_or_insert_with(|| identity.username.clone());
        }
        let is_for_skill = identity.resource.as_ref().is_some_and(|bound| bound.kind == ResourceKind::Skill);
        Ok((is_for_skill && self.has(Release::SKILL_PATHS) && self.has_auth_server()).then_some(SKILL_TOKEN))
    }

    /// Gives the kind under which the caller is handed over, if they are.
    fn complete_provider_token(
        &self,
        identity: &mut Identity,
        issuer: &IssuerSettings,
        claims: &Object,
    ) -> Result<Option<&'static str>, Denial> {
        if let Some(Claim::Path(path)) = issuer.groups.first() {
            self.require_list_of_strings(claims.get(&path.name))?;
        }
        if self.has(Release::STABLE_EGRESS_USER) {
            let account = if identity.auth_method == "okta" {
                okta_account(claims)
            } else {
                json::string(claims, "sub")
            };
            // The registry keeps this prefix for the accounts that it files by name.
            identity.egress_user = account.filter(|id| !id.starts_with("name:")).map(str::to_owned);
        }
        let is_entra = identity.auth_method == "entra";
        let own_scopes = self.own_scopes(identity, claims);
        let is_entra_user = is_entra && (claims.contains_key("scp") || !own_scopes.is_empty());
        if is_entra && self.needs_graph(identity, claims, is_entra_user) {
            return Ok(Some(ENTRA_GROUPS));
        }
        // The client is one of `trusted_clients`, which the registry knows nothing of.
        if identity.privilege == Privilege::Delegated {
            return Ok(None);
        }
        if identity.groups.is_empty() && !(is_entra_user && self.has(Release::ENTRA_SCP)) {
            identity.groups =
                self.view.client_groups.index().get(&identity.client_id).cloned().unwrap_or_default();
        }
        if identity.groups.is_empty() {
            let provider = json::string(claims, "provider").unwrap_or(identity.auth_method);
            let username = json::string(claims, "username").unwrap_or(&identity.username);
            identity.groups = self.stored_user_groups(provider, username);
        }
        if identity.groups.is_empty() || identity.auth_method == PINGFEDERATE {
            identity.scopes = unique(own_scopes);
            return Ok(None);
        }
        identity.scopes = self.view.scopes.index().scopes_of(&identity.groups);
        let is_kept = |scope: &&str| pattern::any_matches(&issuer.token_scopes, scope);
        identity.scopes.extend(missing_from(&identity.scopes, own_scopes.iter().copied().filter(is_kept)));
        if is_entra && self.may_gain_from_scp(identity, &own_scopes) {
            return Ok(Some(ENTRA_SCOPES));
        }
        Ok(self.is_mapped_by_other_spelling(identity).then_some(GROUP_SPELLING))
    }

    fn own_scopes<'a>(&self, identity: &Identity, claims: &'a Object) -> Vec<&'a str> {
        let reads_scp = match identity.auth_method {
            "okta" => true,
            "entra" => self.has(Release::ENTRA_SCP),
            _ => false,
        };
        let scp = if reads_scp { claims::scopes(claims, "scp") } else { Vec::new() };
        if scp.is_empty() { claims::scopes(claims, "scope") } else { scp }
    }

    /// Whether the auth server may ask Microsoft Graph for this Entra token's groups.
    fn needs_graph(&self, identity: &Identity, claims: &Object, is_user: bool) -> bool {
        let has_overage =
            claims.contains_key("_claim_names") || claims.get("hasgroups").is_some_and(|flag| flag != false);
        let is_recovered = is_user
            && identity.groups.is_empty()
            && self.registry.entra_group_recovery
            && self.has(Release::OTHER_GROUP_SOURCES);
        self.has_auth_server() && (has_overage || is_recovered)
    }

    /// Whether the caller would hold more scopes if an Entra token's own were added to those of its groups, as in
    /// some releases they are.
    fn may_gain_from_scp(&self, identity: &Identity, own_scopes: &[&str]) -> bool {
        let may_add = self.has(Release::ENTRA_SCP) && !self.has(Release::ENTRA_SCP_ONLY_WITHOUT_GROUPS);
        let index = self.view.scopes.index();
        let is_gain =
            |scope: &&str| index.contains(scope) && !identity.scopes.iter().any(|held| held == scope);
        may_add && self.has_auth_server() && own_scopes.iter().any(is_gain)
    }

    /// Whether the caller would hold more scopes if `ops` and `/ops` were one group, as in some releases they are.
    fn is_mapped_by_other_spelling(&self, identity: &Identity) -> bool {
        if !self.has(Release::OTHER_GROUP_SOURCES) || !self.has_auth_server() {
            return false;
        }
        let spellings: Vec<String> = (identity.groups.iter())
            .flat_map(|group| {
                let bare = group.trim().trim_matches('/').trim();
                [bare.to_owned(), format!("/{bare}"), group.trim().to_owned()]
            })
            .collect();
        let index = self.view.scopes.index();
        !missing_from(&identity.scopes, index.of_groups.granted_to(spellings.iter().map(String::as_str)))
            .is_empty()
    }

    /// For a session or a self-signed token that has no groups, and came from a sign-in at `provider`.
    fn add_stored_user_groups(&self, identity: &mut Identity, provider: Option<&str>) {
        let Some(provider) = provider.filter(|_| identity.groups.is_empty()) else { return };
        identity.groups = self.stored_user_groups(provider, &identity.username);
        if provider == PINGFEDERATE && identity.scopes.is_empty() {
            identity.scopes = self.view.scopes.index().scopes_of(&identity.groups);
        }
    }

    fn stored_user_groups(&self, provider: &str, username: &str) -> Vec<String> {
        if !self.registry.user_group_providers.contains(&provider.to_lowercase()) {
            return Vec::new();
        }
        self.view.user_groups.index().get(username).cloned().unwrap_or_default()
    }

    fn require_list_of_strings(&self, groups: Option<&Value>) -> Result<(), Denial> {
        match groups {
            None | Some(Value::Null) => Ok(()),
            Some(Value::Array(groups)) if groups.iter().all(Value::is_string) => Ok(()),
            Some(_) if !self.has(Release::STRICT_GROUPS) => Ok(()),
            Some(_) => Err(Reason::InvalidClaim.because("the token's groups are not a list of strings")),
        }
    }

    fn display_name(&self, identity: &Identity, claims: &Object) -> String {
        let upn = json::string(claims, "upn").filter(|_| self.has(Release::AUDIT_IDENTITY));
        let name = json::string(claims, "email").or(json::string(claims, "preferred_username")).or(upn);
        name.unwrap_or(&identity.username).to_owned()
    }
}

/// The id that a machine's calls are counted by. `None` if the token is a person's.
fn machine_client(identity: &Identity, claims: &Object) -> Option<String> {
    let client = json::string(claims, "client_id");
    let is_machine = if identity.auth_method == "cognito" {
        client.is_some() && !claims.contains_key("username")
    } else {
        let name = json::string(claims, "preferred_username").unwrap_or_default();
        client.is_some() || name.starts_with("service-account-")
    };
    is_machine.then(|| client.unwrap_or(&identity.client_id).to_owned())
}

/// Okta's `sub` is a user's login, which can change. A machine's is its client id.
fn okta_account(claims: &Object) -> Option<&str> {
    let machine = json::string(claims, "sub").filter(|subject| json::string(claims, "cid") == Some(subject));
    json::string(claims, "uid").or(machine)
}

fn token_audit_ids(subject: Option<&str>, claims: &Object) -> Vec<(&'static str, String)> {
    let first_of = |names: &[&str]| names.iter().find_map(|name| json::strings(claims, name).next());
    let object_id = first_of(&["oid"]);
    let tenant_id = first_of(&["tid"]);
    let in_tenant = object_id.zip(tenant_id).map(|(object, tenant)| format!("{object}@{tenant}"));
    let principal_name = first_of(&["upn", "preferred_username", "email"]);
    let app_id = first_of(&["appid", "azp"]);
    audit_ids([subject, in_tenant.as_deref().or(subject), principal_name, object_id, tenant_id, app_id])
}

/// `ids` are in the order of [`AUDIT_ID_NAMES`].
fn audit_ids(ids: [Option<&str>; 6]) -> Vec<(&'static str, String)> {
    let named = AUDIT_ID_NAMES.into_iter().zip(ids);
    let present = named.filter_map(|(name, id)| Some((name, id.map(str::trim).filter(|id| !id.is_empty())?)));
    present.map(|(name, id)| (name, id.chars().take(MAX_AUDIT_ID_CHARACTERS).collect())).collect()
}
