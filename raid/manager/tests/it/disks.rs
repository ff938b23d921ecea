//! Used disks, erasure, names, hung disks and multipath.

use std::cell::Cell;
use std::rc::Rc;

use cairn_block::{Ccb, CcbDone, Disk, DiskInfo, Instant, IoError};
use cairn_foreign_sets::{all_built, dos_record, luks_header};
use cairn_manager::{DiskState, Level, VolumeSpec, VolumeState};
use cairn_sim::SimDisk;

use crate::rig::*;

fn partition_table() -> Vec<u8> {
    dos_record(&[(0x83, 2048, 2048)])
}

#[test]
fn a_used_disk_is_refused_by_name_until_it_is_erased() {
    let mut cases: Vec<(String, SimDisk)> =
        all_built(1).map(|set| (set.format, set.disks[0].simulate())).collect();
    cases.push(("luks".into(), luks_header(2, &mut |_, _| {}).simulate()));
    for (format, bytes) in [("partition table", partition_table()), ("xfs file system", b"XFSB".to_vec())] {
        cases.push((format.into(), SimDisk::new("used", 32 * MIB)));
        cases.last().unwrap().1.poke(0, &bytes);
    }
    for (format, used) in cases {
        let boot = Boot::new([&used]);
        refused!(
            boot,
            create_volume(&VolumeSpec::new("v", Level::Concat, &["sim0"])),
            &format,
            "disk erase sim0"
        );
        refused!(boot, add_spare("sim0"), &format);
        refused!(boot, load_config("drive a device sim0"), &format, "line 1");
        assert_eq!((boot.machine.writes(), boot.disk_state("sim0")), (0, DiskState::Foreign));
        ok!(boot, erase_disk("sim0"));
        assert_eq!(boot.disk_state("sim0"), DiskState::Blank, "{format}");
    }
}

#[test]
fn a_blank_disk_is_looked_at_again_before_it_is_used() {
    let disks = disks(1, 32 * MIB);
    let boot = Boot::new(&disks);
    disks[0].poke(0, b"XFSB");
    refused!(boot, create_volume(&VolumeSpec::new("v", Level::Concat, &["d0"])), "xfs");
}

#[test]
fn after_an_erasure_no_label_or_log_entry_comes_back() {
    let disks = disks(3, 32 * MIB);
    let boot = Boot::with_volume(&disks, Level::Raid1, 2, 8 * MIB);
    ok!(boot, add_spare("d2"));
    ok!(boot, add_export("v", nbd()));
    boot.write("v", 512, &[1; 1024]).unwrap();
    drop(boot);
    let boot = Boot::new(&disks);
    ok!(boot, stop_volume("v"));
    ok!(boot, erase_disk("d0"));
    ok!(boot, erase_disk("d1"));
    assert!(boot.names().is_empty() && !holds(&disks[0], b"CAIRNLBL"));
    drop(boot);

    let boot = Boot::new(&disks);
    assert!(boot.names().is_empty() && boot.seconds() < 1.0 && boot.disk_state("d0") == DiskState::Blank);
    ok!(boot, create_volume(&spec("v", Level::Raid1, &["d0", "d1"], 8 * MIB)));
    drop(boot);
    let boot = Boot::new(&disks);
    boot.verify_zeros("v", 0, 8 * MIB);
    assert!(boot.manager.exports().is_empty());
}

#[test]
fn the_boot_medium_and_read_only_disks_are_protected() {
    let disks = disks(2, 32 * MIB);
    disks[0].poke(32 * KIB, b"\x01CD001");
    disks[0].poke(32 * KIB + 40, b"CAIRN");
    disks[1].info().read_only = true;
    let boot = Boot::new(&disks);
    assert_eq!(boot.disk_state("d0"), DiskState::Boot);
    for (disk, cause) in [("d0", "boot image"), ("d1", "read-only")] {
        refused!(boot, erase_disk(disk), cause);
        refused!(boot, add_spare(disk), cause);
        refused!(boot, create_volume(&VolumeSpec::new("v", Level::Concat, &[disk])), cause);
    }
    assert_eq!(boot.machine.writes(), 0);
}

#[test]
fn a_drive_that_another_system_has_taken_is_left_alone_until_it_is_revived() {
    let disks = disks(1, 32 * MIB);
    Boot::with_volume(&disks, Level::Concat, 1, MIB).shutdown();
    disks[0].poke(0, &partition_table());
    disks[0].poke(HEAD_SLOTS[0], &pattern(5, 4096));
    let boot = Boot::new(&disks);
    assert!(boot.names().is_empty() && boot.machine.writes() == 0);
    assert_has(&boot.problems(), &["partition table, written over a Cairn drive", "disk revive"]);
    ok!(boot, revive_disk("d0"));
    boot.verify("v", 1, MIB);
}

#[test]
fn a_disk_has_three_names_and_an_ambiguous_one_is_refused() {
    let disks = ["AbC", "twin", "twin", "x\u{1b}[2J"].map(|serial| SimDisk::new(serial, 32 * MIB));
    let boot = Boot::new(&disks);
    ok!(boot, load_config("drive left device abc\ndrive odd device sim3"));
    for name in ["sim0", "SIM0", "AbC", "left", "Left"] {
        assert_eq!(boot.manager.disk(name).unwrap().name, "sim0");
    }
    refused!(boot, erase_disk("twin"), "sim1 or sim2");
    boot.unplug(&disks[3]);
    boot.idle(2);
    assert!(!boot.events().contains('\u{1b}'));
}

