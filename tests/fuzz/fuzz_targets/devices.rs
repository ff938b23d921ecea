//! What disks, firmware and the boot loader say about themselves.
#![no_main]

use cairn_fuzz::padded;
use cairn_scsi::pages::{self, BlockLimits, Capacity, Inquiry, Provisioning};
use cairn_scsi::{Command, Sense};

/// Multiboot2's and PVH's.
const BOOT_MAGICS: [u32; 2] = [0x36d7_6289, 0x336e_c578];

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let Ok(command) = Command::parse(&padded(input)) {
        assert_eq!(Command::parse(&command.to_cdb()), Ok(command));
    }
    std::hint::black_box((
        (Sense::parse(input), Inquiry::parse(input), BlockLimits::parse(input), Provisioning::parse(input)),
        (Capacity::parse_10(input), Capacity::parse_16(input), pages::parse_luns(input).count()),
        (pages::parse_serial_number(input), pages::parse_unique_id(input), pages::parse_rotational(input)),
        cairn_kernel::rtc::unix_seconds(padded(input)),
        cairn_kernel::acpi::Acpi::read(Some(&padded(input)), &input),
        BOOT_MAGICS
            .map(|magic| cairn_boot::BootInfo::read(magic, 8, &input).map(|info| info.command_line().len())),
    ));
    cairn_drivers::fuzzing::identify(&padded(input));
    let word = format!("cairn.{}", String::from_utf8_lossy(input));
    _ = cairn_kernel::options::Options::default().apply(&word);
    _ = cairn_drivers::Options::default().apply(&word);
});
