//! The heap: a free list for each size class, in front of one linked-list heap for each range of RAM.
//!
//! A freed block waits in its class for the next request of that size. So once a workload has
//! reached its peak, allocation takes constant time and never walks a linked list.

use core::alloc::Layout;
use core::ptr::NonNull;

/// As many as a memory map holds: the last to be added is usually the largest.
const MAX_REGIONS: usize = 128;
/// The alignment of every block, and the step between the smallest classes.
const GRAIN: usize = 16;
/// Past four grains, each doubling has four classes, which wastes under a fifth of a block.
const STEPS: usize = 4;
const MAX_CLASS_BYTES: usize = 64 << 10;
const CLASSES: usize = class_of(MAX_CLASS_BYTES) + 1;
const FOUR_GIB: usize = 1 << 32;

const fn class_of(bytes: usize) -> usize {
    let last_grain = bytes.saturating_sub(1) / GRAIN;
    let doublings = (last_grain | STEPS).ilog2() - STEPS.ilog2();
    doublings as usize * STEPS + (last_grain >> doublings)
}

const fn class_bytes(class: usize) -> usize {
    let doublings = (class / STEPS).saturating_sub(1);
    ((class - doublings * STEPS + 1) << doublings) * GRAIN
}

fn class_layout(class: usize) -> Layout {
    Layout::from_size_align(class_bytes(class), GRAIN).expect("classes are small")
}

#[inline]
fn class_for(layout: Layout) -> Option<usize> {
    (layout.size() <= MAX_CLASS_BYTES && layout.align() <= GRAIN).then(|| class_of(layout.size()))
}

