//! The connection to MongoDB, and the bound on how long anyone waits for it.

use std::sync::Arc;
use std::time::Duration;

use mongodb::bson::{Document, RawDocumentBuf};
use mongodb::error::{Error, ErrorKind};
use mongodb::options::{
    AuthMechanism, ClientOptions, Credential, ReadPreference, SelectionCriteria, ServerAddress, Tls,
    TlsOptions,
};
use mongodb::{Client, Collection};
use tokio::runtime::{Builder, Handle};
use tokio::sync::OnceCell;

use crate::config::{MongoEndpoint, MongoHost, MongoSettings};
use crate::util::quote::clip;

/// The driver's default of 30 s would hide an outage for that long.
const SERVER_SELECTION_TIMEOUT: Duration = Duration::from_secs(2);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// When an operation that nobody waits for any more is dropped, with its connection.
pub const OPERATION_TIMEOUT: Duration = Duration::from_secs(30);
/// A change stream and a query for each collection, the rate counters, and the audit writer.
const POOL_SIZE: u32 = 40;

/// A collection's name, before the namespace is added.
#[derive(Clone, Copy)]
pub enum CollectionName {
    /// `<name>_<namespace>`.
    Namespaced(&'static str),
    Shared(&'static str),
}

/// Why an operation gave no result. It holds no secret.
#[derive(Debug, thiserror::Error)]
pub enum DatabaseError {
    #[error("no answer within {0:?}")]
    TimedOut(Duration),
    /// The driver's labels and sources add nothing for an operator.
    #[error("{}", clip(&.0.kind.to_string(), 600).escape_debug())]
    Driver(#[from] Error),
    #[error("{0}")]
    Other(&'static str),
}

impl DatabaseError {
    /// Whether the server was reached, and turned the command down.
    pub fn is_refusal(&self) -> bool {
        matches!(self, Self::Driver(error) if matches!(*error.kind, ErrorKind::Command(_)))
    }
}

/// The registry's database, and the thread on which all work with it runs.
pub struct Database {
    pub settings: MongoSettings,
    pub runtime: Handle,
    /// Made on first use, as a `mongodb+srv` URL takes a DNS query that can fail.
    client: OnceCell<Client>,
}

impl Database {
    /// Starts the thread. The first operation connects.
    pub fn new(settings: MongoSettings) -> std::io::Result<Arc<Self>> {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let handle = runtime.handle().clone();
        std::thread::Builder::new()
            .name("registry".into())
            .spawn(move || runtime.block_on(std::future::pending::<()>()))?;
        Ok(Arc::new(Self { settings, runtime: handle, client: OnceCell::new() }))
    }

    /// The collection's full name.
    pub fn name_of(&self, collection: CollectionName) -> String {
        match collection {
            CollectionName::Namespaced(name) => format!("{name}_{}", self.settings.namespace),
            CollectionName::Shared(name) => name.to_owned(),
        }
    }

    /// Runs `operation` on a collection, and waits for at most `timeout`.
    pub async fn run<T, F>(
        self: &Arc<Self>,
        collection: CollectionName,
        timeout: Duration,
        operation: impl FnOnce(Collection<RawDocumentBuf>) -> F + Send + 'static,
    ) -> Result<T, DatabaseError>
    where
        T: Send + 'static,
        F: Future<Output = Result<T, Error>> + Send,
    {
        let database = self.clone();
        self.run_as_task(timeout, async move {
            let collections = database.client().await?.database(&database.settings.database);
            operation(collections.collection(&database.name_of(collection))).await
        })
        .await
    }

    /// Runs `command` in the primary's database `admin`, and waits for at most `timeout`.
    pub async fn run_admin_command(
        self: &Arc<Self>,
        command: Document,
        timeout: Duration,
    ) -> Result<Document, DatabaseError> {
        let database = self.clone();
        let work = async move { database.client().await?.database("admin").run_command(command).await };
        self.run_as_task(timeout, work).await
    }

    async fn client(&self) -> Result<&Client, Error> {
        self.client.get_or_try_init(|| connect(&self.settings)).await
    }

    /// The driver asks that its futures be run to their end, so `work` is a task that outlives the wait.
    async fn run_as_task<T: Send + 'static>(
        &self,
        timeout: Duration,
        work: impl Future<Output = Result<T, Error>> + Send + 'static,
    ) -> Result<T, DatabaseError> {
        let task = self
            .runtime
            .spawn(async move { tokio::time::timeout(OPERATION_TIMEOUT.max(timeout), work).await });
        match tokio::time::timeout(timeout, task).await {
            Ok(Ok(Ok(result))) => Ok(result?),
            Ok(Err(_)) => Err(DatabaseError::Other("the driver failed")),
            Ok(Ok(Err(_))) | Err(_) => Err(DatabaseError::TimedOut(timeout)),
        }
    }
}

async fn connect(settings: &MongoSettings) -> Result<Client, Error> {
    let mut options = match &settings.endpoint {
        MongoEndpoint::Url(url) => ClientOptions::parse(url.expose()).await?,
        MongoEndpoint::Host(host) => host_options(host, settings.is_documentdb),
    };
    // A secondary can lag, and would then show a session that has been ended.
    options.selection_criteria = Some(SelectionCriteria::ReadPreference(ReadPreference::Primary));
    options.server_selection_timeout = Some(SERVER_SELECTION_TIMEOUT);
    options.max_pool_size = options.max_pool_size.max(Some(POOL_SIZE));
    options.connect_timeout.get_or_insert(CONNECT_TIMEOUT);
    options.app_name = Some("gatepost".into());
    Client::with_options(options)
}

/// The options that the registry itself derives from these settings.
fn host_options(host: &MongoHost, is_documentdb: bool) -> ClientOptions {
    let mut options = ClientOptions::default();
    options.hosts = vec![ServerAddress::Tcp { host: host.name.to_lowercase(), port: Some(host.port) }];
    options.direct_connection = Some(host.direct_connection);
    options.retry_writes = Some(false);
    options.tls = Some(if host.tls {
        Tls::Enabled(TlsOptions::builder().ca_file_path(host.ca_file.clone()).build())
    } else {
        Tls::Disabled
    });
    options.credential = host.login.as_ref().map(|login| {
        Credential::builder()
            .username(login.username.clone())
            .password(login.password.expose().to_owned())
            .source("admin".to_owned())
            .mechanism(if is_documentdb { AuthMechanism::ScramSha1 } else { AuthMechanism::ScramSha256 })
            .build()
    });
    options
}
