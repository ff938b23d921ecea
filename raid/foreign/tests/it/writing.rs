//! Writable sets: what their metadata says afterwards, and after a power cut.

use std::rc::Rc;
use std::time::Duration;

use cairn_block::{IoError, Request};
use cairn_foreign::{ImportError, Progress, Refusal, Standing, import};
use cairn_foreign_sets::{Level, build, sector_pattern};
use cairn_sim::{Rng, SimDisk, seeds};

use crate::rig::{FORCED, READ_ONLY, Rig, WRITABLE, disks_of, without};

const KEPT: [(&str, Level); 7] = [
    ("md-0.90", Level::Raid1),
    ("md-0.90", Level::Raid5),
    ("md-1.0", Level::Raid1),
    ("md-1.2", Level::Raid10),
    ("md-1.2", Level::Raid6),
    ("isw", Level::Raid1),
    ("isw", Level::Raid5),
];

/// The set as another machine would find it now.
fn copies(disks: &[SimDisk]) -> Vec<SimDisk> {
    disks.iter().map(|disk| disk.duplicate(&serial(disk))).collect()
}

fn serial(disk: &SimDisk) -> String {
    disk.info().serial.clone()
}

#[test]
fn a_set_is_dirty_only_while_it_is_being_written() {
    for (format, level) in KEPT {
        let (rig, disks) = (Rig::new(1), disks_of(&build(format, level, 1)));
        let is_dirty = || Rig::new(2).only_set(&copies(&disks)).is_unsynced();
        let active = rig.activate(&disks, WRITABLE);
        rig.read(&active.node, 0, 4096).unwrap();
        rig.run(active.node.flush()).unwrap();
        assert_eq!(rig.machine.writes(), 0);
        rig.write(&active.node, 512, &[7; 1024]).unwrap();
        assert!(is_dirty(), "{format}");
        rig.machine.idle(Duration::from_secs(1)).unwrap();
        assert!(!is_dirty(), "{format}");
    }
}

#[test]
fn a_failed_member_is_on_record_before_the_write_that_missed_it_is_answered() {
    for ((format, level), seed) in KEPT.into_iter().zip(0..) {
        let disks = disks_of(&build(format, level, seed));
        let rig = Rig::new(seed);
        let active = rig.activate(&disks, WRITABLE);
        rig.write(&active.node, 0, &[1; 512]).unwrap();
        disks[1].faults().fail_writes = true;
        let (size, data) = (active.node.size().min(1 << 20) as usize, rig.machine.buffer(&[9; 1 << 20]));
        rig.run(active.node.submit(Request::Write { offset: 0, buf: data.slice(0..size), fua: true }))
            .unwrap();
        drop(rig);

        disks[1].faults().fail_writes = false;
        let rig = Rig::new(seed);
        let set = rig.only_set(&disks);
        let failed = set.members.iter().find(|member| member.source.serial == serial(&disks[1])).unwrap();
        assert_eq!((failed.standing, set.current().count()), (Standing::Stale, disks.len() - 1), "{format}");
        assert!(rig.read(&rig.activate(&disks, FORCED).node, 0, size).unwrap() == vec![9; size], "{format}");
    }
}

#[test]
fn a_power_cut_never_leaves_a_set_that_calls_itself_clean_and_is_not() {
    seeds(40, |seed| {
        let mut rng = Rng::new(seed);
        let (format, level) = rng.pick(&KEPT[2..]);
        let disks = disks_of(&build(format, level, seed));
        let rig = Rig::new(seed);
        let node = rig.activate(&disks, WRITABLE).node;
        rig.machine.cut_power_after(rng.range(1..80));
        for round in 1.. {
            let write = node.write(rng.range(0..300) * 512, rig.machine.buffer(&[round; 8192]));
            let pause = Duration::from_millis(rng.pick(&[0, 0, 500]));
            if rig.machine.run(write).and_then(|_| rig.machine.idle(pause)).is_err() {
                break;
            }
        }
        drop(rig);
        let rig = Rig::new(seed);
        let set = rig.sets(&disks).into_iter().find(|set| set.level() == level.name()).unwrap();
        if set.is_degraded() {
            // Only a change to several sectors can tear, and then on one member at most.
            assert!(format == "isw" && disks.len() > 4 && set.current().count() == disks.len() - 1);
            return;
        }
        let active = rig.try_activate(&set, WRITABLE, "").unwrap();
        let report = rig.check(&active);
        assert!(
            report.unrepaired == 0 && (set.is_unsynced() || report.mismatched == 0),
            "{format}: {report:?}"
        );
        rig.settle(&active);
        assert!(!rig.only_set(&disks).is_unsynced());
        assert_eq!(rig.check(&active).mismatched, 0);
    });
}

