//! Starts a real proxy on a copy of its directory in `deploy/`. Only addresses and paths are changed.

use std::fs::{self, File};
use std::net::{SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};

use tempfile::TempDir;

use crate::peer::{command, in_repository};
use crate::support::process::Process;
use crate::support::{Address, Request, poll};

pub const PROXY_SECRET: &str = "proxy-secret-of-the-tests-8c1d5e7a90b3";
pub const MARKER_SECRET: &str = "marker-secret-of-the-tests-41f6b2d8e05c";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// With the name of a template.
    Nginx(&'static str),
    /// The same, with `management.conf` switched on.
    NginxWithManagement(&'static str),
    EnvoyHttp,
    EnvoyGrpc,
    /// nginx for Podium, with a second gatepost.
    NginxWithReplica(SocketAddr),
    Traefik,
    Caddy,
    Haproxy,
}

pub struct Wiring {
    pub listen: Address,
    pub gatepost: Address,
    pub upstream: Address,
    /// gatepost's HTTP address, if the operator has switched browser sign-in on.
    pub sign_in: Option<Address>,
}

pub struct Proxy {
    _process: Process,
    dir: TempDir,
}

/// A free port below the range that the kernel hands out. No other test can get it, even once it is
/// closed again.
pub fn free_address() -> Address {
    static TAKEN: AtomicU32 = AtomicU32::new(0);
    loop {
        let port = 12_000 + (std::process::id() % 20 * 1000 + TAKEN.fetch_add(1, Ordering::Relaxed)) % 20_000;
        let address = SocketAddr::from(([127, 0, 0, 1], port as u16));
        if TcpListener::bind(address).is_ok() {
            return Address::Tcp(address);
        }
    }
}

impl Proxy {
    pub fn start(kind: Kind, wiring: &Wiring) -> Self {
        let dir = TempDir::new().expect("a temporary directory");
        let mut command = match kind {
            Kind::Nginx(template) => nginx(dir.path(), wiring, template),
            Kind::NginxWithManagement(template) => {
                let shipped = in_repository("deploy/nginx/gatepost");
                let folder = dir.path().join("server.d");
                fs::create_dir(&folder).expect("the directory is created");
                fs::copy(shipped.join("management.conf"), folder.join("management.conf")).expect("a copy");
                nginx(dir.path(), wiring, template)
            }
            Kind::EnvoyHttp => envoy(dir.path(), wiring, "http.yaml", 8888),
            Kind::EnvoyGrpc => envoy(dir.path(), wiring, "grpc.yaml", 9191),
            Kind::NginxWithReplica(second) => {
                let nginx = nginx(dir.path(), wiring, "podium");
                let first = &wiring.gatepost;
                let line = format!("server {first} max_fails=0;");
                replace(
                    dir.path().join("conf.d/site.conf"),
                    &line,
                    &format!("{line} server {second} max_fails=0;"),
                );
                nginx
            }
            Kind::Traefik => traefik(dir.path(), wiring),
            Kind::Caddy => caddy(dir.path(), wiring),
            Kind::Haproxy => haproxy(dir.path(), wiring),
        };
        command.current_dir(&dir).env("HOME", dir.path()).env("PODIUM_TRUSTED_PROXY_SECRET", PROXY_SECRET);
        command.envs(wiring.sign_in.as_ref().map(|_| ("SIGN_IN", "on")));
        let mut process = Process::spawn(command);

        // Traefik listens before it has its routes, and answers 404 until then.
        let is_ready = || {
            let connection = wiring.listen.try_connect();
            connection.is_ok_and(|mut c| kind != Kind::Traefik || c.send(&Request::get("/")).status != 404)
        };
        let started = poll(|| if process.is_running() { is_ready().then_some(true) } else { Some(false) });
        assert_eq!(started, Some(true), "{kind:?} did not start");
        Self { _process: process, dir }
    }

    pub fn envoy_admin(&self) -> Address {
        Address::Unix(self.dir.path().join("admin.sock"))
    }
}

fn nginx(dir: &Path, wiring: &Wiring, template: &str) -> Command {
    copy(&in_repository("deploy/nginx"), dir);
    replace(dir.join("nginx.conf"), "/tmp/nginx", &format!("{}/nginx", dir.display()));
    fs::write(dir.join("htpasswd"), "ada:{PLAIN}right\n").expect("the file is written");
    fs::create_dir(dir.join("conf.d")).expect("the directory is created");

    if wiring.sign_in.is_some() {
        fs::create_dir_all(dir.join("server.d")).expect("the directory is created");
        fs::copy(dir.join("gatepost/sign-in.conf"), dir.join("server.d/sign-in.conf")).expect("a copy");
    }

    let variables = [
        ("LISTEN_ADDRESS", wiring.listen.to_string()),
        ("GATEPOST_ADDRESS", wiring.gatepost.to_string()),
        ("UPSTREAM_ADDRESS", wiring.upstream.to_string()),
        ("MCP_SERVER_ADDRESS", wiring.upstream.to_string()),
        ("PODIUM_TRUSTED_PROXY_SECRET", PROXY_SECRET.into()),
        ("AUTH_SERVER_NGINX_MARKER_SECRET", MARKER_SECRET.into()),
        ("HTPASSWD_FILE", "htpasswd".into()),
    ];
    let mut envsubst = command("envsubst");
    envsubst.arg(variables.iter().map(|(name, _)| format!("${name} ")).collect::<String>()).envs(variables);
    envsubst.stdin(File::open(dir.join(format!("{template}.conf.template"))).expect("the template"));
    let site = Process::spawn(envsubst).wait().success();
    fs::write(dir.join("conf.d/site.conf"), site).expect("the file is written");

    // One process, so that killing it leaves no worker behind.
    let mut nginx = command("nginx");
    nginx.args(["-e", "stderr", "-g", "daemon off; master_process off;", "-c"]).arg(dir.join("nginx.conf"));
    nginx
}

fn envoy(dir: &Path, wiring: &Wiring, file: &str, gatepost_port: u16) -> Command {
    copy(&in_repository("deploy/envoy"), dir);
    let tcp = |ip: &str, port| format!("{{socket_address: {{address: {ip}, port_value: {port}}}}}");
    let mut addresses = vec![
        (tcp("0.0.0.0", 8080), &wiring.listen),
        (tcp("127.0.0.1", gatepost_port), &wiring.gatepost),
        (tcp("127.0.0.1", 8000), &wiring.upstream),
    ];
    if gatepost_port != 8888 {
        addresses.push((tcp("127.0.0.1", 8888), wiring.sign_in.as_ref().unwrap_or(&wiring.gatepost)));
    }
    if wiring.sign_in.is_some() {
        replace(dir.join(file), "{numerator: 0}", "{numerator: 100}");
    }
    for (shipped, address) in addresses {
        let ours = match address {
            Address::Tcp(address) => tcp("127.0.0.1", address.port()),
            Address::Unix(path) => format!("{{pipe: {{path: {}}}}}", path.display()),
        };
        replace(dir.join(file), &shipped, &ours);
    }
    let mut envoy = command("envoy");
    envoy.args(["--disable-hot-restart", "--concurrency", "1", "--log-level", "warn", "-c", file]);
    envoy.args(["--config-yaml", "admin: {address: {pipe: {path: admin.sock}}}"]);
    envoy
}

fn traefik(dir: &Path, wiring: &Wiring) -> Command {
    copy(&in_repository("deploy/traefik"), dir);
    replace(dir.join("traefik.yml"), ":8080", &wiring.listen.to_string());
    let mut traefik = command("traefik");
    traefik.arg("--configFile=traefik.yml").envs(variables(wiring, "unix:"));
    traefik
}

fn caddy(dir: &Path, wiring: &Wiring) -> Command {
    copy(&in_repository("deploy/caddy"), dir);
    let Address::Tcp(listen) = wiring.listen else { panic!("the Caddyfile takes a port") };
    let mut caddy = command("caddy");
    caddy.arg("run").envs(variables(wiring, "unix/"));
    caddy.env("LISTEN_HOST", listen.ip().to_string()).env("LISTEN_PORT", listen.port().to_string());
    caddy
}

fn haproxy(dir: &Path, wiring: &Wiring) -> Command {
    copy(&in_repository("deploy/haproxy"), dir);
    let mut haproxy = command("haproxy");
    haproxy.args(["-db", "-f", "haproxy.cfg"]).envs(variables(wiring, "unix@"));
    haproxy.env("CHECK_SOCKET", dir.join("check.sock"));
    haproxy
}

/// `unix` is what the proxy writes before a socket's path.
fn variables(wiring: &Wiring, unix: &str) -> [(&'static str, String); 3] {
    let spell = |address: &Address| address.to_string().replace("unix:", unix);
    [
        ("LISTEN_ADDRESS", spell(&wiring.listen)),
        ("GATEPOST_ADDRESS", spell(&wiring.gatepost)),
        ("UPSTREAM_ADDRESS", spell(&wiring.upstream)),
    ]
}

fn copy(from: &Path, to: &Path) {
    let mut cp = command("cp");
    cp.arg("-R").arg(from.join(".")).arg(to);
    Process::spawn(cp).wait().success();
}

#[track_caller]
fn replace(file: PathBuf, shipped: &str, ours: &str) {
    let text = fs::read_to_string(&file).expect("the file is read");
    assert!(text.contains(shipped), "{} has no {shipped}", file.display());
    fs::write(file, text.replace(shipped, ours)).expect("the file is written");
}
