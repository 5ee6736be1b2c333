//! Listeners, and the way from a socket to a check. The dialects translate; they decide nothing.

mod admission;
mod connection;
mod guarded_stream;
mod listener;
mod operational;
mod protocol;
mod routing;

use std::sync::Arc;

use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::watch;

use self::admission::{Notice, Room};
use self::listener::Listener;
pub use self::listener::connect;
use self::protocol::grpc;
pub use self::protocol::validate::body as validate_body;
use self::routing::{Checks, Metrics};
use crate::config::problem;
use crate::config::{Address, Problem, ProcessSettings};
use crate::service::Service;

pub struct Server {
    checks: Listener,
    grpc: Option<Listener>,
    metrics: Option<Listener>,
    room: Arc<Room>,
    hangup: Signal,
    terminate: Signal,
    interrupt: Signal,
}

impl Server {
    pub async fn bind(settings: &ProcessSettings) -> Result<Self, Problem> {
        let bind = async |key, address: Option<&Address>| match address {
            Some(address) => Listener::bind(key, address, settings.socket_mode).await.map(Some),
            None => Ok(None),
        };
        let listen_for =
            |kind| signal(kind).map_err(|error| Problem::new(problem::LISTEN_FAILED, "signals", error));
        Ok(Self {
            room: Room::new(settings),
            hangup: listen_for(SignalKind::hangup())?,
            terminate: listen_for(SignalKind::terminate())?,
            interrupt: listen_for(SignalKind::interrupt())?,
            checks: Listener::bind("listen", &settings.listen, settings.socket_mode).await?,
            grpc: bind("grpc_listen", settings.grpc_listen.as_ref()).await?,
            metrics: bind("metrics_listen", settings.metrics_listen.as_ref()).await?,
        })
    }

    pub fn address(&self) -> &Address {
        &self.checks.address
    }

    /// Serves until a signal, then drains.
    pub async fn run(mut self, service: Arc<Service>, stateful: axum::Router) {
        let (notify, notices) = watch::channel(Notice::SweepLarge);
        let (grpc, health) = grpc::Grpc::new(&service).await;
        if let Some(listener) = self.grpc {
            tracing::info!("gRPC on {}", listener.address);
            listener.serve(&self.room, notices.clone(), move |stream, seat| grpc.clone().serve(stream, seat));
        }
        if let Some(listener) = self.metrics {
            tracing::info!("metrics on {}", listener.address);
            let routes = Arc::new(Metrics(service.clone()));
            listener.serve(&self.room, notices.clone(), move |stream, seat| {
                connection::serve(stream, routes.clone(), seat)
            });
        }
        tracing::info!("listening on {}", self.checks.address);
        let routes = Arc::new(Checks::new(&service, stateful));
        self.checks
            .serve(&self.room, notices, move |stream, seat| connection::serve(stream, routes.clone(), seat));

        let reloading = service.clone();
        tokio::spawn(async move {
            while self.hangup.recv().await.is_some() {
                reloading.reload().await;
            }
        });
        let is_in_a_hurry = tokio::select! {
            never = health.follow(&service) => match never {},
            never = self.room.sweep(&notify) => match never {},
            _ = self.terminate.recv() => false,
            _ = self.interrupt.recv() => true,
        };
        service.begin_to_stop();
        health.stop().await;
        tracing::info!("stopping");
        let shutdown = service.snapshot().settings.shutdown;
        if !is_in_a_hurry {
            let _ = tokio::time::timeout(shutdown.delay, self.interrupt.recv()).await;
        }
        notify.send_replace(Notice::Stop);
        if tokio::time::timeout(shutdown.timeout, notify.closed()).await.is_err() {
            tracing::warn!(
                "{} connections were still open after shutdown.timeout_seconds",
                notify.receiver_count()
            );
        }
    }
}
