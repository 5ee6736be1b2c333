//! Escapes for the characters that would let untrusted text move, hide or restyle what a reader sees.

use std::borrow::Cow;
use std::fmt::Write;

use icu_properties::props::{DefaultIgnorableCodePoint, GeneralCategory};
use icu_properties::{CodePointMapData, CodePointSetData};

/// Whether a terminal or a log viewer would act on the character, or draw nothing for it. Examples are U+009B,
/// which begins a terminal command, and U+202E, which reverses the rest of the line.
pub fn is_hidden(character: char) -> bool {
    if character.is_ascii() {
        return character.is_ascii_control();
    }
    let category = CodePointMapData::<GeneralCategory>::new().get(character);
    let is_instruction = matches!(
        category,
        GeneralCategory::Control
            | GeneralCategory::Format
            | GeneralCategory::LineSeparator
            | GeneralCategory::ParagraphSeparator
    );
    is_instruction || CodePointSetData::new::<DefaultIgnorableCodePoint>().contains(character)
}

/// `text`, with each [hidden](is_hidden) character in the form `\u202e`.
pub fn escape_hidden(text: &str) -> Cow<'_, str> {
    escape_hidden_except(text, &[])
}

/// Like [`escape_hidden`], but the characters of `kept` stay as they are.
///
/// The escapes are those of RFC 8259 section 7, so the strings of a JSON text keep their values.
pub fn escape_hidden_except<'a>(text: &'a str, kept: &[char]) -> Cow<'a, str> {
    let needs_escape = |character| is_hidden(character) && !kept.contains(&character);
    if !text.contains(needs_escape) {
        return Cow::Borrowed(text);
    }
    let mut escaped = String::new();
    for character in text.chars() {
        if !needs_escape(character) {
            escaped.push(character);
            continue;
        }
        for unit in character.encode_utf16(&mut [0; 2]) {
            let _ = write!(escaped, "\\u{unit:04x}");
        }
    }
    Cow::Owned(escaped)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hidden_characters_are_escaped_and_other_text_is_kept() {
        for (text, expected) in [
            ("Zoë 山田 שלום", "Zoë 山田 שלום"),
            ("a\u{202e}b\u{2066}", r"a\u202eb\u2066"),
            ("\u{9b}2J\u{1b}\u{7f}\n", r"\u009b2J\u001b\u007f\u000a"),
            ("\u{200b}\u{2028}\u{3164}\u{feff}", r"\u200b\u2028\u3164\ufeff"),
            ("\u{e0041}", r"\udb40\udc41"),
        ] {
            assert_eq!(escape_hidden(text), expected);
            assert_eq!(serde_json::from_str::<String>(&format!("\"{expected}\"")).unwrap(), text);
        }
    }
}
