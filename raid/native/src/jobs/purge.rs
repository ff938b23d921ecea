//! Overwriting the copies of old data that ordinary writes and trims leave behind.

use alloc::rc::Rc;
use alloc::vec::Vec;

use cairn_block::{BLOCK, IoError, Outcome, Request, Span};
use cairn_engine::Io;

use crate::array::Array;
use crate::format::{BLOCK_BYTES, LOG_OFFSET, ROW_BYTES, Seq, runs};
use crate::member::Member;

/// Writes in flight at once.
const WINDOW: usize = 256;

impl Array {
    /// Zeroes the log, the spare slots, and every block under `span` that the map does not use.
    pub async fn purge(self: &Rc<Self>, span: Span) -> Result<(), IoError> {
        // As for any write: no unanswered record of the last run may still claim these places.
        self.ensure_epoch(false).await?;
        self.checkpoint().await?;
        self.ensure_epoch(false).await?;
        if !self.purged.get() {
            let wipes = self.live().map(|member| {
                (member, self.runtime().spawn(wipe_reserves(member.clone(), self.layout.log_bytes)))
            });
            self.finish(wipes.collect()).await;
        }
        for member in &self.members {
            let mut writes: Vec<(&Rc<Member>, Io)> = Vec::new();
            for region in self.geometry.regions(member.group, self.growth_cursor()) {
                let mut from = region.first_row_from(span.offset / BLOCK_BYTES);
                while member.is_live()
                    && let Some(row) = member.map.next_changed(from..region.rows.end, Seq::NEVER).await
                    && region.first_block_of(row) * BLOCK_BYTES < span.end()
                {
                    from = row + 1;
                    let Some(leaf) = self.leaf(member, row).await else { continue };
                    let entry = *leaf.entry(row);
                    for unused in runs(!entry.stored.get()) {
                        let zeros = self.runtime().pools().zeros(unused.len() * BLOCK);
                        writes.push((
                            member,
                            member
                                .device
                                .write(member.offset(member.slot_of(row, &entry), unused.start), zeros),
                        ));
                    }
                    if writes.len() >= WINDOW {
                        self.finish(core::mem::take(&mut writes)).await;
                    }
                }
            }
            self.finish(writes).await;
        }
        self.flush(self.members.iter()).await;
        self.purged.set(true);
        self.running()
    }
}

async fn wipe_reserves(member: Rc<Member>, log_bytes: u32) -> cairn_block::IoResult {
    let slots: Vec<Span> =
        member.spare.borrow().iter().map(|&slot| Span::new(member.offset(slot, 0), ROW_BYTES)).collect();
    for span in slots.into_iter().chain([Span::new(LOG_OFFSET, log_bytes.into())]) {
        member.device.submit(Request::Zero { span, unmap: false, fua: false }).await?;
    }
    Ok(Outcome::Done)
}
