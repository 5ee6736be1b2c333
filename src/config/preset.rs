//! Where each vendor puts the caller's details. In each list, the first claim with a value wins.

/// The claim names and audience rules of one vendor's tokens.
pub struct Preset {
    /// The value of `preset` that selects it. `None` for [`GENERIC`].
    pub name: Option<&'static str>,
    /// The default of `username_claim`.
    pub username: &'static [&'static str],
    /// The default of `groups_claim`.
    pub groups: &'static [&'static str],
    /// The claims that name the OAuth client to which the token was issued.
    pub client: &'static [&'static str],
    /// When that client counts in place of `aud`.
    pub client_as_audience: ClientAsAudience,
    /// The accepted values of `token_use`, where the vendor signs other tokens with the same keys. Empty
    /// accepts any.
    pub token_uses: &'static [&'static str],
    /// Claims by which an ID token is known and refused. This vendor's ID tokens name the same audience as
    /// its access tokens, and pass through browsers' URLs.
    pub id_token_only_claims: &'static [&'static str],
}

/// When a token whose `aud` does not name this deployment is accepted because its client is one of ours.
#[derive(Clone, Copy)]
pub enum ClientAsAudience {
    /// Only `aud` counts.
    Never,
    /// When the token has no `aud`.
    WithoutAudience,
    /// When it has no `aud`, or `aud` includes this value, which the vendor puts in every client's tokens.
    WithGenericAudience(&'static str),
    /// Whatever `aud` is.
    Always,
}

/// The rules for an issuer without a `preset`.
pub const GENERIC: Preset = Preset {
    name: None,
    username: &["preferred_username", "sub"],
    groups: &["groups"],
    client: &["azp", "client_id"],
    client_as_audience: ClientAsAudience::Never,
    token_uses: &[],
    id_token_only_claims: &[],
};

/// The choices for `preset`.
pub const VENDORS: [Preset; 6] = [
    Preset {
        name: Some("keycloak"),
        client_as_audience: ClientAsAudience::WithGenericAudience("account"),
        ..GENERIC
    },
    Preset {
        name: Some("cognito"),
        username: &["username", "cognito:username", "sub"],
        groups: &["cognito:groups"],
        client: &["client_id"],
        client_as_audience: ClientAsAudience::WithoutAudience,
        token_uses: &["access", "id"],
        ..GENERIC
    },
    Preset {
        name: Some("entra"),
        groups: &["groups", "roles"],
        client: &["azp", "appid"],
        id_token_only_claims: &["nonce", "at_hash", "c_hash"],
        ..GENERIC
    },
    Preset {
        name: Some("okta"),
        username: &["sub"],
        client: &["cid", "client_id"],
        client_as_audience: ClientAsAudience::Always,
        ..GENERIC
    },
    Preset {
        name: Some("auth0"),
        username: &["nickname", "sub"],
        groups: &["https://mcp-gateway/groups", "permissions"],
        ..GENERIC
    },
    Preset {
        name: Some("pingfederate"),
        username: &["sub"],
        client: &["client_id", "cid"],
        client_as_audience: ClientAsAudience::WithoutAudience,
        ..GENERIC
    },
];
