//! The reference count of every block.
//!
//! The counts cannot live in blocks that they allocate themselves. So they form a tree of fixed
//! shape, whose tables each have two fixed slots and alternate between them. A table's parent names
//! the slot and holds the checksum, and a table that was never written is all zeros.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::ops::Range;

use cairn_kernels::crc32c;
use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::Device;
use super::cache::Cache;
use super::device::Block;
use crate::Error;

/// The blocks that one table counts.
pub const ZONE_BLOCKS: u64 = 1024;
/// At the start of each zone: two for the superblock, and two for each level of tables.
pub const RESERVED_BLOCKS: u64 = 8;
const FANOUT: u64 = 512;
const LEVELS: u32 = 3;
pub const TOP_POINTERS: usize = 448;
pub const MAX_BLOCKS: u64 = TOP_POINTERS as u64 * FANOUT * FANOUT * ZONE_BLOCKS;

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Pointer {
    crc: U32,
    /// 1 or 2, or 0 if the table was never written.
    slot: u8,
    /// 1 if no block beneath is free.
    full: u8,
    reserved: [u8; 2],
}

/// A table, by its level and its position in that level.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct TableId(u32, u64);

impl TableId {
    fn above(block: u64, level: u32) -> Self {
        Self(level, block / Self(level, 0).blocks().end)
    }

    fn blocks(self) -> Range<u64> {
        let count = ZONE_BLOCKS * FANOUT.pow(self.0);
        self.1 * count..(self.1 + 1) * count
    }

    fn parent(self) -> Option<Self> {
        (self.0 + 1 < LEVELS).then_some(Self(self.0 + 1, self.1 / FANOUT))
    }

    fn slot(self, slot: u8) -> u64 {
        self.blocks().start + 2 * u64::from(self.0 + 1) + u64::from(slot == 2)
    }

    fn cache_key(self) -> u64 {
        self.1 * u64::from(LEVELS) + u64::from(self.0)
    }
}

fn counts(table: &Block) -> &[U32; ZONE_BLOCKS as usize] {
    zerocopy::transmute_ref!(table)
}

fn pointers(table: &Block) -> &[Pointer; FANOUT as usize] {
    zerocopy::transmute_ref!(table)
}

struct Changed {
    table: Box<Block>,
    /// The blocks whose counts have fallen since the last commit, which may still point at them.
    lowered: [u64; ZONE_BLOCKS as usize / 64],
}

impl Changed {
    fn was_lowered(&self, index: usize) -> bool {
        self.lowered[index / 64] >> (index % 64) & 1 == 1
    }
}

pub struct Space {
    device: Device,
    pub top: [Pointer; TOP_POINTERS],
    clean: Cache<Box<Block>>,
    changed: BTreeMap<TableId, Changed>,
}

/// The blocks below `end` that can hold pages or data.
pub fn usable_blocks(end: u64) -> u64 {
    end / ZONE_BLOCKS * (ZONE_BLOCKS - RESERVED_BLOCKS) + (end % ZONE_BLOCKS).saturating_sub(RESERVED_BLOCKS)
}

/// Gathers ascending blocks into runs.
fn runs(blocks: impl Iterator<Item = u64>) -> Vec<Range<u64>> {
    let mut runs: Vec<Range<u64>> = Vec::new();
    for block in blocks {
        match runs.last_mut() {
            Some(run) if run.end == block => run.end += 1,
            _ => runs.push(block..block + 1),
        }
    }
    runs
}

impl Space {
    pub fn new(device: Device, top: [Pointer; TOP_POINTERS], cache_tables: usize) -> Self {
        Self { device, top, clean: Cache::new(cache_tables), changed: BTreeMap::new() }
    }

    pub fn end(&self) -> u64 {
        self.device.blocks().min(MAX_BLOCKS)
    }

    pub fn changed_tables(&self) -> usize {
        self.changed.len()
    }

