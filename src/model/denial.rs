//! The error catalogue. The caller learns a denial's [`Code`]; the operator also its [`Reason`] and cause.

use std::borrow::Cow;
use std::fmt;

use http::{HeaderMap, StatusCode};

use super::identity::Identity;

/// One entry of the catalogue: all that a caller is told of a denial.
#[derive(Debug, PartialEq)]
pub struct Code {
    /// The stable name that clients match on, such as `auth.forbidden`.
    pub name: &'static str,
    pub status: StatusCode,
    /// What went wrong. It is also sent inside a quoted header parameter, so it must be ASCII with no `"` or
    /// backslash (RFC 6750 section 3).
    pub message: &'static str,
    /// What the caller can do about it.
    pub action: &'static str,
}

/// Defines [`Reason`] and its codes. An entry is a code's name, status, message and action, then in braces
/// each reason that has this code, with the reason's name.
macro_rules! catalogue {
    ($($code:literal, $status:ident, $message:literal, $action:literal { $($reason:ident $name:literal,)+ })+) => {
        /// Exactly why a request was refused. Several reasons share one [`Code`], so that a caller cannot tell
        /// which test a forged credential failed.
        #[derive(Clone, Copy, Debug, PartialEq)]
        #[cfg_attr(
            not(all(feature = "directory", feature = "registry")),
            expect(dead_code, reason = "the wings give some of these")
        )]
        pub enum Reason { $($($reason,)+)+ }

        impl Reason {
            /// The reason's stable name in the audit log and the traces.
            pub fn name(self) -> &'static str {
                match self { $($(Self::$reason => $name,)+)+ }
            }

            /// What the caller is told for this reason.
            pub fn code(self) -> &'static Code {
                match self {
                    $($(Self::$reason)|+ => {
                        &Code { name: $code, status: StatusCode::$status, message: $message, action: $action }
                    })+
                }
            }
        }
    };
}

