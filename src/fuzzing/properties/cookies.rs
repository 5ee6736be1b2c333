//! Properties of signing cookies, and of finding one in a `Cookie` header.

use http::header::COOKIE;
use http::{HeaderMap, HeaderValue};
use serde_json::json;

use super::{Random, for_each_seed};
use crate::credential::CookieSigner;
use crate::model::denial::Limit;
use crate::model::request;

const LIMIT: Limit = Limit { name: "cookie_inflated_bytes", max: 4096 };

#[test]
fn cookie_gives_back_what_was_signed_and_nothing_once_damaged() {
    let mut compressed = 0;
    for_each_seed(300, |random| {
        let signer = CookieSigner::new(random.name().as_bytes());
        let payload = json!({"username": random.name(), "groups": random.list(20, Random::name)});
        let time = random.rng.u64(..) >> random.below(64);
        let cookie = signer.sign(&payload, time);
        compressed += usize::from(cookie.starts_with('.'));
        let signed = signer.verify(&cookie).unwrap();
        assert_eq!(signed.signed_at, time);
        assert_eq!(signed.payload(LIMIT).unwrap(), payload);
        for _ in 0..20 {
            let damaged = random.mutated(cookie.as_bytes());
            assert!(signer.verify(&String::from_utf8_lossy(&damaged)).is_none(), "{cookie}");
        }
    });
    assert!((1..300).contains(&compressed), "{compressed}");
}

#[test]
fn first_cookie_of_exactly_the_name_is_found_among_any_others() {
    for_each_seed(2000, |random| {
        let pair = |random: &mut Random| {
            let name = random.pick(&["id", "ID", "id2", "xid", "i", ""]);
            (name, random.text(3, &["v", "=", "id=", ",", ".", "é"]))
        };
        let lines = random.list(3, |random| random.list(3, pair));
        let mut headers = HeaderMap::new();
        for line in &lines {
            let quote = random.pick(&["", "\""]);
            let pairs: Vec<_> =
                line.iter().map(|(name, value)| format!("{name}={quote}{value}{quote}")).collect();
            let line = pairs.join(random.pick(&[";", "; ", " ;\t", ";;"]));
            headers.append(COOKIE, HeaderValue::from_bytes(line.as_bytes()).unwrap());
        }
        let expected = lines.iter().flatten().find(|(name, _)| *name == "id");
        assert_eq!(
            request::cookie(&headers, "id"),
            expected.map(|(_, value)| value.as_bytes()),
            "{headers:?}"
        );
    });
}
