//! Steady, bounded traffic that goes on while a test causes a fault.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread::{self, ScopedJoinHandle};
use std::time::Duration;

use super::{Address, Connection, Request, Response, wait_until};

/// For each client, whether it keeps its connection as a proxy does.
const KEEPS: [bool; 3] = [true, true, false];
const BETWEEN_ROUNDS: Duration = Duration::from_millis(40);

/// Never retries, so a lost request fails the test.
pub struct Client<'a> {
    address: &'a Address,
    kept: Option<Connection>,
    keeps: bool,
}

impl Client<'_> {
    #[track_caller]
    pub fn send(&mut self, request: &Request) -> Response {
        let mut connection = self.kept.take().unwrap_or_else(|| self.address.connect());
        let answer = connection.send(request);
        self.kept = (self.keeps && answer.header("Connection") != Some("close")).then_some(connection);
        answer
    }
}

pub struct Load<'a> {
    clients: Vec<(ScopedJoinHandle<'a, ()>, &'a AtomicUsize)>,
    is_over: &'a AtomicBool,
}

impl Load<'_> {
    /// Waits until every client has been through a round that began after this call.
    #[track_caller]
    pub fn whole_round(&self) {
        let before: Vec<_> = self.clients.iter().map(|(_, rounds)| rounds.load(SeqCst)).collect();
        for ((client, rounds), before) in self.clients.iter().zip(before) {
            wait_until("a client is served", || {
                assert!(!client.is_finished(), "a client got a wrong answer, or none");
                rounds.load(SeqCst) >= before + 2
            });
        }
    }
}

impl Drop for Load<'_> {
    fn drop(&mut self) {
        self.is_over.store(true, SeqCst);
    }
}

/// Several clients repeat `round`, which asserts its own answers, from before `fault` until after it.
#[track_caller]
pub fn under_load(address: &Address, round: impl Fn(&mut Client) + Sync, fault: impl FnOnce(&Load)) {
    let is_over = &AtomicBool::new(false);
    let counts = KEEPS.map(|_| AtomicUsize::new(0));
    let run = |keeps, rounds: &AtomicUsize| {
        let mut client = Client { address, kept: None, keeps };
        while !is_over.load(SeqCst) {
            round(&mut client);
            rounds.fetch_add(1, SeqCst);
            thread::sleep(BETWEEN_ROUNDS);
        }
    };
    thread::scope(|scope| {
        let clients = KEEPS.into_iter().zip(&counts);
        let clients = clients.map(|(keeps, rounds)| (scope.spawn(move || run(keeps, rounds)), rounds));
        let load = Load { clients: clients.collect(), is_over };
        load.whole_round();
        fault(&load);
        load.whole_round();
    });
}