catalogue! {
    "auth.missing_credentials", UNAUTHORIZED, "The request has no valid credential.",
    "Sign in, or send a bearer token." {
        NoCredential "no_credential",
        BadCookie "bad_cookie",
    }
    "auth.untrusted_token", UNAUTHORIZED, "The credential is not accepted here.",
    "Use a token that was issued for this service." {
        RepeatedHeader "repeated_header",
        CredentialTooLarge "credential_too_large",
        UnknownToken "unknown_token",
        MalformedToken "malformed_token",
        UnknownIssuer "unknown_issuer",
        WrongAlgorithm "wrong_algorithm",
        UnknownKey "unknown_key",
        BadSignature "bad_signature",
        WrongAudience "wrong_audience",
        NotYetValid "not_yet_valid",
        InvalidClaim "invalid_claim",
        ServiceToken "service_token",
        ConditionFailed "condition_failed",
        ReservedSubject "reserved_subject",
        InactiveToken "inactive_token",
        UserinfoMismatch "userinfo_mismatch",
        WrongProxySecret "wrong_proxy_secret",
        NotProvisioned "not_provisioned",
        TokenSentToAgent "token_sent_to_agent",
    }
    "auth.token_expired", UNAUTHORIZED, "The token has expired.", "Get a new token." {
        Expired "expired",
    }
    "auth.revoked", UNAUTHORIZED, "The credential has been revoked.", "Sign in again." {
        Revoked "revoked",
        UserInactive "user_inactive",
    }
    "auth.tenant_unknown", UNAUTHORIZED, "The credential names no organization that is served here.",
    "Ask an operator to check your organization." {
        WrongTenant "wrong_tenant",
        UnknownTenant "unknown_tenant",
    }
    "auth.forbidden", FORBIDDEN, "The caller may not make this request.", "Ask an administrator for access." {
        RouteDenied "route_denied",
        ScopeMissing "scope_missing",
        GroupMissing "group_missing",
        WrongAuthMethod "wrong_auth_method",
        McpNotGranted "mcp_not_granted",
        OutsideResource "outside_resource",
        GroupsOverage "groups_overage",
        EmailNotAllowed "email_not_allowed",
        IdentityInQuery "identity_in_query",
        NotPermitted "not_permitted",
        TokenKindMissing "token_kind_missing",
        AgentNotGranted "agent_not_granted",
        ToolBlocked "tool_blocked",
        ForeignOrigin "foreign_origin",
        CookieWrite "cookie_write",
        InvalidBinding "invalid_binding",
    }
    "auth.quarantined", FORBIDDEN, "The caller, or what it calls, is in quarantine.",
    "Ask an administrator to lift the quarantine." {
        Quarantined "quarantined",
    }
    "auth.rate_limited", FORBIDDEN, "A rate limit has been reached.", "Try again after the time in Retry-After." {
        RateLimited "rate_limited",
    }
    "auth.identity_too_large", FORBIDDEN, "The caller's identity is too large to pass on.",
    "Ask an operator to send fewer groups upstream, or to raise the limit." {
        AnswerTooLarge "answer_too_large",
        TooManyValues "too_many_values",
    }
    "request.ambiguous_path", FORBIDDEN, "The request's URL can be read in more than one way.",
    "Send the path in its plain form." {
        AmbiguousPath "ambiguous_path",
    }
    "request.target_missing", FORBIDDEN, "The proxy did not pass on the original URL, host or method.",
    "Ask an operator to check the proxy's configuration." {
        TargetMissing "target_missing",
    }
    "request.body_uninspectable", FORBIDDEN, "The request's body could not be checked.",
    "Send whole JSON-RPC messages in UTF-8, with no repeated key." {
        BodyUnavailable "body_unavailable",
        BodyInvalid "body_invalid",
    }
    "request.malformed", FORBIDDEN, "The request is not valid HTTP, or came too slowly.",
    "Send a well-formed request." {
        MalformedRequest "malformed_request",
    }
    "request.too_large", FORBIDDEN, "The request's head is too large.", "Send fewer or shorter headers." {
        HeadTooLarge "head_too_large",
    }
    "request.overloaded", SERVICE_UNAVAILABLE, "Too many large requests are being checked right now.",
    "Try again shortly." {
        Overloaded "overloaded",
    }
    "request.unknown_route", NOT_FOUND, "There is no such route.",
    "Checks go to /validate, /forward-auth or /ext-authz/." {
        UnknownRoute "unknown_route",
    }
    "auth.issuer_unavailable", SERVICE_UNAVAILABLE, "The credential cannot be verified right now.",
    "Try again shortly." {
        KeysUnavailable "keys_unavailable",
        LookupFailed "lookup_failed",
        LookupsExhausted "lookups_exhausted",
        SigningFailed "signing_failed",
    }
    "login.bad_return_address", BAD_REQUEST, "That link leads away from this site.",
    "Open the site itself, and sign in from there." {
        BadReturnAddress "bad_return_address",
    }
    "login.attempt_expired", BAD_REQUEST, "This sign-in has expired.",
    "Start again, in one browser and with cookies allowed. A sign-in has 10 minutes." {
        NoAttempt "no_attempt",
        Replayed "replayed",
    }
    "login.provider_refused", FORBIDDEN, "Your identity provider did not sign you in.",
    "If you did not cancel, ask its administrator to give you this application." {
        ProviderRefused "provider_refused",
    }
    "login.rejected", FORBIDDEN, "The answer from your identity provider was not accepted.",
    "Try once more. If it happens again, ask an operator to look at the audit log." {
        BadProviderAnswer "bad_provider_answer",
    }
    "login.not_admitted", FORBIDDEN, "Your account has no access to this site.",
    "Ask an administrator for access, or sign in with another account." {
        NotAdmitted "not_admitted",
    }
    "login.provider_unavailable", SERVICE_UNAVAILABLE, "Your identity provider cannot be reached right now.",
    "Try again shortly." {
        ProviderUnavailable "provider_unavailable",
    }
    "auth.directory_unavailable", SERVICE_UNAVAILABLE, "The directory cannot be reached right now.",
    "Try again shortly." {
        DirectoryUnavailable "directory_unavailable",
    }
    "auth.registry_unavailable", SERVICE_UNAVAILABLE, "The registry's database cannot be reached right now.",
    "Try again shortly." {
        RegistryUnavailable "registry_unavailable",
    }
    "auth.auth_server_unavailable", SERVICE_UNAVAILABLE,
    "The registry's auth server has to answer this request, and cannot be asked right now.", "Try again shortly." {
        NeedsAuthServer "needs_auth_server",
        AuthServerUnavailable "auth_server_unavailable",
    }
}

