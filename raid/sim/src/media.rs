//! A sparse platter behind a volatile write cache.

use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;

use cairn_block::{BLOCK, SECTOR};

use crate::Rng;

/// Shared, so that keeping an old value or copying a disk costs little. `None` is untouched.
type Block = Option<Rc<[u8; BLOCK]>>;

#[derive(Clone, Default)]
pub struct Media {
    blocks: HashMap<u64, Rc<[u8; BLOCK]>>,
    /// The earlier values of each block written since the last flush, with the number of the write
    /// that replaced them.
    unflushed: BTreeMap<u64, Vec<(u64, Block)>>,
    pub writes: u64,
    /// What untouched space holds.
    pub background: u8,
}

/// The blocks under a byte range: number, range within it, and range within the caller's bytes.
fn pieces(
    offset: u64,
    len: usize,
) -> impl Iterator<Item = (u64, std::ops::Range<usize>, std::ops::Range<usize>)> {
    let (block, end) = (BLOCK as u64, offset + len as u64);
    (offset / block..end.div_ceil(block)).map(move |number| {
        let (from, to) = (offset.max(number * block), end.min((number + 1) * block));
        let inside = (from - number * block) as usize..(to - number * block) as usize;
        (number, inside, (from - offset) as usize..(to - offset) as usize)
    })
}

impl Media {
    pub fn read(&self, offset: u64, bytes: &mut [u8]) {
        for (number, inside, outside) in pieces(offset, bytes.len()) {
            match self.blocks.get(&number) {
                Some(block) => bytes[outside].copy_from_slice(&block[inside]),
                None => bytes[outside].fill(self.background),
            }
        }
    }

    pub fn write(&mut self, offset: u64, bytes: &[u8], cached: bool) {
        self.writes += 1;
        for (number, inside, outside) in pieces(offset, bytes.len()) {
            let old = if let Ok(whole) = <&[u8; BLOCK]>::try_from(&bytes[outside.clone()]) {
                self.blocks.insert(number, Rc::new(*whole))
            } else {
                let mut block = self.blocks.get(&number).map_or([self.background; BLOCK], |block| **block);
                block[inside].copy_from_slice(&bytes[outside]);
                self.blocks.insert(number, Rc::new(block))
            };
            if cached {
                self.unflushed.entry(number).or_default().push((self.writes, old));
            }
        }
    }

    pub fn discard(&mut self, offset: u64, len: u64) {
        self.writes += 1;
        let range = offset.div_ceil(BLOCK as u64)..(offset + len) / BLOCK as u64;
        let numbers: Vec<u64> = if range.end.saturating_sub(range.start) < self.blocks.len() as u64 {
            range.collect()
        } else {
            self.blocks.keys().copied().filter(|number| range.contains(number)).collect()
        };
        for number in numbers {
            if let Some(old) = self.blocks.remove(&number) {
                self.unflushed.entry(number).or_default().push((self.writes, Some(old)));
            }
        }
    }

    /// Makes the first `writes` writes durable.
    pub fn flush(&mut self, writes: u64) {
        self.unflushed.retain(|_, earlier| {
            earlier.retain(|(write, _)| *write > writes);
            !earlier.is_empty()
        });
    }

    /// Each sector written since its last flush keeps any one of the values it has had since.
    pub fn lose_cache(&mut self, rng: &mut Rng) {
        let (manner, salt) = (rng.below(6), rng.next_u64());
        for (number, earlier) in std::mem::take(&mut self.unflushed) {
            let mut values: Vec<Block> = earlier.into_iter().map(|(_, value)| value).collect();
            values.push(self.blocks.get(&number).cloned());
            let value = match manner {
                0 => values[0].clone(),
                1 => continue,
                2 => Rng::new(salt ^ (number / 16)).pick(&values),
                3 if !rng.one_in(10) => continue,
                3 | 4 => rng.pick(&values),
                _ => {
                    let mut torn = [self.background; BLOCK];
                    for at in (0..BLOCK).step_by(SECTOR) {
                        if let Some(source) = rng.pick(&values) {
                            torn[at..at + SECTOR].copy_from_slice(&source[at..at + SECTOR]);
                        }
                    }
                    Some(Rc::new(torn))
                }
            };
            match value {
                Some(block) => self.blocks.insert(number, block),
                None => self.blocks.remove(&number),
            };
        }
    }

    pub fn written_offsets(&self) -> Vec<u64> {
        let mut offsets: Vec<u64> = self.blocks.keys().map(|number| number * BLOCK as u64).collect();
        offsets.sort_unstable();
        offsets
    }
}
