//! Compares a service that has a credential cache with one that has none, while time passes and the directory changes.

use std::collections::{BTreeSet, HashMap};
use std::pin::Pin;
use std::sync::Arc;

use http::HeaderMap;
use parking_lot::Mutex;
use serde_json::json;

use super::{Random, for_each_seed};
use crate::check::Snapshot;
use crate::config::Settings;
use crate::credential::directory::{
    AccountStatus, CredentialOwner, DirectoryLookup, KEY_PREFIX, SESSION_MEMBER, session_digest,
};
use crate::fuzzing::fixture::{self, NOW, TestRequest};
use crate::model::denial::{Denial, Reason};
use crate::model::explain::Explanation;
use crate::model::identity::Identity;
use crate::util::clock::Timestamp;
use crate::util::secret::Digest;

const USERS: [&str; 3] = ["ann", "bob", "cy"];
const COOKIE_SECONDS: u64 = 40;

#[derive(Default)]
struct FakeDirectory {
    records: Mutex<Records>,
}

#[derive(Default)]
struct Records {
    generation: u64,
    is_stale: bool,
    users: HashMap<&'static str, UserRecord>,
}

#[derive(Clone)]
struct UserRecord {
    groups: Vec<String>,
    refused_from: Timestamp,
}

impl DirectoryLookup for FakeDirectory {
    fn has_view(&self) -> bool {
        true
    }

    fn view_age(&self, _: Timestamp) -> u64 {
        0
    }

    fn apply_settings(&self, _: &Settings) {}

    fn generation(&self, _: &Settings, _: Timestamp) -> Result<u64, Denial> {
        let records = self.records.lock();
        if records.is_stale {
            Err(Reason::DirectoryUnavailable.because("stale"))
        } else {
            Ok(records.generation)
        }
    }

    fn account_status(
        &self,
        identity: &Identity,
        _: &Settings,
        now: Timestamp,
    ) -> Result<AccountStatus, Denial> {
        let record = self.records.lock().users.get(&*identity.username).cloned();
        let UserRecord { groups, refused_from: good_until } =
            record.unwrap_or(UserRecord { groups: Vec::new(), refused_from: Timestamp::MAX });
        if now < good_until {
            Ok(AccountStatus {
                groups: groups.into_iter().map(Arc::from).collect(),
                lost: Default::default(),
                good_until,
            })
        } else {
            Err(Reason::Revoked.because("ended"))
        }
    }

    fn owner(&self, secret: &Digest) -> Option<Arc<CredentialOwner>> {
        let secrets =
            |user: &str| [Digest::of(format!("{KEY_PREFIX}{user}").as_bytes()), session_digest(user)];
        let user = USERS.into_iter().find(|user| secrets(user).contains(secret))?;
        let scopes = (*secret != session_digest(user)).then_some(["tell-time"]);
        let owner = json!({
            "origin": {"authenticated_at": NOW}, "username": user, "groups": [], "scopes": scopes,
            "ditto_subjects": [], "headers": [],
        });
        serde_json::from_value(owner).ok()
    }

    fn catch_up(&self) -> Pin<Box<dyn Future<Output = Result<(), Denial>> + Send + '_>> {
        Box::pin(async { Ok(()) })
    }
}

fn random_groups(random: &mut Random) -> Vec<String> {
    random.list(2, |random| random.pick(&["dev", "ops", "a b"]).to_owned())
}

