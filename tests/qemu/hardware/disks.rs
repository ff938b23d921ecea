//! Large disks, mixed sector sizes, discard, and what disks say of themselves.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;

use cairn_tests::aoe::{Initiator, SHELF};
use cairn_tests::nbd::Request;
use cairn_tests::{Bus, Disk, GIB, KIB, Lab, MIB, Nic, Rng, TIB, Vm, host, pattern, wait_for};

use super::{one_on_each_bus, serials, serve, show};

/// Whether the sparse file holds `sector` at or after `from`.
fn holds_beyond(disk: &Disk, from: u64, sector: &[u8]) -> bool {
    let file = File::open(&disk.path).unwrap();
    // SAFETY: `lseek` touches no memory.
    let seek = |at: u64, what| u64::try_from(unsafe { libc::lseek(file.as_raw_fd(), at as i64, what) }).ok();
    let extent_from =
        |at| seek(at, libc::SEEK_DATA).and_then(|start| Some(start..seek(start, libc::SEEK_HOLE)?));
    std::iter::successors(extent_from(from), |extent| extent_from(extent.end)).any(|extent| {
        disk.read(extent.start, (extent.end - extent.start) as usize)
            .chunks(sector.len())
            .any(|found| found == sector)
    })
}

#[test]
fn markers_around_128_gib_and_2_tib_stay_distinct_on_each_driver_and_protocol() {
    // A lost address bit would fold those past a boundary onto those at the start.
    const PLACES: [u64; 5] = [0, 128 * GIB - KIB, 128 * GIB, 2 * TIB - KIB, 2 * TIB];
    let lab = Lab::new();
    let (disks, (near, far)) = (one_on_each_bus(&lab, 3 * TIB), lab.wire("lan"));
    let vm = Vm::new().disks(&disks).nic(Nic::user()).nic(Nic::wire(&near));
    let marker = |slot: u8, offset| pattern(slot.into(), offset, 512);

    let mut cairn = vm.boot();
    for slot in 0..4 {
        serve(&mut cairn, &format!("v{slot}"), &format!("concat d{slot}"));
        cairn.run(&format!("export add v{slot} aoe {SHELF}.{slot}"));
        let (mut nbd, mut aoe) = (cairn.nbd(&format!("v{slot}")), Initiator::discover(&far, slot));
        for place in PLACES {
            nbd.write(place, &marker(slot, place)).unwrap();
            aoe.write(place + 512, &marker(slot, place + 512));
        }
    }
    cairn.shutdown();

    let mut cairn = vm.boot();
    for slot in 0..4 {
        let (mut nbd, mut aoe) = (cairn.nbd(&format!("v{slot}")), Initiator::discover(&far, slot));
        for place in PLACES {
            nbd.verify(slot.into(), place, KIB);
            assert!(aoe.read(place, 1024) == pattern(slot.into(), place, 1024), "slot {slot} at {place}");
        }
    }
    cairn.shutdown();
    for (slot, disk) in (0..).zip(&disks) {
        assert!(holds_beyond(disk, 2 * TIB, &marker(slot, 2 * TIB)), "{:?}", disk.bus);
    }
}

#[test]
fn small_writes_work_on_mixed_sector_sizes_and_the_export_keeps_its_own() {
    const AREA: u64 = 512 * KIB;
    let lab = Lab::new();
    let sizes = [
        (Bus::Virtio, 512),
        (Bus::Ahci, 4096),
        (Bus::Nvme, 512),
        (Bus::Nvme, 4096),
        (Bus::Scsi, 4096),
        (Bus::Virtio, 4096),
    ];
    let disks = lab.disks(sizes.len(), 32 * MIB);
    let disks: Vec<_> =
        disks.iter().zip(sizes).map(|(disk, (bus, bytes))| disk.on(bus).sector_bytes(bytes)).collect();
    let mut cairn = Vm::new().disks(&disks).boot();
    serve(&mut cairn, "v", "raid5 d0 d1 d2");
    let (mut nbd, uri) = (cairn.nbd("v"), cairn.nbd_uri("v"));
    let block_sizes = || {
        let export = jzon::parse(&host("nbdinfo", &["--json", &uri])).unwrap()["exports"][0].take();
        ["block_size_minimum", "block_size_preferred"].map(|key| export[key].as_u32().unwrap())
    };
    let first_sizes = block_sizes();
    assert!(first_sizes[0] <= 512);

    let (mut model, mut rng) = (vec![0; AREA as usize], Rng::with_seed(4));
    for (old, new) in [("d0", "d3"), ("d1", "d4"), ("d2", "d5")] {
        cairn.run(&format!("volume replace v {old} {new}"));
        cairn.run("volume wait v");
        for _ in 0..40 {
            let offset = rng.u64(..AREA / 512) * 512;
            let data = pattern(rng.u64(..), offset, 512);
            nbd.write(offset, &data).unwrap();
            model[offset as usize..][..512].copy_from_slice(&data);
        }
        nbd.flush().unwrap();
        assert!(nbd.read(0, model.len()).unwrap() == model, "after {new} came in");
        assert_eq!(block_sizes(), first_sizes);
    }
    assert_eq!(cairn.json("volume show v")["state"], "online");
}

