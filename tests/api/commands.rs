//! `check`, `keygen`, `token`, `health`, `completions` and `serve --dev`.

use crate::kit::*;

#[test]
fn check_prints_the_settings_with_secrets_masked_and_calls_nobody() {
    let idp = Idp::start();
    let output =
        registry_with(&idp, &format!("client_id = 'web'\nclient_secret = '{OTHER_SECRET}'")).run(&["check"]);
    assert_has(&output.success(), &[&idp.url, "secret_key", "client_secret", SCOPES_FILE]);
    assert_lacks(
        &(output.stdout + &output.stderr),
        &[SECRET_KEY, OTHER_SECRET, LEGACY_TOKEN, DEPLOY_KEY, FEDERATION_TOKEN],
    );
    assert_eq!(idp.hits(DISCOVERY), 0);
}

#[test]
fn check_online_needs_usable_keys_from_each_issuer() {
    let corp = Idp::start();
    let partner = Idp::start();
    let check = || registry_with(&corp, &partner.table("partner")).run(&["check", "--online"]);
    check().success();
    corp.publish(&[json!({"kty": "oct", "k": "AA"})]);
    partner.set_mode(Mode::Failing);
    let output = check();
    output.fails_with(&["config.issuer_unreachable", "corp"]);
    output.fails_with(&["config.issuer_unreachable", "partner", "500"]);
}

#[test]
fn keygen_makes_a_new_key_that_serves_as_any_secret() {
    let keygen = || Setup::new().run(&["keygen"]).success();
    let key = keygen();
    assert!(
        key != keygen() && key.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte)),
        "{key}"
    );
    registry().envs(&[("SECRET_KEY", &key), ("REGISTRY_API_TOKEN", &key)]).serve().allows(api().bearer(&key));
}

#[test]
fn keygen_makes_a_ready_entry_and_refuses_one_that_would_turn_keys_off() {
    let entry = Setup::new().run(&["keygen", "robot", "--group", "ci", "--group", "a \"b\""]).success();
    let key = entry.parse::<Value>().unwrap()["robot"]["key"].as_str().unwrap().to_owned();
    let answer = registry().env("REGISTRY_API_KEYS", entry).serve().allows(api().bearer(key));
    assert_members(&answer.json(), json!({"username": "robot", "groups": ["ci", "a \"b\""]}));
    for arguments in [
        &["keygen", "Robot", "--group", "ci"][..],
        &["keygen", "legacy", "--group", "ci"],
        &["keygen", "robot", "--group", ""],
        &["keygen", "robot"],
        &["keygen", "--group", "ci"],
    ] {
        let output = Setup::new().run(arguments);
        assert!(
            matches!(output.code, Some(1 | 2)) && output.stdout.is_empty() && !output.stderr.is_empty(),
            "{output:?}"
        );
    }
}

#[test]
fn token_mints_what_the_service_accepts() {
    let gatepost = registry().serve();
    let mint =
        |more: &[&str]| gatepost.setup.run(&[&["token", "alice", "--group", "ops"], more].concat()).success();
    let answer = gatepost.allows(api().bearer(mint(&["--email", "alice@corp.test"])));
    answer.user("alice").with("X-Scopes", "read restart").with("X-Podium-User-Email", "alice@corp.test");
    gatepost.allows(api().bearer(mint(&["--scope", "a", "--scope", "b"]))).with("X-Scopes", "a b");
    let claims = claims_of(&mint(&["--ttl-seconds", "90"]));
    assert_members(&claims, json!({"exp": claims["iat"].as_i64().unwrap() + 90, "token_kind": "user"}));
    let answer = gatepost.allows(api().cookie(mint(&["--cookie", "--group", "ci"])));
    answer.user("alice").with("X-Auth-Method", "oauth2").with("X-Groups", "ops ci");
}

#[test]
fn token_needs_a_secret_key() {
    let output = Setup::new().run(&["token", "alice"]);
    output.fails_with(&["SECRET_KEY"]);
    assert_eq!(output.stdout, "");
}