#[test]
fn a_hung_disk_stalls_neither_the_boot_nor_other_volumes() {
    let disks = disks(3, 32 * MIB);
    let boot = Boot::with_volume(&disks, Level::Raid1, 2, MIB);
    ok!(boot, create_volume(&spec("w", Level::Concat, &["d2"], MIB)));
    boot.idle(5);
    disks[0].faults().hang = true;
    let began = boot.seconds();
    ok!(boot, add_export("w", nbd()));
    ok!(boot, set_setting("http", Some("on")));
    ok!(boot, create_volume(&spec("x", Level::Concat, &["d2"], MIB)));
    boot.fill("w", 2, MIB);
    assert!(boot.seconds() - began < 5.0);
    boot.fill("v", 2, MIB);
    assert!(boot.seconds() - began < 60.0);
    drop(boot);

    let boot = Boot::new(&disks);
    assert!(boot.seconds() < 6.0);
    boot.verify("v", 2, MIB);
}

#[test]
fn a_slow_disk_is_waited_for() {
    let disks = disks(2, 32 * MIB);
    Boot::with_volume(&disks, Level::Raid1, 2, MIB).shutdown();
    let boot = Boot::cold(99, &disks[..1]);
    let manager = boot.manager.clone();
    let start = boot.machine.runtime.spawn(async move { manager.start().await });
    boot.idle(2);
    boot.manager.add_disk(boot.machine.plug(&disks[1]));
    boot.machine.run(start).unwrap();
    assert!(boot.state("v") == VolumeState::Online && boot.seconds() < 3.0);
}

/// A way to a disk that can be cut while the disk keeps its cache.
struct Path(Box<dyn Disk>, Rc<Cell<bool>>);

impl Disk for Path {
    fn info(&self) -> DiskInfo {
        self.0.info()
    }

    fn submit(&mut self, ccb: Ccb, now: Instant) -> Result<(), Ccb> {
        self.0.submit(ccb, now)
    }

    fn poll(&mut self, now: Instant) -> Option<CcbDone> {
        self.0
            .poll(now)
            .map(|done| if self.1.get() { CcbDone { result: Err(IoError::Gone), ..done } } else { done })
    }

    fn deadline(&self) -> Option<Instant> {
        self.0.deadline()
    }

    fn is_gone(&self) -> bool {
        self.1.get() || self.0.is_gone()
    }
}

fn add_path(boot: &Boot, disk: &SimDisk) -> Rc<Cell<bool>> {
    let cut = Rc::new(Cell::new(false));
    boot.manager.add_disk(Box::new(Path(boot.machine.plug(disk), cut.clone())));
    call!(boot, rescan());
    cut
}

#[test]
fn two_paths_are_one_disk_and_fail_over_under_load() {
    let disks = disks(1, 32 * MIB);
    disks[0].info().unique_id = vec![1; 8];
    let boot = Boot::new([]);
    let mut cut = add_path(&boot, &disks[0]);
    ok!(boot, create_volume(&spec("v", Level::Concat, &["d0"], 8 * MIB)));
    for seed in 1..20 {
        let next = add_path(&boot, &disks[0]);
        assert_eq!(boot.manager.disks().iter().map(|disk| disk.paths.len()).collect::<Vec<_>>(), [2]);
        let runtime = boot.machine.runtime.clone();
        boot.machine.runtime.detach(async move {
            runtime.sleep(std::time::Duration::from_micros(seed * 300)).await;
            cut.set(true);
        });
        boot.fill("v", seed, 4 * MIB);
        boot.verify("v", seed, 4 * MIB);
        boot.idle(5);
        cut = next;
    }
    let events = boot.events();
    assert!(events.matches("has lost a path").count() == 19 && !events.contains("volume v"), "{events}");
    cut.set(true);
    boot.idle(2);
    assert_eq!(boot.state("v"), VolumeState::Offline);
    add_path(&boot, &disks[0]);
    boot.verify("v", 19, 4 * MIB);
}

#[test]
fn different_disks_with_one_identifier_stay_apart() {
    let disks = disks(2, 32 * MIB);
    drop(Boot::with_volume(&disks, Level::Raid1, 2, MIB));
    disks.iter().for_each(|disk| disk.info().unique_id = vec![1; 8]);
    assert_eq!(Boot::new(&disks).state("v"), VolumeState::Online);
}

#[test]
fn a_second_path_without_an_identifier_is_never_erased_as_a_clone() {
    let disks = disks(1, 32 * MIB);
    let boot = Boot::with_volume(&disks, Level::Concat, 1, MIB);
    let first = boot.manager.disks()[0].name.clone();
    add_path(&boot, &disks[0]);
    assert_eq!((first.as_str(), boot.disk_state("sim1")), ("sim0", DiskState::Clone));
    refused!(boot, relabel_disk("sim1"), "another path");
    drop(boot);
    Boot::new(&disks).verify("v", 1, MIB);
}
