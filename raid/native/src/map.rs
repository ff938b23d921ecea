//! One member's map in memory, paged through a cache that all volumes share.

use alloc::boxed::Box;
use alloc::collections::VecDeque;
use alloc::rc::{Rc, Weak};
use alloc::vec::Vec;
use core::cell::{Cell, Ref, RefCell};

use cairn_block::{BLOCK, Buf, IoError};
use cairn_engine::{Node, Pool, all};
use cairn_kernels::crc32c;
use hashbrown::HashMap;
use zerocopy::{transmute_mut, transmute_ref};

use crate::format::page::{Branch, Entry, Leaf, PageId, Pointer, TOP_POINTERS};
use crate::format::{self, LEAF_ROWS, Seq, Side, TOP_LEVEL};
use crate::shared::Resources;

/// Pages that one member's checkpoint has on their way to the disk at a time.
const WRITE_WINDOW: usize = 32;

type Table = RefCell<HashMap<PageId, Weak<Page>>>;

/// A page stays in memory while anything holds it: the cache, a child, a list of dirty pages, or a
/// request that is using it.
pub(crate) struct Page {
    id: PageId,
    bytes: RefCell<Box<[u8; BLOCK]>>,
    parent: Option<Rc<Page>>,
    table: Weak<Table>,
    dirty: Cell<bool>,
    used: Cell<bool>,
    /// The last scrub that compared it with the disk.
    audited: Cell<u64>,
}

impl Page {
    #[inline]
    pub fn entry(&self, row: u32) -> Ref<'_, Entry> {
        Ref::map(self.bytes.borrow(), |bytes| {
            let leaf: &Leaf = transmute_ref!(&**bytes);
            &leaf.entries[(row % LEAF_ROWS) as usize]
        })
    }
}

impl Drop for Page {
    fn drop(&mut self) {
        if let Some(table) = self.table.upgrade() {
            table.borrow_mut().remove(&self.id);
        }
    }
}

/// Keeps recently used pages alive, giving each a second chance before it goes.
pub(crate) struct PageCache {
    kept: RefCell<VecDeque<Rc<Page>>>,
    capacity: usize,
    dirty: Cell<usize>,
}

impl PageCache {
    pub fn new(capacity: usize) -> Self {
        Self { kept: RefCell::default(), capacity: capacity.max(1), dirty: Cell::new(0) }
    }

    /// Whether the volumes together should checkpoint, to keep within the cache's size.
    pub fn is_too_dirty(&self) -> bool {
        self.dirty.get() > self.capacity / 2
    }

    fn keep(&self, page: Rc<Page>) {
        let mut kept = self.kept.borrow_mut();
        while kept.len() >= self.capacity {
            if let Some(oldest) = kept.pop_front().filter(|oldest| oldest.used.replace(false)) {
                kept.push_back(oldest);
            }
        }
        kept.push_back(page);
    }
}

pub(crate) struct Map {
    shared: Rc<Resources>,
    device: Node,
    log_bytes: u32,
    top: RefCell<[Pointer; TOP_POINTERS]>,
    table: Rc<Table>,
    dirty: RefCell<[Vec<Rc<Page>>; TOP_LEVEL as usize + 1]>,
    /// Bad copies of pages that were found, and that the next checkpoint replaces.
    pub healed: Cell<u64>,
}

impl Map {
    pub fn new(shared: &Rc<Resources>, device: Node, log_bytes: u32, top: [Pointer; TOP_POINTERS]) -> Self {
        let (shared, top) = (shared.clone(), RefCell::new(top));
        Self {
            shared,
            device,
            log_bytes,
            top,
            table: Rc::default(),
            dirty: RefCell::default(),
            healed: Cell::new(0),
        }
    }

    pub fn top(&self) -> [Pointer; TOP_POINTERS] {
        *self.top.borrow()
    }

    pub fn dirty_pages(&self) -> usize {
        self.dirty.borrow().iter().map(Vec::len).sum()
    }

