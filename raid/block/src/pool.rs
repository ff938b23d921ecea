//! A fixed arena of I/O memory, handed out by a buddy allocator.

use alloc::alloc::{Layout, alloc_zeroed, dealloc, handle_alloc_error};
use alloc::boxed::Box;
use alloc::rc::Rc;
use core::cell::{Cell, RefCell};
use core::ptr::NonNull;

use crate::{BLOCK, Buf, Epoch, MAX_TRANSFER};

const TOP_ORDER: u8 = (MAX_TRANSFER / BLOCK).ilog2() as u8;
const NONE: u32 = u32::MAX;

/// The state of one page. Only the first page of a run has a meaningful one.
#[derive(Default)]
pub(crate) struct Page {
    pub(crate) refs: Cell<u32>,
    /// Guards the run's bytes.
    pub(crate) borrow: RefCell<()>,
    /// The run that holds the bytes: this one, unless a [`Fence`](crate::Fence) has moved them.
    pub(crate) home: Cell<u32>,
    /// In a run that bytes were moved to, the run that they came from.
    pub(crate) former_home: Cell<u32>,
    pub(crate) moved_at: Cell<Epoch>,
    pub(crate) fences: Cell<u32>,
    order: Cell<u8>,
    free: Cell<bool>,
    next: Cell<u32>,
    previous: Cell<u32>,
}

/// Invariant: `base` points at `pages.len()` pages that nothing else uses while the arena lives.
pub(crate) struct Arena {
    pub(crate) base: NonNull<u8>,
    pub(crate) pages: Box<[Page]>,
    heads: [Cell<u32>; TOP_ORDER as usize + 1],
    free_pages: Cell<usize>,
    pub(crate) epoch: Cell<Epoch>,
    /// Set if the memory came from the heap and must go back.
    allocation: Option<(NonNull<u8>, Layout)>,
}

/// A handle to a pool. An empty pool is the signal to stop reading from the network.
#[derive(Clone)]
pub struct BufPool(pub(crate) Rc<Arena>);

impl BufPool {
    /// Takes `bytes`, rounded up to a multiple of [`MAX_TRANSFER`], from the heap.
    pub fn new(bytes: usize) -> Self {
        let bytes = bytes.max(1).next_multiple_of(MAX_TRANSFER);
        // Aligning by hand lets a host allocator supply zero pages without touching them.
        let layout = Layout::array::<u8>(bytes + BLOCK).expect("a pool fits in memory");
        // SAFETY: the layout is not empty.
        let start =
            NonNull::new(unsafe { alloc_zeroed(layout) }).unwrap_or_else(|| handle_alloc_error(layout));
        // SAFETY: the offset is under one page, which the layout has to spare.
        let base = unsafe { start.add(start.align_offset(BLOCK)) };
        Self::over(base, bytes, Some((start, layout)))
    }

    /// Uses the whole multiples of [`MAX_TRANSFER`] that fit in `memory` once it is page-aligned.
    pub fn from_static(memory: &'static mut [u8]) -> Self {
        let skip = memory.as_ptr().align_offset(BLOCK).min(memory.len());
        let memory = &mut memory[skip..];
        let bytes = memory.len() / MAX_TRANSFER * MAX_TRANSFER;
        Self::over(NonNull::from(memory).cast(), bytes, None)
    }

    fn over(base: NonNull<u8>, bytes: usize, allocation: Option<(NonNull<u8>, Layout)>) -> Self {
        let count = bytes / BLOCK;
        let arena = Arena {
            base,
            pages: (0..count).map(|_| Page::default()).collect(),
            heads: core::array::from_fn(|_| Cell::new(NONE)),
            free_pages: Cell::new(count),
            epoch: Cell::default(),
            allocation,
        };
        for first in (0..count as u32).step_by(1 << TOP_ORDER).rev() {
            arena.link(first, TOP_ORDER);
        }
        Self(Rc::new(arena))
    }

