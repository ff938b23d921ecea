//! A virtqueue with its doorbell, batched notifications and a cookie for each request.
//!
//! Indirect descriptors stay off because `VirtQueue` allocates for each, and EVENT_IDX because its
//! comparison misses a kick where the 16-bit index wraps. The plain flags suppress as well.

use alloc::alloc::{Layout, alloc_zeroed, dealloc};
use alloc::boxed::Box;
use alloc::vec;
use core::mem::MaybeUninit;
use core::ptr::{NonNull, with_exposed_provenance_mut};
use core::sync::atomic::{Ordering, fence};

use cairn_block::Buf;
use virtio_drivers::queue::VirtQueue;
use virtio_drivers::transport::Transport;
use virtio_drivers::{BufferDirection, Hal, PAGE_SIZE, PhysAddr};

use super::transport::PciTransport;
use crate::error::Error;
use crate::memory::{Dma, Registers};

/// The most descriptors in one request.
pub const MAX_CHAIN: usize = 66;

/// Rings come from the heap, because `Hal` has no `self` through which to reach the platform.
struct IdentityHal;

fn ring_layout(pages: usize) -> Layout {
    Layout::from_size_align(pages.max(1) * PAGE_SIZE, PAGE_SIZE).expect("a ring is a few pages")
}

// SAFETY: allocations are fresh, zeroed and page-aligned, and `Platform` promises that an address
// is the same to a device as to us.
unsafe impl Hal for IdentityHal {
    fn dma_alloc(pages: usize, _: BufferDirection) -> (PhysAddr, NonNull<u8>) {
        // SAFETY: the layout is not empty.
        let memory = unsafe { alloc_zeroed(ring_layout(pages)) };
        (memory.expose_provenance() as PhysAddr, NonNull::new(memory).unwrap_or(NonNull::dangling()))
    }

    unsafe fn dma_dealloc(_: PhysAddr, memory: NonNull<u8>, pages: usize) -> i32 {
        // SAFETY: the caller passes what `dma_alloc` returned for this size.
        unsafe { dealloc(memory.as_ptr(), ring_layout(pages)) };
        0
    }

    unsafe fn mmio_phys_to_virt(_: PhysAddr, _: usize) -> NonNull<u8> {
        unreachable!("only virtio-drivers' own transports map registers")
    }

    #[inline]
    unsafe fn share(buffer: NonNull<[u8]>, _: BufferDirection) -> PhysAddr {
        buffer.cast::<u8>().as_ptr().expose_provenance() as PhysAddr
    }

    #[inline]
    unsafe fn unshare(_: PhysAddr, _: NonNull<[u8]>, _: BufferDirection) {}
}

/// A request's buffers: first those that the device reads, then those that it writes.
pub struct Chain {
    /// Invariant: the first `len` are initialised, and each is a non-empty range of live memory.
    parts: [MaybeUninit<*mut [u8]>; MAX_CHAIN],
    len: usize,
    readable: usize,
}

impl Chain {
    #[inline]
    pub fn new() -> Self {
        Self { parts: [const { MaybeUninit::uninit() }; MAX_CHAIN], len: 0, readable: 0 }
    }

    #[inline]
    fn push(&mut self, address: usize, len: usize, device_writes: bool) {
        assert!(len > 0 && (device_writes || self.readable == self.len));
        let start = with_exposed_provenance_mut(address);
        self.parts[self.len].write(core::ptr::slice_from_raw_parts_mut(start, len));
        self.len += 1;
        self.readable += usize::from(!device_writes);
    }

    #[inline]
    pub fn readable(&mut self, memory: &Dma, offset: usize, len: usize) {
        self.push(memory.bytes(offset, len).as_ptr().expose_provenance(), len, false);
    }

    #[inline]
    pub fn writable(&mut self, memory: &Dma, offset: usize, len: usize) {
        self.push(memory.bytes(offset, len).as_ptr().expose_provenance(), len, true);
    }

    #[inline]
    pub fn data(&mut self, segments: &[Buf], device_writes: bool) {
        segments.iter().for_each(|segment| self.push(segment.address(), segment.len(), device_writes));
    }
}

/// `VirtQueue`'s size is a constant, and the device's limit is not.
enum Queue {
    Large(Box<VirtQueue<IdentityHal, 256>>),
    Medium(Box<VirtQueue<IdentityHal, 64>>),
    Small(Box<VirtQueue<IdentityHal, 4>>),
}

macro_rules! with_queue {
    ($any:expr, $queue:ident => $body:expr) => {
        match $any {
            Queue::Large($queue) => $body,
            Queue::Medium($queue) => $body,
            Queue::Small($queue) => $body,
        }
    };
}

#[derive(Clone, Copy, Default)]
struct Pending {
    cookie: u16,
    /// 0 if no request starts at this descriptor.
    descriptors: u16,
}

