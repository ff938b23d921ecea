//! Members that leave and return, conflicts, and clones.

use cairn_block::{IoError, Request};
use cairn_engine::Discipline;
use cairn_manager::{DiskState, Level, PartState, VolumeState};
use cairn_sim::SimDisk;

use crate::rig::*;

const ORDERS: [[usize; 3]; 6] = [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]];

#[test]
fn three_legs_drop_out_in_turn_and_the_newest_wins_in_any_order() {
    for (order, reboots) in ORDERS.into_iter().flat_map(|order| [(order, false), (order, true)]) {
        let disks = disks(3, 32 * MIB);
        let mut boot = Boot::with_volume(&disks, Level::Raid1, 3, MIB);
        for (seed, disk) in (2..).zip(&disks[..2]) {
            boot.unplug(disk);
            boot.fill("v", seed, MIB);
        }
        boot.unplug(&disks[2]);
        boot.idle(2);
        assert_eq!(boot.state("v"), VolumeState::Offline);
        if reboots {
            drop(boot);
            boot = Boot::new([]);
        }
        for (count, &leg) in order.iter().enumerate() {
            boot.plug(&disks[leg]);
            if order[..=count].contains(&2) {
                boot.verify("v", 3, MIB);
            } else if !reboots {
                assert_eq!(boot.state("v"), VolumeState::Offline, "a stale leg serves alone");
            }
        }
        boot.finish("v");
        assert_eq!(boot.state("v"), VolumeState::Online);
        drop(boot);
        Boot::new([&disks[0]]).verify("v", 3, MIB);
    }
}

#[test]
fn halves_that_ran_alone_are_in_conflict_until_the_admin_chooses() {
    for (keep, kept_seed) in [("d0", 2), ("d1", 3)] {
        let disks = disks(3, 32 * MIB);
        let boot = Boot::with_volume(&disks, Level::Raid1, 2, MIB);
        ok!(boot, add_export("v", nbd()));
        refused!(boot, resolve_conflict("v", "d0"), "not in conflict");
        drop(boot);
        Boot::new([&disks[0]]).fill("v", 2, MIB);
        Boot::new([&disks[1]]).fill("v", 3, MIB);

        let boot = Boot::new(&disks);
        ok!(boot, add_spare("d2"));
        assert_eq!((boot.state("v"), boot.volume("v").sides.len()), (VolumeState::Conflict, 2));
        assert_has(&boot.events(), &["volume v is in conflict", "volume resolve v"]);
        assert!(boot.manager.exports().is_empty() && boot.read("v", 0, 512).is_err());
        for (disk, seed) in [("d0", 2), ("d1", 3), ("d0", 2)] {
            ok!(boot, inspect_side("v", disk));
            boot.verify("v", seed, MIB);
            assert_eq!(boot.write("v", 0, &[0; 512]), Err(IoError::ReadOnly));
            assert!(boot.manager.exports()[0].read_only && boot.state("v") == VolumeState::Conflict);
            boot.idle(90);
        }
        refused!(boot, resolve_conflict("v", "d2"), "no side on disk");
        refused!(boot, fail_disk("d1"), "would lose data");
        assert_eq!(boot.disk_state("d2"), DiskState::Spare);
        drop(boot);

        let boot = Boot::new(&disks);
        ok!(boot, inspect_side("v", "d1"));
        ok!(boot, resolve_conflict("v", keep));
        boot.finish("v");
        assert!(boot.state("v") == VolumeState::Online && !boot.manager.exports()[0].read_only);
        boot.write("v", 0, &pattern(kept_seed, 512)).unwrap();
        drop(boot);
        disks[..2].iter().for_each(|disk| Boot::new([disk]).verify("v", kept_seed, MIB));
    }
}

