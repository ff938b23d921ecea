//! A volume's events, counts and list of lost ranges. They outlive its restarts.

use alloc::collections::{BTreeMap, VecDeque};
use alloc::rc::Rc;
use alloc::vec::Vec;
use core::cell::{Cell, RefCell};
use core::time::Duration;

use cairn_block::{Instant, Span};
use cairn_engine::Signal;

use crate::format::BLOCK_BYTES;
use crate::format::root::MAX_LOST_RANGES;
use crate::shared::Resources;
use crate::{Event, MemberErrors, MemberId};

const MAX_EVENTS: usize = 256;
const QUIET_PERIOD: Duration = Duration::from_secs(60);

#[derive(Default)]
struct Tally {
    errors: MemberErrors,
    announced: Option<Instant>,
}

pub(crate) struct Report {
    shared: Rc<Resources>,
    /// Notified on anything that the volume's worker should look at.
    pub changed: Signal,
    pub announced: Signal,
    events: RefCell<VecDeque<Event>>,
    members: RefCell<BTreeMap<MemberId, Tally>>,
    pub repaired: Cell<u64>,
    /// Sorted and disjoint.
    lost: RefCell<Vec<Span>>,
    /// Lost blocks found while the list was full.
    unlisted: Cell<u64>,
    /// The list differs from the one in the roots.
    pub unsaved: Cell<bool>,
}

impl Report {
    pub fn new(shared: &Rc<Resources>) -> Self {
        Self {
            shared: shared.clone(),
            changed: Signal::new(&shared.runtime),
            announced: Signal::new(&shared.runtime),
            events: RefCell::default(),
            members: RefCell::default(),
            repaired: Cell::new(0),
            lost: RefCell::default(),
            unlisted: Cell::new(0),
            unsaved: Cell::new(false),
        }
    }

    pub fn event(&self, event: Event) {
        let mut events = self.events.borrow_mut();
        if events.len() == MAX_EVENTS {
            events.pop_front();
        }
        events.push_back(event);
        self.shared.announce();
        self.announced.notify();
    }

    pub fn has_event(&self) -> bool {
        !self.events.borrow().is_empty()
    }

    pub fn take_event(&self) -> Option<Event> {
        self.events.borrow_mut().pop_front()
    }

    pub fn errors(&self, member: MemberId) -> MemberErrors {
        self.members.borrow().get(&member).map(|tally| tally.errors).unwrap_or_default()
    }

    pub fn count(&self, member: MemberId, count: impl FnOnce(&mut MemberErrors)) {
        count(&mut self.members.borrow_mut().entry(member).or_default().errors);
    }

    pub fn forget_members(&self, keep: impl Fn(MemberId) -> bool) {
        self.members.borrow_mut().retain(|&member, _| keep(member));
    }

    pub fn repair(&self, member: MemberId, blocks: u64) {
        self.repaired.set(self.repaired.get() + blocks);
        let now = self.shared.runtime.now();
        let mut members = self.members.borrow_mut();
        let announced = &mut members.entry(member).or_default().announced;
        if announced.is_none_or(|then| now - then >= QUIET_PERIOD) {
            *announced = Some(now);
            self.event(Event::Repaired { member });
        }
    }

    pub fn lost(&self) -> Vec<Span> {
        self.lost.borrow().clone()
    }

    pub fn unrecoverable(&self) -> u64 {
        self.lost
            .borrow()
            .iter()
            .map(|span| span.len / BLOCK_BYTES)
            .fold(self.unlisted.get(), u64::saturating_add)
    }

    /// Takes in the list from a root.
    pub fn restore(&self, saved: &[Span], size_bytes: u64) {
        self.lost.borrow_mut().clear();
        for &span in saved.iter().filter(|span| span.len > 0 && span.end() <= size_bytes) {
            self.insert(span);
        }
    }

    pub fn lose(&self, block: u64) {
        let span = Span::new(block * BLOCK_BYTES, BLOCK_BYTES);
        if self.lost.borrow().iter().any(|known| known.overlaps(span)) {
            return;
        }
        let ranges = self.lost.borrow().len();
        self.insert(span);
        self.unsaved.set(true);
        self.changed.notify();
        if self.lost.borrow().len() > ranges {
            self.event(Event::Lost(span));
        }
    }

    fn insert(&self, span: Span) {
        let mut lost = self.lost.borrow_mut();
        let touching = lost.partition_point(|known| known.end() < span.offset)
            ..lost.partition_point(|known| known.offset <= span.end());
        if touching.is_empty() && lost.len() >= MAX_LOST_RANGES {
            self.unlisted.set(self.unlisted.get() + span.len / BLOCK_BYTES);
            return;
        }
        let start = lost[touching.clone()].first().map_or(span.offset, |first| first.offset.min(span.offset));
        let end = lost[touching.clone()].last().map_or(span.end(), |last| last.end().max(span.end()));
        lost.splice(touching, [Span::new(start, end - start)]);
    }

    /// These blocks were rewritten, or turned out to be readable after all.
    #[inline]
    pub fn regain(&self, blocks: core::ops::Range<u64>) {
        let span = Span::new(blocks.start * BLOCK_BYTES, (blocks.end - blocks.start) * BLOCK_BYTES);
        if !self.lost.borrow().iter().any(|known| known.overlaps(span)) {
            return;
        }
        self.unsaved.set(true);
        for known in self.lost.take() {
            let parts =
                [(known.offset, known.end().min(span.offset)), (known.offset.max(span.end()), known.end())];
            parts
                .into_iter()
                .filter(|(start, end)| start < end)
                .for_each(|(start, end)| self.insert(Span::new(start, end - start)));
        }
    }

    /// A scrub is about to count them afresh.
    pub fn forget_unlisted(&self) {
        self.unlisted.set(0);
    }
}