/// Its owner keeps every buffer alive until the request is popped or the device is reset, and
/// drops the ring only after a reset.
pub struct Ring {
    queue: Queue,
    pending: Box<[Pending]>,
    doorbell: Registers,
    index: u16,
    unannounced: bool,
    interrupts_on: bool,
}

impl Ring {
    /// Sets up queue `index` with at most `limit` descriptors, and with interrupts off.
    pub fn new(transport: &mut PciTransport, index: u16, limit: u32) -> Result<Self, Error> {
        fn make<const SIZE: usize>(
            transport: &mut PciTransport,
            index: u16,
        ) -> Result<Box<VirtQueue<IdentityHal, SIZE>>, Error> {
            VirtQueue::new(transport, index, false, false).map(Box::new).map_err(|error| match error {
                virtio_drivers::Error::DmaError => Error::NoMemory,
                _ => Error::Unsupported("a queue that is missing, tiny or still in use"),
            })
        }
        let mut queue = match transport.max_queue_size(index).min(limit) {
            256.. => Queue::Large(make(transport, index)?),
            64.. => Queue::Medium(make(transport, index)?),
            _ => Queue::Small(make(transport, index)?),
        };
        with_queue!(&mut queue, queue => queue.set_dev_notify(false));
        let pending = vec![Pending::default(); with_queue!(&queue, queue => queue.available_desc())].into();
        let doorbell = transport.doorbell(index)?;
        Ok(Self { queue, pending, doorbell, index, unannounced: false, interrupts_on: false })
    }

    pub fn size(&self) -> usize {
        self.pending.len()
    }

    #[inline]
    pub fn free_descriptors(&self) -> usize {
        with_queue!(&self.queue, queue => queue.available_desc())
    }

    /// Queues a request, if there is room.
    #[inline]
    pub fn push(&mut self, cookie: u16, chain: &mut Chain) -> bool {
        let parts = chain.parts.as_mut_ptr();
        // SAFETY: by `Chain`'s invariant these are initialised pointers to live memory, laid out as
        // references are. `add` takes only their addresses, and our owner keeps the memory alive.
        let added = unsafe {
            let inputs = core::slice::from_raw_parts(parts.cast::<&[u8]>(), chain.readable);
            let outputs = parts.add(chain.readable).cast::<&mut [u8]>();
            let outputs = core::slice::from_raw_parts_mut(outputs, chain.len - chain.readable);
            with_queue!(&mut self.queue, queue => queue.add(inputs, outputs))
        };
        let Ok(head) = added else { return false };
        self.pending[usize::from(head)] = Pending { cookie, descriptors: chain.len as u16 };
        self.unannounced = true;
        true
    }

    /// Rings the doorbell for everything pushed, unless the device is already looking.
    #[inline]
    pub fn kick(&mut self) {
        if core::mem::take(&mut self.unannounced) {
            // The device must see the new index before we read its flag, or each waits for the other.
            fence(Ordering::SeqCst);
            if with_queue!(&self.queue, queue => queue.should_notify()) {
                self.doorbell.write(0, self.index);
            }
        }
    }

    /// The cookie of the next finished request, and how many bytes the device wrote. A device that
    /// names a request it was never sent stalls the ring, and so meets the deadline.
    #[inline]
    pub fn pop(&mut self) -> Option<(u16, usize)> {
        static STAND_INS: [&[u8]; MAX_CHAIN] = [&[0]; MAX_CHAIN];
        if core::mem::take(&mut self.interrupts_on) {
            with_queue!(&mut self.queue, queue => queue.set_dev_notify(false));
        }
        let (head, Pending { cookie, descriptors }) = self.peek()?;
        let buffers = &STAND_INS[..descriptors.into()];
        let written = with_queue!(&mut self.queue, queue => {
            // SAFETY: `pop_used` wants the original buffers only to count them and to pass them to
            // `unshare`, which ignores them. The count is the original one.
            unsafe { queue.pop_used(head, buffers, &mut []) }
        });
        self.pending[usize::from(head)].descriptors = 0;
        Some((cookie, written.ok()? as usize))
    }

    #[inline]
    fn peek(&self) -> Option<(u16, Pending)> {
        let head = with_queue!(&self.queue, queue => queue.peek_used())?;
        self.pending.get(usize::from(head)).filter(|pending| pending.descriptors > 0).map(|&p| (head, p))
    }

    /// Turns interrupts on until the next `pop`. False if a request has finished already.
    pub fn prepare_to_sleep(&mut self) -> bool {
        self.interrupts_on = true;
        with_queue!(&mut self.queue, queue => queue.set_dev_notify(true));
        // The device must see the flag before we read its index, or a completion goes unannounced.
        fence(Ordering::SeqCst);
        self.peek().is_none()
    }
}
