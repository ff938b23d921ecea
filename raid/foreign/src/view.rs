//! How parsers see a disk without doing any I/O.
//!
//! A parser asks a [`View`] for bytes. Those not yet read come back as `None` and are noted. Once
//! every parser has had its turn, all that was noted is read at once, and the parsers that missed
//! something run again. So the formats share their reads, and each is a plain function of bytes.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use core::cell::{Cell, RefCell};

use cairn_block::{BLOCK, IoError, SECTOR, Span};
use cairn_engine::{Node, Runtime};

const BLOCK_BYTES: u64 = BLOCK as u64;
/// The most that is read of one disk or partition, whatever its metadata asks for.
const MAX_BLOCKS: usize = (2 << 20) / BLOCK;
/// The longest chain of pointers that is followed.
const MAX_ROUNDS: usize = 300;
const MAX_RUN_BLOCKS: u64 = 32;

pub(crate) struct View {
    size: u64,
    sector_bytes: u32,
    /// By block number. `None` could not be read.
    blocks: BTreeMap<u64, Option<Vec<u8>>>,
    wanted: RefCell<BTreeSet<u64>>,
    missed: Cell<bool>,
}

impl View {
    pub fn new(size: u64, sector_bytes: u32) -> Self {
        let sector_bytes = sector_bytes.max(SECTOR as u32);
        Self { size, sector_bytes, blocks: BTreeMap::new(), wanted: RefCell::default(), missed: false.into() }
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    /// `None` if the bytes are out of bounds, unreadable, over the budget or not read yet.
    pub fn bytes(&self, offset: u64, len: usize) -> Option<Vec<u8>> {
        let end = offset.checked_add(len as u64).filter(|&end| end <= self.size)?;
        let numbers = offset / BLOCK_BYTES..end.div_ceil(BLOCK_BYTES);
        if numbers.end - numbers.start > MAX_BLOCKS as u64 {
            return None;
        }
        let mut wanted = self.wanted.borrow_mut();
        for number in numbers.clone().filter(|number| !self.blocks.contains_key(number)) {
            if self.blocks.len() + wanted.len() < MAX_BLOCKS {
                wanted.insert(number);
                self.missed.set(true);
            }
        }
        let mut bytes = Vec::new();
        for number in numbers {
            let (block, start) = (self.blocks.get(&number)?.as_ref()?, number * BLOCK_BYTES);
            let within = offset.saturating_sub(start) as usize..(end - start).min(BLOCK_BYTES) as usize;
            bytes.extend_from_slice(&block[within]);
        }
        Some(bytes)
    }

    /// The offset and bytes of the 512-byte sector that starts `back` sectors before the end.
    pub fn sector_from_end(&self, back: u64) -> Option<(u64, Vec<u8>)> {
        let offset = (self.size / SECTOR as u64).checked_sub(back)? * SECTOR as u64;
        Some((offset, self.bytes(offset, SECTOR)?))
    }

    /// Whether any block that was asked for could not be read.
    pub fn has_errors(&self) -> bool {
        self.blocks.values().any(Option::is_none)
    }

    /// Runs `parse` on each of `parsers` until it has all that it asks for.
    pub async fn run<P, T>(
        &mut self,
        runtime: &Runtime,
        node: &Node,
        parsers: &[P],
        parse: impl Fn(&P, &Self) -> T,
    ) -> Result<Vec<T>, IoError> {
        let mut results: Vec<Option<T>> = parsers.iter().map(|_| None).collect();
        for round in 1..=MAX_ROUNDS {
            for (parser, result) in parsers.iter().zip(&mut results).filter(|(_, result)| result.is_none()) {
                let parsed = parse(parser, self);
                *result = (!self.missed.take() || round == MAX_ROUNDS).then_some(parsed);
            }
            if results.iter().all(Option::is_some) {
                break;
            }
            self.fetch(runtime, node).await?;
        }
        Ok(results.into_iter().flatten().collect())
    }

    /// Reads what is wanted. A bad sector costs only its own block.
    async fn fetch(&mut self, runtime: &Runtime, node: &Node) -> Result<(), IoError> {
        let mut runs: Vec<Span> = Vec::new();
        for offset in self.wanted.take().into_iter().map(|number| number * BLOCK_BYTES) {
            let len = BLOCK_BYTES.min(self.size - offset);
            match runs.last_mut() {
                Some(run) if run.end() == offset && run.len < MAX_RUN_BLOCKS * BLOCK_BYTES => run.len += len,
                _ => runs.push(Span::new(offset, len)),
            }
        }
        while !runs.is_empty() {
            let reads = runs.drain(..).map(|run| {
                let (inner, node) = (runtime.clone(), node.clone());
                (
                    run,
                    runtime.spawn(async move { node.read_bytes(&inner, run.offset, run.len as usize).await }),
                )
            });
            for (run, read) in reads.collect::<Vec<_>>() {
                let first = run.offset / BLOCK_BYTES;
                match read.await {
                    Ok(bytes) => {
                        self.blocks.extend((first..).zip(bytes.chunks(BLOCK).map(|b| Some(b.to_vec()))))
                    }
                    Err(error @ (IoError::Gone | IoError::Offline)) => return Err(error),
                    Err(_) if run.len <= BLOCK_BYTES => drop(self.blocks.insert(first, None)),
                    Err(_) => runs.extend(
                        (run.offset..run.end())
                            .step_by(BLOCK)
                            .map(|at| Span::new(at, BLOCK_BYTES.min(run.end() - at))),
                    ),
                }
            }
        }
        Ok(())
    }

    /// The unit in which partition tables on it count.
    pub fn sector_bytes(&self) -> u64 {
        self.sector_bytes.into()
    }
}
