//! The layout of `cairn.img`: a hybrid ISO 9660 image that GRUB boots under a BIOS or UEFI.

/// The appliance knows its own boot medium by this volume identifier, and never writes to it.
pub const VOLUME_ID: &str = "CAIRN";
pub const KERNEL_PATH: &str = "boot/cairn.elf";
pub const GRUB_CONFIG_PATH: &str = "boot/grub/grub.cfg";
pub const GRUB_CONFIG: &str = include_str!("../grub.cfg");
/// Stands for the kernel command line in [`GRUB_CONFIG`].
pub const COMMAND_LINE_MARK: &str = "@COMMAND_LINE@";
