//! What comes before a body: the first line and the headers.

use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::fmt::Display;
use core::ops::Range;

use super::{Error, MAX_HEAD_BYTES, MAX_HEADERS};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Headers(Vec<(String, String)>);

impl Headers {
    fn from_parsed(parsed: &[httparse::Header]) -> Self {
        let text = |value| String::from_utf8_lossy(value).trim().into();
        Self(parsed.iter().map(|header| (header.name.into(), text(header.value))).collect())
    }

    /// The first value under `name`, in any letter case.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.iter().find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (name.as_str(), value.as_str()))
    }

    /// Control characters are dropped, so that no value can begin a header of its own.
    pub fn add(&mut self, name: &str, value: impl Display) {
        let mut value = value.to_string();
        value.retain(|c| !c.is_control());
        self.0.push((name.into(), value));
    }

    /// The comma-separated items of every header called `name`.
    pub(super) fn items(&self, name: &str) -> impl Iterator<Item = &str> {
        let values = self.iter().filter(move |(key, _)| key.eq_ignore_ascii_case(name));
        values.flat_map(|(_, value)| value.split(',')).map(str::trim)
    }

    pub(super) fn lists(&self, name: &str, item: &str) -> bool {
        self.items(name).any(|listed| listed.eq_ignore_ascii_case(item))
    }

    /// `None` if the message states no length. Lengths that disagree are an error.
    pub fn content_length(&self) -> Result<Option<u64>, Error> {
        self.items("content-length").try_fold(None, |earlier, text| match decimal(text) {
            Some(length) if earlier.is_none_or(|earlier| earlier == length) => Ok(Some(length)),
            _ => Err(Error::Malformed),
        })
    }

    fn after(&self, first_line: String) -> Vec<u8> {
        let lines = self.iter().flat_map(|(name, value)| [name, ": ", value, "\r\n"]);
        let mut head = first_line;
        head.extend(lines.chain(["\r\n"]));
        head.into_bytes()
    }
}

/// Digits only: `str::parse` would also take a sign.
fn decimal(text: &str) -> Option<u64> {
    text.parse().ok().filter(|_| !text.starts_with('+'))
}

/// The length of the head, or `None` if more must arrive.
fn head_len(parsed: httparse::Result<usize>, have: usize) -> Result<Option<usize>, Error> {
    match parsed {
        Ok(httparse::Status::Complete(len)) => Ok(Some(len)),
        Ok(httparse::Status::Partial) if have < MAX_HEAD_BYTES => Ok(None),
        Ok(httparse::Status::Partial) | Err(httparse::Error::TooManyHeaders) => Err(Error::HeadTooLarge),
        Err(_) => Err(Error::Malformed),
    }
}

/// What a `Range` header asks of a resource.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ByteRange {
    /// There is no header, or it is of a kind that may be ignored: answer 200.
    Whole,
    /// Answer 206. Never empty.
    Part(Range<u64>),
    /// Answer 416.
    Unsatisfiable,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    pub method: String,
    /// The path and the query, still percent-encoded.
    pub target: String,
    pub headers: Headers,
    pub(super) http_1_0: bool,
}

impl Request {
    /// Spaces and control characters in `target` are percent-encoded.
    pub fn new(method: &str, host: impl Display, target: &str) -> Self {
        let encode = |byte: u8| match byte.is_ascii_graphic() {
            true => char::from(byte).to_string(),
            false => format!("%{byte:02X}"),
        };
        let target = target.bytes().map(encode).collect();
        Self { method: method.into(), target, headers: Headers::default(), http_1_0: false }
            .header("Host", host)
    }

    pub fn header(mut self, name: &str, value: impl Display) -> Self {
        self.headers.add(name, value);
        self
    }

    /// The request at the front of `bytes` and its length, or `None` if more must arrive.
    pub fn parse(bytes: &[u8]) -> Result<Option<(Self, usize)>, Error> {
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut parsed = httparse::Request::new(&mut headers);
        let Some(len) = head_len(parsed.parse(bytes), bytes.len())? else { return Ok(None) };
        let (Some(method), Some(target)) = (parsed.method, parsed.path) else { return Err(Error::Malformed) };
        // A request that came through a proxy names the host as well.
        let target = target
            .strip_prefix("http://")
            .map_or(target, |rest| rest.find('/').map_or("/", |at| &rest[at..]));
        let (headers, http_1_0) = (Headers::from_parsed(parsed.headers), parsed.version == Some(0));
        Ok(Some((Self { method: method.into(), target: target.into(), headers, http_1_0 }, len)))
    }

