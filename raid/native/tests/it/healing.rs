//! Damage is found, rebuilt and repaired, or else reported for that block alone.

use cairn_block::{IoError, Request, Span};
use cairn_native::Level::{Raid0, Raid5, Raid6};
use cairn_native::format::{LOG_OFFSET, Side, page::PageId, page_offsets};
use cairn_native::{Event, MemberId, State};
use cairn_sim::{Faults, seeds};

use crate::rig::{KIB, Set};

const BLOCK: u64 = 4096;

fn block(bytes: &[u8], number: u64) -> &[u8] {
    &bytes[(number * BLOCK) as usize..][..BLOCK as usize]
}

/// The member and offset that hold a block of the volume.
fn locate(set: &Set, bytes: &[u8], number: u64) -> (u64, u64) {
    set.ids().iter().find_map(|id| Some((id.0, set.find(id.0, block(bytes, number))?))).unwrap()
}

#[test]
fn six_hundred_overwrites_on_one_member_heal() {
    seeds(3, |seed| {
        let mut set = if seed % 3 == 0 {
            Set::mirror(2, 120)
        } else {
            Set::single([Raid5, Raid6][seed as usize % 2], 4, 60)
        };
        set.rng = cairn_sim::Rng::new(seed);
        let bytes = set.fill();
        let size = set.disk(1).info().size_bytes;
        for _ in 0..600 {
            let len = set.rng.pick(&[1, 512, 4096, 20_000]);
            let (offset, junk) = (set.rng.range(0..size - len), set.random_bytes(len));
            set.disk(1).poke(offset, &junk);
        }
        let boot = set.boot();
        boot.assert_holds(&bytes);
        boot.scrub().unwrap();
        assert_eq!((boot.native.state(), boot.native.status().unrecoverable), (State::Online, 0));
        drop(boot);
        set.boot_without(&[0]).assert_holds(&bytes);
    });
}

#[test]
fn a_member_that_dropped_its_writes_heals_with_or_without_a_reboot() {
    for (reboot, mut set) in [false, true]
        .into_iter()
        .flat_map(|reboot| [(reboot, Set::mirror(2, 60)), (reboot, Set::single(Raid5, 3, 60))])
    {
        set.fill();
        let (bytes, mut boot) = (set.random_bytes(set.layout.size_bytes), set.boot());
        set.disk(1).faults().drop_one_in = 1;
        boot.write(0, &bytes).unwrap();
        boot.machine.idle(std::time::Duration::from_secs(5)).unwrap();
        *set.disk(1).faults() = Faults::default();
        if reboot {
            drop(boot);
            boot = set.boot();
        }
        boot.assert_holds(&bytes);
        boot.scrub().unwrap();
        drop(boot);
        set.boot_without(&[0]).assert_holds(&bytes);
    }
}

#[test]
fn a_bad_block_is_returned_rewritten_and_counted_against_its_disk() {
    for unreadable in [false, true] {
        let mut set = Set::single(Raid5, 4, 8);
        let bytes = set.fill();
        let (member, offset) = locate(&set, &bytes, 70);
        if unreadable {
            set.disk(member).faults().bad_sectors.insert(offset / 512 + 3);
        } else {
            set.disk(member).poke(offset + 9, b"rot");
        }
        let boot = set.boot();
        boot.assert_holds(&bytes);
        let status = boot.native.status();
        let errors = status.members[member as usize].errors;
        assert_eq!((status.state, status.repaired, errors.read + errors.checksum), (State::Online, 1, 1));
        assert!(
            set.disk(member).peek(offset, 4096) == block(&bytes, 70)
                && set.disk(member).faults().bad_sectors.is_empty()
        );
    }
}

#[test]
fn without_redundancy_one_block_fails_until_it_is_rewritten() {
    let mut set = Set::single(Raid0, 2, 8);
    let mut bytes = set.fill();
    let (member, offset) = locate(&set, &bytes, 21);
    set.disk(member).poke(offset, b"rot");
    set.boot().scrub().unwrap();
    let boot = set.boot();
    assert_eq!(boot.native.status().lost, [Span::new(21 * BLOCK, BLOCK)]);
    assert_eq!(boot.read(21 * BLOCK + 512, 512), Err(IoError::Corrupt));
    assert!(
        [20, 22].iter().all(|&number| boot.read(number * BLOCK, BLOCK).unwrap() == block(&bytes, number))
    );
    // Rewriting a part of it cannot bless the rest.
    assert_eq!(boot.write(21 * BLOCK, &[1; 512]), Err(IoError::Corrupt));
    assert_eq!(boot.read(21 * BLOCK + 512, 512), Err(IoError::Corrupt));
    bytes[21 * 4096..22 * 4096].fill(2);
    boot.write(21 * BLOCK, block(&bytes, 21)).unwrap();
    boot.assert_holds(&bytes);
    assert_eq!(boot.native.status().unrecoverable, 0);
}

#[test]
fn a_rebuild_that_meets_a_bad_sector_finishes_and_loses_only_what_it_must() {
    let mut set = Set::single(Raid5, 3, 8);
    let bytes = set.fill();
    // Blocks 3 and 19 share their parity.
    let ((survivor, offset), (dead, _)) = (locate(&set, &bytes, 3), locate(&set, &bytes, 19));
    set.disk(survivor).faults().bad_sectors.insert(offset / 512);
    set.layout.plexes[0].groups[0].columns[dead as usize] = vec![set.new_member(8)];
    let boot = set.boot();
    boot.settle().unwrap();
    assert!(boot.events().contains(&Event::RebuildFinished { member: MemberId(3) }));
    assert_eq!(boot.native.status().lost, [3, 19].map(|number| Span::new(number * BLOCK, BLOCK)));
    for number in 0..set.layout.size_bytes / BLOCK {
        let expected = if [3, 19].contains(&number) {
            Err(IoError::Corrupt)
        } else {
            Ok(block(&bytes, number).to_vec())
        };
        assert!(boot.read(number * BLOCK, BLOCK) == expected, "block {number}");
    }
    // Nothing was overwritten, so if the sector reads again, both come back.
    set.disk(survivor).faults().bad_sectors.clear();
    boot.scrub().unwrap();
    assert_eq!(boot.native.status().unrecoverable, 0);
    drop(boot);
    set.boot_without(&[survivor]).assert_holds(&bytes);
}

