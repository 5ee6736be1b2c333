//! Properties of reading the original request's URL.

use super::{Random, for_each_seed};
use crate::fuzzing;
use crate::model::denial::Reason;
use crate::model::request::{Target, segments};

/// `text` with some of its bytes escaped, in either letter case.
fn randomly_escaped(random: &mut Random, text: &str) -> String {
    let escape = |byte: u8| match random.below(4) {
        0 | 1 if byte.is_ascii_alphanumeric() || b".-".contains(&byte) => char::from(byte).to_string(),
        0 | 2 => format!("%{byte:02x}"),
        _ => format!("%{byte:02X}"),
    };
    text.bytes().map(escape).collect()
}

fn segment_names(random: &mut Random) -> Vec<String> {
    random.list(4, |random| random.pick(&["api", "v0.1", "...", ".x", "é", "a b", "?", "#", "🔑"]).to_owned())
}

#[test]
fn every_spelling_of_a_url_gives_the_same_host_segments_and_query() {
    for_each_seed(2000, |random| {
        let names = segment_names(random);
        let query = random.text(4, &["a", "=", "?", "/../", "%zz", "\\"]);
        let path: String = names
            .iter()
            .map(|name| random.pick(&["/", "//"]).to_owned() + &randomly_escaped(random, name))
            .collect();
        let url = format!(
            "{}://{}{}{path}/?{query}",
            random.pick(&["http", "HTTPS", "wss"]),
            random.pick(&["site.test", "Site.TEST", "site.test."]),
            random.pick(&["", ":", ":8443"]),
        );
        let target = Target::from_url(url.as_bytes()).expect(&url);
        assert_eq!(target.host.as_deref(), Some("site.test"), "{url}");
        assert_eq!(target.query, query.as_bytes(), "{url}");
        assert!(target.readings().all(|path| segments(path).eq(&names)), "{url}");
    });
}

#[test]
fn dot_segment_is_refused_in_every_spelling_and_place() {
    for_each_seed(2000, |random| {
        let before = random.pick(&["/", "\\"]);
        let after = random.pick(&["", "/", "/x", ";x", ";/x", "\\x"]);
        let layers = 1 + random.below(3);
        let start: String =
            segment_names(random).iter().map(|name| format!("/{}", randomly_escaped(random, name))).collect();
        let mut url = |middle: &str| {
            let hidden = (0..layers)
                .fold(format!("{before}{middle}{after}"), |text, _| randomly_escaped(random, &text));
            format!("{start}/x{hidden}")
        };
        for refused in [url("."), url("..")] {
            let denial = Target::from_url(refused.as_bytes()).expect_err(&refused);
            assert_eq!(denial.reason, Reason::AmbiguousPath);
        }
        // Three dots are an ordinary name, so the refusals above were for the dot segment.
        let with_three_dots = url("...");
        let has_backslash = layers == 1 && [before, after].concat().contains('\\');
        assert_eq!(Target::from_url(with_three_dots.as_bytes()).is_ok(), !has_backslash, "{with_three_dots}");
    });
}

#[test]
fn accepted_path_is_the_one_that_a_browser_resolves() {
    let pieces: Vec<_> =
        r"/ / / public public a . .. %2e %2F %5c %25 %3B %00 % ; ? # \ é %C3 %A9".split(' ').collect();
    let mut accepted = 0;
    for_each_seed(5000, |random| {
        let url =
            random.pick(&["/", "/public", "http://h/", "http://h"]).to_owned() + &random.text(6, &pieces);
        accepted += usize::from(fuzzing::url(url.as_bytes()));
    });
    assert!((1000..4000).contains(&accepted), "{accepted}");
}
