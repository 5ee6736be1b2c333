//! The differences from the auth server that gatepost has on purpose. The manual lists each by its name.

use crate::model::registry::Difference;

/// One intended difference.
#[derive(Clone, Copy)]
pub struct Documented {
    pub name: &'static str,
    pub summary: &'static str,
}

macro_rules! documented {
    ($($constant:ident $name:literal $summary:literal,)+) => {
        $(#[doc = $summary] pub const $constant: Documented = Documented { name: $name, summary: $summary };)+
        /// Each documented difference.
        pub const ALL: &[Documented] = &[$($constant,)+];
    };
}

documented! {
    REFUSAL_STATUS "refusal_status" "Both refuse, with another status",
    AUTH_METHOD_NAME "auth_method_name" "X-Auth-Method is oauth2 or self-signed",
    HEADER_ENCODING "header_encoding" "A header's value is percent-encoded",
    SERVER_NAME "server_name" "The server's name is read from the decoded path, with slashes merged",
    CLOCK_LEEWAY "clock_leeway" "A token counts for 30 s on either side of its times",
    BEARER_SPELLING "bearer_spelling" "The scheme may be in any case, and be followed by several spaces",
    NON_LATIN_NAME "non_latin_name" "A name outside Latin-1 is accepted",
    AUDIENCE_LIST "audience_list" "A token with several audiences and no azp is accepted",
    STREAM_REQUEST "stream_request" "GET, DELETE and a JSON-RPC response need only the method initialize",
    BATCH "batch" "Each call of a batch is checked",
    API_PATH "api_path" "All of /api/ and /v0.1/ is the registry's API",
    KEY_BESIDE_COOKIE "key_beside_cookie" "A static key counts beside a cookie that is not valid",
    MISSING_CLAIM "missing_claim" "A token without exp or sub is refused",
    FEDERATION_PATH "federation_path" "The federation token counts only under whole path segments",
    STRICT_BODY "strict_body" "A body that a server could read in another way is refused",
    AMBIGUOUS_PATH "ambiguous_path" "A path that can be read in more than one way is refused",
    MISSING_URL "missing_url" "A check without the original URL or method is refused",
    AGENT_METHOD "agent_method" "X-Tool-Name is empty on a call to an A2A agent",
    QUARANTINE_DELAY "quarantine_delay" "A quarantine begins and ends at once, and not up to 30 s later",
    CONNECTOR_URL "connector_url" "X-Internal-Token lacks the connector URL, where the call does not need it",
}

impl Documented {
    /// The `difference`, under this name.
    pub fn explains(self, difference: Difference) -> Difference {
        Difference { cause: self.name.into(), is_documented: true, ..difference }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn manual_lists_each_documented_difference() {
        let manual =
            std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/migrating.md")).unwrap();
        for difference in super::ALL {
            assert!(manual.contains(&format!("| `{}` |", difference.name)), "{}", difference.name);
        }
    }
}
