//! `[saml.<name>]`.

use super::idp::*;
use super::site::*;
use crate::kit::*;

const RSA_1024_CERTIFICATE: &str = "
    MIIB9DCCAV2gAwIBAgIUeL/kuuEy2XbTzJg5m+cTEJnfG04wDQYJKoZIhvcNAQELBQAwDDEKMAgGA1UEAwwBdzAeFw0yNjEyMjEx
    NjI3MzNaFw0yNjEyMjIxNjI3MzNaMAwxCjAIBgNVBAMMAXcwgZ8wDQYJKoZIhvcNAQEBBQADgY0AMIGJAoGBAO6duVf6NDLoQLnm
    Kn5RPeJHYC1XHgfMFoFIaUBIoHWZz026kiGjk/vjSbuhsC9HFE7xj73P1JLQ943yUN0NDY6BoCAlQe39gEIfw9m/r9+tmLGmUK1s
    wrbf5ZH5CKhS42/279+Qyg+QELCLeB8d3HjIhUDk+muRK1/0gihKLCLzAgMBAAGjUzBRMB0GA1UdDgQWBBRhhpiWg8k513qdB9LV
    q5/51RPj6zAfBgNVHSMEGDAWgBRhhpiWg8k513qdB9LVq5/51RPj6zAPBgNVHRMBAf8EBTADAQH/MA0GCSqGSIb3DQEBCwUAA4GB
    ADDxa4X1WjQ1Iok2Ra6pOMQVlZRjHSBEDzpejOwmx+R6npFwX3xeDCGDGeemgoDec5/If17MVDkXH80Lo90Q4CkfReTT8lMir2rW
    yX1JNI9StoT4LCKCP1+PkbImg3HM1Nj7cGWLdWMJ69j5SGBpHFNR0cHQbIxmWq9w7dXNFYoJ";

fn check(world: World) -> crate::support::Output {
    world.setup.run(&["check"])
}

#[test]
fn oxides_settings_work_as_they_are_and_the_key_is_never_shown() {
    let data = base64(metadata(&[&KEY]));
    let key = base64(OTHER_KEY.pair.serialize_der());
    let provider = json!({
        "description": "The company's Okta",
        "idp_metadata_source": {"type": "base64_encoded_xml", "data": data},
        "idp_entity_id": ENTITY,
        "sp_client_id": AUDIENCE,
        "acs_url": ACS,
        "slo_url": ACS,
        "technical_contact_email": "ops@example.com",
        "signing_keypair": {"public_cert": OTHER_KEY.certificate, "private_key": key},
        "group_attribute_name": "groups",
    });
    let world = world_of("").env("GATEPOST_SAML__OKTA", &provider.to_string());
    world.serve().sign_in();
    let shown = check(world).success();
    assert_has(&shown, &["saml.okta.signing_keypair.private_key = \"********\""]);
    assert_lacks(&shown, &[&key[64..128], &data[..64]]);
}

#[test]
fn given_metadata_must_be_usable() {
    let good = metadata(&[&KEY]);
    let none = "no signing certificate";
    let with = |document: &str| world("").setup.file("idp.xml", document).run(&["check"]);
    with(&good).success();
    with(&swap(&good, " use=\"signing\"", "")).success();
    with(&format!(
        "<EntitiesDescriptor xmlns='urn:oasis:names:tc:SAML:2.0:metadata'>{good}</EntitiesDescriptor>"
    ))
    .success();
    for (document, why) in [
        (metadata(&[]), none),
        (swap(&good, "\"signing\"", "\"encryption\""), none),
        (swap(&good, &KEY.certificate, RSA_1024_CERTIFICATE), none),
        (swap(&good, &KEY.certificate, "AAAA"), none),
        (swap(&good, &KEY.certificate, "AAAA"), "is damaged"),
        (swap(&good, &KEY.certificate, RSA_1024_CERTIFICATE), "2048 bits"),
        (swap(&good, &KEY.certificate, &format!("-----BEGIN CERTIFICATE-----\n{}", KEY.certificate)), "PEM"),
        (swap(&good, ENTITY, "urn:other"), "describes \"urn:other\""),
        (good.replace("HTTP-Redirect", "SOAP"), "HTTP-Redirect"),
        (swap(&good, "https://idp.test/sso", "http://idp.test/sso"), "plain http"),
        (swap(&good, "https://idp.test/sso", "javascript:sso"), "not an http"),
        (format!("<!DOCTYPE EntityDescriptor>{good}"), "DOCTYPE"),
    ] {
        with(&document).fails_with(&["config.invalid_value", "saml.okta.idp_metadata_source", why]);
    }
}

