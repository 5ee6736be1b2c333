//! Which of an identity provider's JWTs verify.

use crate::kit::mint::{base64url, hmac_sha256, jws};
use crate::kit::*;

#[test]
fn every_documented_algorithm_verifies() {
    let algorithms =
        ["RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA"];
    let idp = Idp::start();
    let keys = algorithms.map(|alg| Key::new(alg, alg));
    idp.publish(&keys.each_ref().map(Key::jwk));
    let gatepost = registry_with(&idp, "").serve();
    for key in keys {
        let token = key.sign(idp.claims(json!({"sub": key.alg})));
        gatepost.allows(api().bearer(&token)).user(key.alg).with("X-Auth-Method", "oauth2");
        gatepost.refuses(api().bearer(tampered(&token)), "bad_signature");
    }
}

#[test]
fn algorithms_setting_narrows_what_verifies() {
    let idp = Idp::start();
    let edwards = Key::new("EdDSA", "edwards");
    idp.publish(&[idp.key.jwk(), edwards.jwk()]);
    let gatepost = registry_with(&idp, "algorithms = ['EdDSA']").serve();
    gatepost.allows(api().bearer(edwards.sign(idp.claims(json!({})))));
    gatepost.refuses(api().bearer(idp.token(json!({}))), "wrong_algorithm");
}

#[test]
fn provider_token_is_never_unsigned_or_symmetric() {
    let idp = Idp::start();
    let gatepost = registry_with(&idp, "").serve();
    let claims = idp.claims(json!({}));
    gatepost.allows(api().bearer(idp.key.sign(&claims)));
    for secret in [SECRET_KEY.to_owned(), idp.key.jwk().to_string()] {
        let token =
            jws(json!({"alg": "HS256", "kid": "first"}), &claims, |signed| hmac_sha256(&secret, signed));
        gatepost.refuses(api().bearer(token), "wrong_algorithm");
    }
    for alg in [json!("none"), json!("None"), json!("es256"), json!(null)] {
        let token = jws(json!({"alg": alg, "kid": "first"}), &claims, |_| Vec::new());
        gatepost.send(&api().bearer(token)).denied("auth.untrusted_token");
    }
}

#[test]
fn token_cannot_bring_its_own_key() {
    let idp = Idp::start();
    let elsewhere = Idp::start();
    let gatepost = registry_with(&idp, "").serve();
    let header = json!({"jwk": elsewhere.key.jwk(), "jku": format!("{}{JWKS}", elsewhere.url)});
    gatepost.allows(api().bearer(idp.key.sign_with_header(header.clone(), idp.claims(json!({})))));
    gatepost.refuses(
        api().bearer(elsewhere.key.sign_with_header(header, idp.claims(json!({})))),
        "bad_signature",
    );
    assert_eq!(elsewhere.hits(JWKS), 0);
}

#[test]
fn only_the_named_issuers_keys_verify_a_token() {
    let corp = Idp::start();
    let partner = Idp::start();
    let gatepost = registry().config(corp.table("corp") + &partner.table("partner")).serve();
    gatepost.allows(api().bearer(corp.token(json!({}))));
    gatepost.allows(api().bearer(partner.token(json!({}))));
    gatepost.refuses(api().bearer(partner.token(json!({"iss": corp.url}))), "bad_signature");
}

#[test]
fn iss_is_one_of_the_exact_values_and_a_near_miss_is_named() {
    let idp = Idp::start();
    let config = format!("[issuers.corp]\nissuer = ['{0}', '{0}/v2']\naudience = '{AUDIENCE}'", idp.url);
    let gatepost = registry().config(config).serve();
    let issued_by = |iss: String| api().bearer(idp.token(json!({"iss": iss})));
    gatepost.allows(issued_by(idp.url.clone()));
    gatepost.allows(issued_by(format!("{}/v2", idp.url)));
    for iss in [format!("{}/", idp.url), format!("{}/v3", idp.url), idp.url.to_uppercase()] {
        gatepost.refuses(issued_by(iss), "unknown_issuer");
    }
    let (_, line) = gatepost.audited(issued_by(format!("{}/", idp.url)));
    assert_has(line["cause"].as_str().unwrap(), &[&format!("\"{}/\"", idp.url), &format!("\"{}\"", idp.url)]);
}

