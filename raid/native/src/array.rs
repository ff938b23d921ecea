//! A volume between one start and the next: its members, and what is true of all of them.

use alloc::rc::Rc;
use alloc::vec::Vec;
use core::cell::{Cell, RefCell};

use cairn_block::IoError;
use cairn_engine::{Io, Runtime, Semaphore};

use crate::format::Seq;
use crate::format::root::{GrowthMark, ScrubMark};
use crate::geometry::Geometry;
use crate::history::History;
use crate::map::Page;
use crate::member::{Member, answers};
use crate::report::Report;
use crate::shared::Resources;
use crate::{Event, Layout, MemberId};

/// More shared holders than can ever exist.
const READERS: usize = usize::MAX / 2;

/// The records since the last checkpoint.
#[derive(Default)]
pub(crate) struct Log {
    pub blocks: usize,
    pub records: usize,
    pub ops: usize,
    /// The members that it is written to.
    pub holders: Vec<Rc<Member>>,
}

pub(crate) struct Array {
    pub shared: Rc<Resources>,
    pub report: Rc<Report>,
    pub layout: Rc<Layout>,
    pub geometry: Geometry,
    pub members: Vec<Rc<Member>>,
    /// By group and column. A column has two members during a replacement, and none while absent.
    pub columns: Vec<Vec<Vec<Rc<Member>>>>,
    pub history: RefCell<History>,
    /// The current epoch began in this run. Only then may records be added to it.
    pub owns_epoch: Cell<bool>,
    /// The last transaction.
    pub seq: Cell<Seq>,
    pub root_counter: Cell<u64>,
    pub log: RefCell<Log>,
    pub growth: Cell<GrowthMark>,
    pub scrub: Cell<Option<ScrubMark>>,
    /// Something other than the log and the maps is waiting for a checkpoint.
    pub unsaved: Cell<bool>,
    /// Too few members are left. Nothing more is written, exactly as if the power had gone.
    halted: Cell<bool>,
    /// Shared by every read. Taken whole to move data under readers, or to wait them out.
    pub readers: Semaphore,
    /// Shared by reads that rebuild blocks. Taken whole while rows change in place.
    pub stable: Semaphore,
    /// This volume's part of the scratch memory for such reads.
    pub read_share: Semaphore,
    /// For each plex, the block after the last one read from it.
    pub read_heads: Vec<Cell<u64>>,
    /// The log and the spare slots hold nothing but zeros.
    pub purged: Cell<bool>,
    /// The layout's growth is complete, and every live root says so.
    pub grown: Cell<bool>,
}

impl Array {
    pub fn new(
        shared: &Rc<Resources>,
        report: &Rc<Report>,
        layout: &Rc<Layout>,
        members: Vec<Rc<Member>>,
        history: History,
    ) -> Self {
        let find = |id: MemberId| members.iter().find(|member| member.id == id).cloned();
        let columns = layout.groups().map(|group| {
            group
                .columns
                .iter()
                .map(|column| column.iter().filter_map(|spec| find(spec.id)).collect())
                .collect()
        });
        Self {
            shared: shared.clone(),
            report: report.clone(),
            layout: layout.clone(),
            geometry: Geometry::new(layout),
            columns: columns.collect(),
            members,
            history: RefCell::new(history),
            owns_epoch: Cell::new(false),
            seq: Cell::default(),
            root_counter: Cell::new(0),
            log: RefCell::default(),
            growth: Cell::default(),
            scrub: Cell::new(None),
            unsaved: Cell::new(false),
            halted: Cell::new(false),
            readers: Semaphore::new(&shared.runtime, READERS),
            stable: Semaphore::new(&shared.runtime, READERS),
            read_share: Semaphore::new(&shared.runtime, shared.share_blocks),
            read_heads: layout.plexes.iter().map(|_| Cell::new(u64::MAX)).collect(),
            purged: Cell::new(false),
            grown: Cell::new(false),
        }
    }

    #[inline]
    pub fn runtime(&self) -> &Runtime {
        &self.shared.runtime
    }

    pub fn live(&self) -> impl Iterator<Item = &Rc<Member>> {
        self.members.iter().filter(|member| member.is_live())
    }

    /// The generation that began the layout's growth, if it has one.
    pub fn growth_generation(&self) -> Option<u64> {
        self.layout.groups().find_map(|group| Some(group.growth?.generation))
    }

