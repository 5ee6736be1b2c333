//! How the original URL is read.

use crate::kit::*;

const ROUTES: &str = r#"routes = [
    { path = "/open/**", access = "public" },
    { path = "/api/admin/**", access = "deny" },
    { path = "/café", access = "deny" },
]"#;

#[test]
fn path_that_can_be_read_in_two_ways_is_refused() {
    let gatepost = registry().config(ROUTES).serve();
    for segment in ["a..b", "...", ".well-known", "a%20b", "100%25", "a%23b", "caf%C3%A9", "a?x=/../%zz\\"] {
        gatepost.allows(get(&format!("/open/{segment}/x"))).anonymous();
    }
    let dots =
        ["..", ".", "%2e%2e", "%2E.", ".%2e", "..;", "..;a=b", "%252e%252e", "..%2f", "a%2F..", "..%5c"];
    let others =
        ["a\\b", "a%5Cb", "a%00", "a%0a", "a%7f", "a\tb", "a#b", "%", "%2", "%zz", "%ff", "%c0%ae%c0%ae"];
    for segment in dots.iter().chain(&others) {
        gatepost.refuses(get(&format!("/open/{segment}/x")), "ambiguous_path");
    }
    for path in ["/open/..", "/open/..%255cx", "/open/%2525252541"] {
        gatepost.refuses(get(path), "ambiguous_path");
    }
}

#[test]
fn rule_meets_every_spelling_of_its_path() {
    let gatepost = registry().config(ROUTES).serve();
    let token = self_signed(json!({}));
    for path in [
        "/api/admin",
        "/api/admin/",
        "//api///admin/x",
        "/api/%61dmin",
        "/api/admin?x",
        "/caf%c3%a9",
        "/café",
    ] {
        gatepost.refuses(get(path).bearer(&token), "route_denied");
    }
    for path in ["/api/administrators", "/api/x/admin", "/api/x?/api/admin", "/cafe"] {
        gatepost.allows(get(path).bearer(&token));
    }
}

#[test]
fn encoded_slash_or_parameter_is_ordinary_while_both_readings_meet_the_same_rules() {
    let gatepost = registry().config(ROUTES).serve();
    for path in ["/v0.1/servers/io.example%2Fclock", "/api/servers/a%2fb", "/api/servers;v=1"] {
        gatepost.allows(get(path).bearer(DEPLOY_KEY)).user("deploy");
    }
    for path in
        ["/api/admin%2Fusers", "/api/admin%2fusers", "/api/admin;v=1/users", "/open%2Fx", "/api%2Fservers"]
    {
        gatepost.refuses(get(path).bearer(DEPLOY_KEY), "ambiguous_path");
    }
}

#[test]
fn authority_or_query_cannot_supply_the_path() {
    let gatepost = registry().config(ROUTES).serve();
    let url = |url: &str| Request::get("/validate").header("X-Original-URL", url);
    for open in ["https://a.test/open", "HTTP://a.test:8080/open/x", "http://[::1]:80/open", "/open"] {
        gatepost.allows(url(open)).anonymous();
    }
    for closed in [
        "https://open",
        "https://a.test?/open",
        "/x?u=https://a.test/open",
        "//a.test/open",
        "open",
        "https://a.test#/open",
    ] {
        let answer = gatepost.send(&url(closed));
        assert!(matches!(answer.status, 401 | 403), "{closed}: {answer:?}");
    }
}

#[test]
fn root_path_goes_before_the_api_paths_but_not_before_routes() {
    let setup = registry().config(ROUTES).env("ROOT_PATH", "/auth");
    let gatepost = setup.env("REGISTRY_ROOT_PATH", "/registry/").serve();
    gatepost.allows(get("/registry/api/servers").bearer(DEPLOY_KEY));
    gatepost.allows(get("/registry/api/peers").bearer(FEDERATION_TOKEN));
    for path in ["/api/servers", "/auth/api/servers", "/registryx/api/servers", "/registryapi/servers"] {
        gatepost.refuses(get(path).bearer(DEPLOY_KEY), "unknown_token");
    }
    gatepost.allows(get("/open"));
    gatepost.refuses(get("/registry/open"), "no_credential");
}

