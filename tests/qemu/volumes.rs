//! The life of volumes: Vinum's language, spares, conflicts, clones, growth, and scale.

use std::fmt::Write;
use std::fs;

use cairn_tests::{
    Bus, Cairn, Disk, FlakyDisk, GIB, KIB, Lab, MIB, Power, TIB, Vm, host, object, pattern, wait_for,
};

/// Types `config load`, the text and `end`.
fn load(cairn: &mut Cairn, text: &str) -> Result<String, String> {
    cairn.attempt(&format!("config load\r{text}\rend"), &[])
}

#[test]
fn a_vinum_configuration_comes_back_on_other_controllers() {
    let lab = Lab::new();
    let disks = lab.disks(4, 64 * MIB);
    host("mkfs.ext4", &["-q", &disks[3].path.to_string_lossy()]);
    let mut cairn = Vm::new().disks(&disks[..3]).disk(&disks[3].sector_bytes(4096)).boot();
    let text = "\u{feff}# two volumes\r\ndrive a device /dev/d0\r\ndrive b device d1\r\ndrive c device d2\r\nDRIVE d DEVICE d3\r\n\
                volume mixed\r\n\tplex org striped 512k\r\n\t\tsd length 4m drive a\r\n\t\tsd length 4m drive b\r\n\
                \tplex org concat\r\n\t\tsd length 8m drive d\r\n\
                volume raid5\r\n plex org raid5 64k\r\n  sd length 4m drive b\r\n  sd length 4m drive c\r\n  sd length 4m drive d";
    let refusal = load(&mut cairn, text).unwrap_err();
    assert!(refusal.contains("line 5") && refusal.contains("file system"), "{refusal}");
    assert_eq!(cairn.state("disk", "d0"), "blank");
    cairn.run("disk erase d3 --yes");
    load(&mut cairn, text).unwrap();
    assert!(cairn.run("volume show mixed").contains("mixed.p0.s1"));
    for (seed, name) in [(1, "mixed"), (2, "raid5")] {
        cairn.run(&format!("export add {name} nbd"));
        let mut client = cairn.nbd(name);
        client.fill(seed, 0, MIB);
        client.fill(seed + 2, MIB + 512, 512);
    }
    let before = cairn.run("config dump");
    cairn.kill();

    let moved: Vec<Disk> = disks.iter().zip(Bus::ALL).rev().map(|(disk, bus)| disk.on(bus)).collect();
    let mut cairn = Vm::new().disks(&moved).boot();
    assert_eq!(cairn.run("config dump"), before);
    load(&mut cairn, &before).unwrap();
    cairn.run("disk fail b");
    for (seed, name) in [(1, "mixed"), (2, "raid5")] {
        assert_eq!(cairn.state("volume", name), "degraded");
        let mut client = cairn.nbd(name);
        client.verify(seed, 0, MIB);
        client.verify(seed + 2, MIB + 512, 512);
    }
}

#[test]
fn a_spare_takes_over_and_alone_has_the_data_and_the_export() {
    let lab = Lab::new();
    let (disks, spare) = (lab.disks(2, GIB), lab.disk("spare", GIB - MIB).sector_bytes(4096));
    let dying = FlakyDisk::new(&disks[0]);
    let mut cairn =
        Vm::new().disk(&dying.disk).disk(&disks[1]).disk(&spare).disk(&lab.disk("half", GIB / 2)).boot();
    cairn.run("volume create v raid1 d0 d1");
    cairn.run("export add v nbd");
    cairn.run("spare add spare");
    let refusal = cairn.refuse("volume replace v d0 half");
    assert!(refusal.contains("512 MiB") && refusal.contains("1 GiB"), "{refusal}");
    let mut client = cairn.nbd("v");
    client.fill(1, 0, 2 * MIB);
    dying.die();
    client.fill(2, 2 * MIB, 2 * MIB);
    cairn.await_event("takes over");
    cairn.run("volume wait v");
    assert_eq!([cairn.state("volume", "v"), cairn.state("disk", "d0")], ["online", "failed"]);
    cairn.kill();

    let mut cairn = Vm::new().disk(&spare).boot();
    let mut client = cairn.nbd("v");
    client.verify(1, 0, 2 * MIB);
    client.verify(2, 2 * MIB, 2 * MIB);
}

