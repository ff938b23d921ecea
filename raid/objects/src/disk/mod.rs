//! The copy-on-write mechanism.
//!
//! A block that the last commit can reach is never written, so a commit is atomic. A block's count
//! says how many pages point at it, so sharing a tree costs one increment at its root; the counts
//! further down follow only as the path to a change is copied. A tree that loses its last reference
//! is *buried*, and taken apart later, a page at a time.

mod blob;
mod cache;
mod commit;
mod device;
mod page;
mod space;
mod state;
mod superblock;
mod tree;
mod verify;

pub use device::{CHUNK_BLOCKS, Device};
pub use page::{Kind, LOST, Link, Record, ZEROS};
pub use state::{Reserve, State};
pub use superblock::is_damage;
pub use tree::Removed;

pub const BLOCK: u64 = cairn_block::BLOCK as u64;
