//! The configuration header (PCI Local Bus 3.0, chapter 6).

use alloc::vec::Vec;
use core::ops::Range;

use crate::error::Error;
use crate::memory::Registers;
use crate::{PciAddress, Platform};

const ID: u8 = 0x00;
const COMMAND: u8 = 0x04;
const CLASS: u8 = 0x08;
const HEADER_TYPE: u8 = 0x0e;
const BAR0: u8 = 0x10;
const SUBSYSTEM: u8 = 0x2c;
const CAPABILITIES: u8 = 0x34;
const INTERRUPT_LINE: u8 = 0x3c;
const INTERRUPT_PIN: u8 = 0x3d;

const COMMAND_MEMORY: u16 = 1 << 1;
const COMMAND_BUS_MASTER: u16 = 1 << 2;
pub(super) const COMMAND_INTX_DISABLE: u16 = 1 << 10;
const STATUS_CAPABILITIES: u32 = 1 << 20;
const HEADER_MULTIFUNCTION: u8 = 1 << 7;
const HEADER_BRIDGE: u8 = 1;
const BAR_IO: u32 = 1 << 0;
const BAR_64_BIT: u32 = 1 << 2;
const BAR_FLAGS: u32 = 0xf;

const FIRST_CAPABILITY: u8 = 0x40;
/// As many as fit in configuration space; a list that loops ends here.
const MAX_CAPABILITIES: usize = 48;
const CAPABILITY_POWER: u8 = 0x01;
const POWER_STATE: u32 = 0b11;
const POWER_PME_STATUS: u32 = 1 << 15;

const CLASS_HOST_BRIDGE: u32 = 0x06_00_00;
/// QEMU gives its models Red Hat's subsystem vendor, whichever chip they imitate.
const VENDOR_RED_HAT: u16 = 0x1af4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identity {
    pub vendor: u16,
    pub device: u16,
    /// Base class, subclass and programming interface.
    pub class: u32,
}

/// A memory BAR.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bar {
    pub index: u8,
    /// 0 if none has been assigned.
    pub address: u64,
    pub bytes: u64,
    is_64_bit: bool,
}

impl Bar {
    pub fn range(&self) -> Range<u64> {
        self.address..self.address.saturating_add(self.bytes)
    }
}

#[derive(Clone)]
pub struct Function {
    platform: &'static dyn Platform,
    pub address: PciAddress,
    pub identity: Identity,
    /// Filled in by `size_bars`.
    pub(super) bars: Option<Vec<Bar>>,
}

impl Function {
    pub(super) fn at(platform: &'static dyn Platform, address: PciAddress) -> Option<Self> {
        let id = platform.pci_read(address, ID);
        // Vendor 1 is a device asking for the read to be retried; some boards give 0 for nothing.
        if matches!(id as u16, 0 | 1 | u16::MAX) {
            return None;
        }
        let class = platform.pci_read(address, CLASS) >> 8;
        let identity = Identity { vendor: id as u16, device: (id >> 16) as u16, class };
        Some(Self { platform, address, identity, bars: None })
    }

    pub fn read32(&self, offset: u8) -> u32 {
        self.platform.pci_read(self.address, offset & !3)
    }

    pub fn read16(&self, offset: u8) -> u16 {
        (self.read32(offset) >> ((offset & 2) * 8)) as u16
    }

    pub fn read8(&self, offset: u8) -> u8 {
        (self.read32(offset) >> ((offset & 3) * 8)) as u8
    }

    pub fn write32(&self, offset: u8, value: u32) {
        self.platform.pci_write(self.address, offset & !3, value);
    }

    /// Whether this is still the device that we set up. One that was unplugged and replaced by its
    /// like has lost the addresses in its BARs.
    pub fn is_present(&self) -> bool {
        let kept = |bar: &Bar| self.read32(BAR0 + 4 * bar.index) & !BAR_FLAGS == bar.address as u32;
        Self::at(self.platform, self.address).is_some_and(|now| now.identity == self.identity)
            && self.bars.iter().flatten().all(kept)
    }

    pub fn is_emulated_by_qemu(&self) -> bool {
        self.identity.vendor == VENDOR_RED_HAT || self.read16(SUBSYSTEM) == VENDOR_RED_HAT
    }

    pub(super) fn is_multifunction(&self) -> bool {
        self.read8(HEADER_TYPE) & HEADER_MULTIFUNCTION != 0
    }

    pub(super) fn is_bridge(&self) -> bool {
        self.read8(HEADER_TYPE) & !HEADER_MULTIFUNCTION == HEADER_BRIDGE
    }

