//! The parsers of what disks say about themselves, for `tests/fuzz`.

use crate::PciAddress;
use crate::ahci::ata;
use crate::nvme::identify;

pub fn identify(page: &[u8; 4096]) {
    let (sector, address) = (&page[..512], PciAddress { bus: 0, device: 0, function: 0 });
    let mut health = identify::parse_health(sector);
    ata::parse_smart_data(sector, &mut health);
    core::hint::black_box((health, ata::Identity::parse(sector).is_ok(), ata::parse_queued_error(sector)));
    core::hint::black_box(identify::ControllerData::parse(page).describe(address, 1, page).is_ok());
}
