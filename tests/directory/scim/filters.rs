//! Filters.

use super::*;

#[test]
fn every_operator_follows_its_attributes_type_and_case_rule() {
    with_scim(|scim| {
        let emails =
            json!([{"type": "work", "value": "ada@corp.test"}, {"type": "home", "value": "a@home.test"}]);
        let more = json!({"externalId": "X1", "displayName": "Twin", "title": "Chief", "emails": emails});
        let ada = scim.user("Ada", more);
        scim.user("bob", json!({"externalId": "x1", "displayName": "twin", "active": false, "title": ""}));
        scim.user("cy \"]\"", json!({ENTERPRISE: {"department": "R&D"}, "name": {"familyName": "Öst"}}));
        let ops = scim.group("ops", &[&ada]);
        let cy = "cy \"]\"";

        for (filter, expected) in [
            (r#"USERNAME EQ "aDA""#, &["Ada"][..]),
            (&format!(r#"{USER}:userName eq "bob""#), &["bob"]),
            (r#"userName eq "cy \"]\"""#, &[cy]),
            (r#"userName ne "ada""#, &["bob", cy]),
            (r#"externalId eq "x1""#, &["bob"]),
            (r#"displayName eq "TWIN""#, &["Ada", "bob"]),
            (r#"displayName eq "twin" and active eq true"#, &["Ada"]),
            (&format!(r#"id eq "{}""#, ada.id), &["Ada"]),
            (&format!(r#"id eq "{}" and userName eq "bob""#, ada.id), &[]),
            (r#"id eq "' OR 1=1 --""#, &[]),
            (r#"userName eq "ada" or userName eq "bob""#, &["Ada", "bob"]),
            (r#"userName co "O" or title sw "ch" and active eq true"#, &["Ada", "bob"]),
            (r#"(userName co "O" or title sw "ch") and active eq true"#, &["Ada"]),
            (r#"name.familyName ew "öST""#, &[cy]),
            (r#"userName gt "ada" and userName le "bob""#, &["bob"]),
            (r#"userName ge "ada" and userName lt "bob""#, &["Ada"]),
            ("title pr", &["Ada"]),
            ("not (externalId pr)", &[cy]),
            ("not(externalId ne null)", &[cy]),
            (r#"emails co "@home""#, &["Ada"]),
            (r#"emails[type eq "home" and value co "@home"]"#, &["Ada"]),
            (r#"emails[type eq "work" and value co "@home"]"#, &[]),
            (&format!(r#"{ENTERPRISE}:department eq "r&d""#), &[cy]),
            (&format!(r#"schemas eq "{ENTERPRISE}""#), &[cy]),
            (r#"meta.created gt "2020-01-01T02:00:00+02:00""#, &["Ada", "bob", cy]),
            (r#"meta.lastModified lt "2020-01-01T00:00:00Z""#, &[]),
            (&format!(r#"groups.value eq "{}""#, ops.id), &["Ada"]),
            (&format!(r#"not (groups eq "{}")"#, ops.id), &["bob", cy]),
            (r#"groups.display eq "OPS""#, &["Ada"]),
        ] {
            assert_eq!(scim.found("/Users", filter), expected, "{filter}");
        }
    });
}

#[test]
fn an_index_follows_a_change() {
    with_scim(|scim| {
        let user = scim.user("ada", json!({}));
        let group = scim.group("ops", &[]);
        for (endpoint, resource, attribute) in [
            ("/Users", &user, "userName"),
            ("/Users", &user, "externalId"),
            ("/Users", &user, "displayName"),
            ("/Groups", &group, "externalId"),
            ("/Groups", &group, "displayName"),
        ] {
            let count = |value| scim.found(endpoint, &format!("{attribute} eq \"{value}\"")).len();
            scim.set(resource, attribute, "old");
            scim.set(resource, attribute, "new");
            assert_eq!((count("old"), count("new")), (0, 1), "{endpoint} {attribute}");
        }
    });
}

#[test]
fn a_filter_that_is_not_understood_is_an_error_and_never_the_whole_list() {
    with_scim(|scim| {
        scim.user("ada", json!({}));
        let nested = |depth| format!("{}userName pr{}", "(".repeat(depth), ")".repeat(depth));
        for filter in [
            " ",
            "userName",
            "userName eq",
            r#"userName is "ada""#,
            r#"userName eq "ada"#,
            r#"userName eq "ada" and"#,
            "userName eq ada lovelace",
            r#"shoeSize eq "9""#,
            r#"members eq "x""#,
            r#"emails[kind eq "work"]"#,
            r#"emails[type eq "work"].value"#,
            r#"name eq "ada""#,
            "active gt true",
            r#"meta.created gt "yesterday""#,
            &nested(1000),
            &format!("userName eq \"{}\"", "x".repeat(4096)),
        ] {
            scim.search("/Users", filter).invalid("invalidFilter");
        }
        assert_eq!(scim.found("/Users", &nested(10)), ["ada"]);
    });
}

#[test]
fn a_slip_in_the_filter_parameter_does_not_list_everyone() {
    with_scim(|scim| {
        for query in ["filter=", "Filter=userName+pr"] {
            scim.send("GET", &format!("/Users?{query}"), Value::Null).scim_error(400, INVALID);
        }
        scim.get("/Users?filter=userName+pr");
        scim.send("POST", "/Users/.search?filter=userName+pr", json!({})).invalid("invalidFilter");
    });
}
