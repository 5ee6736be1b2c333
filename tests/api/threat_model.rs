//! Keeps `tests/threat_model.md`, which names the tests behind each promise of the threat model, true.

use std::path::Path;
use std::{fs, io};

const THREAT_MODEL: &str = "docs/threat-model.md";
const EVIDENCE: &str = "tests/threat_model.md";

/// The text of a file of the repository.
fn read(path: &str) -> io::Result<String> {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(path))
}

/// The cells of each row of each table in `markdown`, apart from the tables' heads.
fn table_rows(markdown: &str) -> Vec<Vec<&str>> {
    let mut rows = Vec::new();
    for line in markdown.lines().filter(|line| line.starts_with('|')) {
        if line.starts_with("|---") {
            rows.pop();
        } else {
            rows.push(line.trim_matches('|').split('|').map(str::trim).collect());
        }
    }
    rows
}

/// The first cell of each table row of the threat model, and the bold lead of each item of its lists.
fn statements(threat_model: &str) -> Vec<&str> {
    let mut statements: Vec<_> = table_rows(threat_model).iter().map(|cells| cells[0]).collect();
    for item in threat_model.lines().filter_map(|line| line.strip_prefix("- ")) {
        let lead = item.strip_prefix("**").and_then(|rest| rest.split_once(".**"));
        statements.push(lead.unwrap_or_else(|| panic!("this item needs a bold lead: {item}")).0);
    }
    statements
}

/// The tests that `cell` names, each as `target::module::test` in backticks.
fn named_tests(cell: &str) -> Vec<&str> {
    cell.split('`').skip(1).step_by(2).filter(|code| code.contains("::")).collect()
}

/// Whether the file of the module in `path` defines that test. This reads the source, because the targets
/// that need real proxies and databases are not built beside this one.
fn is_test(path: &str) -> bool {
    let (module, name) = path.rsplit_once("::").expect("a module and a name");
    let module = format!("tests/{}", module.replace("::", "/"));
    let source = read(&format!("{module}.rs")).or_else(|_| read(&format!("{module}/mod.rs")));
    let Ok(source) = source else { return false };
    let Some((before, _)) = source.split_once(&format!("\nfn {name}(")) else { return false };
    let mut attributes = before.lines().rev().take_while(|line| line.starts_with("#["));

    // A function that runs once for each proxy or topology is listed in a macro, and has no `#[test]`.
    let mut macro_calls = source.split("\n\n").filter(|item| item.ends_with(");") || item.ends_with("];"));
    attributes.any(|attribute| attribute == "#[test]") || macro_calls.any(|call| call.contains(name))
}

#[test]
fn each_statement_of_the_threat_model_has_one_entry() {
    let threat_model = read(THREAT_MODEL).unwrap();
    let evidence = read(EVIDENCE).unwrap();
    let statements = statements(&threat_model);
    let entries: Vec<_> = table_rows(&evidence).iter().map(|cells| cells[0]).collect();
    assert!(!statements.is_empty());
    assert_eq!(entries, statements, "{EVIDENCE} must follow {THREAT_MODEL}, in its order");
}

#[test]
fn each_entry_names_tests_that_exist_or_says_why_it_has_none() {
    for cells in table_rows(&read(EVIDENCE).unwrap()) {
        let [statement, evidence] = cells[..] else { panic!("this row needs two cells: {cells:?}") };
        let tests = named_tests(evidence);
        assert!(!tests.is_empty() || evidence.starts_with("No test: "), "{statement:?} names no test");
        for test in tests {
            assert!(is_test(test), "{statement:?} names {test}, which is no test");
        }
    }
}
