//! Bringing members up to date. A new member and one that was away differ only in their base: the
//! transaction after which a row's generation marks it as needing a copy.
//!
//! Nobody reads those rows from the member yet, so they are written in place, with no log.

use alloc::rc::Rc;
use alloc::vec::Vec;

use cairn_block::IoError;

use crate::Event;
use crate::array::Array;
use crate::commit::Change;
use crate::erasure::Cell;
use crate::format::record::Op;
use crate::format::root::CatchUp;
use crate::format::{Mask, ROW_BLOCKS, Seq, positions};
use crate::member::Member;
use crate::row::Row;

impl Array {
    pub(super) async fn rebuild_step(self: &Rc<Self>) -> Result<(), IoError> {
        let behind = || self.live().filter_map(|member| Some((member, member.catch_up.get()?)));
        let Some(group) = behind().map(|(member, _)| member.group).min() else { return Ok(()) };
        let targets: Vec<(Rc<Member>, CatchUp)> = behind()
            .filter(|(member, _)| member.group == group)
            .map(|(member, catch_up)| (member.clone(), catch_up))
            .collect();
        let base = targets.iter().map(|(_, catch_up)| catch_up.base).min().unwrap_or_default();
        let mut cursor = targets.iter().map(|(_, catch_up)| catch_up.cursor).min().unwrap_or_default();
        let ((count, scratch), rows) = (self.step_size(targets.len()), self.geometry.groups[group].rows);
        let memory = self.shared.reserve(count * scratch).await;
        let mut copies = Vec::new();
        while copies.len() < count && cursor < rows {
            let Some(row) = self.next_row_to_copy(group, cursor, base).await else {
                cursor = rows;
                break;
            };
            copies.push(self.runtime().spawn(self.clone().copy_row(group, row)));
            cursor = row + 1;
        }
        for copy in copies {
            copy.await;
        }
        drop(memory);
        self.running()?;
        for (member, catch_up) in &targets {
            member.catch_up.set(Some(CatchUp { cursor: cursor.max(catch_up.cursor), ..*catch_up }));
        }
        if cursor >= rows {
            // It counts as complete only once it has flushed its rows and a root that says so.
            self.checkpoint().await?;
            for (member, _) in targets.iter().filter(|(member, _)| member.is_live()) {
                member.catch_up.set(None);
                self.report.event(Event::RebuildFinished { member: member.id });
            }
        }
        Ok(())
    }

    async fn next_row_to_copy(&self, group: usize, from: u32, base: Seq) -> Option<u32> {
        let mut first = self.next_changed_row(group, from, base).await;
        let elsewhere = |other: usize| self.geometry.groups[other].plex != self.geometry.groups[group].plex;
        for region in
            self.geometry.regions(group, self.growth_cursor()).filter(|region| from < region.rows.end)
        {
            let start = from.max(region.rows.start);
            if first.is_none_or(|first| first > start)
                && let Some(block) = self.next_changed(region.first_block_of(start), base, elsewhere).await
            {
                let row =
                    Some(region.first_row_from(block).max(start)).filter(|row| region.rows.contains(row));
                first = first.into_iter().chain(row).min();
            }
        }
        first
    }

    async fn copy_row(self: Rc<Self>, group: usize, number: u32) {
        let shape = self.geometry.groups[group].shape(number, self.growth_cursor());
        let targets = |role: usize| {
            self.columns[group][shape.column(role)]
                .iter()
                .filter(|member| member.is_live() && !member.holds(number))
        };
        let wanted: Vec<Mask> = (0..shape.roles())
            .map(|role| if targets(role).next().is_some() { Mask::MAX } else { 0 })
            .collect();
        let mut row = Row::new(&self, group, number, shape, 0..ROW_BLOCKS);
        row.recover(|role| wanted[role]).await;
        for role in (0..shape.roles()).filter(|_| self.layout.checksums) {
            for member in targets(role) {
                row.salvage(role, member).await;
            }
        }
        row.heal().await;
        if self.is_halted() {
            return;
        }
        row.report_losses();
        let mut changes = Vec::new();
        for role in 0..shape.roles() {
            for member in targets(role) {
                let Some(leaf) = self.leaf(member, number).await else { continue };
                // Even an empty row gets a generation, from which other members may later catch up.
                let op = Op { row: number, touched: Mask::MAX, ..Op::default() };
                let empty = Change { member: member.clone(), leaf: leaf.clone(), op, data: Vec::new() };
                let mut change = row.change(member, &leaf, &row.grid, role, Mask::MAX, true).unwrap_or(empty);
                let slot = member.slot_of(number, &leaf.entry(number));
                (change.op.slot, change.op.old_slot) = (slot, slot);
                changes.push(change);
            }
        }
        self.finish(changes.iter().flat_map(Change::writes).collect()).await;
        for Change { member, leaf, op, .. } in &changes {
            member.apply(leaf, op, self.seq.get().max(Seq::NEVER.next()));
        }
    }
}

impl Row {
    /// Lists the blocks of the volume that this row was asked for and could not supply.
    pub(super) fn report_losses(&self) {
        for role in self.data_roles() {
            let lost = self.grid.select(role, Mask::MAX, |cell| matches!(cell, Cell::Lost));
            positions(lost)
                .filter_map(|at| self.block_at(role, at))
                .for_each(|block| self.array.report.lose(block));
        }
    }
}
