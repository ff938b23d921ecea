//! Labels that are damaged, old, newer than we know, or nonsense.

use cairn_kernels::crc32c;
use cairn_manager::{DiskState, Level, ProtocolKind, VolumeSpec, VolumeState};
use cairn_sim::{Rng, SimDisk, seeds};

use crate::rig::*;

const HEADER: usize = 64;

/// Changes the label in every slot, and makes the checksums right again.
fn forge(disk: &SimDisk, mut edit: impl FnMut(&mut Vec<u8>)) {
    for slot in slots(disk) {
        let body_bytes = u32::from_le_bytes(disk.peek(slot + 12, 4).try_into().unwrap()) as usize;
        let mut bytes = disk.peek(slot, HEADER + body_bytes);
        edit(&mut bytes);
        let crc = crc32c(&bytes[HEADER..]);
        bytes[16..20].copy_from_slice(&crc.to_le_bytes());
        let crc = crc32c(&bytes[..HEADER - 4]);
        bytes[HEADER - 4..HEADER].copy_from_slice(&crc.to_le_bytes());
        disk.poke(slot, &bytes);
    }
}

#[test]
fn any_one_copy_is_enough_and_the_boot_heals_the_rest() {
    let disks = disks(1, 32 * MIB);
    Boot::with_volume(&disks, Level::Concat, 1, MIB).shutdown();
    for survivor in [0, 1, 2, 3, 0] {
        for (number, slot) in
            slots(&disks[0]).into_iter().enumerate().filter(|(number, _)| *number != survivor)
        {
            match (number + survivor) % 3 {
                0 => disks[0].poke(slot, &[0; 4096]),
                1 => disks[0].poke(slot + 100, &pattern(9, 8)),
                _ => drop(disks[0].faults().bad_sectors.insert(slot / 512)),
            }
        }
        let boot = Boot::new(&disks);
        boot.verify("v", 1, MIB);
        assert_has(&boot.events(), &["label is being repaired"]);
    }
    let written = disks[0].counters().bytes_written;
    assert_eq!(Boot::new(&disks).events(), "");
    assert!(disks[0].counters().bytes_written - written < 128 * KIB, "sound labels were rewritten");
}

#[test]
fn a_scrub_heals_labels_that_were_wiped_while_running() {
    let disks = disks(2, 32 * MIB);
    let boot = Boot::with_volume(&disks, Level::Raid1, 2, MIB);
    boot.idle(5);
    slots(&disks[1]).into_iter().for_each(|slot| disks[1].poke(slot, &pattern(3, 4096)));
    ok!(boot, scrub("v"));
    boot.finish("v");
    assert_eq!(boot.events().matches("label is being repaired").count(), 1);
    drop(boot);
    let boot = Boot::new(&disks[1..]);
    boot.verify("v", 1, MIB);
    assert!(!boot.events().contains("repaired"));
}

#[test]
fn a_newer_format_is_refused_untouched() {
    let disks = disks(1, 32 * MIB);
    Boot::with_volume(&disks, Level::Concat, 1, MIB).shutdown();
    forge(&disks[0], |bytes| bytes[8] = 2);
    let boot = Boot::new(&disks);
    assert!(boot.disk_state("d0") == DiskState::Newer && boot.names().is_empty());
    refused!(boot, create_volume(&VolumeSpec::new("w", Level::Concat, &["d0"])), "newer Cairn", "version 2");
    assert_has(&boot.events(), &["newer Cairn"]);
    ok!(boot, shutdown());
    assert_eq!(boot.machine.writes(), 0);
}

#[test]
fn a_drive_with_no_intact_label_is_not_taken_for_blank() {
    let disks = disks(1, 32 * MIB);
    Boot::with_volume(&disks, Level::Concat, 1, MIB).shutdown();
    slots(&disks[0]).into_iter().for_each(|slot| disks[0].poke(slot + 70, &[0xff; 4]));
    refused!(Boot::new(&disks), add_spare("d0"), "no copy is intact");
}

