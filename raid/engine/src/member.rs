//! One member of an in-place set, and the state that all the disciplines of a set share.

use alloc::rc::Rc;
use alloc::vec::Vec;
use core::cell::Cell;

use cairn_block::{IoError, Request, Span};

use crate::{Discipline, Io, Node, Runtime, Task, Traits};

/// A child that is out of its set for good once it has missed a write.
pub struct Member {
    runtime: Runtime,
    node: Option<Node>,
    failed: Rc<Cell<bool>>,
    bad_blocks: Vec<Span>,
}

impl Member {
    /// `None` stands for a member that is absent, or that must not be read.
    pub fn new(runtime: &Runtime, node: Option<Node>) -> Self {
        Self { runtime: runtime.clone(), node, failed: Rc::default(), bad_blocks: Vec::new() }
    }

    /// Fails reads of these ranges, which the set's metadata says do not hold what they should.
    pub fn with_bad_blocks(self, bad_blocks: Vec<Span>) -> Self {
        Self { bad_blocks, ..self }
    }

    pub fn fail(&self) {
        self.failed.set(true);
    }
}

impl Discipline for Member {
    fn size(&self) -> u64 {
        self.node.as_ref().map_or(0, |node| node.size())
    }

    /// Reads still pass after a failure, for the sake of sets that have no other copy. A discipline
    /// with redundancy asks [`is_gone`](Self::is_gone) first.
    fn submit(&self, request: Request) -> Io {
        let Some(node) = &self.node else { return Io::ready(Err(IoError::Gone)) };
        match &request {
            Request::Read { offset, buf } => {
                let span = Span::new(*offset, buf.len() as u64);
                if self.bad_blocks.iter().any(|bad| bad.overlaps(span)) {
                    return Io::ready(Err(IoError::Media));
                }
                node.submit(request)
            }
            Request::Status { .. } => node.submit(request),
            _ => {
                let (io, failed) = (node.submit(request), self.failed.clone());
                self.runtime.spawn(async move { io.await.inspect_err(|_| failed.set(true)) })
            }
        }
    }

    fn traits(&self) -> Traits {
        Traits { thin: false, ..self.node.as_ref().map(|node| node.traits()).unwrap_or_default() }
    }

    fn load(&self) -> usize {
        self.node.as_ref().map_or(0, |node| node.load())
    }

    fn is_gone(&self) -> bool {
        self.failed.get() || self.node.as_ref().is_none_or(|node| node.is_gone())
    }
}

/// What the disciplines of one in-place set share.
#[derive(Debug, Default)]
pub struct SetState {
    /// While false, not even a repair is written.
    pub writable: Cell<bool>,
    /// Copies or parity may disagree with the data, as after a power cut. Mirrors then read their
    /// first copy, and nothing is rebuilt from parity.
    pub unsynced: Cell<bool>,
    /// Counts of 4 KiB blocks.
    pub repaired: Cell<u64>,
    pub unrecoverable: Cell<u64>,
}

/// What a check found, in 4 KiB blocks of a member.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Findings {
    /// Copies differ, or parity does not match the data.
    pub mismatched: u64,
    /// Could not be read, and so not compared.
    pub unreadable: u64,
    /// Mismatched or unreadable, and left so.
    pub unrepaired: u64,
    /// For each mismatch that P and Q pin on one member, that member's position.
    pub culprits: Vec<usize>,
}

impl Findings {
    pub fn add(&mut self, other: Self) {
        self.mismatched += other.mismatched;
        self.unreadable += other.unreadable;
        self.unrepaired += other.unrepaired;
        self.culprits.extend(other.culprits);
    }
}

/// A discipline whose redundancy can be compared with its data.
pub trait Redundant: Discipline {
    /// How far the spans of [`check`](Self::check) reach.
    fn check_bytes(&self) -> u64;

    /// Compares one span, and with `repair` puts it right. No write may be in flight meanwhile.
    fn check(&self, span: Span, repair: bool) -> Task<Findings>;
}

pub(crate) fn count(counter: &Cell<u64>, bytes: usize) {
    counter.set(counter.get() + bytes.div_ceil(cairn_block::BLOCK) as u64);
}
