//! Making changes durable, and clearing the space that they freed.

use alloc::vec::Vec;
use core::ops::Range;

use cairn_block::Request;
use cairn_engine::all;

use super::State;
use super::device::span;
use super::space::ZONE_BLOCKS;
use super::state::COMMIT_BLOCKS;
use crate::Error;

/// Shorter runs are not worth handing back to the volume.
const MIN_TRIM_BLOCKS: u64 = 16;
/// Requests in flight while free space is trimmed or zeroed.
const BATCH: usize = 32;

impl State {
    /// No data may be in flight. After an error the state must be dropped: what the disks hold is
    /// no longer known.
    pub async fn commit(&mut self) -> Result<(), Error> {
        let freed = self.space.freed_runs();
        let generation = self.superblock.generation.get().wrapping_add(1);
        let (blocks, pages): (Vec<_>, Vec<_>) = core::mem::take(&mut self.fresh).into_iter().unzip();
        self.device
            .write(&blocks, |index, bytes| pages[index].encode(blocks[index], generation, bytes))
            .await?;
        self.space.write().await?;
        self.device.node.flush().await?;

        self.superblock.generation = generation.into();
        self.superblock.roots = self.roots;
        self.superblock.counts = self.space.top;
        self.superblock.write(&self.device).await?;

        blocks.into_iter().zip(pages).for_each(|(block, page)| self.clean.insert(block, page));
        (self.pinned, self.allocated) = (0, 0);
        self.trim(freed).await;
        Ok(())
    }

    async fn trim(&self, mut freed: Vec<Range<u64>>) {
        let node = &self.device.node;
        freed.retain(|run| node.traits().thin && run.end - run.start >= MIN_TRIM_BLOCKS);
        for batch in freed.chunks(BATCH) {
            let trims = batch.iter().map(|run| node.submit(Request::Trim { span: span(run), fua: false }));
            // The commit stands whether or not the volume takes the hint.
            _ = all(trims.collect::<Vec<_>>()).await;
        }
    }

    /// The zones that may ever have been written, by a commit or by writes that a crash cut off.
    pub fn touched_zones(&self) -> u64 {
        (self.roots.frontier.get() + 4 * COMMIT_BLOCKS).min(self.space.end()).div_ceil(ZONE_BLOCKS)
    }

    /// Zeroes the free blocks of some zones, and has the volume destroy its older copies of every
    /// block there. Nothing may have changed since the last commit.
    pub async fn scrub(&mut self, zones: Range<u64>) -> Result<(), Error> {
        for zone in zones.clone() {
            for batch in self.space.free_runs(zone).await?.chunks(BATCH) {
                all(batch.iter().map(|run| self.device.zero(run)).collect::<Vec<_>>()).await?;
            }
        }
        let blocks = zones.start * ZONE_BLOCKS..(zones.end * ZONE_BLOCKS).min(self.space.end());
        self.device.node.submit(Request::Purge { span: span(&blocks) }).await?;
        Ok(())
    }
}
