//! Merges the frames of neighbouring sectors into one request.
//!
//! At MTU 1500 a 4 KiB block takes four frames. Passed down one by one, each would cost a checksum
//! and a read or a partial write of the whole block.

use alloc::vec::Vec;

use cairn_block::{BLOCK, Buf, BufPool, SECTOR, Span};

use super::wire::{AtaHeader, Header};
use crate::NicId;

const MAX_BATCH_BYTES: u64 = 256 << 10;
/// A write's buffer grows by this factor, which bounds both the copying and the unused tail.
const GROWTH: usize = 4;

/// A request that has been taken, with the header of its response.
#[derive(Clone, Copy)]
pub struct Asked {
    pub nic: NicId,
    pub response: Header,
    pub ata: AtaHeader,
}

impl Asked {
    #[inline]
    pub fn span(&self) -> Span {
        Span::new(self.ata.lba() * SECTOR as u64, u64::from(self.ata.sectors) * SECTOR as u64)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    Read,
    Write,
    Flush,
}

pub struct Batch {
    pub op: Op,
    pub span: Span,
    pub frames: Vec<Asked>,
    /// A write's data while it gathers, or a read's once it has been submitted.
    pub buf: Option<Buf>,
}

impl Batch {
    #[inline]
    pub fn continues_with(&self, op: Op, span: Span) -> bool {
        op == self.op
            && op != Op::Flush
            && span.offset == self.span.end()
            && self.span.len + span.len <= MAX_BATCH_BYTES
    }

    /// Adds a frame, with its data if it is a write. Fails if the pool is empty.
    #[inline]
    pub fn add(&mut self, asked: Asked, data: &[u8], pool: &BufPool) -> Option<()> {
        if self.op == Op::Write {
            let (start, end) = (self.span.len as usize, self.span.len as usize + data.len());
            if self.buf.as_ref().is_none_or(|buf| buf.len() < end) {
                let larger = pool.take((start * GROWTH).min(MAX_BATCH_BYTES as usize).max(end).max(BLOCK))?;
                if let Some(old) = &self.buf {
                    larger.write()[..start].copy_from_slice(&old.read()[..start]);
                }
                self.buf = Some(larger);
            }
            self.buf.as_ref()?.write()[start..end].copy_from_slice(data);
        }
        if self.op != Op::Flush {
            self.span.len += asked.span().len;
        }
        self.frames.push(asked);
        Some(())
    }
}
