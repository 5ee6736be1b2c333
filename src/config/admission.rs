//! Limits on an identity provider: whom it may admit, and which groups it may give them.

use std::collections::HashSet;

use super::reader::problem::{Diagnostics, INVALID_VALUE};
use super::reader::section::Section;
use super::reader::values;
use super::{IssuerSettings, Settings};
use crate::jose::claims::is_plain_email;
use crate::model::denial::{Denial, Reason};
use crate::model::identity::AdmittedAs;
use crate::model::scopes::Scopes;
use crate::util::pattern;
use crate::util::quote::Quoted;

/// In any of the lists, says that no limit is meant.
const ANY: &str = "*";

/// `allowed_groups`, `allowed_domains` and `allowed_emails` of one issuer or SAML provider.
pub struct Admission {
    /// `allowed_groups`: patterns of group names, after `group_mapping`. `None` if it is not set.
    groups: Option<Vec<String>>,
    /// `None` if neither `allowed_domains` nor `allowed_emails` is set.
    addresses: Option<AllowedAddresses>,
    /// The issuer's `machine_clients`, whose tokens need no address.
    machine_clients: Vec<String>,
    /// The issuer's `token_scopes`, which it may give whatever the groups.
    token_scopes: Vec<String>,
}

/// Both lists, with ASCII letters in lower case. Folding other letters would let a look-alike address match.
struct AllowedAddresses {
    domains: HashSet<String>,
    emails: HashSet<String>,
}

impl Admission {
    /// Reads the three lists from a provider's table. An empty list allows nothing.
    pub(super) fn read(section: &Section, machine_clients: &[String], token_scopes: &[String]) -> Self {
        // Read as absent, a key without a value would allow everything.
        for key in ["allowed_groups", "allowed_domains", "allowed_emails"] {
            if section.is_valueless(key) {
                section.report(key, INVALID_VALUE, "is empty; write [] for none, or [\"*\"] for any");
            }
        }
        let domains = section.list("allowed_domains", parse_domain);
        let emails = section.list("allowed_emails", parse_email);
        let addresses = (domains.is_some() || emails.is_some()).then(|| AllowedAddresses {
            domains: domains.into_iter().flatten().collect(),
            emails: emails.into_iter().flatten().collect(),
        });
        Self {
            groups: section.list("allowed_groups", values::text),
            addresses,
            machine_clients: machine_clients.to_vec(),
            token_scopes: token_scopes.to_vec(),
        }
    }

    /// Whether `allowed_groups` leaves any group out.
    pub fn limits_groups(&self) -> bool {
        self.groups.as_ref().is_some_and(|patterns| !patterns.iter().any(|pattern| pattern == ANY))
    }

    /// Whether the provider's users need an address that is listed.
    pub fn limits_addresses(&self) -> bool {
        self.addresses
            .as_ref()
            .is_some_and(|lists| !lists.domains.contains(ANY) && !lists.emails.contains(ANY))
    }

    /// Whether the provider's users may be in `group`.
    pub fn allows_group(&self, group: &str) -> bool {
        self.groups.as_ref().is_none_or(|patterns| pattern::any_matches(patterns, group))
    }

    /// Whether the provider's users may have `scope`: an allowed group grants it, or `token_scopes` names it.
    pub fn allows_scope(&self, scope: &str, scopes: &Scopes) -> bool {
        if !self.limits_groups() || pattern::any_matches(&self.token_scopes, scope) {
            return true;
        }
        let mut groups = scopes.by_group.iter();
        groups.any(|(group, granted)| granted.iter().any(|own| own == scope) && self.allows_group(group))
    }

