//! `oauth_sessions`: browser sessions, each read on first sight and then followed like the other collections.
//!
//! One query is under way at a time, and asks for all the sessions that checks began to wait for meanwhile. So a
//! burst of new sessions makes larger queries, not more of them, and none is turned away.
//!
//! A logout can fall between that query and the moment at which its result is held, when the follower does not
//! yet care about the document. So the follower reads each newly held session once more.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use moka::sync::Cache;
use mongodb::bson::{RawBsonRef, RawDocumentBuf, doc};
use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use tokio::sync::{mpsc, oneshot};

use super::connection::{CollectionName, Database};
use super::fields::{DocumentId, Fields, Malformed};
use super::follow::{Extent, Mirror, Source};
use crate::model::denial::{Denial, Reason};
use crate::util::clock::{self, Timestamp};
use crate::util::secret::{ByDigest, Digest, DigestMap, Secret};

const SOURCE: Source = Source {
    collection: CollectionName::Namespaced("oauth_sessions"),
    fields: &[
        "session_id",
        "username",
        "email",
        "groups",
        "provider",
        "subject",
        "egress_user",
        "expires_at",
    ],
};
/// How long a check waits for a session that is not held.
const TIMEOUT: Duration = Duration::from_secs(3);
const MAX_SESSIONS_PER_BATCH: usize = 1000;
/// How long a session is known not to exist, so that a cookie which is replayed after logout costs few queries.
const NEGATIVE_CACHE_TTL: Duration = Duration::from_millis(500);

/// One session's row.
pub struct Session {
    pub username: String,
    pub email: Option<String>,
    pub groups: Vec<String>,
    pub provider: Option<String>,
    /// The user's id at the provider.
    pub subject: Option<String>,
    /// `None` in a row from before release 1.37, which has no such field.
    pub egress_user: Option<String>,
    pub expires_at: Timestamp,
    /// Set once the row has changed or gone.
    pub outdated: Arc<AtomicBool>,
}

/// The sessions that checks have asked for, and that still exist.
pub struct Sessions {
    name: String,
    held: Mutex<SessionCache>,
    absent: Cache<Digest, (), ByDigest>,
    requests: mpsc::Sender<SessionRequest>,
    /// The queries for sessions that were not held.
    pub queries: Counter,
}

#[derive(Default)]
struct SessionCache {
    by_session: DigestMap<Arc<CachedRow>>,
    by_document: HashMap<DocumentId, Digest>,
    unconfirmed: Vec<DocumentId>,
}

/// A row is kept as it came, which is smaller than its parts and lets a poll compare it.
struct CachedRow {
    document: RawDocumentBuf,
    outdated: Arc<AtomicBool>,
}

/// A check that waits for a session.
struct SessionRequest {
    id: Secret,
    reply: oneshot::Sender<Result<Option<Arc<CachedRow>>, Denial>>,
}

impl CachedRow {
    fn session(&self) -> Result<Session, Malformed> {
        let row = Fields(&self.document);
        let text = |field| Ok(row.text(field)?.filter(|text| !text.is_empty()).map(str::to_owned));
        Ok(Session {
            username: row.required_text("username")?.to_owned(),
            email: text("email")?,
            groups: row.texts("groups")?,
            provider: text("provider")?,
            subject: text("subject")?,
            egress_user: text("egress_user")?.or_else(|| row.has("egress_user").then(String::new)),
            expires_at: expiry(row)?,
            outdated: self.outdated.clone(),
        })
    }
}

/// Without an end of its own, a session lasts as long as its cookie.
fn expiry(row: Fields) -> Result<Timestamp, Malformed> {
    let time = row.read("expires_at", "a date", RawBsonRef::as_datetime)?;
    Ok(time.map_or(Timestamp::MAX, |time| u64::try_from(time.timestamp_millis() / 1000).unwrap_or(0)))
}

fn unavailable(why: impl std::fmt::Display) -> Denial {
    Reason::RegistryUnavailable.because(format!("the session cannot be looked up: {why}"))
}

impl Sessions {
    /// Starts the task that reads the sessions which checks wait for.
    pub fn start(database: &Arc<Database>) -> Arc<Self> {
        let (requests, queue) = mpsc::channel(MAX_SESSIONS_PER_BATCH);
        let sessions = Arc::new(Self {
            name: database.name_of(SOURCE.collection),
            held: Mutex::default(),
            absent: Cache::builder().time_to_live(NEGATIVE_CACHE_TTL).build_with_hasher(ByDigest::default()),
            requests,
            queries: Counter::default(),
        });
        database.runtime.spawn(sessions.clone().serve_requests(database.clone(), queue));
        sessions
    }

    /// How many sessions are held.
    pub fn count(&self) -> usize {
        self.held.lock().by_session.len()
    }

