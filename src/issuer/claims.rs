//! From an issuer's verified claims to an identity.

use http::HeaderName;
use serde_json::Value;

use super::{Issuer, Subjects, TokenClient};
use crate::config::Claim;
use crate::jose::claims::{self, EmailTrust, VerifiedClaims};
use crate::model::denial::{Denial, Reason, RefusedUser};
use crate::model::identity::{AdmittedAs, CredentialKind, Identity, IssuerSubject, Privilege};
use crate::model::scopes::Scopes;
use crate::model::tenant::tenant_named;
use crate::util::json::{self, Object};
use crate::util::names::{renamed, unique, without_repeats};
use crate::util::pattern;
use crate::util::quote::{Quoted, quoted_list};

/// A token that has passed the checks of its signature, times and audience.
pub struct AcceptedToken<'a> {
    pub kind: CredentialKind,
    pub claims: &'a VerifiedClaims,
    pub client: TokenClient<'a>,
}

impl Issuer {
    /// The groups as the provider names them, from the first of the issuer's group claims that has any.
    /// `None` if Entra left them out for being too many.
    pub fn groups(&self, claims: &VerifiedClaims) -> Result<Option<Vec<String>>, Denial> {
        for claim in &self.settings.groups {
            let groups = self.values(claim, claims)?;
            let has_overage = match claim {
                Claim::Path(path) => is_left_out(&path.name, claims),
                Claim::Template(template) => {
                    template.text.contains("groups") && is_left_out("groups", claims)
                }
            };
            if has_overage {
                return Ok(None);
            }
            if !groups.is_empty() {
                return Ok(Some(groups));
            }
        }
        Ok(Some(Vec::new()))
    }

    /// The token's user, if the token meets the issuer's conditions and its lists of addresses. `groups` are as
    /// [`Self::groups`] gives them.
    pub fn identity(
        &self,
        token: AcceptedToken,
        groups: Option<Vec<String>>,
        scopes: &Scopes,
        subjects: &Subjects,
    ) -> Result<Identity, Denial> {
        let AcceptedToken { kind, claims, client } = token;
        let settings = &self.settings;
        self.check_conditions(claims)?;
        let subject = self.first_name_in(&settings.subject, claims, "subject")?;
        let issuer_subject = IssuerSubject { issuer: settings.name.clone(), subject };
        let admitted_as = self.admitted_as(claims, &client);
        settings.admission.check_user(admitted_as.as_ref())?;
        let mut groups = self.local_groups(groups.ok_or_else(groups_overage)?, claims);
        // Losing its groups to `allowed_groups` does not make a token a machine's.
        let is_machine = groups.is_empty() && self.machine_client(claims).is_some();
        groups.retain(|group| settings.admission.allows_group(group));
        Ok(Identity {
            ditto_subjects: self.ditto_subjects(claims)?,
            auth_method: settings.preset.name.unwrap_or(kind.auth_method()),
            username: self.first_name_in(&settings.username, claims, "username")?,
            subject: subjects.prefixed_unless_primary(&issuer_subject, settings.primary)?,
            client_id: client.id.to_owned(),
            email: claims::email(claims, settings.trust_email),
            admitted_as,
            organization: self.organization(claims)?,
            scopes: self.scopes(claims, &client, is_machine, &groups, scopes),
            groups,
            headers: self.template_headers(claims)?,
            issued_at: claims.issued_at()?,
            privilege: if client.is_other_app { Privilege::Delegated } else { Privilege::Full },
            egress_user: json::string(claims, "sub").map(str::to_owned),
            server_audiences: client.server_audiences,
            issuer_subject: Some(issuer_subject),
            ..Identity::new(kind)
        })
    }

    /// Whom a token names that this issuer vouches for, but that is refused. What the claims lack is left out.
    pub fn refused_user(&self, claims: &VerifiedClaims, subjects: &Subjects) -> RefusedUser {
        let settings = &self.settings;
        let subject = self.first_name_in(&settings.subject, claims, "subject").and_then(|subject| {
            let account = IssuerSubject { issuer: settings.name.clone(), subject };
            subjects.prefixed_unless_primary(&account, settings.primary)
        });
        RefusedUser {
            username: self.first_name_in(&settings.username, claims, "username").ok(),
            subject: subject.ok(),
            issuer: Some(settings.name.clone()),
        }
    }

    fn check_conditions(&self, claims: &Object) -> Result<(), Denial> {
        for condition in &self.settings.conditions {
            if condition.expand(claims, self.limits.template_values)?.is_empty() {
                let cause = format!("the token does not meet the condition {}", Quoted(&condition.text));
                return Err(Reason::ConditionFailed.because(cause));
            }
        }
        Ok(())
    }

    /// The token's verified address or, if it has no address at all, its machine client.
    fn admitted_as(&self, claims: &Object, client: &TokenClient) -> Option<AdmittedAs> {
        if json::member(claims, "email").is_some() || client.is_other_app {
            return claims::email(claims, EmailTrust::Verified).map(AdmittedAs::VerifiedEmail);
        }
        self.machine_client(claims).map(|id| AdmittedAs::MachineClient(id.to_owned()))
    }

    /// The token's client, if it is one of `machine_clients`. This goes by the client's own claim: an audience that
    /// equals a machine's id does not make a token its own.
    fn machine_client(&self, claims: &Object) -> Option<&str> {
        let id = self.client_id_in(claims)?;
        self.settings.machine_clients.iter().map(String::as_str).find(|machine| *machine == id)
    }

