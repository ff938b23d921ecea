//! RAID 0, the reference discipline: strips dealt to the children in turn.

use alloc::vec::Vec;
use core::num::NonZeroU64;

use cairn_block::Request;

use crate::{Discipline, Extent, Io, Node, Runtime, route};

pub struct Raid0 {
    runtime: Runtime,
    children: Vec<Node>,
    strip_bytes: NonZeroU64,
}

impl Raid0 {
    pub fn new(runtime: &Runtime, children: Vec<Node>, strip_bytes: NonZeroU64) -> Self {
        Self { runtime: runtime.clone(), children, strip_bytes }
    }

    /// With 2 children and 4 KiB strips, byte 10240 is byte 6144 of child 0, with 2048 to go.
    fn locate(&self, offset: u64) -> Extent<'_> {
        let (strip_bytes, width) = (self.strip_bytes.get(), self.children.len() as u64);
        let (strip, within) = (offset / strip_bytes, offset % strip_bytes);
        let child = &self.children[(strip % width) as usize];
        Extent { child, offset: strip / width * strip_bytes + within, len: strip_bytes - within }
    }
}

impl Discipline for Raid0 {
    fn size(&self) -> u64 {
        let smallest = self.children.iter().map(|child| child.size()).min().unwrap_or(0);
        (smallest - smallest % self.strip_bytes).saturating_mul(self.children.len() as u64)
    }

    fn submit(&self, request: Request) -> Io {
        route(&self.runtime, &self.children, request, |offset| self.locate(offset))
    }

    fn load(&self) -> usize {
        self.children.iter().map(|child| child.load()).max().unwrap_or(0)
    }

    fn is_gone(&self) -> bool {
        self.children.iter().any(|child| child.is_gone())
    }
}
