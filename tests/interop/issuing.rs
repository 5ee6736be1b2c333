//! Issued credentials with the real provider, Authlib, PyJWT and curl, and their routes behind nginx.

use std::fs;

use crate::kit::*;
use crate::peer::{command, in_repository, python};
use crate::provider::{CLIENT, PROVIDER};
use crate::proxy::{Kind, PROXY_SECRET};
use crate::site::{Site, all_credentials, forge};
use crate::support::process::Process;

fn with_provider(store: &Store) -> Gatepost {
    let issuer = format!(
        "[issuers.corp]\nexchange = true\nclient_id = '{CLIENT}'\ntrusted_clients = ['frontend-app']"
    );
    all_credentials().config(issuer).env("GATEPOST_DIRECTORY__URL", &store.url).keeping(store.clone()).serve()
}

fn id_token(client: &str) -> String {
    PROVIDER.tokens(client, "u-ada", &[("resource", "urn:RS256:billing")]).text_at("id_token")
}

/// The claims, if the registry would accept the token.
fn as_the_registry_reads(token: &str) -> Value {
    let claims = python("read_token", json!([SECRET_KEY, token, "mcp-registry"]));
    assert_members(&claims, json!({"token_use": "access", "token_kind": "user"}));
    claims
}

#[test]
fn a_stock_oauth_client_trades_the_providers_tokens() {
    let gatepost = with_provider(&Store::fresh());
    let endpoint = format!("http://{}/oauth2/token-exchange", gatepost.address);
    let trade = |client: &str, kind: &str, scope: &str| {
        let token = PROVIDER.tokens(client, "u-ada", &[("resource", "urn:RS256:billing")]).text_at(kind);
        python("exchange_token", json!([endpoint, client, token, kind, scope]))
    };
    for kind in ["id_token", "access_token"] {
        let token = trade("frontend-app", kind, "clock-read").text_at("access_token");
        gatepost.allows(api().bearer(&token)).user("ada").with("X-Scopes", "clock-read");
        let expected = json!({"sub": "ada", "scope": "clock-read", "source_client_id": "frontend-app"});
        assert_members(&as_the_registry_reads(&token), expected);
        assert_eq!(trade("other-app", kind, "clock-read"), json!({"raised": "invalid_request"}));
    }
    assert_eq!(trade("frontend-app", "access_token", "publish"), json!({"raised": "invalid_scope"}));
}

#[test]
fn the_providers_id_token_buys_a_key_if_it_is_for_this_client() {
    let gatepost = with_provider(&Store::fresh());
    let key = gatepost.key(&id_token(CLIENT));
    gatepost.allows(api().bearer(key)).with("X-Podium-User-Sub", "u-ada").with("X-Scopes", "read");
    gatepost.exchange(&id_token("frontend-app")).fails(401, "auth.untrusted_token");
}

#[test]
fn pyjwt_reads_an_api_token_as_the_registry_would() {
    let gatepost = with_provider(&Store::fresh());
    let token = gatepost.api_token(&PROVIDER.jwt("u-ada", "registry"), json!({"description": "zoë's"}));
    let expected = json!({
        "sub": "ada", "preferred_username": "ada", "email": "ada@example.com", "scope": "clock-read",
        "groups": ["clock-users", "00g9", "Plant-7"], "description": "zoë's",
    });
    assert_members(&as_the_registry_reads(&token), expected);
}

#[test]
fn the_curl_examples_of_the_manual_do_what_it_says() {
    let world = World::new("exchange = true\ntrusted_clients = ['app']");
    let gatepost =
        world.setup.clone().scopes("group_mappings:\n  staff: [registry/read, registry/write]\n").serve();
    let token = |audience| world.token("u-1", json!({"aud": audience, "groups": ["staff"]}));
    let page = fs::read_to_string(in_repository("docs/tokens.md")).expect("the page");
    let script: String = page.split("```sh\n").skip(1).filter_map(|rest| rest.split("```").next()).collect();

    let mut shell = command("sh");
    shell.args(["-euc", &script]).envs([
        ("GATEPOST", format!("http://{}", gatepost.address)),
        ("ADMIN_KEY", ROOT_KEY.into()),
        ("ACCESS_TOKEN", token("registry")),
        ("ID_TOKEN", token("registry")),
        ("APP_ID_TOKEN", token("app")),
    ]);
    let printed = Process::spawn(shell).wait().success();
    let answers: Vec<Value> =
        serde_json::Deserializer::from_str(&printed).into_iter().map(Result::unwrap).collect();
    let [generated, exchanged, garden, member, traded] = &answers[..] else { panic!("{answers:#?}") };

    assert_eq!(generated["tokens"]["expires_in"], 7200);
    assert_eq!((&garden["slug"], &member["role"]), (&json!("team"), &json!("writer")));
    for (bearer, scopes) in [
        (generated["tokens"].text_at("access_token"), "registry/read"),
        (exchanged.text_at("api_key"), "read"),
        (traded.text_at("access_token"), "registry/read"),
    ] {
        gatepost.allows(api().bearer(bearer)).with("X-Scopes", scopes);
    }
    gatepost.allows(api().bearer(gatepost.key(&token("registry")))).with("X-Scopes", "read write");
}

#[test]
fn nginx_publishes_the_management_routes_and_no_other_of_gateposts() {
    let world = World::new("exchange = true").multi_tenant();
    for template in ["podium", "mcp-registry", "ditto"] {
        let site = Site::start(Kind::NginxWithManagement(template), world.setup.clone());
        let document = site.gatepost.send(&Request::get("/openapi.json")).json();
        for (path, item) in document["paths"].as_object().expect("paths") {
            let method = item.as_object().and_then(|item| item.keys().find(|key| *key != "parameters"));
            let request =
                Request::new(&method.expect("a method").to_uppercase(), &path.replace(['{', '}'], ""));
            if !["/internal/tokens", "/openapi.json"].contains(&path.as_str()) {
                let direct = site.gatepost.send(&request);
                let proxied = site.blocks(request);
                assert_eq!(
                    (proxied.status, proxied.json()),
                    (direct.status, direct.json()),
                    "{template} {path}"
                );
            }
        }
        let user = world.token("u-1", json!({}));
        for path in ["/internal/tokens", "/validate", "/ready", "/v1/gardensx"] {
            site.passes(Request::get(path).bearer(&user));
        }
        assert_eq!(site.blocks(Request::get("/ext-authz/../v1/me").bearer(&user)).status, 400);
    }
}

#[test]
fn behind_nginx_a_client_cannot_pose_as_the_sso_on_a_management_route() {
    let world = World::new("[pre_authenticated]\nheaders = 'podium'")
        .env("PODIUM_TRUSTED_PROXY_SECRET", PROXY_SECRET);
    let site = Site::start(Kind::NginxWithManagement("podium"), world.setup.clone());
    let posing = Request::get("/v1/me")
        .header("X-Podium-User-Sub", "ada")
        .header("X-Podium-Proxy-Secret", PROXY_SECRET);
    site.gatepost.send(&posing).gives(200);
    site.blocks(posing).fails(401, "auth.missing_credentials");
    site.blocks(forge(Request::get("/v1/me").bearer(ROOT_KEY), "-")).gives(200);
}
