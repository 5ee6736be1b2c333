//! The default size limits: at each, just past it and far past it, from several clients, with memory capped.

use super::*;
use crate::limits::head_of;

/// Twice the memory that the process may have.
const FAR_PAST_BYTES: usize = 256 << 20;

/// Sends `start`, then [`FAR_PAST_BYTES`] bytes of `piece` for as long as they are taken.
fn send_endless(gatepost: &Gatepost, start: &[u8], piece: &str) -> Response {
    let mut connection = gatepost.address.connect();
    connection.write(start);
    for _ in 0..FAR_PAST_BYTES / piece.len() {
        connection.write(piece);
    }
    connection.read()
}

/// `request` with a chunked body of no end.
fn with_endless_body(gatepost: &Gatepost, request: Request) -> Response {
    let head = request.header("Transfer-Encoding", "chunked").to_bytes();
    send_endless(gatepost, &head, &format!("10000\r\n{}\r\n", " ".repeat(0x10000)))
}

/// `json`, with spaces after it to make `bytes`.
fn padded(json: impl ToString, bytes: usize) -> Vec<u8> {
    let mut body = json.to_string().into_bytes();
    body.resize(bytes, b' ');
    body
}

/// `object` with a member that fills it to `bytes` with as many values as can be written in those.
fn dense(object: &Value, bytes: usize) -> Vec<u8> {
    let start = object.to_string();
    let item = format!("{}0{},", "[".repeat(100), "]".repeat(100));
    let items = item.repeat((bytes - start.len() - 16) / item.len());
    format!("{},\"more\":[{items}0]}}", &start[..start.len() - 1]).into_bytes()
}

/// Runs `attempts` on three threads at once, beside ordinary traffic.
fn from_several_clients(gatepost: &Gatepost, idp: &Idp, attempts: impl Fn() + Sync) {
    under_load(&gatepost.address, mixed_round(idp), |_| {
        in_parallel(3, &attempts);
    });
}

#[test]
fn head_and_credential_are_bounded() {
    let idp = Idp::start();
    let key = "k".repeat(32 << 10);
    let gatepost = serve_capped(registry_with(&idp, "").env("REGISTRY_API_TOKEN", &key), 1024);
    from_several_clients(&gatepost, &idp, || {
        gatepost.allows(head_of(1 << 20));
        let far_past = send_endless(&gatepost, b"GET /validate HTTP/1.1\r\nX-Body: ", &key);
        for answer in [gatepost.send(&head_of((1 << 20) + 1)), far_past] {
            answer.denied("request.too_large").naming_limit("request_head_bytes", 1 << 20);
        }
        gatepost.allows(api().bearer(&key)).user("network-user");
        for token in [format!("{key}k"), key.repeat(31)] {
            let answer = gatepost.send(&api().bearer(token));
            answer.denied("auth.untrusted_token").naming_limit("credential_bytes", 32 << 10);
        }
    });
}

#[test]
fn answer_and_template_are_bounded() {
    let idp = Idp::start();
    let subjects = "subjects = ['{{ jwt:sub }}', '{{ jwt:a }}{{ jwt:b }}{{ jwt:b }}{{ jwt:b }}']";
    let gatepost =
        serve_capped(registry_with(&idp, subjects).env("GATEPOST_UPSTREAMS", "mcp-registry,ditto"), 1024);
    // A name is sent three times, and each `%` of it as three bytes.
    let named = |bytes: usize| api().cookie(cookie(json!({"username": "%".repeat(bytes / 9)})));
    let valued = |a, b| api().bearer(idp.token(json!({"a": numbered("a", a), "b": numbered("b", b)})));
    from_several_clients(&gatepost, &idp, || {
        gatepost.allows(named(27 << 10));
        gatepost.allows(valued(255, 1));
        for (request, limit, max) in [
            (named(28 << 10), "answer_header_bytes", 28 << 10),
            (named(1 << 20), "answer_header_bytes", 28 << 10),
            (valued(257, 1), "template_values", 256),
            (valued(1000, 1000), "template_values", 256),
        ] {
            gatepost.send(&request).denied("auth.identity_too_large").naming_limit(limit, max);
        }
    });
}

