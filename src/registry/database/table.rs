//! The copy of a whole collection, and the index that checks read.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use arc_swap::{ArcSwap, Guard};
use hashlink::LinkedHashMap;
use mongodb::bson::RawDocumentBuf;
use parking_lot::Mutex;

use super::connection::Database;
use super::fields::{DocumentId, Fields, Malformed};
use super::follow::{Extent, Mirror, Source};

/// One kind of document, as gatepost uses it.
pub trait Record: Sized + Send + Sync + 'static {
    /// The form in which checks look records up.
    type Index: Send + Sync;

    /// Where the documents are.
    const SOURCE: Source;
    /// Whether callers' groups or scopes come from these records.
    const AFFECTS_CALLERS: bool;
    /// What becomes of a malformed document, for the log.
    const WHEN_MALFORMED: &'static str;

    /// Reads one document.
    fn read(document: Fields) -> Result<Self, Malformed>;

    /// What stands for a malformed document. Leaving out one that restricts would grant something.
    fn in_place_of_malformed(_document: Fields) -> Option<Self> {
        None
    }

    /// `records` are in the database's order.
    fn index<'a>(records: impl Iterator<Item = &'a Arc<Self>>) -> Self::Index;
}

/// The copy of a collection of `R`.
pub struct Table<R: Record> {
    name: String,
    rows: Mutex<LinkedHashMap<DocumentId, Row<R>>>,
    index: ArcSwap<R::Index>,
    has_been_read: AtomicBool,
    /// When a change was last seen. The first reading is none.
    last_edit: Mutex<Option<Instant>>,
}

struct Row<R> {
    /// Kept, so that a poll can tell an unchanged document without reading it.
    document: RawDocumentBuf,
    record: Option<Arc<R>>,
    fault: Option<Malformed>,
}

impl<R: Record> Table<R> {
    /// An empty copy.
    pub fn new(database: &Database) -> Arc<Self> {
        Arc::new(Self::named(database.name_of(R::SOURCE.collection)))
    }

    fn named(name: String) -> Self {
        Self {
            name,
            rows: Mutex::default(),
            index: ArcSwap::from_pointee(R::index([].iter())),
            has_been_read: AtomicBool::new(false),
            last_edit: Mutex::default(),
        }
    }

    /// The collection's full name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The current index. It takes no lock.
    pub fn index(&self) -> Guard<Arc<R::Index>> {
        self.index.load()
    }

    /// Whether the collection changed in the `period` before `now`.
    pub fn was_edited_within(&self, period: Duration, now: Instant) -> bool {
        self.last_edit.lock().is_some_and(|edit| now.duration_since(edit) <= period)
    }

    /// A sentence on each document that could not be read.
    pub fn malformed(&self) -> Vec<String> {
        let rows = self.rows.lock();
        rows.iter().filter_map(|(id, row)| Some(self.describe(id, row.fault.as_ref()?))).collect()
    }

    fn describe(&self, id: &DocumentId, fault: &Malformed) -> String {
        format!("the document {id} of {} is malformed: {fault}; {}", self.name, R::WHEN_MALFORMED)
    }

    fn read_row(&self, id: &DocumentId, document: RawDocumentBuf) -> Row<R> {
        match R::read(Fields(&document)) {
            Ok(record) => Row { record: Some(Arc::new(record)), fault: None, document },
            Err(fault) => {
                tracing::warn!("the registry's database: {}", self.describe(id, &fault));
                let record = R::in_place_of_malformed(Fields(&document)).map(Arc::new);
                Row { record, fault: Some(fault), document }
            }
        }
    }
}

impl<R: Record> Mirror for Table<R> {
    fn source(&self) -> Source {
        R::SOURCE
    }

    fn apply(&self, documents: Vec<RawDocumentBuf>, extent: Extent) -> bool {
        let mut rows = self.rows.lock();
        let mut found = HashSet::with_capacity(documents.len());
        let mut has_changed = false;
        for document in documents {
            let id = DocumentId::of(&document);
            if rows.get(&id).is_none_or(|row| row.document.as_bytes() != document.as_bytes()) {
                rows.replace(id.clone(), self.read_row(&id, document));
                has_changed = true;
            }
            found.insert(id);
        }
        let count_before = rows.len();
        match extent {
            Extent::All if found.len() == rows.len() => {}
            Extent::All => rows.retain_with_order(|id, _| found.contains(id)),
            Extent::Only(ids) => {
                for id in ids.iter().filter(|id| !found.contains(id)) {
                    rows.remove(id);
                }
            }
        }
        let is_first_reading = !self.has_been_read.swap(true, Relaxed);
        if !has_changed && rows.len() == count_before {
            return false;
        }
        if !is_first_reading {
            *self.last_edit.lock() = Some(Instant::now());
        }
        self.index.store(Arc::new(R::index(rows.values().filter_map(|row| row.record.as_ref()))));
        R::AFFECTS_CALLERS
    }
}

#[cfg(test)]
mod tests {
    use mongodb::bson::rawdoc;

    use super::super::scopes::Scope;
    use super::*;

    fn scope(name: &str, group: &str) -> RawDocumentBuf {
        rawdoc! {"_id": name, "group_mappings": [group]}
    }

    fn scopes_of(table: &Table<Scope>, group: &str) -> Vec<String> {
        table.index().scopes_of(&[group.to_owned()])
    }

    #[test]
    fn only_a_change_after_the_first_reading_is_an_edit_and_only_for_the_period() {
        let period = Duration::from_secs(3600);
        let table = Table::<Scope>::named("scopes".into());
        for _ in 0..2 {
            table.apply(vec![scope("a", "ops")], Extent::All);
            assert!(!table.was_edited_within(period, Instant::now()));
        }
        table.apply(Vec::new(), Extent::All);
        assert!(table.was_edited_within(period, Instant::now()));
        assert!(!table.was_edited_within(period, Instant::now() + period * 2));
    }

    #[test]
    fn edit_keeps_a_documents_place_and_a_missing_document_is_removed() {
        let table = Table::<Scope>::named("scopes".into());
        let all = || vec![scope("c", "ops"), scope("a", "dev"), scope("b", "ops")];
        assert!(table.apply(all(), Extent::All));
        assert!(!table.apply(all(), Extent::All), "an unchanged collection must not empty the token cache");

        let asked = [DocumentId::of(&scope("a", ""))];
        assert!(table.apply(vec![scope("a", "ops")], Extent::Only(&asked)));
        assert_eq!(scopes_of(&table, "ops"), ["c", "a", "b"]);
        assert!(table.apply(Vec::new(), Extent::Only(&asked)));
        assert_eq!(scopes_of(&table, "ops"), ["c", "b"]);
        assert!(table.apply(vec![scope("b", "ops"), scope("d", "ops")], Extent::All));
        assert_eq!(scopes_of(&table, "ops"), ["b", "d"]);
    }
}
