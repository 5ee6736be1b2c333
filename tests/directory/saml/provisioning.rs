//! What a sign-in does to the directory, and whom the directory lets in.

use super::idp::*;
use super::site::*;
use crate::kit::*;

const ADA: &str = "ada@example.com";

fn in_groups(values: &[&str]) -> impl Fn(&str) -> String + use<> {
    let values = values.join("</saml:AttributeValue><saml:AttributeValue>");
    move |xml| swap(xml, ">dev<", &format!(">{values}<"))
}

#[track_caller]
fn groups_of(gatepost: &Gatepost, cookie: &str) -> Vec<String> {
    let mut groups: Vec<String> =
        serde_json::from_value(gatepost.allows(api().cookie(cookie)).json()["groups"].take()).unwrap();
    groups.sort();
    groups
}

#[track_caller]
fn listed(gatepost: &Gatepost, tenant: &str, kind: &str, member: &str) -> Vec<String> {
    let list = gatepost.call(&gatepost.scim_token(tenant), &format!("GET /scim/v2/{kind}"), Value::Null);
    let mut names = list.gives(200)["Resources"].each(member);
    names.sort();
    names
}

/// Gives the user's id.
#[track_caller]
fn send_by_scim(gatepost: &Gatepost, name: &str, group: &str) -> String {
    let token = gatepost.scim_token("default");
    let core = "urn:ietf:params:scim:schemas:core:2.0";
    let user = json!({"schemas": [format!("{core}:User")], "userName": name, "active": true});
    let id = gatepost.call(&token, "POST /scim/v2/Users", user).gives(201).text_at("id");
    let group =
        json!({"schemas": [format!("{core}:Group")], "displayName": group, "members": [{"value": id}]});
    gatepost.call(&token, "POST /scim/v2/Groups", group).gives(201);
    id
}

#[track_caller]
fn deactivate(gatepost: &Gatepost, id: &str) {
    let patch = json!({
        "schemas": ["urn:ietf:params:scim:api:messages:2.0:PatchOp"],
        "Operations": [{"op": "replace", "path": "active", "value": false}],
    });
    gatepost.call(&gatepost.scim_token("default"), &format!("PATCH /scim/v2/Users/{id}"), patch).gives(200);
}

#[track_caller]
fn keeps_out(gatepost: &Gatepost, cause: &str, change: impl Fn(&str) -> String) {
    let begun = gatepost.begin();
    gatepost.turns_down(begun.post(&begun.response(change)), "login.not_admitted", cause);
}

#[test]
fn jit_creates_the_user_and_groups_and_replaces_memberships_in_every_session() {
    let gatepost = world("").serve();
    let first = gatepost.accepts_assertion(in_groups(&["dev", "ci"]));
    assert_eq!(groups_of(&gatepost, &first), ["ci", "dev"]);

    let second = gatepost.accepts_assertion(in_groups(&["ops"]));
    assert_eq!([groups_of(&gatepost, &first), groups_of(&gatepost, &second)], [["ops"], ["ops"]]);
    assert_eq!(payload_of(&second)["groups"], json!(["ops"]), "the registry reads these itself");

    gatepost.accepts_assertion(|xml| swap(xml, "Name=\"groups\"", "Name=\"roles\" FriendlyName=\"groups\""));
    gatepost.allows(api().cookie(first)).with("X-Groups", "").with("X-Scopes", "");
    assert_eq!(listed(&gatepost, "default", "Users", "userName"), [ADA]);
    assert_eq!(listed(&gatepost, "default", "Groups", "displayName"), ["ci", "dev", "ops"]);
}

#[test]
fn a_token_loses_the_groups_that_a_later_sign_in_leaves_out() {
    let gatepost = world("").serve();
    let cookie = gatepost.accepts_assertion(in_groups(&["dev", "ci"]));
    let generate = request(GENERATE, json!({})).cookie(cookie).header("Sec-Fetch-Site", "same-origin");
    let token = gatepost.send(&generate).gives(200)["tokens"].text_at("access_token");
    gatepost.allows(api().bearer(&token)).with("X-Groups", "ci dev");

    gatepost.accepts_assertion(in_groups(&["ci"]));
    // SAML has no groups but the directory's, so a token needs no record of them, however late it is dated.
    let mut unrecorded = claims_of(&token);
    unrecorded["gatepost"]["from_directory"].take();
    unrecorded["gatepost"]["authenticated_at"] = json!(now() + 5);
    for token in [token, mint::hs256(SECRET_KEY, &unrecorded)] {
        gatepost.allows(api().bearer(token)).with("X-Groups", "ci").with("X-Scopes", "publish");
    }
}

#[test]
fn with_scim_match_by_subject_a_name_id_is_nobodys_user_name() {
    let gatepost = world("scim_match = 'subject'").serve();
    send_by_scim(&gatepost, ADA, ADMINS);
    keeps_out(&gatepost, "another person's", str::to_owned);
}