    /// The session with this id. `fault` tells why the database is known not to answer, which spares the wait.
    pub async fn get(&self, id: &str, fault: impl FnOnce() -> Option<String>) -> Result<Session, Denial> {
        let digest = Digest::of(id.as_bytes());
        let mut row = self.held.lock().by_session.get(&digest).cloned();
        if row.is_none() && !self.absent.contains_key(&digest) {
            if let Some(fault) = fault() {
                return Err(unavailable(fault));
            }
            let read = tokio::time::timeout(TIMEOUT, self.read(id)).await;
            row = read.map_err(|_| unavailable("the database did not answer in time"))??;
        }
        let row = row.ok_or_else(|| Reason::BadCookie.because("the registry has no such session"))?;
        row.session()
            .map_err(|fault| Reason::BadCookie.because(format!("the session's row is malformed: {fault}")))
    }

    async fn read(&self, id: &str) -> Result<Option<Arc<CachedRow>>, Denial> {
        let (reply, answer) = oneshot::channel();
        self.requests.send(SessionRequest { id: Secret::new(id), reply }).await.map_err(unavailable)?;
        answer.await.map_err(unavailable)?
    }

    async fn serve_requests(
        self: Arc<Self>,
        database: Arc<Database>,
        mut queue: mpsc::Receiver<SessionRequest>,
    ) {
        let mut batch = Vec::new();
        while queue.recv_many(&mut batch, MAX_SESSIONS_PER_BATCH).await > 0 {
            let ids: Vec<&str> = batch.iter().map(|request| request.id.expose()).collect();
            self.queries.inc();
            let found = SOURCE.find(&database, doc! {"session_id": {"$in": ids}}, None, TIMEOUT).await;
            let found = found.map(|documents| self.hold(documents)).map_err(unavailable);
            for request in batch.drain(..) {
                let digest = request.id.digest();
                let row = found.as_ref().map(|rows| rows.get(&digest).cloned()).map_err(Denial::clone);
                if matches!(row, Ok(None)) {
                    self.absent.insert(digest, ());
                }
                // The check may have given up.
                let _ = request.reply.send(row);
            }
        }
    }

    /// Holds each of `documents` whose session is not held yet, and gives the held row of each.
    fn hold(&self, documents: Vec<RawDocumentBuf>) -> DigestMap<Arc<CachedRow>> {
        let mut held = self.held.lock();
        let mut rows = DigestMap::default();
        for document in documents {
            let Ok(session_id) = Fields(&document).required_text("session_id") else { continue };
            let digest = Digest::of(session_id.as_bytes());
            if let Some(row) = held.by_session.get(&digest) {
                rows.insert(digest, row.clone());
                continue;
            }
            let id = DocumentId::of(&document);
            let row = Arc::new(CachedRow { document, outdated: Arc::default() });
            if let Err(fault) = row.session() {
                tracing::warn!(
                    "the registry's database: the document {id} of {} is malformed: {fault}; it grants nothing",
                    self.name
                );
            }
            held.forget(&id);
            held.by_session.insert(digest, row.clone());
            held.by_document.insert(id.clone(), digest);
            held.unconfirmed.push(id);
            rows.insert(digest, row);
        }
        rows
    }
}

impl SessionCache {
    fn row(&self, id: &DocumentId) -> Option<&Arc<CachedRow>> {
        self.by_session.get(self.by_document.get(id)?)
    }

    /// The next check of that session reads it afresh.
    fn forget(&mut self, id: &DocumentId) {
        if let Some(row) = self.by_document.remove(id).and_then(|digest| self.by_session.remove(&digest)) {
            row.outdated.store(true, Ordering::Release);
        }
    }
}

impl Mirror for Sessions {
    fn source(&self) -> Source {
        SOURCE
    }

    fn apply(&self, documents: Vec<RawDocumentBuf>, extent: Extent) -> bool {
        let now = clock::now();
        let mut unchanged = HashSet::new();
        for document in documents {
            let id = DocumentId::of(&document);
            // The lock is taken for each document, so that no check waits for a whole collection.
            let is_same =
                self.held.lock().row(&id).is_some_and(|row| row.document.as_bytes() == document.as_bytes());
            if is_same && !expiry(Fields(&document)).is_ok_and(|end| end <= now) {
                unchanged.insert(id);
            }
        }
        let mut held = self.held.lock();
        let outdated: Vec<DocumentId> = match extent {
            Extent::All if unchanged.len() == held.by_document.len() => Vec::new(),
            Extent::All => held.by_document.keys().filter(|id| !unchanged.contains(id)).cloned().collect(),
            Extent::Only(ids) => ids.iter().filter(|id| !unchanged.contains(id)).cloned().collect(),
        };
        outdated.iter().for_each(|id| held.forget(id));
        false
    }

    fn wants(&self, id: &DocumentId) -> bool {
        self.held.lock().by_document.contains_key(id)
    }

    fn wants_any(&self) -> bool {
        self.count() > 0
    }

    fn take_unconfirmed(&self) -> Vec<DocumentId> {
        std::mem::take(&mut self.held.lock().unconfirmed)
    }
}
