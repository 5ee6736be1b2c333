//! Characters that get into a name when it is pasted, and that an editor does not show.

use crate::util::quote::Quoted;

/// The kind, in a warning's id.
pub const KIND: &str = "stray-character";

/// Says what in `name` keeps it from matching the name that it looks like, if anything does.
pub fn describe(name: &str) -> Option<String> {
    let fault = if let Some(character) = name.chars().find(|character| is_invisible(*character)) {
        let what = if character == '\u{A0}' { "a no-break space" } else { "an invisible character" };
        format!("has {what} (U+{:04X})", u32::from(character))
    } else if name.trim() != name {
        "has white space at an end".to_owned()
    } else if name.starts_with(['“', '‘', '„']) {
        "has typographic quotes".to_owned()
    } else {
        return None;
    };
    Some(format!("{} {fault}, so it differs from the text that it looks like; type it again", Quoted(name)))
}

/// Spaces other than ASCII's, control characters, the soft hyphen, zero-width spaces and direction marks. The joiners U+200C and
/// U+200D are left out, as some scripts need them.
fn is_invisible(character: char) -> bool {
    (character.is_whitespace() && !character.is_ascii())
        || (character.is_control() && character != '\n')
        || matches!(
            character,
            '\u{AD}' | '\u{200B}' | '\u{200E}' | '\u{200F}' | '\u{202A}'..='\u{202E}' | '\u{2060}'..='\u{2069}' | '\u{FEFF}'
        )
}
