//! Whom the directory refuses, and for how long its answer holds.

use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderValue};

use super::*;
use crate::check::Snapshot;
use crate::config::Provisioning;
use crate::credential::PathKind;
use crate::credential::directory::{CredentialOwner, SignInOrigin};
use crate::model::explain::Explanation;

const INACTIVE: Result<(), Reason> = Err(Reason::UserInactive);
const MULTI_TENANT: &str = "issuers.corp.primary = true\nmulti_tenant = true";

#[test]
fn a_deactivated_user_is_refused_under_every_name() {
    // SCIM calls her ada@corp.test, and her tokens call her ada.
    let ada = user(1, "ada@corp.test").with_external_id("x-1").bound("u-1", "ada");
    let bob = user(2, "bob").bound("u-2", "bob");
    let cases = [
        ("by her binding", corp("u-1", "countess"), INACTIVE),
        ("past a stale binding, by externalId", corp("x-1", "countess"), INACTIVE),
        ("past a stale binding, by userName", corp("u-9", "ada@corp.test"), INACTIVE),
        ("past a stale binding, by alias", corp("u-9", "ada"), INACTIVE),
        ("the registry's credential, by userName", registry("ada@corp.test"), INACTIVE),
        ("the registry's credential, by alias", registry("ada"), INACTIVE),
        ("an SSO proxy's caller, by externalId", sso_proxy("x-1"), INACTIVE),
        ("not a namesake who has a user of their own", corp("u-2", "ada"), ADMITTED),
        ("not a namesake at another issuer", partner("x-1", "ada"), ADMITTED),
        ("not a static key of that name", named(CredentialKind::StaticKey, "ada"), ADMITTED),
        ("not a stranger", corp("u-9", "eve"), ADMITTED),
    ];
    for (case, caller, expected) in cases {
        assert_eq!(Fixture::new(&[ada.deactivated(), bob]).verdict(&caller), expected, "{case}");
        assert_eq!(Fixture::new(&[ada, bob]).verdict(&caller), ADMITTED, "while she is active: {case}");
    }
}

#[test]
fn a_shared_external_id_refuses_a_caller_only_if_no_active_user_has_it() {
    let gone = user(1, "ada").with_external_id("u-1").bound("old-1", "ada").deactivated();
    let cases = [
        (
            "the caller's own user has it",
            user(2, "bob").with_external_id("u-1").bound("u-1", "bob"),
            ADMITTED,
        ),
        (
            "another active user has it",
            user(2, "kim").with_external_id("u-1").bound("old-2", "kim"),
            ADMITTED,
        ),
        ("the caller's own user lacks it", user(2, "bob").bound("u-1", "bob"), INACTIVE),
    ];
    for (case, other, expected) in cases {
        assert_eq!(Fixture::new(&[gone, other]).verdict(&corp("u-1", "bob")), expected, "{case}");
    }
}

#[test]
fn a_deactivated_users_alias_does_not_refuse_the_user_who_has_that_name() {
    let users =
        [user(1, "ada@corp.test").bound("u-1", "ada").deactivated(), user(2, "ada").bound("u-2", "ada")];
    for settings in ["issuers.corp.primary = true", ""] {
        let fixture = Fixture::with_settings(settings, &users);
        assert_eq!(fixture.verdict(&corp("u-2", "ada")), ADMITTED, "{settings}");
        assert_eq!(fixture.verdict(&registry("ada")), ADMITTED, "{settings}");
    }
}

#[test]
fn without_a_scim_issuer_a_deactivated_name_is_refused_at_every_issuer() {
    let users = [user(1, "ada").deactivated(), user(2, "corp:ada").bound("u-2", "ada")];
    let cases = [
        ("a caller with no user", partner("u-1", "ada"), INACTIVE),
        ("a caller with a user of their own", corp("u-2", "ada"), INACTIVE),
        ("another name", partner("u-1", "bob"), ADMITTED),
    ];
    for (case, caller, expected) in cases {
        assert_eq!(Fixture::with_settings("", &users).verdict(&caller), expected, "{case}");
    }
}