#[test]
fn each_wrong_setting_is_named() {
    let source = |text: &str| world_of(&table("okta", &format!("idp_metadata_source = {{ {text} }}")));
    let pair = |certificate: &str, key: &Key| {
        let world = world(&format!(
            "signing_keypair = {{ public_cert = '{certificate}', private_key_file = 'sp.key' }}"
        ));
        world.setup.write("sp.key", key.pair.serialize_pem());
        world
    };
    check(pair(&KEY.certificate, &KEY)).success();
    check(source("url = 'https://idp.test/m'")).success();
    for (world, words) in [
        (world_of("[saml.okta]"), ["config.missing_value", "saml.okta.idp_entity_id"]),
        (world_of("[saml.okta]"), ["config.missing_value", "saml.okta.sp_client_id"]),
        (source(""), ["config.missing_value", "idp_metadata_source"]),
        (source("type = 'url', path = 'idp.xml'"), ["config.conflict", "idp_metadata_source"]),
        (source("data = '<xml>'"), ["config.invalid_value", "not base64"]),
        (source("url = 'http://idp.test/m'"), ["config.invalid_issuer_scheme", "plain http"]),
        (world("acs_url = 'https://registry.test/acs'"), ["config.invalid_value", ACS]),
        (world("allow_idp_initated = true"), ["config.unknown_key", "allow_idp_initiated"]),
        (world("signing_keypair = { public_cert = 'AAAA' }"), ["config.missing_value", "private_key"]),
        (pair("AAAA", &KEY), ["config.invalid_value", "public_cert"]),
        (pair(&EC_KEY.certificate, &EC_KEY), ["config.invalid_value", "private_key"]),
        (pair(&KEY.certificate, &OTHER_KEY), ["config.conflict", "not the key of public_cert"]),
        (world_of(&table("key", FROM_FILE)), ["config.invalid_value", "saml.key"]),
    ] {
        check(world).fails_with(&words);
    }
    for variable in ["GATEPOST_PUBLIC_URL", "SECRET_KEY", "GATEPOST_DIRECTORY__URL"] {
        world("").setup.without_env(variable).run(&["check"]).fails_with(&["sign-in needs it"]);
    }
}

#[test]
fn names_and_the_primary_are_shared_with_issuers() {
    let issuer = Idp::start();
    let beside = |ours: &str, name, theirs: &str| world(&format!("{ours}\n{}{theirs}", issuer.table(name)));
    check(beside("", "okta", "")).fails_with(&["config.conflict", "saml.okta", "issuers.okta"]);
    let primary = "primary = true";
    check(beside(primary, "corp", primary)).fails_with(&[
        "config.conflict",
        "saml.okta.primary",
        "issuers.corp",
    ]);
    for (ours, subject) in [("", "okta:ada@example.com"), (primary, "ada@example.com")] {
        let gatepost = beside(ours, "corp", "").serve();
        gatepost.allows(api().cookie(gatepost.sign_in())).with("X-Podium-User-Sub", subject);
        gatepost
            .allows(api().bearer(issuer.token(json!({"sub": "bob"}))))
            .with("X-Podium-User-Sub", "corp:bob");
    }
}
