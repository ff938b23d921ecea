//! B+trees with 64-bit keys, whose pages may be shared between trees.
//!
//! Every change is one [`splice`](State::splice). Pages split when they overflow and go when they
//! are empty, but are never merged, so a change touches only the paths to its two ends.

use alloc::boxed::Box;
use alloc::rc::Rc;
use alloc::vec::Vec;
use core::ops::RangeInclusive;

use zerocopy::{FromBytes, IntoBytes};

use super::State;
use super::page::{Branch, Kind, Link, PAYLOAD_BYTES, Page, word};
use crate::Error;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Root {
    /// 0 for an empty tree.
    pub block: u64,
    pub weight: u64,
}

/// What becomes of the references in the entries that a splice removes from leaves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Removed {
    Release,
    /// They pass to the caller, who knows what they are.
    Keep,
}

struct Splice {
    kind: Kind,
    keys: RangeInclusive<u64>,
    removed: Removed,
}

impl State {
    /// A page of a tree of `kind`. It must be lower than `above`, so no damage can make a cycle.
    async fn node(&mut self, block: u64, kind: Kind, above: Option<u8>) -> Result<Rc<Page>, Error> {
        let page = self.page(block).await?;
        let fits = page.kind == kind && above.is_none_or(|level| page.level + 1 == level);
        if fits { Ok(page) } else { Err(Error::Damaged(block)) }
    }

    /// The entries with keys in `keys`, up to the end of the first leaf that has any.
    pub async fn scan<T: FromBytes>(
        &mut self,
        root: u64,
        kind: Kind,
        keys: RangeInclusive<u64>,
    ) -> Result<Vec<T>, Error> {
        let mut from = Some(*keys.start()).filter(|_| root != 0);
        while let Some(key) = from.take().filter(|key| keys.contains(key)) {
            let mut page = self.node(root, kind, None).await?;
            while page.level > 0 {
                let index = page.branch_for(key);
                if index + 1 < page.count() {
                    from = Some(page.key(index + 1));
                }
                page = self.node(page.child(index), kind, Some(page.level)).await?;
            }
            let found = page
                .entries(page.partition(|other| other < key)..page.partition(|other| other <= *keys.end()));
            if !found.is_empty() {
                return Ok(found
                    .chunks_exact(size_of::<T>())
                    .filter_map(|entry| T::read_from_bytes(entry).ok())
                    .collect());
            }
        }
        Ok(Vec::new())
    }

    pub async fn get<T: FromBytes>(&mut self, root: u64, kind: Kind, key: u64) -> Result<Option<T>, Error> {
        Ok(self.scan(root, kind, key..=key).await?.pop())
    }

    /// All of an object's links in a short range of its blocks.
    pub async fn links(&mut self, root: u64, blocks: core::ops::Range<u64>) -> Result<Vec<Link>, Error> {
        let (mut links, mut from) = (Vec::new(), blocks.start);
        while from < blocks.end {
            let more: Vec<Link> = self.scan(root, Kind::Data, from..=blocks.end - 1).await?;
            from = more.last().map_or(blocks.end, |last| last.key.get() + 1);
            links.extend(more);
        }
        links
            .iter()
            .map(|link| link.block.get())
            .filter(|&block| block > super::LOST)
            .try_for_each(|block| self.check_block(block))?;
        Ok(links)
    }

    pub async fn last<T: FromBytes>(&mut self, root: u64, kind: Kind) -> Result<Option<T>, Error> {
        if root == 0 {
            return Ok(None);
        }
        let mut page = self.node(root, kind, None).await?;
        while page.level > 0 {
            page = self.node(page.child(page.count() - 1), kind, Some(page.level)).await?;
        }
        Ok(T::read_from_suffix(&page.payload).ok().map(|(_, entry)| entry))
    }

    /// If the path to `key` belongs to this tree alone, and did at the last commit: its leaf's last key.
    pub async fn owns_path(&mut self, root: u64, kind: Kind, key: u64) -> Result<Option<u64>, Error> {
        let (mut block, mut above) = (root, None);
        while self.is_exclusive(block).await? {
            let page = self.node(block, kind, above).await?;
            if page.level == 0 {
                return Ok(Some(page.key(page.count() - 1)));
            }
            (block, above) = (page.child(page.branch_for(key)), Some(page.level));
        }
        Ok(None)
    }