#[test]
fn audience_must_name_this_deployment() {
    let idp = Idp::start();
    let gatepost =
        registry().config(idp.table("corp").replace("\"registry\"", "['registry', 'second']")).serve();
    for aud in [json!("registry"), json!("second"), json!(["other", "registry"])] {
        gatepost.allows(api().bearer(idp.token(json!({"aud": aud}))));
    }
    for aud in
        [json!("other"), json!("Registry"), json!("registry second"), json!([]), json!(""), json!(null)]
    {
        gatepost.refuses(api().bearer(idp.token(json!({"aud": aud, "azp": "registry"}))), "wrong_audience");
    }
}

#[test]
fn exp_and_nbf_have_thirty_seconds_of_leeway() {
    let idp = Idp::start();
    let gatepost = registry_with(&idp, "").serve();
    let timed = |claim: &str, offset: i64| api().bearer(idp.token(json!({claim: now() + offset})));
    gatepost.allows(timed("exp", -20));
    gatepost.refuses(timed("exp", -32), "expired");
    gatepost.allows(timed("nbf", 28));
    gatepost.refuses(timed("nbf", 40), "not_yet_valid");
}

#[test]
fn malformed_claim_is_not_taken_for_an_absent_one() {
    let idp = Idp::start();
    let gatepost = registry_with(&idp, "").serve();
    gatepost.allows(api().bearer(idp.token(json!({"exp": now() as f64 + 600.5, "nbf": 0}))));
    for changes in [
        json!({"exp": null}),
        json!({"exp": (now() + 600).to_string()}),
        json!({"exp": true}),
        json!({"nbf": (now() + 600).to_string()}),
        json!({"nbf": [0]}),
        json!({"sub": null}),
        json!({"sub": ""}),
    ] {
        gatepost.refuses(api().bearer(idp.token(changes)), "invalid_claim");
    }
    gatepost.refuses(api().bearer(idp.token(json!({"exp": i64::MIN}))), "expired");
    gatepost.refuses(api().bearer(idp.token(json!({"nbf": u64::MAX}))), "not_yet_valid");
}

#[test]
fn cached_token_still_expires() {
    let idp = Idp::start();
    let gatepost = registry_with(&idp, "").serve();
    gatepost.allows(api().bearer(idp.token(json!({}))));
    let request = api().bearer(idp.token(json!({"exp": now() - 27})));
    gatepost.allows(request.clone());
    wait_until("the leeway runs out", || gatepost.send(&request).status != 200);
    gatepost.refuses(request, "expired");
}

#[test]
fn cached_token_vouches_for_no_other_payload() {
    let idp = Idp::start();
    let gatepost = registry_with(&idp, "").serve();
    let token = idp.token(json!({}));
    gatepost.allows(api().bearer(&token));
    let other_payload = base64url(idp.claims(json!({"sub": "root"})).to_string());
    gatepost.refuses(
        api().bearer(token.replace(token.split('.').nth(1).unwrap(), &other_payload)),
        "bad_signature",
    );
}

#[test]
fn service_and_logout_tokens_are_not_users() {
    let idp = Idp::start();
    let gatepost = registry_with(&idp, "").serve();
    gatepost.allows(api().bearer(idp.token(json!({"token_kind": "user"}))));
    let logout = json!({"events": {"http://schemas.openid.net/event/backchannel-logout": {}}});
    for changes in [json!({"purpose": "reload-scopes"}), json!({"token_kind": "internal-service"}), logout] {
        gatepost.refuses(api().bearer(idp.token(changes)), "service_token");
    }
}

#[test]
fn malformed_jwt_gets_a_coded_refusal() {
    let idp = Idp::start();
    let gatepost = registry_with(&idp, "").serve();
    let good = idp.token(json!({}));
    let claims = idp.claims(json!({}));
    let with_member =
        |member: &str| idp.key.sign(claims.to_string().replacen('{', &format!("{{{member},"), 1));
    gatepost.allows(api().bearer(with_member(r#""extra":[[]]"#)));
    for token in [
        "..".into(),
        "a.b.c".into(),
        "é.ü.ß".into(),
        format!("{good}.more"),
        format!("{good}="),
        good.rsplit_once('.').unwrap().0.into(),
        idp.key.sign("not json"),
        idp.key.sign("[]"),
        idp.token(json!({"iss": null})),
        idp.token(json!({"iss": [idp.url]})),
        idp.token(json!({"aud": {"registry": true}})),
        with_member(r#""sub":"root""#),
        with_member(&format!(r#""extra":{}{}"#, "[".repeat(5000), "]".repeat(5000))),
        idp.key.sign_with_header(json!({"crit": ["unheard-of"], "unheard-of": 1}), &claims),
        idp.key.sign_with_header(json!({"kid": 7}), &claims),
    ] {
        println!("{token:.300}");
        gatepost.send(&api().bearer(token)).denied("auth.untrusted_token");
    }
}
