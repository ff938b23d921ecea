//! Shared views of pool memory, which pass from the wire to the disks without a copy.

use alloc::rc::Rc;
use core::cell::{Ref, RefMut};
use core::fmt;
use core::ops::Range;

use crate::BLOCK;
use crate::pool::{Arena, Page};

/// A counted reference to contiguous bytes in a [`BufPool`](crate::BufPool).
///
/// Clones and slices share the bytes, and the memory returns to the pool with the last of them. So
/// a driver that holds a clone while a device may write keeps the memory from being reused.
/// [`read`](Self::read) and [`write`](Self::write) follow `RefCell`'s rules across *all* slices of
/// one allocation; do not hold either across an `await`.
pub struct Buf {
    pub(crate) arena: Rc<Arena>,
    pub(crate) first_page: u32,
    /// Invariant: `start + len` is within the run that begins at `first_page`.
    start: u32,
    len: u32,
}

impl Buf {
    #[inline]
    pub(crate) fn new(arena: Rc<Arena>, first_page: u32, len: u32) -> Self {
        arena.pages[first_page as usize].refs.set(1);
        arena.pages[first_page as usize].home.set(first_page);
        Self { arena, first_page, start: 0, len }
    }

    #[inline]
    pub(crate) fn page(&self) -> &Page {
        &self.arena.pages[self.first_page as usize]
    }

    #[inline]
    fn pointer(&self) -> *mut u8 {
        self.arena.base.as_ptr().wrapping_add(self.page().home.get() as usize * BLOCK + self.start as usize)
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len as usize
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The address of the first byte. The kernel maps memory one to one, so devices can use it.
    #[inline]
    pub fn address(&self) -> usize {
        self.pointer().expose_provenance()
    }

    /// Whether no other clone or slice of the allocation exists.
    pub fn is_unique(&self) -> bool {
        self.page().refs.get() == 1
    }

    /// The pool memory that this view keeps in use, however short the view is.
    pub fn pinned_bytes(&self) -> usize {
        self.arena.run_bytes(self.first_page)
    }

    /// Panics if `range` is out of bounds.
    #[inline]
    pub fn slice(&self, range: Range<usize>) -> Self {
        assert!(range.start <= range.end && range.end <= self.len());
        let mut slice = self.clone();
        slice.start += range.start as u32;
        slice.len = range.len() as u32;
        slice
    }

    /// Takes in `next` if it continues this view in the same allocation, and says whether it did.
    #[inline]
    pub fn try_join(&mut self, next: &Self) -> bool {
        let joins = Rc::ptr_eq(&self.arena, &next.arena)
            && self.first_page == next.first_page
            && self.start + self.len == next.start;
        if joins {
            self.len += next.len;
        }
        joins
    }

    #[inline]
    pub fn read(&self) -> Ref<'_, [u8]> {
        // SAFETY: the bytes lie in a run that `self` keeps allocated, and the borrow excludes writers.
        Ref::map(self.page().borrow.borrow(), |()| unsafe {
            core::slice::from_raw_parts(self.pointer(), self.len())
        })
    }

    #[inline]
    pub fn write(&self) -> RefMut<'_, [u8]> {
        RefMut::map(self.page().borrow.borrow_mut(), |()| {
            // SAFETY: the bytes lie in a run that `self` keeps allocated, and the borrow is exclusive.
            unsafe { core::slice::from_raw_parts_mut(self.pointer(), self.len()) }
        })
    }

    /// Lends `self` for writing and `source` for reading at once, even if they are slices of one
    /// allocation. Panics if they overlap.
    #[inline]
    pub fn write_from(&self, source: &Self, work: impl FnOnce(&mut [u8], &[u8])) {
        let mut target = self.write();
        if !core::ptr::eq(self.page(), source.page()) {
            return work(&mut target, &source.read());
        }
        assert!(self.start + self.len <= source.start || source.start + source.len <= self.start);
        // SAFETY: `source` keeps its bytes allocated, they are apart from `target`, and the borrow
        // that `target` holds keeps everyone else off the whole run.
        work(&mut target, unsafe { core::slice::from_raw_parts(source.pointer(), source.len()) });
    }
}

impl Clone for Buf {
    #[inline]
    fn clone(&self) -> Self {
        let refs = &self.page().refs;
        refs.set(refs.get() + 1);
        Self { arena: self.arena.clone(), ..*self }
    }
}

impl Drop for Buf {
    #[inline]
    fn drop(&mut self) {
        let refs = &self.page().refs;
        refs.set(refs.get() - 1);
        if refs.get() == 0 {
            self.arena.end_views(self.first_page);
        }
    }
}

impl fmt::Debug for Buf {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Buf({} bytes)", self.len)
    }
}
