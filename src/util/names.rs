//! Lists of groups, scopes and the like, in which each name stands once.

use std::collections::{HashMap, HashSet};

/// Up to here a scan is cheaper than a hash set.
const FEW: usize = 16;

#[derive(Default)]
struct Seen<'a> {
    few: [Option<&'a str>; FEW],
    beyond_few: Option<HashSet<&'a str>>,
}

impl<'a> Seen<'a> {
    fn is_new(&mut self, name: &'a str) -> bool {
        match self.few.iter_mut().find(|seen| seen.is_none_or(|seen| seen == name)) {
            Some(place) => place.replace(name).is_none(),
            None => self.beyond_few.get_or_insert_default().insert(name),
        }
    }
}

/// The first of each, in order.
pub fn unique<'a>(names: impl IntoIterator<Item = &'a str>) -> Vec<String> {
    missing_from(&[], names)
}

/// As [`unique`], without those that `list` has.
pub fn missing_from<'a>(list: &'a [String], names: impl IntoIterator<Item = &'a str>) -> Vec<String> {
    let mut seen = Seen::default();
    for name in list {
        seen.is_new(name);
    }
    names.into_iter().filter(|name| seen.is_new(name)).map(str::to_owned).collect()
}

/// As [`unique`], but a list with no repeat is not copied.
pub fn without_repeats(names: Vec<String>) -> Vec<String> {
    let mut seen = Seen::default();
    if names.iter().all(|name| seen.is_new(name)) { names } else { unique(names.iter().map(String::as_str)) }
}

/// Each under its new name, if it has one.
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
