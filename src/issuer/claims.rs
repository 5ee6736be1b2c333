//! From an issuer's verified claims to an identity.

use serde_json::Value;

use super::{Issuer, TokenClient};
use crate::config::Claim;
use crate::jose::jwt;
use crate::model::denial::{Denial, Reason};
use crate::model::identity::{CredentialKind, Identity, IssuerSubject, Privilege};
use crate::model::scopes::Scopes;
use crate::model::subject::Subjects;
use crate::model::tenant::tenant_named;
use crate::util::json::{self, Object};
use crate::util::names::{renamed, unique, without_repeats};
use crate::util::pattern;
use crate::util::quote::Quoted;

impl Issuer {
    /// The groups as the provider names them. `None` if Entra left them out for being too many.
    pub fn groups(&self, claims: &Object) -> Result<Option<Vec<String>>, Denial> {
        let is_left_out = |name: &str| {
            let is_elsewhere =
                json::member(claims, "_claim_names").is_some_and(|names| names.get(name).is_some());
            let is_flagged =
                name == "groups" && json::member(claims, "hasgroups").is_some_and(|flag| flag != false);
            (is_elsewhere || is_flagged) && !claims.contains_key(name)
        };
        for claim in &self.settings.groups {
            let groups = self.values(claim, claims)?;
            let is_unknown = match claim {
                Claim::Path(path) => is_left_out(&path.name),
                Claim::Template(template) => template.text.contains("groups") && is_left_out("groups"),
            };
            if is_unknown || !groups.is_empty() {
                return Ok((!is_unknown).then_some(groups));
            }
        }
        Ok(Some(Vec::new()))
    }

    pub fn identity(
        &self,
        kind: CredentialKind,
        claims: &Object,
        client: &TokenClient,
        groups: Option<Vec<String>>,
        (scopes, subjects): (&Scopes, &Subjects),
    ) -> Result<Identity, Denial> {
        let (settings, limit) = (&self.settings, self.limits.template_values);
        for condition in &settings.conditions {
            if condition.expand(claims, limit)?.is_empty() {
                let cause = format!("the token does not meet the condition {}", Quoted(&condition.text));
                return Err(Reason::ConditionFailed.because(cause));
            }
        }
        let subject = self.name(&settings.subject, claims, "subject")?;
        let person = IssuerSubject { issuer: settings.name.clone(), subject };
        let groups = self.mapped(groups.ok_or_else(groups_overage)?, claims);
        let mut ditto_subjects = Vec::new();
        for template in &settings.subjects {
            let values = template.expand(claims, limit)?.into_iter().filter(|value| !value.is_empty());
            ditto_subjects.extend(values.map(|value| [&settings.name, ":", &value].concat()));
        }
        let headers = settings.headers.iter().map(|(name, template)| {
            Ok((name.clone(), template.expand(claims, limit)?.into_iter().next().unwrap_or_default()))
        });
        Ok(Identity {
            auth_method: settings.preset.name.unwrap_or(kind.auth_method()),
            username: self.name(&settings.username, claims, "username")?,
            subject: subjects.of(&person, settings.primary)?,
            client_id: client.id.to_owned(),
            email: jwt::email(claims, settings.trust_email),
            organization: self.organization(claims)?,
            scopes: self.scopes(claims, client, &groups, scopes),
            groups,
            ditto_subjects: without_repeats(ditto_subjects),
            headers: headers.collect::<Result<_, Denial>>()?,
            issued_at: jwt::issue_time(claims)?,
            privilege: if client.is_foreign { Privilege::Delegated } else { Privilege::Full },
            egress_user: json::string(claims, "sub").map(str::to_owned),
            server_audiences: client.server_audiences.clone(),
            issuer_subject: Some(person),
            ..Identity::new(kind)
        })
    }

    fn mapped(&self, groups: Vec<String>, claims: &Object) -> Vec<String> {
        let settings = &self.settings;
        if groups.is_empty() {
            let of_client = self.client_claim(claims).and_then(|client| settings.client_groups.get(client));
            return of_client.cloned().unwrap_or_default();
        }
        renamed(groups, &settings.group_mapping)
    }

    fn scopes(
        &self,
        claims: &Object,
        client: &TokenClient,
        groups: &[String],
        scopes: &Scopes,
    ) -> Vec<String> {
        let (settings, mapped) = (&self.settings, scopes.of_groups(groups));
        // The client's own claim, since an audience that equals its id does not make a token the machine's.
        let is_machine = groups.is_empty()
            && self
                .client_claim(claims)
                .is_some_and(|id| settings.machine_clients.iter().any(|ours| ours == id));
        if client.is_foreign || (!is_machine && settings.token_scopes.is_empty()) {
            return mapped;
        }
        let own = ["scope", "scp"].into_iter().flat_map(|name| jwt::scopes(claims, name));
        let own = own.filter(|scope| is_machine || pattern::any_matches(&settings.token_scopes, scope));
        unique(mapped.iter().map(String::as_str).chain(own))
    }

    fn organization(&self, claims: &Object) -> Result<Option<String>, Denial> {
        let mut named = Vec::new();
        for claim in &self.settings.organization {
            if !named.is_empty() {
                break;
            }
            // Taken as absent, it would put its user in another tenant.
            if let Claim::Path(path) = claim
                && path
                    .find(claims)
                    .into_iter()
                    .flat_map(json::items)
                    .any(|value| !value.is_string() && !value.is_number())
            {
                return Err(
                    Reason::InvalidClaim.because(format!("the token's {} is not text", Quoted(&path.name)))
                );
            }
            named = self.values(claim, claims)?;
        }
        let Some(pinned) = &self.settings.tenant else { return Ok(named.into_iter().next()) };
        match named.iter().find(|named| tenant_named(named) != tenant_named(pinned)) {
            Some(other) => {
                let (other, pinned) = (Quoted(other), Quoted(pinned));
                Err(Reason::WrongTenant
                    .because(format!("the token names {other}, its issuer is pinned to {pinned}")))
            }
            None => Ok(named.into_iter().next().or_else(|| Some(pinned.clone()))),
        }
    }

    /// The first of `sources` that has a value. A claim that is not one string names nobody.
    fn name(&self, sources: &[Claim], claims: &Object, role: &str) -> Result<String, Denial> {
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
        let tried = sources.iter().map(|source| match source {
            Claim::Path(path) => &path.name,
            Claim::Template(template) => &template.text,
        });
        let tried = crate::util::quote::quoted_list(tried);
        Err(Reason::InvalidClaim.because(format!("the token gives no {role} in {tried}")))
    }

    fn values(&self, claim: &Claim, claims: &Object) -> Result<Vec<String>, Denial> {
        let mut values = match claim {
            Claim::Template(template) => template.expand(claims, self.limits.template_values)?,
            Claim::Path(path) => (path.find(claims).into_iter().flat_map(json::items))
                .filter_map(|value| match value {
                    Value::String(text) => Some(text.clone()),
                    Value::Number(number) => Some(number.to_string()),
                    _ => None,
                })
                .collect(),
        };
        values.retain(|value| !value.is_empty());
        Ok(values)
    }
}

pub fn groups_overage() -> Denial {
    Reason::GroupsOverage.because(
        "group overage: Entra left the groups out of the token, as the user has too many; \
         have it emit only the groups assigned to the application, or use roles",
    )
}