    /// Rows before this one have their new width. It has no bearing on a group that is not growing.
    #[inline]
    pub fn growth_cursor(&self) -> u32 {
        self.growth.get().cursor
    }

    pub fn is_halted(&self) -> bool {
        self.halted.get()
    }

    pub fn halt(&self) {
        self.halted.set(true);
        self.report.changed.notify();
    }

    pub fn running(&self) -> Result<(), IoError> {
        if self.is_halted() { Err(IoError::Offline) } else { Ok(()) }
    }

    pub fn can_run_without(&self, absent: &[MemberId]) -> bool {
        self.geometry.is_covered(|group, column| {
            self.columns[group][column]
                .iter()
                .any(|member| member.is_complete() && !absent.contains(&member.id))
        })
    }

    /// Stops using a member. The disks learn of it before the next record is written.
    pub fn put_out(&self, member: &Member) {
        member.out.set(true);
        self.report.changed.notify();
        if !self.can_run_without(&[]) {
            self.halt();
        }
    }

    pub fn fail(&self, member: &Member, error: IoError) {
        if member.is_live() {
            self.report.event(Event::MemberFailed { member: member.id, error });
            if member.catch_up.get().is_some() {
                self.report.event(Event::RebuildFailed { member: member.id });
            }
            self.put_out(member);
        }
    }

    /// Awaits writes or flushes, and fails each member that has an error. Says whether none had.
    pub async fn finish(&self, writes: Vec<(&Rc<Member>, Io)>) -> bool {
        let mut sound = true;
        for (member, write) in writes {
            if let Err(error) = write.await {
                self.report.count(member.id, |errors| errors.write += 1);
                self.fail(member, error);
                sound = false;
            }
        }
        sound
    }

    pub async fn flush<'a>(&self, members: impl Iterator<Item = &'a Rc<Member>>) -> bool {
        self.finish(
            members.filter(|member| member.is_live()).map(|member| (member, member.device.flush())).collect(),
        )
        .await
    }

    /// A bad sector is only counted. A disk that cannot read anything is failed.
    pub async fn note_read_error(&self, member: &Member, error: IoError) {
        self.report.count(member.id, |errors| errors.read += 1);
        if member.is_live()
            && (error == IoError::Gone
                || !answers(self.runtime(), &member.device, self.layout.log_bytes).await)
        {
            self.fail(member, error);
        }
    }

    /// The leaf for `row`. If both copies of a page are bad, the member's slots are no longer known.
    /// It is then put out to be filled afresh or, if it cannot be spared, serves its other rows.
    pub async fn leaf(&self, member: &Member, row: u32) -> Option<Rc<Page>> {
        if let Some(leaf) = member.map.cached(crate::format::page::PageId::covering(0, row)) {
            return Some(leaf);
        }
        match member.map.leaf(row).await {
            Ok(leaf) => {
                self.note_healed_pages(member);
                return Some(leaf);
            }
            Err(IoError::Corrupt) => self.report.count(member.id, |errors| errors.checksum += 1),
            Err(error) => self.note_read_error(member, error).await,
        }
        if member.is_live() && self.can_run_without(&[member.id]) {
            member.unsound.set(true);
            self.put_out(member);
        }
        None
    }

    pub fn note_healed_pages(&self, member: &Member) {
        let pages = member.map.healed.take();
        if pages > 0 {
            self.report.count(member.id, |errors| errors.checksum += pages);
            self.report.repair(member.id, pages);
            self.unsaved.set(true);
            self.report.changed.notify();
        }
    }

    /// A block at or after `from` before which no live member has changed anything after `base`.
    pub async fn next_changed(&self, from: u64, base: Seq, groups: impl Fn(usize) -> bool) -> Option<u64> {
        let mut first = self.geometry.blocks;
        for member in self.live().filter(|member| groups(member.group)) {
            for region in self.geometry.regions(member.group, self.growth_cursor()) {
                if let Some(row) =
                    member.map.next_changed(region.first_row_from(from)..region.rows.end, base).await
                {
                    first = first.min(region.first_block_of(row).max(from));
                }
            }
            if first == from {
                break;
            }
        }
        (first < self.geometry.blocks).then_some(first)
    }
}
