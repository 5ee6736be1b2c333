//! A client's request, put to gatepost as each kind of proxy puts it.

use super::{Gatepost, Request, Response, grpc};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Protocol {
    Validate,
    ForwardAuth,
    ExtAuthz,
    Grpc,
}

impl Protocol {
    pub const ALL: [Self; 4] = [Self::Validate, Self::ForwardAuth, Self::ExtAuthz, Self::Grpc];

    #[track_caller]
    pub fn check(self, gatepost: &Gatepost, client: Request) -> Response {
        // Shown only when the test fails.
        println!("{self:?}: {} {:.200}", client.method, client.target);
        let host = client.get_header("Host").unwrap_or("registry.test").to_owned();
        let Request { method, target, mut headers, body } = client;
        headers.retain(|(name, _)| name != "Host");
        let to = |method: &str, route: &str| Request {
            headers,
            body: body.clone(),
            ..Request::new(method, route)
        };
        let request = match self {
            Self::Validate => {
                let request = Request { body: None, ..to("GET", "/validate") }
                    .header("X-Original-URL", format!("https://{host}{target}"))
                    .header("X-Original-Method", method);
                body.iter()
                    .fold(request, |request, body| request.header("X-Body", String::from_utf8_lossy(body)))
            }
            Self::ForwardAuth => to("GET", "/forward-auth")
                .header("X-Forwarded-Method", method)
                .header("X-Forwarded-Host", host)
                .header("X-Forwarded-Uri", target),
            Self::ExtAuthz => to(&method, &format!("/ext-authz{target}")).header("Host", host),
            Self::Grpc => {
                let message = grpc::message(grpc::attributes(&to(&method, &target), &host));
                return grpc::as_http(grpc::check(&gatepost.grpc_address(), message));
            }
        };
        gatepost.send(&request)
    }
}
