//! A member that was away may hold the last good copy of a block in a row that it is about to be
//! given afresh. Its copy counts only if a current member's checksum vouches for it.

use alloc::vec::Vec;

use cairn_block::BLOCK;
use cairn_engine::Pool;
use cairn_kernels::crc32c;

use crate::erasure::Cell;
use crate::format::{Mask, positions};
use crate::member::Member;
use crate::row::Row;

impl Row {
    /// Fills in lost cells of `role` from what `stale` had before it left.
    pub(super) async fn salvage(&mut self, role: usize, stale: &Member) {
        for at in positions(self.grid.select(role, Mask::MAX, |cell| !cell.is_known())) {
            let Some(old) = self.old_cell(stale, at).await else { continue };
            if self.another_plex_expects(role, at, old.checksum()).await {
                self.grid.set(role, at, old);
            } else if self.shape.parity > 0 {
                self.try_with_parity(role, at, old).await;
            }
        }
    }

    async fn old_cell(&self, stale: &Member, at: usize) -> Option<Cell> {
        let entry = *self.array.leaf(stale, self.number).await?.entry(self.number);
        if entry.stored.get() & 1 << at == 0 {
            return Some(Cell::Zero);
        }
        let buf = self.array.runtime().buffer(Pool::Scratch, BLOCK).await;
        stale.device.read(stale.offset(stale.slot_of(self.number, &entry), at), &buf).await.ok()?;
        let checksum = crc32c(&buf.read());
        Some(Cell::Data { buf, checksum })
    }

    async fn another_plex_expects(&self, role: usize, at: usize, checksum: u32) -> bool {
        let array = &self.array;
        let Some(block) = (role < self.shape.data).then(|| self.block_at(role, at)).flatten() else {
            return false;
        };
        for plex in array.geometry.plexes() {
            if let Some(run) = array.geometry.locate(plex, block..block + 1, array.growth_cursor())
                && let Some(holder) = array.holder(&run)
                && let Some(leaf) = array.leaf(holder, run.row).await
                && let entry = leaf.entry(run.row)
                && entry.stored.get() & run.mask() != 0
            {
                return entry.checksums[run.positions.start].get() == checksum;
            }
        }
        false
    }

    /// Keeps `old` only if it makes a damaged block come out with the right checksum.
    async fn try_with_parity(&mut self, role: usize, at: usize, old: Cell) {
        let before: Vec<Cell> = self.grid.across(0..self.shape.roles(), at).cloned().collect();
        self.grid.set(role, at, old);
        self.rebuild(1 << at, &|_| Mask::MAX).await;
        let vouched = self.sites.iter().any(|site| {
            site.damaged & 1 << at != 0
                && !before[site.role].is_known()
                && self.grid.at(site.role, at).is_known()
        });
        if !vouched {
            before.into_iter().enumerate().for_each(|(role, cell)| self.grid.set(role, at, cell));
        }
    }
}
