//! A provider's `Response`, checked as the Web Browser SSO profile asks (Profiles, 4.1.4).

use gamlastan::core::constants::{CM_BEARER, NAMEID_TRANSIENT, STATUS_SUCCESS};
use gamlastan::core::namespace::{SAML_ASSERTION_NS as SAML, SAML_PROTOCOL_NS as SAMLP};
use gamlastan::crypto::Key;
use serde::{Deserialize, Serialize};

use super::checks::{check_equal, check_issue, check_issuer, check_kind, check_period, name_id};
use super::signature::{SIGNATURE, Signed, Unverified};
use crate::config::SamlSettings;
use crate::credential::Attestation;
use crate::util::clock::Timestamp;
use crate::util::names::renamed;
use crate::util::quote::{Quoted, quoted_list};
use crate::util::xml::{Node, Xml};

const ENTRA_GROUPS_LINK: &str = "http://schemas.microsoft.com/claims/groups.link";

/// What a verified assertion says. All of it is under the signature.
pub struct Assertion {
    pub id: String,
    pub issued_at: Timestamp,
    /// `None` if the provider sent it unasked.
    pub in_response_to: Option<String>,
    pub session: ProviderSession,
    pub session_ends: Option<Timestamp>,
    /// `None` if Entra left them out for being too many.
    pub groups: Option<Vec<String>>,
    /// Keeps other modules from making one, so that it can only be read from a [`Signed`] element.
    _verified: (),
}

impl Attestation for Assertion {}

/// How the provider names the user and its own session, which is how a logout must name them.
#[derive(Deserialize, Serialize)]
pub struct ProviderSession {
    pub name_id: String,
    /// The attributes of the `NameID`.
    pub qualifiers: Vec<(String, String)>,
    pub index: Option<String>,
}

/// Only an assertion is verified, since nothing follows from the others.
pub enum Answer {
    SignedIn(Assertion),
    /// With the provider's status codes.
    Refused(String),
    SignedOut,
}

impl Answer {
    pub fn read(
        text: &str,
        provider: &SamlSettings,
        keys: &[Key],
        now: Timestamp,
    ) -> Result<Self, Unverified> {
        let xml = Xml::message(text)?;
        let response = xml.root()?;
        if response.is((SAMLP, "LogoutResponse")) {
            return Ok(Self::SignedOut);
        }
        check_kind(response, "Response")?;
        let status = response.one((SAMLP, "Status"))?.one((SAMLP, "StatusCode"))?;
        if status.require("Value")? != STATUS_SUCCESS {
            let codes = [status].into_iter().chain(status.descendants());
            return Ok(Self::Refused(quoted_list(codes.filter_map(|code| code.attribute("Value")))));
        }
        let signed = Signed::verify(text, response, only_assertion(response)?, keys)?;
        let assertion = Assertion::read(signed, provider, now)?;
        assertion.check_envelope(response, provider)?;
        Ok(Self::SignedIn(assertion))
    }
}

impl Assertion {
    fn read(signed: Signed, provider: &SamlSettings, now: Timestamp) -> Result<Self, String> {
        let assertion = signed.node();
        let issued_at = check_issue(assertion, provider, now)?;
        check_conditions(assertion.one((SAML, "Conditions"))?, provider, now)?;
        let subject = assertion.one((SAML, "Subject"))?;
        let confirmation = bearer_confirmation(subject, provider, now)?;
        let name = subject.one((SAML, "NameID"))?;
        if name.attribute("Format") == Some(NAMEID_TRANSIENT) {
            return Err("the NameID is transient, so it names nobody twice; have a lasting one sent".into());
        }
        let statement = assertion.all((SAML, "AuthnStatement")).next();
        let statement = statement.ok_or_else(|| assertion.lacks("AuthnStatement"))?;
        let session_ends = statement.time("SessionNotOnOrAfter")?;
        if session_ends.is_some_and(|end| end <= now) {
            return Err("the AuthnStatement is past its SessionNotOnOrAfter".into());
        }
        let qualifier = |key: &str| Some((key.to_owned(), name.attribute(key)?.to_owned()));
        Ok(Self {
            _verified: (),
            id: assertion.require("ID")?.to_owned(),
            in_response_to: confirmation.attribute("InResponseTo").map(str::to_owned),
            groups: groups(assertion, provider),
            session: ProviderSession {
                name_id: name_id(name)?,
                qualifiers: ["Format", "NameQualifier", "SPNameQualifier"]
                    .into_iter()
                    .filter_map(qualifier)
                    .collect(),
                index: statement.attribute("SessionIndex").map(str::to_owned),
            },
            issued_at,
            session_ends,
        })
    }

