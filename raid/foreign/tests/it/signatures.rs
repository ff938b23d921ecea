//! Recognising, erasing, partitions, and disks with more than one signature.

use cairn_block::Span;
use cairn_foreign::{Choices, Class, Refusal, Signature, erase, group_beside};
use cairn_foreign_sets::{Level, all_built, build, dos_record, from_environment, gpt, luks_header};
use cairn_sim::SimDisk;

use crate::rig::{FORCED, READ_ONLY, Rig, disks_of};

fn signatures(rig: &Rig, disk: &SimDisk) -> Vec<Signature> {
    rig.source(disk).probe.signatures().to_vec()
}

fn formats(rig: &Rig, disk: &SimDisk) -> Vec<&'static str> {
    signatures(rig, disk).iter().map(|signature| signature.format).collect()
}

fn wipe(rig: &Rig, disk: &SimDisk, format: Option<&str>) {
    let mut chosen = signatures(rig, disk);
    chosen.retain(|signature| format.is_none_or(|format| format == signature.format));
    let (source, runtime) = (rig.source(disk), rig.machine.runtime.clone());
    rig.run(async move { erase(&runtime, &source.node, source.sector_bytes, &chosen).await }).unwrap();
}

#[test]
fn erasing_leaves_nothing_recognisable() {
    let fixtures =
        all_built(1).chain(from_environment(|name| name.starts_with("sample") || name.contains("luks")));
    let luks = [1, 2].map(|version| luks_header(version, &mut |_, _| {}));
    for image in fixtures.map(|fixture| fixture.disks[0].clone()).chain(luks) {
        let (rig, disk) = (Rig::new(1), image.simulate());
        assert!(!formats(&rig, &disk).is_empty(), "{}", image.serial);
        wipe(&rig, &disk, None);
        assert_eq!(formats(&rig, &disk), [""; 0], "{}", image.serial);
    }
}

#[test]
fn contents_are_named_and_blank_disks_are_not() {
    let cases: [(&str, u64, &[u8]); 7] = [
        ("ext2/3/4", 1080, b"\x53\xef"),
        ("xfs", 0, b"XFSB"),
        ("btrfs", 65600, b"_BHRfS_M"),
        ("swap", 4086, b"SWAPSPACE2"),
        ("lvm2", 512, b"LABELONE"),
        ("iso9660", 32768, b"\x01CD001"),
        ("zfs", (16 << 20) - (240 << 10) + 20, b"\0\0\0\x07version"),
    ];
    for (format, offset, magic) in cases {
        let (rig, disk) = (Rig::new(1), SimDisk::new("disk", 16 << 20));
        disk.poke(offset, magic);
        assert_eq!(formats(&rig, &disk), [format]);
        wipe(&rig, &disk, None);
        assert!(formats(&rig, &disk).is_empty());
    }
    for (size, background) in [(0, 0), (512, 0), (4608, 0xff), (1 << 20, 0x55), (15 << 40, 0)] {
        let disk = SimDisk::new("disk", size).with_background(background);
        assert!(formats(&Rig::new(1), &disk).is_empty());
        assert!(
            disk.counters().commands <= 32 && disk.counters().bytes_read <= 256 << 10,
            "{:?}",
            disk.counters()
        );
    }
}

#[test]
fn the_boot_image_comes_before_its_partition_table() {
    let disk = SimDisk::new("stick", 4 << 20);
    disk.poke(0, &dos_record(&[(0xef, 100, 100)]));
    disk.poke(32768, b"\x01CD001");
    disk.poke(32808, b"CAIRN ");
    assert_eq!(signatures(&Rig::new(1), &disk)[0].class, Class::BootImage);
}

#[test]
fn a_bad_sector_hides_only_what_is_in_it() {
    let disks = disks_of(&build("md-1.2", Level::Raid0, 1));
    disks[0].faults().bad_sectors.extend([0, 16]);
    assert_eq!(Rig::new(1).only_set(&disks).check(READ_ONLY), Ok(()));
}

#[test]
fn rivals_are_refused_until_one_is_erased() {
    let (rig, disks) = (Rig::new(1), disks_of(&build("md-1.2", Level::Raid1, 1)));
    let donor = &build("lsi", Level::Raid1, 1).disks[0];
    let last_sector = disks[0].info().size_bytes - 512;
    disks[0].poke(last_sector, &donor.extents[&(donor.size - 512)]);
    let sets = rig.sets(&disks);
    assert!(
        sets.len() == 2 && sets.iter().all(|set| matches!(set.check(READ_ONLY), Err(Refusal::Rivals { .. })))
    );
    let md = sets.iter().find(|set| set.format() == "md").unwrap();
    assert_eq!(md.check(FORCED), Ok(()));
    assert!(matches!(md.check(Choices { writable: true, ..FORCED }), Err(Refusal::ReadOnly(_))));
    assert_eq!(group_beside(disks.iter().map(|disk| rig.source(disk)), &[md]).len(), 1);
    wipe(&rig, &disks[0], Some("lsi"));
    assert_eq!(rig.only_set(&disks).check(READ_ONLY), Ok(()));
}

#[test]
fn what_shows_through_a_mirror_is_no_rival_and_no_set() {
    let (rig, disks) = (Rig::new(1), disks_of(&build("md-1.0", Level::Raid1, 1)));
    for (offset, bytes) in luks_header(1, &mut |_, _| {}).extents {
        disks.iter().for_each(|disk| disk.poke(offset, &bytes));
    }
    let set = rig.only_set(&disks);
    assert_eq!((set.format(), set.check(READ_ONLY)), ("md", Ok(())));
}

#[test]
fn a_superblock_at_the_end_of_the_last_partition_belongs_to_the_partition() {
    let fixture = build("md-0.90", Level::Raid1, 1);
    let disks = fixture.disks.iter().map(|image| {
        let disk = SimDisk::new(&image.serial, (1 << 20) + image.size);
        disk.poke(0, &dos_record(&[(0xfd, 2048, image.size / 512)]));
        image.extents.iter().for_each(|(offset, bytes)| disk.poke((1 << 20) + offset, bytes));
        disk
    });
    let set = Rig::new(1).only_set(&disks.collect::<Vec<_>>());
    assert_eq!(set.check(READ_ONLY), Ok(()));
    assert!(
        set.members.iter().all(|member| member.name().ends_with("p1") && member.data().offset == 1 << 20)
    );
}

#[test]
fn a_damaged_gpt_falls_back_on_its_copy() {
    let (rig, disk) = (Rig::new(1), SimDisk::new("disk", 4 << 20));
    gpt(8192, &[(64, 100), (0, 0), (2048, 4096), (8000, 500)])
        .iter()
        .for_each(|(at, bytes)| disk.poke(at * 512, bytes));
    for _ in 0..2 {
        let found =
            Vec::from_iter(rig.source(&disk).probe.partitions().iter().map(|it| (it.number, it.span)));
        assert_eq!(found, [(1, Span::new(64 * 512, 100 * 512)), (3, Span::new(1 << 20, 2 << 20))]);
        disk.poke(1024 + 32, &[7]);
    }
    wipe(&rig, &disk, None);
    assert!(formats(&rig, &disk).is_empty());
}
