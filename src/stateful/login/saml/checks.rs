//! The checks that assertions and logout requests share. Each error is a cause for the audit log.

use gamlastan::core::namespace::{SAML_ASSERTION_NS as SAML, SAML_PROTOCOL_NS as SAMLP};

use crate::config::SamlSettings;
use crate::util::clock::{self, LEEWAY, Timestamp};
use crate::util::quote::Quoted;
use crate::util::xml::Node;

/// A browser passes a message on at once, so an older one is refused whatever lifetime it claims.
const MAX_MESSAGE_AGE_SECONDS: u64 = 300;
/// Room for the 256 characters that SAML Core section 8.3.7 allows a persistent identifier.
const MAX_NAME_ID_BYTES: usize = 1024;

/// Checks that `message` is the protocol element `expected`, such as `Response`.
pub fn check_message_type(message: Node, expected: &'static str) -> Result<(), String> {
    if !message.is((SAMLP, expected)) {
        return Err(format!("the message is {}, not a SAML 2.0 {expected}", Quoted(message.name())));
    }
    Ok(())
}

/// Checks that `attribute` is present, and is exactly `expected`.
pub fn check_attribute(node: Node, attribute: &str, expected: &str) -> Result<(), String> {
    let actual = node.require(attribute)?;
    if actual != expected {
        let element = node.name();
        return Err(format!(
            "the {attribute} of the {element} is {}, not {}",
            Quoted(actual),
            Quoted(expected)
        ));
    }
    Ok(())
}

/// Checks that the `Issuer` is the provider's entity id (SAML Profiles sections 4.1.4.2 and 4.4.4.1).
pub fn check_issuer(node: Node, provider: &SamlSettings) -> Result<(), String> {
    let issuer = node.one((SAML, "Issuer"))?.text();
    if issuer.trim() != provider.idp_entity_id {
        let actual = Quoted(&issuer);
        let expected = Quoted(&provider.idp_entity_id);
        return Err(format!(
            "the Issuer of the {} is {actual}, and idp_entity_id is {expected}",
            node.name()
        ));
    }
    Ok(())
}

/// Checks the `Version`, the `Issuer` and the `IssueInstant`, and returns the last.
pub fn check_recently_issued_by(
    node: Node,
    provider: &SamlSettings,
    now: Timestamp,
) -> Result<Timestamp, String> {
    check_attribute(node, "Version", "2.0")?;
    check_issuer(node, provider)?;
    check_issue_instant(node, now)
}

fn check_issue_instant(node: Node, now: Timestamp) -> Result<Timestamp, String> {
    let issued_at = node.time("IssueInstant")?.ok_or_else(|| node.lacks("IssueInstant"))?;
    if issued_at > now + LEEWAY || issued_at + MAX_MESSAGE_AGE_SECONDS < now {
        return Err(time_error(node, "IssueInstant", issued_at, now));
    }
    Ok(issued_at)
}

/// Until when a message's id must be remembered against replay. By then even a replica with a slow
/// clock refuses the message for its age.
pub fn replay_window_end(issued_at: Timestamp) -> Timestamp {
    issued_at + 2 * MAX_MESSAGE_AGE_SECONDS
}

/// Checks `NotBefore` and `NotOnOrAfter` where they are present (SAML Core section 2.5.1.2), with
/// leeway for clock skew.
pub fn check_validity_period(node: Node, now: Timestamp) -> Result<(), String> {
    let not_before = node.time("NotBefore")?;
    let not_on_or_after = node.time("NotOnOrAfter")?;
    if let Some(start) = not_before
        && start > now + LEEWAY
    {
        return Err(time_error(node, "NotBefore", start, now));
    }
    if let Some(end) = not_on_or_after
        && end + LEEWAY <= now
    {
        return Err(time_error(node, "NotOnOrAfter", end, now));
    }
    Ok(())
}

fn time_error(node: Node, attribute: &str, time: Timestamp, now: Timestamp) -> String {
    let time = clock::rfc3339(time);
    let now = clock::rfc3339(now);
    format!("the {attribute} of the {} is {time}, and it is now {now}", node.name())
}

/// The text of a `NameID`, exactly as it is written. A name that would need trimming or cleaning is
/// refused instead, so that two users' names can never become one.
pub fn read_name_id(node: Node) -> Result<String, String> {
    let name = node.text();
    let has_child_element = node.children().next().is_some();
    let is_plain = !has_child_element && name.trim() == name && !name.contains(char::is_control);
    if name.is_empty() || name.len() > MAX_NAME_ID_BYTES || !is_plain {
        return Err(format!("the NameID {} is empty, too long, padded or not plain text", Quoted(&name)));
    }
    Ok(name)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::util::xml::Xml;

    const NOW: Timestamp = 1_800_000_000;

    /// Whether an element passes at [`NOW`] if its `attribute` is `offset` seconds from then.
    fn is_timely(attribute: &str, offset: i64) -> bool {
        let text = format!("<a {attribute}='{}'/>", clock::rfc3339(NOW.saturating_add_signed(offset)));
        let xml = Xml::message(&text).unwrap();
        let node = xml.root().unwrap();
        match attribute {
            "IssueInstant" => check_issue_instant(node, NOW).is_ok(),
            _ => check_validity_period(node, NOW).is_ok(),
        }
    }

    #[test]
    fn each_time_limit_holds_to_the_second() {
        for (attribute, last_accepted, first_refused) in [
            ("IssueInstant", 30, 31),
            ("IssueInstant", -300, -301),
            ("NotBefore", 30, 31),
            ("NotOnOrAfter", -29, -30),
        ] {
            assert!(is_timely(attribute, last_accepted), "{attribute} at {last_accepted}");
            assert!(!is_timely(attribute, first_refused), "{attribute} at {first_refused}");
        }
    }
}