#[test]
fn a_half_that_was_replaced_while_it_ran_elsewhere_is_still_a_conflict() {
    for (keep, seed) in [("d0", 2), ("d1", 3)] {
        let disks = disks(3, 32 * MIB);
        let boot = Boot::with_volume(&disks, Level::Raid1, 2, MIB);
        ok!(boot, add_spare("d2"));
        drop(boot);
        let boot = Boot::new([&disks[0], &disks[2]]);
        boot.fill("v", 2, MIB);
        boot.finish("v");
        assert_eq!((boot.state("v"), boot.problems()), (VolumeState::Online, String::new()));
        drop(boot);
        Boot::new([&disks[1]]).fill("v", 3, MIB);

        let boot = Boot::new(&disks);
        assert_eq!(boot.state("v"), VolumeState::Conflict);
        ok!(boot, resolve_conflict("v", keep));
        boot.finish("v");
        boot.verify("v", seed, MIB);
        assert_eq!(boot.members("v"), ["d0", "d2"]);
        assert_eq!(boot.disk_state("d1"), DiskState::Free);
    }
}

#[test]
fn a_clone_is_reported_never_used_and_can_be_relabelled() {
    let disks = disks(2, 32 * MIB);
    Boot::with_volume(&disks, Level::Raid1, 2, MIB).shutdown();
    let clone = disks[0].duplicate("copy");
    let written = clone.counters().bytes_written;
    Boot::new(&disks).fill("v", 2, MIB);

    let boot = Boot::new([&clone, &disks[0]]);
    assert_eq!((boot.disk_state("copy"), boot.state("v")), (DiskState::Clone, VolumeState::Degraded));
    assert_has(&boot.events(), &["(copy) is a clone"]);
    assert_has(&boot.problems(), &["disk relabel"]);
    boot.verify("v", 2, MIB);
    refused!(boot, add_spare("copy"), "a copy of Cairn disk");
    refused!(boot, relabel_disk("d0"), "not a clone");
    assert_eq!(clone.counters().bytes_written, written);

    ok!(boot, relabel_disk("copy"));
    assert_eq!(boot.disk_state("copy"), DiskState::Free);
    ok!(boot, replace("v", "d1", "copy"));
    boot.finish("v");
    drop(boot);
    Boot::new([&clone]).verify("v", 2, MIB);
}

#[test]
fn a_rescued_copy_stands_in_for_its_original_from_then_on() {
    let disks = disks(1, 32 * MIB);
    Boot::with_volume(&disks, Level::Concat, 1, MIB).shutdown();
    let rescued = disks[0].duplicate("rescued");
    rescued.info().size_bytes += 8 * MIB;
    Boot::new([&rescued]).fill("v", 2, MIB);
    let boot = Boot::new([&disks[0], &rescued]);
    assert_eq!(boot.disk_state("d0"), DiskState::Clone);
    boot.verify("v", 2, MIB);
}

#[test]
fn a_second_member_vanishes_for_twenty_seconds_and_the_volume_resumes() {
    let disks = disks(4, 32 * MIB);
    let boot = Boot::with_volume(&disks, Level::Raid5, 4, 2 * MIB);
    boot.unplug(&disks[0]);
    boot.fill("v", 2, 2 * MIB);
    boot.unplug(&disks[1]);
    let gateway = boot.manager.gateway(boot.volume("v").id).unwrap();
    let mut write =
        gateway.submit(Request::Write { offset: MIB, buf: boot.machine.buffer(&pattern(3, MIB)), fua: true });
    boot.idle(20);
    assert!(write.try_take().is_none() && boot.state("v") == VolumeState::Offline);
    boot.manager.add_disk(boot.machine.plug(&disks[1]));
    boot.machine.run(write).unwrap().unwrap();
    assert_eq!(boot.state("v"), VolumeState::Degraded);
    drop(boot);
    let boot = Boot::new(&disks);
    boot.verify("v", 2, MIB);
    assert!(boot.read("v", MIB, MIB) == Ok(pattern(3, MIB)));
}

#[test]
fn a_member_that_was_away_catches_up_on_only_what_it_missed() {
    let disks = disks(2, 64 * MIB);
    let boot = Boot::with_volume(&disks, Level::Raid1, 2, 32 * MIB);
    boot.idle(5);
    boot.unplug(&disks[1]);
    boot.fill("v", 2, MIB);
    boot.idle(5);
    assert_has(&boot.problems(), &["volume v is degraded", "(d1) is missing"]);
    let before = disks[1].counters().bytes_written;
    boot.plug(&disks[1]);
    boot.finish("v");
    assert!(disks[1].counters().bytes_written - before < 3 * MIB);
    assert_has(&boot.events(), &["(d1) is gone", "is degraded", "is catching up", "is online"]);
    drop(boot);
    Boot::new([&disks[1]]).verify("v", 2, MIB);
}

