//! The store between two commits: its pages, its counts, and the means to undo one operation.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::rc::Rc;
use alloc::vec::Vec;

use zerocopy::IntoBytes;

use super::cache::Cache;
use super::page::{Child, Kind, Link, Page};
use super::space::{Space, usable_blocks};
use super::superblock::{Roots, Superblock};
use super::{Device, Removed};
use crate::Error;

/// Enough for the deepest paths that one deletion copies, several times over.
const MIN_RESERVE_BLOCKS: u64 = 128;
const MAX_RESERVE_BLOCKS: u64 = 1 << 16;
/// How many blocks may be allocated before a commit is due.
pub(super) const COMMIT_BLOCKS: u64 = 16 << 10;

/// Copy-on-write needs space in order to free space, so some is kept back. Each claim is the
/// quarters of it that an operation may leave in use; any but `Keep` may borrow it all meanwhile.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reserve {
    Keep = 0,
    /// For removing things, which takes space where a clone or a snapshot shares them.
    UseQuarter = 1,
    /// For long reads, keys and revocations.
    UseHalf = 2,
    /// Stands in for a smaller claim if the operation grows nothing but the queue of buried pages.
    UseMost = 3,
    UseAll = 4,
}

/// How to get back to the start of the operation under way.
#[derive(Default)]
struct Undo {
    counts: Vec<(u64, u32)>,
    /// Only the first version of each, since one operation may rewrite a page thousands of times.
    pages: BTreeMap<u64, Option<Rc<Page>>>,
}

pub struct State {
    pub(super) device: Device,
    /// As of the last commit.
    pub(super) superblock: Box<Superblock>,
    pub roots: Roots,
    pub(super) space: Space,
    pub(super) clean: Cache<Rc<Page>>,
    /// The pages made since the last commit.
    pub(super) fresh: BTreeMap<u64, Rc<Page>>,
    /// Blocks freed since the last commit, which cannot be used until the next.
    pub(super) pinned: u64,
    pub(super) allocated: u64,
    /// How many fresh pages and changed tables make a commit due.
    commit_pages: usize,
    cursor: u64,
    reserve: Reserve,
    undo: Undo,
    /// Pages whose references this operation has dropped.
    to_bury: Vec<u64>,
}

impl State {
    pub async fn open(device: Device, cache_pages: usize) -> Result<Self, Error> {
        let superblock = Superblock::read(&device).await?;
        let roots = superblock.roots;
        if roots.frontier.get() > device.blocks() || roots.used_blocks > roots.frontier {
            return Err(Error::Damaged(0));
        }
        Ok(Self {
            space: Space::new(device.clone(), superblock.counts, cache_pages / 4),
            clean: Cache::new(cache_pages / 2),
            fresh: BTreeMap::new(),
            pinned: 0,
            allocated: 0,
            commit_pages: (cache_pages / 4).clamp(32, 2048),
            cursor: 0,
            reserve: Reserve::Keep,
            undo: Undo::default(),
            to_bury: Vec::new(),
            device,
            superblock,
            roots,
        })
    }

    pub async fn format(device: &Device, id: [u8; 16]) -> Result<(), Error> {
        Superblock::new(id).write(device).await
    }

    pub fn id(&self) -> [u8; 16] {
        self.superblock.id
    }

    pub fn is_dirty(&self) -> bool {
        self.space.changed_tables() > 0 || self.roots.as_bytes() != self.superblock.roots.as_bytes()
    }

    pub fn commit_is_due(&self) -> bool {
        self.fresh.len() + self.space.changed_tables() >= self.commit_pages || self.allocated >= COMMIT_BLOCKS
    }

    /// The blocks that may be in use after an operation with this claim on the reserve.
    pub fn capacity(&self, reserve: Reserve) -> u64 {
        let usable = usable_blocks(self.space.end());
        let kept = (usable / 64).clamp(MIN_RESERVE_BLOCKS, MAX_RESERVE_BLOCKS);
        usable.saturating_sub(kept * (Reserve::UseAll as u64 - reserve as u64) / Reserve::UseAll as u64)
    }

    pub fn next_number(&mut self) -> u64 {
        self.roots.sequence = self.roots.sequence.get().wrapping_add(1).into();
        self.roots.sequence.get()
    }

    /// Runs one operation, and leaves no trace of it if it fails.
    pub async fn atomically<T>(
        &mut self,
        reserve: Reserve,
        operation: impl AsyncFnOnce(&mut Self) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let (before, used) = ((self.roots, self.pinned, self.cursor), self.roots.used_blocks.get());
        self.reserve = if reserve == Reserve::Keep { reserve } else { Reserve::UseAll };
        let mut result = operation(self).await;
        let claim = if self.roots.used_blocks.get() > used { reserve } else { reserve.max(Reserve::UseMost) };
        if result.is_ok() && !self.to_bury.is_empty() {
            result = self.bury().await.and(result);
        }
        if self.roots.used_blocks.get() > used.max(self.capacity(claim)) {
            result = result.and(Err(Error::NoSpace));
        }
        let undo = core::mem::take(&mut self.undo);
        if result.is_err() {
            (self.roots, self.pinned, self.cursor) = before;
            self.to_bury.clear();
            undo.counts.into_iter().rev().for_each(|(block, count)| self.space.restore(block, count));
            for (block, page) in undo.pages {
                _ = match page {
                    Some(page) => self.fresh.insert(block, page),
                    None => self.fresh.remove(&block),
                };
            }
        }
        result
    }