/// Whole grains leave no sliver between blocks that is too small to be a hole.
fn padded(layout: Layout) -> Option<Layout> {
    Layout::from_size_align(layout.size().next_multiple_of(GRAIN), layout.align().max(GRAIN)).ok()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Usage {
    pub used_bytes: usize,
    /// Includes the blocks that wait in their classes.
    pub free_bytes: usize,
    /// Allocations and frees that went to a linked list.
    pub list_calls: u64,
}

type Link = Option<NonNull<u8>>;

pub struct Heap {
    /// Invariant: each links unused blocks of its class through their first words.
    free: [Link; CLASSES],
    waiting_bytes: usize,
    regions: [linked_list_allocator::Heap; MAX_REGIONS],
    region_count: usize,
    list_calls: u64,
}

impl Heap {
    pub const fn empty() -> Self {
        Self {
            free: [None; CLASSES],
            waiting_bytes: 0,
            regions: [const { linked_list_allocator::Heap::empty() }; MAX_REGIONS],
            region_count: 0,
            list_calls: 0,
        }
    }

    /// Regions added later are used first, so add them from low to high: devices may need the low ones.
    ///
    /// # Safety
    ///
    /// The memory is page-aligned, not empty, and belongs to the heap from now on.
    pub unsafe fn add_region(&mut self, start: *mut u8, bytes: usize) {
        if let Some(region) = self.regions.get_mut(self.region_count) {
            // SAFETY: the caller gives the memory away, and this region has had none.
            unsafe { region.init(start, bytes) };
            self.region_count += 1;
        }
    }

    #[inline]
    pub fn allocate(&mut self, layout: Layout) -> Option<NonNull<u8>> {
        match class_for(layout) {
            Some(class) => self.pop(class).or_else(|| self.carve(class_layout(class), usize::MAX)),
            None => self.carve(layout, usize::MAX),
        }
    }

    /// For devices with 32-bit addresses. `layout` is aligned to a page.
    pub fn allocate_below_4gib(&mut self, layout: Layout) -> Option<NonNull<u8>> {
        assert!(class_for(layout).is_none());
        self.carve(layout, FOUR_GIB)
    }

    /// # Safety
    ///
    /// `block` came from this heap with `layout`, and is not used again.
    #[inline]
    pub unsafe fn free(&mut self, block: NonNull<u8>, layout: Layout) {
        let Some(class) = class_for(layout) else {
            // SAFETY: a block without a class was carved with this layout.
            return unsafe { self.release(block, layout) };
        };
        // SAFETY: the block is unused, and has the size and alignment of at least one grain.
        unsafe { block.cast::<Link>().write(self.free[class].replace(block)) };
        self.waiting_bytes += class_bytes(class);
    }

    /// Whether a block that was allocated with `layout` can stand for one of `new_bytes`.
    #[inline]
    pub fn resizes_in_place(layout: Layout, new_bytes: usize) -> bool {
        new_bytes <= MAX_CLASS_BYTES && class_for(layout) == Some(class_of(new_bytes))
    }

    pub fn usage(&self) -> Usage {
        let regions = &self.regions[..self.region_count];
        Usage {
            used_bytes: regions.iter().map(|region| region.used()).sum::<usize>() - self.waiting_bytes,
            free_bytes: regions.iter().map(|region| region.free()).sum::<usize>() + self.waiting_bytes,
            list_calls: self.list_calls,
        }
    }

    #[inline]
    fn pop(&mut self, class: usize) -> Option<NonNull<u8>> {
        let block = self.free[class]?;
        // SAFETY: `free` put the link there.
        self.free[class] = unsafe { block.cast::<Link>().read() };
        self.waiting_bytes -= class_bytes(class);
        Some(block)
    }

    /// Takes memory under `limit` from a linked list. If there is none, the classes give back what
    /// they hold, the largest first because that frees the most for the least work.
    #[cold]
    fn carve(&mut self, layout: Layout, limit: usize) -> Option<NonNull<u8>> {
        let layout = padded(layout)?;
        loop {
            self.list_calls += 1;
            let regions = self.regions[..self.region_count].iter_mut().rev();
            let mut eligible = regions.filter(|region| region.top().addr() <= limit);
            if let Some(block) = eligible.find_map(|region| region.allocate_first_fit(layout).ok()) {
                return Some(block);
            }
            let class = self.free.iter().rposition(Option::is_some)?;
            while let Some(block) = self.pop(class) {
                // SAFETY: every block of a class was carved with that class's layout.
                unsafe { self.release(block, class_layout(class)) };
            }
        }
    }

    /// # Safety
    ///
    /// `block` came from `carve` with `layout`, and is not used again.
    #[cold]
    unsafe fn release(&mut self, block: NonNull<u8>, layout: Layout) {
        self.list_calls += 1;
        let mut regions = self.regions.iter_mut();
        let region = regions.find(|region| (region.bottom()..region.top()).contains(&block.as_ptr()));
        let (region, layout) = region.zip(padded(layout)).expect("a freed block is in the heap");
        // SAFETY: this region gave the block out, with the same padding.
        unsafe { region.deallocate(block, layout) };
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use alloc::vec::Vec;

    const REGION_BYTES: usize = 1 << 20;

    fn heap() -> Heap {
        let mut heap = Heap::empty();
        for _ in 0..2 {
            let layout = Layout::from_size_align(REGION_BYTES, 4096).unwrap();
            // SAFETY: the memory is new, and is never freed.
            unsafe { heap.add_region(alloc::alloc::alloc(layout), REGION_BYTES) };
        }
        heap
    }

    /// Fills blocks of the given sizes until the heap is full, then checks and frees them.
    fn cycle(heap: &mut Heap, sizes: impl Iterator<Item = usize>) -> usize {
        let layouts = sizes.map(|size| Layout::array::<u8>(size).unwrap());
        let blocks: Vec<_> = layouts.map_while(|layout| Some((heap.allocate(layout)?, layout))).collect();
        for (i, (block, layout)) in blocks.iter().enumerate() {
            // SAFETY: the block is ours, and this long.
            unsafe { block.write_bytes(i as u8, layout.size()) };
        }
        for (i, &(block, layout)) in blocks.iter().enumerate() {
            // SAFETY: as above.
            let bytes = unsafe { core::slice::from_raw_parts(block.as_ptr(), layout.size()) };
            assert!(bytes.iter().all(|&byte| byte == i as u8), "block {i} overlaps another");
            // SAFETY: allocated above with this layout.
            unsafe { heap.free(block, layout) };
        }
        blocks.len()
    }

    #[test]
    fn each_size_gets_the_smallest_class_that_holds_it() {
        for bytes in 1..=MAX_CLASS_BYTES {
            let class = class_of(bytes);
            assert!(class_bytes(class) >= bytes && (class == 0 || class_bytes(class - 1) < bytes), "{bytes}");
        }
    }

    #[test]
    fn a_repeated_workload_never_reaches_the_linked_list() {
        let mut heap = heap();
        let sizes = (1..400).map(|i| i * i % 5000 + 1);
        cycle(&mut heap, sizes.clone());
        let warm = heap.usage();
        assert_eq!(cycle(&mut heap, sizes), 399);
        assert_eq!(heap.usage(), warm);
        assert_eq!((warm.used_bytes, warm.free_bytes), (0, 2 * REGION_BYTES));
    }

    #[test]
    fn memory_that_waits_in_one_class_can_serve_any_size() {
        let mut heap = heap();
        assert_eq!(cycle(&mut heap, core::iter::repeat(1024)), 2048);
        assert_eq!(cycle(&mut heap, core::iter::repeat(4096)), 512);
        assert_eq!(cycle(&mut heap, core::iter::repeat(REGION_BYTES)), 2);
    }
}