#[test]
fn api_and_federation_paths_can_be_replaced() {
    let gatepost = registry().config("[paths]\napi = '/v1/'\nfederation = ['/peering']").serve();
    gatepost.allows(get("/v1/catalog").bearer(DEPLOY_KEY));
    gatepost.allows(get("/peering/1").bearer(FEDERATION_TOKEN));
    gatepost.refuses(api().bearer(DEPLOY_KEY), "unknown_token");
    gatepost.refuses(get("/api/peers").bearer(FEDERATION_TOKEN), "unknown_token");
}

#[test]
fn each_reading_of_slashes_and_parameters_meets_the_rules() {
    let rule = |count| format!("{{ path = '/{count}{}', access = 'deny' }},", "/*".repeat(count));
    let rules: String = (1..=5).map(rule).collect();
    let gatepost = registry().config(format!("routes = [{rules} {{ access = 'public' }}]")).serve();
    // Six segments once decoded, and two to five as other servers read it.
    let under = |count| get(&format!("/{count}/a%2Fb%2Fc/;x%2Fd/e"));
    gatepost.allows(under(1)).anonymous();
    for count in 2..=5 {
        gatepost.refuses(under(count), "ambiguous_path");
    }
}

#[test]
fn malformed_method_scheme_host_or_path_is_refused_even_where_all_is_public() {
    let gatepost = registry().config("routes = [{ access = 'public' }]").serve();
    gatepost.allows(original("M-SEARCH", "/")).anonymous();
    gatepost.refuses(original("GET, DELETE", "/"), "ambiguous_path");
    let url = |url: &str| Request::get("/validate").header("X-Original-URL", url);
    gatepost.allows(url("http://a.test./")).anonymous();
    for malformed in ["ftp://a.test./", "http://a.test../", "http://[a.test]/", "http://:80/"] {
        gatepost.refuses(url(malformed), "ambiguous_path");
    }
    let forwarded = |uri: &str| Request::get("/forward-auth").header("X-Forwarded-Uri", uri);
    gatepost.allows(forwarded("/a")).anonymous();
    gatepost.refuses(forwarded("a"), "ambiguous_path");
}

const GUARDED: &str = r#"routes = [
    { path = "/api/admin/**", groups = ["ops"] },
    { path = "/api/Billing/**", groups = ["ops"] },
    { path = "/api/keys", access = "deny" },
    { path = "/open/private/**" },
    { path = "/open/**", access = "public" },
    { path = "/Docs/**", access = "public" },
]
"#;

fn as_member_of(group: &str, path: &str) -> Request {
    get(path).bearer(self_signed(json!({"groups": [group]})))
}

#[test]
fn path_must_pass_as_written_and_with_its_case_folded() {
    let gatepost = registry().config(GUARDED).serve();
    for path in ["/api/Admin/users", "/API/ADMIN", "/api/%41dmin", "/api/adm%C4%B1n", "/api/billing/1"] {
        gatepost.refuses(as_member_of("dev", path), "group_missing");
        gatepost.allows(as_member_of("ops", path));
    }
    // The Kelvin sign and the long s.
    for path in ["/api/Keys", "/api/%E2%84%AAey%C5%BF"] {
        gatepost.refuses(as_member_of("ops", path), "route_denied");
    }
    for path in ["/open/Private/x", "/Open/x", "/docs/x"] {
        gatepost.refuses(get(path), "no_credential");
    }
    for path in ["/open/AbC123", "/Docs/Intro"] {
        gatepost.allows(get(path)).anonymous();
    }
    gatepost.allows(get("/api/servers/Clock").bearer(DEPLOY_KEY));
}

#[test]
fn case_sensitive_turns_off_folding_and_no_other_reading() {
    let gatepost = registry().config(format!("{GUARDED}[paths]\ncase_sensitive = true")).serve();
    for path in ["/api/Admin/users", "/api/billing/1", "/api/Keys"] {
        gatepost.allows(as_member_of("dev", path));
    }
    for path in ["/api/admin/users", "/api/Billing/1", "/api/%2561dmin"] {
        gatepost.refuses(as_member_of("dev", path), "group_missing");
    }
}

#[test]
fn path_must_pass_when_decoded_again_cut_short_or_trimmed() {
    // A capital in any rule has each reading matched a second time, folded, which could hide a gap in the first.
    for rules in [GUARDED.to_owned(), GUARDED.to_lowercase()] {
        assert_lenient_readings_are_guarded(&registry().config(rules).serve());
    }
}

