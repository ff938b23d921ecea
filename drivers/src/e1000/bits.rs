//! Registers and descriptors (Intel's 8254x developer's manual, and the 82574 datasheet).

use zerocopy::{FromBytes, IntoBytes};

pub const REGISTER_BYTES: usize = 0x6000;

pub const CTRL: usize = 0x0000;
pub const STATUS: usize = 0x0008;
pub const CTRL_EXT: usize = 0x0018;
pub const ICR: usize = 0x00c0;
pub const ITR: usize = 0x00c4;
pub const IMS: usize = 0x00d0;
pub const IMC: usize = 0x00d8;
pub const RCTL: usize = 0x0100;
pub const TCTL: usize = 0x0400;
pub const TIPG: usize = 0x0410;
pub const IOSFPC: usize = 0x0f28;
pub const PBA: usize = 0x1000;
pub const PBS: usize = 0x1008;
pub const PBA_ECC: usize = 0x1100;
pub const RECEIVE_RING: usize = 0x2800;
pub const RDTR: usize = 0x2820;
pub const TRANSMIT_RING: usize = 0x3800;
/// For each transmit queue.
pub const TXDCTL: [usize; 2] = [0x3828, 0x3928];
pub const TARC0: usize = 0x3840;
pub const TARC1: usize = 0x3940;
pub const RXCSUM: usize = 0x5000;
pub const RFCTL: usize = 0x5008;
pub const MTA: usize = 0x5200;
pub const RAL: usize = 0x5400;
pub const RAH: usize = 0x5404;
pub const MANC: usize = 0x5820;
pub const GCR: usize = 0x5b00;
pub const GCR2: usize = 0x5b64;

// From the start of either ring's registers.
pub const RING_BASE: usize = 0x00;
pub const RING_LENGTH: usize = 0x08;
pub const RING_HEAD: usize = 0x10;
pub const RING_TAIL: usize = 0x18;

pub const CTRL_MASTER_DISABLE: u32 = 1 << 2;
pub const CTRL_LRST: u32 = 1 << 3;
pub const CTRL_SLU: u32 = 1 << 6;
pub const CTRL_FRCSPD: u32 = 1 << 11;
pub const CTRL_FRCDPLX: u32 = 1 << 12;
pub const CTRL_RST: u32 = 1 << 26;
pub const CTRL_VME: u32 = 1 << 30;
pub const CTRL_PHY_RST: u32 = 1 << 31;
pub const STATUS_LU: u32 = 1 << 1;
/// Tells the management firmware that a driver has the port.
pub const CTRL_EXT_DRV_LOAD: u32 = 1 << 28;
pub const MANC_ARP_EN: u32 = 1 << 13;
pub const MANC_BLK_PHY_RST: u32 = 1 << 18;

pub const INT_TXDW: u32 = 1 << 0;
pub const INT_LSC: u32 = 1 << 2;
/// RXDMT0, RXO and RXT0.
pub const INT_RECEIVE: u32 = 1 << 4 | 1 << 6 | 1 << 7;

/// EN, BAM and SECRC, with buffers of 2048 bytes.
pub const RCTL_SETTINGS: u32 = 1 << 1 | 1 << 15 | 1 << 26;
pub const RCTL_LPE: u32 = 1 << 5;
pub const RXCSUM_TUOFL: u32 = 1 << 9;
pub const RFCTL_EXSTEN: u32 = 1 << 15;
pub const RAH_AV: u32 = 1 << 31;
pub const TCTL_EN: u32 = 1 << 1;
pub const TCTL_MULR: u32 = 1 << 28;
pub const TCTL_COLLISION_FIELDS: u32 = 0xff << 4 | 0x3ff << 12;
/// PSP and RTLC, with the standard collision threshold and distance.
pub const TCTL_SETTINGS: u32 = 1 << 3 | 15 << 4 | 63 << 12 | 1 << 24;
pub const TIPG_COPPER: u32 = 8 | 8 << 10 | 6 << 20;
/// Write each descriptor back at once. Bit 22 must be set on the PCI Express chips.
pub const TXDCTL_EXPRESS: u32 = 1 << 16 | 1 << 22 | 1 << 24;

pub const DESCRIPTOR_BYTES: usize = 16;

/// The half of a legacy receive descriptor that the NIC writes.
#[derive(Clone, Copy, FromBytes, IntoBytes)]
#[repr(C, align(8))]
pub struct Received {
    pub length: u16,
    pub checksum: u16,
    pub status: u8,
    pub errors: u8,
    pub special: u16,
}

/// The status byte is at the same place in every kind of descriptor.
pub const DESCRIPTOR_STATUS: usize = 12;
pub const STATUS_DD: u8 = 1 << 0;
pub const RX_EOP: u8 = 1 << 1;
pub const RX_IXSM: u8 = 1 << 2;
pub const RX_TCPCS: u8 = 1 << 5;
/// CE, SE, SEQ, CXE and RXE.
pub const RX_FRAME_ERRORS: u8 = 0b1001_0111;
pub const RX_TCPE: u8 = 1 << 5;

// In the second quadword of an extended transmit descriptor.
pub const TX_DATA: u64 = 1 << 20;
pub const TX_EOP: u64 = 1 << 24;
pub const TX_CONTEXT_TCP: u64 = 1 << 24;
pub const TX_IFCS: u64 = 1 << 25;
pub const TX_RS: u64 = 1 << 27;
pub const TX_DEXT: u64 = 1 << 29;
pub const TX_TXSM: u64 = 1 << 41;
