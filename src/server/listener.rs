//! TCP and Unix sockets behind one type.

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::net::{TcpListener, TcpSocket, TcpStream, UnixListener, UnixStream};
use tokio_util::either::Either;

use super::admission::{self, Notice, Notices, Room, Seat, WARN_EVERY};
use crate::config::problem;
use crate::config::{Address, Problem};

const BACKLOG: u32 = 4096;
/// Out of descriptors, accepting again at once would only spin.
const ACCEPT_PAUSE: Duration = Duration::from_millis(20);

pub type Stream = Either<TcpStream, UnixStream>;

pub struct Listener {
    /// With the port that was really given.
    pub address: Address,
    socket: Socket,
}

enum Socket {
    Tcp(TcpListener),
    Unix { listener: UnixListener, inode: u64 },
}

pub async fn connect(address: &Address) -> io::Result<Stream> {
    match address {
        Address::Tcp(address) => TcpStream::connect(address).await.map(Either::Left),
        Address::Unix(path) => UnixStream::connect(path).await.map(Either::Right),
    }
}

impl Listener {
    pub async fn bind(key: &str, address: &Address, socket_mode: u32) -> Result<Self, Problem> {
        let bound = match address {
            Address::Tcp(address) => Self::bind_tcp(*address),
            Address::Unix(path) => Self::bind_unix(path, socket_mode).await,
        };
        bound.map_err(|error| {
            Problem::new(
                problem::LISTEN_FAILED,
                key,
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
        if is_socket
            && UnixStream::connect(path)
                .await
                .is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused)
        {
            // Left behind by a process that was killed.
            fs::remove_file(path)?;
        }
        let listener = UnixListener::bind(path)?;
        fs::set_permissions(path, Permissions::from_mode(mode))?;
        let socket = Socket::Unix { listener, inode: fs::metadata(path)?.ino() };
        Ok(Self { address: Address::Unix(path.to_owned()), socket })
    }

    /// Hands each connection to `serve`, in a task of its own, until told to stop.
    pub fn serve<F>(
        self,
        room: &Arc<Room>,
        mut notices: Notices,
        serve: impl Fn(Stream, Seat) -> F + Send + 'static,
    ) where
        F: Future<Output = ()> + Send + 'static,
    {
        let room = room.clone();
        tokio::spawn(async move {
            let mut warned: Option<Instant> = None;
            loop {
                let theirs = notices.clone();
                // While there is no seat, later connections wait in the kernel's backlog.
                let seated = async { io::Result::Ok((self.accept().await?, room.seat(theirs).await)) };
                let accepted = tokio::select! {
                    biased;
                    () = async { while admission::next(&mut notices).await != Notice::Stop {} } => break,
                    accepted = seated => accepted,
                };
                match accepted {
                    Ok((stream, Some(seat))) => drop(tokio::spawn(serve(stream, seat))),
                    Ok((_, None)) => break,
                    Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
                    Err(error) => {
                        room.note_failed_accept();
                        if warned.is_none_or(|last| last.elapsed() > WARN_EVERY) {
                            tracing::warn!("cannot accept a connection on {}: {error}", self.address);
                            warned = Some(Instant::now());
                        }
                        tokio::time::sleep(ACCEPT_PAUSE).await;
                    }
                }
            }
            // Before `notices` goes, since the process may then exit.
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
        // A successor may already have put its own socket there.
        if let (Address::Unix(path), Socket::Unix { inode, .. }) = (&self.address, &self.socket)
            && fs::metadata(path).is_ok_and(|file| file.ino() == *inode)
        {
            let _ = fs::remove_file(path);
        }
    }
}
