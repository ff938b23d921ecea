//! An active set: its disciplines, built and joined to its members.

use alloc::boxed::Box;
use alloc::rc::Rc;
use alloc::vec::Vec;
use core::cell::Cell;

use cairn_block::{IoError, Span};
use cairn_engine::{
    Aligned, Discipline, Findings, Gateway, Keeper, Ledger, Member, Node, Redundant, Runtime, Semaphore,
    SetState, Slice,
};

use crate::luks::{Passphrase, UnlockError};
use crate::mapping::{Builder, Mapping};
use crate::reserved::Reserved;
use crate::scribe::{Page, Scribe, SharedScribe};
use crate::{Choices, Refusal, Set, SetMember};

/// How much of each member a check compares while it holds clients back.
const CHECK_STEP_BYTES: u64 = 1 << 20;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ActivateError {
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error(transparent)]
    Unlock(#[from] UnlockError),
}

/// How far a long job has come, and the way to stop it.
#[derive(Debug, Default)]
pub struct Progress {
    pub done_bytes: Cell<u64>,
    pub total_bytes: Cell<u64>,
    pub cancelled: Cell<bool>,
}

impl Progress {
    pub(crate) fn advance(&self, bytes: u64) {
        self.done_bytes.set(self.done_bytes.get() + bytes);
    }
}

/// What a check of a whole set found, in 4 KiB blocks of a member.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct CheckReport {
    pub mismatched: u64,
    pub unreadable: u64,
    pub unrepaired: u64,
    /// By slot: the mismatches that P and Q pinned on that member.
    pub wrong: Vec<u64>,
}

pub struct Assembly {
    /// The volume. It needs a [`Gateway`] on top.
    pub root: Node,
    pub state: Rc<SetState>,
    keeper: Keeper,
    mapping: Mapping,
    members: Vec<Rc<Member>>,
    /// The members in each group.
    width: usize,
    redundant: Vec<Rc<dyn Redundant>>,
}

fn piece(runtime: &Runtime, member: &SetMember, span: Span) -> Option<Node> {
    let disk = Aligned::over(runtime, member.source.node.clone(), member.source.sector_bytes);
    Some(Rc::new(Slice::new(disk, span)?))
}

impl Set {
    fn member(&self, runtime: &Runtime, member: &SetMember) -> Member {
        let data = member.record().data;
        let listed = self.current().flat_map(|lister| &lister.record().bad_blocks);
        let own = listed.filter(|(key, span)| Some(*key) == member.key() && span.overlaps(data));
        let mut bad: Vec<Span> = own
            .map(|(_, span)| {
                let start = span.offset.max(data.offset);
                Span::new(start - data.offset, span.end() - start)
            })
            .collect();
        bad.sort_unstable();
        bad.dedup();
        Member::new(runtime, piece(runtime, member, member.data())).with_bad_blocks(bad)
    }

    fn scribe(&self, runtime: &Runtime, members: &[Rc<Member>], lock: &Semaphore) -> Option<Box<dyn Ledger>> {
        let handler = self.members[0].claim.handler;
        let pages = self.current().filter_map(|member| {
            let (slot, node) = (member.slot()?, piece(runtime, member, member.claim.place)?);
            Some(Page { member: members[slot].clone(), slot, node, sector_bytes: member.source.sector_bytes })
        });
        Some(Box::new(SharedScribe(Rc::new(Scribe {
            runtime: runtime.clone(),
            handler,
            amend: handler.amend?,
            set: self.newest().id.clone(),
            pages: pages.collect(),
            lock: lock.clone(),
        }))))
    }

