//! PCI: finding functions, giving them addresses, and their configuration space.

mod bridge;
mod express;
mod function;
mod msi;
mod tree;

pub use function::{Function, Identity};
pub use tree::Tree;