fn payload_of(cookie: &str) -> Value {
    use base64::Engine;
    let encoded = cookie.trim_start_matches('.').split('.').next().unwrap();
    let bytes = base64::engine::general_purpose::URL_SAFE_NO_PAD.decode(encoded).unwrap();
    match cookie.starts_with('.') {
        true => serde_json::from_reader(flate2::read::ZlibDecoder::new(&*bytes)).unwrap(),
        false => serde_json::from_slice(&bytes).unwrap(),
    }
}

#[test]
fn replayed_assertion_does_not_bring_old_groups_back() {
    let gatepost = world("").serve();
    let begun = gatepost.begin();
    let old = begun.post(&begun.response(in_groups(&["ops"])));
    session_in(&gatepost.send(&old), HOME);
    let cookie = gatepost.sign_in();
    gatepost.turns_down(old, "login.attempt_expired", "completed before");
    assert_eq!(groups_of(&gatepost, &cookie), ["dev"]);
}

#[test]
fn group_values_are_split_at_commas_unless_that_is_off_and_then_mapped() {
    let values = in_groups(&[" dev, ci,", "7f3a"]);
    let groups = |more| {
        let gatepost = world(more).serve();
        groups_of(&gatepost, &gatepost.accepts_assertion(&values))
    };
    assert_eq!(groups("[group_mapping]\n7f3a = 'ops'"), ["ci", "dev", "ops"]);
    assert_eq!(groups("split_groups = false"), ["7f3a", "dev, ci,"]);
}

#[test]
fn groups_that_entra_left_out_are_not_taken_for_none() {
    let gatepost = world("").serve();
    let named = |name| move |xml: &str| set(xml, "saml:Attribute", "Name", name);
    gatepost.accepts_assertion(named("link"));
    keeps_out(&gatepost, "overage", named("http://schemas.microsoft.com/claims/groups.link"));
}

#[test]
fn three_hundred_groups_work_with_a_small_cookie() {
    let gatepost = world("").serve();
    let names = Vec::from_iter((0..300).map(|_| uuid::Uuid::new_v4().to_string()));
    let cookie = gatepost.accepts_assertion(in_groups(&Vec::from_iter(names.iter().map(String::as_str))));
    assert!(cookie.len() < 4000, "{}", cookie.len());
    assert_eq!(groups_of(&gatepost, &cookie).len(), 300);
}

#[test]
fn jit_neither_revives_a_user_nor_gives_their_name_to_another() {
    let gatepost = world("").serve();
    let id = send_by_scim(&gatepost, ADA, "ops");
    let cookie = gatepost.sign_in();
    assert_eq!(groups_of(&gatepost, &cookie), ["dev"]);
    keeps_out(&gatepost, "another person's", |xml| swap(xml, "ada@", "ADA@"));
    deactivate(&gatepost, &id);
    keeps_out(&gatepost, "deactivated", str::to_owned);
    gatepost.accepts_assertion(|xml| swap(xml, "ada@", "bob@"));
}

#[test]
fn second_provider_in_a_tenant_has_users_of_its_own() {
    let issuer = Idp::start();
    let gatepost = world(&format!("{}primary = true", issuer.table("corp"))).serve();
    send_by_scim(&gatepost, ADA, "ops");
    assert_eq!(groups_of(&gatepost, &gatepost.sign_in()), ["dev"]);
    gatepost.allows(api().bearer(issuer.token(json!({"sub": ADA})))).with("X-Groups", "ops");
    assert_eq!(listed(&gatepost, "default", "Users", "userName"), [ADA, "okta:ada@example.com"]);
}

#[test]
fn scim_mode_admits_only_provisioned_active_users_and_ignores_asserted_groups() {
    let gatepost = world("").env("GATEPOST_DIRECTORY__PROVISIONING", "scim").serve();
    keeps_out(&gatepost, "has not sent this user", str::to_owned);
    let id = send_by_scim(&gatepost, ADA, "ops");
    let cookie = gatepost.sign_in();
    assert_eq!(groups_of(&gatepost, &cookie), ["ops"]);
    assert_eq!(listed(&gatepost, "default", "Groups", "displayName"), ["ops"]);
    deactivate(&gatepost, &id);
    gatepost.refuses(api().cookie(cookie), "user_inactive");
    keeps_out(&gatepost, "deactivated", str::to_owned);
}