    pub(super) fn to_bytes(&self) -> Vec<u8> {
        self.headers.after(format!("{} {} HTTP/1.1\r\n", self.method, self.target))
    }

    /// The target without its query, still percent-encoded.
    pub fn path(&self) -> &str {
        self.target.split_once('?').map_or(&self.target, |(path, _)| path)
    }

    /// Each name and value in the query, decoded. A `+` stays a `+`.
    pub fn parameters(&self) -> impl Iterator<Item = (String, Vec<u8>)> {
        let query = self.target.split_once('?').map_or("", |(_, query)| query);
        query.split('&').filter(|pair| !pair.is_empty()).map(|pair| {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            (String::from_utf8_lossy(&percent_decode(name)).into(), percent_decode(value))
        })
    }

    /// The first query parameter called `name`, as text.
    pub fn parameter(&self, name: &str) -> Option<String> {
        self.parameters()
            .find(|(key, _)| key == name)
            .map(|(_, value)| String::from_utf8_lossy(&value).into())
    }

    /// The `Range` header, applied to a resource of `len` bytes.
    pub fn range(&self, len: u64) -> ByteRange {
        let range = || {
            let (first, last) = self.headers.get("range")?.strip_prefix("bytes=")?.split_once('-')?;
            match (first, last) {
                ("", suffix) => Some(len.saturating_sub(decimal(suffix)?)..len),
                (first, "") => Some(decimal(first)?..len),
                _ => {
                    let (first, last) = (decimal(first)?, decimal(last)?);
                    (first <= last).then(|| first..len.min(last.saturating_add(1)))
                }
            }
        };
        match range() {
            None => ByteRange::Whole,
            Some(range) if range.is_empty() => ByteRange::Unsatisfiable,
            Some(range) => ByteRange::Part(range),
        }
    }
}

/// A `%` without two hex digits stands for itself.
fn percent_decode(text: &str) -> Vec<u8> {
    let (mut rest, mut decoded) = (text.as_bytes(), Vec::new());
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    while let [first, tail @ ..] = rest {
        let (byte, used) = match (first, tail.first().and_then(digit), tail.get(1).and_then(digit)) {
            (b'%', Some(high), Some(low)) => ((high << 4 | low) as u8, 3),
            _ => (*first, 1),
        };
        decoded.push(byte);
        rest = &rest[used..];
    }
    decoded
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Response {
    pub status: u16,
    pub headers: Headers,
}

impl Response {
    pub fn new(status: u16) -> Self {
        Self { status, headers: Headers::default() }
    }

    /// The length, the transfer coding and `Connection` are added by the server.
    pub fn header(mut self, name: &str, value: impl Display) -> Self {
        self.headers.add(name, value);
        self
    }

    /// The response at the front of `bytes` and its length, or `None` if more must arrive.
    pub fn parse(bytes: &[u8]) -> Result<Option<(Self, usize)>, Error> {
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut parsed = httparse::Response::new(&mut headers);
        let Some(len) = head_len(parsed.parse(bytes), bytes.len())? else { return Ok(None) };
        let status = parsed.code.ok_or(Error::Malformed)?;
        Ok(Some((Self { status, headers: Headers::from_parsed(parsed.headers) }, len)))
    }

    pub(super) fn has_body(&self) -> bool {
        !matches!(self.status, ..200 | 204 | 304)
    }

    pub(super) fn to_bytes(&self) -> Vec<u8> {
        let reason = match self.status {
            200 => "OK",
            201 => "Created",
            204 => "No Content",
            206 => "Partial Content",
            400 => "Bad Request",
            401 => "Unauthorized",
            403 => "Forbidden",
            404 => "Not Found",
            405 => "Method Not Allowed",
            409 => "Conflict",
            411 => "Length Required",
            413 => "Content Too Large",
            416 => "Range Not Satisfiable",
            431 => "Request Header Fields Too Large",
            500 => "Internal Server Error",
            501 => "Not Implemented",
            502 => "Bad Gateway",
            503 => "Service Unavailable",
            507 => "Insufficient Storage",
            _ => "",
        };
        self.headers.after(format!("HTTP/1.1 {} {reason}\r\n", self.status))
    }
}