    /// Refuses a user whom neither `allowed_domains` nor `allowed_emails` names.
    pub fn check_user(&self, user: Option<&AdmittedAs>) -> Result<(), Denial> {
        let Some(lists) = self.addresses.as_ref().filter(|_| self.limits_addresses()) else { return Ok(()) };
        let cause = match user {
            Some(AdmittedAs::VerifiedEmail(email)) if lists.contains(email) => return Ok(()),
            Some(AdmittedAs::MachineClient(client)) if self.machine_clients.contains(client) => return Ok(()),
            Some(AdmittedAs::VerifiedEmail(email)) => {
                format!("{} is in neither allowed_domains nor allowed_emails", Quoted(email))
            }
            _ => "allowed_domains and allowed_emails need a verified address, and the user has none".into(),
        };
        Err(Reason::EmailNotAllowed.because(cause))
    }
}

impl AllowedAddresses {
    fn contains(&self, email: &str) -> bool {
        let email = email.to_ascii_lowercase();
        self.emails.contains(&email)
            || email.split_once('@').is_some_and(|(_, domain)| self.domains.contains(domain))
    }
}

fn parse_domain(text: &str) -> Result<String, String> {
    let domain = text.strip_prefix('@').unwrap_or(text);
    let is_name = |label: &str| {
        !label.is_empty() && label.chars().all(|next| next.is_alphanumeric() || "-_".contains(next))
    };
    if text == ANY || domain.split('.').all(is_name) {
        return Ok(domain.to_ascii_lowercase());
    }
    Err("is not a domain; write example.com, each subdomain apart, or \"*\" for anyone".into())
}

fn parse_email(text: &str) -> Result<String, String> {
    if text == ANY || (is_plain_email(text) && !text.contains('*')) {
        return Ok(text.to_ascii_lowercase());
    }
    Err("is not one address; a whole domain belongs in allowed_domains".into())
}

/// Warns of each provider that is trusted further than the settings say is meant.
pub(super) fn warn_of_missing_limits(settings: &Settings, diagnostics: &Diagnostics) {
    for provider in settings.identity_providers.iter() {
        if !provider.primary && provider.admission.groups.is_none() {
            diagnostics.warn(
                &format!("{provider}.allowed_groups"),
                "is not set, so this provider, which is not primary, can put its users in any group, the \
                 admins' included; list the groups that it may give, or write [\"*\"]",
            );
        }
    }
    for issuer in &settings.issuers {
        warn_of_renamed_groups(issuer, diagnostics);
    }
    #[cfg(feature = "directory")]
    warn_of_open_sign_in(settings, diagnostics);
}

/// Warns if `allowed_groups` lists a group under the name that it has before `group_mapping`, and so drops it.
fn warn_of_renamed_groups(issuer: &IssuerSettings, diagnostics: &Diagnostics) {
    for listed in issuer.admission.groups.iter().flatten() {
        if let Some(renamed) = issuer.group_mapping.get(listed)
            && !issuer.admission.allows_group(renamed)
        {
            diagnostics.warn(
                &format!("issuers.{}.allowed_groups", issuer.name),
                &format!(
                    "lists {}, which group_mapping renames first; list {} instead",
                    Quoted(listed),
                    Quoted(renamed)
                ),
            );
        }
    }
}

/// At a public provider such as Google, anyone can have an account.
#[cfg(feature = "directory")]
fn warn_of_open_sign_in(settings: &Settings, diagnostics: &Diagnostics) {
    let guards_whole_site = |route: &super::Route| {
        let is_for_all = route.path == "/**" && route.hosts.is_empty() && route.methods.is_empty();
        is_for_all && !(route.groups.is_empty() && route.scopes.is_empty())
    };
    if settings.stateful.provisioning == super::Provisioning::Scim
        || settings.policy.routes.iter().any(guards_whole_site)
    {
        return;
    }
    for issuer in settings.issuers.iter().filter(|issuer| issuer.features.login.is_some()) {
        if issuer.admission.addresses.is_none() && issuer.conditions.is_empty() {
            diagnostics.warn(
                &format!("{}.login", issuer.identity_provider()),
                "admits everyone who has an account at the provider; set allowed_domains or allowed_emails, \
                 or write allowed_domains = [\"*\"] if that is meant",
            );
        }
    }
}
