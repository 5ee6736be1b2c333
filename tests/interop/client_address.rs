//! The client's address in the audit log, through each of the six set-ups.

use std::net::{IpAddr, Ipv4Addr};

use crate::proxy::{Kind, free_address};
use crate::sign_in::setup;
use crate::site::{Site, with_key};
use crate::support::{Idp, Request, poll};

for_every_proxy![the_audit_log_has_the_clients_address_whatever_the_client_claims];

/// The proxy itself is at 127.0.0.1.
const CLIENT: IpAddr = IpAddr::V4(Ipv4Addr::new(127, 0, 0, 2));

fn claiming_another_address(request: Request) -> Request {
    request
        .header("X-Forwarded-For", "198.51.100.1, 198.51.100.2")
        .header("X-Forwarded-For", "198.51.100.3")
        .header("X-Real-IP", "198.51.100.4")
        .header("X-Envoy-External-Address", "198.51.100.5")
        .header("Forwarded", "for=198.51.100.6")
}

fn the_audit_log_has_the_clients_address_whatever_the_client_claims(kind: Kind) {
    let idp = Idp::start();
    let site = Site::with_sign_in(kind, setup(&idp), free_address());
    // What Traefik's readiness probe caused is in the log before this mark.
    site.blocks(Request::get("/api/mark"));
    let after_mark =
        || site.gatepost.audit().into_iter().skip_while(|line| line["path"] != "/api/mark").skip(1);

    let mut sent = 0;
    for (request, reason) in [
        (with_key("/api/servers"), None),
        (Request::get("/api/servers"), Some("no_credential")),
        (Request::get("/oauth2/callback/corp?state=unknown"), Some("no_attempt")),
    ] {
        let claiming = claiming_another_address(request.clone());
        // A proxy drops the headers that `Connection` names, which must not cost it its own.
        let dropping = claiming.clone().header("Connection", "X-Real-IP");
        for request in [request, claiming, dropping] {
            site.address.connect_from(CLIENT).send(&request);
            let line =
                poll(|| after_mark().nth(sent)).unwrap_or_else(|| panic!("no audit line for {request:?}"));
            assert_eq!(line["reason"].as_str(), reason, "{line}");
            assert_eq!(line["client_address"], CLIENT.to_string(), "{request:?}");
            sent += 1;
        }
    }
}
