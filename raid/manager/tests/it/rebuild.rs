//! Replacements and hot spares.

use std::time::Duration;

use cairn_block::IoError;
use cairn_manager::{DiskState, JobKind, Level, VolumeSpec, VolumeState};
use cairn_sim::SimDisk;

use crate::rig::*;

const HOUR: Duration = Duration::from_secs(3600);

#[test]
fn after_a_rebuild_the_new_leg_alone_has_data_keys_and_exports() {
    let disks = disks(3, 32 * MIB);
    let boot = Boot::with_volume(&disks, Level::Raid1, 2, 4 * MIB);
    let id = boot.volume("v").id;
    ok!(boot, set_attachment(id, "keys", Some(b"table".to_vec())));
    ok!(boot, add_export("v", nbd()));
    ok!(boot, set_setting("http", Some("on")));
    drop(boot);
    let boot = Boot::new(&disks[1..]);
    assert_eq!(boot.disk_state("drive0"), DiskState::Missing);
    ok!(boot, replace("v", "drive0", "d2"));
    assert_eq!(boot.state("v"), VolumeState::Rebuilding);
    boot.finish("v");
    drop(boot);

    let boot = Boot::new(&disks[1..]);
    assert!(boot.seconds() < 1.0 && boot.manager.disks().len() == 2 && boot.problems().is_empty());
    drop(boot);
    let boot = Boot::new(&disks[2..]);
    boot.verify("v", 1, 4 * MIB);
    assert_eq!(boot.manager.attachment(id, "keys").as_deref(), Some(&b"table"[..]));
    assert!(boot.manager.exports().len() == 1 && boot.manager.setting("http").is_some());
}

#[test]
fn a_spare_takes_over_every_volume_of_a_dead_disk() {
    let mut disks = disks(4, 32 * MIB);
    disks.push(SimDisk::new("small", 8 * MIB));
    let boot = Boot::with_volume(&disks, Level::Raid5, 3, 16 * MIB);
    ok!(boot, create_volume(&spec("w", Level::Raid1, &["d0", "d1"], 8 * MIB)));
    boot.fill("w", 2, MIB);
    ok!(boot, add_spare("small"));
    ok!(boot, add_spare("d3"));
    refused!(boot, add_spare("d3"), "already");
    refused!(boot, add_spare("d0"), "holds Cairn volume v, w");
    refused!(boot, create_volume(&spec("x", Level::Concat, &["d3"], MIB)), "spare remove");
    disks[1].faults().fail_writes = true;
    boot.fill("v", 3, 2 * MIB);
    boot.fill("w", 2, MIB);
    boot.finish("v");
    boot.finish("w");
    assert_eq!(
        (boot.members("v"), boot.members("w")),
        (vec!["d0".into(), "d3".into(), "d2".into()], vec!["d0".into(), "d3".into()])
    );
    assert_eq!(
        [boot.disk_state("d3"), boot.disk_state("small"), boot.disk_state("d1")],
        [DiskState::Online, DiskState::Spare, DiskState::Failed]
    );
    ok!(boot, remove_spare("small"));
    assert_eq!(boot.disk_state("small"), DiskState::Free);
    drop(boot);
    let boot = Boot::new(&disks[2..4]);
    boot.verify("v", 3, 2 * MIB);
    boot.verify("w", 2, MIB);
}

#[test]
fn a_spare_is_given_back_if_the_member_returns_first() {
    let disks = disks(3, 128 * MIB);
    let boot = Boot::with_volume(&disks, Level::Raid1, 2, 96 * MIB);
    ok!(boot, add_spare("d2"));
    boot.idle(5);
    boot.unplug(&disks[1]);
    boot.machine.run_until(|| boot.volume("v").job).unwrap();
    boot.plug(&disks[1]);
    boot.finish("v");
    assert_eq!(boot.state("v"), VolumeState::Online);
    let outcome = (boot.members("v"), boot.disk_state("d1"), boot.disk_state("d2"));
    assert_eq!(outcome, (vec!["d0".into(), "d1".into()], DiskState::Online, DiskState::Spare));
}

