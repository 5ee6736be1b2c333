//! A real MongoDB server on loopback.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::sync::{LazyLock, OnceLock};
use std::time::Duration;

use mongodb::Client;
use mongodb::bson::{Document, doc};
use mongodb::options::ClientOptions;
use tempfile::TempDir;
use tokio::runtime::Runtime;

use crate::peer::command;
use crate::proxy::free_address;
use crate::support::process::Process;
use crate::support::{Address, wait_until};

pub const ROOT_USER: &str = "admin";
pub const ROOT_PASSWORD: &str = "root-password-of-the-tests-3d9f";

/// The two kinds of server that the registry runs on.
#[derive(Clone, Copy, PartialEq)]
pub enum Topology {
    /// One member, with authentication, as in the registry's Compose stack. It has change streams.
    ReplicaSet,
    /// No authentication, and no change streams.
    Standalone,
}

/// Runs one of the driver's operations to its end.
#[track_caller]
pub fn block_on<T>(operation: impl IntoFuture<Output = mongodb::error::Result<T>>) -> T {
    try_block_on(operation).expect("MongoDB carries the operation out")
}

fn try_block_on<T>(operation: impl IntoFuture<Output = T>) -> T {
    static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().expect("a runtime"));
    RUNTIME.block_on(async { operation.await })
}

/// Stopped on drop.
pub struct Mongod {
    process: Option<Process>,
    dir: TempDir,
    flags: Vec<String>,
    pub topology: Topology,
    pub port: u16,
    /// Signed in as root, where the server asks for that.
    pub client: Client,
}

impl Mongod {
    /// The server of all tests that do not disturb it.
    pub fn shared(topology: Topology) -> &'static Self {
        static SERVERS: [OnceLock<(Mongod, Process)>; 2] = [OnceLock::new(), OnceLock::new()];
        let (server, _) = SERVERS[topology as usize].get_or_init(|| {
            let server = Self::start(topology, &[]);
            let janitor = server.janitor();
            (server, janitor)
        });
        server
    }

    /// A server of one test's own. `flags` go to `mongod`.
    pub fn start(topology: Topology, flags: &[&str]) -> Self {
        let mut server = Self::start_empty(topology, flags);
        if topology == Topology::ReplicaSet {
            let members = vec![doc! {"_id": 0, "host": server.host()}];
            server.admin(doc! {"replSetInitiate": {"_id": "rs0", "members": members}});
            server.wait_for_primary();
            server.admin(doc! {"createUser": ROOT_USER, "pwd": ROOT_PASSWORD, "roles": ["root"]});
            server.client = client(&format!("{ROOT_USER}:{ROOT_PASSWORD}@"), server.port);
        }
        server.wait_for_primary();
        server
    }

    /// Starts a server, and adds it to this one's replica set with the settings in `member`.
    pub fn add_member(&self, mut member: Document) -> Self {
        let server = Self::start_empty(Topology::ReplicaSet, &[]);
        let mut config = self.admin(doc! {"replSetGetConfig": 1}).get_document("config").unwrap().clone();
        config.insert("version", config.get_i32("version").unwrap() + 1);
        let members = config.get_array_mut("members").unwrap();
        member.extend(doc! {"_id": members.len() as i32, "host": server.host()});
        members.push(member.into());
        // The set takes one change at a time.
        wait_until("the member is added", || {
            let command = doc! {"replSetReconfig": config.clone()};
            try_block_on(self.client.database("admin").run_command(command)).is_ok()
        });
        wait_until("the member has its role", || {
            let has = |hello: &Document, role| hello.get_bool(role).unwrap_or(false);
            server.hello().is_some_and(|hello| has(&hello, "secondary") || has(&hello, "arbiterOnly"))
        });
        server
    }

    fn start_empty(topology: Topology, flags: &[&str]) -> Self {
        let dir = TempDir::new().expect("a temporary directory");
        let Address::Tcp(address) = free_address() else { unreachable!("a free address is a port") };
        let mut flags: Vec<String> = flags.iter().map(|flag| flag.to_string()).collect();
        if topology == Topology::ReplicaSet {
            let key_file = dir.path().join("key");
            fs::write(&key_file, "keyOfTheTests").expect("the file is written");
            fs::set_permissions(&key_file, fs::Permissions::from_mode(0o600)).expect("its mode is set");
            flags.extend(["--replSet=rs0".into(), format!("--keyFile={}", key_file.display())]);
        }
        let port = address.port();
        let mut server = Self { process: None, dir, flags, topology, port, client: client("", port) };
        server.spawn();
        server
    }

    fn host(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    /// Runs a command in the database `admin`.
    #[track_caller]
    pub fn admin(&self, command: Document) -> Document {
        block_on(self.client.database("admin").run_command(command))
    }

    /// Ends the server as a crash would, once all writes are on disk.
    pub fn kill(&mut self) {
        self.admin(doc! {"fsync": 1});
        self.process = None;
    }

    /// Starts the server again on the same data and port.
    pub fn restart(&mut self) {
        self.spawn();
        self.wait_for_primary();
    }

    /// `STOP` leaves the server's connections open and silent, and `CONT` ends that.
    pub fn signal(&self, name: &str) {
        self.process.as_ref().expect("a running server").signal(name);
    }

    fn spawn(&mut self) {
        let mut mongod = command("mongod");
        mongod.args(["--bind_ip=127.0.0.1", "--nounixsocket", "--quiet", "--wiredTigerCacheSizeGB=0.25"]);
        mongod.arg(format!("--port={}", self.port)).arg("--dbpath").arg(self.dir.path()).args(&self.flags);
        // The least that MongoDB allows, since a debug build takes long over each sign-in.
        mongod.arg("--setParameter=scramSHA256IterationCount=5000");
        mongod.arg("--setParameter=diagnosticDataCollectionEnabled=false");
        self.process = Some(Process::spawn(mongod));
        wait_until("MongoDB answers", || self.hello().is_some());
    }

    fn hello(&self) -> Option<Document> {
        try_block_on(self.client.database("admin").run_command(doc! {"hello": 1})).ok()
    }

    fn wait_for_primary(&self) {
        wait_until("MongoDB takes writes", || {
            self.hello().is_some_and(|hello| hello.get_bool("isWritablePrimary").unwrap_or(false))
        });
    }

    /// A static is never dropped, so this process removes the server when the tests' end closes its stdin.
    fn janitor(&self) -> Process {
        let server = self.process.as_ref().expect("a running server").id();
        let mut shell = command("sh");
        shell.args(["-c", r#"read -r _; kill -s KILL "$0"; sleep 1; rm -rf "$1""#]);
        shell.arg(server.to_string()).arg(self.dir.path());
        Process::spawn(shell)
    }
}

fn client(login: &str, port: u16) -> Client {
    block_on(async {
        let url = format!("mongodb://{login}127.0.0.1:{port}/?directConnection=true&journal=true");
        let mut options = ClientOptions::parse(url).await?;
        options.server_selection_timeout = Some(Duration::from_secs(10));
        Client::with_options(options)
    })
}
