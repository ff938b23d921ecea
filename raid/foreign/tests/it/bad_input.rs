//! Sets that must be refused, members that must not be read, and metadata that is nonsense.

use cairn_foreign::{Refusal, Standing};
use cairn_foreign_sets::{
    FORMATS, Fixture, Level, build, build_tampered, dos_record, luks_header, sector_pattern,
};
use cairn_sim::{Rng, SimDisk, seeds};

use crate::exercise::exercise;
use crate::rig::{FORCED, READ_ONLY, Rig, WRITABLE, disks_of, without};

/// Sets bytes of the metadata: on every member, or only on the one in `slot`.
fn patched(format: &str, level: Level, slot: Option<usize>, offset: usize, bytes: &[u8]) -> Fixture {
    build_tampered(format, level, 5, &mut |member, block| {
        let is_disklabel = block.starts_with(&[0x57, 0x45, 0x56, 0x82]);
        if slot.is_none_or(|slot| slot == member) && !is_disklabel {
            block[offset..offset + bytes.len()].copy_from_slice(bytes);
        }
    })
}

fn verdict(fixture: &Fixture) -> Result<(), Refusal> {
    Rig::new(1).only_set(&disks_of(fixture)).check(READ_ONLY)
}

#[test]
fn a_reshape_or_an_unknown_feature_is_named() {
    for (format, offset, byte) in [("md-1.2", 8, 4), ("md-0.90", 8, 91), ("nvidia", 0x48, 4)] {
        assert_eq!(
            verdict(&patched(format, Level::Raid5, None, offset, &[byte])),
            Err(Refusal::Reshaping),
            "{format}"
        );
    }
    for (format, offset, byte) in
        [("md-1.2", 10, 1), ("md-1.2", 9, 2), ("isw", 0x37, 0x82), ("softraid", 8, 9)]
    {
        let verdict = verdict(&patched(format, Level::Raid5, None, offset, &[byte]));
        assert!(matches!(verdict, Err(Refusal::Unsupported(_))), "{format}: {verdict:?}");
    }
}

#[test]
fn members_that_are_out_of_date_are_never_read() {
    let cases: [(&str, usize, &[u8], Standing); 8] = [
        ("md-1.2", 200, &[10], Standing::Stale),
        ("md-1.2", 8, &[2], Standing::Rebuilding),
        ("md-1.2", 258, &[0xff, 0xff], Standing::Spare),
        ("md-0.90", 156, &[3], Standing::Stale),
        ("hpt45x", 0, &[0xfd], Standing::Failed),
        ("pdc", 0x204, &[0x27], Standing::Rebuilding),
        ("sil", 0x128, &[2], Standing::Rebuilding),
        ("softraid", 152, &[2], Standing::Stale),
    ];
    for (format, offset, bytes, standing) in cases {
        let (rig, disks) = (Rig::new(1), disks_of(&patched(format, Level::Raid1, Some(0), offset, bytes)));
        let set = rig.only_set(&disks);
        let member = set.members.iter().find(|member| member.source.serial.ends_with('0')).unwrap();
        assert_eq!(member.standing, standing, "{format}");
        let (active, before) =
            (rig.try_activate(&set, READ_ONLY, "").unwrap(), disks[0].counters().bytes_read);
        for offset in [0, 65536, 8192] {
            assert!(rig.read(&active.node, offset, 4096).unwrap() == sector_pattern(offset, 4096));
        }
        assert_eq!(disks[0].counters().bytes_read, before, "{format}");
    }
}

#[test]
fn an_lsi_member_that_its_partner_lists_as_offline_is_stale() {
    for gone in 0..2 {
        let disks = disks_of(&patched("lsi", Level::Raid1, Some(1 - gone), 0x28 + 16 * gone, &[1]));
        let set = Rig::new(1).only_set(&disks);
        assert_eq!(Vec::from_iter(set.current().map(|member| member.slot())), [Some(1 - gone)]);
        assert_eq!(set.check(READ_ONLY), Ok(()));
    }
}

#[test]
fn one_event_behind_is_still_current() {
    let set = Rig::new(1).only_set(&disks_of(&patched("md-1.2", Level::Raid5, Some(1), 200, &[11])));
    assert!(!set.is_degraded());
}

#[test]
fn a_dirty_parity_set_needs_every_member_or_force() {
    let disks = disks_of(&patched("md-1.2", Level::Raid5, None, 208, &[0; 8]));
    let rig = Rig::new(1);
    assert_eq!(rig.only_set(&disks).check(WRITABLE), Ok(()));
    assert_eq!(rig.only_set(&disks[1..]).check(READ_ONLY), Err(Refusal::DirtyAndDegraded));
    let forced = rig.activate(&disks[1..], FORCED);
    assert!(rig.read(&forced.node, 0, 1 << 18).unwrap() == sector_pattern(0, 1 << 18));
}

#[test]
fn a_cloned_member_is_not_guessed_at() {
    let mut disks = disks_of(&build("md-1.2", Level::Raid1, 1));
    disks.push(disks[0].duplicate("clone"));
    assert!(matches!(Rig::new(1).only_set(&disks).check(FORCED), Err(Refusal::Twins(..))));
}

