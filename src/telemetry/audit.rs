//! The audit log's JSON lines.

use std::cell::RefCell;
use std::time::{SystemTime, UNIX_EPOCH};

use super::Record;
use crate::model::header;
use crate::model::identity::{CredentialKind, Identity};
use crate::model::registry::Difference;
use crate::model::request::OriginalRequest;
use crate::util::clock;
use crate::util::quote::clip;

const MAX_VALUE: usize = 2048;

/// Written by hand: this runs for every check, and most values need no escaping.
struct Line<'a>(&'a mut Vec<u8>);

impl<'a> Line<'a> {
    fn open(out: &'a mut Vec<u8>) -> Self {
        thread_local! {
            static SECOND: RefCell<(u64, String)> = const { RefCell::new((u64::MAX, String::new())) };
        }
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        out.extend_from_slice(br#"{"time":""#);
        SECOND.with_borrow_mut(|(second, text)| {
            if *second != now.as_secs() {
                (*second, *text) = (now.as_secs(), clock::rfc3339(now.as_secs()).replace('Z', "."));
            }
            out.extend_from_slice(text.as_bytes());
        });
        out.extend([100, 10, 1].map(|place| b'0' + (now.subsec_millis() / place % 10) as u8));
        out.extend_from_slice(b"Z\"");
        Self(out)
    }

    fn key(&mut self, name: &str) {
        self.0.extend_from_slice(b",\"");
        self.0.extend_from_slice(name.as_bytes());
        self.0.extend_from_slice(b"\":");
    }

    fn text<'t>(&mut self, name: &str, value: impl Into<Option<&'t str>>) {
        let Some(value) = value.into().filter(|value| !value.is_empty()) else { return };
        let value = clip(value, MAX_VALUE);
        self.key(name);
        let needs_escape = |byte: u8| (byte < b' ') | (byte == b'"') | (byte == b'\\');
        if value.bytes().fold(false, |found, byte| found | needs_escape(byte)) {
            let _ = serde_json::to_writer(&mut *self.0, value);
        } else {
            self.0.push(b'"');
            self.0.extend_from_slice(value.as_bytes());
            self.0.push(b'"');
        }
    }

    fn caller(&mut self, identity: &Identity) {
        self.text(
            "credential",
            (identity.credential != CredentialKind::None).then(|| identity.credential.name()),
        );
        self.text("auth_method", identity.auth_method);
        self.text("user", identity.username.as_str());
        self.text("subject", identity.subject.as_str());
        self.text("key", identity.key_name());
        self.text("issuer", identity.issuer_subject.as_ref().map(|person| person.issuer.as_str()));
    }

    /// The caller and the request, as far as they are known.
    fn context(&mut self, record: &Record) {
        if let Some(caller) = &record.known.caller {
            self.caller(caller.identity());
        }
        if let Some(request) = record.request {
            if let Ok(OriginalRequest { method, target }) = &request.original {
                self.text("method", *method);
                self.text("host", target.as_ref().and_then(|target| target.host.as_deref()));
                self.text("path", target.as_ref().map(|target| &*target.path));
            } else {
                self.text("method", &*String::from_utf8_lossy(request.raw.method));
                self.text("path", &*String::from_utf8_lossy(request.raw.path()));
            }
            self.text("server", record.known.server.as_deref());
            self.text("proxy", request.protocol.name());
            self.text("request_id", request.headers.get(header::REQUEST_ID).and_then(|id| id.to_str().ok()));
        }
    }

    fn close(self) {
        self.0.extend_from_slice(b"}\n");
    }
}

pub fn write_decision(out: &mut Vec<u8>, record: &Record) {
    let mut line = Line::open(out);
    line.text("outcome", if record.denial.is_some() { "deny" } else { "allow" });
    line.key("status");
    let status = match (record.relayed, record.denial) {
        (Some(answer), _) => answer.status.as_str(),
        (None, Some(denial)) => denial.code().status.as_str(),
        (None, None) => "200",
    };
    line.0.extend_from_slice(status.as_bytes());
    if let Some(denial) = record.denial {
        line.text("code", denial.code().name);
        line.text("reason", denial.reason.name());
        line.text("cause", &*denial.cause);
    }
    line.text("relayed", record.relayed.map(|answer| answer.kind));
    line.context(record);
    line.close();
}

/// `gatepost shadow report` reads these lines.
pub fn write_difference(out: &mut Vec<u8>, record: &Record, difference: &Difference) {
    let mut line = Line::open(out);
    line.text("event", "shadow_difference");
    line.text("cause", difference.cause.as_str());
    line.key("documented");
    line.0.extend_from_slice(if difference.is_documented { b"true" } else { b"false" });
    line.text("gatepost", difference.gatepost.as_str());
    line.text("auth_server", difference.auth_server.as_str());
    line.context(record);
    line.close();
}

#[cfg(feature = "directory")]
pub fn write_event(out: &mut Vec<u8>, event: &str, details: &[(&str, &str)]) {
    let mut line = Line::open(out);
    line.text("event", event);
    details.iter().for_each(|(name, value)| line.text(name, *value));
    line.close();
}
