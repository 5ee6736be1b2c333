//! Reading and checking a provider's `Response`, by the rules of SAML Profiles section 4.1.4.

use gamlastan::core::constants::{CM_BEARER, NAMEID_TRANSIENT, STATUS_SUCCESS};
use gamlastan::core::namespace::{SAML_ASSERTION_NS as SAML, SAML_PROTOCOL_NS as SAMLP};
use gamlastan::crypto::Key;
use serde::{Deserialize, Serialize};

use super::checks::{
    check_attribute, check_issuer, check_message_type, check_recently_issued_by, check_validity_period,
    read_name_id,
};
use super::signature::{SIGNATURE, SignedElement, VerifyError};
use crate::config::SamlSettings;
use crate::credential::Attestation;
use crate::util::clock::Timestamp;
use crate::util::names::renamed;
use crate::util::quote::{Quoted, quoted_list};
use crate::util::xml::{Node, Xml};

/// The attribute that Entra sends instead of a user's groups when there are too many.
const ENTRA_GROUPS_LINK: &str = "http://schemas.microsoft.com/claims/groups.link";

/// What a verified assertion says. Every field is read from under the assertion's signature.
pub struct Assertion {
    pub id: String,
    pub issued_at: Timestamp,
    /// The id of the request that this answers. `None` if the response is unsolicited.
    pub in_response_to: Option<String>,
    pub session: ProviderSession,
    /// `SessionNotOnOrAfter`.
    pub session_expiry: Option<Timestamp>,
    /// The groups, after `group_mapping`. `None` if Entra left them out for being too many.
    pub groups: Option<Vec<String>>,
    /// Keeps other modules from making an assertion, so that one can only be read from a [`SignedElement`].
    _verified: (),
}

impl Attestation for Assertion {}

/// How the provider names the user and its own session, and so how a logout request must name them.
/// It is stored as a session's logout hint, so the fields' names must never change.
#[derive(Deserialize, Serialize)]
pub struct ProviderSession {
    pub name_id: String,
    /// The names and values of the `NameID`'s attributes.
    pub qualifiers: Vec<(String, String)>,
    /// The `SessionIndex`.
    pub index: Option<String>,
}

/// The content of a posted `SAMLResponse`. Only an assertion is verified: the others grant nothing.
pub enum SamlResponse {
    Success(Assertion),
    /// The provider did not sign the user in.
    Failure {
        status_codes: String,
    },
    Logout,
}

impl SamlResponse {
    /// Parses a response. An assertion in it must be signed by one of `keys` and pass every check
    /// but two, which are left to the caller: `InResponseTo` and replay.
    pub fn read(
        text: &str,
        provider: &SamlSettings,
        keys: &[Key],
        now: Timestamp,
    ) -> Result<Self, VerifyError> {
        let xml = Xml::message(text)?;
        let response = xml.root()?;
        if response.is((SAMLP, "LogoutResponse")) {
            return Ok(Self::Logout);
        }
        check_message_type(response, "Response")?;
        let status_code = response.one((SAMLP, "Status"))?.one((SAMLP, "StatusCode"))?;
        if status_code.require("Value")? != STATUS_SUCCESS {
            // More detailed codes nest inside the first (SAML Core section 3.2.2.2).
            let codes = [status_code].into_iter().chain(status_code.descendants());
            let status_codes = quoted_list(codes.filter_map(|code| code.attribute("Value")));
            return Ok(Self::Failure { status_codes });
        }
        let signed = SignedElement::verify(text, response, only_assertion(response)?, keys)?;
        let assertion = Assertion::read(signed, provider, now)?;
        check_envelope(response, &assertion, provider)?;
        Ok(Self::Success(assertion))
    }
}

impl Assertion {
    fn read(signed: SignedElement, provider: &SamlSettings, now: Timestamp) -> Result<Self, String> {
        let assertion = signed.node();
        let issued_at = check_recently_issued_by(assertion, provider, now)?;
        check_conditions(assertion.one((SAML, "Conditions"))?, provider, now)?;

        let subject = assertion.one((SAML, "Subject"))?;
        let confirmation_data = find_bearer_confirmation(subject, provider, now)?;
        let name_id = subject.one((SAML, "NameID"))?;
        // A transient identifier (SAML Core section 8.3.8) could never be deactivated or logged out by name.
        if name_id.attribute("Format") == Some(NAMEID_TRANSIENT) {
            return Err("the NameID is transient, so it names nobody twice; have a lasting one sent".into());
        }

        // SAML Profiles section 4.1.4.2 requires this statement, and SAML Core section 2.7.2 defines it.
        let Some(authn_statement) = assertion.all((SAML, "AuthnStatement")).next() else {
            return Err(assertion.lacks("AuthnStatement"));
        };
        let session_expiry = authn_statement.time("SessionNotOnOrAfter")?;
        if session_expiry.is_some_and(|expiry| expiry <= now) {
            return Err("the AuthnStatement is past its SessionNotOnOrAfter".into());
        }

        Ok(Self {
            id: assertion.require("ID")?.to_owned(),
            in_response_to: confirmation_data.attribute("InResponseTo").map(str::to_owned),
            groups: read_groups(assertion, provider),
            session: ProviderSession {
                name_id: read_name_id(name_id)?,
                qualifiers: read_qualifiers(name_id),
                index: authn_statement.attribute("SessionIndex").map(str::to_owned),
            },
            issued_at,
            session_expiry,
            _verified: (),
        })
    }
}