#[test]
fn halves_that_ran_alone_conflict_and_a_copy_is_a_clone() {
    let lab = Lab::new();
    let disks = lab.disks(2, 32 * MIB);
    let mut cairn = Vm::new().disks(&disks).boot();
    cairn.run("volume create v raid1 d0 d1");
    cairn.run("export add v nbd");
    cairn.shutdown();
    let halves = [Vm::new().disk(&disks[0]).launch(), Vm::new().disk(&disks[1]).launch()];
    for (seed, half) in (1..).zip(halves) {
        Cairn::at_prompt(half).nbd("v").fill(seed, 0, 256 * KIB);
    }
    let copy = Disk::new("copy", lab.path("copy.raw"));
    fs::copy(&disks[0].path, &copy.path).unwrap();

    let mut cairn = Vm::new().disk(&copy).disks(&disks).boot();
    assert_eq!([cairn.state("volume", "v"), cairn.state("disk", "copy")], ["conflict", "clone"]);
    for (seed, disk) in [(1, "d0"), (2, "d1")] {
        cairn.run(&format!("volume inspect v {disk}"));
        let mut client = cairn.nbd("v");
        client.verify(seed, 0, 256 * KIB);
        assert!(client.write(0, &[0; 512]).is_err());
    }
    cairn.run("volume resolve v d0 --yes");
    cairn.run("volume wait v");
    cairn.run("disk relabel copy --yes");
    cairn.run("volume replace v d1 copy");
    cairn.run("volume wait v");
    cairn.run("disk fail d0");
    let mut client = cairn.nbd("v");
    client.verify(1, 0, 256 * KIB);
    client.fill(3, 0, 4 * KIB);
}

#[test]
fn growth_carries_on_after_a_power_cut_that_takes_a_member() {
    let (lab, power) = (Lab::new(), Power::new());
    let disks: Vec<FlakyDisk> = lab.disks(4, 32 * MIB).iter().map(|disk| power.flaky(disk)).collect();
    let mut cairn = Vm::new().disks(disks.iter().map(|flaky| &flaky.disk)).boot();
    cairn.run("volume create v raid5 d0 d1 d2 size=16m");
    cairn.run("export add v nbd");
    cairn.nbd("v").fill(1, 0, 16 * MIB);
    cairn.run("volume grow v d3");
    power.cut_after_writes(20);
    power.wait_for_cut();
    cairn.kill();
    power.restore(1);

    let mut cairn = Vm::new().disks(disks[1..].iter().map(|flaky| &flaky.disk)).boot();
    cairn.run("volume wait v");
    assert!(cairn.transcript().contains("growth finished"), "the cut came too late");
    let view = cairn.json("volume show v");
    assert!(view["state"] == "degraded" && view["size"] == 24 * MIB, "{view}");
    let mut client = cairn.nbd("v");
    client.verify(1, 0, 16 * MIB);
    assert_eq!(client.read(23 * MIB, 4096).unwrap(), [0; 4096]);
}

#[test]
fn a_second_member_vanishes_and_the_volume_resumes_when_it_returns() {
    let lab = Lab::new();
    let disks: Vec<Disk> = lab.disks(3, 32 * MIB).iter().map(|disk| disk.on(Bus::Scsi)).collect();
    let mut cairn = Vm::new().disks(&disks).boot();
    cairn.run("volume create v raid5 d0 d1 d2");
    cairn.run("export add v nbd");
    let mut client = cairn.nbd("v");
    for (seed, disk, expected) in [(1, &disks[0], "degraded"), (2, &disks[1], "offline")] {
        client.fill(seed, 0, MIB);
        cairn.unplug(disk);
        cairn.run("disk rescan");
        cairn.await_state("v", &[expected]);
    }
    for (disk, expected) in [(&disks[1], "degraded"), (&disks[0], "online")] {
        cairn.plug(disk);
        cairn.run("disk rescan");
        cairn.await_state("v", &[expected]);
        client.verify(2, 0, MIB);
    }
}

