//! Floods of tokens, against a small cache.

use std::sync::atomic::AtomicBool;

use super::*;

const CACHE_BYTES: &str = "gatepost_token_cache_bytes";

fn with_small_cache(idp: &Idp) -> Gatepost {
    serve_capped(
        registry_with(idp, "[limits]\ntoken_cache_bytes = '64KiB'\nkey_refetch_seconds = 3600"),
        1024,
    )
}

#[test]
fn bad_signatures_and_unknown_kids_neither_evict_nor_starve_good_callers() {
    let idp = Idp::start();
    let served = AtomicUsize::new(0);
    let gatepost = with_small_cache(&idp);
    let callers: Vec<_> = numbered("u-", 8)
        .into_iter()
        .map(|sub| (api().bearer(idp.token(json!({"sub": sub}))), sub))
        .collect();
    for (request, _) in &callers {
        gatepost.allows(request.clone());
    }
    let cached = metric(&gatepost, CACHE_BYTES).unwrap();
    let round = |client: &mut Client| {
        for (request, user) in &callers {
            client.send(request).allowed().user(user);
            served.fetch_add(1, SeqCst);
        }
    };
    under_load(&gatepost.address, round, |load| {
        let forger = Key::new("ES256", &idp.key.kid);
        let is_over = &AtomicBool::new(false);
        let flood = || {
            let mut connection = gatepost.address.connect();
            for sent in 0.. {
                assert!(sent < 2000, "the good callers were starved");
                if sent >= 25 && is_over.load(SeqCst) {
                    return;
                }
                let claims = idp.claims(json!({"sub": unique("forged")}));
                let unknown = forger.sign_with_header(json!({"kid": unique("kid")}), &claims);
                for token in [
                    forger.sign(&claims),
                    unknown,
                    mint::hs256(OTHER_SECRET, &mint::self_signed_claims(json!({"sub": unique("forged")}))),
                ] {
                    connection.send(&api().bearer(token)).denied("auth.untrusted_token");
                }
            }
        };
        thread::scope(|scope| {
            scope.spawn(|| in_parallel(8, flood));
            wait_until("the flood has begun", || idp.hits(JWKS) > 1);
            load.whole_round();
            // Its signature is checked among those of the flood.
            gatepost.allows(api().bearer(idp.token(json!({"sub": "newcomer"})))).user("newcomer");
            is_over.store(true, SeqCst);
        });
    });
    let hits = metric(&gatepost, r#"gatepost_token_cache_lookups_total{result="hit"}"#);
    assert_eq!(hits, Some(served.into_inner() as f64), "each good check came from the cache");
    assert!(metric(&gatepost, CACHE_BYTES).unwrap() < cached * 10.0 / 8.0, "only the newcomer was added");
    assert_eq!(idp.hits(JWKS), 2);
}

#[test]
fn good_tokens_far_past_the_caches_size_never_get_anothers_answer() {
    let idp = Idp::start();
    let gatepost = with_small_cache(&idp);
    under_load(&gatepost.address, mixed_round(&idp), |_| {
        in_parallel(4, || {
            let mut connection = gatepost.address.connect();
            for user in (0..40).map(|_| unique(&"u".repeat(200))) {
                connection.send(&api().bearer(self_signed(json!({"sub": user})))).allowed().user(&user);
            }
        });
    });
    let bytes = metric(&gatepost, CACHE_BYTES).unwrap();
    assert!((32_768.0..=65_536.0).contains(&bytes), "{bytes}");
}
