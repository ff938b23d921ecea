//! Snapshots on native volumes.

use cairn_block::IoError;
use cairn_sim::SimDisk;

use crate::bench::{Bench, disks};

fn free(bench: &mut Bench) -> Vec<String> {
    bench.column("disk list", "free")
}

#[test]
fn snapshots_outlive_a_power_cut_and_a_disk_and_give_their_room_back() {
    let disks = disks(3, 64);
    let mut bench = Bench::boot(&disks);
    bench.run("volume create v raid5 d0 d1 d2 size=16M");
    let unused = free(&mut bench);
    bench.fill("v", 0..2, 1);
    bench.run("snapshot create v one");
    bench.fill("v", 1..3, 2);
    bench.refuse("snapshot create v v", "taken");
    bench.run("snapshot create v two size=24M");
    bench.fill("v", 0..1, 3);
    bench.run("export add one nbd");
    assert_eq!(bench.column("snapshot list", "used"), ["2097152", "1048576"]);
    drop(bench);

    let mut bench = Bench::boot(&disks[1..]);
    assert!(bench.system().manager.exports().iter().any(|export| export.name == "one" && export.read_only));
    bench.run("snapshot rollback one --yes");
    bench.plug(&disks[0]);
    bench.run("volume wait v");
    bench.run("volume stop v");
    assert!(bench.json("snapshot list").is_empty());
    bench.run("volume start v");
    for (name, fills) in [("v", [1, 1, 0]), ("one", [1, 1, 0]), ("two", [1, 2, 2])] {
        assert_eq!(bench.fills(name, 0..3), Ok(fills.into()), "{name}");
    }
    bench.run("snapshot delete ONE --yes");
    assert_eq!(bench.fills("two", 0..3), Ok(vec![1, 2, 2]));
    bench.run("snapshot delete two --yes");
    assert_eq!((free(&mut bench), bench.json("export list").len()), (unused, 0));
    assert_eq!(bench.fills("v", 0..3), Ok(vec![1, 1, 0]));
}

#[test]
fn running_out_of_room_is_announced_and_costs_only_the_snapshot() {
    let mut bench = Bench::boot(&disks(2, 64));
    bench.run("volume create all concat d1");
    bench.refuse("snapshot create all s", "free drive space");
    bench.run("volume create v concat d0 size=16M");
    bench.fill("v", 0..8, 1);
    bench.run("snapshot create v s size=2M");
    bench.fill("v", 0..3, 2);
    assert!(bench.run("status").contains("room for snapshots is"));
    bench.fill("v", 0..8, 2);
    assert!(bench.run("log").contains("snapshot s is lost"));
    assert_eq!((bench.fills("v", 0..8), bench.fills("s", 0..1)), (Ok(vec![2; 8]), Err(IoError::Offline)));
    assert_eq!(bench.column("snapshot list", "state"), ["lost"]);
    bench.run("snapshot delete s");
    assert_eq!(bench.json("status")["health"], "good");
}

#[test]
fn a_snapshot_from_the_losing_side_of_a_conflict_is_never_served() {
    let disks = disks(2, 64);
    let mut bench = Bench::boot(&disks);
    bench.run("volume create v raid1 d0 d1 size=8M");
    bench.run("snapshot create v common");
    bench.fill("v", 0..1, 1);
    drop(bench);
    // The first boot after a cut repairs the room's superblock, which each side would otherwise do alone.
    Bench::boot(&disks).run("snapshot list");
    Bench::boot(&disks[..1]).run("snapshot create v alone");
    // This needs no before-image, so only the volume itself differs between the sides.
    Bench::boot(&disks[1..]).fill("v", 0..1, 2);
    let mut bench = Bench::boot(&disks);
    bench.run("volume inspect v d1");
    assert_eq!(bench.column("volume list", "name"), ["v"]);
    assert!(bench.run("volume resolve v d1 --yes").contains("snapshots will be lost"));
    bench.run("volume wait v");
    assert_eq!((bench.fills("v", 0..1), bench.fills("alone", 0..1)), (Ok(vec![2]), Err(IoError::Offline)));
}

#[test]
fn room_that_a_power_cut_leaves_behind_is_given_back() {
    for cut in (1..).step_by(6) {
        let disks = disks(1, 64);
        let mut bench = Bench::boot(&disks);
        bench.run("volume create v concat d0 size=8M");
        let unused = free(&mut bench);
        bench.cut_power_after(cut);
        if bench.press("snapshot create v s\r").is_ok() {
            return assert!(cut > 1);
        }
        drop(bench);
        let mut bench = Bench::boot(&disks);
        assert_eq!(bench.json("snapshot list").is_empty(), free(&mut bench) == unused, "cut {cut}");
    }
}

#[test]
fn before_images_of_an_encrypted_volume_are_encrypted() {
    let disks = disks(1, 48);
    let mut bench = Bench::boot(&disks);
    bench.run("volume create v concat d0 size=8M encrypt=on memory=1M time=1\rsecret\rsecret");
    bench.fill("v", 0..1, 0x5a);
    bench.run("snapshot create v s");
    bench.fill("v", 0..1, 2);
    drop(bench);
    assert!(!disks[0].peek(0, 48 << 20).chunks(16).any(|bytes| bytes == [0x5a; 16]));
    let mut bench = Bench::boot(&disks);
    assert_eq!(bench.column("volume list", "name"), ["v"]);
    bench.run("volume unlock v\rsecret");
    assert_eq!(bench.fills("s", 0..1), Ok(vec![0x5a]));
    bench.run("volume lock v");
    assert_eq!(bench.column("volume list", "name"), ["v"]);
}

