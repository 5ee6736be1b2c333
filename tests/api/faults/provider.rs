//! The identity provider fails, or changes its keys.

use super::*;

#[test]
fn provider_that_fails_in_every_way_costs_no_caller_of_a_known_key() {
    let idp = Idp::start();
    let next = Key::new("ES256", "next");
    let settings = "jwks_cache_ttl_seconds = 1\n[limits]\nprovider_seconds = 2";
    let gatepost = serve_capped(registry_with(&idp, settings), 1024);
    let failures = || metric(&gatepost, r#"gatepost_key_fetches_total{issuer="corp",result="error"}"#);
    let send_mixed = mixed_round(&idp);
    let of_next = api().bearer(next.sign(idp.claims(json!({}))));
    let round = |client: &mut Client| {
        send_mixed(client);
        let answer = client.send(&of_next);
        let code = if answer.status == 503 { "auth.issuer_unavailable" } else { "auth.untrusted_token" };
        answer.denied(code);
    };
    under_load(&gatepost.address, round, |load| {
        for mode in [Mode::Down, Mode::Rubbish, Mode::Huge, Mode::Slow] {
            idp.set_mode(mode);
            let before = failures();
            wait_until("a fetch fails", || failures() > before);
            load.whole_round();
        }
        idp.set_mode(Mode::Up);
        gatepost.log_line("keys fetched again");
    });
    assert_has(&gatepost.stderr(), &["limits.provider_reply_bytes", "limits.provider_seconds"]);
}

#[test]
fn rotation_loses_no_caller_of_a_published_key_and_lets_none_of_a_retired_one_back() {
    let idp = Idp::start();
    let keys: Vec<_> = numbered("key-", 5).iter().map(|kid| Key::new("ES256", kid)).collect();
    let tokens: Vec<_> = keys.iter().map(|key| api().bearer(key.sign(idp.claims(json!({}))))).collect();
    let publish =
        |keys: &[Key]| idp.publish(&keys.iter().chain([&idp.key]).map(Key::jwk).collect::<Vec<_>>());
    publish(&keys[..1]);
    let gatepost = serve_capped(registry_with(&idp, "jwks_cache_ttl_seconds = 1"), 1024);
    let send_mixed = mixed_round(&idp);
    let signing = AtomicUsize::new(0);
    let retired = AtomicUsize::new(0);
    let round = |client: &mut Client| {
        send_mixed(client);
        client.send(&tokens[signing.load(SeqCst)]).allowed().user("u-1");
        for token in &tokens[..retired.load(SeqCst)] {
            client.send(token).denied("auth.untrusted_token");
        }
    };
    under_load(&gatepost.address, round, |load| {
        // This key signs as soon as it is published. The later ones are published ahead.
        publish(&keys[..2]);
        signing.store(1, SeqCst);
        for next in 2..keys.len() {
            load.whole_round();
            publish(&keys[next - 1..=next]);
            wait_until("the oldest key is gone", || gatepost.send(&tokens[next - 2]).status != 200);
            signing.store(next, SeqCst);
            retired.store(next - 1, SeqCst);
        }
    });
}
