//! JSON objects as a table for a terminal.

use std::cmp::Ordering;

use icu_properties::CodePointMapData;
use icu_properties::props::{EastAsianWidth, GeneralCategory};
use serde_json::Value;

use super::output::BOLD;
use crate::util::escape::escape_hidden;

const GAP: usize = 2;

/// A column's heading, and the member of each row that it shows.
pub type Column = (&'static str, &'static str);

/// The rows under their headings, sorted by the columns from left to right.
pub fn render<'a>(columns: &[Column], rows: impl IntoIterator<Item = &'a Value>) -> String {
    let cells_of = |row: &Value| columns.iter().map(|(_, member)| cell(row.get(member))).collect();
    let mut rows: Vec<Vec<String>> = rows.into_iter().map(cells_of).collect();
    rows.sort_by(|one, other| compare_ignoring_case(one, other));

    let headings: Vec<_> = columns.iter().map(|(heading, _)| (*heading).to_owned()).collect();
    let mut widths: Vec<_> = headings.iter().map(String::len).collect();
    for row in &rows {
        for (width, cell) in widths.iter_mut().zip(row) {
            *width = display_width(cell).max(*width);
        }
    }
    let mut text = format!("{BOLD}{}{BOLD:#}", line(&headings, &widths));
    for row in &rows {
        text.push('\n');
        text.push_str(&line(row, &widths));
    }
    text
}

fn compare_ignoring_case(one: &[String], other: &[String]) -> Ordering {
    let lower_case = |cell: &String| cell.to_lowercase();
    one.iter().map(lower_case).cmp(other.iter().map(lower_case))
}

/// A value in words. Its text is escaped, so that it can neither forge a row nor command the terminal.
fn cell(value: Option<&Value>) -> String {
    let text = match value {
        None | Some(Value::Null) => String::new(),
        Some(Value::Bool(true)) => "yes".to_owned(),
        Some(Value::Bool(false)) => "no".to_owned(),
        Some(Value::String(text)) => text.clone(),
        Some(Value::Array(items)) => items.iter().map(|item| cell(Some(item))).collect::<Vec<_>>().join(", "),
        Some(other) => other.to_string(),
    };
    if text.is_empty() { "-".to_owned() } else { escape_hidden(&text).into_owned() }
}

fn line(cells: &[String], widths: &[usize]) -> String {
    let mut line = String::new();
    for (cell, width) in cells.iter().zip(widths) {
        line.push_str(cell);
        line.push_str(&" ".repeat(width + GAP - display_width(cell)));
    }
    line.trim_end().to_owned()
}

/// How many columns of a terminal the text takes (Unicode Standard Annex 11).
fn display_width(text: &str) -> usize {
    let width_of = |character| {
        if CodePointMapData::<GeneralCategory>::new().get(character) == GeneralCategory::NonspacingMark {
            return 0;
        }
        match CodePointMapData::<EastAsianWidth>::new().get(character) {
            EastAsianWidth::Wide | EastAsianWidth::Fullwidth => 2,
            _ => 1,
        }
    };
    text.chars().map(width_of).sum()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn columns_line_up_whatever_a_cell_holds() {
        let rows = [
            json!({"user": "山田", "groups": ["a", "b"], "active": true}),
            json!({"user": "Zoe\u{308}", "groups": [], "active": false}),
            json!({"user": "a\n\u{202e}"}),
        ];
        let table = render(&[("USER", "user"), ("GROUPS", "groups"), ("ACTIVE", "active")], &rows);
        let lines: Vec<_> = table.lines().skip(1).collect();
        let expected =
            [r"a\u000a\u202e  -       -", "Zoe\u{308}            -       no", "山田           a, b    yes"];
        assert_eq!(lines, expected);
    }
}
