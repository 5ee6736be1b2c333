//! One OTLP span for each check, continuing the request's `traceparent`.

use std::time::{Duration, Instant, SystemTime};

use http::HeaderMap;
use opentelemetry::propagation::{Extractor, TextMapPropagator};
use opentelemetry::trace::{Span, SpanKind, Status, Tracer, TracerProvider};
use opentelemetry::{Context, KeyValue};
use opentelemetry_otlp::{WithExportConfig, WithHttpConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::error::OTelSdkResult;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::trace::{Sampler, SdkTracer, SdkTracerProvider, SpanData, SpanExporter};
use parking_lot::Mutex;

use super::DecisionRecord;
use crate::config::Traces;

/// The least time between two log lines about exports that failed.
const WARNING_INTERVAL: Duration = Duration::from_secs(60);

/// Makes spans, which a background thread exports in batches.
pub struct SpanRecorder {
    provider: SdkTracerProvider,
    tracer: SdkTracer,
}

/// Lets OpenTelemetry read a request's headers.
struct HeaderExtractor<'a>(&'a HeaderMap);

impl Extractor for HeaderExtractor<'_> {
    fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name)?.to_str().ok()
    }

    fn keys(&self) -> Vec<&str> {
        self.0.keys().map(|name| name.as_str()).collect()
    }
}

/// The OTLP exporter, with a log line for its failures. The SDK itself would drop them in silence.
#[derive(Debug)]
struct LoggingExporter {
    otlp: opentelemetry_otlp::SpanExporter,
    warned_at: Mutex<Option<Instant>>,
}

impl SpanExporter for LoggingExporter {
    async fn export(&self, batch: Vec<SpanData>) -> OTelSdkResult {
        let result = self.otlp.export(batch).await;
        let mut warned_at = self.warned_at.lock();
        if let Err(error) = &result
            && warned_at.is_none_or(|time| time.elapsed() >= WARNING_INTERVAL)
        {
            *warned_at = Some(Instant::now());
            // The error names a status or a network fault. It quotes neither the URL nor the collector's answer.
            tracing::warn!("traces are being lost, as the collector does not take them: {error}");
        }
        result
    }

    fn shutdown_with_timeout(&self, timeout: Duration) -> OTelSdkResult {
        self.otlp.shutdown_with_timeout(timeout)
    }

    fn set_resource(&mut self, resource: &Resource) {
        self.otlp.set_resource(resource);
    }
}

impl SpanRecorder {
    /// Starts the exporter. If it cannot start, that is logged, and checks are served without traces.
    pub fn start(settings: &Traces) -> Option<Self> {
        let headers = settings.headers.iter().map(|(name, value)| (name.clone(), value.expose().to_owned()));
        let otlp = opentelemetry_otlp::SpanExporter::builder()
            .with_http()
            .with_endpoint(&settings.endpoint)
            .with_headers(headers.collect())
            .build()
            .inspect_err(|error| tracing::error!("traces are off: {error}"))
            .ok()?;
        let mut sampler = Sampler::TraceIdRatioBased(settings.sampling.ratio);
        if settings.sampling.follows_parent {
            sampler = Sampler::ParentBased(Box::new(sampler));
        }
        let attributes =
            settings.resource.iter().map(|(name, value)| KeyValue::new(name.clone(), value.clone()));
        let provider = SdkTracerProvider::builder()
            .with_batch_exporter(LoggingExporter { otlp, warned_at: Mutex::default() })
            .with_sampler(sampler)
            .with_resource(Resource::builder().with_attributes(attributes).build())
            .build();
        Some(Self { tracer: provider.tracer("gatepost"), provider })
    }

    /// Makes the span of a check that has ended. A request that was never checked has none.
    pub fn record(&self, record: &DecisionRecord) {
        let Some(request) = record.request else { return };
        let Some(started) = record.started else { return };
        let parent = TraceContextPropagator::new()
            .extract_with_context(&Context::new(), &HeaderExtractor(request.headers));
        let builder = self.tracer.span_builder("gatepost.check").with_kind(SpanKind::Server);
        let builder = builder.with_start_time(SystemTime::now() - started.elapsed());
        let mut span = builder.start_with_context(&self.tracer, &parent);
        if span.is_recording() {
            span.set_attribute(KeyValue::new("gatepost.proxy", request.protocol.name()));
            if let Some(caller) = &record.audit_context.caller {
                span.set_attribute(KeyValue::new("gatepost.auth_method", caller.identity().auth_method));
            }
            let code = record.denial.map_or("ok", |denial| denial.code().name);
            span.set_attribute(KeyValue::new("gatepost.code", code));
            if let Some(denial) = record.denial {
                span.set_attribute(KeyValue::new("gatepost.reason", denial.reason.name()));
            }
            // Only a fault of the service marks the span as failed. An ordinary denial is a correct result.
            if let Some(denial) = record.denial.filter(|denial| denial.is_retryable()) {
                span.set_status(Status::error(denial.code().name));
            }
        }
        span.end();
    }

    /// Exports the remaining spans, waiting at most `timeout`.
    pub fn finish(&self, timeout: Duration) {
        let _ = self.provider.shutdown_with_timeout(timeout);
    }
}