#[test]
fn health_succeeds_only_while_the_service_answers() {
    let setup = registry();
    let setup = setup.clone().env("GATEPOST_LISTEN", format!("unix:{}", setup.path("socket").display()));
    let gatepost = setup.serve();
    setup.run(&["health"]).success();
    setup.run(&["health", "--ready"]).success();
    drop(gatepost);
    setup.run(&["health"]).fails_with(&["socket"]);
}

#[test]
fn health_reaches_a_wildcard_address_and_fails_on_another_server() {
    let gatepost = registry().serve();
    let other = Mock::start();
    let health = |listen: String| Setup::new().env("GATEPOST_LISTEN", listen).run(&["health"]);
    health(gatepost.address.to_string().replace("127.0.0.1", "0.0.0.0")).success();
    health(other.url.replace("http://", "")).fails_with(&["404"]);
}

#[test]
fn completions_cover_the_commands_in_each_shell() {
    for shell in ["bash", "zsh", "fish", "elvish", "powershell"] {
        assert_has(&Setup::new().run(&["completions", shell]).success(), &["gatepost", "explain", "online"]);
    }
}

#[test]
fn help_and_version_work_and_a_wrong_command_exits_2() {
    let run = |argument| Setup::new().run(&[argument]);
    assert_has(
        &run("--help").success(),
        &["serve", "check", "explain", "keygen", "token", "health", "completions"],
    );
    assert_eq!(run("--version").success(), concat!("gatepost ", env!("CARGO_PKG_VERSION")));
    assert_eq!(run("sevre").code, Some(2));
}

#[test]
fn output_into_a_closed_pipe_is_no_panic() {
    for arguments in
        [&["keygen"][..], &["check"], &["completions", "bash"], &["token", "a"], &["explain", "/"]]
    {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let output = registry().command(arguments).stdout(writer).output().unwrap();
        assert!(matches!(output.status.code(), Some(0 | 1)), "{arguments:?}: {output:?}");
    }
}

#[test]
fn dev_mode_takes_no_real_settings_and_serves_on_loopback_only() {
    let setup = Setup::new().file(".env", "").flags(&["--dev"]);
    setup.run(&["serve", "--env-file", ".env"]).fails_with(&["config.conflict", "--dev"]);
    setup.run(&["serve", "--listen", "0.0.0.0:0"]).fails_with(&["config.invalid_value", "loopback"]);
    let gatepost = registry().flags(&["--dev"]).serve();
    gatepost.send(&api().bearer(LEGACY_TOKEN)).denied("auth.untrusted_token");
}

/// `serve --dev`, and the request in each `curl` line that it prints.
fn dev_service() -> (Gatepost, Vec<Request>) {
    let setup = Setup::new().flags(&["--dev", "--listen", "127.0.0.1:0"]);
    let gatepost = setup.serve();
    let lines = || {
        gatepost
            .stdout()
            .lines()
            .map(|line| line.trim().to_owned())
            .filter(|line| line.starts_with("curl "))
            .collect::<Vec<_>>()
    };
    wait_until("five commands are printed", || lines().len() == 5);
    let request = |line: &String| {
        let url = line.rsplit(' ').next().unwrap().trim_matches('\'');
        let target = url.strip_prefix(&format!("http://{}", gatepost.address)).expect("its own address");
        let headers =
            line.split("-H '").skip(1).map(|rest| rest.split('\'').next().unwrap().split_once(": ").unwrap());
        headers.fold(Request::get(target), |request, (name, value)| request.header(name, value))
    };
    let requests = lines().iter().map(request).collect();
    (gatepost, requests)
}

#[test]
fn dev_mode_prints_a_working_request_for_each_credential_with_throwaway_secrets() {
    let (gatepost, requests) = dev_service();
    let (next_run, _) = dev_service();
    let methods = ["oauth2", "federation-static", "network-trusted", "oauth2", "self-signed"];
    for (request, method) in requests.iter().zip(methods) {
        gatepost.send(request).allowed().with("X-Auth-Method", method);
        assert_eq!(next_run.send(request).status, 401);
    }
}
