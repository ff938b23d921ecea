//! What the drivers need from the machine.

use core::fmt;
use core::ops::Range;
use core::ptr::NonNull;

/// A function on PCI segment 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PciAddress {
    pub bus: u8,
    pub device: u8,
    pub function: u8,
}

impl fmt::Display for PciAddress {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{:02x}:{:02x}.{}", self.bus, self.device, self.function)
    }
}

/// The write that a device makes to raise `vector`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MsiMessage {
    pub address: u64,
    pub data: u16,
    pub vector: u8,
}

/// An interrupt does no work: it is counted, and it wakes the main loop.
///
/// # Safety
///
/// All RAM, the heap included, is mapped one to one and is coherent with DMA. The memory and the
/// mappings that the methods return are as each describes.
pub unsafe trait Platform {
    /// Page-aligned, contiguous memory of `bytes` (a multiple of 4096) with any contents.
    fn dma_alloc(&self, bytes: usize, below_4gib: bool) -> Option<NonNull<u8>>;

    /// # Safety
    ///
    /// `memory` came from `dma_alloc` with this size, and nothing uses it any more.
    unsafe fn dma_free(&self, memory: NonNull<u8>, bytes: usize);

    /// Maps device registers uncached, for ever. The range can be unaligned, or above 4 GiB.
    fn map_mmio(&self, address: u64, bytes: usize) -> Option<NonNull<u8>>;

    /// Reads the aligned word at `offset` of configuration space; all ones if nothing is there.
    fn pci_read(&self, function: PciAddress, offset: u8) -> u32;

    fn pci_write(&self, function: PciAddress, offset: u8, value: u32);

    /// Addresses below 4 GiB that hold no RAM, ECAM or other reserved range. Registers that the
    /// firmware left unassigned go here, around those that it did assign.
    fn pci_window(&self) -> Range<u64>;

    /// A message for one device. Vectors may be shared once they run out.
    fn allocate_msi(&self) -> Option<MsiMessage>;

    /// Routes the shared, level-triggered `line` (the function's Interrupt Line register) and
    /// returns its vector. Once it has fired it must stay quiet until `rearm_legacy_line`; taking
    /// it as edge-triggered does that too. With `None` the device is polled on a timer.
    fn route_legacy_line(&self, line: u8) -> Option<u8>;

    /// The devices on `line` have been acknowledged.
    fn rearm_legacy_line(&self, line: u8);

    /// How often `vector` has fired, wrapping. Read on every turn of the loop, so it must be cheap,
    /// and it must advance while the loop is busy, not only while it sleeps.
    fn interrupt_count(&self, vector: u8) -> u32;
}
