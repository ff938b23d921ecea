//! Limits on memory that give the memory back by themselves.

use alloc::rc::Rc;
use core::cell::Cell;

pub struct Meter {
    used: Rc<Cell<usize>>,
    limit: usize,
}

/// Counts against its meter until it is dropped.
pub struct Claim {
    used: Rc<Cell<usize>>,
    bytes: usize,
}

impl Meter {
    pub fn new(limit: usize) -> Self {
        Self { used: Rc::default(), limit }
    }

    pub fn is_empty(&self) -> bool {
        self.used.get() == 0
    }

    /// A first claim is granted whatever its size, so that no limit can stop all progress.
    #[inline]
    pub fn claim(&self, bytes: usize) -> Option<Claim> {
        let used = self.used.get();
        (used == 0 || used + bytes <= self.limit).then(|| {
            self.used.set(used + bytes);
            Claim { used: self.used.clone(), bytes }
        })
    }
}

impl Drop for Claim {
    #[inline]
    fn drop(&mut self) {
        self.used.set(self.used.get() - self.bytes);
    }
}
