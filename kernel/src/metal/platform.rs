//! The machine, as the drivers see it.

use core::cell::Cell;
use core::ops::Range;
use core::ptr::NonNull;

use cairn_boot::MemoryMap;
use cairn_drivers::{MsiMessage, PciAddress, Platform};
use cairn_kernel::acpi::Acpi;

use crate::apic::{LocalApic, pic};
use crate::interrupts::{self, MSI_VECTORS};
use crate::memory::{self, FOUR_GIB, UNCACHED};
use crate::port::Port;

const CONFIG_ADDRESS: Port<u32> = Port::new(0xcf8);
const CONFIG_DATA: Port<u32> = Port::new(0xcfc);
const CONFIG_ENABLE: u32 = 1 << 31;
const MSI_ADDRESS: u64 = 0xfee0_0000;
/// The APICs, the HPET and the firmware's flash, which memory maps often leave out.
const CHIPSET: Range<u64> = 0xfec0_0000..FOUR_GIB;

pub struct Pc {
    apic: LocalApic,
    pci_window: Range<u64>,
    messages_given: Cell<usize>,
}

impl Pc {
    pub fn new(apic: LocalApic, acpi: &Acpi, mut memory: MemoryMap) -> Self {
        acpi.ecam.iter().for_each(|range| memory.reserve(range.clone()));
        Self { apic, pci_window: memory.largest_gap(0..CHIPSET.start), messages_given: Cell::new(0) }
    }
}

fn select(PciAddress { bus, device, function }: PciAddress, offset: u8) {
    CONFIG_ADDRESS.write(CONFIG_ENABLE | u32::from_be_bytes([0, bus, device << 3 | function, offset & !3]));
}

// SAFETY: `memory::init` maps all RAM one to one, and DMA on a PC is coherent.
unsafe impl Platform for Pc {
    fn dma_alloc(&self, bytes: usize, below_4gib: bool) -> Option<NonNull<u8>> {
        memory::allocate_pages(bytes, below_4gib)
    }

    unsafe fn dma_free(&self, pages: NonNull<u8>, bytes: usize) {
        // SAFETY: the caller's promise is the same.
        unsafe { memory::free_pages(pages, bytes) }
    }

    fn map_mmio(&self, address: u64, bytes: usize) -> Option<NonNull<u8>> {
        let end = address.checked_add(bytes as u64).filter(|_| address >= memory::PAGE)?;
        memory::map(address..end, UNCACHED)
    }

    fn pci_read(&self, function: PciAddress, offset: u8) -> u32 {
        select(function, offset);
        CONFIG_DATA.read()
    }

    fn pci_write(&self, function: PciAddress, offset: u8, value: u32) {
        select(function, offset);
        CONFIG_DATA.write(value);
    }

    fn pci_window(&self) -> Range<u64> {
        self.pci_window.clone()
    }

    fn allocate_msi(&self) -> Option<MsiMessage> {
        let given = self.messages_given.replace(self.messages_given.get() + 1);
        let vector = MSI_VECTORS.start + (given % MSI_VECTORS.len()) as u8;
        let address = MSI_ADDRESS | u64::from(self.apic.destination()) << 12;
        Some(MsiMessage { address, data: vector.into(), vector })
    }

    fn route_legacy_line(&self, line: u8) -> Option<u8> {
        pic::route(line)
    }

    fn rearm_legacy_line(&self, line: u8) {
        pic::rearm(line);
    }

    fn interrupt_count(&self, vector: u8) -> u32 {
        interrupts::count(vector)
    }
}
