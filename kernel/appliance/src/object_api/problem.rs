//! Refusals, with their status codes.

use alloc::format;
use alloc::string::{String, ToString};
use core::fmt::Display;

use cairn_block::IoError;
use cairn_capability::Refusal;
use cairn_objects::Error;
use cairn_services::http::{Exchange, Response};

#[derive(Debug)]
pub struct Problem {
    pub status: u16,
    text: String,
}

impl Problem {
    pub fn new(status: u16, cause: impl Display) -> Self {
        Self { status, text: cause.to_string() }
    }

    /// If an answer has begun, this resets the connection.
    pub fn send(self, exchange: &Exchange) {
        let mut response = Response::new(self.status)
            .header("Content-Type", "text/plain; charset=utf-8")
            .header("X-Content-Type-Options", "nosniff");
        if self.status == 401 {
            response = response.header("WWW-Authenticate", "Bearer realm=\"cairn\"");
        }
        exchange.respond(response, format!("{}\n", self.text));
    }
}

pub fn bad_request(cause: impl Display) -> Problem {
    Problem::new(400, cause)
}

impl From<Refusal> for Problem {
    fn from(refusal: Refusal) -> Self {
        Self::new(if refusal.is_unauthenticated() { 401 } else { 403 }, refusal)
    }
}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        let status = match error {
            Error::NotFound(_) => 404,
            Error::Exists(_) | Error::NotEmpty(_) => 409,
            Error::TooLong | Error::TooManyAttributes => 413,
            Error::NoSpace | Error::Io(IoError::NoSpace) => 507,
            Error::Closed | Error::Io(IoError::Offline | IoError::Gone | IoError::ReadOnly) => 503,
            Error::WrongKind(_)
            | Error::ReadOnlyAttribute(_)
            | Error::NotANumber(_)
            | Error::Malformed(_)
            | Error::Interrupted => 400,
            _ => 500,
        };
        Self::new(status, error)
    }
}
