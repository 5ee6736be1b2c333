//! The checks that assertions and logout requests share.

use gamlastan::core::namespace::{SAML_ASSERTION_NS as SAML, SAML_PROTOCOL_NS as SAMLP};

use crate::config::SamlSettings;
use crate::util::clock::{self, LEEWAY, Timestamp};
use crate::util::quote::Quoted;
use crate::util::xml::Node;

/// A browser passes a message on at once, whatever life its provider gives it.
const MAX_AGE_SECONDS: u64 = 300;
/// Core, 8.3.7 allows a persistent one 256 characters.
const MAX_NAME_BYTES: usize = 1024;

pub fn check_kind(message: Node, kind: &'static str) -> Result<(), String> {
    let other = || format!("the message is {}, not a SAML 2.0 {kind}", Quoted(message.name()));
    message.is((SAMLP, kind)).then_some(()).ok_or_else(other)
}

pub fn check_equal(node: Node, attribute: &str, expected: &str) -> Result<(), String> {
    match node.require(attribute)? {
        value if value == expected => Ok(()),
        value => Err(format!(
            "the {attribute} of the {} is {}, not {}",
            node.name(),
            Quoted(value),
            Quoted(expected)
        )),
    }
}

pub fn check_issuer(node: Node, provider: &SamlSettings) -> Result<(), String> {
    let issuer = node.one((SAML, "Issuer"))?.text();
    if issuer.trim() != provider.idp_entity_id {
        let (named, expected) = (Quoted(&issuer), Quoted(&provider.idp_entity_id));
        return Err(format!("the Issuer of the {} is {named}, and idp_entity_id is {expected}", node.name()));
    }
    Ok(())
}

/// That the provider issued it just now. Gives the time.
pub fn check_issue(node: Node, provider: &SamlSettings, now: Timestamp) -> Result<Timestamp, String> {
    check_equal(node, "Version", "2.0")?;
    check_issuer(node, provider)?;
    let issued = node.time("IssueInstant")?.ok_or_else(|| node.lacks("IssueInstant"))?;
    if issued > now + LEEWAY || issued + MAX_AGE_SECONDS < now {
        return Err(untimely(node, "IssueInstant", issued, now));
    }
    Ok(issued)
}

/// When a message need be remembered no longer, as even a replica with a slow clock finds it too old.
pub fn stale_at(issued: Timestamp) -> Timestamp {
    issued + 2 * MAX_AGE_SECONDS
}

pub fn check_period(node: Node, now: Timestamp) -> Result<(), String> {
    match (node.time("NotBefore")?, node.time("NotOnOrAfter")?) {
        (Some(start), _) if start > now + LEEWAY => Err(untimely(node, "NotBefore", start, now)),
        (_, Some(end)) if end + LEEWAY <= now => Err(untimely(node, "NotOnOrAfter", end, now)),
        _ => Ok(()),
    }
}

fn untimely(node: Node, attribute: &str, time: Timestamp, now: Timestamp) -> String {
    let (time, now) = (clock::rfc3339(time), clock::rfc3339(now));
    format!("the {attribute} of the {} is {time}, and it is now {now}", node.name())
}

/// Exactly as it is written, so that two names never become one.
pub fn name_id(node: Node) -> Result<String, String> {
    let name = node.text();
    let is_plain =
        node.children().next().is_none() && name.trim() == name && !name.contains(char::is_control);
    if name.is_empty() || name.len() > MAX_NAME_BYTES || !is_plain {
        return Err(format!("the NameID {} is empty, too long, padded or not plain text", Quoted(&name)));
    }
    Ok(name)
}
