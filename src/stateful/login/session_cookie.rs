//! Writing the session cookie. It has MCP Gateway Registry's format, so that the registry can read it too.

use axum::response::Response;
use serde_json::json;

use super::context::{Cookie, LoginContext, SameSite};
use crate::credential::RegistryUser;
use crate::credential::directory::SESSION_MEMBER;
use crate::model::denial::{Denial, Reason};
use crate::model::identity::Identity;
use crate::util::clock::Timestamp;
use crate::util::secret::Secret;

/// For the name and the value. It leaves room in 4,096 bytes for the attributes, which some
/// browsers count too.
const MAX_COOKIE_BYTES: usize = 3700;
/// Empty, because the registry verifies the cookie with the secret key alone.
const SIGNING_PURPOSE: &str = "";

/// The signed value of the cookie. It lists the user's groups only if all of them fit.
pub fn encode(
    context: &LoginContext,
    identity: &Identity,
    session_id: &Secret,
    now: Timestamp,
) -> Result<String, Denial> {
    let provider = identity.issuer_subject.as_ref().map(|user| &user.issuer);
    let name_length = context.settings().credentials.cookie_name.len();
    let sign_if_it_fits = |groups: Option<&[String]>| {
        let user = RegistryUser { name: &identity.username, email: identity.email.as_deref(), groups };
        let payload = user.cookie_payload(json!({"provider": provider, SESSION_MEMBER: session_id.expose()}));
        let value = context.sign(SIGNING_PURPOSE, &payload, now);
        value.filter(|value| name_length + value.len() <= MAX_COOKIE_BYTES)
    };
    let groups: Vec<_> = context.settings().upstream.sent_groups(identity).cloned().collect();
    let value = sign_if_it_fits(Some(&groups)).or_else(|| sign_if_it_fits(None));
    value.ok_or_else(|| Reason::NotAdmitted.because("the username does not fit a cookie"))
}

/// Sets the cookie to a value from [`encode`], for `max_age` seconds.
pub fn set(context: &LoginContext, response: &mut Response, value: &str, max_age: u64) {
    let credentials = &context.settings().credentials;
    let cookie = Cookie {
        name: &credentials.cookie_name,
        value,
        path: "/",
        domain: credentials.own_sessions.cookie_domain.as_deref(),
        max_age,
        same_site: SameSite::Lax,
    };
    context.set_cookie(response, &cookie);
}

/// Removes the cookie from the browser.
pub fn clear(context: &LoginContext, response: &mut Response) {
    set(context, response, "", 0);
}
