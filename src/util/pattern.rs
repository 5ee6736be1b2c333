//! Wildcard patterns: `*` is any run of characters, and `?` is one.

/// Whether `pattern` matches the whole of `text`, in time bounded by the product of their lengths.
pub fn matches(pattern: &str, text: &str) -> bool {
    let (mut pattern, mut text) = (pattern.chars(), text.chars());
    let mut last_star = None;
    loop {
        let mut rest = text.clone();
        match (pattern.next(), rest.next()) {
            (Some('*'), _) => last_star = Some((pattern.clone(), text.clone())),
            (None, None) => return true,
            (Some(wanted), Some(found)) if wanted == '?' || wanted == found => text = rest,
            _ => {
                let Some((after_star, resume)) = &mut last_star else { return false };
                if resume.next().is_none() {
                    return false;
                }
                (pattern, text) = (after_star.clone(), resume.clone());
            }
        }
    }
}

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
