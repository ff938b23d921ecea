//! Writes a set's state into its members' own metadata, for the formats that can amend theirs.

use alloc::rc::Rc;
use alloc::string::String;
use alloc::vec::Vec;

use cairn_block::{Request, SECTOR};
use cairn_engine::{Entry, Ledger, Member, Node, Pool, Runtime, Semaphore, Task};

use crate::handler::{Amend, Change, Found, Handler, Patch};
use crate::view::View;

/// A member's whole disk or partition.
pub(crate) struct Page {
    pub member: Rc<Member>,
    pub slot: usize,
    pub node: Node,
    pub sector_bytes: u32,
}

pub(crate) struct Scribe {
    pub runtime: Runtime,
    pub handler: &'static Handler,
    pub amend: Amend,
    pub set: String,
    pub pages: Vec<Page>,
    /// Shared by the volumes of one container, which have their metadata in common.
    pub lock: Semaphore,
}

/// One member's metadata as it is now.
struct Reading {
    page: usize,
    generation: u64,
    found: Found,
    view: View,
}

impl Reading {
    /// How many sectors `patch` changes. A change to just one cannot tear.
    fn changed_sectors(&self, (offset, bytes): &Patch) -> usize {
        let old = self.view.bytes(*offset, bytes.len()).unwrap_or_default();
        let same = old.chunks(SECTOR).zip(bytes.chunks(SECTOR)).filter(|(old, new)| old == new);
        bytes.len() / SECTOR - same.count()
    }
}

impl Scribe {
    /// Reads afresh each time, since another volume of the container may have written meanwhile.
    async fn read(self: Rc<Self>, page: usize) -> Option<Reading> {
        let Page { node, sector_bytes, .. } = &self.pages[page];
        let mut view = View::new(node.size(), *sector_bytes);
        let found = view
            .run(&self.runtime, node, &[self.handler.read], |read, view| read(view))
            .await
            .ok()?
            .pop()??;
        let generation = found.records.iter().find(|record| record.id == self.set)?.generation;
        Some(Reading { page, generation, found, view })
    }

    async fn write(self: Rc<Self>, page: usize, (offset, bytes): Patch) {
        let Page { node, member, .. } = &self.pages[page];
        let buf = self.runtime.buffer(Pool::Scratch, bytes.len()).await;
        buf.write().copy_from_slice(&bytes);
        if node.submit(Request::Write { offset, buf, fua: true }).await.is_err() {
            member.fail();
        }
    }

    async fn update(self: Rc<Self>, entry: Entry) {
        let _held = self.lock.acquire(1).await;
        let live = (0..self.pages.len()).filter(|&page| entry.live[self.pages[page].slot]);
        let reads: Vec<_> = live.map(|page| (page, self.runtime.spawn(self.clone().read(page)))).collect();
        let (wanted, mut readings) = (reads.len(), Vec::new());
        for (page, read) in reads {
            match read.await {
                Some(reading) => readings.push(reading),
                None => self.pages[page].member.fail(),
            }
        }
        // If a member has just failed, the keeper comes back with an entry that says so.
        let newest = readings.iter().max_by_key(|reading| reading.generation);
        let Some(newest) = newest.filter(|_| readings.len() == wanted) else { return };
        let generation = newest.generation.saturating_add(1);
        let change = Change { set: &self.set, generation, dirty: entry.dirty, live: &entry.live };
        let mut writes = Vec::new();
        for own in &readings {
            let patch = (self.amend)(&own.found, &newest.found, &change);
            // There is no second copy, so a power cut must not be able to tear it on two members.
            let can_tear = own.changed_sectors(&patch) > 1;
            let write = self.runtime.spawn(self.clone().write(own.page, patch));
            if can_tear { write.await } else { writes.push(write) }
        }
        for write in writes {
            write.await;
        }
    }
}

pub(crate) struct SharedScribe(pub Rc<Scribe>);

impl Ledger for SharedScribe {
    fn record(&self, entry: Entry) -> Task<()> {
        self.0.runtime.spawn(self.0.clone().update(entry))
    }
}