    #[inline]
    pub fn cached(&self, id: PageId) -> Option<Rc<Page>> {
        let page = self.table.borrow().get(&id)?.upgrade()?;
        page.used.set(true);
        Some(page)
    }

    fn pointer<T>(&self, parent: Option<&Rc<Page>>, id: PageId, with: impl FnOnce(&mut Pointer) -> T) -> T {
        let Some(parent) = parent else { return with(&mut self.top.borrow_mut()[id.place()]) };
        let mut bytes = parent.bytes.borrow_mut();
        let branch: &mut Branch = transmute_mut!(&mut **bytes);
        with(&mut branch[id.place()])
    }

    /// Fails with `Corrupt` if both copies of a page on the way can be read and neither is right.
    pub async fn leaf(&self, row: u32) -> Result<Rc<Page>, IoError> {
        let mut parent = None;
        for level in (1..=TOP_LEVEL).rev() {
            parent = Some(self.load(parent, PageId::covering(level, row)).await?);
        }
        self.load(parent, PageId::covering(0, row)).await
    }

    async fn read_copy(&self, offset: u64, pointer: Pointer) -> Result<Box<[u8; BLOCK]>, IoError> {
        let buf = self.shared.runtime.buffer(Pool::Scratch, BLOCK).await;
        self.device.read(offset, &buf).await?;
        let bytes = buf.read();
        if crc32c(&bytes) != pointer.checksum.get() {
            return Err(IoError::Corrupt);
        }
        Box::<[u8]>::from(&*bytes).try_into().map_err(|_| IoError::Corrupt)
    }

    async fn load(&self, parent: Option<Rc<Page>>, id: PageId) -> Result<Rc<Page>, IoError> {
        loop {
            if let Some(page) = self.cached(id) {
                return Ok(page);
            }
            let pointer = self.pointer(parent.as_ref(), id, |pointer| *pointer);
            let (bytes, damaged) =
                match pointer.side().map(|side| format::page_offsets(self.log_bytes, id, side)) {
                    None => (Ok(Box::new([0; BLOCK])), false),
                    Some([first, second]) => match self.read_copy(first, pointer).await {
                        Ok(bytes) => (Ok(bytes), false),
                        Err(IoError::Corrupt) => (self.read_copy(second, pointer).await, true),
                        Err(error) => (self.read_copy(second, pointer).await.or(Err(error)), true),
                    },
                };
            // While we read, another task may have loaded it, or even changed and rewritten it.
            if self.table.borrow().contains_key(&id)
                || pointer != self.pointer(parent.as_ref(), id, |pointer| *pointer)
            {
                continue;
            }
            let page = Rc::new(Page {
                id,
                bytes: RefCell::new(bytes?),
                parent,
                table: Rc::downgrade(&self.table),
                dirty: Cell::new(false),
                used: Cell::new(false),
                audited: Cell::new(0),
            });
            self.table.borrow_mut().insert(id, Rc::downgrade(&page));
            self.shared.pages.keep(page.clone());
            if damaged {
                self.heal(&page);
            }
            return Ok(page);
        }
    }

    fn heal(&self, page: &Rc<Page>) {
        self.healed.set(self.healed.get() + 1);
        self.mark_dirty(page);
    }

    fn mark_dirty(&self, page: &Rc<Page>) {
        if !page.dirty.replace(true) {
            self.dirty.borrow_mut()[usize::from(page.id.level)].push(page.clone());
            self.shared.pages.dirty.update(|count| count + 1);
        }
    }

    pub fn update(&self, leaf: &Rc<Page>, row: u32, generation: Seq, change: impl FnOnce(&mut Entry)) {
        {
            let mut bytes = leaf.bytes.borrow_mut();
            let entries: &mut Leaf = transmute_mut!(&mut **bytes);
            let entry = &mut entries.entries[(row % LEAF_ROWS) as usize];
            change(entry);
            entry.generation = generation.0.into();
        }
        self.mark_dirty(leaf);
        let raise = |pointer: &mut Pointer| {
            let lower = pointer.generation() < generation;
            if lower {
                pointer.generation = generation.0.into();
            }
            lower
        };
        let mut page = Some(leaf);
        while let Some(child) = page.filter(|child| self.pointer(child.parent.as_ref(), child.id, raise)) {
            page = child.parent.as_ref();
        }
    }

