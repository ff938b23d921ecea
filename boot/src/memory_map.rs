//! The firmware's memory map, whose entries may be unsorted, adjacent or overlapping.

use core::ops::Range;

use crate::{u32_at, u64_at};

const MAX_RANGES: usize = 128;
const E820_RAM: u32 = 1;

/// Sorted, disjoint ranges with gaps between them. When it is full it forgets the smallest.
#[derive(Clone)]
struct Ranges {
    ranges: [(u64, u64); MAX_RANGES],
    len: usize,
}

impl Default for Ranges {
    fn default() -> Self {
        Self { ranges: [(0, 0); MAX_RANGES], len: 0 }
    }
}

impl Ranges {
    fn iter(&self) -> impl DoubleEndedIterator<Item = Range<u64>> {
        self.ranges[..self.len].iter().map(|&(start, end)| start..end)
    }

    fn push(&mut self, range: Range<u64>) {
        if range.is_empty() {
            return;
        }
        if self.len == MAX_RANGES {
            self.ranges.sort_unstable_by_key(|&(start, end)| core::cmp::Reverse(end - start));
            self.len -= 1;
        }
        self.ranges[self.len] = (range.start, range.end);
        self.len += 1;
        self.ranges[..self.len].sort_unstable();
    }

    fn remove(&mut self, hole: &Range<u64>) {
        if hole.is_empty() {
            return;
        }
        for range in core::mem::take(self).iter() {
            self.push(range.start..range.end.min(hole.start));
            self.push(range.start.max(hole.end)..range.end);
        }
    }

    fn add(&mut self, mut new: Range<u64>) {
        for old in self.iter() {
            if old.start <= new.end && new.start <= old.end {
                new = old.start.min(new.start)..old.end.max(new.end);
            }
        }
        self.remove(&new);
        self.push(new);
    }
}

#[derive(Clone, Default)]
pub struct MemoryMap {
    ram: Ranges,
    listed: Ranges,
}

impl MemoryMap {
    /// Reads entries of address, length and type, the layout that both protocols take from E820.
    pub(crate) fn from_e820(table: &[u8], entry_bytes: usize) -> Self {
        let entries = table.chunks_exact(entry_bytes.max(1)).filter_map(|entry| {
            let start = u64_at(entry, 0)?;
            Some((start..start.saturating_add(u64_at(entry, 8)?), u32_at(entry, 16)? == E820_RAM))
        });
        let mut map = Self::default();
        for (range, is_ram) in entries.clone() {
            map.listed.add(range.clone());
            if is_ram {
                map.ram.add(range);
            }
        }
        // Where entries disagree, the memory is not ours.
        entries.filter(|(_, is_ram)| !is_ram).for_each(|(range, _)| map.ram.remove(&range));
        map
    }

    /// Free RAM, in order of address.
    pub fn ram(&self) -> impl DoubleEndedIterator<Item = Range<u64>> {
        self.ram.iter()
    }

    /// Marks `range` as in use.
    pub fn reserve(&mut self, range: Range<u64>) {
        self.ram.remove(&range);
        self.listed.add(range);
    }

    /// The largest part of `within` that the map does not mention.
    pub fn largest_gap(&self, within: Range<u64>) -> Range<u64> {
        let mut gaps = Ranges::default();
        gaps.push(within);
        self.listed.iter().for_each(|range| gaps.remove(&range));
        gaps.iter().max_by_key(|gap| gap.end - gap.start).unwrap_or(0..0)
    }
}

#[cfg(test)]
mod tests {
    extern crate std;
    use super::*;
    use std::vec::Vec;

    fn map(entries: impl IntoIterator<Item = (u64, u64, u64)>) -> MemoryMap {
        let words = entries.into_iter().flat_map(|(start, len, kind)| [start, len, kind]);
        MemoryMap::from_e820(&words.flat_map(u64::to_le_bytes).collect::<Vec<_>>(), 24)
    }

    #[test]
    fn neighbours_merge_and_reserved_ranges_win() {
        let map = map([(150, 20, 2), (200, 100, 1), (100, 100, 1), (900, u64::MAX, 2), (400, 10, 1)]);
        assert_eq!(map.ram().collect::<Vec<_>>(), [100..150, 170..300, 400..410]);
        assert_eq!(map.largest_gap(0..1000), 410..900);
    }

    #[test]
    fn a_map_in_too_many_pieces_keeps_the_large_ones() {
        let map = map([(1 << 30, 1 << 30, 1)].into_iter().chain((0..300).map(|i| (i * 20, 10, 1))));
        assert_eq!(map.ram().next_back(), Some(1 << 30..2 << 30));
    }
}