#[test]
fn a_namespace_on_two_controllers_is_one_disk_that_fails_over() {
    let lab = Lab::new();
    let drive = format!("if=none,id=shared,format=raw,file={}", lab.disk("shared", 32 * MIB).path.display());
    let devices = [
        "pcie-root-port,id=bay1,chassis=1",
        "pcie-root-port,id=bay2,chassis=2",
        "nvme-subsys,id=subsystem",
        "nvme,id=first,serial=twice,subsys=subsystem,bus=bay1",
        "nvme,id=second,serial=twice,subsys=subsystem,bus=bay2",
        "nvme-ns,drive=shared,bus=second,shared=on,eui64=0x1122334455667788",
    ];
    let arguments: Vec<&str> = devices.iter().flat_map(|device| ["-device", device]).collect();
    let native_hotplug = "ICH9-LPC.acpi-pci-hotplug-with-bridge-support=off";
    let mut cairn = Vm::new().args(&["-global", native_hotplug, "-drive", &drive]).args(&arguments).boot();
    assert_eq!(cairn.json("disk list").len(), 1);
    cairn.run("volume create v concat twice");
    cairn.run("export add v nbd");
    let mut client = cairn.nbd("v");
    client.fill(1, 0, MIB);
    let uses_first = cairn.json("disk list")[0]["paths"][0].to_string().starts_with("01:");
    cairn.qmp("device_del", object! { id: if uses_first { "first" } else { "second" } });
    wait_for("the path to go", || {
        cairn.run("disk rescan");
        (cairn.json("disk list")[0]["paths"].len() == 1).then_some(())
    });
    cairn.await_event("lost a path");
    client.fill(2, MIB, MIB);
    client.verify(1, 0, MIB);
    assert_eq!(cairn.state("volume", "v"), "online");
}

#[test]
fn nine_members_of_fifteen_tebibytes_run_in_512_mebibytes() {
    let lab = Lab::new();
    let disks = lab.disks(9, 15 * TIB);
    let mut cairn = Vm::new().memory_mib(512).disks(&disks).boot();
    cairn.run("volume create v raid6 d0 d1 d2 d3 d4 d5 d6 d7 d8");
    cairn.run("export add v nbd");
    let size = cairn.json("volume show v")["size"].as_u64().unwrap();
    assert!(size > 104 * TIB && cairn.disk_total("wr_bytes") < 8 * MIB);
    let places = (0..=8).map(|step| (size - 256 * KIB) / 512 * step / 8 * 512);
    let mut client = cairn.nbd("v");
    places.clone().for_each(|offset| client.fill(1, offset, 256 * KIB));
    cairn.kill();

    let mut cairn = Vm::new().memory_mib(512).disks(&disks).boot();
    assert!(cairn.disk_total("rd_bytes") < 128 * MIB);
    cairn.run("disk fail d2");
    cairn.run("disk fail d7");
    let mut client = cairn.nbd("v");
    places.for_each(|offset| client.verify(1, offset, 256 * KIB));
}

#[test]
fn two_hundred_drives_hold_256_volumes_in_128_mebibytes() {
    let lab = Lab::new();
    let disks: Vec<Disk> = lab.disks(200, 16 * MIB).iter().map(|disk| disk.on(Bus::Scsi)).collect();
    let mut text: String = (0..200).map(|number| format!("drive x{number} device d{number}\r")).collect();
    for number in 0..256 {
        write!(text, "volume v{number}\r").unwrap();
        for leg in 0..2 {
            write!(text, "plex org concat\rsd length 1m drive x{}\r", (2 * number + leg) % 200).unwrap();
        }
    }
    let mut cairn = Vm::new().memory_mib(128).disks(&disks).boot();
    load(&mut cairn, &text).unwrap();
    cairn.run("export add v255 nbd");
    cairn.nbd("v255").fill(1, 0, 64 * KIB);
    cairn.shutdown();

    let mut cairn = Vm::new().memory_mib(128).disks(disks.iter().rev()).boot();
    assert_eq!(cairn.json("volume list").members().filter(|volume| volume["state"] == "online").count(), 256);
    assert_eq!(cairn.json("disk list").len(), 200);
    assert_eq!(cairn.nbd("v255").read(0, 4096).unwrap(), pattern(1, 0, 4096));
}
