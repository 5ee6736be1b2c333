//! An issuer's key set: fetching, rotation, outages and odd members.

use crate::kit::*;

const FAST_REFRESH: &str = "jwks_cache_ttl_seconds = 1\n";

fn signed_by(key: &Key, idp: &Idp) -> Request {
    api().bearer(key.sign(idp.claims(json!({}))))
}

fn under_kid(kid: Value, key: &Key, idp: &Idp) -> Request {
    api().bearer(key.sign_with_header(json!({"kid": kid}), idp.claims(json!({}))))
}

/// A service that holds the issuer's first key set.
fn warmed(idp: &Idp, setup: Setup) -> Gatepost {
    let gatepost = with_metrics(setup).serve();
    wait_until("the keys are fetched", || {
        metric(&gatepost, r#"gatepost_key_age_seconds{issuer="corp"}"#).is_some()
    });
    gatepost.allows(signed_by(&idp.key, idp));
    gatepost
}

#[test]
fn keys_are_fetched_once_for_many_tokens() {
    let idp = Idp::start();
    let gatepost = registry_with(&idp, "").serve();
    for subject in numbered("u-", 20) {
        gatepost.allows(api().bearer(idp.token(json!({"sub": subject})))).user(&subject);
    }
    assert_eq!((idp.hits(DISCOVERY), idp.hits(JWKS)), (1, 1));
}

#[test]
fn new_key_works_at_first_sight_with_one_fetch_for_all_who_wait() {
    let idp = Idp::start();
    let next = Key::new("ES256", "next");
    let gatepost = warmed(&idp, registry_with(&idp, ""));
    idp.publish(&[idp.key.jwk(), next.jwk()]);
    let requests: Vec<_> = (0..12).map(|_| signed_by(&next, &idp)).collect();
    for answer in all_at_once(&gatepost, &idp, &requests) {
        answer.allowed().user("u-1");
    }
    assert_eq!(idp.hits(JWKS), 2);
}

#[test]
fn flood_of_unknown_kids_causes_one_fetch() {
    let idp = Idp::start();
    let gatepost = warmed(&idp, registry_with(&idp, ""));
    for kid in numbered("made-up-", 20) {
        gatepost.refuses(under_kid(json!(kid), &idp.key, &idp), "unknown_key");
    }
    assert_eq!(idp.hits(JWKS), 2);
    gatepost.allows(signed_by(&idp.key, &idp));
}

#[test]
fn token_refused_for_its_kid_works_once_the_gap_has_passed() {
    let idp = Idp::start();
    let next = Key::new("ES256", "next");
    let gatepost = warmed(&idp, registry_with(&idp, "[limits]\nkey_refetch_seconds = 1"));
    let request = signed_by(&next, &idp);
    gatepost.refuses(request.clone(), "unknown_key");
    idp.publish(&[next.jwk()]);
    wait_until("the keys are fetched again", || gatepost.send(&request).status == 200);
    assert_eq!(idp.hits(JWKS), 3);
}

#[test]
fn background_refresh_ends_cached_tokens_of_a_removed_or_replaced_key() {
    let idp = Idp::start();
    let replaced = Key::new("ES256", "reused");
    let kept = Key::new("ES256", "kept");
    idp.publish(&[idp.key.jwk(), replaced.jwk(), kept.jwk()]);
    let gatepost = registry_with(&idp, FAST_REFRESH).serve();
    let [of_removed, of_replaced, of_kept] = [&idp.key, &replaced, &kept].map(|key| signed_by(key, &idp));
    for request in [&of_removed, &of_replaced, &of_kept] {
        gatepost.allows(request.clone());
    }
    idp.publish(&[Key::new("ES256", "reused").jwk(), kept.jwk()]);
    wait_until("the removed key is gone", || gatepost.send(&of_removed).status != 200);
    gatepost.refuses(of_removed, "unknown_key");
    gatepost.refuses(of_replaced, "bad_signature");
    gatepost.allows(of_kept);
}

#[test]
fn issuer_that_is_down_at_start_fails_alone_and_recovers() {
    let corp = Idp::start();
    let partner = Idp::start();
    corp.set_mode(Mode::Down);
    let gatepost = registry().config(corp.table("corp") + &partner.table("partner")).serve();
    let request = signed_by(&corp.key, &corp);
    gatepost.refuses(request.clone(), "keys_unavailable");
    gatepost.allows(signed_by(&partner.key, &partner));
    gatepost.allows(api().bearer(DEPLOY_KEY));
    assert_eq!(gatepost.send(&Request::get("/ready")).status, 200);
    corp.set_mode(Mode::Up);
    wait_until("the issuer is tried again", || gatepost.send(&request).status == 200);
}

#[test]
fn last_good_keys_outlive_each_kind_of_failed_fetch() {
    for mode in [Mode::Down, Mode::Failing, Mode::Rubbish, Mode::Huge, Mode::Redirect] {
        let idp = Idp::start();
        let next = Key::new("ES256", "next");
        let gatepost = warmed(&idp, registry_with(&idp, ""));
        idp.publish(&[next.jwk()]);
        idp.set_mode(mode);
        println!("{mode:?}");
        gatepost.refuses(signed_by(&next, &idp), "keys_unavailable");
        gatepost.allows(signed_by(&idp.key, &idp));
    }
}

#[test]
fn silent_issuer_times_out_without_holding_up_known_keys() {
    let idp = Idp::start();
    let gatepost = warmed(&idp, registry_with(&idp, "[limits]\nprovider_seconds = 1"));
    idp.set_mode(Mode::Slow);
    let mut waiting = gatepost.address.connect();
    waiting.write(under_kid(json!("next"), &idp.key, &idp).header("X-Request-Id", "waiting").to_bytes());
    wait_until("the fetch is under way", || idp.hits(DISCOVERY) + idp.hits(JWKS) > 2);
    gatepost.allows(signed_by(&idp.key, &idp));
    waiting.read().denied("auth.issuer_unavailable");
    gatepost.audit_line("waiting");
    let outcomes: Vec<_> = gatepost.audit().iter().map(|line| line["outcome"].clone()).collect();
    assert_eq!(outcomes, ["allow", "allow", "deny"]);
}

#[test]
fn stale_keys_stop_serving_even_for_cached_tokens() {
    let idp = Idp::start();
    let gatepost =
        warmed(&idp, registry_with(&idp, &format!("{FAST_REFRESH}[limits]\nstale_keys_seconds = 1")));
    let request = signed_by(&idp.key, &idp);
    gatepost.allows(request.clone());
    idp.set_mode(Mode::Down);
    wait_until("the keys are too old", || gatepost.send(&request).status != 200);
    gatepost.refuses(request, "keys_unavailable");
}

#[test]
fn unusable_keys_are_skipped_one_by_one() {
    let idp = Idp::start();
    let rsa = Key::new("RS256", "rsa");
    let spare = Key::new("ES256", "spare");
    let weak_modulus = mint::base64url([0xc5; 128]);
    let unusable = [
        (&rsa, json!({"kid": "encryption", "use": "enc", "alg": null})),
        (&rsa, json!({"kid": "oaep", "use": null, "alg": "RSA-OAEP"})),
        (&rsa, json!({"kid": "weak", "n": weak_modulus})),
        (&rsa, json!({"kid": "broken", "n": "***"})),
        (&spare, json!({"kid": "wrapping", "use": null, "key_ops": ["wrapKey"]})),
        (&spare, json!({"kid": "post-quantum", "kty": "AKP", "alg": "ML-DSA-44"})),
        (&spare, json!({"kid": "symmetric", "kty": "oct", "k": "c2VjcmV0"})),
        (&spare, json!({"kid": "other-curve", "crv": "secp256k1"})),
    ];
    let mut set: Vec<_> = unusable.iter().map(|(key, changes)| merge(key.jwk(), changes.clone())).collect();
    set.extend([json!(null), json!("text"), json!({}), rsa.jwk(), spare.jwk()]);
    idp.publish(&set);
    let gatepost = registry_with(&idp, "").serve();
    gatepost.allows(signed_by(&rsa, &idp));
    gatepost.allows(signed_by(&spare, &idp));
    for (key, changes) in unusable {
        gatepost.refuses(under_kid(changes["kid"].clone(), key, &idp), "unknown_key");
    }
}

#[test]
fn key_without_alg_serves_its_family_and_key_with_alg_only_that() {
    let idp = Idp::start();
    let pkcs = Key::new("RS256", "pinned");
    let pss = Key::new("PS384", "pinned");
    idp.publish(&[pkcs.jwk(), merge(pkcs.jwk(), json!({"kid": "open", "alg": null, "use": null}))]);
    let gatepost = registry_with(&idp, "").serve();
    gatepost.allows(under_kid(json!("open"), &pkcs, &idp));
    gatepost.allows(under_kid(json!("open"), &pss, &idp));
    gatepost.allows(signed_by(&pkcs, &idp));
    gatepost.send(&signed_by(&pss, &idp)).denied("auth.untrusted_token");
    gatepost.send(&under_kid(json!("open"), &idp.key, &idp)).denied("auth.untrusted_token");
}

#[test]
fn token_without_kid_needs_exactly_one_fitting_key() {
    let idp = Idp::start();
    let edwards = Key::new("EdDSA", "edwards");
    idp.publish(&[
        idp.key.jwk(),
        Key::new("ES256", "second").jwk(),
        merge(edwards.jwk(), json!({"kid": null})),
    ]);
    let gatepost = registry_with(&idp, "").serve();
    gatepost.allows(under_kid(json!(null), &edwards, &idp));
    gatepost.refuses(under_kid(json!(null), &idp.key, &idp), "unknown_key");
}

#[test]
fn keys_of_different_types_may_share_a_kid() {
    let idp = Idp::start();
    let edwards = Key::new("EdDSA", "first");
    idp.publish(&[idp.key.jwk(), edwards.jwk()]);
    let gatepost = registry_with(&idp, "").serve();
    gatepost.allows(signed_by(&idp.key, &idp));
    gatepost.allows(signed_by(&edwards, &idp));
}

#[test]
fn key_set_may_begin_with_a_byte_order_mark() {
    let idp = Idp::start();
    let body = format!("\u{FEFF}{}", idp.key.jwks()).into_bytes();
    idp.route(JWKS, move |_| Response { status: 200, headers: Vec::new(), body: body.clone() });
    registry_with(&idp, "").serve().allows(api().bearer(idp.token(json!({}))));
}
