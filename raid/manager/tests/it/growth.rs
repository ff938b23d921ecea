//! Making volumes larger, and attaching and detaching plexes.

use cairn_manager::{JobKind, Level, Organisation, VolumeSpec, VolumeState};
use cairn_sim::SimDisk;

use crate::rig::*;

#[test]
fn members_are_added_to_every_striped_level() {
    let cases: [(_, _, &[&str], _, _); 6] = [
        (Level::Raid0, 2, &["d2"], 9, None),
        (Level::Raid4, 3, &["d3"], 9, Some(0)),
        (Level::Raid5, 3, &["d3", "d4"], 12, Some(1)),
        (Level::Raid6, 4, &["d4"], 9, Some(4)),
        (Level::Raid10, 4, &["d4", "d5"], 9, Some(2)),
        (Level::Raid50, 6, &["d6", "d7"], 12, Some(7)),
    ];
    for (level, members, added, new_mib, lost) in cases {
        let (mut disks, size) = (disks(8, 32 * MIB), if level == Level::Raid50 { 8 * MIB } else { 6 * MIB });
        let boot = Boot::with_volume(&disks, level, members, size);
        refused!(boot, grow("v", &["d0", "d1"]), "already a member");
        ok!(boot, grow("v", added));
        assert_eq!(boot.volume("v").job.map(|job| job.kind), Some(JobKind::Growth));
        refused!(boot, grow("v", &[]), "no rebuild or growth is under way");
        boot.finish("v");
        assert_eq!(boot.volume("v").size_bytes, new_mib * MIB, "{level}");
        boot.verify("v", 1, size);
        boot.verify_zeros("v", size, new_mib * MIB - size);
        boot.fill("v", 2, new_mib * MIB);
        drop(boot);
        lost.map(|lost| disks.remove(lost));
        Boot::new(&disks).verify("v", 2, new_mib * MIB);
    }
}

#[test]
fn a_concatenation_and_a_mirror_of_them_are_extended() {
    let disks = disks(6, 32 * MIB);
    let boot = Boot::with_volume(&disks, Level::Concat, 1, 4 * MIB);
    ok!(boot, grow("v", &["d1"]));
    ok!(boot, create_volume(&spec("m", Level::Raid1, &["d2", "d3"], 4 * MIB)));
    boot.fill("m", 1, 4 * MIB);
    refused!(boot, extend("m", &["d4"]), "2 disks at a time");
    ok!(boot, extend("m", &["d4", "d5"]));
    for name in ["v", "m"] {
        let size = boot.volume(name).size_bytes;
        assert!(size > 30 * MIB && boot.state(name) == VolumeState::Online);
        boot.verify("v", if name == "v" { 1 } else { 2 }, 4 * MIB);
        boot.verify_zeros(name, 4 * MIB, size - 4 * MIB);
        boot.fill(name, 2, 8 * MIB);
    }
    drop(boot);
    // Each address is covered, although neither plex is whole.
    let boot = Boot::new([&disks[2], &disks[5]]);
    assert_eq!(boot.state("m"), VolumeState::Degraded);
    boot.verify("m", 2, 8 * MIB);
}

#[test]
fn plexes_of_any_organisation_are_attached_and_detached() {
    let disks = disks(7, 32 * MIB);
    let boot = Boot::with_volume(&disks, Level::Concat, 1, 5 * MIB);
    refused!(boot, detach_plex("v", "v.p0"), "would lose data");
    refused!(boot, attach_plex("v", Organisation::Concat, &["d0"], None), "all the redundancy");
    ok!(boot, attach_plex("v", Organisation::Raid5, &["d1", "d2", "d3"], Some(16 * KIB)));
    refused!(boot, detach_plex("v", "p0"), "would lose data");
    boot.finish("v");
    assert_eq!(boot.volume("v").level, "mirror");
    ok!(boot, detach_plex("v", "d0"));
    assert_eq!(boot.volume("v").level, "raid5");
    ok!(boot, attach_plex("v", Organisation::Concat, &["d4", "d5"], None));
    boot.finish("v");
    ok!(boot, detach_plex("v", "V.P0"));
    drop(boot);
    Boot::new(&disks[4..6]).verify("v", 1, 5 * MIB);
}

#[test]
fn a_mirror_takes_up_to_eight_legs() {
    let disks = disks(9, 16 * MIB);
    let boot = Boot::with_volume(&disks, Level::Raid1, 2, MIB);
    ok!(boot, grow("v", &["d2", "d3", "d4", "d5", "d6", "d7"]));
    refused!(boot, grow("v", &["d8"]), "limit is 8 plexes");
    boot.finish("v");
    drop(boot);
    Boot::new([&disks[7]]).verify("v", 1, MIB);
}

#[test]
fn a_volume_grows_into_larger_disks() {
    for level in [Level::Raid1, Level::Raid5] {
        let mut disks = disks(3, 16 * MIB);
        disks.extend(["big0", "big1", "big2"].map(|serial| SimDisk::new(serial, 200 * MIB)));
        let boot = Boot::new(&disks);
        ok!(boot, create_volume(&VolumeSpec::new("v", level, &["d0", "d1", "d2"])));
        let before = boot.volume("v").size_bytes;
        boot.fill("v", 1, before);
        for (old, new) in [("d0", "big0"), ("d1", "big1"), ("d2", "big2")] {
            refused!(boot, grow("v", &[]), "no free space");
            ok!(boot, replace("v", old, new));
            boot.finish("v");
        }
        ok!(boot, create_volume(&spec("neighbour", Level::Concat, &["big1"], MIB)));
        boot.fill("neighbour", 3, MIB);
        refused!(boot, expand("v", Some(MIB)), "cannot shrink");
        refused!(boot, expand("v", Some(GIB)), "only");
        ok!(boot, expand("v", Some(50 * MIB)));
        assert_eq!(boot.volume("v").size_bytes, 50 * MIB);
        ok!(boot, grow("v", &[]));
        let after = boot.volume("v").size_bytes;
        assert!(after > if level == Level::Raid1 { 188 * MIB } else { 376 * MIB }, "{after}");
        boot.verify_zeros("v", before, MIB);
        boot.write("v", after - MIB, &pattern(2, MIB)).unwrap();
        drop(boot);

        let boot = Boot::new(&disks[4..]);
        boot.verify("v", 1, before);
        boot.verify("neighbour", 3, MIB);
        assert!(boot.read("v", after - MIB, MIB) == Ok(pattern(2, MIB)));
    }
}
