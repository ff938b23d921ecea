//! Checkpoints, which write the maps out and empty the log, and the epochs that they begin.

use alloc::rc::Rc;
use alloc::vec::Vec;

use cairn_block::{IoError, Outcome};

use crate::array::{Array, Log};
use crate::format::root::Root;
use crate::history::Roster;
use crate::member::{Member, write_root};
use crate::shared::Rule;

/// One volume's dirty map pages. A recovery needs as many, and may run in a smaller machine.
const MAX_DIRTY_PAGES: usize = 2048;
/// Below this a checkpoint frees too little to be worth its flushes.
const FEW_DIRTY_PAGES: usize = 32;

impl Array {
    pub fn dirty_pages(&self) -> usize {
        self.live().map(|member| member.map.dirty_pages()).sum()
    }

    pub fn has_unsaved_state(&self) -> bool {
        self.log.borrow().records > 0
            || self.unsaved.get()
            || self.report.unsaved.get()
            || self.dirty_pages() > 0
    }

    pub fn is_too_dirty(&self) -> bool {
        let pages = self.dirty_pages();
        pages >= MAX_DIRTY_PAGES || (pages >= FEW_DIRTY_PAGES && self.shared.pages.is_too_dirty())
    }

    fn root_of(&self, member: &Member) -> Root {
        let (group, growth) = (&self.geometry.groups[member.group], self.growth.get());
        Root {
            volume: self.layout.id,
            member: member.id,
            counter: self.root_counter.get(),
            checkpoint: self.seq.get(),
            history: self.history.borrow().clone(),
            added: false,
            unsettled: false,
            columns: if growth.cursor >= group.rows { group.columns } else { group.old_columns } as u8,
            catch_up: member.catch_up.get().filter(|catch_up| catch_up.cursor < member.rows),
            growth,
            scrub: self.scrub.get(),
            top: member.map.top(),
            spare: member.spare.borrow().iter().copied().collect(),
            lost: self.report.lost(),
        }
    }

    /// Afterwards every member that is still live holds everything without the log.
    pub async fn checkpoint(self: &Rc<Self>) -> Result<(), IoError> {
        self.running()?;
        self.unsaved.set(false);
        self.report.unsaved.set(false);
        self.root_counter.update(|counter| counter + 1);
        let writes = self.live().filter(|member| !member.joining.get()).map(|member| {
            let (array, saved) = (self.clone(), member.clone());
            (member, self.runtime().spawn(async move { array.save(&saved).await.map(|()| Outcome::Done) }))
        });
        self.finish(writes.collect()).await;
        self.log.replace(Log::default());
        self.running()
    }

    async fn save(&self, member: &Member) -> Result<(), IoError> {
        member.map.write_dirty().await?;
        // This also covers the rows that were changed in place.
        if self.shared.keeps(Rule::FlushMapBeforeRoot) {
            member.device.flush().await?;
        }
        self.replace_root(member, &self.root_of(member)).await
    }

    pub async fn replace_root(&self, member: &Member, root: &Root) -> Result<(), IoError> {
        let side = member.side.get().other();
        write_root(self.runtime(), &member.device, self.layout.log_bytes, side, root).await?;
        if self.shared.keeps(Rule::FlushRootBeforeReuse) {
            member.device.flush().await?;
        }
        member.side.set(side);
        Ok(())
    }

    fn roster(&self) -> Roster {
        self.live().map(|member| member.index).collect()
    }

    /// Whether a record may be written now, with no member left unmarked that would miss it.
    pub fn epoch_holds(&self, for_clients: bool) -> bool {
        let epoch = *self.history.borrow().current();
        let same_members = epoch.members == self.roster() || !self.shared.keeps(Rule::MarkStaleBeforeWrite);
        self.owns_epoch.get() && same_members && (epoch.written || !for_clients)
    }

    pub async fn ensure_epoch(self: &Rc<Self>, for_clients: bool) -> Result<(), IoError> {
        while !self.epoch_holds(for_clients) {
            self.running()?;
            self.owns_epoch.set(false);
            let (id, generation) = (self.shared.fresh_id(), self.layout.generation);
            self.history.borrow_mut().propose(id, self.seq.get(), generation, for_clients, self.roster());
            if self.shared.keeps(Rule::ProposeBeforeConfirm) {
                self.checkpoint().await?;
            }
            self.history.borrow_mut().confirm();
            // Had they been given a root of the old epoch, its log would seem to apply to them.
            self.members.iter().for_each(|member| member.joining.set(false));
            self.checkpoint().await?;
            self.owns_epoch.set(true);
        }
        self.running()
    }

    /// Members that cannot all be lost while the volume still runs: everything that one block
    /// depends on, less what parity makes up for. The block changes with each checkpoint, to share
    /// the work out.
    pub fn choose_log_holders(&self) -> Vec<Rc<Member>> {
        let turn = self.root_counter.get();
        let block = turn.wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(32) % self.geometry.blocks;
        let mut holders: Vec<Rc<Member>> = Vec::new();
        for (group, columns, spare) in
            self.geometry.plexes().filter_map(|plex| self.geometry.dependencies(plex, block))
        {
            let complete =
                |column: usize| self.columns[group][column].iter().filter(|member| member.is_complete());
            let columns: Vec<usize> = columns.filter(|&column| complete(column).next().is_some()).collect();
            let count = if spare == 0 { columns.len() } else { columns.len().min(spare + 1) };
            let chosen = columns.iter().cycle().skip(turn as usize % columns.len().max(1)).take(count);
            holders.extend(chosen.flat_map(|&column| complete(column)).cloned());
        }
        // Even with no redundancy, damage to one copy of the log should not undo a durable write.
        if let [only] = &holders[..] {
            let second =
                self.live().find(|other| other.id != only.id && other.is_complete() && !other.remote);
            holders.extend(second.cloned());
        }
        if !self.shared.keeps(Rule::LogOnEnoughMembers) {
            holders.truncate(1);
        }
        holders
    }
}
