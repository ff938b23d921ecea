//! Disks that come and go while the machine runs.

use cairn_tests::{Bus, Cairn, Lab, MIB, Vm, wait_for};

use super::{serials, serve};

#[track_caller]
fn rescan_until(cairn: &mut Cairn, expected: &[&str]) {
    wait_for(&format!("the disks {expected:?}"), || {
        cairn.run("disk rescan");
        (serials(cairn) == expected).then_some(())
    });
}

#[test]
fn a_rescan_finds_disks_that_were_added_or_removed() {
    let lab = Lab::new();
    let disks = lab.disks(4, 32 * MIB);
    let added = [
        disks[1].on(Bus::Scsi),
        disks[2].device_options("bus=slot0"),
        disks[3].on(Bus::Nvme).device_options("bus=slot1"),
    ];
    let vm = Vm::new().args(&["-global", "ICH9-LPC.acpi-pci-hotplug-with-bridge-support=off"]).args(&[
        "-device",
        "pcie-root-port,id=slot0,chassis=1",
        "-device",
        "pcie-root-port,id=slot1,chassis=2",
    ]);
    let mut cairn = vm.disk(&disks[0].on(Bus::Scsi)).boot();
    added.iter().for_each(|disk| cairn.plug(disk));
    rescan_until(&mut cairn, &["d0", "d1", "d2", "d3"]);
    serve(&mut cairn, "v", "raid1 d0 d1 d2 d3");
    let mut nbd = cairn.nbd("v");
    nbd.fill(1, 0, MIB);

    added.iter().for_each(|disk| cairn.unplug(disk));
    rescan_until(&mut cairn, &["d0"]);
    nbd.fill(2, 0, MIB);
    cairn.await_state("v", &["degraded"]);

    for _ in &added {
        cairn.qmp_event("DEVICE_DELETED");
    }
    // Only an NVMe device leaves its drive behind.
    cairn.hmp("drive_del d3");
    wait_for("QEMU to let go of the files", || {
        (cairn.hmp("info block").matches(".raw").count() == 1).then_some(())
    });
    added.iter().for_each(|disk| cairn.plug(disk));
    rescan_until(&mut cairn, &["d0", "d1", "d2", "d3"]);
    cairn.await_state("v", &["online"]);
    cairn.unplug(&disks[0]);
    cairn.await_state("v", &["degraded"]);
    nbd.verify(2, 0, MIB);
}

#[test]
fn a_card_added_to_an_i440fx_is_given_addresses() {
    let lab = Lab::new();
    let disks = lab.disks(2, 32 * MIB);
    let mut cairn = Vm::new().machine("pc").boot();
    cairn.plug(&disks[0]);
    cairn.plug(&disks[1].on(Bus::Nvme));
    rescan_until(&mut cairn, &["d0", "d1"]);
    serve(&mut cairn, "v", "raid0 d0 d1");
    let mut nbd = cairn.nbd("v");
    nbd.fill(1, 0, MIB);
    nbd.verify(1, 0, MIB);
}
