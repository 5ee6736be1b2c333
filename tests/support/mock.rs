//! A loopback HTTP server that records requests, answers as told, and fails on demand.

use std::collections::HashMap;
use std::io::{self, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, Weak};
use std::thread;
use std::time::Duration;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use serde_json::Value;
use tokio_rustls::rustls::{self, pki_types::PrivatePkcs8KeyDer};

use super::http::{read_body, read_head};
use super::{DEADLINE, Request, Response};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Mode {
    #[default]
    Up,
    /// Closes each connection without an answer.
    Down,
    /// Holds each answer back until the mode changes.
    Slow,
    /// Answers 500, with the right body.
    Failing,
    /// Answers 200 with a web page.
    Rubbish,
    /// Pads the right answer to 2 MiB with white space.
    Huge,
    /// Redirects to the same path with `?moved`, where the right answer is.
    Redirect,
}

type Handler = Arc<dyn Fn(&Request) -> Response + Send + Sync>;

#[derive(Default)]
struct State {
    mode: Mode,
    routes: HashMap<String, Handler>,
    requests: Vec<Request>,
}

pub struct Mock {
    state: Arc<Mutex<State>>,
    address: SocketAddr,
    /// Such as `http://127.0.0.1:4000`.
    pub url: String,
    /// The PEM certificate of the CA behind a TLS mock.
    pub ca_pem: String,
}

pub fn json_reply(status: u16, body: &Value) -> Response {
    let headers = vec![("content-type".into(), "application/json".into())];
    Response { status, headers, body: body.to_string().into() }
}

impl Mock {
    pub fn start() -> Self {
        Self::listen(None, String::new())
    }

    pub fn start_tls() -> Self {
        let mut ca = CertificateParams::default();
        ca.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        ca.distinguished_name.push(DnType::CommonName, "Test CA");
        let ca = CertifiedIssuer::self_signed(ca, KeyPair::generate().unwrap()).unwrap();
        let key = KeyPair::generate().unwrap();
        let leaf = CertificateParams::new(["127.0.0.1".to_owned()]).unwrap().signed_by(&key, &ca).unwrap();
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let tls = rustls::ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_no_client_auth()
            .with_single_cert(vec![leaf.der().clone()], PrivatePkcs8KeyDer::from(key.serialize_der()).into())
            .unwrap();
        Self::listen(Some(Arc::new(tls)), ca.pem())
    }

    fn listen(tls: Option<Arc<rustls::ServerConfig>>, ca_pem: String) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").expect("a free port");
        let address = listener.local_addr().expect("a bound address");
        let url = format!("{}://{address}", if tls.is_some() { "https" } else { "http" });
        let state = Arc::<Mutex<State>>::default();
        let weak = Arc::downgrade(&state);
        thread::spawn(move || {
            for stream in listener.incoming().flatten().take_while(|_| weak.strong_count() > 0) {
                let state = weak.clone();
                let tls = tls.clone();
                let _ = stream.set_read_timeout(Some(DEADLINE));
                thread::spawn(move || match tls.map(|tls| rustls::ServerConnection::new(tls).unwrap()) {
                    Some(session) => serve(rustls::StreamOwned::new(session, stream), &state),
                    None => serve(stream, &state),
                });
            }
        });
        Self { state, address, url, ca_pem }
    }

    pub fn route(&self, path: &str, handler: impl Fn(&Request) -> Response + Send + Sync + 'static) {
        self.state.lock().unwrap().routes.insert(path.into(), Arc::new(handler));
    }

    pub fn route_json(&self, path: &str, body: Value) {
        self.route(path, move |_| json_reply(200, &body));
    }

    pub fn set_mode(&self, mode: Mode) {
        self.state.lock().unwrap().mode = mode;
    }

    /// The requests for `path` so far, in any mode.
    pub fn requests(&self, path: &str) -> Vec<Request> {
        self.state.lock().unwrap().requests.iter().filter(|r| path_of(r) == path).cloned().collect()
    }

    pub fn hits(&self, path: &str) -> usize {
        self.requests(path).len()
    }

    pub fn all_hits(&self) -> usize {
        self.state.lock().unwrap().requests.len()
    }
}

impl Drop for Mock {
    fn drop(&mut self) {
        // The listener's thread ends at the first connection after the state is gone.
        self.state = Arc::default();
        let _ = TcpStream::connect(self.address);
    }
}

fn path_of(request: &Request) -> &str {
    request.target.split('?').next().unwrap_or_default()
}

fn serve(stream: impl Read + Write, state: &Weak<Mutex<State>>) -> io::Result<()> {
    let mut stream = BufReader::new(stream);
    let (line, headers) = read_head(&mut stream)?;
    let body = Some(read_body(&mut stream, &headers, false)?);
    let mut words = line.split(' ').map(String::from);
    let method = words.next().unwrap_or_default();
    let target = words.next().unwrap_or_default();
    let Some(reply) = answer(&Request { method, target, headers, body }, state) else { return Ok(()) };

    let mut head = format!("HTTP/1.1 {} Mock\r\nconnection: close\r\n", reply.status);
    for (name, value) in &reply.headers {
        head += &format!("{name}: {value}\r\n");
    }
    head += &format!("content-length: {}\r\n\r\n", reply.body.len());
    stream.get_mut().write_all(&[head.as_bytes(), &reply.body].concat())?;
    stream.get_mut().flush()
}

fn answer(request: &Request, state: &Weak<Mutex<State>>) -> Option<Response> {
    state.upgrade()?.lock().unwrap().requests.push(request.clone());
    let (mode, handler) = loop {
        let state = state.upgrade()?;
        let state = state.lock().unwrap();
        if state.mode != Mode::Slow {
            break (state.mode, state.routes.get(path_of(request)).cloned());
        }
        drop(state);
        thread::sleep(Duration::from_millis(10));
    };
    let mut reply = handler.map_or_else(|| json_reply(404, &Value::Null), |handler| handler(request));
    match mode {
        Mode::Down => return None,
        Mode::Failing => reply.status = 500,
        Mode::Rubbish => reply = Response { status: 200, body: b"<html>Sign in</html>".into(), ..reply },
        Mode::Huge => reply.body.resize(2 << 20, b' '),
        Mode::Redirect if !request.target.ends_with("?moved") => {
            let headers = vec![("location".into(), format!("{}?moved", path_of(request)))];
            reply = Response { status: 307, headers, body: Vec::new() };
        }
        Mode::Up | Mode::Slow | Mode::Redirect => {}
    }
    Some(reply)
}
