//! Getting credentials from gatepost, one at a time or in a race.

use std::sync::Barrier;
use std::thread;

use serde_json::{Value, json};

use super::{Gatepost, Manage, Members, ROOT_KEY, Reply, Response, request};

pub const FORBIDDEN: &str = "auth.forbidden";
pub const INVALID: &str = "registry.invalid_argument";
pub const NOT_FOUND: &str = "registry.not_found";
pub const EXCHANGE: &str = "POST /v1/auth/oidc/exchange";
pub const GENERATE: &str = "POST /api/tokens/generate";

pub trait Issue {
    fn exchange(&self, id_token: &str) -> Response;
    /// An exchanged key.
    fn key(&self, id_token: &str) -> String;
    fn api_token(&self, bearer: &str, wish: Value) -> String;
    /// A token from a token exchange of a trusted app's ID token.
    fn app_token(&self, id_token: &str) -> String;
    /// Creates a garden as `root`, with more members and their roles.
    fn garden(&self, slug: &str, members: &[(&str, &str)]);
}

impl Issue for Gatepost {
    #[track_caller]
    fn exchange(&self, id_token: &str) -> Response {
        self.send(&request(EXCHANGE, json!({"id_token": id_token})))
    }

    #[track_caller]
    fn key(&self, id_token: &str) -> String {
        self.exchange(id_token).gives(200).text_at("api_key")
    }

    #[track_caller]
    fn api_token(&self, bearer: &str, wish: Value) -> String {
        self.call(bearer, GENERATE, wish).gives(200)["tokens"].text_at("access_token")
    }

    #[track_caller]
    fn app_token(&self, id_token: &str) -> String {
        let form = format!(
            "grant_type=urn:ietf:params:oauth:grant-type:token-exchange\
             &subject_token_type=urn:ietf:params:oauth:token-type:id_token&subject_token={id_token}"
        );
        let exchange = super::Request::new("POST", "/oauth2/token-exchange")
            .header("Content-Type", "application/x-www-form-urlencoded")
            .body(form);
        self.send(&exchange).gives(200).text_at("access_token")
    }

    #[track_caller]
    fn garden(&self, slug: &str, members: &[(&str, &str)]) {
        self.call(ROOT_KEY, "POST /v1/gardens", json!({"slug": slug, "name": slug})).gives(201);
        for (entity, role) in members {
            let member = json!({"entity_uri": entity, "role": role});
            self.call(ROOT_KEY, &format!("POST /v1/gardens/{slug}/members"), member).gives(201);
        }
    }
}

/// Runs `work` on `count` threads that start together.
pub fn race<T: Send>(count: usize, work: impl Fn(usize) -> T + Sync) -> Vec<T> {
    let start = &Barrier::new(count);
    let work = &work;
    thread::scope(|scope| {
        let runner = |number| {
            scope.spawn(move || {
                start.wait();
                work(number)
            })
        };
        let runners: Vec<_> = (0..count).map(runner).collect();
        runners.into_iter().map(|runner| runner.join().expect("the runner does not fail")).collect()
    })
}

/// Asserts that `check` has that status within the second that replicas may take to agree.
#[track_caller]
pub fn agrees(replica: &Gatepost, check: &super::Request, status: u16) {
    let start = std::time::Instant::now();
    super::wait_until("the replica agrees", || {
        let is_late = start.elapsed().as_secs() >= 1;
        let answer = replica.send(check);
        assert!(answer.status == status || !is_late, "after a second: {answer:?}");
        answer.status == status
    });
}

/// Sorted, since a race has no order.
pub fn statuses(answers: &[Response]) -> Vec<u16> {
    let mut statuses: Vec<_> = answers.iter().map(|answer| answer.status).collect();
    statuses.sort_unstable();
    statuses
}
