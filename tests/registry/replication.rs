//! A replica set whose majority does not keep up with its primary.

use crate::fixture::*;

/// With its secondary away, a set with an arbiter takes writes but commits none, so its change streams are silent.
#[test]
fn edit_that_no_majority_has_counts_as_on_the_primary() {
    let primary = Mongod::start(Topology::ReplicaSet, &[]);
    primary.admin(doc! {"setDefaultRWConcern": 1, "defaultWriteConcern": {"w": 1}});
    let secondary = primary.add_member(doc! {"priority": 0});
    let _arbiter = primary.add_member(doc! {"arbiterOnly": true});
    wait_until("the secondary counts towards the majority", || {
        primary.admin(doc! {"replSetGetStatus": 1}).get_i32("writeMajorityCount").ok() == Some(2)
    });
    let registry = Registry::at(&primary);
    let by_cookie = api().cookie(registry.sign_in("ann", doc! {}));
    let by_token = call("now").bearer(registry.token("bob", "ops"));
    let gatepost = registry.serve();
    gatepost.allows(by_cookie.clone());
    gatepost.allows(by_token.clone());
    // A session is read a second time soon after its first sight, which must not be what finds it gone.
    pause(1500);

    secondary.signal("STOP");
    registry.delete(SCOPE_ROWS, "clock-users");
    registry.delete(SESSIONS, "ann");
    gatepost.comes_to_refuse(by_token.clone(), "mcp_not_granted");
    gatepost.comes_to_refuse(by_cookie, "bad_cookie");
    gatepost.log_line("lags behind its primary");
    registry.serve().refuses(by_token.clone(), "mcp_not_granted");

    secondary.signal("CONT");
    gatepost.log_line("has caught up");
    registry.put(SCOPE_ROWS, clock_scope("ops"));
    gatepost.comes_to_allow(by_token);
}