    fn resident(&mut self, id: TableId) -> Option<&Block> {
        match self.changed.get(&id) {
            Some(changed) => Some(&changed.table),
            None => self.clean.get(id.cache_key()).map(|table| &**table),
        }
    }

    async fn pointer(&mut self, id: TableId) -> Result<Pointer, Error> {
        match id.parent() {
            Some(parent) => Ok(pointers(self.table(parent).await?)[(id.1 % FANOUT) as usize]),
            None => Ok(self.top[id.1 as usize]),
        }
    }

    async fn table(&mut self, id: TableId) -> Result<&Block, Error> {
        if self.resident(id).is_none() {
            let table = Box::pin(self.read(id)).await?;
            self.clean.insert(id.cache_key(), table);
        }
        Ok(self.resident(id).expect("it was just loaded"))
    }

    async fn read(&mut self, id: TableId) -> Result<Box<Block>, Error> {
        let pointer = self.pointer(id).await?;
        if pointer.slot == 0 {
            return Ok(Box::new(Block::new_zeroed()));
        }
        let table = self.device.read(id.slot(pointer.slot)).await?;
        if crc32c(&*table) == pointer.crc.get() {
            Ok(table)
        } else {
            Err(Error::Damaged(id.slot(pointer.slot)))
        }
    }

    async fn change(&mut self, id: TableId) -> Result<&mut Changed, Error> {
        if !self.changed.contains_key(&id) {
            self.table(id).await?;
            let table = self.clean.remove(id.cache_key()).expect("it was just loaded");
            self.changed.insert(id, Changed { table, lowered: Default::default() });
        }
        Ok(self.changed.get_mut(&id).expect("it was just added"))
    }

    /// Refuses a block number, read from a page, that cannot be right.
    pub fn check(&self, block: u64) -> Result<(), Error> {
        if block < self.end() && block % ZONE_BLOCKS >= RESERVED_BLOCKS {
            Ok(())
        } else {
            Err(Error::Damaged(block))
        }
    }

    pub async fn count(&mut self, block: u64) -> Result<u32, Error> {
        self.check(block)?;
        Ok(counts(self.table(TableId::above(block, 0)).await?)[(block % ZONE_BLOCKS) as usize].get())
    }

    /// Whether the block has one reference, and had no more at the last commit.
    pub async fn is_exclusive(&mut self, block: u64) -> Result<bool, Error> {
        let changed = self.changed.get(&TableId::above(block, 0));
        let lowered = changed.is_some_and(|changed| changed.was_lowered((block % ZONE_BLOCKS) as usize));
        Ok(!lowered && self.count(block).await? == 1)
    }

    /// Adds 1 or -1, and returns the count as it was. 0 only marks the block as lowered.
    pub async fn adjust(&mut self, block: u64, by: i32) -> Result<u32, Error> {
        self.check(block)?;
        let (changed, index) = (self.change(TableId::above(block, 0)).await?, (block % ZONE_BLOCKS) as usize);
        let old = counts(&changed.table)[index].get();
        let new =
            old.checked_add_signed(by).ok_or(if by < 0 { Error::Damaged(block) } else { Error::NoSpace })?;
        changed.lowered[index / 64] |= u64::from(by <= 0) << (index % 64);
        self.restore(block, new);
        Ok(old)
    }

    /// Sets a count that has been adjusted since the last commit.
    pub fn restore(&mut self, block: u64, count: u32) {
        let changed = self.changed.get_mut(&TableId::above(block, 0)).expect("changed tables stay in memory");
        changed.table.as_chunks_mut().0[(block % ZONE_BLOCKS) as usize] = count.to_le_bytes();
    }

    /// The first block, going round from `from`, that is free now and was free at the last commit.
    pub async fn find_free(&mut self, from: u64) -> Result<u64, Error> {
        let mut why_not = Error::NoSpace;
        for range in [from..self.end(), 0..from] {
            if let Some(block) = self.search(range, &mut why_not).await? {
                return Ok(block);
            }
        }
        Err(why_not)
    }

