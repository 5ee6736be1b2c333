//! `[traces]`, and the standard `OTEL_*` variables, which fill in what that table leaves out.
//!
//! The variables are often set for a whole pod or stack, so a fault in one is a warning and never stops gatepost.
//! They are read here, and not left to the OpenTelemetry SDK, so that they count in an env file too.

use percent_encoding::percent_decode_str;

use super::reader::environment::Environment;
use super::reader::problem::Diagnostics;
use super::reader::section::Section;
use super::reader::values;
use crate::util::secret::Secret;

const TRACES_PATH: &str = "/v1/traces";
const PROTOCOL: &str = "http/protobuf";

/// The export of OpenTelemetry traces.
#[derive(Clone, PartialEq)]
pub struct Traces {
    /// The URL to which spans are posted.
    pub endpoint: String,
    pub sampling: Sampling,
    /// The headers of each export, such as the collector's credential. The exporter percent-decodes the values.
    pub headers: Vec<(String, Secret)>,
    /// The attributes that describe this process. Of two with one name, the later counts.
    pub resource: Vec<(String, String)>,
}

/// Which checks are traced.
#[derive(Clone, Copy, PartialEq)]
pub struct Sampling {
    /// The share of checks that are traced.
    pub ratio: f64,
    /// Whether a request's `traceparent` overrides the ratio.
    pub follows_parent: bool,
}

impl Default for Sampling {
    fn default() -> Self {
        Self { ratio: 1.0, follows_parent: true }
    }
}

impl Traces {
    /// `None` if no collector is named, or if the variables turn traces off.
    pub(super) fn read(section: &Section, environment: &Environment) -> Option<Self> {
        let own_ratio = section.optional("sample_ratio", parse_ratio);
        let own_endpoint = section.optional("otlp_endpoint", values::base_url);
        let variables = OtelVariables { environment, diagnostics: section.reader.diagnostics };
        if variables.turn_traces_off() {
            return None;
        }
        let endpoint = match own_endpoint {
            Some(base) => with_traces_path(&base),
            None => variables.endpoint()?,
        };
        let sampling = match own_ratio {
            Some(ratio) => Sampling { ratio, follows_parent: true },
            None => variables.sampling().unwrap_or_default(),
        };
        Some(Self { endpoint, sampling, headers: variables.headers(), resource: variables.resource() })
    }
}

/// Reads the variables of OpenTelemetry's "Environment Variable Specification" and "OTLP Exporter Configuration".
struct OtelVariables<'a> {
    environment: &'a Environment,
    diagnostics: &'a Diagnostics,
}

impl OtelVariables<'_> {
    fn get(&self, name: &str) -> Option<String> {
        self.environment.get_or_warn(name, self.diagnostics)
    }

    fn parse<T>(&self, name: &str, parse: impl Fn(&str) -> Result<T, String>) -> Option<T> {
        parse(&self.get(name)?)
            .map_err(|why| self.diagnostics.warn(name, &format!("is ignored: it {why}")))
            .ok()
    }

    /// The variable for one of the exporter's options: the one for traces if that is set, or else the general one.
    fn exporter_variable(&self, option: &str) -> String {
        let for_traces = format!("OTEL_EXPORTER_OTLP_TRACES_{option}");
        if self.get(&for_traces).is_some() { for_traces } else { format!("OTEL_EXPORTER_OTLP_{option}") }
    }

    fn turn_traces_off(&self) -> bool {
        let has_value =
            |name, value: &str| self.get(name).is_some_and(|given| given.eq_ignore_ascii_case(value));
        has_value("OTEL_SDK_DISABLED", "true") || has_value("OTEL_TRACES_EXPORTER", "none")
    }

    fn endpoint(&self) -> Option<String> {
        // The endpoint for traces is a whole URL, and the general one is a base.
        let endpoint = match self.parse("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT", values::url) {
            Some(url) => url.into(),
            None => with_traces_path(&self.parse("OTEL_EXPORTER_OTLP_ENDPOINT", values::base_url)?),
        };
        let exporters = self.get("OTEL_TRACES_EXPORTER");
        if exporters
            .is_some_and(|names| !names.split(',').any(|name| name.trim().eq_ignore_ascii_case("otlp")))
        {
            return None;
        }
        let protocol_variable = self.exporter_variable("PROTOCOL");
        if self.get(&protocol_variable).is_some_and(|protocol| !protocol.eq_ignore_ascii_case(PROTOCOL)) {
            let message = format!(
                "is not {PROTOCOL}, so no traces are sent; set traces.otlp_endpoint to the collector's HTTP port, \
                 or OTEL_TRACES_EXPORTER to none"
            );
            self.diagnostics.warn(&protocol_variable, &message);
            return None;
        }
        Some(endpoint)
    }

    fn sampling(&self) -> Option<Sampling> {
        self.parse("OTEL_TRACES_SAMPLER", |name| {
            let name = name.to_ascii_lowercase();
            let under_parent = name.strip_prefix("parentbased_");
            let ratio = match under_parent.unwrap_or(&name) {
                "always_on" => 1.0,
                "always_off" => 0.0,
                "traceidratio" => self.parse("OTEL_TRACES_SAMPLER_ARG", parse_ratio).unwrap_or(1.0),
                _ => {
                    return Err(
                        "is not always_on, always_off or traceidratio, with or without parentbased_".into()
                    );
                }
            };
            Ok(Sampling { ratio, follows_parent: under_parent.is_some() })
        })
    }

    fn headers(&self) -> Vec<(String, Secret)> {
        let pairs = self.parse(&self.exporter_variable("HEADERS"), parse_pairs).unwrap_or_default();
        pairs.into_iter().map(|(name, value)| (name, Secret::new(value))).collect()
    }

    fn resource(&self) -> Vec<(String, String)> {
        let service_name = |name: String| ("service.name".to_owned(), name);
        let mut attributes = vec![service_name("gatepost".into())];
        for (name, value) in self.parse("OTEL_RESOURCE_ATTRIBUTES", parse_pairs).unwrap_or_default() {
            attributes.push((name, percent_decode_str(&value).decode_utf8_lossy().into_owned()));
        }
        attributes.extend(self.get("OTEL_SERVICE_NAME").map(service_name));
        attributes
    }
}

fn with_traces_path(base: &str) -> String {
    format!("{}{TRACES_PATH}", base.trim_end_matches(TRACES_PATH))
}

/// Parses `name=value,name=value`. The error quotes nothing, as a value may be secret.
fn parse_pairs(text: &str) -> Result<Vec<(String, String)>, String> {
    let mut pairs = Vec::new();
    for pair in text.split(',').filter(|pair| !pair.trim().is_empty()) {
        let (name, value) = pair.split_once('=').ok_or("is not a list of name=value, separated by commas")?;
        pairs.push((name.trim().to_owned(), value.trim().to_owned()));
    }
    Ok(pairs)
}

fn parse_ratio(text: &str) -> Result<f64, String> {
    match text.parse() {
        Ok(ratio) if (0.0..=1.0).contains(&ratio) => Ok(ratio),
        _ => Err("is not a number from 0 to 1".into()),
    }
}