#[test]
fn each_driver_describes_its_disk_and_discards() {
    let lab = Lab::new();
    let mut disks = one_on_each_bus(&lab, 64 * MIB);
    disks[1] = disks[1].sector_bytes(4096);
    disks[2] = disks[2].sector_bytes(4096);
    let mut cairn = Vm::new().args(&["-device", "ide-cd,bus=ide.3"]).disks(&disks).boot();
    assert_eq!(serials(&mut cairn), ["d0", "d1", "d2", "d3"], "the optical drive is no disk");
    let facts = |cairn: &mut _, disk| {
        let shown = show(cairn, disk);
        ["model", "logical_sector", "physical_sector", "temperature"]
            .map(|key| shown[key].to_string())
            .join(" ")
    };
    assert_eq!(facts(&mut cairn, &disks[1]), "QEMU NVMe Ctrl 4096 4096 50");
    assert_eq!(facts(&mut cairn, &disks[2]), "QEMU HARDDISK 512 4096 31");

    let warning = cairn_tests::object! { path: "/machine/peripheral/dev-d1", property: "smart_critical_warning", value: 4 };
    assert_eq!(show(&mut cairn, &disks[1])["failing"], false);
    cairn.qmp("qom-set", warning);
    cairn.run("disk rescan");
    wait_for("the warning", || (show(&mut cairn, &disks[1])["failing"] == true).then_some(()));

    serve(&mut cairn, "v", "raid1 d0 d1 d2 d3");
    let mut nbd = cairn.nbd("v");
    nbd.fill(1, 0, 8 * MIB);
    let stored = |disk: &Disk| disk.path.metadata().unwrap().blocks() * 512;
    let full: Vec<u64> = disks.iter().map(stored).collect();
    nbd.call(Request::Trim { offset: MIB, len: 6 * MIB as u32 }).unwrap();
    nbd.flush().unwrap();
    for (disk, full) in disks.iter().zip(full) {
        wait_for(&format!("a discard on {:?}", disk.bus), || (stored(disk) + 4 * MIB <= full).then_some(()));
    }
    nbd.verify(1, 0, MIB);
    nbd.verify(1, 7 * MIB, MIB);
}

#[test]
fn nvme_namespaces_are_disks_and_two_controllers_are_two_paths() {
    let lab = Lab::new();
    let trace = lab.path("trace");
    let mut vm = Vm::new().args(&["-trace", "pci_nvme_mmio_shutdown_set", "-D", trace.to_str().unwrap()]);
    vm = vm.args(&["-device", "nvme-subsys,id=box"]);
    for controller in 0..2 {
        vm = vm.args(&["-device", &format!("nvme,id=c{controller},serial=box,subsys=box,mdts=3")]);
    }
    for (nsid, sector) in [(1, 512), (5, 4096)] {
        let disk = lab.disk(&format!("ns{nsid}"), 32 * MIB);
        let drive = format!("if=none,id=ns{nsid},format=raw,file={}", disk.path.display());
        let sizes = format!("logical_block_size={sector},physical_block_size={sector}");
        vm = vm.args(&["-drive", &drive, "-device", &format!("nvme-ns,drive=ns{nsid},nsid={nsid},{sizes}")]);
    }
    let mut cairn = vm.boot();
    assert_eq!(serials(&mut cairn), ["box", "box-n5"]);
    assert_eq!(cairn.json("disk show box-n5")["paths"].len(), 2);
    serve(&mut cairn, "v", "raid0 box box-n5");
    let mut nbd = cairn.nbd("v");
    nbd.fill(1, 0, 2 * MIB);
    nbd.verify(1, 0, 2 * MIB);
    cairn.shutdown();
    assert_eq!(std::fs::read_to_string(trace).unwrap().lines().count(), 2, "both controllers were shut down");
}
