//! From a handle to the users who may have it. Only the start of each handle is kept.

use std::collections::hash_map::Entry;
use std::collections::{BTreeSet, HashMap};

use uuid::Uuid;

use crate::util::secret::{ByDigest, Digest};

#[derive(Default)]
pub struct HandleIndex {
    first: HashMap<u64, Uuid, ByDigest>,
    /// Nearly empty: users seldom share an `externalId`, and share no other handle.
    further: BTreeSet<(u64, Uuid)>,
}

impl HandleIndex {
    /// In no set order.
    pub fn candidates(&self, handle: Digest) -> impl Iterator<Item = Uuid> {
        let start = handle.first_word();
        let further = self.further.range((start, Uuid::nil())..=(start, Uuid::max()));
        self.first.get(&start).into_iter().chain(further.map(|(_, user)| user)).copied()
    }

    pub fn insert(&mut self, handle: Digest, user: Uuid) {
        let start = handle.first_word();
        if *self.first.entry(start).or_insert(user) != user {
            self.further.insert((start, user));
        }
    }

    pub fn remove(&mut self, handle: Digest, user: Uuid) {
        let start = handle.first_word();
        self.further.remove(&(start, user));
        if let Entry::Occupied(first) = self.first.entry(start)
            && *first.get() == user
        {
            first.remove();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn users_who_share_a_handle_come_and_go_in_any_order() {
        let (mut index, mut expected) = (HandleIndex::default(), BTreeSet::new());
        let (mut random, handles) = (fastrand::Rng::with_seed(1), [Digest::of(b"a"), Digest::of(b"b")]);
        for _ in 0..1000 {
            let (which, user) = (random.usize(..2), Uuid::from_u128(random.u128(..4)));
            if expected.remove(&(which, user)) {
                index.remove(handles[which], user);
            } else {
                expected.insert((which, user));
                index.insert(handles[which], user);
            }
            let mut found: Vec<_> = (0..2)
                .flat_map(|which| index.candidates(handles[which]).map(move |user| (which, user)))
                .collect();
            found.sort();
            assert_eq!(found, Vec::from_iter(expected.clone()));
        }
    }
}