#[test]
fn body_is_bounded() {
    let idp = Idp::start();
    let rules = format!("{SCOPES}ping: [{{server: clock, methods: [ping]}}]");
    let settings = "[limits]\nrequest_body_pause_milliseconds = 30000";
    let gatepost = serve_capped(registry_with(&idp, settings).scopes(rules), 1024);
    let call = Request::new("POST", "/ext-authz/clock/mcp").bearer(self_signed(json!({"scope": "ping"})));
    let sized =
        |bytes| call.clone().body(padded(json!({"jsonrpc": "2.0", "id": 1, "method": "ping"}), bytes));
    from_several_clients(&gatepost, &idp, || {
        gatepost.allows(sized(1 << 20)).with("X-Server-Name", "clock");
        let arguments = String::from_utf8(dense(&json!({"a": 1}), 1_000_000)).unwrap();
        gatepost.allows(
            call.clone().body(format!(r#"{{"method":"ping","params":{{"arguments":{arguments}}}}}"#)),
        );
        gatepost
            .send(&call.clone().body(format!("[{}0]", "0,".repeat(500_000))))
            .denied("request.body_uninspectable");
        for answer in [gatepost.send(&sized((1 << 20) + 1)), with_endless_body(&gatepost, call.clone())] {
            answer.denied("request.body_uninspectable").naming_limit("request_body_bytes", 1 << 20);
        }
    });
}

#[test]
#[cfg(feature = "directory")]
fn scim_body_is_bounded() {
    let idp = Idp::start();
    let setup = registry_with(&idp, "[directory]\nurl = 'sqlite://gatepost.db'");
    let gatepost = serve_capped(setup.env("PODIUM_OPERATOR_ADMINS", "key:deploy"), 1024);
    let issued = gatepost.send(&Request::new("POST", "/v1/system/scim/tokens").bearer(DEPLOY_KEY)).json();
    let create = Request::new("POST", "/scim/v2/Users")
        .bearer(issued["bearer_token"].as_str().unwrap())
        .header("Content-Type", "application/scim+json");
    let user =
        || json!({"schemas": ["urn:ietf:params:scim:schemas:core:2.0:User"], "userName": unique("scim")});
    let sized = |bytes| gatepost.send(&create.clone().body(padded(user(), bytes)));
    from_several_clients(&gatepost, &idp, || {
        assert_eq!(sized(8 << 20).status, 201);
        for answer in [sized((8 << 20) + 1), with_endless_body(&gatepost, create.clone())] {
            assert_eq!(answer.status, 413, "{answer:?}");
            assert_has(&answer.text(), &["limits.scim_body_bytes"]);
        }
    });
    let answer = gatepost.send(&create.body(dense(&user(), 8 << 20)));
    assert!(answer.status == 400 && answer.text().contains("too many values"), "{answer:?}");
}

#[test]
#[cfg(feature = "saml")]
fn anonymous_bodies_are_bounded_once_parsed_too() {
    let idp = Idp::start();
    let saml = "primary = true\nexchange = true\n[directory]\nurl = 'sqlite://gatepost.db'\n[saml.corp-saml]\n\
        idp_metadata_source = { type = 'file', path = 'idp.xml' }\nidp_entity_id = 'https://idp.test'\nsp_client_id = 'a'";
    let setup = registry_with(&idp, saml).file("idp.xml", include_str!("../../../fuzz/seeds/saml/metadata"));
    let gatepost = serve_capped(setup.env("GATEPOST_PUBLIC_URL", "https://registry.test"), 1024);
    let exchange =
        Request::new("POST", "/v1/auth/oidc/exchange").body(dense(&json!({"id_token": "a"}), 1 << 20));
    let post = Request::new("POST", "/login/default/saml/corp-saml");
    let forged = |tags: usize, bytes| {
        let many = format!("{}</Assertion>", "<a/>".repeat(tags));
        let xml = include_str!("../../../fuzz/seeds/saml/forged").replace("</Assertion>", &many);
        let encoded =
            base64::Engine::encode(&base64::engine::general_purpose::STANDARD, xml).replace('+', "%2B");
        gatepost.send(&post.clone().body(padded(format!("SAMLResponse={encoded}&padding="), bytes)))
    };
    from_several_clients(&gatepost, &idp, || {
        assert_has(&gatepost.send(&exchange).text(), &["too many values"]);
        for tags in [29_900, 150_000] {
            forged(tags, 1 << 20).with("X-Auth-Error", "login.rejected");
        }
        for answer in [forged(1, (1 << 20) + 1), with_endless_body(&gatepost, post.clone())] {
            answer.with("X-Auth-Error", "request.body_too_large");
        }
    });
    for cause in ["no key in the metadata verifies", "past 30000 tags"] {
        wait_until(cause, || gatepost.stdout().contains(cause));
    }
}

#[test]
fn dense_provider_reply_is_a_failed_fetch() {
    let idp = Idp::start();
    let body = dense(&json!({"keys": []}), 1 << 20);
    idp.route(JWKS, move |_| Response { status: 200, headers: Vec::new(), body: body.clone() });
    let gatepost = serve_capped(registry_with(&idp, ""), 1024);
    let (answer, line) = gatepost.audited(api().bearer(idp.token(json!({}))));
    answer.denied("auth.issuer_unavailable");
    assert_has(line["cause"].as_str().unwrap(), &["too many values"]);
}

#[test]
fn provider_reply_is_bounded() {
    let idp = Idp::start();
    let others = [1 << 20, (1 << 20) + 1, FAR_PAST_BYTES / 2].map(|bytes| {
        let other = Idp::start();
        let keys = other.key.jwks();
        other.route(JWKS, move |_| {
            let mut body = keys.clone().into_bytes();
            body.extend(b" ".repeat(bytes - keys.len()));
            Response { status: 200, headers: Vec::new(), body }
        });
        other
    });
    let tables: String = others.iter().map(|other| other.table(&unique("other"))).collect();
    let gatepost = serve_capped(
        registry_with(&idp, &format!("primary = true\n{tables}[limits]\nprovider_seconds = 30")),
        1024,
    );
    let [at, just_past, far_past] = others.each_ref().map(|other| api().bearer(other.token(json!({}))));
    from_several_clients(&gatepost, &idp, || {
        gatepost.allows(at.clone());
        for request in [&just_past, &far_past] {
            let (answer, line) = gatepost.audited(request.clone());
            answer.denied("auth.issuer_unavailable");
            assert_has(line["cause"].as_str().unwrap(), &["limits.provider_reply_bytes"]);
        }
    });
}