    /// Passes over what a damaged table counts, and notes that in `damage`.
    async fn search(&mut self, mut range: Range<u64>, damage: &mut Error) -> Result<Option<u64>, Error> {
        'zones: while !range.is_empty() {
            let id = TableId::above(range.start, 0);
            if !self.changed.contains_key(&id) {
                for above in (0..LEVELS).rev().map(|level| TableId::above(range.start, level)) {
                    if self.pointer(above).await?.full != 1 {
                        match self.table(above).await {
                            Ok(_) => continue,
                            Err(error) if error.is_damage() => *damage = error,
                            Err(error) => return Err(error),
                        }
                    }
                    range.start = above.blocks().end;
                    continue 'zones;
                }
            }
            let zone = id.blocks();
            let mut blocks = range.start.max(zone.start + RESERVED_BLOCKS)..range.end.min(zone.end);
            let index = |block: u64| (block - zone.start) as usize;
            let found = match self.changed.get(&id) {
                Some(changed) => blocks.find(|&block| {
                    counts(&changed.table)[index(block)] == 0 && !changed.was_lowered(index(block))
                }),
                None => {
                    let counts = counts(self.table(id).await?);
                    blocks.find(|&block| counts[index(block)] == 0)
                }
            };
            if found.is_some() {
                return Ok(found);
            }
            range.start = zone.end;
        }
        Ok(None)
    }

    /// The runs of free blocks in a zone. Only meaningful straight after a commit.
    pub async fn free_runs(&mut self, zone: u64) -> Result<Vec<Range<u64>>, Error> {
        let (blocks, end) = (TableId(0, zone).blocks(), self.end());
        let counts = counts(self.table(TableId(0, zone)).await?);
        let usable = blocks.start + RESERVED_BLOCKS..blocks.end.min(end);
        Ok(runs(usable.filter(|block| counts[(block - blocks.start) as usize] == 0)))
    }

    /// The runs of blocks that have been freed since the last commit.
    pub fn freed_runs(&self) -> Vec<Range<u64>> {
        runs(self.changed.iter().filter(|(id, _)| id.0 == 0).flat_map(|(id, changed)| {
            let freed =
                |&(index, _): &(usize, u64)| changed.was_lowered(index) && counts(&changed.table)[index] == 0;
            id.blocks().enumerate().filter(freed).map(|(_, block)| block)
        }))
    }

    /// Writes each changed table to its other slot, and brings `top` up to date.
    pub async fn write(&mut self) -> Result<(), Error> {
        let mut written = Vec::new();
        // Children sort before their parents, so each parent is written once, after them all.
        while let Some((id, Changed { table, .. })) = self.changed.pop_first() {
            let full = match id.0 {
                0 => counts(&table)[RESERVED_BLOCKS as usize..].iter().all(|&count| count != 0),
                _ => pointers(&table).iter().all(|pointer| pointer.full == 1),
            };
            let slot = self.pointer(id).await?.slot % 2 + 1;
            let pointer = Pointer { crc: crc32c(&*table).into(), slot, full: full.into(), reserved: [0; 2] };
            match id.parent() {
                Some(parent) => {
                    let pointers = self.change(parent).await?.table.as_chunks_mut::<8>().0;
                    pointers[(id.1 % FANOUT) as usize].copy_from_slice(pointer.as_bytes());
                }
                None => self.top[id.1 as usize] = pointer,
            }
            written.push((id.slot(slot), id, table));
        }
        let blocks: Vec<u64> = written.iter().map(|(block, ..)| *block).collect();
        self.device.write(&blocks, |index, bytes| bytes.copy_from_slice(&*written[index].2)).await?;
        written.into_iter().for_each(|(_, id, table)| self.clean.insert(id.cache_key(), table));
        Ok(())
    }
}
