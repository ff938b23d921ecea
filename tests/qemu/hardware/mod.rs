//! The drivers, on each kind of controller and machine that QEMU offers.

mod disks;
mod faults;
mod hotplug;
mod machines;
mod nics;

use cairn_tests::{Bus, Cairn, Disk, Json, Lab};

/// A blank disk on each kind of controller, with the serial numbers `d0` to `d3`.
fn one_on_each_bus(lab: &Lab, bytes: u64) -> Vec<Disk> {
    lab.disks(Bus::ALL.len(), bytes).iter().zip(Bus::ALL).map(|(disk, bus)| disk.on(bus)).collect()
}

/// Creates a volume and exports it over NBD. `layout` is the rest of `volume create`.
#[track_caller]
fn serve(cairn: &mut Cairn, name: &str, layout: &str) {
    cairn.run(&format!("volume create {name} {layout}"));
    cairn.run(&format!("export add {name} nbd"));
}

/// The serial numbers of the disks that are attached, sorted.
fn serials(cairn: &mut Cairn) -> Vec<String> {
    let disks = cairn.json("disk list");
    let present = disks.members().filter(|disk| disk["state"] != "missing");
    let mut serials: Vec<_> = present.map(|disk| disk["serial"].to_string()).collect();
    serials.sort();
    serials
}

#[track_caller]
fn show(cairn: &mut Cairn, disk: &Disk) -> Json {
    cairn.json(&format!("disk show {}", disk.serial))
}
