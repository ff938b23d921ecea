//! The NBD server.
//!
//! A connection passes from the [`handshake`] to a [`session`]. Requests are cut into pieces that
//! fit the connection's share of the buffer pool ([`budget`]), and replies queue in an [`outbox`]
//! in the order in which they complete.

mod budget;
mod handshake;
mod job;
pub(crate) mod outbox;
mod server;
mod session;
pub(crate) mod wire;

pub use server::NbdServer;

pub const NBD_PORT: u16 = 10809;