#[test]
fn halves_of_a_mirror_that_ran_apart_are_not_merged() {
    for format in ["md-0.90", "md-1.2", "isw"] {
        let (rig, disks) = (Rig::new(1), disks_of(&build(format, Level::Raid1, 1)));
        for (absent, byte) in [(0, 1), (1, 2), (1, 3)] {
            let active = rig.activate(&without(&disks, &[absent]), WRITABLE);
            rig.write(&active.node, 0, &[byte; 512]).unwrap();
            rig.settle(&active);
            let verdict = rig.only_set(&disks).check(READ_ONLY);
            assert_eq!(matches!(verdict, Err(Refusal::SplitBrain { .. })), byte > 1, "{format}: {verdict:?}");
        }
        assert_eq!(rig.read(&rig.activate(&disks, FORCED).node, 0, 512).unwrap(), [3; 512]);
    }
}

#[test]
fn a_loss_that_the_set_cannot_survive_is_not_recorded() {
    let (rig, disks) = (Rig::new(1), disks_of(&build("md-1.2", Level::Raid5, 1)));
    let active = rig.activate(&disks, WRITABLE);
    disks[..2].iter().for_each(|disk| disk.unplug(&mut Rng::new(1)));
    assert!(rig.write(&active.node, 0, &[1; 512]).is_err() && active.assembly.is_offline());
    assert_eq!(rig.machine.writes(), 0);
}

#[test]
fn other_formats_stop_writing_when_a_member_fails() {
    for (format, level) in [("pdc", Level::Raid1), ("nvidia", Level::Raid5), ("via", Level::Raid0)] {
        let (rig, disks) = (Rig::new(1), disks_of(&build(format, level, 1)));
        let active = rig.activate(&disks, WRITABLE);
        rig.write(&active.node, 0, &[1; 4096]).unwrap();
        disks[0].faults().fail_writes = true;
        assert!(rig.write(&active.node, 0, &[1; 4096]).is_err());
        let before = rig.machine.writes();
        assert_eq!(rig.write(&active.node, 1 << 17, &[2; 4096]), Err(IoError::ReadOnly));
        assert_eq!(rig.machine.writes(), before);
        assert!(rig.read(&active.node, 1 << 17, 4096).unwrap() == sector_pattern(1 << 17, 4096));
    }
    let disks = disks_of(&build("pdc", Level::Raid1, 1));
    assert!(matches!(Rig::new(1).only_set(&disks[1..]).check(WRITABLE), Err(Refusal::ReadOnly(_))));
}

#[test]
fn highpoint_metadata_inside_the_volume_survives_writes() {
    for level in [Level::Span, Level::Raid0, Level::Raid1, Level::Raid01, Level::Raid10] {
        let (rig, disks) = (Rig::new(1), disks_of(&build("hpt37x", level, 4)));
        let before: Vec<_> = disks.iter().map(|disk| disk.peek(9 * 512, 512)).collect();
        let node = rig.activate(&disks, WRITABLE).node;
        let mut data = rig.read(&node, 0, 1 << 17).unwrap();
        assert_eq!(rig.write(&node, 0, &vec![1; 1 << 17]), Err(IoError::ReadOnly));
        data[4096] ^= 1;
        rig.write(&node, 0, &data).unwrap();
        assert!(rig.read(&node, 0, 1 << 17).unwrap() == data);
        assert!(disks.iter().map(|disk| disk.peek(9 * 512, 512)).eq(before));
    }
}

#[test]
fn an_import_notices_a_target_that_drops_writes_and_a_source_that_cannot_be_read() {
    let attempt = |spoil: &dyn Fn(&SimDisk, &SimDisk)| {
        let (rig, disks) = (Rig::new(1), disks_of(&build("md-1.2", Level::Raid0, 1)));
        let (source, target) =
            (rig.activate(&disks, READ_ONLY).node, SimDisk::new("target", 4 << 20).with_background(3));
        spoil(&disks[0], &target);
        let (runtime, node, size) =
            (rig.machine.runtime.clone(), rig.machine.drive(&target), source.size() as usize);
        let progress = Rc::new(Progress::default());
        let watched = progress.clone();
        rig.run(async move { import(&runtime, source, node, &watched).await })?;
        drop(rig);
        assert_eq!(progress.done_bytes, progress.total_bytes);
        Ok(target.peek(0, size) == sector_pattern(0, size))
    };
    assert_eq!(attempt(&|_, _| {}), Ok(true));
    assert_eq!(
        attempt(&|_, target| target.faults().drop_one_in = 1),
        Err(ImportError::Differs { offset: 0 })
    );
    let unreadable = attempt(&|source, _| _ = source.faults().bad_sectors.insert(256 + 1));
    assert_eq!(unreadable, Err(ImportError::Read { offset: 0, cause: IoError::Media }));
}
