//! Which credentials a revocation refuses, and which keys each cause revokes.

use super::*;

const REVOKED: Result<(), Reason> = Err(Reason::Revoked);

#[test]
fn a_revocation_refuses_what_was_issued_through_its_second() {
    let fixture = Fixture::new(&[]);
    let ada = user(1, "ada").bound("u-1", "ada");
    fixture.revoke(ada.revocation_keys(), NOW - 10);
    // Neither an earlier revocation that arrives later, nor one of another key, moves the time back.
    fixture.revoke(ada.revocation_keys(), NOW - 50);
    fixture.revoke([lookup_key::external_id(DEFAULT_TENANT_ID, "u-1")], NOW - 50);
    let cases = [
        ("before", corp("u-1", "ada"), Some(NOW - 11), REVOKED),
        ("in the same second", corp("u-1", "ada"), Some(NOW - 10), REVOKED),
        ("after", corp("u-1", "ada"), Some(NOW - 9), ADMITTED),
        ("without iat", corp("u-1", "ada"), None, REVOKED),
        ("without iat, to someone else", corp("u-2", "bob"), None, ADMITTED),
        ("by an SSO proxy", sso_proxy("ada"), None, ADMITTED),
    ];
    for (case, caller, issued_at, expected) in cases {
        assert_eq!(fixture.verdict(&Identity { issued_at, ..caller }), expected, "{case}");
    }
}

/// Revokes `keys` in an empty directory, and names the credentials of a fixed set that are then refused. Each
/// has one thing in common with the user `ada`, who has the `externalId` `x-1` and is bound to `u-1` as `alias`.
fn refused_after_revoking(keys: Vec<Digest>) -> String {
    let credentials = [
        ("subject", corp("u-1", "other")),
        ("id", corp("x-1", "other")),
        ("name", corp("other", "ada")),
        ("registry-name", registry("ada")),
        ("registry-alias", registry("alias")),
        ("new-name", corp("other", "ada.king")),
        ("partner", partner("u-1", "ada")),
    ];
    let fixture = Fixture::new(&[]);
    fixture.revoke(keys, NOW);
    let refused = credentials.iter().filter(|(_, caller)| fixture.verdict(caller) == REVOKED);
    refused.map(|(label, _)| *label).collect::<Vec<_>>().join(" ")
}

const ALL_OF_ADAS: &str = "subject id name registry-name registry-alias";

fn unbound_ada() -> UserEntry {
    user(1, "ada").with_external_id("x-1")
}

fn bound_ada() -> UserEntry {
    unbound_ada().bound("u-1", "alias")
}

#[test]
fn saving_a_user_revokes_what_the_change_cuts_off() {
    let ada = unbound_ada();
    let renamed = user(1, "ada.king").with_external_id("x-1");
    let with_new_id = ada.with_external_id("x-2");
    let cases = [
        ("created", vec![], ada, ""),
        ("created deactivated", vec![], ada.deactivated(), "id name registry-name"),
        ("unchanged", vec![bound_ada()], ada, ""),
        ("deactivated", vec![bound_ada()], ada.deactivated(), ALL_OF_ADAS),
        ("deactivated again", vec![bound_ada().deactivated()], ada.deactivated(), ""),
        ("reactivated", vec![bound_ada().deactivated()], ada, ""),
        (
            "renamed while deactivated",
            vec![ada.deactivated()],
            renamed.deactivated(),
            "id name registry-name new-name",
        ),
        ("renamed while bound", vec![bound_ada()], renamed, "registry-name"),
        ("renamed while unbound", vec![ada], renamed, "name registry-name"),
        ("a new id while bound", vec![bound_ada()], with_new_id, ""),
        ("a new id while unbound", vec![ada], with_new_id, "id"),
        (
            "a new id in place of a shared one",
            vec![ada, user(2, "bob").with_external_id("x-1")],
            with_new_id,
            "",
        ),
    ];
    for (case, users, saved, expected) in cases {
        let keys = Fixture::new(&users).directory.view.read().keys_revoked_by_saving(saved);
        assert_eq!(refused_after_revoking(keys), expected, "{case}");
    }
}

#[test]
fn an_admin_may_name_a_user_in_any_way() {
    let scim_id = Uuid::from_u128(1).to_string();
    let cases = [
        (scim_id.as_str(), ALL_OF_ADAS),
        ("ADA", ALL_OF_ADAS),
        ("alias", ALL_OF_ADAS),
        ("x-1", ALL_OF_ADAS),
        ("u-1", ALL_OF_ADAS),
        ("corp:u-1", ALL_OF_ADAS),
        ("partner:u-1", "partner"),
        ("ada.king", "new-name"),
        ("stranger", ""),
    ];
    let fixture = Fixture::new(&[bound_ada()]);
    for (named, expected) in cases {
        let keys = fixture.directory.keys_of_named_user(named, DEFAULT_TENANT_ID, &fixture.settings);
        assert_eq!(refused_after_revoking(keys), expected, "{named}");
    }
}

#[test]
fn an_alias_names_nobody_if_it_is_another_users_name() {
    let fixture = Fixture::new(&[bound_ada(), user(2, "alias")]);
    let keys = fixture.directory.keys_of_named_user("alias", DEFAULT_TENANT_ID, &fixture.settings);
    assert_eq!(refused_after_revoking(keys), "registry-alias");
}

#[test]
fn a_callers_own_logout_spares_a_namesakes_tokens_from_the_issuer() {
    let known_as_ada = user(2, "bob").bound("u-2", "ada");
    let cases = [
        ("the user", vec![bound_ada()], corp("u-1", "alias"), "subject registry-name registry-alias"),
        (
            "her userName is disputed",
            vec![bound_ada(), known_as_ada],
            corp("u-1", "alias"),
            "subject registry-alias",
        ),
        ("a namesake", vec![bound_ada()], corp("u-9", "ada"), "registry-name"),
        ("a namesake at another issuer", vec![bound_ada()], partner("u-1", "ada"), "partner"),
        ("the registry's caller", vec![bound_ada()], registry("ada"), "registry-name"),
        ("the registry's caller, named like her id", vec![bound_ada()], registry("x-1"), ""),
    ];
    for (case, users, caller, expected) in cases {
        let fixture = Fixture::new(&users);
        let found = fixture.directory.match_caller(&caller, &fixture.settings).unwrap();
        let keys = fixture.directory.keys_of_caller(&caller, found.lookup_keys.unwrap(), found.user);
        assert_eq!(refused_after_revoking(keys), expected, "{case}");
    }
}
