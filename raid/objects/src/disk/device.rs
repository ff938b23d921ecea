//! Reads and writes whole blocks of the volume under a store.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::ops::Range;

use cairn_block::{BLOCK, IoError, Request, Span};
use cairn_engine::{Io, Node, Pool, Runtime, all};

/// The most that the store itself buffers for one transfer.
pub const CHUNK_BLOCKS: usize = 64;

pub type Block = [u8; BLOCK];

#[derive(Clone)]
pub struct Device {
    pub runtime: Runtime,
    pub node: Node,
}

pub fn span(blocks: &Range<u64>) -> Span {
    Span::new(blocks.start * super::BLOCK, (blocks.end - blocks.start) * super::BLOCK)
}

impl Device {
    pub fn blocks(&self) -> u64 {
        self.node.size() / super::BLOCK
    }

    pub async fn read(&self, block: u64) -> Result<Box<Block>, IoError> {
        let buf = self.runtime.buffer(Pool::Layer, BLOCK).await;
        self.node.read(block * super::BLOCK, &buf).await?;
        let mut bytes = Box::new([0; BLOCK]);
        bytes.copy_from_slice(&buf.read());
        Ok(bytes)
    }

    /// Has `fill` make each of `blocks` from its position in the list, and writes them.
    pub async fn write(&self, blocks: &[u64], mut fill: impl FnMut(usize, &mut [u8])) -> Result<(), IoError> {
        for (number, chunk) in blocks.chunks(CHUNK_BLOCKS).enumerate() {
            let buf = self.runtime.buffer(Pool::Layer, chunk.len() * BLOCK).await;
            for (index, bytes) in buf.write().chunks_mut(BLOCK).enumerate() {
                fill(number * CHUNK_BLOCKS + index, bytes);
            }
            all(self.scatter(chunk, &buf)).await?;
        }
        Ok(())
    }

    /// Starts writing `buf` to `blocks`, with one request for each run of them.
    pub fn scatter(&self, blocks: &[u64], buf: &cairn_block::Buf) -> Vec<Io> {
        let mut at = 0;
        let write = |run: &[u64]| {
            at += run.len() * BLOCK;
            self.node.write(run[0] * super::BLOCK, buf.slice(at - run.len() * BLOCK..at))
        };
        blocks.chunk_by(|a, b| a + 1 == *b).map(write).collect()
    }

    pub fn zero(&self, blocks: &Range<u64>) -> Io {
        self.node.submit(Request::Zero { span: span(blocks), unmap: true, fua: false })
    }
}
