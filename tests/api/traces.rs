//! Spans sent to an OTLP collector.

use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceRequest;
use opentelemetry_proto::tonic::trace::v1::Span;
use prost::Message;

use crate::kit::*;

const EXPORT: &str = "/v1/traces";

fn traceparent(flags: &str) -> String {
    format!("00-{}-{}-{flags}", "ab".repeat(16), "cd".repeat(8))
}

/// The spans of `requests`, which shutdown flushes.
fn spans_of(sample_ratio: &str, requests: &[Request]) -> Vec<Span> {
    let collector = Mock::start();
    collector.route(EXPORT, |_| Response { status: 200, headers: Vec::new(), body: Vec::new() });
    let traces = [
        ("GATEPOST_TRACES__OTLP_ENDPOINT", collector.url.as_str()),
        ("GATEPOST_TRACES__SAMPLE_RATIO", sample_ratio),
    ];
    let gatepost = registry().envs(&traces).serve();
    for request in requests {
        gatepost.send(request);
    }
    gatepost.stop().success();
    let exports = collector.requests(EXPORT).into_iter().map(|export| {
        assert_eq!(export.get_header("Content-Type"), Some("application/x-protobuf"));
        ExportTraceServiceRequest::decode(export.body.unwrap().as_slice()).unwrap()
    });
    exports
        .flat_map(|export| export.resource_spans)
        .flat_map(|of| of.scope_spans)
        .flat_map(|of| of.spans)
        .collect()
}

#[test]
fn span_continues_the_traceparent_and_holds_no_secret() {
    let request = get("/elsewhere?code=private").bearer(DEPLOY_KEY).header("traceparent", traceparent("01"));
    let [span] = &spans_of("", &[request, Request::get("/health")])[..] else {
        panic!("not exactly one span")
    };
    assert_eq!(span.name, "gatepost.check");
    assert_eq!((&span.trace_id[..], &span.parent_span_id[..]), (&[0xab; 16][..], &[0xcd; 8][..]));
    assert!(span.start_time_unix_nano < span.end_time_unix_nano);
    assert_has(&format!("{span:?}"), &["auth.untrusted_token"]);
    assert_lacks(&format!("{span:?}"), &[DEPLOY_KEY, "private"]);
}

#[test]
fn parents_flag_decides_and_the_ratio_covers_the_rest() {
    let under = |value: &str| api().header("traceparent", value);
    let requests = [under(&traceparent("01")), under(&traceparent("00")), under("00-é-rubbish"), api()];
    let have_parent = |ratio| {
        spans_of(ratio, &requests).iter().map(|span| !span.parent_span_id.is_empty()).collect::<Vec<_>>()
    };
    assert_eq!(have_parent("1"), [true, false, false]);
    assert_eq!(have_parent("0"), [true]);
}

#[test]
fn collector_that_is_down_costs_no_check_and_no_clean_exit() {
    let collector = Mock::start();
    collector.set_mode(Mode::Down);
    let gatepost = registry().env("GATEPOST_TRACES__OTLP_ENDPOINT", &collector.url).serve();
    gatepost.allows(api().bearer(DEPLOY_KEY));
    gatepost.stop().success();
    assert!(collector.hits(EXPORT) > 0);
}

#[test]
fn collector_that_takes_nothing_is_logged_once() {
    const WARNING: &str = "traces are being lost";
    for (mode, cause) in [(Mode::Up, "401"), (Mode::Down, "network error")] {
        let collector = Mock::start();
        collector.route(EXPORT, |_| Response { status: 401, headers: Vec::new(), body: b"private".into() });
        collector.set_mode(mode);
        let setup = registry().envs(&[
            ("OTEL_EXPORTER_OTLP_ENDPOINT", collector.url.as_str()),
            ("OTEL_EXPORTER_OTLP_HEADERS", "authorization=private"),
            ("OTEL_EXPORTER_OTLP_TIMEOUT", "1000"),
            ("OTEL_BSP_SCHEDULE_DELAY", "20"),
        ]);
        let gatepost = setup.serve();
        gatepost.allows(api().bearer(DEPLOY_KEY));
        assert_has(&gatepost.log_line(WARNING), &[cause]);
        let hits = collector.hits(EXPORT);
        gatepost.allows(api().bearer(DEPLOY_KEY));
        crate::support::wait_until("another export", || collector.hits(EXPORT) > hits);
        let log = gatepost.stop().stderr;
        assert_eq!(log.matches(WARNING).count(), 1, "{log}");
        assert_lacks(&log, &["private"]);
    }
}

