//! A submission queue with its completion queue, and PRP lists (NVM Express 1.4, chapter 4).

use core::sync::atomic::{Ordering, fence};

use cairn_block::Buf;

use super::bits::{COMPLETION_BYTES, Completion, PAGE_BYTES, Submission};
use crate::context::Context;
use crate::error::Error;
use crate::memory::{Dma, Registers};

/// The submissions fill one page, and the completions are in the next.
pub const MAX_ENTRIES: usize = PAGE_BYTES / size_of::<Submission>();

/// The caller keeps fewer commands in flight than there are entries.
pub struct QueuePair {
    memory: Dma,
    pub entries: usize,
    tail_doorbell: Registers,
    head_doorbell: Registers,
    tail: usize,
    head: usize,
    phase: bool,
    unacknowledged: usize,
    /// How many completions may gather before the controller is told that they were taken.
    pub acknowledge_after: usize,
}

impl QueuePair {
    /// `doorbells` are those of all queues, `stride` bytes apart.
    pub fn new(
        context: &Context,
        doorbells: Registers,
        stride: usize,
        id: u16,
        entries: usize,
    ) -> Result<Self, Error> {
        let doorbell =
            |which: usize| doorbells.part((2 * usize::from(id) + which) * stride, size_of::<u32>());
        Ok(Self {
            memory: context.dma(2 * PAGE_BYTES)?,
            entries: entries.min(MAX_ENTRIES),
            tail_doorbell: doorbell(0)?,
            head_doorbell: doorbell(1)?,
            tail: 0,
            head: 0,
            phase: true,
            unacknowledged: 0,
            acknowledge_after: 1,
        })
    }

    pub fn submissions_address(&self) -> u64 {
        self.memory.address(0)
    }

    pub fn completions_address(&self) -> u64 {
        self.memory.address(PAGE_BYTES)
    }

    /// Empties both queues of a controller that has been disabled.
    pub fn clear(&mut self) {
        self.memory.bytes_mut(PAGE_BYTES, PAGE_BYTES).fill(0);
        (self.tail, self.head, self.phase, self.unacknowledged) = (0, 0, true, 0);
    }

    #[inline]
    pub fn push(&mut self, submission: Submission) {
        self.memory.write(self.tail * size_of::<Submission>(), submission);
        self.tail = if self.tail + 1 == self.entries { 0 } else { self.tail + 1 };
    }

    #[inline]
    pub fn kick(&mut self) {
        // The entries and their data must be in memory before the controller fetches them.
        fence(Ordering::Release);
        self.tail_doorbell.write32(0, self.tail as u32);
    }

    #[inline]
    pub fn peek(&self) -> Option<Completion> {
        let entry: Completion =
            self.memory.read(PAGE_BYTES + self.head * COMPLETION_BYTES + Completion::OFFSET);
        // The data is read only after the entry that announces it.
        fence(Ordering::Acquire);
        (entry.phase() == self.phase).then_some(entry)
    }

    /// The doorbell is rung once for a whole batch, when the queue is found empty.
    #[inline]
    pub fn pop(&mut self) -> Option<Completion> {
        let Some(entry) = self.peek() else {
            if self.unacknowledged >= self.acknowledge_after {
                self.unacknowledged = 0;
                self.head_doorbell.write32(0, self.head as u32);
            }
            return None;
        };
        self.head += 1;
        self.unacknowledged += 1;
        if self.head == self.entries {
            (self.head, self.phase) = (0, !self.phase);
        }
        Some(entry)
    }
}

/// The two data pointers for `segments`. Pages after the first go to `list`, by index; the second
/// pointer is `list_address` if there is more than one of them.
#[inline]
pub fn data_pointers(segments: &[Buf], list_address: u64, mut list: impl FnMut(usize, u64)) -> [u64; 2] {
    let (mut pointers, mut count) = ([0; 2], 0);
    for segment in segments {
        let (mut address, end) = (segment.address(), segment.address() + segment.len());
        while address < end {
            match count {
                0 | 1 => pointers[count] = address as u64,
                2 => {
                    list(0, core::mem::replace(&mut pointers[1], list_address));
                    list(1, address as u64);
                }
                _ => list(count - 1, address as u64),
            }
            count += 1;
            address = (address + 1).next_multiple_of(PAGE_BYTES);
        }
    }
    pointers
}

#[cfg(test)]
mod tests {
    use super::*;
    use alloc::vec::Vec;
    use cairn_block::{BufPool, MAX_TRANSFER};

    const LIST: u64 = 0x7000;

    fn describe(segments: &[Buf]) -> ([u64; 2], Vec<u64>) {
        let mut list = Vec::new();
        (data_pointers(segments, LIST, |index, page| list.insert(index, page)), list)
    }

    #[test]
    fn a_list_is_used_only_from_the_third_page() {
        let buf = BufPool::new(MAX_TRANSFER).take(MAX_TRANSFER).unwrap();
        let at = |offset: u64| buf.address() as u64 + offset;
        assert_eq!(describe(&[buf.slice(512..4096)]), ([at(512), 0], Vec::new()));
        assert_eq!(describe(&[buf.slice(3584..4608)]), ([at(3584), at(4096)], Vec::new()));
        let scattered = [buf.slice(512..8192), buf.slice(65536..66048)];
        assert_eq!(describe(&scattered), ([at(512), LIST], [at(4096), at(65536)].into()));
        assert_eq!(describe(core::slice::from_ref(&buf)).1.len(), 255);
    }
}