#[test]
fn blocks_that_md_lists_as_bad_come_from_the_other_copy() {
    let fixture = build_tampered("md-1.2", Level::Raid1, 5, &mut |slot, block| {
        if slot == 0 {
            block[8] = 8;
            block[186..192].copy_from_slice(&[1, 0, 8, 0, 0, 0]);
        }
    });
    let (rig, disks) = (Rig::new(1), disks_of(&fixture));
    disks[0].poke(16 * 512, &[&(((256 + 16) << 10) + 8u64).to_le_bytes()[..], &[0xff; 504]].concat());
    disks[0].poke((256 + 16) * 512, &[0xbd; 4096]);
    let both = rig.activate(&disks, READ_ONLY);
    for _ in 0..2 {
        assert!(rig.read(&both.node, 8192, 4096).unwrap() == sector_pattern(8192, 4096));
    }
    let alone = rig.activate(&without(&disks, &[1]), READ_ONLY);
    assert!(rig.read(&alone.node, 8192, 512).is_err() && rig.read(&alone.node, 4096, 4096).is_ok());
}

#[test]
fn partition_chains_that_loop_or_never_end_are_cut_short() {
    let numbers = |link: &dyn Fn(u64) -> u64| {
        let disk = SimDisk::new("chain", 8 << 20);
        disk.poke(0, &dos_record(&[(0x83, 8, 8), (0x05, 100, 16000)]));
        for record in 0..2000 {
            disk.poke((100 + 8 * record) * 512, &dos_record(&[(0x83, 1, 4), (0x05, 8 * link(record), 8)]));
        }
        Vec::from_iter(Rig::new(1).source(&disk).probe.partitions().iter().map(|partition| partition.number))
    };
    assert_eq!(numbers(&|record| record), [1, 5]);
    assert_eq!(numbers(&|record| (record + 1) % 3), [1, 5, 6, 7]);
    assert_eq!(numbers(&|record| record + 1).len(), 128);
}

#[test]
fn luks_headers_that_cannot_be_served_say_why() {
    let verdict = |version, from: &str, to: &str| {
        let image = luks_header(version, &mut |_, bytes| {
            let at = bytes.windows(from.len()).rposition(|window| window == from.as_bytes()).unwrap();
            bytes[at..at + to.len()].copy_from_slice(to.as_bytes());
        });
        let set = Rig::new(1).only_set(&[image.simulate()]);
        set.check(READ_ONLY).map(|()| set.size()).map_err(|why| why.to_string())
    };
    assert_eq!([verdict(1, "aes", "aes"), verdict(2, "aes", "aes")], [Ok(3 << 20), Ok(3 << 20)]);
    assert!(verdict(1, "xts-plain64", "cbc-essiv\x1b[").unwrap_err().ends_with("`aes-cbc-essiv?[`"));
    assert!(verdict(2, "argon2id", "scryptXY").unwrap_err().contains("scryptXY"));
    assert!(verdict(2, "4096", "4097").unwrap_err().contains("4097"));
}

fn mutate(bytes: &mut [u8], rng: &mut Rng) {
    // Mostly at or beside bytes that are in use.
    let used: Vec<usize> = (0..bytes.len()).filter(|&at| !matches!(bytes[at], 0 | 0xff)).collect();
    for _ in 0..rng.below(3) {
        let near = if used.is_empty() || rng.one_in(4) { rng.below(bytes.len()) } else { rng.pick(&used) };
        let at = (near + rng.below(4)).min(bytes.len() - 1);
        let end = (at + rng.pick(&[1, 1, 1, 2, 4, 8])).min(bytes.len());
        let (noise, next) = (rng.next_u64() as u8, bytes[at].wrapping_add(1));
        bytes[at..end].fill(rng.pick(&[0, 1, 0x7f, 0x80, 0xff, noise, next]));
    }
}

#[test]
fn no_mutation_of_any_format_crashes_or_hangs() {
    seeds(60, |seed| {
        let (rig, mut rng) = (Rig::new(seed), Rng::new(seed));
        for (format, levels) in FORMATS {
            // The checksums are made afterwards. Members that agree get furthest.
            let (level, shared, alike) = (rng.pick(levels), rng.next_u64(), !rng.one_in(4));
            let mut tamper = |slot: usize, bytes: &mut [u8]| {
                mutate(
                    bytes,
                    &mut Rng::new(shared ^ bytes.len() as u64 ^ if alike { 0 } else { slot as u64 }),
                );
            };
            let mut images = build_tampered(format, level, seed, &mut tamper).disks;
            images.truncate(images.len() - usize::from(rng.one_in(4)));
            exercise(&rig, &images, &mut rng);
        }
        for version in [1, 2, 2] {
            let image = luks_header(version, &mut |_, bytes| mutate(bytes, &mut rng));
            exercise(&rig, &[image], &mut rng);
        }
    });
}