#[test]
fn nonsense_with_valid_checksums_crashes_nothing() {
    let disks = disks(4, 16 * MIB);
    let boot = Boot::with_volume(&disks, Level::Raid5, 3, 256 * KIB);
    ok!(boot, create_volume(&spec("m", Level::Raid1, &["d0", "d1"], 64 * KIB)));
    ok!(boot, add_export("v", aoe(1, 1)));
    boot.shutdown();
    let mut accepted = 0;
    seeds(300, |seed| {
        let copies = copies(&disks);
        for copy in &copies[..1 + seed as usize % 3] {
            forge(copy, |bytes| {
                let mut rng = Rng::new(seed);
                for _ in 0..1 + rng.below(3) {
                    let (at, value) =
                        (20 + rng.below(bytes.len() - 28), rng.pick(&[0, 1, 2, 5, 0x40, 0x7f, 0xff]));
                    bytes[at..at + rng.pick(&[1, 1, 1, 4, 8])].fill(value);
                }
            });
        }
        let boot = Boot::cold(seed, &copies);
        call!(boot, start());
        accepted += usize::from(boot.disk_state("d0") == DiskState::Online);
        drop((boot.manager.disks(), boot.manager.dump_config(), boot.problems(), boot.manager.exports()));
        for name in boot.names() {
            let _ = boot.read(&name, 0, 4096);
            let _ = call!(boot, replace(&name, "d1", "d3"));
        }
        let _ = call!(boot, create_volume(&VolumeSpec::new("new", Level::Concat, &["d0"])));
    });
    assert!(accepted > 50, "the damage never got past the parser");
}

#[test]
fn what_was_deleted_does_not_come_back_with_an_old_drive() {
    for hot in [false, true] {
        let disks = disks(2, 32 * MIB);
        let boot = Boot::with_volume(&disks, Level::Raid1, 2, 8 * MIB);
        ok!(boot, create_volume(&spec("kept", Level::Raid1, &["d0", "d1"], MIB)));
        let kept = boot.volume("kept").id;
        ok!(boot, set_attachment(kept, "keys", Some(b"the old secret".to_vec())));
        ok!(boot, add_export("kept", nbd()));
        ok!(boot, set_setting("http", Some("on")));
        drop(boot);

        let mut boot = Boot::new(&disks[..1]);
        ok!(boot, delete_volume("v"));
        ok!(boot, create_volume(&VolumeSpec::new("heir", Level::Concat, &["d0"])));
        boot.fill("heir", 2, 12 * MIB);
        ok!(boot, set_attachment(kept, "keys", Some(b"the new secret".to_vec())));
        assert!(!holds(&disks[0], b"the old secret") && holds(&disks[1], b"the old secret"));
        ok!(boot, remove_export("kept", ProtocolKind::Nbd));
        ok!(boot, set_setting("http", None));
        if hot {
            boot.plug(&disks[1]);
        } else {
            drop(boot);
            boot = Boot::new(disks.iter().rev());
        }
        boot.verify("heir", 2, 12 * MIB);
        assert!(!holds(&disks[1], b"the old secret"));
        drop(boot);

        let boot = Boot::new(&disks[1..]);
        assert_eq!(boot.names(), ["heir", "kept"]);
        assert_eq!(boot.manager.attachment(kept, "keys").as_deref(), Some(&b"the new secret"[..]));
        assert!(boot.manager.exports().is_empty() && boot.manager.settings("").is_empty());
        assert!(boot.manager.disk("d1").unwrap().free_bytes > 24 * MIB);
    }
}

#[test]
fn an_old_shape_cannot_claim_space_that_was_reused() {
    let disks = disks(3, 32 * MIB);
    Boot::with_volume(&disks, Level::Raid1, 2, 8 * MIB).shutdown();
    let boot = Boot::new([&disks[0], &disks[2]]);
    ok!(boot, replace("v", "d0", "d2"));
    boot.finish("v");
    ok!(boot, create_volume(&VolumeSpec::new("heir", Level::Concat, &["d0"])));
    boot.fill("heir", 2, 12 * MIB);
    drop(boot);

    // Only the drive that was away describes `v` now, and it still has a leg on `d0`.
    for _ in 0..2 {
        let boot = Boot::new(&disks[..2]);
        boot.fill("v", 3, 8 * MIB);
        boot.finish("v");
        assert_eq!(boot.state("v"), VolumeState::Degraded);
        boot.verify("heir", 2, 12 * MIB);
    }
}

#[test]
fn changes_made_apart_are_merged() {
    let disks = disks(2, 32 * MIB);
    drop(Boot::with_volume(&disks, Level::Raid1, 2, MIB));
    ok!(Boot::new(&disks[..1]), add_export("v", nbd()));
    ok!(Boot::new(&disks[1..]), rename_volume("v", "w"));
    assert_eq!(Boot::new(&disks).manager.exports()[0].name, "w");
}

#[test]
fn emptying_an_old_leg_in_another_machine_does_not_delete_the_live_volume() {
    for hot in [false, true] {
        let disks = disks(2, 32 * MIB);
        drop(Boot::with_volume(&disks, Level::Raid1, 2, MIB));
        ok!(Boot::new(&disks[1..]), delete_volume("v"));
        let mut boot = Boot::new(&disks[..1]);
        boot.fill("v", 2, MIB);
        if hot {
            boot.plug(&disks[1]);
        } else {
            boot.shutdown();
            boot = Boot::new(&disks);
        }
        boot.verify("v", 2, MIB);
        ok!(boot, replace("v", "d1", "d1"));
        boot.finish("v");
        drop(boot);
        Boot::new(&disks[1..]).verify("v", 2, MIB);
    }
}