#[test]
fn with_no_checksums_p_and_q_find_the_wrong_member() {
    let mut set = Set::new(1, &[(None, &[(Raid6, 6, 8)])], 64 << 10, false);
    let bytes = set.fill();
    for number in [0, 17, 35, 50, 200] {
        let (member, offset) = locate(&set, &bytes, number);
        set.disk(member).poke(offset + 100, b"silent rot");
    }
    let boot = set.boot();
    boot.scrub().unwrap();
    assert_eq!(boot.native.status().repaired, 5);
    boot.assert_holds(&bytes);
}

#[test]
fn a_lone_member_survives_the_loss_of_one_copy_of_its_map_and_never_takes_two_for_zeros() {
    for copies in [1, 2] {
        let mut set = Set::single(Raid0, 1, 60);
        let bytes = set.fill();
        for side in [Side(false), Side(true)] {
            let offsets = page_offsets(set.layout.log_bytes, PageId { level: 0, index: 0 }, side);
            offsets[..copies].iter().for_each(|&offset| set.disk(0).poke(offset, &[0; 4096]));
        }
        let boot = set.boot();
        if copies == 1 {
            boot.assert_holds(&bytes);
        } else {
            assert_eq!(
                (boot.read(0, BLOCK), boot.write(0, &[1; 4096])),
                (Err(IoError::Corrupt), Err(IoError::Corrupt))
            );
            assert!(boot.read(51 * 64 * KIB, BLOCK).unwrap() == block(&bytes, 51 * 16));
        }
    }
}

#[test]
fn rot_in_the_only_log_does_not_undo_later_writes() {
    for damaged_block in 0..3 {
        let mut set = Set::single(Raid0, 1, 8);
        let (bytes, boot) = (set.random_bytes(3 * BLOCK), set.boot());
        (0..3).for_each(|number| boot.write(number * BLOCK, block(&bytes, number)).unwrap());
        drop(boot);
        set.disk(0).poke(LOG_OFFSET + damaged_block * BLOCK + 20, b"rot");
        set.boot().assert_holds(&bytes);
    }
}

#[test]
fn a_purge_leaves_no_copy_of_old_data() {
    let mut set = Set::single(Raid5, 3, 32);
    let (secret, boot) = (b"secret..".repeat(1 << 17), set.boot());
    boot.write(0, &secret).unwrap();
    boot.write(0, &secret).unwrap();
    boot.write(8192, &secret[..4096]).unwrap();
    let span = Span::new(0, secret.len() as u64);
    boot.write(0, &[1; 4096]).unwrap();
    boot.request(Request::Trim { span: Span::new(4096, span.len - 4096), fua: false }).unwrap();
    assert!((0..3).any(|member| set.find(member, b"secret..").is_some()));
    boot.request(Request::Purge { span }).unwrap();
    drop(boot);
    assert!((0..3).all(|member| set.find(member, b"secret..").is_none()));
    set.boot().assert_holds(&[1; 4096]);
}

#[test]
fn a_returning_member_supplies_a_block_that_the_others_lost_unless_it_has_changed() {
    for (is_mirror, changed) in [(true, false), (true, true), (false, false), (false, true)] {
        let mut set = if is_mirror { Set::mirror(2, 8) } else { Set::single(Raid5, 3, 8) };
        let mut bytes = set.fill();
        // On RAID 5, blocks 5 and 21 share their parity.
        let (away, missed) = if is_mirror { (1, 0) } else { (locate(&set, &bytes, 21).0, 16) };
        let missed = missed + if changed { 5 } else { 0 };
        bytes[(missed * BLOCK) as usize..][..4096].fill(7);
        let boot = set.boot_without(&[away]);
        boot.write(missed * BLOCK, block(&bytes, missed)).unwrap();
        boot.stop();
        let (survivor, offset) = locate(&set, &bytes, 5);
        set.disk(survivor).poke(offset, b"rot");
        let boot = set.boot();
        boot.settle().unwrap();
        if changed {
            assert_eq!(
                [5, missed].map(|number| boot.read(number * BLOCK, BLOCK).err()),
                [Some(IoError::Corrupt); 2]
            );
        } else {
            boot.assert_holds(&bytes);
        }
    }
}

#[test]
fn with_no_checksums_a_block_that_the_log_lost_does_not_read_as_its_old_self() {
    let mut set = Set::new(1, &[(None, &[(Raid0, 1, 8)])], 64 << 10, false);
    let (old, boot) = (set.fill(), set.boot());
    let (_, home) = locate(&set, &old, 0);
    (0..2).for_each(|number| boot.write(number * BLOCK, &[1; 4096]).unwrap());
    drop(boot);
    set.disk(0).poke(home, block(&old, 0));
    set.disk(0).faults().bad_sectors.insert((LOG_OFFSET + BLOCK) / 512);
    let boot = set.boot();
    assert_eq!(
        [0, 1].map(|number| boot.read(number * BLOCK, BLOCK)),
        [Err(IoError::Corrupt), Ok(vec![1; 4096])]
    );
}
