//! Memory for outgoing frames of any size, handed out and taken back in a circle.

use alloc::collections::VecDeque;

/// Frames start on a cache line.
const ALIGNMENT: usize = 64;

/// Deals only in offsets; the driver owns the bytes.
pub struct TransmitArena {
    bytes: usize,
    /// Where each frame in flight starts, oldest first, and whether it has been sent.
    frames: VecDeque<(usize, bool)>,
    oldest_ticket: u16,
    end: usize,
}

impl TransmitArena {
    pub fn new(bytes: usize) -> Self {
        Self { bytes, frames: VecDeque::new(), oldest_ticket: 0, end: 0 }
    }

    /// Where a frame of `len` bytes would go.
    #[inline]
    pub fn place(&self, len: usize) -> Option<usize> {
        match self.frames.front() {
            _ if self.frames.len() >= u16::MAX.into() => None,
            // An empty arena starts over, which keeps light traffic in the cache.
            None => (len <= self.bytes).then_some(0),
            Some(&(oldest, _)) if oldest >= self.end => (self.end + len <= oldest).then_some(self.end),
            Some(_) if self.end + len <= self.bytes => Some(self.end),
            Some(&(oldest, _)) => (len <= oldest).then_some(0),
        }
    }

    /// The offset of room for a frame, and the ticket with which to give it back.
    #[inline]
    pub fn take(&mut self, len: usize) -> Option<(usize, u16)> {
        let len = len.max(1);
        let (start, ticket) = (self.place(len)?, self.oldest_ticket.wrapping_add(self.frames.len() as u16));
        self.frames.push_back((start, false));
        self.end = (start + len).next_multiple_of(ALIGNMENT);
        Some((start, ticket))
    }

    /// Frames may come back in any order.
    #[inline]
    pub fn release(&mut self, ticket: u16) {
        if let Some((_, sent)) = self.frames.get_mut(ticket.wrapping_sub(self.oldest_ticket).into()) {
            *sent = true;
        }
        while self.frames.pop_front_if(|(_, sent)| *sent).is_some() {
            self.oldest_ticket = self.oldest_ticket.wrapping_add(1);
        }
    }

    pub fn clear(&mut self) {
        self.frames.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use alloc::vec::Vec;

    #[test]
    fn frames_in_flight_never_overlap_across_the_ticket_wrap() {
        const BYTES: usize = 1 << 16;
        let mut arena = TransmitArena::new(BYTES);
        let mut held: Vec<(u16, usize, usize)> = Vec::new();
        for step in 0..200_000usize {
            let len = 1 + step * 7919 % 9000;
            let (start, ticket) = loop {
                match arena.take(len) {
                    Some(taken) => break taken,
                    None => arena.release(held.swap_remove(step % held.len()).0),
                }
            };
            assert!(start + len <= BYTES);
            assert!(held.iter().all(|&(_, from, to)| to <= start || start + len <= from), "step {step}");
            held.push((ticket, start, start + len));
        }
    }
}
