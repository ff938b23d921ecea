//! The registers of a host bus adapter (AHCI 1.3.1, chapter 3).

pub const ABAR: u8 = 5;

pub const CAP: usize = 0x00;
pub const GHC: usize = 0x04;
pub const IS: usize = 0x08;
pub const PI: usize = 0x0c;
pub const VS: usize = 0x10;
pub const CAP2: usize = 0x24;
pub const BOHC: usize = 0x28;
pub const PORTS: usize = 0x100;
pub const PORT_BYTES: usize = 0x80;

pub const CAP_NCS_SHIFT: u32 = 8;
pub const CAP_NCS_MASK: u32 = 0x1f;
pub const CAP_SSS: u32 = 1 << 27;
pub const CAP_SNCQ: u32 = 1 << 30;
pub const CAP_S64A: u32 = 1 << 31;
pub const GHC_IE: u32 = 1 << 1;
pub const GHC_AE: u32 = 1 << 31;
pub const VERSION_1_2: u32 = 0x0001_0200;
pub const CAP2_BOH: u32 = 1 << 0;
pub const BOHC_BOS: u32 = 1 << 0;
pub const BOHC_OOS: u32 = 1 << 1;
pub const BOHC_BB: u32 = 1 << 4;

/// Section 3.3.
pub mod port {
    pub const CLB: usize = 0x00;
    pub const FB: usize = 0x08;
    pub const IS: usize = 0x10;
    pub const IE: usize = 0x14;
    pub const CMD: usize = 0x18;
    pub const TFD: usize = 0x20;
    pub const SIG: usize = 0x24;
    pub const SSTS: usize = 0x28;
    pub const SCTL: usize = 0x2c;
    pub const SERR: usize = 0x30;
    pub const SACT: usize = 0x34;
    pub const CI: usize = 0x38;

    /// DHRS, PSS and SDBS: a FIS that ends a command.
    pub const IS_FINISHED: u32 = 1 << 0 | 1 << 1 | 1 << 3;
    /// PCS and PRCS: a device has come, gone or restarted.
    pub const IS_LINK_CHANGED: u32 = 1 << 6 | 1 << 22;
    /// UFS, OFS, IFS, HBDS and HBFS: the transfer went wrong, and the device's state is unknown.
    pub const IS_BUS_ERROR: u32 = 1 << 4 | 1 << 24 | 1 << 27 | 1 << 28 | 1 << 29;
    pub const IS_TFES: u32 = 1 << 30;

    pub const CMD_ST: u32 = 1 << 0;
    pub const CMD_SUD: u32 = 1 << 1;
    pub const CMD_POD: u32 = 1 << 2;
    pub const CMD_FRE: u32 = 1 << 4;
    pub const CMD_FR: u32 = 1 << 14;
    pub const CMD_CR: u32 = 1 << 15;
    /// PMA, ATAPI, ALPE and ASP, which the firmware may have left on.
    pub const CMD_UNWANTED: u32 = 1 << 17 | 1 << 24 | 1 << 26 | 1 << 27;
    pub const CMD_ICC: u32 = 0xf << 28;
    pub const CMD_ICC_ACTIVE: u32 = 1 << 28;

    pub const SIG_ATA: u32 = 0x0000_0101;
    /// The part of a signature that tells the kinds of device apart.
    pub const SIG_KIND: u32 = 0xffff_0000;
    pub const DET: u32 = 0xf;
    pub const SSTS_DET_PRESENT: u32 = 1;
    pub const SSTS_DET_LINKED: u32 = 3;
    pub const SCTL_DET_RESET: u32 = 1;
    /// Forbids the partial and slumber states, whose link changes look like a hot-plug.
    pub const SCTL_IPM_OFF: u32 = 0b11 << 8;
}
