//! Templates, from their text to their values.

use serde_json::{Value, json};

use super::*;

const LIMIT: Limit = Limit { name: "template_values", max: 256 };

fn expand(template: &str, claims: &Value) -> Result<Vec<String>, Denial> {
    Template::parse(template).unwrap().expand(claims.as_object().unwrap(), LIMIT)
}

#[track_caller]
fn assert_cases(claims: Value, cases: &[(&str, &[&str])]) {
    for (template, expected) in cases {
        assert_eq!(expand(template, &claims).unwrap(), *expected, "{template}");
    }
}

#[test]
fn placeholders_expand_as_a_product_and_a_missing_claim_drops_the_template() {
    let claims = json!({
        "sub": "u7", "azp": "web", "crews": ["east", "west", "east"], "list": ["get", "put"], "words": "get put",
    });
    assert_cases(
        claims,
        &[
            ("{{ jwt:sub }}", &["u7"]),
            ("via-{{jwt:azp}}", &["via-web"]),
            ("${jwt:sub} ${ jwt:azp | fn:upper() }", &["u7 WEB"]),
            ("{{ jwt:crews }}", &["east", "west"]),
            ("{{ jwt:sub }}/{{ jwt:list }}", &["u7/get", "u7/put"]),
            ("{{ jwt:sub }}/{{ jwt:words }}", &["u7/get put"]),
            (r#"{{ jwt:words | fn:split(" ") }}"#, &["get", "put"]),
            (
                "{{ jwt:crews }}-{{ jwt:words | fn:split(' ') }}",
                &["east-get", "east-put", "west-get", "west-put"],
            ),
            ("{{ jwt:sub }}@{{ jwt:absent }}", &[]),
            ("x/{{ jwt:sub | fn:delete() | fn:default('d') }}/y", &["x//y"]),
            ("{{ jwt:crews | fn:join(',') }}", &["east,west"]),
        ],
    );
}

#[test]
fn paths_reach_nested_and_url_named_claims() {
    let claims = json!({
        "roles": {"desk": ["t1", "t2"]}, "acl": [{"may": ["see"]}, {"may": ["see", "edit"]}], "flat": ["p", "q"],
        "mfa": {"done": true}, "cognito:groups": ["c"], "p/q": "slash", "p~q": "tilde",
        "https://id.example/teams": ["url"], "https://id.example/app": {"role": "deep"},
    });
    assert_cases(
        claims,
        &[
            ("{{ jwt:roles/desk }}", &["t1", "t2"]),
            ("{{ jwt:/roles/desk }}", &["t1", "t2"]),
            ("{{ jwt:acl/may }}", &["see", "edit"]),
            ("{{ jwt:flat/name }}", &[]),
            ("{{ jwt:flat/0 }}", &[]),
            ("{{ jwt:mfa/done }}", &["true"]),
            ("{{ jwt:mfa }}", &[r#"{"done":true}"#]),
            ("{{ jwt:cognito:groups }}", &["c"]),
            ("{{ jwt:p~1q }} {{ jwt:p~0q }}", &["slash tilde"]),
            ("{{ jwt:https://id.example/teams }}", &["url"]),
            ("{{ jwt:https:~1~1id.example~1app/role }}", &["deep"]),
        ],
    );
}

#[test]
fn values_become_text_and_only_null_or_nothing_is_unresolved() {
    let claims =
        json!({"n": 7, "nil": null, "holey": ["p", null], "blank": "", "deep": [["p", "q"], "r"], "no": []});
    assert_cases(
        claims,
        &[
            ("{{ jwt:n }}", &["7"]),
            ("{{ jwt:nil }}", &[]),
            ("{{ jwt:no }}", &[]),
            ("{{ jwt:holey }}", &["p", "null"]),
            ("{{ jwt:n }}#{{ jwt:blank }}#", &["7##"]),
            ("{{ jwt:blank | fn:default('d') }}", &[""]),
            ("{{ jwt:absent | fn:default('d') }}", &["d"]),
            ("{{ jwt:deep }}", &[r#"["p","q"]"#, "r"]),
        ],
    );
}

#[test]
fn functions_run_in_order_on_each_value() {
    let claims = json!({
        "upn": "Ops@Corp.example", "name": "plain", "crews": ["dev-1", "sre-2", "law"], "scp": ["openid get", "put"],
        "packed": ["t_one,t_two", "other", "t_three-x"], "gaps": ",p,,p,", "dotted": "p.q", "cases": ["P", "p"],
        "spaced": " a b&é ", "on": true,
    });
    assert_cases(
        claims,
        &[
            ("{{ jwt:email | fn:default(jwt:upn) | fn:lower() }}", &["ops@corp.example"]),
            ("{{ jwt:name | fn:substring-before('@') }}", &[]),
            ("{{ jwt:upn | fn:substring-before('@') }}", &["Ops"]),
            ("{{ jwt:crews | fn:filter('like','dev*|sre-?') }}", &["dev-1", "sre-2"]),
            ("{{ jwt:scp | fn:split(' ') | fn:filter('ne','openid') }}", &["get", "put"]),
            (
                "{{ jwt:packed | fn:split(',') | fn:filter('like','t_*') | fn:substring-after('_') | fn:replace('-x','') }}",
                &["one", "two", "three"],
            ),
            ("{{ jwt:gaps | fn:split(',') }}", &["", "p", "", "p"]),
            ("{{ jwt:gaps | fn:split(',') | fn:filter('exists') }}", &["p", "p"]),
            ("{{ jwt:dotted | fn:split('.') }}", &["p", "q"]),
            ("{{ jwt:cases | fn:lower() }}", &["p", "p"]),
            ("{{ jwt:name | fn:filter(jwt:on,'eq','true') }}", &["plain"]),
            ("{{ jwt:name | fn:filter(jwt:on,'eq','false') }}", &[]),
            ("{{ jwt:name | fn:filter(jwt:absent,'ne','false') }}", &["plain"]),
            ("{{ jwt:name | fn:filter(jwt:absent,'exists') }}", &[]),
            ("{{ jwt:name | fn:filter(jwt:absent,'exists','false') }}", &["plain"]),
            ("{{ jwt:spaced | fn:trim() | fn:url-encode() }}", &["a+b%26%C3%A9"]),
            ("{{ jwt:spaced | fn:url-encode() | fn:url-decode() }}", &[" a b&é "]),
            ("{{ jwt:name | fn:base64-encode() }}", &["cGxhaW4="]),
            ("{{ jwt:name | fn:base64-encode() | fn:base64-decode() }}", &["plain"]),
            ("{{ jwt:upn | fn:base64-decode() }}", &[]),
            ("{{ jwt:absent | fn:join(',') }}", &[]),
        ],
    );
}

#[test]
fn format_keeps_the_fields_of_one_object_together() {
    let claims = json!({
        "seats": [{"org": "n", "as": ["dev"]}, {"org": "s", "as": ["sre"]}],
        "rights": [{"org": "n", "on": [{"kind": "img", "do": ["see", "edit"]}], "at": {"site": "eu"}}],
        "name": "plain",
    });
    assert_cases(
        claims,
        &[
            ("{{ jwt:seats/org }}#{{ jwt:seats/as }}", &["n#dev", "n#sre", "s#dev", "s#sre"]),
            ("{{ jwt:seats | fn:format('{org}#{as}') }}", &["n#dev", "s#sre"]),
            (
                "{{ jwt:rights | fn:format('{org}:{#on}{kind}:{#do}{.}{/do}{/on}') }}",
                &["n:img:see", "n:img:edit"],
            ),
            ("{{ jwt:rights | fn:format('{/at/site}-{absent}') }}", &["eu-"]),
            ("{{ jwt:name | fn:format('{org}') }}", &[""]),
            ("{{ jwt:absent | fn:format('{org}') }}", &[]),
        ],
    );
}

#[test]
fn product_past_the_limit_is_refused_not_cut() {
    let claims = json!({"a": Vec::from_iter(0..16), "b": Vec::from_iter(0..17)});
    assert_eq!(expand("{{jwt:a}}.{{jwt:a}}", &claims).unwrap().len(), 256);
    assert_eq!(expand("{{jwt:a}}.{{jwt:b}}", &claims).unwrap_err().reason, Reason::TooManyValues);
    assert_eq!(expand(&"{{jwt:b}}".repeat(40), &claims).unwrap_err().reason, Reason::TooManyValues);
}

#[test]
fn mistakes_are_found_when_the_template_is_compiled() {
    let pipeline = |count| format!("{{{{ jwt:a {} }}}}", "| fn:trim()".repeat(count));
    assert!(Template::parse(&pipeline(10)).is_ok());
    for template in [
        "{{ jwt:a",
        "{ jwt:a }}",
        "{{ a }}",
        "{{ header:a }}",
        "{{ jwt: }}",
        "{{ jwt:a | lower() }}",
        "{{ jwt:a | fn:lowr() }}",
        "{{ jwt:a | fn:lower('x') }}",
        "{{ jwt:a | fn:split() }}",
        "{{ jwt:a | fn:split(',) }}",
        "{{ jwt:a | fn:filter('gt','1') }}",
        "{{ jwt:a | fn:format('{#x}') }}",
        &pipeline(11),
    ] {
        assert!(Template::parse(template).is_err(), "{template}");
    }
}