    /// The first of `rows` whose generation is after `base`. A row under a page that cannot be read
    /// counts as one, so that whoever asked goes on to meet the error.
    pub async fn next_changed(&self, rows: core::ops::Range<u32>, base: Seq) -> Option<u32> {
        let mut row = u64::from(rows.start);
        'search: while row < rows.end.into() {
            let mut parent = None;
            for level in (0..=TOP_LEVEL).rev() {
                let id = PageId::covering(level, row as u32);
                if self.pointer(parent.as_ref(), id, |pointer| pointer.generation()) <= base {
                    row = id.first_row() + PageId::span(level);
                    continue 'search;
                }
                let Ok(page) = self.load(parent, id).await else { return Some(row as u32) };
                parent = Some(page);
            }
            let leaf = parent?;
            let end = (leaf.id.first_row() + PageId::span(0)).min(rows.end.into());
            if let Some(found) =
                (row as u32..end as u32).find(|&row| leaf.entry(row).generation.get() > base.0)
            {
                return Some(found);
            }
            row = end;
        }
        None
    }

    /// Compares both copies of `leaf`, and of the pages above it, with the disk: once in each `scrub`.
    pub async fn audit(&self, leaf: &Rc<Page>, scrub: u64) {
        let mut next = Some(leaf);
        while let Some(page) = next.filter(|page| page.audited.replace(scrub) != scrub) {
            next = page.parent.as_ref();
            let pointer = self.pointer(next, page.id, |pointer| *pointer);
            for offset in pointer
                .side()
                .into_iter()
                .flat_map(|side| format::page_offsets(self.log_bytes, page.id, side))
            {
                if !page.dirty.get() && self.read_copy(offset, pointer).await.is_err() {
                    self.heal(page);
                }
            }
        }
    }

    /// Writes every dirty page to its other side, children first. The old tree stays whole until a
    /// new root is durable. After an error this map must not be used again.
    pub async fn write_dirty(&self) -> Result<(), IoError> {
        for level in 0..=usize::from(TOP_LEVEL) {
            let mut pages = core::mem::take(&mut self.dirty.borrow_mut()[level]);
            self.shared.pages.dirty.update(|count| count - pages.len());
            pages.sort_unstable_by_key(|page| page.id.index);
            for window in pages.chunks(WRITE_WINDOW) {
                let staging = self.shared.runtime.buffer(Pool::Scratch, window.len() * BLOCK).await;
                let mut writes = Vec::with_capacity(2 * window.len());
                for (at, page) in window.iter().enumerate() {
                    let buf = staging.slice(at * BLOCK..(at + 1) * BLOCK);
                    writes
                        .extend(self.stage(page, &buf).map(|offset| self.device.write(offset, buf.clone())));
                }
                all(writes).await?;
            }
        }
        Ok(())
    }

    /// Copies the page to `buf`, points its parent at its new home, and returns that home.
    fn stage(&self, page: &Page, buf: &Buf) -> [u64; 2] {
        buf.write().copy_from_slice(&**page.bytes.borrow());
        page.dirty.set(false);
        page.parent.iter().for_each(|parent| self.mark_dirty(parent));
        self.pointer(page.parent.as_ref(), page.id, |pointer| {
            let side = pointer.side().map_or(Side(false), Side::other);
            pointer.point_at(side, crc32c(&buf.read()));
            format::page_offsets(self.log_bytes, page.id, side)
        })
    }
}

impl Drop for Map {
    fn drop(&mut self) {
        self.shared.pages.dirty.update(|count| count - self.dirty_pages());
        if !self.table.borrow().is_empty() {
            self.shared.pages.kept.borrow_mut().retain(|page| page.table.as_ptr() != Rc::as_ptr(&self.table));
        }
    }
}