    /// Puts the set together. Nothing is written until the volume is.
    ///
    /// Sets that share a disk must share `metadata_lock`, which has one unit. `passphrase` is only
    /// looked at for an encrypted set.
    pub async fn activate(
        &self,
        runtime: &Runtime,
        choices: Choices,
        metadata_lock: &Semaphore,
        passphrase: Passphrase<'_>,
    ) -> Result<Assembly, ActivateError> {
        let plan = self.plan(choices)?;
        let present: Vec<bool> = plan.slots.iter().map(Option::is_some).collect();
        let state = Rc::new(SetState::default());
        state.writable.set(choices.writable);
        // A forced set has nothing but its parity to go by.
        state
            .unsynced
            .set(self.is_unsynced() && plan.mapping.is_redundant() && plan.mapping.survives(&present, false));
        let member = |slot: &Option<&SetMember>| match slot {
            Some(member) => Rc::new(self.member(runtime, member)),
            None => Rc::new(Member::new(runtime, None)),
        };
        let members: Vec<Rc<Member>> = plan.slots.iter().map(member).collect();
        let mut builder = Builder { runtime, state: &state, members: &members, redundant: Vec::new() };
        let tree = builder.build(&plan.mapping).and_then(|tree| Slice::new(tree, Span::new(0, plan.size)));
        let tree = tree.ok_or(Refusal::Damaged("a member has shrunk since it was scanned"))?;
        let redundant = builder.redundant;

        // Without redundancy there is nothing to fall out of step, and Linux records nothing either.
        let ledger = self.scribe(runtime, &members, metadata_lock).filter(|_| !redundant.is_empty());
        let keeper = Keeper::new(runtime, &state, Rc::new(tree), members.clone(), ledger);
        let mut root: Node = Rc::new(keeper.clone());
        if !plan.geometry.reserved.is_empty() {
            root = Rc::new(Reserved {
                runtime: runtime.clone(),
                child: root,
                sectors: plan.geometry.reserved.clone(),
            });
        }
        if let Some(header) = &self.newest().lock {
            let member = &self.members[0];
            let place =
                piece(runtime, member, member.claim.place).ok_or(UnlockError::Io(IoError::OutOfRange))?;
            root = header.unlock(runtime, &place, passphrase, root).await?;
        }
        Ok(Assembly {
            root,
            state,
            keeper,
            mapping: plan.mapping,
            members,
            width: plan.geometry.width,
            redundant,
        })
    }
}

impl Assembly {
    /// Whether the member in `slot` is there and has had every write.
    pub fn is_live(&self, slot: usize) -> bool {
        self.members.get(slot).is_some_and(|member| !member.is_gone())
    }

    pub fn is_degraded(&self) -> bool {
        self.members.iter().any(|member| member.is_gone())
    }

    pub fn is_offline(&self) -> bool {
        self.keeper.is_gone()
    }

    pub fn is_redundant(&self) -> bool {
        !self.redundant.is_empty()
    }

    pub fn can_run_without(&self, slots: &[usize]) -> bool {
        let left: Vec<bool> =
            (0..self.members.len()).map(|slot| self.is_live(slot) && !slots.contains(&slot)).collect();
        self.mapping.survives(&left, !self.state.unsynced.get())
    }

    /// Puts members out as if they had failed, and records that if the set is writable.
    pub async fn fail(&self, slots: &[usize]) {
        slots.iter().filter_map(|&slot| self.members.get(slot)).for_each(|member| member.fail());
        // A set that cannot record it is read-only from here on, which is all that there is to say.
        if self.keeper.writing(async {}).await.is_ok() {
            let _ = self.settle().await;
        }
    }

    /// Flushes and records the set as clean. No request may be in flight.
    pub async fn settle(&self) -> Result<(), IoError> {
        self.keeper.clean().await
    }

    /// Compares copies and parity with the data, and repairs them if the set is writable. Clients of
    /// `gateway`, which is on top of this set, wait for one step at a time. `None` if cancelled.
    pub async fn check(
        &self,
        gateway: &Gateway,
        progress: &Progress,
    ) -> Result<Option<CheckReport>, IoError> {
        let repair = self.state.writable.get();
        let mut report = CheckReport { wrong: alloc::vec![0; self.members.len()], ..CheckReport::default() };
        progress.total_bytes.set(self.redundant.iter().map(|part| part.check_bytes()).sum());
        for (index, part) in self.redundant.iter().enumerate() {
            for offset in (0..part.check_bytes()).step_by(CHECK_STEP_BYTES as usize) {
                let _paused = gateway.pause().await;
                if progress.cancelled.get() {
                    return Ok(None);
                } else if self.is_offline() {
                    return Err(IoError::Offline);
                }
                let span = Span::new(offset, CHECK_STEP_BYTES.min(part.check_bytes() - offset));
                // A set that needs no repair is not marked dirty for one.
                let mut findings = part.check(span, false).await;
                if repair && findings != Findings::default() {
                    findings = self.keeper.writing(async { part.check(span, true).await }).await?;
                }
                report.mismatched += findings.mismatched;
                report.unreadable += findings.unreadable;
                report.unrepaired += findings.unrepaired;
                // Only the groups themselves have parity, and they come first.
                for culprit in findings.culprits {
                    report
                        .wrong
                        .get_mut(index * self.width + culprit)
                        .into_iter()
                        .for_each(|wrong| *wrong += 1);
                }
                progress.advance(span.len);
            }
        }
        if repair && report.unrepaired == 0 && self.state.unsynced.get() {
            let _paused = gateway.pause().await;
            if !progress.cancelled.get() {
                self.keeper.writing(async { self.state.unsynced.set(false) }).await?;
            }
        }
        Ok(Some(report))
    }
}
