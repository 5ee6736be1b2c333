//! Finds the request lines that have a `#`, which hyper cuts off without a sign.
//!
//! One read can hold a body and several requests, so the scanner follows the messages (RFC 9112). It validates
//! nothing: hyper does, and closes the connection at a fault. hyper also says how each body is framed.

use std::mem;

use bytes::{Buf, BytesMut};

/// Follows the bytes of one HTTP/1 connection.
#[derive(Default)]
pub struct FragmentScanner {
    position: Position,
    /// Whether the latest request line has a `#`.
    has_fragment: bool,
    /// What was read past the end of a head. It is scanned once hyper has parsed that head.
    read_ahead: BytesMut,
}

/// What the next byte belongs to.
#[derive(Clone, Copy, Default, PartialEq)]
enum Position {
    /// Empty lines may come before a request (section 2.2).
    #[default]
    BeforeRequest,
    RequestLine,
    HeaderStart,
    Header,
    AfterHead,
    Body {
        remaining: u64,
    },
    /// Section 7.1.
    ChunkSize {
        size: u64,
    },
    ChunkExtension {
        size: u64,
    },
    /// A chunk's data, and the CRLF after it.
    Chunk {
        remaining: u64,
    },
    TrailerStart,
    Trailer,
    TrailerEnd,
    /// hyper found a head where the scanner did not. Every further request counts as having a `#`.
    Lost,
}

impl FragmentScanner {
    /// Takes the bytes of one read.
    pub fn record_read(&mut self, bytes: &[u8]) {
        let rest = self.scan(bytes);
        self.read_ahead.extend_from_slice(rest);
    }

    /// Whether the request whose head hyper has just parsed had a `#`. `body_length` is `None` for a chunked body.
    pub fn begin_request(&mut self, body_length: Option<u64>) -> bool {
        if self.position != Position::AfterHead {
            self.position = Position::Lost;
            return true;
        }
        let had_fragment = mem::take(&mut self.has_fragment);
        self.position = match body_length {
            Some(remaining) => Position::Body { remaining },
            None => Position::ChunkSize { size: 0 },
        };
        let mut read_ahead = mem::take(&mut self.read_ahead);
        let unscanned = self.scan(&read_ahead).len();
        if unscanned > 0 {
            read_ahead.advance(read_ahead.len() - unscanned);
            self.read_ahead = read_ahead;
        }
        had_fragment
    }

    /// Scans up to the end of the next head, and gives the bytes after it.
    fn scan<'a>(&mut self, mut bytes: &'a [u8]) -> &'a [u8] {
        while self.position != Position::AfterHead
            && let Some(&first) = bytes.first()
        {
            let (position, length) = self.step(first, bytes);
            self.position = position;
            bytes = bytes.get(length..).unwrap_or_default();
        }
        bytes
    }

    /// The next position, and how many of `bytes`, which start with `first`, lead to it.
    fn step(&mut self, first: u8, bytes: &[u8]) -> (Position, usize) {
        use Position::*;
        let current = self.position;
        let through = |end: u8, next| match bytes.iter().position(|byte| *byte == end) {
            Some(index) => (next, index + 1),
            None => (current, bytes.len()),
        };
        let available = bytes.len() as u64;
        match current {
            BeforeRequest if matches!(first, b'\r' | b'\n') => (BeforeRequest, 1),
            BeforeRequest | RequestLine => {
                let (next, length) = through(b'\n', HeaderStart);
                self.has_fragment |= bytes.iter().take(length).any(|byte| *byte == b'#');
                (if next == HeaderStart { next } else { RequestLine }, length)
            }
            HeaderStart if first == b'\r' => (HeaderStart, 1),
            HeaderStart if first == b'\n' => (AfterHead, 1),
            HeaderStart => (Header, 1),
            Header => through(b'\n', HeaderStart),
            AfterHead => (AfterHead, 0),
            Body { remaining } if remaining <= available => (BeforeRequest, remaining as usize),
            Body { remaining } => (Body { remaining: remaining - available }, bytes.len()),
            ChunkSize { size } => match char::from(first).to_digit(16) {
                Some(digit) => (ChunkSize { size: size.saturating_mul(16).saturating_add(digit.into()) }, 1),
                None => (ChunkExtension { size }, 0),
            },
            ChunkExtension { size: 0 } => through(b'\n', TrailerStart),
            ChunkExtension { size } => through(b'\n', Chunk { remaining: size.saturating_add(2) }),
            Chunk { remaining } if remaining <= available => (ChunkSize { size: 0 }, remaining as usize),
            Chunk { remaining } => (Chunk { remaining: remaining - available }, bytes.len()),
            TrailerStart if first == b'\r' => (BeforeRequest, 1),
            TrailerStart => (Trailer, 1),
            // Unlike a header, a trailer ends only at a CR for hyper.
            Trailer => through(b'\r', TrailerEnd),
            TrailerEnd => (TrailerStart, 1),
            Lost => (Lost, bytes.len()),
        }
    }
}