/// The headers of a credential of any kind, whose validity begins and ends within about a minute of `now`.
fn random_credential(random: &mut Random, now: Timestamp) -> HeaderMap {
    let user = random.pick(&USERS);
    let groups = random_groups(random);
    let start = now + random.rng.u64(..50);
    let mut claims =
        json!({"sub": user, "username": user, "groups": groups, "aud": ["registry", "mcp-registry"]});
    let cookie = fixture::signed_cookie(&fixture::base64url(claims.to_string()), start - 10);
    claims["nbf"] = start.into();
    claims["exp"] = (now + random.rng.u64(..60) - 20).into();
    let mut issued_by = |issuer: &str| {
        claims["iss"] = issuer.into();
        claims.to_string().into_bytes()
    };
    let self_signed = fixture::self_signed_token(br#"{"alg":"HS256"}"#, &issued_by("mcp-auth-server"));
    match random.below(10) {
        8 => fixture::bearer(format!("{KEY_PREFIX}{user}")),
        9 => fixture::session_cookie(&fixture::signed_cookie(
            &fixture::base64url(json!({SESSION_MEMBER: user}).to_string()),
            now,
        )),
        0 => fixture::bearer(fixture::STATIC_KEY),
        1 => fixture::bearer(random.mutated(self_signed.as_bytes())),
        2 | 3 => fixture::bearer(self_signed),
        4 | 5 => fixture::bearer(fixture::issuer_token(br#"{"alg":"EdDSA"}"#, &issued_by(fixture::ISSUER))),
        _ => fixture::session_cookie(&cookie),
    }
}

/// A bearer's value presented as a cookie, or a cookie's as a bearer.
fn as_other_kind(headers: &HeaderMap) -> HeaderMap {
    let value = headers.values().next().and_then(|value| value.to_str().ok()).unwrap_or_default();
    match value.strip_prefix("Bearer ") {
        Some(token) => fixture::session_cookie(token),
        None => fixture::bearer(value.split_once('=').unwrap_or_default().1),
    }
}

struct CheckOutcome {
    answer: Result<HeaderMap, Reason>,
    was_cache_hit: bool,
}

fn check(request: &TestRequest, snapshot: &Snapshot) -> CheckOutcome {
    let mut explanation = Explanation::default();
    let verdict = request.check(snapshot, &mut explanation).verdict;
    CheckOutcome {
        answer: verdict.map(|allow| allow.headers.into()).map_err(|denial| denial.reason),
        was_cache_hit: explanation.cache_hit == Some(true),
    }
}

#[test]
fn cached_answer_equals_uncached_answer() {
    let mut hits = 0;
    let mut outcomes = BTreeSet::new();
    for_each_seed(16, |random| {
        let directory = Arc::new(FakeDirectory::default());
        let lookup = (!random.one_in(3)).then(|| directory.clone() as Arc<dyn DirectoryLookup>);
        let snapshot_with_cache_of = |bytes| {
            let mut settings = fixture::settings();
            settings.limits.token_cache_bytes = bytes;
            settings.credentials.cookie_max_age = COOKIE_SECONDS;
            Snapshot::new(settings, lookup.clone(), None, None)
        };
        let with_cache = snapshot_with_cache_of(1 << 20);
        let without_cache = snapshot_with_cache_of(0);
        let credentials: Vec<_> = (0..5).map(|_| random_credential(random, NOW)).collect();
        // Every credential is checked in every second, so that no edge is stepped over.
        for now in NOW..NOW + 85 {
            directory.records.lock().is_stale = random.one_in(30);
            if random.one_in(5) {
                let mut records = directory.records.lock();
                records.generation += 1;
                let user = random.pick(&USERS);
                let record =
                    UserRecord { groups: random_groups(random), refused_from: now + random.rng.u64(..30) };
                records.users.insert(user, record);
            }
            for credential in &credentials {
                let mut headers =
                    if random.one_in(10) { as_other_kind(credential) } else { credential.clone() };
                if random.one_in(5) {
                    headers.extend(random.pick(&credentials));
                }
                let url = random.pick(&["/api/servers", "/api/admin/x", "/clock/mcp"]).as_bytes();
                let body = random.pick(&[r#"{"method":"ping"}"#, r#"{"method":"tools/list"}"#]).as_bytes();
                let request = TestRequest { url, headers, body, now };
                let cached = check(&request, &with_cache);
                let uncached = check(&request, &without_cache);
                assert_eq!(cached.answer, uncached.answer, "{:?} after {} s", request.headers, now - NOW);
                assert!(!uncached.was_cache_hit);
                hits += usize::from(cached.was_cache_hit);
                outcomes.insert(format!("{:?}", uncached.answer.map(|_| ())));
            }
        }
    });
    assert!(hits > 1000, "{hits}");
    for outcome in ["Ok", "Expired", "NotYetValid", "BadCookie", "Revoked", "GroupMissing", "McpNotGranted"] {
        assert!(outcomes.iter().any(|seen| seen.contains(outcome)), "no {outcome} in {outcomes:?}");
    }
}
