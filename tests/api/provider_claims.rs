//! How a provider's claims become a username, groups, scopes and an organization.

use crate::kit::*;

/// A service with one issuer, and the answers that it gives for that issuer's tokens.
fn identities(issuer_keys: &str) -> impl Fn(Value) -> Response {
    let idp = Idp::start();
    let gatepost = registry_with(&idp, issuer_keys).serve();
    move |claims| gatepost.allows(get("/anywhere").bearer(idp.token(claims)))
}

#[test]
fn standard_claims_are_read_by_default() {
    let identity = identities("");
    let claims = json!({
        "preferred_username": "alice", "azp": "web", "groups": ["ops", "dev"], "org_id": "acme",
        "email": "alice@corp.test",
    });
    identity(claims)
        .user("alice")
        .with("X-Client-Id", "web")
        .with("X-Scopes", "read restart build")
        .with("X-Podium-User-Sub", "u-1")
        .with("X-Podium-User-Groups", "ops,dev")
        .with("X-Podium-User-Org", "acme")
        .with("X-Podium-User-Email", "alice@corp.test");
    identity(json!({"preferred_username": ""}))
        .user("u-1")
        .with("X-Client-Id", AUDIENCE)
        .with("X-Groups", "");
    identity(json!({"client_id": "cli"})).with("X-Client-Id", "cli");
}

#[test]
fn lone_string_is_one_group_and_names_match_exactly() {
    let identity = identities("");
    identity(json!({"groups": "ops"})).with("X-Scopes", "read restart");
    identity(json!({"groups": "ops dev"})).with("X-Groups", "ops%20dev").with("X-Scopes", "");
    identity(json!({"groups": ["/ops", "OPS"]})).with("X-Scopes", "");
}

#[test]
fn email_that_is_not_verified_is_not_sent() {
    let identity = identities("");
    for (verified, sent) in [(json!(true), "a@corp.test"), (json!(false), ""), (json!("false"), "")] {
        identity(json!({"email": "a@corp.test", "email_verified": verified}))
            .with("X-Podium-User-Email", sent);
    }
}

#[test]
fn email_is_sent_only_when_it_is_one_address() {
    let identity = identities("");
    identity(json!({"email": "a+b@corp.test"})).with("X-Podium-User-Email", "a+b@corp.test");
    for email in [
        json!("a@other.test@corp.test"),
        json!("key:deploy"),
        json!("@corp.test"),
        json!("a b@corp.test"),
        json!(["a@corp.test"]),
    ] {
        identity(json!({"email": email})).with("X-Podium-User-Email", "");
    }
}

#[test]
fn claim_setting_names_a_literal_key_first_and_then_a_path() {
    let identity = identities(
        "groups_claim = 'realm_access/roles'\nusername_claim = 'https://corp.test/name'\n\
         org_claim = 'org/id'\nsubject_claim = 'oid'",
    );
    let nested = json!({
        "realm_access": {"roles": ["ops"]}, "https://corp.test/name": "alice", "org": {"id": "acme"}, "oid": "o-9",
        "groups": ["dev"],
    });
    let answer = identity(nested.clone()).user("alice").with("X-Groups", "ops");
    answer.with("X-Podium-User-Org", "acme").with("X-Podium-User-Sub", "o-9");
    identity(merge(nested, json!({"realm_access/roles": ["ci"]}))).with("X-Groups", "ci");
}

#[test]
fn group_mapping_renames_once_and_passes_other_groups() {
    let identity = identities("group_mapping = { 00g9 = 'ops', ops = 'ci', 'CN=a,OU=b' = 'dev' }");
    identity(json!({"groups": ["00g9", "other"]}))
        .with("X-Groups", "ops other")
        .with("X-Scopes", "read restart");
    identity(json!({"groups": ["CN=a,OU=b", "dev"]})).with("X-Groups", "dev");
}

