//! Percent-encodings under which one name never reaches an upstream as two.

use std::fmt::Write;

/// How a header's values are escaped, and how a list is joined.
#[derive(Clone, Copy, PartialEq)]
pub enum Encoding {
    /// For MCP Gateway Registry, which reads Latin-1 and splits at white space.
    Ascii,
    /// For Podium and Ditto, which read UTF-8, split at commas and trim each piece.
    Utf8,
}

impl Encoding {
    fn separator(self) -> char {
        match self {
            Self::Ascii => ' ',
            Self::Utf8 => ',',
        }
    }

    /// Appends a value that the upstream does not split.
    pub fn push_value(self, out: &mut String, value: &str) {
        self.push(out, value, None);
    }

    /// Appends a list, without its empty items.
    pub fn push_list<'a>(self, out: &mut String, items: impl IntoIterator<Item = &'a String>) {
        for (index, item) in items.into_iter().filter(|item| !item.is_empty()).enumerate() {
            if index > 0 {
                out.push(self.separator());
            }
            self.push(out, item, Some(self.separator()));
        }
    }

    fn push(self, out: &mut String, text: &str, separator: Option<char>) {
        // Most names need no escape under either encoding.
        if text.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'%' && byte != b',') {
            return out.push_str(text);
        }
        let trimmed = text.len() - text.trim_start().len()..text.trim_end().len();
        for (index, character) in text.char_indices() {
            let is_at_edge = !trimmed.contains(&index);
            let would_be_misread = match self {
                Self::Ascii => !character.is_ascii() || (is_at_edge && character == ' '),
                Self::Utf8 => is_at_edge,
            };
            let is_special = character == '%' || character.is_control() || Some(character) == separator;
            if !is_special && !would_be_misread {
                out.push(character);
            } else {
                for byte in character.encode_utf8(&mut [0; 4]).bytes() {
                    let _ = write!(out, "%{byte:02X}");
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Encoding::{self, Ascii, Utf8};

    fn value(encoding: Encoding, text: &str) -> String {
        let mut out = String::new();
        encoding.push_value(&mut out, text);
        out
    }

    fn list(encoding: Encoding, items: [&str; 3]) -> String {
        let mut out = String::new();
        encoding.push_list(&mut out, &items.map(String::from));
        out
    }

    #[test]
    fn value_keeps_inner_spaces_and_commas() {
        assert_eq!(value(Ascii, " Zoë, 100% \r\n"), "%20Zo%C3%AB, 100%25%20%0D%0A");
        assert_eq!(value(Utf8, "\u{A0}Zoë, a\u{85}b "), "%C2%A0Zoë, a%C2%85b%20");
    }

    #[test]
    fn list_item_hides_its_separator() {
        assert_eq!(list(Ascii, ["Site Admins", "", "CN=a,OU=b"]), "Site%20Admins CN=a,OU=b");
        assert_eq!(list(Utf8, ["Site Admins", " ", "CN=a,OU=b"]), "Site Admins,%20,CN=a%2COU=b");
    }
}