#[test]
fn users_belong_to_the_providers_tenant_and_follow_its_mode() {
    let gatepost = world("tenant = 'acme'\nallow_idp_initiated = true").multi_tenant().serve();
    let answer = || {
        let ours = |xml: String| xml.replace("/login/default/", "/login/acme/");
        let response = ours(response(None, &KEY.sign(&ours(assertion(None)))));
        Request { target: ours(ROUTE.into()), ..post(&[("SAMLResponse", &base64(response))]) }
    };
    gatepost.turns_down(answer(), "login.not_admitted", "no tenant");
    let id = gatepost.create_tenant("acme");
    let set_mode = |mode| {
        gatepost.call(ROOT_KEY, &format!("PATCH /v1/admin/tenants/{id}"), json!({"provisioning": mode}))
    };
    set_mode("scim").gives(200);
    gatepost.turns_down(answer(), "login.not_admitted", "has not sent this user");
    set_mode("jit").gives(200);
    gatepost
        .allows(api().cookie(session_in(&gatepost.send(&answer()), HOME)))
        .with("X-Podium-User-Org", "acme");
    assert_eq!(listed(&gatepost, "acme", "Users", "userName"), [ADA]);
    assert!(listed(&gatepost, "default", "Users", "userName").is_empty());
}

#[test]
fn jit_with_no_group_attribute_leaves_the_groups_that_scim_gave() {
    let world = world("");
    let config = std::fs::read_to_string(world.setup.path("gatepost.toml")).unwrap();
    let lines: Vec<_> = config.lines().filter(|line| !line.contains("group_attribute_name")).collect();
    world.setup.write("gatepost.toml", lines.join("\n"));
    let gatepost = world.serve();
    send_by_scim(&gatepost, ADA, "ops");
    assert_eq!(groups_of(&gatepost, &gatepost.accepts_assertion(in_groups(&["dev"]))), ["ops"]);
}

#[test]
fn provider_with_no_tenant_does_not_take_over_another_tenants_scim() {
    let own = Idp::start();
    let gatepost = world(&format!("scim = true\n{}tenant = 'acme'", own.table("own"))).multi_tenant().serve();
    gatepost.create_tenant("acme");
    let check = api().bearer(own.token(json!({"iat": now() + 5})));
    gatepost.allows(check.clone());
    let inactive = json!({"userName": "ada", "externalId": "u-1", "active": false});
    gatepost.call(&gatepost.scim_token("acme"), "POST /scim/v2/Users", inactive).gives(201);
    gatepost.refuses(check, "user_inactive");
}

#[test]
fn group_with_rights_is_joined_only_under_its_exact_name() {
    let gatepost = world("").serve();
    let look_alikes = in_groups(&["MCP-Registry-Admin", "OPS", "Readers"]);
    // Before the real groups exist, a look-alike must not take their names.
    assert_eq!(groups_of(&gatepost, &gatepost.accepts_assertion(&look_alikes)), ["Readers"]);
    let exact = gatepost.accepts_assertion(in_groups(&["mcp-registry-admin", "ops", "readers"]));
    assert_eq!(groups_of(&gatepost, &exact), ["Readers", "mcp-registry-admin", "ops"]);

    let cookie = gatepost.accepts_assertion(&look_alikes);
    gatepost.allows(api().cookie(cookie)).with("X-Groups", "Readers").with("X-Scopes", "");
}

#[test]
fn allowed_groups_hold_for_asserted_groups_and_the_directorys() {
    let gatepost = world("allowed_groups = ['dev']").serve();
    let cookie = gatepost.accepts_assertion(in_groups(&["dev", "mcp-registry-admin"]));
    assert_eq!(groups_of(&gatepost, &cookie), ["dev"]);
    assert_eq!(listed(&gatepost, "default", "Groups", "displayName"), ["dev"]);

    let gatepost = world("allowed_groups = ['dev']\n[directory]\nprovisioning = 'scim'").serve();
    send_by_scim(&gatepost, ADA, "ops");
    gatepost.allows(api().cookie(gatepost.sign_in())).with("X-Groups", "").with("X-Scopes", "");
}

#[test]
fn name_id_must_be_an_address_on_a_list() {
    let gatepost = world("allowed_domains = ['example.com']").serve();
    gatepost.allows(api().cookie(gatepost.sign_in()));
    keeps_out(&gatepost, "neither allowed_domains", |xml| swap(xml, ADA, "ada@other.example"));
    keeps_out(&gatepost, "need a verified address", |xml| swap(xml, ADA, "ada"));
}

#[test]
fn emptied_metadata_file_ends_sign_in() {
    let gatepost = world("").serve();
    let begun = gatepost.begin();
    gatepost.reload_after(|| gatepost.setup.write("idp.xml", ""));
    let answer = begun.post(&begun.response(str::to_owned));
    gatepost.turns_down(answer, "login.provider_unavailable", "metadata file is empty");
}

#[test]
fn a_user_who_is_not_admitted_is_named_in_the_audit_log() {
    let gatepost = world("").serve();
    deactivate(&gatepost, &send_by_scim(&gatepost, ADA, "ops"));
    keeps_out(&gatepost, "deactivated", str::to_owned);
    let line = gatepost.audit().into_iter().find(|line| line["code"] == "login.not_admitted").unwrap();
    assert_eq!(line["user"], ADA);
    assert!(line.text_at("subject").ends_with(ADA), "{line}");
}