/// A setting under `limits`, with its value, so that a denial can name the setting to raise.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Limit {
    pub name: &'static str,
    pub max: usize,
}

impl fmt::Display for Limit {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "limits.{} ({})", self.name, self.max)
    }
}

/// The refusal of a request. Its rare parts are boxed, since nearly every step of a check returns this type.
#[derive(Clone, Debug)]
pub struct Denial {
    pub reason: Reason,
    /// The reason in words, for the operator alone. Text from a request enters it through
    /// [`crate::util::quote::Quoted`].
    pub cause: Cow<'static, str>,
    /// The limit that the request exceeded, which the caller is told.
    pub limit: Option<Box<Limit>>,
    /// Headers to add to the answer. They replace the usual ones of the same name.
    pub headers: Option<Box<HeaderMap>>,
    /// The kind of request that this is, if the registry's auth server is to answer it instead.
    pub hand_over: Option<&'static str>,
    /// Who was refused, if the credential is known to be theirs.
    pub user: Option<Box<RefusedUser>>,
}

/// The user of a refused credential, for the audit log. It is read only from what has been verified, since anyone
/// can put any name into a forged token.
#[derive(Clone, Debug)]
pub struct RefusedUser {
    pub username: Option<String>,
    /// The subject as it would be sent upstream.
    pub subject: Option<String>,
    /// The issuer's name in the settings.
    pub issuer: Option<String>,
}

impl From<&Identity> for RefusedUser {
    fn from(identity: &Identity) -> Self {
        Self {
            username: Some(identity.username.clone()),
            subject: Some(identity.subject.clone()),
            issuer: identity.issuer_subject.as_ref().map(|account| account.issuer.clone()),
        }
    }
}

impl Reason {
    /// A denial for this reason, with `cause` for the operator.
    pub fn because(self, cause: impl Into<Cow<'static, str>>) -> Denial {
        Denial { reason: self, cause: cause.into(), limit: None, headers: None, hand_over: None, user: None }
    }

    /// A denial for this reason, because `quantity`, such as "the token's length", is past `limit`.
    pub fn exceeds(self, limit: Limit, quantity: &str) -> Denial {
        let cause = format!("{quantity} is past {limit}");
        Denial { limit: Some(Box::new(limit)), ..self.because(cause) }
    }
}

impl Denial {
    /// This denial, naming `user` as the one who was refused.
    pub fn of_user(self, user: impl Into<RefusedUser>) -> Self {
        Self { user: Some(Box::new(user.into())), ..self }
    }

    /// What the caller is told.
    pub fn code(&self) -> &'static Code {
        self.reason.code()
    }

    /// Whether the same request may pass later, because the fault is not the caller's or a rate limit will
    /// end.
    pub fn is_retryable(&self) -> bool {
        self.code().status == StatusCode::SERVICE_UNAVAILABLE || self.reason == Reason::RateLimited
    }

    /// Whether the request counts as having no credential. A bad cookie counts as none.
    pub fn is_missing_credential(&self) -> bool {
        self.code() == Reason::NoCredential.code()
    }
}

impl fmt::Display for Denial {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.cause)
    }
}

impl std::error::Error for Denial {}
