//! HTTP/1.1 (RFC 9112), with bodies that stream in both directions.
//!
//! The owner of a [`Server`] takes each [`Exchange`] from it and answers at leisure. Nothing is
//! read from the peer until a buffer is offered, and a write reports back once the socket has
//! taken it, so a slow side holds up the other and memory stays bounded. A [`Call`] is the same
//! from the client's end.
//!
//! Results come through callbacks, which any scheduler can turn into a future:
//!
//! ```text
//! let (promise, task) = Task::pending(&runtime);
//! exchange.body.read(buf.clone(), move |result| promise.fulfil(result));
//! let filled = task.await?;
//! ```

mod body;
mod client;
mod framing;
mod head;
mod server;

use core::time::Duration;

pub use body::{Body, Data};
pub use client::{Call, Client};
pub use head::{ByteRange, Headers, Request, Response};
pub use server::{Exchange, Server};

pub const PORT: u16 = 80;
/// The first line and all the headers together.
pub const MAX_HEAD_BYTES: usize = 8 << 10;
pub const MAX_HEADERS: usize = 64;
pub const MAX_CONNECTIONS: usize = 32;
/// How long a request's head may take to arrive, counted from the end of the last answer.
pub const HEAD_TIMEOUT: Duration = Duration::from_secs(30);
/// How long the peer may leave a body standing still.
pub const STALL_TIMEOUT: Duration = Duration::from_secs(120);

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the connection ended early")]
    Closed,
    #[error("the other side stopped answering")]
    TimedOut,
    #[error("the message is not valid HTTP/1.1")]
    Malformed,
    #[error("the headers are over {MAX_HEAD_BYTES} bytes, or more than {MAX_HEADERS}")]
    HeadTooLarge,
    #[error("the only transfer coding understood is chunked")]
    UnknownCoding,
    #[error("the body is not as long as was announced")]
    WrongLength,
}