    async fn bury(&mut self) -> Result<(), Error> {
        let pages = core::mem::take(&mut self.to_bury);
        let links: Vec<Link> = pages.into_iter().map(|page| Link::new(self.next_number(), page)).collect();
        let keys = links[0].key.get()..=self.roots.sequence.get();
        let root =
            self.splice(self.roots.buried.get(), Kind::Buried, keys, links.as_bytes(), Removed::Keep).await?;
        self.roots.buried = root.block.into();
        Ok(())
    }

    /// Takes apart the page that was buried last, so that the queue stays as short as a tree is deep.
    /// Whatever damage hides is leaked, which is better than never freeing anything again.
    pub async fn exhume(&mut self) -> Result<(), Error> {
        let last = unless_damaged(self.last::<Link>(self.roots.buried.get(), Kind::Buried).await)?;
        let Some(link) = last.flatten() else {
            self.roots.buried = 0.into();
            return Ok(());
        };
        let (key, block) = (link.key.get(), link.block.get());
        let root = self.splice(self.roots.buried.get(), Kind::Buried, key..=key, &[], Removed::Keep).await?;
        self.roots.buried = root.block.into();
        let Some(count) = unless_damaged(self.space.count(block).await)? else { return Ok(()) };
        if count == 1
            && let Some(page) = unless_damaged(self.page(block).await)?
        {
            for child in page.children() {
                unless_damaged(self.release_all([child].into_iter()).await)?;
            }
        }
        unless_damaged(self.lower(block).await).map(drop)
    }

    pub(super) async fn page(&mut self, block: u64) -> Result<Rc<Page>, Error> {
        if let Some(page) = self.fresh.get(&block).or_else(|| self.clean.get(block)) {
            return Ok(page.clone());
        }
        self.space.check(block)?;
        let bytes = Box::pin(self.device.read(block)).await?;
        let page = Rc::new(Page::decode(block, &bytes).ok_or(Error::Damaged(block))?);
        self.clean.insert(block, page.clone());
        Ok(page)
    }

    pub fn check_block(&self, block: u64) -> Result<(), Error> {
        self.space.check(block)
    }

    /// A block with a count of 1. They come in order, so that data written together lies together.
    pub async fn allocate(&mut self) -> Result<u64, Error> {
        let (used, frontier) = (self.roots.used_blocks.get(), self.roots.frontier.get());
        if used + self.pinned >= self.capacity(self.reserve) {
            return Err(Error::NoSpace);
        }
        // Go round again if much has been freed behind us, so that the frontier tracks what is in use.
        if self.cursor >= frontier && (used + self.pinned) * 2 + COMMIT_BLOCKS < frontier {
            self.cursor = 0;
        }
        let block = self.space.find_free(self.cursor).await?;
        let old = self.space.adjust(block, 1).await?;
        self.undo.counts.push((block, old));
        self.clean.remove(block);
        self.cursor = block + 1;
        self.allocated += 1;
        self.roots.used_blocks += 1;
        self.roots.frontier = frontier.max(block + 1).into();
        Ok(block)
    }

    /// Adds a reference. A marker or an empty root needs none.
    pub async fn share(&mut self, block: u64) -> Result<(), Error> {
        if block <= super::LOST {
            return Ok(());
        }
        let old = self.space.adjust(block, 1).await?;
        self.undo.counts.push((block, old));
        if old == 0 { Err(Error::Damaged(block)) } else { Ok(()) }
    }

    /// Drops a reference to data, or to a page whose own references have been dealt with.
    pub async fn lower(&mut self, block: u64) -> Result<(), Error> {
        let old = self.space.adjust(block, -1).await?;
        self.undo.counts.push((block, old));
        if old == 1 {
            self.roots.used_blocks =
                self.roots.used_blocks.get().checked_sub(1).ok_or(Error::Damaged(0))?.into();
            self.pinned += 1;
            self.clean.remove(block);
            if let Some(page) = self.fresh.remove(&block) {
                self.undo.pages.entry(block).or_insert(Some(page));
            }
        }
        Ok(())
    }

    /// Drops a reference to a tree or a blob, in constant time.
    pub fn release(&mut self, root: u64) {
        if root != 0 {
            self.to_bury.push(root);
        }
    }

    pub(super) async fn release_all(&mut self, children: impl Iterator<Item = Child>) -> Result<(), Error> {
        for child in children {
            match child {
                Child::Data(block) => self.lower(block).await?,
                Child::Page(block) => self.release(block),
            }
        }
        Ok(())
    }

    /// Trades a reference to `page` for references to its children, so that a changed copy can take
    /// its place. Returns its block if that copy may go there.
    pub(super) async fn open_up(&mut self, block: u64, page: &Page) -> Result<Option<u64>, Error> {
        if self.space.count(block).await? > 1 {
            for Child::Data(child) | Child::Page(child) in page.children() {
                self.share(child).await?;
            }
        } else if self.fresh.contains_key(&block) {
            return Ok(Some(block));
        } else if !self.space.is_exclusive(block).await? {
            // The last commit may still reach the children through another tree, and the copy hides that.
            for Child::Data(child) | Child::Page(child) in page.children() {
                self.space.adjust(child, 0).await?;
            }
        }
        self.lower(block).await?;
        Ok(None)
    }

    pub(super) async fn put(&mut self, at: Option<u64>, page: Page) -> Result<u64, Error> {
        let block = match at {
            Some(block) => block,
            None => self.allocate().await?,
        };
        let replaced = self.fresh.insert(block, Rc::new(page));
        self.undo.pages.entry(block).or_insert(replaced);
        Ok(block)
    }
}

fn unless_damaged<T>(result: Result<T, Error>) -> Result<Option<T>, Error> {
    match result {
        Err(error) if error.is_damage() => Ok(None),
        result => result.map(Some),
    }
}