#[test]
fn a_label_write_that_fails_leaves_everything_as_it_was() {
    let disks = disks(3, 32 * MIB);
    let boot = Boot::with_volume(&disks, Level::Concat, 1, MIB);
    disks[2].faults().fail_flushes = true;
    refused!(boot, load_config("drive x device d1\ndrive y device d2\n"), "could not be written");
    refused!(boot, create_volume(&spec("w", Level::Raid1, &["d0", "d2"], MIB)), "sim2 could not be written");
    disks[2].faults().fail_flushes = false;
    disks[0].faults().fail_writes = true;
    refused!(boot, add_export("v", nbd()), "no drive could record");
    refused!(boot, set_setting("a", Some("b")), "no drive could record");
    assert!(boot.manager.exports().is_empty() && boot.manager.setting("a").is_none());
    disks[0].faults().fail_writes = false;
    drop(boot);
    let boot = Boot::new(&disks);
    assert_eq!(
        (boot.names(), boot.disk_state("d1"), boot.disk_state("d2")),
        (vec!["v".into()], DiskState::Blank, DiskState::Blank)
    );
}

#[test]
fn a_label_that_could_not_be_written_is_tried_again() {
    let disks = disks(2, 32 * MIB);
    let boot = Boot::with_volume(&disks, Level::Raid1, 2, MIB);
    let id = boot.volume("v").id;
    ok!(boot, set_attachment(id, "keys", Some(b"the old secret".to_vec())));
    boot.idle(20);
    disks[1].faults().fail_writes = true;
    ok!(boot, set_attachment(id, "keys", Some(b"the new secret".to_vec())));
    disks[1].faults().fail_writes = false;
    assert!(holds(&disks[1], b"the old secret"));
    boot.idle(70);
    assert!(!holds(&disks[1], b"the old secret") && boot.problems().is_empty());
}

#[test]
fn a_deletion_whose_disks_fail_midway_is_answered_truly() {
    let original = disks(2, 16 * MIB);
    Boot::with_volume(&original, Level::Raid1, 2, MIB).shutdown();
    let mut outcomes = [false; 2];
    for (flushes, second_fails) in (0..3).flat_map(|flushes| [(flushes, false), (flushes, true)]) {
        let disks = copies(&original);
        let boot = Boot::new(&disks);
        boot.idle(5);
        let (manager, before) = (boot.manager.clone(), disks[0].counters().flushes);
        disks[1].faults().fail_writes = second_fails;
        let delete = boot.machine.runtime.spawn(async move { manager.delete_volume("v").await });
        boot.machine.run_until(|| (disks[0].counters().flushes >= before + flushes).then_some(())).unwrap();
        disks.iter().for_each(|disk| disk.faults().fail_writes = true);
        let deleted = boot.machine.run(delete).unwrap().is_ok();
        outcomes[usize::from(deleted)] = true;
        disks.iter().for_each(|disk| disk.faults().fail_writes = false);
        call!(boot, rescan());
        assert_eq!(boot.names().is_empty(), deleted);
        drop(boot);
        let boot = Boot::new(&disks);
        if deleted { assert!(boot.names().is_empty()) } else { boot.verify("v", 1, MIB) }
    }
    assert_eq!(outcomes, [true; 2]);
}

#[test]
fn a_stamp_at_the_end_of_time_harms_no_other_volume() {
    let disks = disks(2, 16 * MIB);
    let boot = Boot::with_volume(&disks[..1], Level::Concat, 1, MIB);
    boot.shutdown();
    ok!(Boot::new(&disks[1..]), add_spare("d1"));
    // The drive's own record comes first, after its length, its key and a label with no claims.
    let time = HEADER + 8 + 8 + (2 + 2) + 2 + 2 + 4 + 9;
    forge(&disks[1], |bytes| {
        bytes
            .get_mut(time..time + 8)
            .into_iter()
            .for_each(|it| it.copy_from_slice(&(u64::MAX >> 2).to_le_bytes()))
    });
    let boot = Boot::new(&disks);
    assert_eq!(boot.disk_state("d1"), DiskState::Spare);
    for _ in 0..8 {
        ok!(boot, add_export("v", nbd()));
        assert_eq!(boot.manager.exports().len(), 1);
        ok!(boot, remove_export("v", ProtocolKind::Nbd));
        assert!(boot.manager.exports().is_empty());
    }
}
