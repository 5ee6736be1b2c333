//! Wildcard patterns: `*` is any run of characters, and `?` is one.

use std::str::Chars;

/// Whether `pattern` matches the whole of `text`, in time bounded by the product of their lengths.
pub fn matches(pattern: &str, text: &str) -> bool {
    let mut position = Position { pattern: pattern.chars(), text: text.chars() };
    // Where to resume after a mismatch. Only the last `*` ever needs to take more.
    let mut after_last_star: Option<Position> = None;
    loop {
        let mut rest_of_text = position.text.clone();
        match (position.pattern.next(), rest_of_text.next()) {
            (Some('*'), _) => after_last_star = Some(position.clone()),
            (None, None) => return true,
            (Some(wanted), Some(found)) if wanted == '?' || wanted == found => position.text = rest_of_text,
            _ => {
                // Backtrack: the last `*` takes one more character.
                let Some(resume) = &mut after_last_star else { return false };
                if resume.text.next().is_none() {
                    return false;
                }
                position = resume.clone();
            }
        }
    }
}

/// What is left to match of a pattern and a text.
#[derive(Clone)]
struct Position<'a> {
    pattern: Chars<'a>,
    text: Chars<'a>,
}

/// Whether any of `patterns` matches the whole of `text`.
pub fn any_matches(patterns: &[String], text: &str) -> bool {
    patterns.iter().any(|pattern| matches(pattern, text))
}

#[cfg(test)]
mod tests {
    use super::matches;

    #[test]
    fn pattern_covers_the_whole_text() {
        for (pattern, text) in
            [("", ""), ("*", ""), ("a*", "abc"), ("*c", "acbc"), ("a?c", "aéc"), ("*a*b", "xaab")]
        {
            assert!(matches(pattern, text), "{pattern} {text}");
        }
        for (pattern, text) in
            [("", "a"), ("a", "ab"), ("b", "ab"), ("a?", "a"), ("*c", "acb"), ("A*", "abc")]
        {
            assert!(!matches(pattern, text), "{pattern} {text}");
        }
    }
}
