//! A machine for the unit tests: RAM from the heap, and PCI configuration spaces behind bridges.

mod bench;

pub use bench::{Bench, Chip, note_write, ram};

use alloc::alloc::{Layout, alloc, dealloc};
use alloc::boxed::Box;

use alloc::vec::Vec;
use core::cell::{OnceCell, RefCell};
use core::ops::Range;
use core::ptr::NonNull;

use crate::{MsiMessage, PciAddress, Platform};

pub const WINDOW: Range<u64> = 0xc000_0000..0xe000_0000;
pub const REGISTER_BYTES: usize = 1 << 14;
pub const CLASS_BRIDGE: u32 = 0x06_04_00;
pub const CLASS_AHCI: u32 = 0x01_06_01;
pub const BAR0: usize = 4;
pub const BUS_NUMBERS: usize = 6;

pub struct FakeFunction {
    /// The index of the bridge above it.
    parent: Option<usize>,
    device: u8,
    /// Its one 32-bit BAR, which is the first except on AHCI; 0 for none.
    bar_bytes: u32,
    pub words: [u32; 64],
}

#[derive(Default)]
pub struct Machine {
    pub functions: RefCell<Vec<FakeFunction>>,
    /// Plain memory behind the start of [`WINDOW`].
    registers: OnceCell<NonNull<u8>>,
}

impl Machine {
    pub fn new() -> &'static Self {
        Box::leak(Box::default())
    }

    /// Adds a function as it comes out of reset, and returns its index.
    pub fn plug(&self, parent: Option<usize>, device: u8, class: u32, bar_bytes: u32) -> usize {
        let mut words = [0; 64];
        (words[0], words[2], words[3]) = (0x5678_1234, class << 8, u32::from(class == CLASS_BRIDGE) << 16);
        self.functions.borrow_mut().push(FakeFunction { parent, device, bar_bytes, words });
        self.functions.borrow().len() - 1
    }

    pub fn word(&self, function: usize, index: usize) -> u32 {
        self.functions.borrow()[function].words[index]
    }

    pub fn set_word(&self, function: usize, index: usize, value: u32) {
        self.functions.borrow_mut()[function].words[index] = value;
    }

    /// Routes a configuration access as the bridges would.
    fn find(&self, address: PciAddress) -> Option<usize> {
        let functions = self.functions.borrow();
        let buses = |bridge: usize| functions[bridge].words[BUS_NUMBERS].to_le_bytes();
        let forwards =
            |bridge| buses(bridge)[1] != 0 && (buses(bridge)[1]..=buses(bridge)[2]).contains(&address.bus);
        functions.iter().position(|function| {
            (function.device, 0) == (address.device, address.function)
                && function.parent.map_or(0, |bridge| buses(bridge)[1]) == address.bus
                && core::iter::successors(function.parent, |&bridge| functions[bridge].parent).all(forwards)
        })
    }
}

fn pages(bytes: usize) -> Layout {
    Layout::from_size_align(bytes, 4096).unwrap()
}

// SAFETY: no device is real, so the heap serves for both RAM and registers.
unsafe impl Platform for Machine {
    fn dma_alloc(&self, bytes: usize, _below_4gib: bool) -> Option<NonNull<u8>> {
        // SAFETY: no driver asks for nothing.
        NonNull::new(unsafe { alloc(pages(bytes)) })
    }

    unsafe fn dma_free(&self, memory: NonNull<u8>, bytes: usize) {
        // SAFETY: the caller passes what `dma_alloc` returned.
        unsafe { dealloc(memory.as_ptr(), pages(bytes)) };
    }

    fn map_mmio(&self, address: u64, bytes: usize) -> Option<NonNull<u8>> {
        let fresh = || NonNull::from(alloc::vec![0u64; REGISTER_BYTES / 8].leak()).cast();
        let offset = (address - WINDOW.start) as usize;
        NonNull::new(self.registers.get_or_init(fresh).as_ptr().wrapping_add(offset))
            .filter(|_| offset + bytes <= REGISTER_BYTES)
    }

    fn pci_read(&self, function: PciAddress, offset: u8) -> u32 {
        self.find(function).map_or(u32::MAX, |function| self.word(function, usize::from(offset / 4)))
    }

    fn pci_write(&self, function: PciAddress, offset: u8, value: u32) {
        let Some(found) = self.find(function) else { return };
        let (function, index) = (&mut self.functions.borrow_mut()[found], usize::from(offset / 4));
        let bars = if function.words[2] >> 8 == CLASS_BRIDGE { 2 } else { 6 };
        function.words[index] = match index.checked_sub(BAR0) {
            Some(bar) if bar == if function.words[2] >> 8 == CLASS_AHCI { 5 } else { 0 } => {
                value & function.bar_bytes.wrapping_neg()
            }
            Some(bar) if bar < bars => 0,
            // The status half cannot be set.
            None if index == 1 => function.words[1] & !0xffff | value & 0xffff,
            _ => value,
        };
    }

    fn pci_window(&self) -> Range<u64> {
        WINDOW
    }

    fn allocate_msi(&self) -> Option<MsiMessage> {
        None
    }

    fn route_legacy_line(&self, _line: u8) -> Option<u8> {
        None
    }

    fn rearm_legacy_line(&self, _line: u8) {}

    fn interrupt_count(&self, _vector: u8) -> u32 {
        0
    }
}
