//! The fuzz target for SCIM requests.

use serde_json::json;
use uuid::Uuid;

use crate::stateful::scim::fuzzed::{Predicate, RESOURCE_TYPES, Update, parse_filter};
use crate::util::json;

/// Reads `input` as a filter, as a PATCH and as a whole resource, for a user and for a group.
pub fn scim(input: &[u8]) -> bool {
    let text = String::from_utf8_lossy(input);
    let body = json::parse_object(input).unwrap_or_default();
    let mut is_accepted = false;
    for resource_type in RESOURCE_TYPES {
        let old = json!({resource_type.unique_attribute: "ada", "externalId": "u-1"});
        if let Ok(filter) = parse_filter(&text)
            && let Ok(predicate) = Predicate::from_filter(&filter, resource_type, &RESOURCE_TYPES)
        {
            predicate.matches(&old);
            predicate.index_key(resource_type);
            is_accepted = true;
        }
        let updates = [
            Update::from_patch(resource_type, Uuid::nil(), &body),
            Update::from_resource(resource_type, &body),
        ];
        for update in updates.into_iter().flatten() {
            let Ok(document) = update.apply(old.as_object().unwrap()) else { continue };
            assert!(json::string(&document, resource_type.unique_attribute).is_some());
            assert!(!document.contains_key("password"));
            assert!(document.get("active").is_none_or(|active| active.is_boolean()));
            is_accepted = true;
        }
    }
    is_accepted
}
