//! Vinum's configuration language, as `docs/volumes.md` describes it.

mod dump;
mod load;
mod parse;

pub const MAX_CONFIG_BYTES: usize = 1 << 20;
