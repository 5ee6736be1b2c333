//! Files and variables as operators really save them.

use crate::kit::*;

/// One text as each editor and shell writes it.
fn saved_forms(text: &str) -> [Vec<u8>; 6] {
    let windows = text.replace('\n', "\r\n");
    let marked = format!("\u{feff}{windows}");
    [
        text.replace('\n', "\r").into(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.into(),
        marked.into(),
    ]
}

#[test]
fn every_kind_of_file_reads_the_same_in_every_encoding() {
    let corp = Idp::start_tls();
    let partner = Idp::start();
    let issuers =
        corp.table("corp") + "ca_file = 'ca.pem'\n" + &partner.table("partner") + "jwks_file = 'jwks.json'\n";
    let files = [
        (
            CONFIG_FILE,
            format!(
                "secret_key_file = 'secret'\n[assertion]\nkey_file = 'key.pem'\naudience = 'a'\n{issuers}"
            ),
        ),
        (".env", "REGISTRY_API_KEYS_FILE=keys.json\nREGISTRY_STATIC_TOKEN_AUTH_ENABLED=true\n".into()),
        (SCOPES_FILE, "group_mappings:\n  équipe:\n    - déployer\n".into()),
        ("secret", format!("{SECRET_KEY}\n")),
        ("keys.json", format!("{:#}\n", json!({"deploy": {"key": DEPLOY_KEY, "groups": ["équipe"]}}))),
        ("ca.pem", corp.ca_pem.clone()),
        ("jwks.json", partner.key.jwks() + "\n"),
        ("key.pem", Setup::new().run(&["keygen", "--assertion"]).stdout),
    ];
    for form in 0..saved_forms("").len() {
        let setup = Setup::new().env("GATEPOST_PUBLIC_URL", "https://registry.test");
        let setup =
            setup.flags(&["--config", CONFIG_FILE, "--env-file", ".env", "--scopes-file", SCOPES_FILE]);
        let gatepost = files
            .iter()
            .fold(setup, |setup, (name, text)| setup.file(name, &saved_forms(text)[form]))
            .serve();
        assert_eq!(gatepost.allows(api().bearer(DEPLOY_KEY)).json()["scopes"], json!(["déployer"]));
        for token in [self_signed(json!({})), corp.token(json!({})), partner.token(json!({}))] {
            gatepost.allows(api().bearer(token));
        }
    }
}

#[test]
fn legacy_code_page_is_refused_with_its_line() {
    let output = registry().scopes(b"group_mappings:\n  \xe9quipe: [a]\n").run(&["check"]);
    output.fails_with(&["config.unreadable_file", SCOPES_FILE, "line 2", "UTF-8"]);
}

#[test]
fn text_pasted_from_a_web_page_is_refused_with_its_line() {
    let mapping = |entry: &str| registry().scopes(format!("group_mappings:\n{entry}\n")).run(&["check"]);
    mapping("  Domain\u{a0}Users: ['“a”']").success();
    for (entry, cause) in [
        ("\u{a0}\u{a0}ci: [a]", "no-break space"),
        ("  ci:\u{a0}[a]", "no-break space"),
        ("  ci: a\u{a0}", "no-break space"),
        ("  “ci”: [a]", "typographic quotes"),
    ] {
        mapping(entry).fails_with(&["config.invalid_syntax", "line 2", cause]);
    }
    let output = registry().config("\nworkers =\u{a0}1").run(&["check"]);
    output.fails_with(&["config.invalid_syntax", "line 2", "no-break space"]);
}

#[test]
fn list_without_brackets_is_not_taken_for_one_name() {
    let check = |tools: &str| registry().scopes(format!("s:\n- server: a\n  tools: {tools}")).run(&["check"]);
    check("['now, ping']").success();
    check("now, ping").fails_with(&["config.invalid_scopes", "tools", "[a, b]"]);
}

#[test]
fn yaml_names_stay_as_written() {
    let names = ["007", "1.10", "1e3", "0x1F", "no", "True", "2024-01-02", "12:30"];
    let mappings: String = names.iter().map(|name| format!("  {name}: [{name}]\n")).collect();
    let gatepost = registry().scopes(format!("group_mappings:\n{mappings}")).serve();
    gatepost.allows(api().bearer(self_signed(json!({"groups": names})))).with("X-Scopes", &names.join(" "));
    gatepost.allows(api().bearer(self_signed(json!({"groups": ["7", "1.1", "false"]})))).with("X-Scopes", "");
}

#[test]
fn yaml_anchors_merges_and_comments_are_understood() {
    let scopes = "---\n# Shared\na:\n  - &rule {server: clock, methods: [initialize]}  # note\nb:\n  - <<: *rule\n    server: notes\n";
    let gatepost = registry().scopes(scopes).serve();
    let token = self_signed(json!({"scope": "b"}));
    gatepost.allows(get("/notes/mcp").bearer(&token));
    gatepost.refuses(get("/clock/mcp").bearer(&token), "mcp_not_granted");
}

#[test]
fn switch_takes_each_usual_word() {
    for (words, exit_code) in [
        (["True", "1", "YES", "on", "\"true\"", "true\r"], 0),
        (["False", "0", "no", "OFF", "'false'", ""], 1),
    ] {
        for word in words {
            let setup = registry().env("REGISTRY_STATIC_TOKEN_AUTH_ENABLED", word);
            let output = setup.run(&[
                "explain",
                "/api/a",
                "--json",
                "-H",
                &format!("Authorization: Bearer {DEPLOY_KEY}"),
            ]);
            assert_eq!(output.code, Some(exit_code), "{word}");
            assert_eq!(output.stdout.parse::<Value>().unwrap()["allowed"], exit_code == 0);
        }
    }
}

#[test]
fn quotes_and_line_ends_that_an_env_file_left_are_removed() {
    let gatepost = registry()
        .env("SECRET_KEY", format!("\"{SECRET_KEY}\"\r"))
        .env("REGISTRY_API_TOKEN", format!(" {LEGACY_TOKEN}\n"))
        .env("REGISTRY_API_KEYS", format!("'{}'", named_key("deploy", DEPLOY_KEY)))
        .serve();
    for token in [LEGACY_TOKEN, DEPLOY_KEY, &self_signed(json!({}))] {
        gatepost.allows(api().bearer(token));
    }
}

#[test]
fn registrys_env_file_works_with_its_comments_references_and_other_lines() {
    let env_file = format!(
        "# Registry\n\nexport SECRET_KEY = \"{SECRET_KEY}\"  # shared\nADMIN_PASSWORD=pa$word\nUNUSED=\n\
         REGISTRY_STATIC_TOKEN_AUTH_ENABLED=${{STATIC:-true}}\nBASE=/gw\nROOT_PATH=${{BASE}}\n\
         REGISTRY_API_TOKEN='$kept#as-written'\nREGISTRY_API_KEYS='{:#}'\n",
        json!({"deploy": {"key": DEPLOY_KEY, "groups": ["ci"]}})
    );
    let gatepost = Setup::new().file(".env", env_file).flags(&["--env-file", ".env"]).serve();
    for token in ["$kept#as-written", DEPLOY_KEY, &self_signed(json!({}))] {
        gatepost.allows(get("/gw/api/servers").bearer(token));
    }
}

#[test]
fn env_file_value_that_would_be_misread_is_refused_with_its_line() {
    for value in ["$(openssl rand -hex 32)".into(), format!("{SECRET_KEY}$tail"), format!("“{SECRET_KEY}”")]
    {
        let output =
            Setup::new().file(".env", format!("\nSECRET_KEY={value}")).run(&["check", "--env-file", ".env"]);
        output.fails_with(&["config.invalid_value", "SECRET_KEY", "line 2"]);
    }
}

#[test]
fn empty_secret_file_is_not_an_unset_secret() {
    let output = Setup::new().file("secret", "\n").env("SECRET_KEY_FILE", "secret").run(&["check"]);
    output.fails_with(&["config.", "SECRET_KEY_FILE", "empty"]);
}