    fn ditto_subjects(&self, claims: &Object) -> Result<Vec<String>, Denial> {
        let mut subjects = Vec::new();
        for template in &self.settings.subjects {
            for value in template.expand(claims, self.limits.template_values)? {
                if !value.is_empty() {
                    subjects.push([&self.settings.name, ":", &value].concat());
                }
            }
        }
        Ok(without_repeats(subjects))
    }

    fn template_headers(&self, claims: &Object) -> Result<Vec<(HeaderName, String)>, Denial> {
        let mut headers = Vec::new();
        for (name, template) in &self.settings.headers {
            let values = template.expand(claims, self.limits.template_values)?;
            headers.push((name.clone(), values.into_iter().next().unwrap_or_default()));
        }
        Ok(headers)
    }

    /// The provider's groups under their names here. A token with none gets its client's `client_groups`.
    fn local_groups(&self, groups: Vec<String>, claims: &Object) -> Vec<String> {
        if groups.is_empty() {
            let of_client = self.client_id_in(claims).and_then(|id| self.settings.client_groups.get(id));
            return of_client.cloned().unwrap_or_default();
        }
        renamed(groups, &self.settings.group_mapping)
    }

    /// The scopes of the groups, and those of the token's own that the issuer's settings let count.
    fn scopes(
        &self,
        claims: &Object,
        client: &TokenClient,
        is_machine: bool,
        groups: &[String],
        scopes: &Scopes,
    ) -> Vec<String> {
        let settings = &self.settings;
        let of_groups = scopes.of_groups(groups);
        if client.is_other_app || (!is_machine && settings.token_scopes.is_empty()) {
            return of_groups;
        }
        let of_token = ["scope", "scp"]
            .into_iter()
            .flat_map(|name| claims::scopes(claims, name))
            .filter(|scope| is_machine || pattern::any_matches(&settings.token_scopes, scope))
            .filter(|scope| settings.admission.allows_scope(scope, scopes));
        unique(of_groups.iter().map(String::as_str).chain(of_token))
    }

    /// The organization that the token names. An issuer that is pinned to a tenant may name no other.
    fn organization(&self, claims: &Object) -> Result<Option<String>, Denial> {
        let named = self.named_organizations(claims)?;
        let Some(pinned) = &self.settings.tenant else { return Ok(named.into_iter().next()) };
        if let Some(other) = named.iter().find(|named| tenant_named(named) != tenant_named(pinned)) {
            let cause =
                format!("the token names {}, its issuer is pinned to {}", Quoted(other), Quoted(pinned));
            return Err(Reason::WrongTenant.because(cause));
        }
        Ok(named.into_iter().next().or_else(|| Some(pinned.clone())))
    }

    /// The values of the first organization claim that has any.
    fn named_organizations(&self, claims: &Object) -> Result<Vec<String>, Denial> {
        for claim in &self.settings.organization {
            // A claim of another type is an error. Taken as absent, it would put its user in another tenant.
            if let Claim::Path(path) = claim {
                let mut values = path.find(claims).into_iter().flat_map(json::items);
                if values.any(|value| !value.is_string() && !value.is_number()) {
                    let cause = format!("the token's {} is not text", Quoted(&path.name));
                    return Err(Reason::InvalidClaim.because(cause));
                }
            }
            let named = self.values(claim, claims)?;
            if !named.is_empty() {
                return Ok(named);
            }
        }
        Ok(Vec::new())
    }

    /// The value of the first of `sources` that has one. A claim that is not one string names nobody.
    fn first_name_in(&self, sources: &[Claim], claims: &Object, role: &str) -> Result<String, Denial> {
        for source in sources {
            let name = match source {
                Claim::Path(path) => match path.find(claims).as_slice() {
                    [Value::String(name)] => Some(name.clone()),
                    _ => None,
                },
                Claim::Template(_) => self.values(source, claims)?.into_iter().next(),
            };
            if let Some(name) = name.filter(|name| !name.trim().is_empty()) {
                return Ok(name);
            }
        }
        let tried = quoted_list(sources.iter().map(|source| match source {
            Claim::Path(path) => &path.name,
            Claim::Template(template) => &template.text,
        }));
        Err(Reason::InvalidClaim.because(format!("the token gives no {role} in {tried}")))
    }

    /// The strings and numbers that `claim` selects, without empty ones.
    fn values(&self, claim: &Claim, claims: &Object) -> Result<Vec<String>, Denial> {
        let mut values = match claim {
            Claim::Template(template) => template.expand(claims, self.limits.template_values)?,
            Claim::Path(path) => {
                path.find(claims).into_iter().flat_map(json::items).filter_map(as_text).collect()
            }
        };
        values.retain(|value| !value.is_empty());
        Ok(values)
    }
}

fn as_text(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.clone()),
        Value::Number(number) => Some(number.to_string()),
        _ => None,
    }
}

/// Whether the token says that it would have the claim `name` but for its size: as a distributed claim (OpenID
/// Connect Core section 5.6.2), or by Entra's `hasgroups`.
fn is_left_out(name: &str, claims: &Object) -> bool {
    let is_distributed = json::member(claims, "_claim_names").is_some_and(|names| names.get(name).is_some());
    let is_flagged = name == "groups" && json::member(claims, "hasgroups").is_some_and(|flag| flag != false);
    (is_distributed || is_flagged) && !claims.contains_key(name)
}

/// The refusal of a user whose groups are unknown, as Entra left them out.
pub fn groups_overage() -> Denial {
    Reason::GroupsOverage.because(
        "group overage: Entra left the groups out of the token, as the user has too many; \
         have it emit only the groups assigned to the application, or use roles",
    )
}
