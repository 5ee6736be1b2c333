//! An index from a lookup key to the users who may have it.

use std::collections::hash_map::Entry;
use std::collections::{BTreeSet, HashMap};

use uuid::Uuid;

use crate::util::secret::{ByDigest, Digest};

/// A multimap that keeps only the first 64 bits of each key, to save memory. So it gives candidates, whose
/// whole key the caller must compare.
#[derive(Default)]
pub struct KeyIndex {
    /// One user for each prefix.
    primary: HashMap<u64, Uuid, ByDigest>,
    /// The other users of a prefix. It is nearly empty, because users seldom share a key.
    overflow: BTreeSet<(u64, Uuid)>,
}

impl KeyIndex {
    /// The users who may have `key`, in no set order.
    pub fn candidates(&self, key: Digest) -> impl Iterator<Item = Uuid> {
        let prefix = key.first_word();
        let overflow = self.overflow.range((prefix, Uuid::nil())..=(prefix, Uuid::max()));
        self.primary.get(&prefix).into_iter().chain(overflow.map(|(_, user)| user)).copied()
    }

    /// Records that `user` has `key`.
    pub fn insert(&mut self, key: Digest, user: Uuid) {
        let prefix = key.first_word();
        let primary_user = *self.primary.entry(prefix).or_insert(user);
        if primary_user != user {
            self.overflow.insert((prefix, user));
        }
    }

    /// Records that `user` no longer has `key`. Other users who share it keep it.
    pub fn remove(&mut self, key: Digest, user: Uuid) {
        let prefix = key.first_word();
        self.overflow.remove(&(prefix, user));
        if let Entry::Occupied(primary) = self.primary.entry(prefix)
            && *primary.get() == user
        {
            primary.remove();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn users_who_share_a_key_come_and_go_in_any_order() {
        let keys = [Digest::of(b"a"), Digest::of(b"b")];
        let mut random = fastrand::Rng::with_seed(1);
        let mut index = KeyIndex::default();
        let mut expected = [BTreeSet::new(), BTreeSet::new()];
        for _ in 0..1000 {
            let which = random.usize(..keys.len());
            let user = Uuid::from_u128(random.u128(..4));
            if expected[which].remove(&user) {
                index.remove(keys[which], user);
            } else {
                expected[which].insert(user);
                index.insert(keys[which], user);
            }
            for (key, users) in keys.iter().zip(&expected) {
                let mut found: Vec<_> = index.candidates(*key).collect();
                found.sort();
                assert_eq!(found, Vec::from_iter(users.clone()));
            }
        }
    }
}
