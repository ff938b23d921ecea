//! Concatenation: the children one after another.

use alloc::vec::Vec;

use cairn_block::{IoError, Request};

use crate::{Discipline, Extent, Io, Node, Runtime, Traits, route};

pub struct Concat {
    runtime: Runtime,
    children: Vec<Node>,
    /// Where each child ends.
    ends: Vec<u64>,
}

impl Concat {
    pub fn new(runtime: &Runtime, children: Vec<Node>) -> Self {
        let mut end = 0u64;
        let ends = children.iter().map(|child| {
            end = end.saturating_add(child.size());
            end
        });
        Self { runtime: runtime.clone(), ends: ends.collect(), children }
    }

    fn locate(&self, offset: u64) -> Extent<'_> {
        let index = self.ends.partition_point(|&end| end <= offset);
        let start = index.checked_sub(1).map_or(0, |previous| self.ends[previous]);
        Extent { child: &self.children[index], offset: offset - start, len: self.ends[index] - offset }
    }
}

impl Discipline for Concat {
    fn size(&self) -> u64 {
        self.ends.last().copied().unwrap_or(0)
    }

    fn submit(&self, request: Request) -> Io {
        if request.span().is_some_and(|span| span.len == 0 || span.end() > self.size()) {
            return Io::ready(Err(IoError::OutOfRange));
        }
        route(&self.runtime, &self.children, request, |offset| self.locate(offset))
    }

    fn traits(&self) -> Traits {
        let each = || self.children.iter().map(|child| child.traits());
        Traits {
            thin: each().all(|traits| traits.thin),
            remote: each().any(|traits| traits.remote),
            read_only: each().any(|traits| traits.read_only),
        }
    }

    fn load(&self) -> usize {
        self.children.iter().map(|child| child.load()).max().unwrap_or(0)
    }

    fn is_gone(&self) -> bool {
        self.children.iter().any(|child| child.is_gone())
    }
}
