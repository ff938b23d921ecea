//! Restriping a group over more columns, in place.
//!
//! A new row takes its blocks only from old rows at the same height or further on, and everything
//! in the old row that it replaces has been moved by then. So rows are rewritten in order, each as
//! an ordinary whole-row write, and the cursor moves in the same transaction.

use alloc::rc::Rc;
use alloc::vec::Vec;

use cairn_block::IoError;

use crate::Event;
use crate::array::Array;
use crate::erasure::Cell;
use crate::format::record::{MAX_HEADER_BYTES, op_bytes};
use crate::format::{Mask, ROW_BLOCKS, Seq};
use crate::row::{Grid, Row};
use crate::update::Plan;

impl Array {
    fn growing(&self) -> impl Iterator<Item = usize> {
        (0..self.columns.len()).filter(|&group| self.geometry.groups[group].is_growing())
    }

    pub(super) fn growth_rows(&self) -> u32 {
        self.growing().map(|group| self.geometry.groups[group].rows).max().unwrap_or(0)
    }

    /// Says whether it got anywhere.
    pub(super) async fn growth_step(self: &Rc<Self>) -> Result<bool, IoError> {
        if self.growth_cursor() >= self.growth_rows() {
            self.checkpoint().await?;
            self.grown.set(true);
            self.report.event(Event::GrowthFinished);
            return Ok(true);
        }
        let members = || self.live().filter(|member| self.geometry.groups[member.group].is_growing());
        let columns: usize = self.growing().map(|group| self.geometry.groups[group].columns).sum();
        let (count, scratch) = self.step_size(2 * columns);
        let header_rows = MAX_HEADER_BYTES / 2 / (members().count().max(1) * op_bytes(ROW_BLOCKS));
        let count = members()
            .map(|member| member.spare.borrow().len())
            .fold(count.min(header_rows), usize::min)
            .max(1);
        // Readers find their way by the cursor, so none may be under way when it moves.
        let _alone = self.readers.acquire_all().await;
        let _memory = self.shared.reserve(count * scratch).await;
        let (mut cursor, mut plans) = (self.growth_cursor(), Vec::new());
        for _ in 0..count {
            let Some(row) = self.next_row_to_move(cursor).await else {
                cursor = self.growth_rows();
                break;
            };
            let groups = self.growing().filter(|&group| row < self.geometry.groups[group].rows);
            plans.extend(groups.map(|group| self.runtime().spawn(self.clone().restripe_row(group, row))));
            cursor = row + 1;
        }
        let (mut changes, mut refused) = (Vec::new(), false);
        for plan in plans {
            let plan = plan.await;
            changes.extend(plan.changes);
            refused |= plan.refused;
        }
        self.running()?;
        if !refused {
            let mut transaction = self.transaction(changes, true);
            transaction.growth.cursor = cursor;
            self.commit(&mut transaction).await?;
            self.apply(transaction).await;
        }
        Ok(!refused)
    }

    /// The first row that holds anything now, or will.
    async fn next_row_to_move(&self, from: u32) -> Option<u32> {
        let mut first = None;
        for group in self.growing() {
            first = first.into_iter().chain(self.next_changed_row(group, from, Seq::NEVER).await).min();
            for region in self.geometry.regions(group, u32::MAX).filter(|region| region.rows.contains(&from))
            {
                let block = self.next_changed(region.first_block_of(from), Seq::NEVER, |_| true).await;
                let row = block
                    .map(|block| region.first_row_from(block).max(from))
                    .filter(|row| region.rows.contains(row));
                first = first.into_iter().chain(row).min();
            }
        }
        first
    }

    async fn restripe_row(self: Rc<Self>, group: usize, number: u32) -> Plan {
        let shape = self.geometry.groups[group].shape(number, u32::MAX);
        let (mut new, mut loads) = (Grid::new(shape.roles(), 0..ROW_BLOCKS), Vec::new());
        for role in 0..shape.data {
            let blocks: Vec<_> = (0..ROW_BLOCKS)
                .map(|at| (at, self.geometry.block_for(group, number, shape, role, at)))
                .collect();
            for run in blocks.chunk_by(|(_, a), (_, b)| a.is_some() && a.map(|block| block + 1) == *b) {
                let (array, count) = (self.clone(), run.len() as u64);
                match run[0] {
                    (at, Some(first)) => loads.push((
                        role,
                        at,
                        first,
                        self.runtime().spawn(async move { array.load_directly(first..first + count).await }),
                    )),
                    (at, None) => new.set(role, at, Cell::Zero),
                }
            }
        }
        for (role, at, first, load) in loads {
            let mut cells = load.await;
            // Recovery reads a whole old row, and there is memory for one at a time.
            if !cells.iter().all(Cell::is_known) {
                cells = self.load(first..first + cells.len() as u64).await;
            }
            for (nth, cell) in cells.into_iter().enumerate() {
                if !cell.is_known() && !self.is_halted() {
                    self.report.lose(first + nth as u64);
                }
                new.set(role, at + nth, cell);
            }
        }
        let mut row = Row::new(&self, group, number, shape, 0..ROW_BLOCKS);
        // A lost block leaves its new neighbours without parity, which an absent one cannot afford.
        let has_loss = row.data_roles().any(|role| new.select(role, Mask::MAX, Cell::is_known) != Mask::MAX);
        if has_loss && shape.parity > 0 && !row.data_roles().all(|role| row.is_present(role)) {
            return Plan { refused: true, ..Plan::default() };
        }
        row.update(new, true).await
    }
}
