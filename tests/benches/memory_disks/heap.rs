//! The kernel's heap for small objects, and the host's for disks and pools.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::UnsafeCell;
use std::ptr::{NonNull, null_mut};

use cairn_kernel::heap::Heap;

const SMALL_BYTES: usize = 64 << 10;
const REGION: Layout = match Layout::from_size_align(256 << 20, 4096) {
    Ok(layout) => layout,
    Err(_) => unreachable!(),
};

struct Allocator(UnsafeCell<(Heap, bool)>);

// SAFETY: the benchmark has one thread.
unsafe impl Sync for Allocator {}

#[global_allocator]
static ALLOCATOR: Allocator = Allocator(UnsafeCell::new((Heap::empty(), false)));

// SAFETY: a block goes back to the allocator that its size chose, and neither calls this one.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if layout.size() > SMALL_BYTES {
            // SAFETY: the layout is not empty. Untouched zeros keep the disks sparse.
            return unsafe { System.alloc_zeroed(layout) };
        }
        // SAFETY: there is one thread, and no other reference.
        let (heap, has_region) = unsafe { &mut *self.0.get() };
        if !std::mem::replace(has_region, true) {
            // SAFETY: the region is fresh and page-aligned.
            unsafe { heap.add_region(System.alloc(REGION), REGION.size()) };
        }
        heap.allocate(layout).map_or(null_mut(), NonNull::as_ptr)
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller vouches for the layout, and the block has its size.
        unsafe {
            let block = self.alloc(layout);
            if layout.size() <= SMALL_BYTES && !block.is_null() {
                block.write_bytes(0, layout.size());
            }
            block
        }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the block came from `alloc` with this layout.
        unsafe {
            match layout.size() > SMALL_BYTES {
                true => System.dealloc(block, layout),
                false => (*self.0.get()).0.free(NonNull::new_unchecked(block), layout),
            }
        }
    }
}