/// What a collector receives at `path` for one check, and gatepost's log. `variables` are the lines of an env file,
/// in which `URL` is the collector's.
fn exports_under(variables: &str, path: &str) -> (Vec<Request>, String) {
    let collector = Mock::start();
    collector.route(path, |_| Response { status: 200, headers: Vec::new(), body: Vec::new() });
    let setup = registry().file("otel.env", variables.replace("URL", &collector.url));
    let gatepost = setup.env("GATEPOST_ENV_FILE", "otel.env").serve();
    gatepost.allows(api().bearer(DEPLOY_KEY).header("traceparent", traceparent("01")));
    let log = gatepost.stop().stderr;
    (collector.requests(path), log)
}

#[test]
fn standard_variables_name_the_collector_its_credential_and_the_service() {
    let variables = "OTEL_EXPORTER_OTLP_ENDPOINT=URL\nOTEL_EXPORTER_OTLP_HEADERS=authorization=Bearer%20a%2541\n\
        OTEL_SERVICE_NAME=front-door\nOTEL_RESOURCE_ATTRIBUTES=site=north%20wing";
    let (exports, _) = exports_under(variables, EXPORT);
    assert_eq!(exports[0].get_header("Authorization"), Some("Bearer a%41"));
    let export = ExportTraceServiceRequest::decode(exports[0].body.as_deref().unwrap()).unwrap();
    assert_has(&format!("{:?}", export.resource_spans[0].resource), &["front-door", "north wing"]);

    let (exports, _) = exports_under("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT=URL/own", "/own");
    let export = ExportTraceServiceRequest::decode(exports[0].body.as_deref().unwrap()).unwrap();
    assert_has(&format!("{:?}", export.resource_spans[0].resource), &["\"gatepost\""]);
}

#[test]
fn standard_variables_turn_traces_off_and_never_stop_the_service() {
    for (more, export_count, warning) in [
        ("OTEL_SDK_DISABLED=TRUE", 0, None),
        ("OTEL_TRACES_EXPORTER=none", 0, None),
        ("OTEL_TRACES_SAMPLER=always_off", 0, None),
        ("OTEL_TRACES_SAMPLER=traceidratio\nOTEL_TRACES_SAMPLER_ARG=0", 0, None),
        ("OTEL_TRACES_SAMPLER=parentbased_always_off", 1, None),
        ("OTEL_TRACES_SAMPLER=xray", 1, Some("OTEL_TRACES_SAMPLER")),
        ("OTEL_EXPORTER_OTLP_PROTOCOL=grpc", 0, Some("OTEL_EXPORTER_OTLP_PROTOCOL")),
        ("OTEL_EXPORTER_OTLP_PROTOCOL=grpc\nGATEPOST_TRACES__OTLP_ENDPOINT=URL", 1, None),
    ] {
        let (exports, log) = exports_under(&format!("OTEL_EXPORTER_OTLP_ENDPOINT=URL\n{more}"), EXPORT);
        assert_eq!(exports.len(), export_count, "{more}");
        assert!(warning.map_or(!log.contains("OTEL_"), |variable| log.contains(variable)), "{more}: {log}");
    }
    let (_, log) = exports_under("OTEL_EXPORTER_OTLP_ENDPOINT=no address", EXPORT);
    assert_has(&log, &["OTEL_EXPORTER_OTLP_ENDPOINT", "is ignored"]);
}