#[test]
fn a_spare_that_fails_makes_way_for_the_next() {
    let mut disks = disks(3, 32 * MIB);
    disks.push(SimDisk::new("large", 40 * MIB));
    let boot = Boot::with_volume(&disks, Level::Raid1, 2, 24 * MIB);
    ok!(boot, add_spare("d2"));
    ok!(boot, add_spare("large"));
    boot.unplug(&disks[0]);
    boot.halfway("v");
    disks[2].faults().fail_writes = true;
    boot.finish("v");
    assert_eq!(boot.members("v"), ["large", "d1"]);
    drop(boot);
    Boot::new(&disks[3..]).verify("v", 1, 24 * MIB);
}

#[test]
fn a_live_member_is_kept_until_its_replacement_is_complete() {
    let disks = disks(4, 32 * MIB);
    let boot = Boot::with_volume(&disks, Level::Raid5, 3, 48 * MIB);
    refused!(boot, replace("v", "d0", "d0"), "cannot replace itself");
    refused!(boot, replace("v", "d3", "d0"), "has no disk, drive or subdisk");
    ok!(boot, replace("v", "d0", "d3"));
    boot.halfway("v");
    assert_eq!(boot.volume("v").job.unwrap().kind, JobKind::Rebuild);
    drop(boot);

    let boot = Boot::new([&disks[0], &disks[2], &disks[3]]);
    boot.finish("v");
    boot.verify("v", 1, 48 * MIB);
    assert_eq!(boot.members("v"), ["d3", "d1", "d2"]);
    assert_eq!(boot.disk_state("d0"), DiskState::Free);
}

#[test]
fn a_subdisk_moves_off_a_drive_but_never_onto_its_own_mirror() {
    let disks = disks(4, 32 * MIB);
    let boot = Boot::with_volume(&disks, Level::Concat, 2, 8 * MIB);
    ok!(boot, replace("v", "v.p0.s1", "d0"));
    boot.finish("v");
    assert_eq!(boot.members("v"), ["d0", "d0"]);
    ok!(boot, create_volume(&spec("m", Level::Raid1, &["d1", "d2"], MIB)));
    refused!(boot, replace("m", "d1", "d2"), "all the redundancy");
    ok!(boot, replace("v", "d0", "d3"));
    boot.finish("v");
    drop(boot);
    Boot::new(&disks[3..]).verify("v", 1, 8 * MIB);
}

#[test]
fn an_unreadable_sector_on_a_survivor_costs_one_range() {
    let disks = disks(4, 32 * MIB);
    Boot::with_volume(&disks, Level::Raid5, 3, 8 * MIB).shutdown();
    let data = pattern(1, 8 * MIB);
    let find = |disk: &SimDisk, block: u64| {
        let wanted = &data[block as usize * 4096..][..4096];
        disk.written_offsets().into_iter().rfind(|&offset| disk.peek(offset, 4096) == wanted)
    };
    let (block, offset) = (500..).find_map(|block| Some((block, find(&disks[1], block)?))).unwrap();
    disks[1].faults().bad_sectors.insert(offset / 512);

    let boot = Boot::new(&disks[1..]);
    ok!(boot, replace("v", "d0", "d3"));
    boot.finish("v");
    let view = boot.volume("v");
    assert_eq!(view.state, VolumeState::Online);
    // The block itself, and at most the dead member's block of the same stripe.
    assert!(
        (1..=2).contains(&view.unrecoverable) && view.lost.iter().any(|span| span.offset == block * 4096),
        "{:?}",
        view.lost
    );
    assert_has(&boot.problems(), &["cannot be recovered"]);
    for (offset, wanted) in (0..).step_by(4096).zip(data.chunks(4096)) {
        let is_lost = view.lost.iter().any(|span| (span.offset..span.end()).contains(&offset));
        assert!(
            boot.read("v", offset, 4096) == if is_lost { Err(IoError::Corrupt) } else { Ok(wanted.to_vec()) }
        );
    }
}

