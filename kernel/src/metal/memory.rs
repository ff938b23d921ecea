//! The one-to-one page tables, and the heap in all the RAM that they map.

use core::alloc::{GlobalAlloc, Layout};
use core::cell::UnsafeCell;
use core::ops::Range;
use core::ptr::{self, NonNull};

use alloc::boxed::Box;
use cairn_boot::{MemoryMap, PhysicalMemory};
use cairn_kernel::heap::{Heap, Usage};
use x86_64::registers::control::Cr3;
use x86_64::registers::model_specific::Msr;
use x86_64::structures::paging::page_table::PageTableEntry;
use x86_64::structures::paging::{PageTable, PageTableFlags as Flags};
use x86_64::{PhysAddr, instructions::tlb};

pub const PAGE: u64 = 4096;
const LARGE_PAGE: u64 = 2 << 20;
pub const FOUR_GIB: u64 = 1 << 32;
/// Firmware keeps things in the first megabyte without always saying so.
const LOW_MEMORY: Range<u64> = 0..1 << 20;
/// Smaller pieces of RAM are not worth one of the heap's regions.
const MIN_REGION_BYTES: u64 = 1 << 20;
/// One to one, an address must also be in the lower half of the virtual space.
const MAX_ADDRESS_BITS: u32 = 47;
const IA32_PAT: u32 = 0x277;
/// The power-on table, with write-combining in place of write-through.
const PAT_WITH_WRITE_COMBINING: u64 = 0x0007_0406_0007_0106;

const RAM: Flags = Flags::PRESENT.union(Flags::WRITABLE);
pub const UNCACHED: Flags = RAM.union(Flags::NO_CACHE).union(Flags::WRITE_THROUGH);
pub const WRITE_COMBINING: Flags = RAM.union(Flags::WRITE_THROUGH);

unsafe extern "C" {
    safe static __image_start: u8;
    safe static __data_start: u8;
    safe static __stack_guard: u8;
    safe static __image_end: u8;
}

pub fn stack_guard() -> Range<u64> {
    let start = &raw const __stack_guard as u64;
    start..start + PAGE
}

/// Gives all free RAM to the heap, protects the code, and unmaps page 0 and the stack's guard.
pub fn init(memory: &mut MemoryMap) {
    // SAFETY: no page is write-through yet, so no mapping changes its type.
    unsafe { Msr::new(IA32_PAT).write(PAT_WITH_WRITE_COMBINING) };
    let image_start = &raw const __image_start as u64;
    memory.reserve(LOW_MEMORY);
    memory.reserve(image_start..&raw const __image_end as u64);
    for range in memory.ram() {
        let range = range.start.next_multiple_of(PAGE)..range.end / PAGE * PAGE;
        // The entry code mapped the first 4 GiB, where the tables for the rest come from.
        if range.end.saturating_sub(range.start) >= MIN_REGION_BYTES
            && (range.end <= FOUR_GIB || map(range.clone(), RAM).is_some())
        {
            let bytes = (range.end - range.start) as usize;
            // SAFETY: the firmware calls this RAM free, it is mapped, and the boot information was copied.
            ALLOCATOR.with(|heap| unsafe { heap.add_region(range.start as *mut u8, bytes) });
        }
    }
    map(image_start..&raw const __data_start as u64, Flags::PRESENT);
    map(0..PAGE, Flags::empty());
    map(stack_guard(), Flags::empty());
}

/// Maps the pages that hold `range` to themselves. `None` if the CPU cannot address them.
pub fn map(range: Range<u64>, flags: Flags) -> Option<NonNull<u8>> {
    let physical_bits = core::arch::x86_64::__cpuid(0x8000_0008).eax & 0xff;
    if range.end > 1 << physical_bits.min(MAX_ADDRESS_BITS) {
        return None;
    }
    let mut address = range.start / PAGE * PAGE;
    while address < range.end {
        let index = |level: u32| (address >> (12 + 9 * level)) as usize % 512;
        // SAFETY: the tables are mapped one to one, and only this function changes them.
        let top = unsafe { &mut *(Cr3::read().0.start_address().as_u64() as *mut PageTable) };
        let large = &mut table_under(&mut table_under(&mut top[index(3)])[index(2)])[index(1)];
        if address.is_multiple_of(LARGE_PAGE) && range.end - address >= LARGE_PAGE {
            large.set_addr(PhysAddr::new(address), flags | Flags::HUGE_PAGE);
            address += LARGE_PAGE;
        } else {
            table_under(large)[index(0)].set_addr(PhysAddr::new(address), flags);
            address += PAGE;
        }
    }
    tlb::flush_all();
    NonNull::new(range.start as *mut u8)
}

