//! The audit log's JSON lines.

use std::cell::RefCell;
use std::io::Write;
use std::net::IpAddr;
use std::time::{SystemTime, UNIX_EPOCH};

use super::DecisionRecord;
use crate::model::denial::RefusedUser;
use crate::model::header;
use crate::model::identity::{CredentialKind, Identity};
use crate::model::registry::Difference;
use crate::model::request::OriginalRequest;
use crate::util::clock;
use crate::util::escape::is_hidden;
use crate::util::quote::clip;

/// Longer values are clipped, so that one request cannot flood the log.
const MAX_VALUE_BYTES: usize = 2048;

/// One JSON object on one line, written straight into the log's buffer.
///
/// This runs for every check, so it builds no `Value` and allocates nothing.
struct JsonLine<'a>(&'a mut Vec<u8>);

/// A time stamp up to its decimal point, which is formatted once a second on each thread.
struct FormattedSecond {
    second: clock::Timestamp,
    text: String,
}

/// Writes the current time in RFC 3339, with milliseconds.
fn write_time(out: &mut Vec<u8>) {
    thread_local! {
        static LAST: RefCell<FormattedSecond> =
            const { RefCell::new(FormattedSecond { second: u64::MAX, text: String::new() }) };
    }
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    LAST.with_borrow_mut(|last| {
        if last.second != now.as_secs() {
            last.second = now.as_secs();
            last.text = clock::rfc3339(last.second).replace('Z', ".");
        }
        out.extend_from_slice(last.text.as_bytes());
    });
    let millisecond_digits = [100, 10, 1].map(|unit| b'0' + (now.subsec_millis() / unit % 10) as u8);
    out.extend(millisecond_digits);
    out.push(b'Z');
}

/// Writes the inside of a JSON string (RFC 8259 section 7). It also escapes the hidden characters that JSON allows,
/// since people read the log on terminals.
fn write_escaped(out: &mut Vec<u8>, text: &str) {
    for character in text.chars() {
        if matches!(character, '"' | '\\') {
            out.extend([b'\\', character as u8]);
        } else if is_hidden(character) {
            for unit in character.encode_utf16(&mut [0; 2]) {
                let _ = write!(out, "\\u{unit:04x}");
            }
        } else {
            out.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
        }
    }
}

impl<'a> JsonLine<'a> {
    /// Opens the object, with `time` as its first member.
    fn open(out: &'a mut Vec<u8>) -> Self {
        out.extend_from_slice(br#"{"time":""#);
        write_time(out);
        out.push(b'"');
        Self(out)
    }

    /// Begins a member. `name` comes from the code, and is not escaped.
    fn key(&mut self, name: &str) {
        self.0.extend_from_slice(b",\"");
        self.0.extend_from_slice(name.as_bytes());
        self.0.extend_from_slice(b"\":");
    }

    /// Writes a member whose value is a number or a boolean, given as `json`.
    fn literal(&mut self, name: &str, json: &str) {
        self.key(name);
        self.0.extend_from_slice(json.as_bytes());
    }

    /// Writes a string member, unless the value is absent or empty.
    fn text<'t>(&mut self, name: &str, value: impl Into<Option<&'t str>>) {
        let Some(value) = value.into().filter(|value| !value.is_empty()) else { return };
        let value = clip(value, MAX_VALUE_BYTES);
        self.key(name);
        self.0.push(b'"');
        // With no early exit, the compiler vectorizes the scan.
        let may_need_escape = |byte: u8| !(b' '..=b'~').contains(&byte) | (byte == b'"') | (byte == b'\\');
        if value.bytes().fold(false, |found, byte| found | may_need_escape(byte)) {
            write_escaped(self.0, value);
        } else {
            self.0.extend_from_slice(value.as_bytes());
        }
        self.0.push(b'"');
    }

    fn caller(&mut self, identity: &Identity) {
        if identity.credential != CredentialKind::None {
            self.text("credential", identity.credential.name());
        }
        self.text("auth_method", identity.auth_method);
        self.text("user", identity.username.as_str());
        self.text("subject", identity.subject.as_str());
        self.text("key", identity.key_name());
        self.text(
            "issuer",
            identity.issuer_subject.as_ref().map(|issuer_subject| issuer_subject.issuer.as_str()),
        );
    }

    fn refused_user(&mut self, user: &RefusedUser) {
        self.text("user", user.username.as_deref());
        self.text("subject", user.subject.as_deref());
        self.text("issuer", user.issuer.as_deref());
    }

    fn client_address(&mut self, address: Option<IpAddr>) {
        if let Some(address) = address {
            self.key("client_address");
            let _ = write!(self.0, "\"{address}\"");
        }
    }

    /// Writes the caller and the request, as far as they are known.
    fn context(&mut self, record: &DecisionRecord) {
        if let Some(caller) = &record.audit_context.caller {
            self.caller(caller.identity());
        } else if let Some(user) = record.denial.and_then(|denial| denial.user.as_deref()) {
            self.refused_user(user);
        }
        self.client_address(record.client_address);
        if let Some(request) = record.request {
            if let Ok(OriginalRequest { method, target }) = &request.original {
                self.text("method", *method);
                self.text("host", target.as_ref().and_then(|target| target.host.as_deref()));
                self.text("path", target.as_ref().map(|target| &*target.path));
            } else {
                self.text("method", &*String::from_utf8_lossy(request.raw.method));
                self.text("path", &*String::from_utf8_lossy(request.raw.path()));
            }
            self.text("server", record.audit_context.server.as_deref());
            self.text("proxy", request.protocol.name());
            self.text("request_id", request.headers.get(header::REQUEST_ID).and_then(|id| id.to_str().ok()));
        }
    }

    fn close(self) {
        self.0.extend_from_slice(b"}\n");
    }
}

/// Appends the line for an allow or a denial.
pub fn write_decision(out: &mut Vec<u8>, record: &DecisionRecord) {
    let mut line = JsonLine::open(out);
    line.text("outcome", if record.denial.is_some() { "deny" } else { "allow" });
    let status = match (record.relayed, record.denial) {
        (Some(answer), _) => answer.status.as_str(),
        (None, Some(denial)) => denial.code().status.as_str(),
        (None, None) => "200",
    };
    line.literal("status", status);
    if let Some(denial) = record.denial {
        line.text("code", denial.code().name);
        line.text("reason", denial.reason.name());
        line.text("cause", &*denial.cause);
    }
    line.text("relayed", record.relayed.map(|answer| answer.kind));
    line.context(record);
    line.close();
}

/// Appends the line for a difference that shadow mode found. `gatepost shadow report` reads these lines.
pub fn write_difference(out: &mut Vec<u8>, record: &DecisionRecord, difference: &Difference) {
    let mut line = JsonLine::open(out);
    line.text("event", "shadow_difference");
    line.text("cause", difference.cause.as_str());
    line.literal("documented", if difference.is_documented { "true" } else { "false" });
    line.text("gatepost", difference.gatepost.as_str());
    line.text("auth_server", difference.auth_server.as_str());
    line.context(record);
    line.close();
}

/// Appends the line for something that was issued, revoked or changed.
#[cfg(feature = "directory")]
pub fn write_event(out: &mut Vec<u8>, event: &str, details: &[(&str, &str)], client_address: Option<IpAddr>) {
    let mut line = JsonLine::open(out);
    line.text("event", event);
    for (name, value) in details {
        line.text(name, *value);
    }
    line.client_address(client_address);
    line.close();
}
