//! The same disks in one machine after another.

use cairn_tests::{Bus, Disk, Lab, MIB, Nic, Vm, soak};

use super::{one_on_each_bus, serials, serve};

const DATA_BYTES: u64 = 3 * MIB;

#[test]
fn a_raid5_over_all_controllers_keeps_its_data_as_the_disks_move_between_machines() {
    let lab = Lab::new();
    let disks = one_on_each_bus(&lab, 32 * MIB);
    let mut cairn = Vm::new().memory_mib(128).disks(&disks).boot();
    serve(&mut cairn, "v", "raid5 d0 d1 d2 d3");
    cairn.nbd("v").fill(0, 0, DATA_BYTES);
    cairn.shutdown();

    let with_nic = |model| Vm::new().nic(Nic::user().model(model));
    let machines = [
        with_nic("e1000e").memory_mib(6144),
        with_nic("e1000").memory_mib(6144).machine("pc").append("drivers.ahci_dma32=on"),
        with_nic("virtio-net-pci,mrg_rxbuf=off").cpu("qemu64").append("drivers.ahci_ncq=off"),
        with_nic("e1000e").append("drivers.interrupts=legacy"),
        with_nic("e1000-82544gc").append("drivers.interrupts=msi"),
        with_nic("virtio-net-pci").append("drivers.interrupts=poll"),
    ];
    for (turn, machine) in (1..).zip(machines) {
        println!("{machine:?}");
        let buses = Bus::ALL.into_iter().cycle().skip(turn as usize);
        let moved: Vec<Disk> = disks.iter().zip(buses).map(|(disk, bus)| disk.on(bus)).collect();
        let mut cairn = machine.disks(&moved).boot();
        cairn.await_state("v", &["online"]);
        let mut nbd = cairn.nbd("v");
        nbd.verify(turn - 1, 0, DATA_BYTES);
        nbd.fill(turn, 0, DATA_BYTES);
        nbd.verify(turn, 0, DATA_BYTES);
        let volume = cairn.json("volume show v");
        assert!(volume["state"] == "online" && volume["repaired"] == 0, "{volume}");
        cairn.shutdown();
    }
}

#[test]
fn disks_work_behind_bridges_and_with_registers_above_4_gib() {
    let lab = Lab::new();
    let disks = lab.disks(4, 32 * MIB);
    let placed = [
        disks[0].on(Bus::Nvme).device_options("bus=downstream"),
        disks[1].device_options("bus=conventional,addr=3"),
        disks[2].device_options("bus=beyond"),
        // With one vector, configuration and queues must share it. The queue is tiny, too.
        disks[3].device_options("vectors=1,queue-size=4"),
    ];
    let topology = [
        "pcie-root-port,id=root,chassis=1",
        "x3130-upstream,id=upstream,bus=root",
        "xio3130-downstream,id=downstream,bus=upstream,chassis=2",
        "pcie-pci-bridge,id=conventional,bus=pcie.0",
        "pxb-pcie,id=second-host,bus_nr=128,bus=pcie.0",
        "pcie-root-port,id=beyond,bus=second-host,chassis=3",
        // A BAR this large makes the firmware put every 64-bit BAR above 4 GiB.
        "pci-testdev,membar=8G,bus=pcie.0",
    ];
    let vm = topology.iter().fold(Vm::new(), |vm, device| vm.args(&["-device", device]));
    let vm = vm
        .args(&["-device", "virtio-rng-pci,bus=pcie.0"])
        .nic(Nic::user().model("virtio-net-pci,bus=pcie.0"));
    let placed =
        placed.map(|disk| if disk.serial == "d3" { disk.device_options("bus=pcie.0") } else { disk });
    let mut cairn = vm.disks(&placed).boot();
    let is_high =
        |line: &str| line.contains("BAR4: 64 bit") && line.split("0x").nth(1).unwrap().find(' ') > Some(8);
    assert!(cairn.hmp("info pci").lines().any(is_high));
    serve(&mut cairn, "v", "raid0 d0 d1 d2 d3");
    let mut nbd = cairn.nbd("v");
    nbd.fill(1, 0, DATA_BYTES);
    nbd.verify(1, 0, DATA_BYTES);
}

#[test]
fn many_disks_are_all_found() {
    let lab = Lab::new();
    let disks = lab.disks(soak(32, 200), 32 * MIB);
    let place = |(index, disk): (usize, &Disk)| match index % 2 {
        0 => disk.device_options(&format!("addr={:x}.{},multifunction=on", 8 + index / 16, index / 2 % 8)),
        _ => disk.on(Bus::Scsi).device_options(&format!("scsi-id={},lun={}", index / 8 * 10, index % 8 * 40)),
    };
    let placed: Vec<Disk> = disks.iter().enumerate().map(place).collect();
    let mut cairn = Vm::new().memory_mib(512).disks(&placed).boot();
    let mut expected: Vec<_> = disks.iter().map(|disk| disk.serial.clone()).collect();
    expected.sort();
    cairn_tests::wait_for("every disk", || (serials(&mut cairn) == expected).then_some(()));
}
