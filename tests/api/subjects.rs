//! The subject that goes upstream: two callers never share one.

use crate::kit::*;

const SUBJECT: &str = "X-Podium-User-Sub";

#[test]
fn each_kind_of_caller_has_its_own_subjects() {
    let corp = Idp::start();
    let partner = Idp::start();
    let setup = registry_with(&corp, &format!("primary = true\n{}", partner.table("partner")));
    let gatepost = setup.env("GATEPOST_UPSTREAMS", "podium,ditto").serve();
    let peers = || get("/api/peers");
    for (request, subject, ditto) in [
        (peers().bearer(corp.token(json!({}))), "u-1", "corp:u-1"),
        (peers().bearer(partner.token(json!({}))), "partner:u-1", "partner:u-1"),
        (peers().cookie(cookie(json!({"username": "alice"}))), "alice", "session:alice"),
        (peers().bearer(self_signed(json!({}))), "sam", "self-signed:sam"),
        (peers().bearer(DEPLOY_KEY), "key:deploy", "key:deploy"),
        (peers().bearer(LEGACY_TOKEN), "key:legacy", "key:legacy"),
        (peers().bearer(FEDERATION_TOKEN), "key:federation.peer", "key:federation.peer"),
    ] {
        gatepost.allows(request).with(SUBJECT, subject).with("x-ditto-pre-authenticated", ditto);
    }
}

#[test]
fn among_several_issuers_none_is_primary_by_default() {
    let corp = Idp::start();
    let partner = Idp::start();
    let request = api().bearer(corp.token(json!({})));
    registry_with(&corp, "").serve().allows(request.clone()).with(SUBJECT, "u-1");
    registry_with(&corp, &partner.table("partner")).serve().allows(request).with(SUBJECT, "corp:u-1");
}

#[test]
fn bare_subject_cannot_pose_as_a_prefixed_one() {
    let corp = Idp::start();
    let partner = Idp::start();
    let gatepost = registry_with(&corp, &format!("primary = true\n{}", partner.table("partner"))).serve();
    for sub in ["key:deploy", "partner:u-1"] {
        gatepost.refuses(api().bearer(corp.token(json!({"sub": sub}))), "reserved_subject");
        gatepost.refuses(api().bearer(self_signed(json!({"sub": sub}))), "reserved_subject");
        assert_eq!(gatepost.send(&api().cookie(cookie(json!({"username": sub})))).status, 401);
        gatepost
            .allows(api().bearer(partner.token(json!({"sub": sub}))))
            .with(SUBJECT, &format!("partner:{sub}"));
    }
    for sub in ["keys:deploy", "urn:user:1"] {
        gatepost.allows(api().bearer(corp.token(json!({"sub": sub})))).with(SUBJECT, sub);
        gatepost.allows(api().cookie(cookie(json!({"username": sub})))).with(SUBJECT, sub);
    }
}
