//! Lists of groups, scopes and the like, in which each name stands once.

use std::collections::{HashMap, HashSet};

/// Up to this many names, a linear scan is cheaper than a hash set.
const MAX_SCANNED: usize = 16;

/// A set that allocates nothing for its first [`MAX_SCANNED`] names.
#[derive(Default)]
struct NameSet<'a> {
    scanned: [Option<&'a str>; MAX_SCANNED],
    hashed: Option<HashSet<&'a str>>,
}

impl<'a> NameSet<'a> {
    /// Adds `name`, and tells whether it was new.
    fn insert(&mut self, name: &'a str) -> bool {
        match self.scanned.iter_mut().find(|slot| slot.is_none_or(|held| held == name)) {
            Some(slot) => slot.replace(name).is_none(),
            None => self.hashed.get_or_insert_default().insert(name),
        }
    }
}

/// The first occurrence of each name, in order.
pub fn unique<'a>(names: impl IntoIterator<Item = &'a str>) -> Vec<String> {
    missing_from(&[], names)
}

/// As [`unique`], without the names that `list` has.
pub fn missing_from<'a>(list: &'a [String], names: impl IntoIterator<Item = &'a str>) -> Vec<String> {
    let mut seen = NameSet::default();
    for name in list {
        seen.insert(name);
    }
    names.into_iter().filter(|name| seen.insert(name)).map(str::to_owned).collect()
}

/// As [`unique`], but a list with no repeat is not copied.
pub fn without_repeats(names: Vec<String>) -> Vec<String> {
    let mut seen = NameSet::default();
    if names.iter().all(|name| seen.insert(name)) { names } else { unique(names.iter().map(String::as_str)) }
}

/// Replaces each name that has an entry in `new_names`, and removes the repeats.
pub fn renamed(mut names: Vec<String>, new_names: &HashMap<String, String>) -> Vec<String> {
    for name in &mut names {
        if let Some(new_name) = new_names.get(name) {
            name.clone_from(new_name);
        }
    }
    without_repeats(names)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn first_of_each_is_kept_in_a_list_of_any_length() {
        for length in [0, 3, 16, 17, 40] {
            let names: Vec<_> = (0..length).map(|number| number.to_string()).collect();
            let twice = || names.iter().chain(names.iter().rev()).map(String::as_str);
            assert_eq!(unique(twice()), names);
            assert_eq!(without_repeats(names.iter().chain(names.last()).cloned().collect()), names);
            assert_eq!(missing_from(&names[..length / 2], twice()), names[length / 2..]);
        }
    }
}
