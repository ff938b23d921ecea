//! Access control for the object store: capabilities signed with HMAC-SHA-256.
//!
//! Whoever has a key can [`sign`](Capability::sign) a capability, without asking the store. For each
//! request the store [`parse`](Token::parse)s the token, [`verify`](Token::verify)s it with the key
//! that it names, and asks the [`Grant`] whether it [`permits`](Grant::permits) the
//! operation. The crate keeps no state and does no I/O. `docs/capabilities.md` has the format.
#![no_std]

extern crate alloc;

mod actions;
mod grant;
mod keys;
mod token;

pub use actions::{Actions, UnknownAction};
pub use grant::{Addressed, Authority, Grant, Refusal};
pub use keys::{Key, KeyName, UnknownKey};
pub use token::{Capability, MAX_TOKEN_CHARS, MAX_VALUE_BYTES, Selector, Token, ValueTooLong};

/// The group number that stands for the drive as a whole.
pub const WHOLE_DRIVE: u64 = 0;
