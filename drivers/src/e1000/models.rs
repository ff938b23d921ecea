//! The copper chips that the driver takes, by how they must be treated.

use crate::pci::Identity;

const INTEL: u16 = 0x8086;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    /// 82540 to 82546, on PCI. Their MSI does not work.
    Pci,
    /// 82571, 82572 and 82574.
    Express,
    /// 82573 and 82583, on which jumbo frames are unsafe or absent.
    ExpressSmall,
    /// ICH8, whose packet buffer comes out of reset with the wrong size.
    Ich8,
    /// ICH9 to I218. The PHY belongs as much to the management engine, and is left alone.
    Chipset,
    /// I219, which can hang for good if it is reset with descriptors in its cache.
    I219,
}

const MODELS: [(Family, &[u16]); 6] = [
    (
        Family::Pci,
        &[
            0x1008, 0x100c, 0x100d, 0x100e, 0x100f, 0x1010, 0x1013, 0x1014, 0x1015, 0x1016, 0x1017, 0x1018,
            0x101d, 0x101e, 0x1026, 0x1076, 0x1077, 0x1078, 0x1079, 0x107c, 0x108a, 0x1099, 0x10b5,
        ],
    ),
    (Family::Express, &[0x105e, 0x107d, 0x10a4, 0x10b9, 0x10bc, 0x10d3, 0x10d5, 0x10f6]),
    (Family::ExpressSmall, &[0x108b, 0x108c, 0x109a, 0x150c]),
    (Family::Ich8, &[0x1049, 0x104a, 0x104b, 0x104c, 0x104d, 0x10c4, 0x10c5, 0x1501]),
    (
        Family::Chipset,
        &[
            0x10bd, 0x10bf, 0x10c0, 0x10c2, 0x10c3, 0x10cb, 0x10cc, 0x10cd, 0x10ce, 0x10de, 0x10df, 0x10e5,
            0x10ea, 0x10eb, 0x10ef, 0x10f0, 0x10f5, 0x1502, 0x1503, 0x1525, 0x153a, 0x153b, 0x1559, 0x155a,
            0x15a0, 0x15a1, 0x15a2, 0x15a3, 0x294c,
        ],
    ),
    (
        Family::I219,
        &[
            0x0d4c, 0x0d4d, 0x0d4e, 0x0d4f, 0x0d53, 0x0d55, 0x156f, 0x1570, 0x15b7, 0x15b8, 0x15b9, 0x15bb,
            0x15bc, 0x15bd, 0x15be, 0x15d6, 0x15d7, 0x15d8, 0x15df, 0x15e0, 0x15e1, 0x15e2, 0x15e3, 0x15f4,
            0x15f5, 0x15f9, 0x15fa, 0x15fb, 0x15fc, 0x1a1c, 0x1a1d, 0x1a1e, 0x1a1f,
        ],
    ),
];

impl Family {
    pub fn of(identity: Identity) -> Option<Self> {
        let known = MODELS.iter().find(|(_, devices)| devices.contains(&identity.device));
        known.filter(|_| identity.vendor == INTEL).map(|&(family, _)| family)
    }

    pub fn has_jumbo_frames(self) -> bool {
        matches!(self, Self::Pci | Self::Express)
    }

    pub fn is_in_chipset(self) -> bool {
        matches!(self, Self::Ich8 | Self::Chipset | Self::I219)
    }

    /// The registers of the multicast table.
    pub fn multicast_words(self) -> usize {
        if self.is_in_chipset() { 32 } else { 128 }
    }
}
