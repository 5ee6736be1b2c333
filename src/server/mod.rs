//! The way from a socket to a check, and the server's start and stop.
//!
//! A [`listener`] accepts a connection and [`admission`] gives it a permit. [`connection`] or [`grpc_connection`]
//! serves it. [`routing`] picks the [`protocol`] adapter, which translates the request and decides nothing.

mod admission;
mod connection;
mod connection_limits;
mod connection_state;
mod fragment_scanner;
mod grpc_connection;
mod guarded_stream;
mod listener;
mod operational;
mod protocol;
mod routing;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

use tokio::signal::unix::{Signal, SignalKind, signal};

use self::admission::{ConnectionLimiter, ConnectionSignal, SignalSender};
use self::listener::Listener;
pub use self::listener::connect;
use self::protocol::grpc::{GrpcHandler, GrpcHealth};
pub use self::protocol::validate::body as validate_body;
use self::routing::{CheckHandler, MetricsHandler};
use crate::config::problem;
use crate::config::{Address, Problem, ProcessSettings};
use crate::service::Service;

/// The bound listeners, and the Unix signals that reload and stop the service.
pub struct Server {
    checks: Listener,
    grpc: Option<Listener>,
    metrics: Option<Listener>,
    limiter: Arc<ConnectionLimiter>,
    hangup: Signal,
    terminate: Signal,
    interrupt: Signal,
}

impl Server {
    /// Binds every configured address. Connections wait in the backlog until [`Self::run`].
    pub async fn bind(settings: &ProcessSettings) -> Result<Self, Problem> {
        let bind_optional = async |setting, address: Option<&Address>| match address {
            Some(address) => Listener::bind(setting, address, settings.socket_mode).await.map(Some),
            None => Ok(None),
        };
        let listen_for =
            |kind| signal(kind).map_err(|error| Problem::new(problem::LISTEN_FAILED, "signals", error));
        Ok(Self {
            limiter: ConnectionLimiter::from_settings(settings),
            hangup: listen_for(SignalKind::hangup())?,
            terminate: listen_for(SignalKind::terminate())?,
            interrupt: listen_for(SignalKind::interrupt())?,
            checks: Listener::bind("listen", &settings.listen, settings.socket_mode).await?,
            grpc: bind_optional("grpc_listen", settings.grpc_listen.as_ref()).await?,
            metrics: bind_optional("metrics_listen", settings.metrics_listen.as_ref()).await?,
        })
    }

    /// The address on which HTTP checks are served.
    pub fn address(&self) -> &Address {
        &self.checks.address
    }

    /// Serves until SIGTERM or SIGINT, then drains. SIGHUP reloads the settings.
    pub async fn run(mut self, service: Arc<Service>, stateful_routes: axum::Router) {
        let (signal_sender, signals) = admission::signal_channel();
        let grpc_health = GrpcHealth::new(&service).await;
        if let Some(listener) = self.grpc {
            tracing::info!("gRPC on {}", listener.address);
            let handler = GrpcHandler::new(service.clone(), &grpc_health);
            listener.spawn(&self.limiter, signals.clone(), move |stream, permit| {
                handler.clone().serve(stream, permit)
            });
        }
        if let Some(listener) = self.metrics {
            tracing::info!("metrics on {}", listener.address);
            let handler = Arc::new(MetricsHandler::new(service.clone()));
            listener.spawn(&self.limiter, signals.clone(), move |stream, permit| {
                connection::serve(stream, handler.clone(), permit)
            });
        }
        tracing::info!("listening on {}", self.checks.address);
        let handler = Arc::new(CheckHandler::new(service.clone(), stateful_routes));
        self.checks.spawn(&self.limiter, signals, move |stream, permit| {
            connection::serve(stream, handler.clone(), permit)
        });
        tokio::spawn(reload_on(self.hangup, service.clone()));

        let was_interrupted = tokio::select! {
            never = grpc_health.report_serving_once_started(&service) => match never {},
            never = self.limiter.sweep_when_short(&signal_sender) => match never {},
            _ = self.terminate.recv() => false,
            _ = self.interrupt.recv() => true,
        };
        service.begin_shutdown();
        grpc_health.report_not_serving().await;
        tracing::info!("stopping");
        let shutdown = service.snapshot().settings.shutdown;
        let interrupted = async {
            if !was_interrupted {
                self.interrupt.recv().await;
            }
        };
        drain(&signal_sender, shutdown.delay, interrupted, shutdown.timeout).await;
    }
}

async fn reload_on(mut hangup: Signal, service: Arc<Service>) {
    while hangup.recv().await.is_some() {
        service.reload().await;
    }
}

/// Goes on serving for `delay`, or until `interrupted`, so that load balancers can see that readiness is off.
/// Then tells every listener and connection to close, and waits up to `timeout` for them.
async fn drain(signals: &SignalSender, delay: Duration, interrupted: impl Future, timeout: Duration) {
    let _ = tokio::time::timeout(delay, interrupted).await;
    signals.send_replace(ConnectionSignal::Shutdown);
    if tokio::time::timeout(timeout, signals.closed()).await.is_err() {
        let still_open = signals.receiver_count();
        tracing::warn!("{still_open} connections were still open after shutdown.timeout_seconds");
    }
}