#[test]
fn a_tenant_must_be_known_and_active_and_may_require_provisioning() {
    let fixture = Fixture::with_settings(MULTI_TENANT, &[user(1, "ada").deactivated()]);
    fixture.apply(Event::TenantSaved(Tenant::new("open")));
    fixture.apply(Event::TenantSaved(Tenant { active: false, ..Tenant::new("closed") }));
    fixture.apply(Event::TenantSaved(Tenant {
        provisioning: Some(Provisioning::Scim),
        ..Tenant::new("strict")
    }));
    let cases = [
        (None, INACTIVE),
        (Some("open"), ADMITTED),
        (Some("closed"), Err(Reason::UnknownTenant)),
        (Some("unknown"), Err(Reason::UnknownTenant)),
        (Some("strict"), Err(Reason::NotProvisioned)),
    ];
    for (organization, expected) in cases {
        // Each is an account of its own, because a deactivation follows an account into other tenants.
        let subject = organization.unwrap_or("u-1");
        let caller = Identity { organization: organization.map(String::from), ..corp(subject, "ada") };
        assert_eq!(fixture.verdict(&caller), expected, "{organization:?}");
    }
}

#[test]
fn the_registrys_caller_gets_a_namesakes_groups_only_with_a_single_tenant() {
    let cases = [
        ("issuers.corp.primary = true", registry("ada"), "ops"),
        (MULTI_TENANT, registry("ada"), ""),
        (MULTI_TENANT, corp("u-1", "ada"), "ops"),
    ];
    for (settings, caller, expected) in cases {
        let ada = user(1, "ada");
        let group = Uuid::from_u128(7);
        let fixture = Fixture::with_settings(settings, &[ada]);
        fixture.apply(Event::GroupSaved { id: group, name: "ops".into() });
        fixture.apply(Event::MembersAdded { group, users: vec![ada.id] });
        let status = fixture.directory.account_status(&caller, &fixture.settings, NOW).unwrap();
        assert_eq!(status.groups.join(","), expected, "{settings}: {caller:?}");
    }
}

/// The one credential that these tests issue.
const SECRET: &str = "stgm_secret";

/// The caller who presents that credential.
fn bearer_of(credential: CredentialKind) -> Identity {
    Identity { credential, issued_credential: Some(Digest::of(SECRET.as_bytes())), ..corp("u-1", "ada") }
}

/// A directory that issued that credential at [`NOW`]. A session's use is recorded every 30 s, so it is idle
/// 630 s after its last recorded use.
fn with_credential(expires: Timestamp) -> Fixture {
    let fixture = Fixture::with_settings("issuers.corp.primary = true\nsession.idle_seconds = 600", &[]);
    let owner = Arc::new(CredentialOwner::named(SignInOrigin::of(&corp("u-1", "ada"), NOW), "ada"));
    fixture.apply(Event::CredentialIssued {
        digest: Digest::of(SECRET.as_bytes()),
        owner,
        expires,
        last_used: NOW,
    });
    fixture
}

#[test]
fn a_key_is_good_until_the_second_in_which_it_expires() {
    let expires = NOW + 5000;
    let fixture = with_credential(expires);
    let key = bearer_of(CredentialKind::IssuedKey);
    for (now, expected) in [(NOW, Ok(expires)), (expires - 1, Ok(expires)), (expires, Err(Reason::Expired))] {
        assert_eq!(fixture.good_until(&key, now), expected, "at {now}");
    }
}

