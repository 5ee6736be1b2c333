//! A TCP relay on loopback. It stands for a database's name, and for the network on the way there.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, Weak};
use std::thread;

use url::Url;

/// Closes its connections on drop.
pub struct Relay {
    port: u16,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    target_port: u16,
    /// Both ends of every connection. They stay open for as long as they are here.
    sockets: Vec<TcpStream>,
    silence_at: Option<&'static str>,
}

fn port_of(url: &str) -> u16 {
    Url::parse(url).expect("a URL").port().expect("a port")
}

/// `url` with another port.
pub fn with_port(url: &str, port: u16) -> String {
    let mut url = Url::parse(url).expect("a URL");
    url.set_port(Some(port)).expect("a URL with a host");
    url.into()
}

impl Relay {
    /// Relays to the port of `url`.
    pub fn to(url: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").expect("a free port");
        let port = listener.local_addr().expect("a bound address").port();
        let state = Arc::new(Mutex::new(State { target_port: port_of(url), ..State::default() }));
        let weak = Arc::downgrade(&state);
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let Some(state) = weak.upgrade() else { return };
                let mut state = state.lock().unwrap();
                let Ok(server) = TcpStream::connect(("127.0.0.1", state.target_port)) else { continue };
                let is_silent = Arc::new(AtomicBool::new(false));
                for (from, to) in [(&client, &server), (&server, &client)] {
                    let ends = [from, to].map(|socket| socket.try_clone().expect("a descriptor"));
                    let weak = weak.clone();
                    let is_silent = is_silent.clone();
                    thread::spawn(move || forward(ends, &weak, &is_silent));
                }
                state.sockets.extend([client, server]);
            }
        });
        Self { port, state }
    }

    /// `url`, but through this relay.
    pub fn url(&self, url: &str) -> String {
        with_port(url, self.port)
    }

    /// Relays new connections to the port of `url`, as a changed DNS record does.
    pub fn lead_new_connections_to(&self, url: &str) {
        self.state.lock().unwrap().target_port = port_of(url);
    }

    /// Likewise, and closes every connection, as a failover does.
    pub fn switch_to(&self, url: &str) {
        self.lead_new_connections_to(url);
        self.state.lock().unwrap().close_all();
    }

    /// The next connection that carries `text` stays open, and delivers neither that nor what follows it.
    pub fn go_silent_at(&self, text: &'static str) {
        self.state.lock().unwrap().silence_at = Some(text);
    }

    /// Whether the text of [`Self::go_silent_at`] has come.
    pub fn has_gone_silent(&self) -> bool {
        self.state.lock().unwrap().silence_at.is_none()
    }
}

impl State {
    fn close_all(&mut self) {
        for socket in self.sockets.drain(..) {
            let _ = socket.shutdown(Shutdown::Both);
        }
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.state.lock().unwrap().close_all();
    }
}

fn forward([mut from, mut to]: [TcpStream; 2], state: &Weak<Mutex<State>>, is_silent: &AtomicBool) {
    let mut buffer = [0; 16 << 10];
    to.set_nodelay(true).expect("an open socket");
    while let Ok(length @ 1..) = from.read(&mut buffer) {
        let Some(state) = state.upgrade() else { return };
        let text = String::from_utf8_lossy(&buffer[..length]);
        if state.lock().unwrap().silence_at.take_if(|marker| text.contains(*marker)).is_some() {
            is_silent.store(true, SeqCst);
        }
        if !is_silent.load(SeqCst) && to.write_all(&buffer[..length]).is_err() {
            break;
        }
    }
    if !is_silent.load(SeqCst) {
        let _ = to.shutdown(Shutdown::Write);
    }
}
