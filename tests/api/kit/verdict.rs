//! What every allow, denial and refused setting must look like.

use std::sync::atomic::{AtomicUsize, Ordering};

use serde_json::{Value, json};

use crate::support::{Gatepost, Output, Request, Response};

/// Each code, its status, and the reasons that the audit log gives for it.
const CATALOGUE: [(&str, u16, &str); 20] = [
    ("auth.missing_credentials", 401, "no_credential bad_cookie"),
    (
        "auth.untrusted_token",
        401,
        "repeated_header credential_too_large unknown_token malformed_token unknown_issuer wrong_algorithm \
         unknown_key bad_signature wrong_audience not_yet_valid invalid_claim service_token condition_failed \
         reserved_subject inactive_token userinfo_mismatch wrong_proxy_secret not_provisioned \
         token_sent_to_agent",
    ),
    ("auth.token_expired", 401, "expired"),
    ("auth.revoked", 401, "revoked user_inactive"),
    ("auth.tenant_unknown", 401, "wrong_tenant unknown_tenant"),
    (
        "auth.forbidden",
        403,
        "route_denied scope_missing group_missing wrong_auth_method mcp_not_granted outside_resource \
         email_not_allowed \
         groups_overage identity_in_query not_permitted token_kind_missing agent_not_granted tool_blocked \
         foreign_origin cookie_write invalid_binding",
    ),
    ("auth.quarantined", 403, "quarantined"),
    ("auth.rate_limited", 403, "rate_limited"),
    ("auth.identity_too_large", 403, "answer_too_large too_many_values"),
    ("request.ambiguous_path", 403, "ambiguous_path"),
    ("request.target_missing", 403, "target_missing"),
    ("request.body_uninspectable", 403, "body_unavailable body_invalid"),
    ("request.malformed", 403, ""),
    ("request.too_large", 403, "head_too_large"),
    ("request.overloaded", 503, "overloaded"),
    ("request.unknown_route", 404, ""),
    ("auth.issuer_unavailable", 503, "keys_unavailable lookup_failed lookups_exhausted"),
    ("auth.directory_unavailable", 503, "directory_unavailable"),
    ("auth.registry_unavailable", 503, "registry_unavailable"),
    ("auth.auth_server_unavailable", 503, "needs_auth_server auth_server_unavailable"),
];

pub trait Answer: Sized {
    fn allowed(self) -> Self;
    /// The status, headers and body that go with `code`, and no identity.
    fn denied(self, code: &str) -> Self;
    fn with(self, header: &str, value: &str) -> Self;
    fn without(self, header: &str) -> Self;
    fn naming_limit(self, limit: &str, max: usize) -> Self;

    #[track_caller]
    fn user(self, name: &str) -> Self {
        self.with("X-User", name)
    }

    #[track_caller]
    fn anonymous(self) -> Self {
        self.with("X-Auth-Method", "anonymous").user("").with("X-Scopes", "").with("X-Podium-User-Sub", "")
    }
}

impl Answer for Response {
    #[track_caller]
    fn allowed(self) -> Self {
        assert_eq!(self.status, 200, "{self:?}");
        self.without("X-Auth-Error").without("X-Podium-Proxy-Secret")
    }

    #[track_caller]
    fn denied(self, code: &str) -> Self {
        let (_, status, _) = CATALOGUE.iter().find(|entry| entry.0 == code).expect("a documented code");
        assert_eq!((self.status, self.header("X-Auth-Error")), (*status, Some(code)), "{self:?}");
        let body = self.json();
        let is_retryable = *status == 503 || code == "auth.rate_limited";
        assert_members(&body, json!({"code": code, "retryable": is_retryable}));
        assert!(body["message"].as_str().is_some_and(|message| !message.is_empty()), "{self:?}");
        let challenge = self.header("WWW-Authenticate");
        assert_eq!(challenge.is_some_and(|value| value.starts_with("Bearer ")), *status == 401, "{self:?}");
        self.with("Content-Type", "application/json").without("X-User").without("X-Podium-User-Sub")
    }

    #[track_caller]
    fn with(self, header: &str, value: &str) -> Self {
        assert_eq!(self.header(header), Some(value), "{header} in {self:?}");
        self
    }

    #[track_caller]
    fn without(self, header: &str) -> Self {
        assert_eq!(self.header(header), None, "{header} in {self:?}");
        self
    }

    #[track_caller]
    fn naming_limit(self, limit: &str, max: usize) -> Self {
        assert_eq!(self.json()["details"], json!({"limit": format!("limits.{limit}"), "max": max}));
        self
    }
}

pub trait Checks {
    fn allows(&self, request: Request) -> Response;
    /// Also reads the audit log, so that a refusal for some other cause fails the test.
    fn refuses(&self, request: Request, reason: &str) -> Response;
    /// The answer and its audit line.
    fn audited(&self, request: Request) -> (Response, Value);
}

impl Checks for Gatepost {
    #[track_caller]
    fn allows(&self, request: Request) -> Response {
        let answer = self.send(&request);
        if answer.status != 200 {
            panic!("refused {:.600}\n{}", format!("{request:?}"), self.audited(request).1);
        }
        answer.allowed()
    }

    #[track_caller]
    fn refuses(&self, request: Request, reason: &str) -> Response {
        let entry = CATALOGUE.iter().find(|entry| entry.2.split_whitespace().any(|known| known == reason));
        let (code, ..) = entry.expect("a known reason");
        let shown = format!("{request:?}");
        let (answer, line) = self.audited(request);
        assert_eq!(line["reason"], reason, "{shown:.600}\n{line}");
        answer.denied(code)
    }

    #[track_caller]
    fn audited(&self, request: Request) -> (Response, Value) {
        static NEXT: AtomicUsize = AtomicUsize::new(0);
        let id = format!("check-{}", NEXT.fetch_add(1, Ordering::Relaxed));
        (self.send(&request.header("X-Request-Id", &id)), self.audit_line(&id))
    }
}

pub trait Outcome {
    /// Exit code 1, and one line of stderr with all of `words`.
    fn fails_with(&self, words: &[&str]);
}

impl Outcome for Output {
    #[track_caller]
    fn fails_with(&self, words: &[&str]) {
        let is_reported = self.stderr.lines().any(|line| words.iter().all(|word| line.contains(word)));
        assert!(
            self.code == Some(1) && is_reported,
            "exit {:?}, wanted {words:?}:\n{}",
            self.code,
            self.stderr
        );
    }
}

#[track_caller]
pub fn assert_has(text: &str, words: &[&str]) {
    words.iter().for_each(|word| assert!(text.contains(word), "no {word:?} in:\n{text}"));
}

#[track_caller]
pub fn assert_lacks(text: &str, words: &[&str]) {
    words.iter().for_each(|word| assert!(!text.contains(word), "{word:?} is in:\n{text}"));
}

/// `actual` has these members, and maybe more. A `null` stands for an absent one.
#[track_caller]
pub fn assert_members(actual: &Value, expected: Value) {
    for (name, value) in expected.as_object().expect("an object") {
        assert_eq!(actual[name], *value, "{name} in {actual}");
    }
}