#[test]
fn a_replacement_may_be_a_little_smaller_or_have_larger_sectors() {
    let mut disks = disks(2, GIB);
    disks.extend([
        SimDisk::new("half", GIB / 2),
        SimDisk::new("short", GIB - MIB),
        SimDisk::new("wide", GIB),
    ]);
    disks[4].info().logical_sector_bytes = 4096;
    let boot = Boot::new(&disks);
    ok!(boot, create_volume(&VolumeSpec::new("v", Level::Raid1, &["d0", "d1"])));
    boot.fill("v", 1, MIB);
    refused!(boot, replace("v", "d0", "half"), "too small", "512 MiB", "1 GiB");
    assert_eq!(disks[2].counters().bytes_written, 0);
    for (old, new) in [("d0", "short"), ("d1", "wide")] {
        ok!(boot, replace("v", old, new));
        boot.finish("v");
    }
    assert!(disks[3].counters().bytes_written < 16 * MIB, "unused space was copied");
    boot.write("v", MIB + 512, &[5; 512]).unwrap();
    drop(boot);
    for disk in &disks[3..] {
        let boot = Boot::new([disk]);
        boot.verify("v", 1, MIB);
        assert_eq!(boot.read("v", MIB + 512, 512), Ok(vec![5; 512]));
    }
}

#[test]
fn a_target_that_vanishes_or_fails_its_flush_fails_the_job() {
    for (old_is_alive, vanishes) in [(true, true), (true, false), (false, true), (false, false)] {
        let disks = disks(4, 32 * MIB);
        let boot = Boot::with_volume(&disks, Level::Raid1, 2, 24 * MIB);
        if !old_is_alive {
            boot.unplug(&disks[1]);
        }
        ok!(boot, replace("v", "d1", "d2"));
        boot.halfway("v");
        if vanishes {
            boot.unplug(&disks[2])
        } else {
            disks[2].faults().fail_flushes = true
        }
        refused!(boot, wait("v", HOUR), "(d2)", "another disk");
        assert_eq!(boot.state("v"), if old_is_alive { VolumeState::Online } else { VolumeState::Degraded });
        assert!(!boot.events().contains("rebuild finished"));
        ok!(boot, replace("v", "d1", "d3"));
        boot.finish("v");
        assert_eq!(boot.members("v"), ["d0", "d3"]);
        drop(boot);
        Boot::new(&disks[3..]).verify("v", 1, 24 * MIB);
    }
}

#[test]
fn a_failed_disk_can_be_erased_and_take_its_own_place() {
    let disks = disks(2, 32 * MIB);
    let boot = Boot::with_volume(&disks, Level::Raid1, 2, MIB);
    refused!(boot, erase_disk("d1"), "in use by volume v");
    ok!(boot, fail_disk("d1"));
    ok!(boot, erase_disk("d1"));
    ok!(boot, replace("v", "d1", "d1"));
    boot.finish("v");
    assert_eq!(boot.problems(), "");
    drop(boot);
    Boot::new(&disks[1..]).verify("v", 1, MIB);
}

#[test]
fn a_remote_member_holds_up_no_boot_and_takes_no_spare_at_once() {
    let disks = disks(3, 32 * MIB);
    disks[1].info().remote = true;
    let boot = Boot::with_volume(&disks, Level::Raid1, 2, MIB);
    ok!(boot, add_spare("d2"));
    drop(boot);
    let boot = Boot::new([&disks[0], &disks[2]]);
    assert!(boot.seconds() < 1.0);
    boot.fill("v", 2, MIB);
    boot.idle(300);
    assert_eq!(boot.disk_state("d2"), DiskState::Spare);
    boot.manager.add_disk(boot.machine.plug(&disks[1]));
    boot.finish("v");
    Boot::new([&disks[1].duplicate("copy")]).verify("v", 2, MIB);
    boot.unplug(&disks[1]);
    boot.idle(700);
    assert_eq!(boot.members("v"), ["d0", "d2"]);
}
