//! A build that has the `directory` feature but not `saml`.

use crate::kit::*;
use crate::sign_in::visitor::world;
use crate::support::Output;

#[track_caller]
fn assert_refuses_saml(output: Output) {
    assert_ne!(output.code, Some(0), "{output:#?}");
    let printed = output.stdout + &output.stderr;
    assert_has(&printed, &["config.invalid_value", "saml.okta", "`saml` feature"]);
    assert_lacks(&printed, &["config.unknown_key"]);
}

#[test]
fn a_saml_provider_in_the_file_is_refused() {
    let world = world("primary = true\n[saml.okta]\nidp_entity_id = 'https://idp.test'");
    for command in ["check", "serve"] {
        assert_refuses_saml(world.setup.run(&[command]));
    }
}

#[test]
fn a_saml_provider_in_a_variable_is_refused() {
    let world = world("primary = true").env("GATEPOST_SAML__OKTA__IDP_ENTITY_ID", "https://idp.test");
    assert_refuses_saml(world.setup.run(&["check"]));
}
