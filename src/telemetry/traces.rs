//! One OTLP span for each check, continuing the request's `traceparent`.

use std::io;
use std::time::{Duration, SystemTime};

use http::HeaderMap;
use opentelemetry::propagation::{Extractor, TextMapPropagator};
use opentelemetry::trace::{Span, SpanKind, Status, Tracer, TracerProvider};
use opentelemetry::{Context, KeyValue};
use opentelemetry_otlp::{SpanExporter, WithExportConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::trace::{Sampler, SdkTracer, SdkTracerProvider};

use super::DecisionRecord;
use crate::config::Traces;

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

impl SpanRecorder {
    /// Starts the exporter. A request's own sampling decision overrides `sample_ratio`.
    pub fn start(settings: &Traces) -> io::Result<Self> {
        let exporter = SpanExporter::builder().with_http().with_endpoint(&settings.endpoint).build();
        let provider = SdkTracerProvider::builder()
            .with_batch_exporter(exporter.map_err(io::Error::other)?)
            .with_sampler(Sampler::ParentBased(Box::new(Sampler::TraceIdRatioBased(settings.sample_ratio))))
            .with_resource(Resource::builder().with_service_name("gatepost").build())
            .build();
        Ok(Self { tracer: provider.tracer("gatepost"), provider })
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
