//! The bits that the PCI Express chips need set after each reset. Intel documents most of them only
//! by their numbers.

use super::bits::*;
use super::models::Family;
use crate::memory::Registers;

/// A register, the bits to clear, and the bits to set.
type Change = (usize, u32, u32);

/// Without this a malformed IPv6 extension header can hang the receiver.
const IGNORE_IPV6_EXTENSIONS: Change = (RFCTL, 0, 0b11 << 16);
const GCR_NO_SNOOP: u32 = 0x3f;
const TARC0_REQUESTS: u32 = 0b11 << 28;
/// Must be the opposite of `TCTL_MULR`.
const TARC1_SINGLE_REQUEST: u32 = 1 << 28;

const I82571: [u16; 4] = [0x105e, 0x10a4, 0x10bc, 0x10d5];
const I82574_AND_I82583: [u16; 3] = [0x10d3, 0x10f6, 0x150c];
/// The I219s of the Sunrise Point and Kaby Point chipsets.
const EARLY_I219: [u16; 11] =
    [0x0d53, 0x0d55, 0x156f, 0x1570, 0x15b7, 0x15b8, 0x15b9, 0x15d6, 0x15d7, 0x15d8, 0x15e3];

const FOR_82571_AND_82572: &[Change] = &[
    (TARC0, 0xf << 27, 0xf << 23),
    (TARC1, 0b11 << 29, 1 << 22 | 0b111 << 24),
    // Gating the DMA clock corrupts data.
    (CTRL_EXT, 1 << 19, 0),
    IGNORE_IPV6_EXTENSIONS,
];
const FOR_82573_AND_LATER: &[Change] =
    &[(TARC0, 0xf << 27, 0), (CTRL, 1 << 29, 0), (CTRL_EXT, 1 << 23, 1 << 22), (GCR, 0, 1 << 27)];
/// Without the last, lost PCI Express completions stall the transmitter.
const FOR_82574_AND_82583: &[Change] = &[(TARC0, 0, 1 << 26), (GCR, 0, 1 << 22), (GCR2, 0, 1)];
const FOR_CHIPSETS: &[Change] = &[
    // Bit 17 keeps a descriptor from overtaking its frame.
    (CTRL_EXT, 0, 1 << 17 | 1 << 22),
    (TARC0, 0, 0b11 << 23 | 0b11 << 26),
    (TARC1, 0, 1 << 24 | 1 << 26 | 1 << 30),
    // The NFS filters corrupt descriptors.
    (RFCTL, 0, 0b11 << 6),
    (GCR, GCR_NO_SNOOP, 0),
];
/// Its snoop bits have the opposite sense.
const FOR_ICH8: &[Change] = &[(TARC0, 0, TARC0_REQUESTS), (GCR, 0, GCR_NO_SNOOP), IGNORE_IPV6_EXTENSIONS];
/// Otherwise they corrupt outgoing frames, and hang with three requests outstanding.
const FOR_EARLY_I219: &[Change] = &[(IOSFPC, 0, 1 << 16), (TARC0, TARC0_REQUESTS, 0b10 << 28)];

pub fn apply(registers: Registers, family: Family, device: u16) {
    let is_82574_or_82583 = I82574_AND_I82583.contains(&device);
    let is_82571_or_82572 = family == Family::Express && !is_82574_or_82583;
    let is_82573 = family == Family::ExpressSmall && !is_82574_or_82583;
    let groups: [(bool, &[Change]); 8] = [
        (is_82571_or_82572, FOR_82571_AND_82572),
        // Corrects errors in the packet buffer.
        (I82571.contains(&device), &[(PBA_ECC, 0, 1)]),
        (is_82573 || is_82574_or_82583, FOR_82573_AND_LATER),
        (is_82573, &[IGNORE_IPV6_EXTENSIONS]),
        (is_82574_or_82583, FOR_82574_AND_82583),
        (family.is_in_chipset(), FOR_CHIPSETS),
        (family == Family::Ich8, FOR_ICH8),
        (EARLY_I219.contains(&device), FOR_EARLY_I219),
    ];
    for (_, changes) in groups.into_iter().filter(|&(applies, _)| applies) {
        changes.iter().for_each(|&(register, clear, set)| registers.modify(register, clear, set));
    }
    if is_82571_or_82572 || family.is_in_chipset() {
        let is_single = registers.read32(TCTL) & TCTL_MULR == 0;
        registers.modify(TARC1, TARC1_SINGLE_REQUEST, if is_single { TARC1_SINGLE_REQUEST } else { 0 });
    }
}