fn assert_lenient_readings_are_guarded(gatepost: &Gatepost) {
    let decoded_again =
        ["%2561dmin", "%252561dmin", "%2541dmin", "admin%252Fx", "admin%255Cx", "admin%253Bx"];
    let shortened =
        ["admin%3Fx", "admin%23x", "admin%2500x", "admin.", "admin%20", "%20admin", "admin%C2%A0"];
    for segment in decoded_again.iter().chain(&shortened) {
        let path = format!("/api/{segment}/users");
        gatepost.refuses(as_member_of("dev", &path), "group_missing");
        gatepost.allows(as_member_of("ops", &path));
        gatepost.allows(get(&format!("/open/{segment}/users"))).anonymous();
    }
    for path in ["/open/..%3Fx", "/open/..%20/api/admin"] {
        gatepost.refuses(get(path), "ambiguous_path");
    }
}

#[test]
fn last_rule_that_denies_closes_the_spellings_that_no_reading_covers() {
    let rules = "routes = [{ path = '/docs/**', access = 'public' }, { path = '/**', access = 'deny' }]";
    let gatepost = registry().config(rules).serve();
    gatepost.allows(get("/docs/start"));
    // The second path has a fullwidth `a`, which NFKC turns into the ASCII letter.
    for path in ["/admin.json", "/%EF%BD%81dmin", "/docs.json"] {
        gatepost.refuses(get(path).bearer(self_signed(json!({}))), "route_denied");
    }
}

#[test]
fn mcp_servers_name_keeps_its_case() {
    let scopes = "s:\n- {server: Clock, methods: [initialize]}";
    let gatepost = registry().config(GUARDED).scopes(scopes).serve();
    let token = self_signed(json!({"scope": "s"}));
    gatepost.allows(get("/Clock/mcp").bearer(&token)).with("X-Server-Name", "Clock");
    gatepost.refuses(get("/clock/mcp").bearer(&token), "mcp_not_granted");
}

#[test]
fn readings_of_one_path_share_a_budget_of_bytes_and_of_steps() {
    let of_many_readings =
        |start: String| get(&format!("/x/{start}/x./%252541%255Cb/w")).bearer(self_signed(json!({})));
    let gatepost = registry().config("routes = [{ path = '/**/closed/**', access = 'deny' }]").serve();
    for (start, cause) in
        [("z".repeat(100_000), "too long to check"), ("z/".repeat(6000), "too many segments")]
    {
        gatepost.allows(get(&format!("/x/{start}")).bearer(self_signed(json!({}))));
        gatepost.refuses(of_many_readings(start), "head_too_large");
        wait_until(cause, || gatepost.stdout().contains(cause));
    }
    gatepost.allows(of_many_readings("z/".repeat(100)));
}

#[test]
fn without_routes_further_readings_are_searched_only_for_a_way_up() {
    let gatepost = registry().serve();
    let long = "z/".repeat(400_000);
    gatepost.allows(get(&format!("/api/{long}x./%252541%255Cb/w%3Fq")).bearer(DEPLOY_KEY));
    gatepost.refuses(get(&format!("/api/{long}a..b/%252541")).bearer(DEPLOY_KEY), "head_too_large");
    for path in ["/api/..%20/clock/mcp", "/api/%252e%252e%20/clock/mcp"] {
        gatepost.refuses(get(path).bearer(DEPLOY_KEY), "ambiguous_path");
    }
}

#[test]
fn dot_that_a_cut_leaves_names_the_directory() {
    let routes = "routes = [{ path = '/dav/closed', access = 'deny' }]";
    for config in ["# none", routes] {
        let gatepost = registry().config(config).serve();
        for name in [".%23notes.txt", ".%3Fx", ".%2523notes.txt"] {
            gatepost.allows(as_member_of("dev", &format!("/dav/{name}")));
        }
        gatepost.refuses(as_member_of("dev", "/dav/..%23notes.txt"), "ambiguous_path");
    }
    let gatepost = registry().config(routes).serve();
    gatepost.refuses(as_member_of("dev", "/dav/closed/.%23notes.txt"), "route_denied");
}