#[test]
fn a_disk_that_is_put_out_stays_out_until_it_is_revived() {
    let disks = disks(3, 32 * MIB);
    let boot = Boot::with_volume(&disks, Level::Raid5, 3, MIB);
    ok!(boot, fail_disk("d1"));
    refused!(boot, fail_disk("d2"), "would lose data");
    boot.fill("v", 2, MIB);
    drop(boot);

    let boot = Boot::new(&disks);
    assert_eq!((boot.disk_state("d1"), boot.state("v")), (DiskState::Failed, VolumeState::Degraded));
    assert_eq!(boot.volume("v").plexes[0].subdisks[1].state, PartState::Failed);
    assert_eq!(boot.volume("v").plexes[0].state, PartState::Degraded);
    ok!(boot, revive_disk("d1"));
    boot.finish("v");
    ok!(boot, fail_disk("d2"));
    boot.verify("v", 2, MIB);
    ok!(boot, replace("v", "d2", "d2"));
    boot.finish("v");
    assert_eq!(boot.problems(), "");
}

#[test]
fn a_member_with_write_errors_is_put_out_until_a_rescan() {
    let disks = disks(2, 32 * MIB);
    let boot = Boot::with_volume(&disks, Level::Raid1, 2, MIB);
    disks[0].faults().fail_writes = true;
    boot.fill("v", 2, MIB);
    ok!(boot, add_export("v", nbd()));
    boot.idle(120);
    assert_eq!((boot.disk_state("d0"), boot.state("v")), (DiskState::Failed, VolumeState::Degraded));
    assert_eq!(boot.events().matches("(d0) failed").count(), 1);
    disks[0].faults().fail_writes = false;
    call!(boot, rescan());
    boot.finish("v");
    assert_eq!(boot.problems(), "");
    drop(boot);
    let boot = Boot::new([&disks[0]]);
    boot.verify("v", 2, MIB);
    assert_eq!(boot.manager.exports().len(), 1);
}

#[test]
fn a_rescue_onto_a_larger_drive_is_not_undone_by_the_labels_at_its_end() {
    let (dying, larger) = (disks(1, 16 * MIB), SimDisk::new("larger", 32 * MIB));
    Boot::with_volume(&dying, Level::Concat, 1, MIB).shutdown();
    let boot = Boot::new([&larger]);
    ok!(boot, add_spare("larger"));
    (0..10).for_each(|count| ok!(boot, set_setting("count", Some(&count.to_string()))));
    boot.shutdown();
    larger.poke(0, &dying[0].peek(0, 16 << 20));
    (0..2).for_each(|_| Boot::new([&larger]).verify("v", 1, MIB));
}

#[test]
fn a_stale_leg_does_not_serve_alone_after_the_newer_one_was_replaced() {
    let disks = disks(3, 32 * MIB);
    let boot = Boot::with_volume(&disks, Level::Raid1, 2, MIB);
    boot.unplug(&disks[1]);
    boot.fill("v", 2, MIB);
    ok!(boot, replace("v", "d0", "d2"));
    boot.finish("v");
    boot.unplug(&disks[2]);
    boot.idle(2);
    boot.plug(&disks[1]);
    assert_eq!(boot.state("v"), VolumeState::Offline);
    boot.plug(&disks[2]);
    boot.verify("v", 2, MIB);
}

#[test]
fn a_conflict_does_not_end_for_the_newcomer_when_the_serving_side_drops_out() {
    let disks = disks(2, 32 * MIB);
    drop(Boot::with_volume(&disks, Level::Raid1, 2, MIB));
    Boot::new([&disks[1]]).fill("v", 3, MIB);
    let boot = Boot::new([&disks[0]]);
    boot.fill("v", 2, MIB);
    boot.plug(&disks[1]);
    assert_eq!(boot.state("v"), VolumeState::Conflict);
    boot.unplug(&disks[0]);
    boot.idle(2);
    assert_eq!(boot.state("v"), VolumeState::Offline);
    boot.plug(&disks[0]);
    ok!(boot, resolve_conflict("v", "d1"));
    boot.verify("v", 3, MIB);
}
