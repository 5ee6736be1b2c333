//! TCP and Unix sockets behind one type.

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpSocket, TcpStream, UnixListener, UnixStream};
use tokio_util::either::Either;

use super::admission::{ConnectionLimiter, ConnectionPermit, SignalReceiver, WarningThrottle};
use crate::config::problem;
use crate::config::{Address, Problem};

/// How many connections the kernel may queue until they are accepted.
const BACKLOG: u32 = 4096;
/// The pause after a failed `accept`. With no descriptor free, trying again at once would only spin.
const ACCEPT_PAUSE: Duration = Duration::from_millis(20);

/// A connection of either kind.
pub type Stream = Either<TcpStream, UnixStream>;

/// A bound socket. Dropping it removes the file of a Unix socket.
pub struct Listener {
    /// The bound address. If the settings ask for port 0, it has the port that the system chose.
    pub address: Address,
    socket: Socket,
}

enum Socket {
    Tcp(TcpListener),
    /// The inode tells our socket file from a later one at the same path.
    Unix {
        listener: UnixListener,
        inode: u64,
    },
}

/// Connects to a listener, as `gatepost health` does.
pub async fn connect(address: &Address) -> io::Result<Stream> {
    match address {
        Address::Tcp(address) => TcpStream::connect(address).await.map(Either::Left),
        Address::Unix(path) => UnixStream::connect(path).await.map(Either::Right),
    }
}

impl Listener {
    /// Binds `address`. An error names `setting`, and a Unix socket gets the permissions `socket_mode`.
    pub async fn bind(setting: &str, address: &Address, socket_mode: u32) -> Result<Self, Problem> {
        let bound = match address {
            Address::Tcp(address) => Self::bind_tcp(*address),
            Address::Unix(path) => Self::bind_unix(path, socket_mode).await,
        };
        bound.map_err(|error| {
            Problem::new(
                problem::LISTEN_FAILED,
                setting,
                format!("cannot listen on {address}: {error}; choose another address"),
            )
        })
    }

    fn bind_tcp(address: std::net::SocketAddr) -> io::Result<Self> {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        // Accepted sockets inherit it.
        socket.set_nodelay(true)?;
        socket.bind(address)?;
        let listener = socket.listen(BACKLOG)?;
        Ok(Self { address: Address::Tcp(listener.local_addr()?), socket: Socket::Tcp(listener) })
    }

    async fn bind_unix(path: &Path, mode: u32) -> io::Result<Self> {
        let is_socket = fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket());
        let is_refused = |error: io::Error| error.kind() == ErrorKind::ConnectionRefused;
        if is_socket && UnixStream::connect(path).await.is_err_and(is_refused) {
            // Nobody listens, so the file was left behind by a process that was killed.
            fs::remove_file(path)?;
        }
        let listener = UnixListener::bind(path)?;
        fs::set_permissions(path, Permissions::from_mode(mode))?;
        let socket = Socket::Unix { listener, inode: fs::metadata(path)?.ino() };
        Ok(Self { address: Address::Unix(path.to_owned()), socket })
    }

    /// Starts a task that accepts connections until shutdown, and runs `serve` for each in a task of its own.
    pub fn spawn<F>(
        self,
        limiter: &Arc<ConnectionLimiter>,
        mut signals: SignalReceiver,
        serve: impl Fn(Stream, ConnectionPermit) -> F + Send + 'static,
    ) where
        F: Future<Output = ()> + Send + 'static,
    {
        let limiter = limiter.clone();
        tokio::spawn(async move {
            let mut warnings = WarningThrottle::default();
            loop {
                let connection_signals = signals.clone();
                let accept_and_admit = async {
                    let stream = self.accept().await?;
                    // While this waits for a permit, later connections wait in the kernel's backlog.
                    let permit = limiter.admit(connection_signals).await;
                    io::Result::Ok(permit.map(|permit| (stream, permit)))
                };
                let admitted = tokio::select! {
                    biased;
                    () = signals.shutdown() => break,
                    admitted = accept_and_admit => admitted,
                };
                match admitted {
                    Ok(Some((stream, permit))) => {
                        tokio::spawn(serve(stream, permit));
                    }
                    Ok(None) => break,
                    // The peer gave up while it was in the backlog.
                    Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
                    Err(error) => {
                        limiter.record_failed_accept();
                        if warnings.allow() {
                            tracing::warn!("cannot accept a connection on {}: {error}", self.address);
                        }
                        tokio::time::sleep(ACCEPT_PAUSE).await;
                    }
                }
            }
            // The socket file must be removed before `signals` is dropped, since the process may then exit.
            drop(self);
        });
    }

    async fn accept(&self) -> io::Result<Stream> {
        match &self.socket {
            Socket::Tcp(listener) => Ok(Either::Left(listener.accept().await?.0)),
            Socket::Unix { listener, .. } => Ok(Either::Right(listener.accept().await?.0)),
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        // A newer process may already have put its own socket at the path, and that one must stay.
        if let (Address::Unix(path), Socket::Unix { inode, .. }) = (&self.address, &self.socket)
            && fs::metadata(path).is_ok_and(|file| file.ino() == *inode)
        {
            let _ = fs::remove_file(path);
        }
    }
}