/// Checks the `Response` around the assertion. It may be unsigned, so what it says can be a reason
/// to refuse, and never a reason to accept.
fn check_envelope(response: Node, assertion: &Assertion, provider: &SamlSettings) -> Result<(), String> {
    check_attribute(response, "Version", "2.0")?;
    // Only an unsigned message may leave out its Destination (SAML Bindings section 3.5.5.2).
    if response.attribute("Destination").is_some() || response.optional(SIGNATURE)?.is_some() {
        check_attribute(response, "Destination", &provider.acs_url)?;
    }
    if response.optional((SAML, "Issuer"))?.is_some() {
        check_issuer(response, provider)?;
    }
    if let Some(id) = response.attribute("InResponseTo")
        && assertion.in_response_to.as_deref() != Some(id)
    {
        return Err(format!(
            "the InResponseTo of the Response is {}, and its assertion's is not",
            Quoted(id)
        ));
    }
    Ok(())
}

/// The response's one assertion. A second one at any depth is refused, against signature wrapping.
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
    check_validity_period(conditions, now)?;
    let mut has_audience_restriction = false;
    for condition in conditions.children() {
        // gatepost uses each assertion once, and issues none of its own.
        let is_always_met = condition.is((SAML, "OneTimeUse")) || condition.is((SAML, "ProxyRestriction"));
        if condition.is((SAML, "AudienceRestriction")) {
            check_audience_restriction(condition, provider)?;
            has_audience_restriction = true;
        } else if !is_always_met {
            // An assertion with a condition that is not understood is refused (SAML Core section 2.5.1.1).
            return Err(format!("the condition {} is unknown", Quoted(condition.name())));
        }
    }
    // SAML Profiles section 4.1.4.2.
    if !has_audience_restriction {
        return Err(conditions.lacks("AudienceRestriction"));
    }
    Ok(())
}

/// Each restriction must name gatepost among its audiences (SAML Core section 2.5.1.4).
fn check_audience_restriction(restriction: Node, provider: &SamlSettings) -> Result<(), String> {
    let audiences: Vec<_> = restriction.all((SAML, "Audience")).map(Node::text).collect();
    if audiences.iter().any(|audience| audience.trim() == provider.sp_client_id) {
        return Ok(());
    }
    let expected = Quoted(&provider.sp_client_id);
    Err(format!("the Audience is {}, and sp_client_id is {expected}", quoted_list(audiences)))
}

/// The `SubjectConfirmationData` of the first valid bearer confirmation. If none is valid, the
/// error is that of the last.
fn find_bearer_confirmation<'a>(
    subject: Node<'a>,
    provider: &SamlSettings,
    now: Timestamp,
) -> Result<Node<'a>, String> {
    let mut last_error = subject.lacks("bearer SubjectConfirmation");
    for confirmation in subject.all((SAML, "SubjectConfirmation")) {
        if confirmation.attribute("Method") == Some(CM_BEARER) {
            match check_bearer_confirmation(confirmation, provider, now) {
                Ok(data) => return Ok(data),
                Err(error) => last_error = error,
            }
        }
    }
    Err(last_error)
}

/// SAML Profiles sections 4.1.4.2 and 4.1.4.3.
fn check_bearer_confirmation<'a>(
    confirmation: Node<'a>,
    provider: &SamlSettings,
    now: Timestamp,
) -> Result<Node<'a>, String> {
    let data = confirmation.one((SAML, "SubjectConfirmationData"))?;
    check_attribute(data, "Recipient", &provider.acs_url)?;
    data.require("NotOnOrAfter")?;
    check_validity_period(data, now)?;
    Ok(data)
}

fn read_qualifiers(name_id: Node) -> Vec<(String, String)> {
    let mut qualifiers = Vec::new();
    for name in ["Format", "NameQualifier", "SPNameQualifier"] {
        if let Some(value) = name_id.attribute(name) {
            qualifiers.push((name.to_owned(), value.to_owned()));
        }
    }
    qualifiers
}

/// `None` if Entra left the groups out for being too many.
fn read_groups(assertion: Node, provider: &SamlSettings) -> Option<Vec<String>> {
    let Some(attribute_name) = &provider.group_attribute_name else { return Some(Vec::new()) };
    let values = attribute_values(assertion, attribute_name);
    if values.is_empty() && !attribute_values(assertion, ENTRA_GROUPS_LINK).is_empty() {
        return None;
    }
    let is_separator = |character| provider.split_groups && character == ',';
    let names = values.iter().flat_map(|value| value.split(is_separator)).map(str::trim);
    let groups = names.filter(|name| !name.is_empty()).map(str::to_owned).collect();
    Some(renamed(groups, &provider.group_mapping))
}

/// All the values of the SAML attribute `name` (SAML Core section 2.7.3.1).
fn attribute_values(assertion: Node, name: &str) -> Vec<String> {
    let mut values = Vec::new();
    for statement in assertion.all((SAML, "AttributeStatement")) {
        for attribute in statement.all((SAML, "Attribute")) {
            if attribute.attribute("Name") == Some(name) {
                values.extend(attribute.all((SAML, "AttributeValue")).map(Node::text));
            }
        }
    }
    values
}