#[tokio::test]
async fn a_cached_key_expires_though_nothing_else_changes() {
    let expires = NOW + 4;
    let Fixture { directory, settings } = with_credential(expires);
    let snapshot = Snapshot::new(settings, Some(directory), None, None);
    let bearer = HeaderValue::try_from(format!("Bearer {SECRET}")).unwrap();
    let headers = HeaderMap::from_iter([(AUTHORIZATION, bearer)]);
    let authenticate = async |now| {
        let path = PathKind { api: true, ..PathKind::default() };
        let caller = snapshot.chain.authenticate(&headers, path, now, &mut Explanation::default()).await;
        caller.map_err(|denial| denial.reason)
    };

    let first = authenticate(NOW).await.unwrap();
    let cached = authenticate(expires - 1).await.unwrap();
    assert!(Arc::ptr_eq(&first, &cached));
    assert_eq!(authenticate(expires).await.err(), Some(Reason::Expired));
}

#[test]
fn a_session_ends_when_it_is_idle_or_expires() {
    const ENDED: Result<u64, Reason> = Err(Reason::BadCookie);
    // Each case lists its checks, and the last one's answer. Times are seconds since the session began.
    let cases: [(&str, &[u64], _); 8] = [
        ("checked again when a use is next recorded", &[29], Ok(30)),
        ("a use is recorded", &[30], Ok(60)),
        ("not yet idle", &[629], Ok(659)),
        ("idle", &[630], ENDED),
        ("a use that was not recorded still has its idle time", &[29, 629], Ok(659)),
        ("a refused use does not revive it", &[630, 631], ENDED),
        ("in use up to its expiry", &[500, 999], Ok(1000)),
        ("expired while in use", &[500, 999, 1000], ENDED),
    ];
    for (case, checks, expected) in cases {
        let fixture = with_credential(NOW + 1000);
        let session = bearer_of(CredentialKind::Cookie);
        let mut answers: Vec<_> = checks.iter().map(|age| fixture.good_until(&session, NOW + age)).collect();
        assert_eq!(answers.pop(), Some(expected.map(|age| NOW + age)), "{case}");
    }
}

#[test]
fn a_sessions_use_is_shared_between_replicas() {
    let digest = Digest::of(SECRET.as_bytes());
    let fixture = with_credential(NOW + 5000);
    fixture.apply(Event::SessionUsed { digest, at: NOW + 600 });
    assert_eq!(fixture.good_until(&bearer_of(CredentialKind::Cookie), NOW + 1200), Ok(NOW + 1230));
    assert_eq!(fixture.directory.pending_writes.lock().session_uses.get(&digest), Some(&(NOW + 1200)));
}

#[test]
fn a_revoked_credential_is_refused_and_only_a_minted_token_may_be_unknown() {
    let cases = [
        (CredentialKind::Cookie, Err(Reason::Revoked)),
        (CredentialKind::IssuedKey, Err(Reason::Revoked)),
        (CredentialKind::SelfSigned, ADMITTED),
    ];
    for (kind, when_unknown) in cases {
        let caller = bearer_of(kind);
        assert_eq!(Fixture::new(&[]).verdict(&caller), when_unknown, "{kind:?}");
        for fixture in [Fixture::new(&[]), with_credential(NOW + 1000)] {
            fixture.apply(Event::CredentialRevoked {
                digest: Digest::of(SECRET.as_bytes()),
                expires: NOW + 1000,
            });
            assert_eq!(fixture.verdict(&caller), Err(Reason::Revoked), "{kind:?}");
        }
    }
}

#[test]
fn a_stale_view_admits_nobody() {
    let unavailable = Some(Reason::DirectoryUnavailable);
    let cases = [
        ("at the limit", NOW - 60, None),
        ("past the limit", NOW - 61, unavailable),
        ("after the clock was set back", NOW + 5, None),
        ("before the first view", 0, unavailable),
    ];
    let fixture = Fixture::with_settings("limits.stale_directory_seconds = 60", &[]);
    for (case, synced_at, expected) in cases {
        fixture.directory.synced_at.store(synced_at, SeqCst);
        let refusal = fixture.directory.generation(&fixture.settings, NOW).err();
        assert_eq!(refusal.map(|denial| denial.reason), expected, "{case}");
    }
}
