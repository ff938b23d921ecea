//! A piece of another discipline: a subdisk, a partition, or a member's data area.

use cairn_block::{IoError, Request, Span};

use crate::{Discipline, Io, Node, Traits};

pub struct Slice {
    child: Node,
    span: Span,
}

impl Slice {
    /// `None` if `span` reaches past the child's end.
    pub fn new(child: Node, span: Span) -> Option<Self> {
        (span.end() <= child.size()).then_some(Self { child, span })
    }
}

impl Discipline for Slice {
    fn size(&self) -> u64 {
        self.span.len
    }

    /// Checks the range again, so that no mistake above can reach a neighbour's data.
    fn submit(&self, request: Request) -> Io {
        match request.span() {
            None => self.child.submit(request),
            Some(span) if span.end() > self.span.len => Io::ready(Err(IoError::OutOfRange)),
            Some(span) => self.child.submit(request.part(0, span.len, self.span.offset + span.offset)),
        }
    }

    fn traits(&self) -> Traits {
        self.child.traits()
    }

    fn load(&self) -> usize {
        self.child.load()
    }

    fn is_gone(&self) -> bool {
        self.child.is_gone()
    }
}
