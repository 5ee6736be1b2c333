//! Where each vendor puts the caller's details. In each list, the first claim with a value wins.

pub struct Preset {
    pub name: Option<&'static str>,
    pub username: &'static [&'static str],
    pub groups: &'static [&'static str],
    pub client: &'static [&'static str],
    pub client_as_audience: ClientAsAudience,
    /// What `token_use` must be, where the vendor signs other tokens with the same keys.
    pub token_uses: &'static [&'static str],
    /// Claims that only its ID tokens have. Those name the same audience, and pass through browsers' URLs.
    pub id_token_only_claims: &'static [&'static str],
}

/// When a token's client may name this deployment in place of `aud`.
#[derive(Clone, Copy)]
pub enum ClientAsAudience {
    Never,
    WithoutAudience,
    /// Also when `aud` includes this value, which the vendor puts in every client's tokens.
    WithGenericAudience(&'static str),
    Always,
}

pub const NONE: Preset = Preset {
    name: None,
    username: &["preferred_username", "sub"],
    groups: &["groups"],
    client: &["azp", "client_id"],
    client_as_audience: ClientAsAudience::Never,
    token_uses: &[],
    id_token_only_claims: &[],
};

pub const VENDORS: [Preset; 6] = [
    Preset {
        name: Some("keycloak"),
        client_as_audience: ClientAsAudience::WithGenericAudience("account"),
        ..NONE
    },
    Preset {
        name: Some("cognito"),
        username: &["username", "cognito:username", "sub"],
        groups: &["cognito:groups"],
        client: &["client_id"],
        client_as_audience: ClientAsAudience::WithoutAudience,
        token_uses: &["access", "id"],
        ..NONE
    },
    Preset {
        name: Some("entra"),
        groups: &["groups", "roles"],
        client: &["azp", "appid"],
        id_token_only_claims: &["nonce", "at_hash", "c_hash"],
        ..NONE
    },
    Preset {
        name: Some("okta"),
        username: &["sub"],
        client: &["cid", "client_id"],
        client_as_audience: ClientAsAudience::Always,
        ..NONE
    },
    Preset {
        name: Some("auth0"),
        username: &["nickname", "sub"],
        groups: &["https://mcp-gateway/groups", "permissions"],
        ..NONE
    },
    Preset {
        name: Some("pingfederate"),
        username: &["sub"],
        client: &["client_id", "cid"],
        client_as_audience: ClientAsAudience::WithoutAudience,
        ..NONE
    },
];
