//! The serial console: bytes, then keys, then an edited line, then a command.

mod complete;
mod editor;
mod keys;
pub(crate) mod shell;
mod terminal;
pub(crate) mod words;

pub use editor::MAX_LINE_CHARS;
pub use terminal::{Port, Secret, Terminal};