    pub(super) fn modify_command(&self, clear: u16, set: u16) {
        // The status half is written as zeros, which leaves its write-one-to-clear bits alone.
        self.write32(COMMAND, (self.read16(COMMAND) & !clear | set).into());
    }

    pub(super) fn enable_memory(&self) {
        self.modify_command(0, COMMAND_MEMORY);
    }

    /// Allows DMA, and with it MSI.
    pub fn enable_bus_master(&self) {
        self.modify_command(0, COMMAND_BUS_MASTER);
    }

    /// Cuts the function off from memory, and from a line that it shares with others.
    pub fn quieten(&self) {
        self.modify_command(COMMAND_BUS_MASTER, COMMAND_INTX_DISABLE);
    }

    /// The offsets of the capabilities with this `id`.
    pub fn capabilities(&self, id: u8) -> impl Iterator<Item = u8> {
        let link = |at| Some(self.read8(at) & !3).filter(|&next| next >= FIRST_CAPABILITY);
        let first = link(CAPABILITIES).filter(|_| self.read32(COMMAND) & STATUS_CAPABILITIES != 0);
        core::iter::successors(first, move |&at| link(at + 1))
            .take(MAX_CAPABILITIES)
            .filter(move |&at| self.read8(at) == id)
    }

    /// Moves the function to D0, and says whether it was asleep and so needs time to wake.
    pub(super) fn wake(&self) -> bool {
        let Some(at) = self.capabilities(CAPABILITY_POWER).next().and_then(|at| at.checked_add(4)) else {
            return false;
        };
        let control = self.read32(at);
        if control & POWER_STATE != 0 {
            self.write32(at, control & !(POWER_STATE | POWER_PME_STATUS));
        }
        control & POWER_STATE != 0
    }

    pub fn legacy_line(&self) -> Option<u8> {
        let line = self.read8(INTERRUPT_LINE);
        (self.read8(INTERRUPT_PIN) != 0 && !matches!(line, 0 | u8::MAX)).then_some(line)
    }

    /// Measures the memory BARs once. The function must be idle, since it stops decoding meanwhile.
    pub(super) fn size_bars(&mut self) -> &[Bar] {
        if self.bars.is_none() {
            // Turning a host bridge's decoding off can take RAM with it.
            let is_host = self.identity.class == CLASS_HOST_BRIDGE;
            self.bars = Some(if is_host { Vec::new() } else { self.measure_bars() });
        }
        self.bars.as_deref().unwrap_or_default()
    }

    fn measure_bars(&self) -> Vec<Bar> {
        let decoding = self.read16(COMMAND) & COMMAND_MEMORY;
        self.modify_command(COMMAND_MEMORY, 0);
        let probe = |index: u8| {
            let (at, value) = (BAR0 + 4 * index, self.read32(BAR0 + 4 * index));
            self.write32(at, u32::MAX);
            let mask = self.read32(at);
            self.write32(at, value);
            (u64::from(value), u64::from(mask))
        };
        let mut bars = Vec::new();
        let count = if self.is_bridge() { 2 } else { 6 };
        let mut indexes = 0..count;
        while let Some(index) = indexes.next() {
            let flags = self.read32(BAR0 + 4 * index);
            if flags & BAR_IO != 0 {
                continue;
            }
            let low = probe(index);
            let high = if flags & BAR_64_BIT != 0 { indexes.next().map(probe) } else { None };
            let join = |low: u64, high: u64| low & !u64::from(BAR_FLAGS) | high << 32;
            let mask = join(low.1, high.unwrap_or_default().1);
            if mask != 0 {
                let address = join(low.0, high.unwrap_or_default().0);
                bars.push(Bar {
                    index,
                    address,
                    bytes: 1 << mask.trailing_zeros(),
                    is_64_bit: high.is_some(),
                });
            }
        }
        self.modify_command(0, decoding);
        bars
    }

    pub(super) fn assign_bar(&mut self, index: u8, address: u64) {
        let Some(bar) = self.bars.iter_mut().flatten().find(|bar| bar.index == index) else { return };
        bar.address = address;
        if bar.is_64_bit {
            self.write32(BAR0 + 4 * (index + 1), (address >> 32) as u32);
        }
        self.write32(BAR0 + 4 * index, address as u32);
    }

    /// Maps `len` bytes at `offset` of a BAR.
    pub fn map(&self, index: u8, offset: u64, len: usize) -> Result<Registers, Error> {
        let bar = self.bars.iter().flatten().find(|bar| bar.index == index).ok_or(Error::NoBar(index))?;
        if offset.saturating_add(len as u64) > bar.bytes {
            return Err(Error::Unsupported("registers beyond the end of their BAR"));
        }
        Registers::map(self.platform, bar.address + offset, len)
    }
}
