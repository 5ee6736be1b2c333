//! Which user a caller matches.

use super::*;

#[test]
fn a_caller_matches_by_binding_then_external_id_then_user_name() {
    let users = [
        user(1, "ada").with_external_id("u-1").bound("u-1", "ada"),
        user(2, "bob").with_external_id("u-2"),
        user(3, "kim"),
        user(4, "dan").with_external_id("u-1"),
    ];
    let cases = [
        ("a binding comes before an externalId and a name", corp("u-1", "kim"), Some(1)),
        ("an externalId comes before a name", corp("u-2", "kim"), Some(2)),
        ("a name comes last", corp("u-9", "kim"), Some(3)),
        ("a name ignores case", corp("u-9", "KIM"), Some(3)),
        ("the Kelvin sign is no K", corp("u-9", "\u{212A}im"), None),
        ("an externalId is case-exact", corp("U-2", "eve"), None),
        ("a bound user is no other subject's", corp("u-9", "ada"), None),
        ("another issuer's subject and name match nobody", partner("u-2", "bob"), None),
        ("another issuer's subject has no binding", partner("u-1", "ada"), None),
        ("an SSO proxy's value is an externalId", sso_proxy("u-2"), Some(2)),
        ("an SSO proxy's value is a name, even of a bound user", sso_proxy("ada"), Some(1)),
        ("the registry's name matches, even a bound user", registry("ada"), Some(1)),
        ("the registry's name is no externalId", registry("u-2"), None),
        ("a static key is no user", named(CredentialKind::StaticKey, "kim"), None),
        ("a registered key is no user", named(CredentialKind::IssuedKey, "kim"), None),
    ];
    for (case, caller, expected) in cases {
        assert_eq!(Fixture::new(&users).matched(&caller), expected, "{case}");
    }
}

#[test]
fn a_shared_external_id_goes_to_the_same_name_then_a_deactivated_user_then_the_lowest_id() {
    let ada = user(1, "ada").with_external_id("u-1");
    let bob = user(2, "bob").with_external_id("u-1");
    let cases = [
        ("the same name", [ada.deactivated(), bob], "bob", 2),
        ("a deactivated user", [ada, bob.deactivated()], "eve", 2),
        ("the lowest id", [ada, bob], "eve", 1),
        ("the lowest id, in any order of arrival", [bob, ada], "eve", 1),
    ];
    for (case, users, username, expected) in cases {
        assert_eq!(Fixture::new(&users).matched(&corp("u-1", username)), Some(expected), "{case}");
    }
}

#[test]
fn only_a_caller_of_the_scim_issuer_binds_a_user() {
    let cases = [
        (corp("u-1", "ada"), true),
        (partner("u-1", "ada"), false),
        (sso_proxy("ada"), false),
        (registry("ada"), false),
    ];
    for (first_caller, binds) in cases {
        let fixture = Fixture::new(&[user(1, "ada")]);
        fixture.matched(&first_caller);
        let is_pending = fixture.directory.pending_writes.lock().bindings.contains_key(&Uuid::from_u128(1));
        assert_eq!(is_pending, binds, "{first_caller:?}");
        let namesakes_user = fixture.matched(&corp("u-2", "ada"));
        assert_eq!(namesakes_user, if binds { None } else { Some(1) }, "{first_caller:?}");
    }
}

#[test]
fn a_binding_outlasts_a_new_name_on_either_side() {
    let fixture = Fixture::new(&[user(1, "ada")]);
    assert_eq!(fixture.matched(&corp("u-1", "ada")), Some(1));
    // The store's entry does not have the binding yet.
    fixture.apply(Event::UserSaved(user(1, "ada.king")));
    assert_eq!(fixture.matched(&corp("u-1", "countess")), Some(1));
}

#[test]
fn the_stores_binding_wins_over_this_replicas() {
    let cases = [
        ("the user is another subject's", user(1, "ada").bound("u-2", "ada"), None),
        ("the subject is another user's", user(2, "bob").bound("u-1", "bob"), Some(2)),
    ];
    for (case, stored, expected) in cases {
        let fixture = Fixture::new(&[user(1, "ada"), user(2, "bob")]);
        assert_eq!(fixture.matched(&corp("u-1", "ada")), Some(1));
        fixture.apply(Event::UserSaved(stored));
        assert_eq!(fixture.matched(&corp("u-1", "ada")), expected, "{case}");
    }
}