/// Cuts the power ever later in `command`, loses one half of the mirror, and calls `check`.
fn cut_everywhere(disks: &[SimDisk], command: &str, stride: usize, check: impl Fn(&mut Bench)) {
    for cut in (1..).step_by(if std::env::var_os("CAIRN_SOAK").is_some() { 1 } else { stride }) {
        let disks = [disks[0].duplicate("d0"), disks[1].duplicate("d1")];
        let mut bench = Bench::boot(&disks);
        bench.cut_power_after(cut);
        let outcome = bench.press(format!("{command}\r"));
        drop(bench);
        println!("{command}: cut {cut}");
        check(&mut Bench::boot(&disks[cut as usize % 2..][..1]));
        if let Ok(said) = outcome {
            return assert!(said.ends_with("ok"), "{said}");
        }
    }
}

#[test]
fn a_power_cut_in_any_command_leaves_the_old_state_or_the_new() {
    let disks = disks(2, 64);
    let mut bench = Bench::boot(&disks);
    bench.run("volume create v raid1 d0 d1 size=8M");
    bench.fill("v", 0..2, 1);
    drop(bench);
    let is_old_or_absent = |bench: &mut Bench| {
        bench.fill("v", 0..1, 9);
        for name in bench.column("snapshot list", "name") {
            assert_eq!(bench.fills(&name, 0..2), Ok(vec![1, 1]));
        }
    };
    cut_everywhere(&disks, "snapshot create v s", 7, is_old_or_absent);

    let mut bench = Bench::boot(&disks);
    bench.run("snapshot create v s");
    bench.fill("v", 0..2, 2);
    drop(bench);
    cut_everywhere(&disks, "snapshot delete s --yes", 5, is_old_or_absent);
    cut_everywhere(&disks, "snapshot rollback s --yes", 7, |bench| {
        let fills = bench.fills("v", 0..2).unwrap();
        assert!(fills == [1, 1] || fills == [2, 2], "{fills:?}");
    });
}

#[test]
fn a_rollback_whose_room_is_lost_can_be_given_up() {
    // The volume fills its drive, so the room goes on the other.
    let disks = [SimDisk::new("d0", 32 << 20), SimDisk::new("d1", 64 << 20)];
    let mut bench = Bench::boot(&disks);
    bench.run("volume create v concat d0");
    bench.run("volume create other concat d1 size=1M");
    bench.refuse("snapshot clear v --yes", "has no snapshots");
    bench.fill("v", 0..8, 1);
    bench.run("snapshot create v s size=16M");
    bench.fill("v", 0..8, 2);
    bench.cut_power_after(40);
    assert!(bench.press("snapshot rollback s --yes\r").is_err());
    drop(bench);

    let mut bench = Bench::boot(&disks[..1]);
    assert_eq!(bench.fills("v", 7..8), Err(IoError::Offline));
    assert!(bench.run("status").contains("`snapshot clear v`"));
    assert!(bench.run("snapshot clear v\ryes").contains("partly rolled back"));
    bench.fill("v", 0..1, 3);
    drop(bench);

    // The room's return must not finish the rollback over what has been written since.
    let mut bench = Bench::boot(&disks);
    assert_eq!((bench.fills("v", 0..1), bench.fills("v", 7..8)), (Ok(vec![3]), Ok(vec![2])));
    assert!(bench.json("snapshot list").is_empty());
}

#[test]
fn a_room_that_was_given_up_is_not_taken_for_the_new_one_when_it_returns() {
    let disks = [SimDisk::new("d0", 32 << 20), SimDisk::new("d1", 64 << 20), SimDisk::new("d2", 64 << 20)];
    let mut bench = Bench::boot(&disks[..2]);
    bench.run("volume create v concat d0");
    bench.run("volume create one concat d1 size=1M");
    let unused = bench.json("disk show d1")["free"].clone();
    bench.fill("v", 0..1, 1);
    bench.run("snapshot create v old size=8M");
    drop(bench);

    let mut bench = Bench::boot(&[disks[0].clone(), disks[2].clone()]);
    bench.run("snapshot clear v --yes");
    bench.fill("v", 0..1, 2);
    bench.run("volume create two concat d2 size=1M");
    bench.run("snapshot create v new size=8M");
    bench.fill("v", 0..1, 3);
    drop(bench);

    let copies = [disks[0].duplicate("d0"), disks[1].duplicate("d1")];
    assert!(Bench::boot(&copies).json("snapshot list").is_empty(), "the old room alone");
    let mut bench = Bench::boot(&disks);
    assert_eq!(bench.column("snapshot list", "name"), ["new"]);
    assert_eq!(bench.fills("new", 0..1), Ok(vec![2]));
    assert_eq!(bench.json("disk show d1")["free"], unused);
}
