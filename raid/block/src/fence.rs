//! Taking a buffer away from a device that cannot be stopped.
//!
//! A hung disk may carry out a read long after it was given up, by when the engine has filled the
//! same buffer from another disk. So the driver moves the allocation, with all its views, to other
//! pages, and keeps the old ones out of the pool for as long as the device might write to them.

use alloc::rc::Rc;

use crate::pool::Arena;
use crate::{BLOCK, Buf, BufPool};

/// A count of the moves in a pool.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Epoch(u32);

/// Keeps the pages that an allocation has left from being used again.
pub struct Fence {
    arena: Rc<Arena>,
    first_page: u32,
}

impl Buf {
    /// A driver notes this when it gives the buffer's [`address`](Self::address) to a device.
    #[inline]
    pub fn epoch(&self) -> Epoch {
        self.arena.epoch.get()
    }

    /// Whether an address taken at `epoch` is no longer this buffer's.
    #[inline]
    pub fn has_moved_since(&self, epoch: Epoch) -> bool {
        self.page().moved_at.get() > epoch
    }

    /// Moves the allocation away from where it was at `epoch`, contents and all, unless it has
    /// left already. `None` if the pool is too full just now, or the bytes are borrowed.
    pub fn fence(&self, epoch: Epoch) -> Option<Fence> {
        let (arena, page) = (&self.arena, self.page());
        if !self.has_moved_since(epoch) {
            let _exclusive = page.borrow.try_borrow_mut().ok()?;
            let next_epoch = Epoch(arena.epoch.get().0.checked_add(1)?);
            let new = BufPool(arena.clone()).take(self.pinned_bytes())?;
            let old = arena.base.as_ptr().wrapping_add(page.home.get() as usize * BLOCK);
            // SAFETY: both are whole runs of one size, the new one is fresh, and the old one is
            // borrowed exclusively.
            unsafe { old.copy_to_nonoverlapping(new.write().as_mut_ptr(), new.len()) };
            new.page().former_home.set(page.home.replace(new.first_page));
            // The run now belongs to this allocation, and must outlive the view that took it.
            new.page().refs.set(2);
            arena.epoch.set(next_epoch);
            page.moved_at.set(next_epoch);
        }
        page.fences.set(page.fences.get() + 1);
        Some(Fence { arena: arena.clone(), first_page: self.first_page })
    }
}

impl Arena {
    /// The last view of an allocation is gone.
    #[inline]
    pub(crate) fn end_views(&self, first: u32) {
        if self.pages[first as usize].home.get() == first {
            return self.release(first);
        }
        self.release_home(first);
        self.release_if_unfenced(first);
    }

    fn release_home(&self, first: u32) {
        let home = &self.pages[first as usize].home;
        self.release(home.replace(self.pages[home.get() as usize].former_home.get()));
    }

    fn release_if_unfenced(&self, first: u32) {
        let page = &self.pages[first as usize];
        if page.refs.get() == 0 && page.fences.get() == 0 {
            while page.home.get() != first {
                self.release_home(first);
            }
            self.release(first);
        }
    }
}

impl Drop for Fence {
    fn drop(&mut self) {
        let fences = &self.arena.pages[self.first_page as usize].fences;
        fences.set(fences.get() - 1);
        self.arena.release_if_unfenced(self.first_page);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::MAX_TRANSFER;

    #[test]
    fn every_view_moves_and_the_old_pages_stay_out_of_the_pool() {
        let pool = BufPool::new(MAX_TRANSFER);
        let whole = pool.take(2 * BLOCK).unwrap();
        whole.write().fill(7);
        let (half, epoch, old) = (whole.slice(BLOCK..2 * BLOCK), whole.epoch(), whole.address());
        let fences = [half.fence(epoch).unwrap(), whole.fence(epoch).unwrap()];
        assert!(whole.has_moved_since(epoch) && !whole.has_moved_since(whole.epoch()));
        assert!(whole.address() != old && half.address() == whole.address() + BLOCK);
        assert_eq!(pool.free_bytes(), MAX_TRANSFER - 4 * BLOCK, "one move serves both fences");

        let second = whole.fence(whole.epoch()).unwrap();
        assert!(whole.read().iter().all(|&byte| byte == 7));
        drop((whole, half, fences));
        assert_eq!(pool.free_bytes(), MAX_TRANSFER - 4 * BLOCK, "both former homes are fenced");
        drop(second);
        assert!(pool.take(MAX_TRANSFER).is_some());
    }

    #[test]
    fn a_full_pool_refuses_and_changes_nothing() {
        let pool = BufPool::new(MAX_TRANSFER);
        let buf = pool.take(MAX_TRANSFER).unwrap();
        let epoch = buf.epoch();
        assert!(buf.fence(epoch).is_none() && !buf.has_moved_since(epoch));
    }
}
