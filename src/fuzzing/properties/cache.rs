//! A service that remembers against one that does not, while time passes and the directory changes.

use std::collections::{BTreeSet, HashMap};
use std::pin::Pin;
use std::sync::{Arc, Mutex};

use http::HeaderMap;
use serde_json::json;

use super::{Random, for_each_seed};
use crate::check::Snapshot;
use crate::config::Settings;
use crate::credential::directory::{
    AccountStatus, CredentialOwner, DirectoryLookup, KEY_PREFIX, SESSION_MEMBER, session_digest,
};
use crate::fuzzing::site::{self, Ask, NOW};
use crate::model::denial::{Denial, Reason};
use crate::model::explain::Explanation;
use crate::model::identity::Identity;
use crate::util::clock::Timestamp;
use crate::util::secret::Digest;

const USERS: [&str; 3] = ["ann", "bob", "cy"];
const COOKIE_SECONDS: u64 = 40;

#[derive(Default)]
struct Directory(Mutex<Records>);

#[derive(Default)]
struct Records {
    generation: u64,
    is_stale: bool,
    /// Each user's groups, and the second from which they are refused.
    users: HashMap<&'static str, (Vec<String>, Timestamp)>,
}

impl DirectoryLookup for Directory {
    fn has_view(&self) -> bool {
        true
    }

    fn generation(&self, _: &Settings, _: Timestamp) -> Result<u64, Denial> {
        let records = self.0.lock().unwrap();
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
        let record = self.0.lock().unwrap().users.get(&*identity.username).cloned();
        let (groups, good_until) = record.unwrap_or((Vec::new(), Timestamp::MAX));
        if now < good_until {
            Ok(AccountStatus { groups: groups.into_iter().map(Arc::from).collect(), good_until })
        } else {
            Err(Reason::Revoked.because("ended"))
        }
    }

    fn owner(&self, secret: &Digest) -> Option<Arc<CredentialOwner>> {
        let secrets =
            |user: &str| [Digest::of(format!("{KEY_PREFIX}{user}").as_bytes()), session_digest(user)];
        let user = USERS.into_iter().find(|user| secrets(user).contains(secret))?;
        let scopes = (*secret != session_digest(user)).then_some(["tell-time"]);
        let holder = json!({
            "origin": {"authenticated_at": NOW}, "username": user, "groups": [], "scopes": scopes,
            "ditto_subjects": [], "headers": [],
        });
        serde_json::from_value(holder).ok()
    }

    fn catch_up(&self) -> Pin<Box<dyn Future<Output = Result<(), Denial>> + Send + '_>> {
        Box::pin(async { Ok(()) })
    }
}

fn groups(random: &mut Random) -> Vec<String> {
    random.up_to(2, |random| random.pick(&["dev", "ops", "a b"]).to_owned())
}

/// One that begins and ends within about a minute of `now`.
fn credential(random: &mut Random, now: Timestamp) -> HeaderMap {
    let (user, groups, start) = (random.pick(&USERS), groups(random), now + random.0.u64(..50));
    let mut claims =
        json!({"sub": user, "username": user, "groups": groups, "aud": ["registry", "mcp-registry"]});
    let cookie = site::signed_cookie(&site::base64url(claims.to_string()), start - 10);
    (claims["nbf"], claims["exp"]) = (start.into(), (now + random.0.u64(..60) - 20).into());
    let mut issued_by = |issuer: &str| {
        claims["iss"] = issuer.into();
        claims.to_string().into_bytes()
    };
    let own = site::self_signed_token(br#"{"alg":"HS256"}"#, &issued_by("mcp-auth-server"));
    match random.below(10) {
        8 => site::bearer(format!("{KEY_PREFIX}{user}")),
        9 => site::session(&site::signed_cookie(
            &site::base64url(json!({SESSION_MEMBER: user}).to_string()),
            now,
        )),
        0 => site::bearer(site::STATIC_KEY),
        1 => site::bearer(random.damaged(own.as_bytes())),
        2 | 3 => site::bearer(own),
        4 | 5 => site::bearer(site::issuer_token(br#"{"alg":"EdDSA"}"#, &issued_by(site::ISSUER))),
        _ => site::session(&cookie),
    }
}

/// The same value, presented as the other kind of credential.
fn misplaced(headers: &HeaderMap) -> HeaderMap {
    let value = headers.values().next().and_then(|value| value.to_str().ok()).unwrap_or_default();
    match value.strip_prefix("Bearer ") {
        Some(token) => site::session(token),
        None => site::bearer(value.split_once('=').unwrap_or_default().1),
    }
}

#[test]
fn cached_answer_equals_uncached_answer() {
    let (mut hits, mut outcomes) = (0, BTreeSet::new());
    for_each_seed(16, |random| {
        let directory = Arc::new(Directory::default());
        let lookup = (!random.one_in(3)).then(|| directory.clone() as Arc<dyn DirectoryLookup>);
        let [cached, uncached] = [1 << 20, 0].map(|bytes| {
            let mut settings = site::settings();
            (settings.limits.token_cache_bytes, settings.credentials.cookie_max_age) =
                (bytes, COOKIE_SECONDS);
            Snapshot::new(settings, lookup.clone(), None, None)
        });
        let credentials: Vec<_> = (0..5).map(|_| credential(random, NOW)).collect();
        // Every credential in every second, so that no edge is stepped over.
        for now in NOW..NOW + 85 {
            directory.0.lock().unwrap().is_stale = random.one_in(30);
            if random.one_in(5) {
                let mut records = directory.0.lock().unwrap();
                records.generation += 1;
                records.users.insert(random.pick(&USERS), (groups(random), now + random.0.u64(..30)));
            }
            for own in &credentials {
                let mut headers = if random.one_in(10) { misplaced(own) } else { own.clone() };
                if random.one_in(5) {
                    headers.extend(random.pick(&credentials));
                }
                let url = random.pick(&["/api/servers", "/api/admin/x", "/clock/mcp"]).as_bytes();
                let body = random.pick(&[r#"{"method":"ping"}"#, r#"{"method":"tools/list"}"#]).as_bytes();
                let ask = Ask { url, headers, body, now };
                let [(remembered, was_hit), (fresh, fresh_was_hit)] = [&cached, &uncached].map(|snapshot| {
                    let mut explanation = Explanation::default();
                    let verdict = ask.of(snapshot, &mut explanation).verdict;
                    let answer = verdict
                        .map(|allow| http::HeaderMap::from(allow.headers))
                        .map_err(|denial| denial.reason);
                    (answer, explanation.cache_hit == Some(true))
                });
                assert_eq!(remembered, fresh, "{:?} after {} s", ask.headers, now - NOW);
                assert!(!fresh_was_hit);
                hits += usize::from(was_hit);
                outcomes.insert(format!("{:?}", fresh.map(|_| ())));
            }
        }
    });
    assert!(hits > 1000, "{hits}");
    for outcome in ["Ok", "Expired", "NotYetValid", "BadCookie", "Revoked", "GroupMissing", "McpNotGranted"] {
        assert!(outcomes.iter().any(|seen| seen.contains(outcome)), "no {outcome} in {outcomes:?}");
    }
}
