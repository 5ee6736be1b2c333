//! One OTLP span a check, continuing the request's `traceparent`.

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

use super::Record;
use crate::config::Traces;

pub struct Tracing {
    provider: SdkTracerProvider,
    tracer: SdkTracer,
}

struct Headers<'a>(&'a HeaderMap);

impl Extractor for Headers<'_> {
    fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name)?.to_str().ok()
    }

    fn keys(&self) -> Vec<&str> {
        self.0.keys().map(|name| name.as_str()).collect()
    }
}

impl Tracing {
    pub fn start(settings: &Traces) -> io::Result<Self> {
        let exporter = SpanExporter::builder().with_http().with_endpoint(&settings.endpoint).build();
        let provider = SdkTracerProvider::builder()
            .with_batch_exporter(exporter.map_err(io::Error::other)?)
            .with_sampler(Sampler::ParentBased(Box::new(Sampler::TraceIdRatioBased(settings.sample_ratio))))
            .with_resource(Resource::builder().with_service_name("gatepost").build())
            .build();
        Ok(Self { tracer: provider.tracer("gatepost"), provider })
    }

    pub fn span(&self, record: &Record) {
        let (Some(request), Some(started)) = (record.request, record.started) else { return };
        let parent =
            TraceContextPropagator::new().extract_with_context(&Context::new(), &Headers(request.headers));
        let builder = self.tracer.span_builder("gatepost.check").with_kind(SpanKind::Server);
        let builder = builder.with_start_time(SystemTime::now() - started.elapsed());
        let mut span = builder.start_with_context(&self.tracer, &parent);
        if span.is_recording() {
            let attributes = [
                ("gatepost.proxy", Some(request.protocol.name())),
                (
                    "gatepost.auth_method",
                    record.known.caller.as_ref().map(|caller| caller.identity().auth_method),
                ),
                ("gatepost.code", Some(record.denial.map_or("ok", |denial| denial.code().name))),
                ("gatepost.reason", record.denial.map(|denial| denial.reason.name())),
            ];
            span.set_attributes(
                attributes.into_iter().filter_map(|(name, value)| Some(KeyValue::new(name, value?))),
            );
            if let Some(denial) = record.denial.filter(|denial| denial.is_retryable()) {
                span.set_status(Status::error(denial.code().name));
            }
        }
        span.end();
    }

    pub fn finish(&self, patience: Duration) {
        let _ = self.provider.shutdown_with_timeout(patience);
    }
}
