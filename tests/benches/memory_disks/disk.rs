//! A disk that is a sparse mapping of memory.

use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
use std::collections::VecDeque;

use cairn_block::{Ccb, CcbDone, Disk, DiskInfo, DiskOp, Instant, MAX_TRANSFER};

pub struct MemoryDisk {
    bytes: Vec<u8>,
    queue: VecDeque<Ccb>,
}

impl MemoryDisk {
    pub fn new(bytes: u64) -> Self {
        let bytes = vec![0; bytes as usize];
        let start = bytes.as_ptr().wrapping_add(bytes.as_ptr().align_offset(4096));
        // The appliance maps its memory in large pages too.
        // SAFETY: the range is ours, and the advice leaves its contents alone.
        unsafe { libc::madvise(start.cast_mut().cast(), bytes.len() - 4096, libc::MADV_HUGEPAGE) };
        Self { bytes, queue: VecDeque::new() }
    }
}

impl Disk for MemoryDisk {
    fn info(&self) -> DiskInfo {
        DiskInfo {
            size_bytes: self.bytes.len() as u64,
            logical_sector_bytes: 4096,
            max_transfer_bytes: MAX_TRANSFER as u32,
            max_segments: 64,
            ..DiskInfo::default()
        }
    }

    fn submit(&mut self, ccb: Ccb, _: Instant) -> Result<(), Ccb> {
        // Like a real disk, it starts on a command while the CPU does something else.
        for line in self.bytes[ccb.span.offset as usize..ccb.span.end() as usize].chunks(64).take(16) {
            // SAFETY: every x86-64 has the instruction, and it only gives a hint.
            unsafe { _mm_prefetch::<_MM_HINT_T1>(line.as_ptr().cast()) };
        }
        self.queue.push_back(ccb);
        Ok(())
    }

    fn poll(&mut self, _: Instant) -> Option<CcbDone> {
        let ccb = self.queue.pop_front()?;
        let mut offset = ccb.span.offset as usize;
        for segment in &ccb.segments {
            let stored = &mut self.bytes[offset..offset + segment.len()];
            match ccb.op {
                DiskOp::Write => stored.copy_from_slice(&segment.read()),
                _ => segment.write().copy_from_slice(stored),
            }
            offset += segment.len();
        }
        Some(CcbDone { tag: ccb.tag, result: Ok(()) })
    }

    fn is_gone(&self) -> bool {
        false
    }
}
