//! A bridge's bus numbers and windows (PCI-to-PCI Bridge 1.2, chapter 3), and its hot-plug slot
//! (PCI Express 4.0, section 7.5.3).

use core::ops::{Range, RangeInclusive};

use super::Function;
use super::express::CAPABILITY_EXPRESS;

const BUS_NUMBERS: u8 = 0x18;
const MEMORY_WINDOW: u8 = 0x20;
const PREFETCH_WINDOW: u8 = 0x24;
const PREFETCH_BASE_UPPER: u8 = 0x28;
const PREFETCH_LIMIT_UPPER: u8 = 0x2c;
const LATENCY_TIMER: u32 = 0xff << 24;
const WINDOW_ADDRESS: u32 = 0xfff0;
/// A base above the limit.
const WINDOW_CLOSED: u32 = WINDOW_ADDRESS;
pub const WINDOW_GRAIN: u64 = 1 << 20;

const EXPRESS_HAS_SLOT: u32 = 1 << 24;
const SLOT_CAPABILITIES: u8 = 0x14;
const SLOT_HAS_POWER_CONTROL: u32 = 1 << 1;
const SLOT_HOT_PLUG: u32 = 1 << 6;
/// Slot Control, with Slot Status in the upper half.
const SLOT_CONTROL: u8 = 0x18;
const SLOT_INDICATOR: u32 = 0b11 << 8;
const SLOT_INDICATOR_ON: u32 = 0b01 << 8;
const SLOT_POWER_OFF: u32 = 1 << 10;
const SLOT_BUTTON_PRESSED: u32 = 1 << 16;
const SLOT_PRESENCE_CHANGED: u32 = 1 << 19;
const SLOT_OCCUPIED: u32 = 1 << 22;

/// What the user has asked of a hot-plug slot.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SlotRequest {
    Insert,
    Eject,
}

impl Function {
    /// `None` if the bridge has not been given bus numbers.
    pub(super) fn buses(&self) -> Option<RangeInclusive<u8>> {
        let [_, secondary, subordinate, _] = self.read32(BUS_NUMBERS).to_le_bytes();
        (secondary > self.address.bus && subordinate >= secondary).then_some(secondary..=subordinate)
    }

    pub(super) fn set_buses(&self, buses: RangeInclusive<u8>) {
        let numbers = u32::from_le_bytes([self.address.bus, *buses.start(), *buses.end(), 0]);
        self.write32(BUS_NUMBERS, self.read32(BUS_NUMBERS) & LATENCY_TIMER | numbers);
    }

    pub(super) fn memory_window(&self) -> Option<Range<u64>> {
        window(self.read32(MEMORY_WINDOW), 0, 0)
    }

    pub(super) fn prefetch_window(&self) -> Option<Range<u64>> {
        let uppers = (self.read32(PREFETCH_BASE_UPPER), self.read32(PREFETCH_LIMIT_UPPER));
        window(self.read32(PREFETCH_WINDOW), uppers.0, uppers.1)
    }

    pub(super) fn set_memory_window(&self, range: &Range<u64>) {
        let field = |address: u64| (address >> 16) as u32 & WINDOW_ADDRESS;
        self.write32(MEMORY_WINDOW, field(range.start) | field(range.end - 1) << 16);
        // Out of reset the other window covers the first megabyte of RAM.
        if self.prefetch_window().is_none() {
            self.write32(PREFETCH_WINDOW, WINDOW_CLOSED);
        }
    }

    fn slot_control(&self) -> Option<u8> {
        let at = self.capabilities(CAPABILITY_EXPRESS).next()?;
        let control = at.checked_add(SLOT_CONTROL)?;
        let wanted = SLOT_HAS_POWER_CONTROL | SLOT_HOT_PLUG;
        (self.read32(at) & EXPRESS_HAS_SLOT != 0 && self.read32(at + SLOT_CAPABILITIES) & wanted == wanted)
            .then_some(control)
    }

    /// Reads and clears the slot's events.
    pub(super) fn take_slot_request(&self) -> Option<SlotRequest> {
        let at = self.slot_control()?;
        let word = self.read32(at);
        let events = word & (SLOT_BUTTON_PRESSED | SLOT_PRESENCE_CHANGED);
        if events != 0 {
            self.write32(at, word & u32::from(u16::MAX) | events);
        }
        if word & SLOT_OCCUPIED == 0 {
            None
        } else if word & SLOT_POWER_OFF != 0 {
            Some(SlotRequest::Insert)
        } else {
            (events == SLOT_BUTTON_PRESSED).then_some(SlotRequest::Eject)
        }
    }

    pub(super) fn set_slot_power(&self, on: bool) {
        let Some(at) = self.slot_control() else { return };
        let rest = u32::from(self.read16(at)) & !(SLOT_INDICATOR | SLOT_POWER_OFF);
        self.write32(at, rest | if on { SLOT_INDICATOR_ON } else { SLOT_INDICATOR | SLOT_POWER_OFF });
    }
}

/// A base of zero is what reset leaves, not a window.
fn window(word: u32, base_upper: u32, limit_upper: u32) -> Option<Range<u64>> {
    let address = |field: u32, upper: u32| u64::from(field & WINDOW_ADDRESS) << 16 | u64::from(upper) << 32;
    let (base, limit) = (address(word, base_upper), address(word >> 16, limit_upper));
    (base != 0 && base <= limit).then(|| base..limit.saturating_add(WINDOW_GRAIN))
}
