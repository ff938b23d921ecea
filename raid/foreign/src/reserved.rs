//! Hides the sectors of a volume that lie on a member's metadata, as HighPoint 37x has them.
//!
//! They read as zeros. Zeros can be written to them, so that read-modify-write and wiping work. Any
//! other data would be lost, so the write that carries it is refused whole.

use alloc::vec::Vec;

use cairn_block::{IoError, Request, SECTOR};
use cairn_engine::{Discipline, Io, Node, Runtime, all};

use crate::fields::sector_at;

pub(crate) struct Reserved {
    pub runtime: Runtime,
    pub child: Node,
    /// Byte offsets, ascending.
    pub sectors: Vec<u64>,
}

impl Discipline for Reserved {
    fn size(&self) -> u64 {
        self.child.size()
    }

    fn submit(&self, request: Request) -> Io {
        let span = request.span().unwrap_or_default();
        let hit = self.sectors.iter().filter(|&&offset| sector_at(offset).overlaps(span));
        let skips: Vec<u64> = hit.map(|offset| offset - span.offset).collect();
        if skips.is_empty() || matches!(request, Request::Status { .. }) {
            return self.child.submit(request);
        }
        for &skip in &skips {
            match request.part(skip, SECTOR as u64, 0) {
                Request::Read { buf, .. } => buf.write().fill(0),
                Request::Write { buf, .. } if buf.read().iter().any(|&byte| byte != 0) => {
                    return Io::ready(Err(IoError::ReadOnly));
                }
                _ => {}
            }
        }
        let starts = [0].into_iter().chain(skips.iter().map(|skip| skip + SECTOR as u64));
        let parts = starts.zip(skips.iter().copied().chain([span.len])).filter(|(start, end)| start < end);
        let parts = parts
            .map(|(start, end)| self.child.submit(request.part(start, end - start, span.offset + start)));
        self.runtime.spawn(all(parts.collect::<Vec<_>>()))
    }

    fn is_gone(&self) -> bool {
        self.child.is_gone()
    }
}
