//! Drives whose configuration was changed while they were apart.

use cairn_manager::{DiskState, Level, VolumeState};
use cairn_sim::SimDisk;

use crate::rig::*;

/// The mirror of `d0` and `d1` has moved to `d2` and `d3`, which hold pattern 2. `d1` was away.
fn moved_on() -> Vec<SimDisk> {
    let disks = disks(5, 16 * MIB);
    Boot::with_volume(&disks, Level::Raid1, 2, MIB).shutdown();
    let boot = Boot::new([&disks[0], &disks[2], &disks[3]]);
    for (old, new) in [("d1", "d2"), ("d0", "d3")] {
        ok!(boot, replace("v", old, new));
        boot.finish("v");
    }
    boot.fill("v", 2, MIB);
    boot.shutdown();
    disks
}

/// As [`moved_on`], and `d1` has later been given `d4` for a partner, and pattern 3.
fn diverged() -> Vec<SimDisk> {
    let disks = moved_on();
    let boot = Boot::new([&disks[1], &disks[4]]);
    ok!(boot, replace("v", "drive0", "d4"));
    boot.finish("v");
    boot.fill("v", 3, MIB);
    boot.shutdown();
    disks
}

#[test]
fn halves_with_different_members_are_both_kept_until_one_is_erased() {
    for (unwanted, kept_seed) in [(["d1", "d4"], 2), (["d2", "d3"], 3)] {
        let disks = diverged();
        let boot = Boot::new(&disks[1..]);
        assert_eq!(boot.state("v"), VolumeState::Conflict);
        assert!(boot.read("v", 0, 512).is_err());
        assert_has(&boot.problems(), &["different members", "another version of Cairn volume v"]);
        refused!(boot, resolve_conflict("v", "d1"), "disk erase");
        refused!(boot, add_spare("d2"), "another version");
        boot.shutdown();
        Boot::new(&disks[2..4]).verify("v", 2, MIB);
        Boot::new([&disks[1], &disks[4]]).verify("v", 3, MIB);

        let boot = Boot::new(&disks[1..]);
        unwanted.into_iter().for_each(|disk| ok!(boot, erase_disk(disk)));
        call!(boot, rescan());
        boot.verify("v", kept_seed, MIB);
        assert_eq!(boot.problems(), "");
    }
}

#[test]
fn a_serving_volume_is_not_taken_over_by_its_other_half() {
    let disks = diverged();
    let boot = Boot::new(&disks[2..4]);
    boot.plug(&disks[1]);
    assert_eq!((boot.state("v"), boot.disk_state("d1")), (VolumeState::Online, DiskState::Clone));
    assert_has(&boot.events(), &["another version of Cairn volume v"]);
    boot.verify("v", 2, MIB);
    drop(boot);
    Boot::new([&disks[1]]).verify("v", 3, MIB);
}

#[test]
fn a_former_member_that_changed_nothing_is_simply_free() {
    let disks = moved_on();
    let boot = Boot::new(&disks);
    boot.finish("v");
    boot.verify("v", 2, MIB);
    assert_eq!((boot.disk_state("d1"), boot.problems()), (DiskState::Free, String::new()));
}

#[test]
fn a_leg_that_clients_are_writing_to_is_not_detached_from_elsewhere() {
    for grown in [false, true] {
        let disks = disks(2, 16 * MIB);
        Boot::with_volume(&disks, Level::Raid1, 2, MIB).shutdown();
        let boot = Boot::new(&disks[1..]);
        ok!(boot, detach_plex("v", "p0"));
        if grown {
            ok!(boot, expand("v", Some(2 * MIB)));
        }
        boot.shutdown();
        let boot = Boot::new(&disks[..1]);
        boot.fill("v", 2, MIB);
        boot.plug(&disks[1]);
        boot.verify("v", 2, MIB);
        drop(boot);
        drop(Boot::new(&disks));
        Boot::new(&disks[..1]).verify("v", 2, MIB);
    }
}

#[test]
fn a_deletion_on_a_former_member_or_a_copy_spares_the_volume_and_its_companion() {
    for (is_copy, hot) in [(false, false), (false, true), (true, false)] {
        let disks = disks(4, 16 * MIB);
        let boot = Boot::with_volume(&disks, Level::Raid5, 3, MIB);
        let id = boot.volume("v").id;
        ok!(boot, create_companion(id, "store", MIB, &[]));
        boot.shutdown();
        let (stray, home) =
            if is_copy { (disks[0].duplicate("copy"), &disks[..]) } else { (disks[0].clone(), &disks[1..]) };
        if !is_copy {
            let boot = Boot::new(home);
            ok!(boot, replace("v", "d0", "d3"));
            boot.finish("v");
            boot.shutdown();
        }
        ok!(Boot::new([&stray]), delete_volume("v"));
        let boot = Boot::new(home.iter().chain(Some(&stray).filter(|_| !hot)));
        if hot {
            boot.plug(&stray);
        }
        boot.verify("v", 1, MIB);
        drop(boot);
        let boot = Boot::new(home);
        boot.verify("v", 1, MIB);
        assert!(boot.manager.companion(id, "store").is_some());
    }
}