    pub async fn is_exclusive(&mut self, block: u64) -> Result<bool, Error> {
        self.space.is_exclusive(block).await
    }

    /// Replaces every entry whose key is in `keys` with `entries`, which are sorted and in `keys`.
    ///
    /// The reference to `root` is traded for one to the result, and those in `entries` pass to the
    /// tree. Afterwards the leaves that hold `entries` are the tree's own.
    pub async fn splice(
        &mut self,
        root: u64,
        kind: Kind,
        keys: RangeInclusive<u64>,
        entries: &[u8],
        removed: Removed,
    ) -> Result<Root, Error> {
        let splice = Splice { kind, keys, removed };
        let (mut level, mut at, mut payload) = match root {
            0 => (0, None, entries.into()),
            _ => {
                let page = self.node(root, kind, None).await?;
                let (at, payload) = self.rewrite(&splice, root, &page, entries, true).await?;
                (page.level, at, payload)
            }
        };
        loop {
            if level > 0
                && let Ok(only) = Branch::read_from_bytes(&payload)
            {
                self.store(kind, level, at, Vec::new(), false).await?;
                return Ok(Root { block: only.block.get(), weight: only.weight.get() });
            }
            let appended = is_appended(&splice, level, &payload);
            payload = self.store(kind, level, at.take(), payload, appended).await?;
            if payload.is_empty() {
                return Ok(Root::default());
            }
            level += 1;
        }
    }

    /// Takes a page apart, and returns its block if that can be used again and its new entries.
    async fn rewrite(
        &mut self,
        splice: &Splice,
        block: u64,
        page: &Page,
        entries: &[u8],
        rightmost: bool,
    ) -> Result<(Option<u64>, Vec<u8>), Error> {
        let at = self.open_up(block, page).await?;
        let (low, high) = (*splice.keys.start(), *splice.keys.end());
        let around = |range: core::ops::Range<usize>, middle: &[u8]| {
            [page.entries(0..range.start), middle, page.entries(range.end..page.count())].concat()
        };
        if page.level == 0 {
            let gone = page.partition(|key| key < low)..page.partition(|key| key <= high);
            if splice.removed == Removed::Release {
                self.release_all(page.kind.children(0, page.entries(gone.clone()))).await?;
            }
            return Ok((at, around(gone, entries)));
        }
        let (first, last) = (page.branch_for(low), page.branch_for(high));
        (first + 1..last).for_each(|index| self.release(page.child(index)));
        let mut branches = Vec::new();
        for (index, entries) in
            [(first, entries), (last, &[][..])].into_iter().take(1 + usize::from(last > first))
        {
            let rightmost = rightmost && index + 1 == page.count();
            let child = self.node(page.child(index), splice.kind, Some(page.level)).await?;
            let (at, payload) =
                Box::pin(self.rewrite(splice, page.child(index), &child, entries, rightmost)).await?;
            let appended = rightmost && is_appended(splice, child.level, &payload);
            branches.extend(self.store(splice.kind, child.level, at, payload, appended).await?);
        }
        Ok((at, around(first..last + 1, &branches)))
    }

    /// Puts `entries` in as many pages as they need, and returns the branches that lead to them.
    async fn store(
        &mut self,
        kind: Kind,
        level: u8,
        mut at: Option<u64>,
        entries: Vec<u8>,
        appended: bool,
    ) -> Result<Vec<u8>, Error> {
        let size = kind.entry_bytes(level);
        let (count, capacity) = (entries.len() / size, PAYLOAD_BYTES / size);
        // A tree that grows at its end leaves full pages behind; otherwise they get equal room.
        let each = if appended || count == 0 { capacity } else { count.div_ceil(count.div_ceil(capacity)) };
        let mut branches = Vec::new();
        for payload in entries.chunks(each * size) {
            let block = self.put(at.take(), Page { kind, level, next: 0, payload: payload.into() }).await?;
            let weight = kind.weigh(level, payload).into();
            branches.extend(Branch { key: word(payload, 0).into(), block: block.into(), weight }.as_bytes());
        }
        if let Some(unused) = at {
            self.lower(unused).await?;
        }
        Ok(branches)
    }
}

/// Whether the last of a page's new entries came from the splice.
fn is_appended(splice: &Splice, level: u8, entries: &[u8]) -> bool {
    let last = entries.chunks_exact(splice.kind.entry_bytes(level)).next_back();
    last.is_some_and(|entry| splice.keys.contains(&word(entry, 0)))
}
