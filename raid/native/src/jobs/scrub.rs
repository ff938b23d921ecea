//! Scrubbing: reading every stored block and map page of every member, and mending what is wrong.

use alloc::rc::Rc;
use alloc::vec::Vec;

use cairn_block::IoError;
use cairn_kernels::{is_zero, xor_into};

use crate::array::Array;
use crate::commit::Change;
use crate::erasure::{self, Cell};
use crate::format::root::ScrubMark;
use crate::format::{Mask, ROW_BLOCKS, Seq, positions};
use crate::row::Row;

impl Array {
    /// Says whether there is more to do. `pass` differs from one scrub to the next.
    pub(super) async fn scrub_step(self: &Rc<Self>, pass: u64) -> Result<bool, IoError> {
        let ScrubMark { group, row: mut cursor } = self.scrub.get().unwrap_or_default();
        let Some(columns) = self.columns.get(usize::from(group)) else {
            // One checkpoint for each side of the roots, which also makes the repairs durable.
            self.checkpoint().await?;
            self.scrub.set(None);
            return self.checkpoint().await.map(|()| false);
        };
        // An absent column is read too, from wherever else its blocks are.
        let (count, scratch) = self.step_size(columns.iter().map(|column| column.len().max(1)).sum());
        let _memory = self.shared.reserve(count * scratch).await;
        let mut checks = Vec::new();
        while checks.len() < count
            && let Some(row) = self.next_changed_row(group.into(), cursor, Seq::NEVER).await
        {
            checks.push(self.runtime().spawn(self.clone().scrub_row(group.into(), row, pass)));
            cursor = row + 1;
        }
        let next = if checks.len() < count {
            ScrubMark { group: group + 1, row: 0 }
        } else {
            ScrubMark { group, row: cursor }
        };
        let mut mends = Vec::new();
        for check in checks {
            mends.extend(check.await);
        }
        for change in mends {
            let (member, blocks) = (change.member.id, change.op.touched.count_ones());
            let mut transaction = self.transaction(alloc::vec![change], false);
            self.commit(&mut transaction).await?;
            self.apply(transaction).await;
            self.report.repair(member, blocks.into());
        }
        self.running()?;
        self.scrub.set(Some(next));
        Ok(true)
    }

    /// Mends what it can in place, and returns the mends that also change a map.
    async fn scrub_row(self: Rc<Self>, group: usize, number: u32, pass: u64) -> Vec<Change> {
        let shape = self.geometry.groups[group].shape(number, self.growth_cursor());
        let mut row = Row::new(&self, group, number, shape, 0..ROW_BLOCKS);
        row.fetch_everything().await;
        for site in &row.sites {
            site.member.map.audit(&site.leaf, pass).await;
            self.note_healed_pages(&site.member);
        }
        let read_in_full =
            (0..shape.roles()).fold(Mask::MAX, |mask, role| row.grid.select(role, mask, Cell::is_known));
        let present: Vec<bool> = (0..shape.roles()).map(|role| row.is_present(role)).collect();
        row.recover(|role| if present[role] || role < shape.data { Mask::MAX } else { 0 }).await;
        row.heal().await;
        if self.is_halted() {
            return Vec::new();
        }
        if self.report.unrecoverable() > 0 {
            let known = |role: usize| {
                positions(row.grid.select(role, Mask::MAX, Cell::is_known)).map(move |at| (role, at))
            };
            let blocks = row.data_roles().flat_map(known).filter_map(|(role, at)| row.block_at(role, at));
            blocks.for_each(|block| self.report.regain(block..block + 1));
        }
        row.report_losses();
        let wrong = if self.layout.checksums { Vec::new() } else { row.compare(read_in_full).await };
        let mends = row.sites.iter().filter(|site| site.member.is_live()).filter_map(|site| {
            let marked = site.leaf.entry(number).lost.get();
            let mask = wrong
                .iter()
                .filter(|(role, _)| *role == site.role)
                .fold(marked, |mask, (_, at)| mask | 1 << at);
            let mask = Some(row.grid.select(site.role, mask, Cell::is_known)).filter(|&mask| mask != 0)?;
            row.change(&site.member, &site.leaf, &row.grid, site.role, mask, false)
        });
        mends.collect()
    }
}

impl Row {
    /// With no checksums, the members can only be compared. P and Q together show which one is
    /// wrong; otherwise the data is believed over the parity, and the first plex over the others.
    /// Corrects the grid, and returns the cells that it changed.
    async fn compare(&mut self, mask: Mask) -> Vec<(usize, usize)> {
        let mut wrong = Vec::new();
        if self.shape.parity == 0 && self.array.geometry.groups[self.group].plex > 0 {
            for role in self.data_roles().filter(|&role| self.is_present(role)).collect::<Vec<_>>() {
                for (at, theirs) in
                    self.elsewhere(role, self.grid.select(role, Mask::MAX, Cell::is_known)).await
                {
                    if !theirs.same_bytes(self.grid.at(role, at)) {
                        self.grid.set(role, at, theirs);
                        wrong.push((role, at));
                    }
                }
            }
        }
        let outputs = self.outputs(self.shape.parity, mask).await;
        for at in positions(mask) {
            let out = outputs.at(at);
            erasure::syndromes(
                self.grid.across(self.data_roles(), at),
                self.grid.across(self.parity_roles(), at),
                &out,
            );
            let off: Vec<usize> = (0..out.len()).filter(|&which| !is_zero(&out[which].read())).collect();
            let (role, error) = match off[..] {
                [which] => (self.shape.data + which, &out[which]),
                [_, _] => match erasure::culprit(self.shape.data, &out[0], &out[1]) {
                    Some(role) => (role, &out[0]),
                    None => continue,
                },
                _ => continue,
            };
            self.grid.at(role, at).buf().iter().for_each(|held| xor_into(&mut error.write(), &held.read()));
            self.grid.set(role, at, Cell::computed(error.clone(), |_| 0));
            wrong.push((role, at));
        }
        for site in &self.sites {
            let count = wrong.iter().filter(|(role, _)| *role == site.role).count() as u64;
            self.array.report.count(site.member.id, |errors| errors.checksum += count);
        }
        wrong
    }
}
