//! Where each vendor puts the caller's details. In each list, the first claim with a value wins.

pub struct Preset {
    pub name: Option<&'static str>,
    pub username: &'static [&'static str],
    pub groups: &'static [&'static str],
    pub client: &'static [&'static str],
    pub stand_in: StandIn,
    /// What `token_use` must be, where the vendor signs other tokens with the same keys.
    pub token_uses: &'static [&'static str],
    /// Claims that only its ID tokens have. Those name the same audience, and pass through browsers' URLs.
    pub id_token_marks: &'static [&'static str],
}

/// When a token's client may name this deployment in place of `aud`.
#[derive(Clone, Copy)]
pub enum StandIn {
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
    stand_in: StandIn::Never,
    token_uses: &[],
    id_token_marks: &[],
};

pub const VENDORS: [Preset; 6] = [
    Preset { name: Some("keycloak"), stand_in: StandIn::WithGenericAudience("account"), ..NONE },
    Preset {
        name: Some("cognito"),
        username: &["username", "cognito:username", "sub"],
        groups: &["cognito:groups"],
        client: &["client_id"],
        stand_in: StandIn::WithoutAudience,
        token_uses: &["access", "id"],
        ..NONE
    },
    Preset {
        name: Some("entra"),
        groups: &["groups", "roles"],
        client: &["azp", "appid"],
        id_token_marks: &["nonce", "at_hash", "c_hash"],
        ..NONE
    },
    Preset {
        name: Some("okta"),
        username: &["sub"],
        client: &["cid", "client_id"],
        stand_in: StandIn::Always,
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
        stand_in: StandIn::WithoutAudience,
        ..NONE
    },
];