    /// It may be unsigned, so it can only be a reason to refuse.
    fn check_envelope(&self, response: Node, provider: &SamlSettings) -> Result<(), String> {
        check_equal(response, "Version", "2.0")?;
        if response.attribute("Destination").is_some() || response.optional(SIGNATURE)?.is_some() {
            check_equal(response, "Destination", &provider.acs_url)?;
        }
        if response.optional((SAML, "Issuer"))?.is_some() {
            check_issuer(response, provider)?;
        }
        match response.attribute("InResponseTo") {
            Some(id) if self.in_response_to.as_deref() != Some(id) => {
                Err(format!("the InResponseTo of the Response is {}, and its assertion's is not", Quoted(id)))
            }
            _ => Ok(()),
        }
    }
}

fn only_assertion(response: Node) -> Result<Node, String> {
    if response.descendants().any(|node| node.is((SAML, "EncryptedAssertion"))) {
        return Err("the assertion is encrypted; turn that off at the provider".into());
    }
    if response.descendants().filter(|node| node.is((SAML, "Assertion"))).count() > 1 {
        return Err("the Response has more than one Assertion".into());
    }
    response.one((SAML, "Assertion"))
}

fn check_conditions(conditions: Node, provider: &SamlSettings, now: Timestamp) -> Result<(), String> {
    check_period(conditions, now)?;
    let mut is_restricted = false;
    for condition in conditions.children() {
        if condition.is((SAML, "AudienceRestriction")) {
            let audiences: Vec<_> = condition.all((SAML, "Audience")).map(Node::text).collect();
            if !audiences.iter().any(|audience| audience.trim() == provider.sp_client_id) {
                let (named, ours) = (quoted_list(audiences), Quoted(&provider.sp_client_id));
                return Err(format!("the Audience is {named}, and sp_client_id is {ours}"));
            }
            is_restricted = true;
        } else if !condition.is((SAML, "OneTimeUse")) && !condition.is((SAML, "ProxyRestriction")) {
            // Core, 2.5.1.1: a condition that is not understood is not met.
            return Err(format!("the condition {} is unknown", Quoted(condition.name())));
        }
    }
    is_restricted.then_some(()).ok_or_else(|| conditions.lacks("AudienceRestriction"))
}

/// The data of the first bearer confirmation that holds.
fn bearer_confirmation<'a>(
    subject: Node<'a>,
    provider: &SamlSettings,
    now: Timestamp,
) -> Result<Node<'a>, String> {
    let check = |confirmation: Node<'a>| {
        let data = confirmation.one((SAML, "SubjectConfirmationData"))?;
        check_equal(data, "Recipient", &provider.acs_url)?;
        data.require("NotOnOrAfter")?;
        check_period(data, now).map(|()| data)
    };
    let bearers =
        subject.all((SAML, "SubjectConfirmation")).filter(|one| one.attribute("Method") == Some(CM_BEARER));
    bearers.map(check).reduce(Result::or).unwrap_or_else(|| Err(subject.lacks("bearer SubjectConfirmation")))
}

fn groups(assertion: Node, provider: &SamlSettings) -> Option<Vec<String>> {
    let Some(name) = provider.group_attribute_name.as_deref() else { return Some(Vec::new()) };
    let values_of = |name: &str| -> Vec<String> {
        (assertion.all((SAML, "AttributeStatement")))
            .flat_map(|statement| statement.all((SAML, "Attribute")))
            .filter(|attribute| attribute.attribute("Name") == Some(name))
            .flat_map(|attribute| attribute.all((SAML, "AttributeValue")).map(Node::text))
            .collect()
    };
    let values = values_of(name);
    if values.is_empty() && !values_of(ENTRA_GROUPS_LINK).is_empty() {
        return None;
    }
    let groups = values.iter().flat_map(|value| value.split(|next| provider.split_groups && next == ','));
    let groups = groups.map(str::trim).filter(|group| !group.is_empty());
    Some(renamed(groups.map(str::to_owned).collect(), &provider.group_mapping))
}