#[test]
fn global_group_mapping_serves_issuers_that_have_none() {
    let corp = Idp::start();
    let partner = Idp::start();
    let setup =
        registry().config(corp.table("corp") + &partner.table("partner") + "group_mapping = { x = 'y' }");
    let gatepost = setup.env("PODIUM_IDP_GROUP_MAPPING", " 00g9 = ops ,00g7=dev,").serve();
    let groups = json!({"groups": ["00g9", "00g7"]});
    gatepost.allows(api().bearer(corp.token(groups.clone()))).with("X-Groups", "ops dev");
    gatepost.allows(api().bearer(partner.token(groups))).with("X-Groups", "00g9 00g7");
}

#[test]
fn tokens_own_scopes_count_only_where_token_scopes_lists_them() {
    let claims = json!({"scope": "mcp-registry-admin podium:read", "groups": ["ci"]});
    let unlisted = identities("");
    unlisted(claims.clone()).with("X-Scopes", "publish");
    unlisted(json!({"scope": "mcp-registry-admin"})).with("X-Scopes", "");
    identities("token_scopes = ['podium:*']")(claims).with("X-Scopes", "publish podium:read");
}

#[test]
fn machine_client_keeps_its_scopes_only_without_groups() {
    let identity = identities("machine_clients = ['robot']");
    identity(json!({"azp": "robot", "scope": "a b"})).with("X-Scopes", "a b");
    identity(json!({"azp": "robot", "scope": "a b", "groups": ["ci"]})).with("X-Scopes", "publish");
    identity(json!({"azp": "web", "scope": "a b"})).with("X-Scopes", "");
}

#[test]
fn client_groups_go_to_that_clients_tokens_without_groups() {
    let identity = identities("client_groups = { robot = ['ops'] }");
    identity(json!({"azp": "robot"})).with("X-Groups", "ops").with("X-Scopes", "read restart");
    identity(json!({"azp": "robot", "groups": ["ci"]})).with("X-Groups", "ci");
    identity(json!({"azp": "web"})).with("X-Groups", "");
}

#[test]
fn issuer_pinned_to_a_tenant_cannot_name_another() {
    let idp = Idp::start();
    let gatepost = registry_with(&idp, "tenant = 'acme'").serve();
    for org in [json!(null), json!("acme")] {
        gatepost.allows(api().bearer(idp.token(json!({"org_id": org})))).with("X-Podium-User-Org", "acme");
    }
    gatepost.refuses(api().bearer(idp.token(json!({"org_id": "globex"}))), "wrong_tenant");
}

#[test]
fn trust_email_says_which_addresses_are_sent() {
    let idp = Idp::start();
    let address = "ann@corp.test";
    for (trust, sent) in
        [("unless-unverified", [address, address, ""]), ("verified", [address, "", ""]), ("never", [""; 3])]
    {
        let gatepost = registry_with(&idp, &format!("trust_email = '{trust}'")).serve();
        for (verified, sent) in [json!(true), json!(null), json!(false)].into_iter().zip(sent) {
            let token = idp.token(json!({"email": address, "email_verified": verified}));
            gatepost.allows(api().bearer(token)).with("X-Podium-User-Email", sent);
        }
    }
}

#[test]
fn organization_that_is_malformed_or_partly_anothers_is_refused() {
    let idp = Idp::start();
    let gatepost = registry_with(&idp, "tenant = 'acme'").serve();
    let naming = |organization: Value| api().bearer(idp.token(json!({"org_id": organization})));
    gatepost.allows(naming(json!(["acme"]))).with("X-Podium-User-Org", "acme");
    gatepost.refuses(naming(json!(["acme", "other"])), "wrong_tenant");
    for malformed in [json!({"other": {}}), json!(true), json!([["other"]])] {
        gatepost.refuses(naming(malformed), "invalid_claim");
    }
}

#[test]
fn token_dated_in_the_future_is_refused() {
    let idp = Idp::start();
    let gatepost = registry_with(&idp, "").serve();
    let dated = |time: i64| [idp.token(json!({"iat": time})), self_signed(json!({"iat": time}))];
    for token in dated(now() + 20) {
        gatepost.allows(api().bearer(token));
    }
    for token in [dated(now() + 120), dated(now() * 1000)].concat() {
        gatepost.refuses(api().bearer(token), "not_yet_valid");
    }
}