/// The table that `entry` points at. An empty entry gets one, and a large page is split into one.
fn table_under(entry: &mut PageTableEntry) -> &mut PageTable {
    let is_large = entry.flags().contains(Flags::HUGE_PAGE);
    if entry.is_unused() || is_large {
        let table = Box::leak(Box::new(PageTable::new()));
        if is_large {
            for (page, offset) in table.iter_mut().zip((0..).step_by(PAGE as usize)) {
                page.set_addr(entry.addr() + offset as u64, entry.flags() - Flags::HUGE_PAGE);
            }
        }
        // The table may map the running code, so it must be whole before the CPU can see it.
        core::sync::atomic::compiler_fence(core::sync::atomic::Ordering::SeqCst);
        entry.set_addr(PhysAddr::new(ptr::from_mut(table) as u64), RAM);
    }
    // SAFETY: the entry holds the address of a table that is never freed.
    unsafe { &mut *(entry.addr().as_u64() as *mut PageTable) }
}

/// Reads what the boot loader and the firmware left in memory.
pub struct Firmware {
    lowest_address: u64,
}

impl Firmware {
    /// QEMU puts the memory map in page 0, which is mapped only until [`init`].
    pub const BEFORE_INIT: Self = Self { lowest_address: 1 };
    pub const AFTER_INIT: Self = Self { lowest_address: PAGE };
}

impl PhysicalMemory for Firmware {
    fn bytes(&self, address: u64, len: usize) -> Option<&[u8]> {
        let end = address.checked_add(len as u64).filter(|_| address >= self.lowest_address)?;
        if end > FOUR_GIB {
            map(address.max(FOUR_GIB)..end, RAM)?;
        }
        // SAFETY: the range is mapped, and the firmware's tables do not change.
        Some(unsafe { core::slice::from_raw_parts(address as *const u8, len) })
    }
}

struct Allocator(UnsafeCell<Heap>);

// SAFETY: one CPU runs, and no interrupt handler allocates.
unsafe impl Sync for Allocator {}

#[global_allocator]
static ALLOCATOR: Allocator = Allocator(UnsafeCell::new(Heap::empty()));

impl Allocator {
    #[inline]
    fn with<T>(&self, action: impl FnOnce(&mut Heap) -> T) -> T {
        // SAFETY: every `action` is one call on the heap, which does not itself allocate.
        action(unsafe { &mut *self.0.get() })
    }
}

// SAFETY: `Heap` gives out disjoint blocks that fit their layouts.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        self.with(|heap| heap.allocate(layout)).map_or(ptr::null_mut(), NonNull::as_ptr)
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller had the block from `alloc` with this layout.
        self.with(|heap| unsafe { heap.free(NonNull::new_unchecked(block), layout) });
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_bytes: usize) -> *mut u8 {
        if Heap::resizes_in_place(layout, new_bytes) {
            return block;
        }
        // SAFETY: the caller vouches for the old block and the new size; the two blocks are disjoint.
        unsafe {
            let moved = self.alloc(Layout::from_size_align_unchecked(new_bytes, layout.align()));
            if !moved.is_null() {
                moved.copy_from_nonoverlapping(block, layout.size().min(new_bytes));
                self.dealloc(block, layout);
            }
            moved
        }
    }
}

pub fn usage() -> Usage {
    ALLOCATOR.with(|heap| heap.usage())
}

fn page_layout(bytes: usize) -> Option<Layout> {
    Layout::from_size_align(bytes.max(1), PAGE as usize).ok()
}

/// Contiguous, page-aligned memory with any contents.
pub fn allocate_pages(bytes: usize, below_4gib: bool) -> Option<NonNull<u8>> {
    let layout = page_layout(bytes)?;
    ALLOCATOR.with(|heap| if below_4gib { heap.allocate_below_4gib(layout) } else { heap.allocate(layout) })
}

/// # Safety
///
/// `pages` came from [`allocate_pages`] with this size, and nothing uses them any more.
pub unsafe fn free_pages(pages: NonNull<u8>, bytes: usize) {
    let layout = page_layout(bytes).expect("it was allocated");
    // SAFETY: the caller's promise.
    ALLOCATOR.with(|heap| unsafe { heap.free(pages, layout) });
}
