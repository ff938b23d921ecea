//! How much of the buffer pool one connection may hold.
//!
//! A client that stops reading keeps what it holds for as long as it likes. So a connection may
//! hold only as much as it leaves for the others, and each may always have a small share.

use cairn_block::{BLOCK, Buf, BufPool, MAX_TRANSFER};

/// NBD's part of the pool is one in this many. The rest is for write caches and other protocols.
const POOL_FRACTION: usize = 3;
const MIN_SHARE_BYTES: usize = 32 << 10;
const MAX_SHARE_BYTES: usize = 32 << 20;

pub struct Budget {
    pool: BufPool,
    limit_bytes: usize,
    held_bytes: usize,
}

/// One connection's part of the [`Budget`].
#[derive(Default)]
pub struct Share {
    held_bytes: usize,
}

impl Share {
    pub fn is_empty(&self) -> bool {
        self.held_bytes == 0
    }
}

#[inline]
fn cost(len: usize) -> usize {
    len.next_multiple_of(BLOCK)
}

impl Budget {
    pub fn new(pool: BufPool) -> Self {
        Self { limit_bytes: pool.capacity() / POOL_FRACTION, pool, held_bytes: 0 }
    }

    /// How much more `share` may take.
    #[inline]
    pub fn room(&self, share: &Share) -> usize {
        let allowance =
            self.limit_bytes.saturating_sub(self.held_bytes).clamp(MIN_SHARE_BYTES, MAX_SHARE_BYTES);
        allowance.saturating_sub(share.held_bytes) / BLOCK * BLOCK
    }

    /// The length of the next piece of a transfer that has `left` bytes to go. `None` means that
    /// the connection should first finish something, rather than work in small pieces.
    #[inline]
    pub fn piece_bytes(&self, share: &Share, left: u64) -> Option<usize> {
        let (wanted, room) = (left.min(MAX_TRANSFER as u64) as usize, self.room(share));
        if wanted <= room { Some(wanted) } else { share.is_empty().then(|| 1 << room.ilog2()) }
    }

    /// A buffer of `len` bytes or, if the pool has no run that long, a whole number of blocks less.
    #[inline]
    pub fn take(&self, mut len: usize) -> Option<Buf> {
        loop {
            match self.pool.take(len) {
                None if len > BLOCK && self.pool.free_bytes() >= len => len = len.next_power_of_two() / 2,
                buf => return buf,
            }
        }
    }

    #[inline]
    pub fn charge(&mut self, share: &mut Share, len: usize) {
        share.held_bytes += cost(len);
        self.held_bytes += cost(len);
    }

    #[inline]
    pub fn refund(&mut self, share: &mut Share, len: usize) {
        share.held_bytes -= cost(len);
        self.held_bytes -= cost(len);
    }

    pub fn close(&mut self, share: Share) {
        self.held_bytes -= share.held_bytes;
    }
}
