//! What the audit log and the rate limits need to know about the request that is being served.
//!
//! Each request runs as a task of its own, and this is that task's local value. So every event and refusal has the
//! client's address, without each handler passing it along.

use std::cell::RefCell;
use std::net::IpAddr;

use axum::response::Response;

use crate::model::denial::{Denial, RefusedUser};

struct RequestContext {
    client_address: Option<IpAddr>,
    user: RefCell<Option<RefusedUser>>,
}

tokio::task_local! {
    static CURRENT: RequestContext;
}

/// Runs the `handler` of a request from `client_address`. If it refuses the request, the denial names the user whom it
/// gave to [`set_user`].
pub async fn scope(client_address: Option<IpAddr>, handler: impl Future<Output = Response>) -> Response {
    let context = RequestContext { client_address, user: RefCell::default() };
    let respond = async {
        let mut response = handler.await;
        if let Some(denial) = response.extensions_mut().get_mut::<Denial>()
            && denial.user.is_none()
        {
            denial.user = CURRENT.with(|context| context.user.take()).map(Box::new);
        }
        response
    };
    CURRENT.scope(context, respond).await
}

/// The address that the proxy reports for the client.
pub fn client_address() -> Option<IpAddr> {
    CURRENT.try_with(|context| context.client_address).ok()?
}

/// Says who has made the request. Call it once their credential is verified.
pub fn set_user(user: impl Into<RefusedUser>) {
    let _ = CURRENT.try_with(|context| context.user.replace(Some(user.into())));
}