    /// A page-aligned, contiguous buffer of `len` bytes, holding whatever its last user left.
    ///
    /// `None` if the pool is too full just now, or `len` is over [`MAX_TRANSFER`].
    #[inline]
    pub fn take(&self, len: usize) -> Option<Buf> {
        let arena = &*self.0;
        let wanted = len.div_ceil(BLOCK).next_power_of_two().ilog2() as u8;
        let mut order = (wanted..=TOP_ORDER).find(|&order| arena.heads[order as usize].get() != NONE)?;
        let first = arena.heads[order as usize].get();
        arena.unlink(first);
        while order > wanted {
            order -= 1;
            arena.link(first + (1 << order), order);
        }
        arena.pages[first as usize].order.set(wanted);
        arena.free_pages.set(arena.free_pages.get() - (1 << wanted));
        Some(Buf::new(self.0.clone(), first, len as u32))
    }

    pub fn capacity(&self) -> usize {
        self.0.pages.len() * BLOCK
    }

    pub fn free_bytes(&self) -> usize {
        self.0.free_pages.get() * BLOCK
    }
}

impl Arena {
    fn link(&self, first: u32, order: u8) {
        let page = &self.pages[first as usize];
        let next = self.heads[order as usize].replace(first);
        page.order.set(order);
        page.free.set(true);
        page.next.set(next);
        page.previous.set(NONE);
        if next != NONE {
            self.pages[next as usize].previous.set(first);
        }
    }

    fn unlink(&self, first: u32) {
        let page = &self.pages[first as usize];
        let (next, previous) = (page.next.get(), page.previous.get());
        page.free.set(false);
        match previous {
            NONE => self.heads[page.order.get() as usize].set(next),
            _ => self.pages[previous as usize].next.set(next),
        }
        if next != NONE {
            self.pages[next as usize].previous.set(previous);
        }
    }

    pub(crate) fn run_bytes(&self, first: u32) -> usize {
        BLOCK << self.pages[first as usize].order.get()
    }

    pub(crate) fn release(&self, mut first: u32) {
        let mut order = self.pages[first as usize].order.get();
        self.free_pages.set(self.free_pages.get() + (1 << order));
        while order < TOP_ORDER {
            let buddy = first ^ (1 << order);
            let page = &self.pages[buddy as usize];
            if !page.free.get() || page.order.get() != order {
                break;
            }
            self.unlink(buddy);
            first = first.min(buddy);
            order += 1;
        }
        self.link(first, order);
    }
}

impl Drop for Arena {
    fn drop(&mut self) {
        if let Some((start, layout)) = self.allocation {
            // SAFETY: `new` allocated it with this layout, and each `Buf` keeps the arena alive.
            unsafe { dealloc(start.as_ptr(), layout) };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use alloc::vec::Vec;

    #[test]
    fn buffers_are_disjoint_and_coalesce_when_dropped() {
        let pool = BufPool::new(2 * MAX_TRANSFER);
        let sizes = [512, 4096, 12288, 65536, 200_000].into_iter().cycle();
        let held: Vec<Buf> = sizes.map_while(|len| pool.take(len)).collect();
        held.iter().enumerate().for_each(|(i, buf)| buf.write().fill(i as u8));
        for (i, buf) in held.iter().enumerate() {
            assert_eq!(buf.address() % BLOCK, 0);
            assert!(buf.read().iter().all(|&byte| byte == i as u8));
        }
        assert!(pool.take(MAX_TRANSFER).is_none());
        drop(held);
        let whole = [pool.take(MAX_TRANSFER), pool.take(MAX_TRANSFER)];
        assert!(whole.iter().all(Option::is_some));
        assert_eq!(pool.free_bytes(), 0);
    }

    #[test]
    fn a_slice_keeps_its_run_and_oversize_is_refused() {
        let pool = BufPool::new(MAX_TRANSFER);
        assert!(pool.take(MAX_TRANSFER + 1).is_none());
        let slice = pool.take(MAX_TRANSFER).unwrap().slice(512..1024);
        assert!(slice.is_unique() && pool.take(1).is_none());
        drop(slice);
        assert_eq!(pool.free_bytes(), MAX_TRANSFER);
    }
}
