//! Properties of claim templates, and of wildcard patterns.

use serde_json::{Value, json};

use super::{Random, for_each_seed};
use crate::fuzzing;
use crate::model::denial::{Limit, Reason};
use crate::template::Template;
use crate::util::names::unique;
use crate::util::pattern;

const LIMIT: Limit = Limit { name: "template_values", max: 8 };

fn expand(text: &str, claims: &Value) -> Result<Vec<String>, Reason> {
    let template = Template::parse(text).expect(text);
    template.expand(claims.as_object().unwrap(), LIMIT).map_err(|denial| denial.reason)
}

fn distinct_names(random: &mut Random) -> Vec<String> {
    unique(random.list(4, Random::name).iter().map(String::as_str))
}

#[test]
fn template_gives_every_combination_in_order_or_is_refused_whole() {
    for_each_seed(2000, |random| {
        let left = distinct_names(random);
        let right = distinct_names(random);
        let pairs: Vec<_> =
            left.iter().flat_map(|one| right.iter().map(move |other| format!("<{one}|{other}>"))).collect();
        let expected = if pairs.len() > LIMIT.max { Err(Reason::TooManyValues) } else { Ok(pairs) };
        let nested: Vec<_> = right.iter().map(|name| json!({"name": name})).collect();
        assert_eq!(expand("<{{ jwt:a }}|${jwt:b/name}>", &json!({"a": left, "b": nested})), expected);
    });
}

#[test]
fn claim_is_never_read_as_a_template() {
    for_each_seed(500, |random| {
        let value = random.text(4, &["{{ jwt:secret }}", "${jwt:secret}", "{secret}", "{{", "}}", "|", "'"]);
        let claims = json!({"a": value, "b": {"c": value, "secret": "!"}, "secret": "!"});
        for text in ["{{ jwt:a }}", "{{ jwt:none | fn:default(jwt:a) }}", "{{ jwt:b | fn:format('{c}') }}"] {
            assert_eq!(expand(text, &claims), Ok(vec![value.clone()]));
        }
    });
}

#[test]
fn decoding_undoes_encoding() {
    for_each_seed(1000, |random| {
        let names = distinct_names(random);
        let encoding = random.pick(&["url", "base64"]);
        let text = format!("{{{{ jwt:a | fn:{encoding}-encode() | fn:{encoding}-decode() }}}}");
        assert_eq!(expand(&text, &json!({"a": names})), Ok(names));
    });
}

#[test]
fn any_template_is_refused_or_stays_within_the_limit() {
    let steps: Vec<_> =
        "|fn:split('a') |fn:join('') |fn:upper() |fn:default(jwt:b) |fn:filter('like',jwt:a) \
        |fn:format('{#c}{.}{/c}') |fn:replace('a','é') |fn:substring-after('') }}{{jwt:b | ' ) }"
            .split(' ')
            .collect();
    let mut accepted = 0;
    for_each_seed(2000, |random| {
        let claims = json!({"a": distinct_names(random), "b": {"c": distinct_names(random)}});
        let input = format!("{{{{jwt:a{}}}}}\n{claims}", random.text(5, &steps));
        accepted += usize::from(fuzzing::template(input.as_bytes()));
    });
    assert!((500..1900).contains(&accepted), "{accepted}");
}

#[test]
fn wildcards_match_as_by_trying_every_split() {
    fn naive(pattern: &[char], text: &[char]) -> bool {
        match pattern {
            [] => text.is_empty(),
            ['*', rest @ ..] => (0..=text.len()).any(|taken| naive(rest, &text[taken..])),
            [first, rest @ ..] => {
                text.first().is_some_and(|next| *first == '?' || first == next) && naive(rest, &text[1..])
            }
        }
    }
    for_each_seed(5000, |random| {
        let glob = random.text(5, &["a", "é", "*", "?"]);
        let text = random.text(6, &["a", "é", "*"]);
        let expected = naive(&Vec::from_iter(glob.chars()), &Vec::from_iter(text.chars()));
        assert_eq!(pattern::matches(&glob, &text), expected, "{glob} {text}");
    });
}
