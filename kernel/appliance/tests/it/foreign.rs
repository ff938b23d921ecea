//! The `foreign` commands.

use std::time::Duration;

use cairn_block::IoError;
use cairn_foreign_sets::{Image, Level, build, dos_record, luks_header};
use cairn_sim::SimDisk;

use crate::bench::{Bench, PROMPT, disks};

fn members(format: &str, level: Level) -> Vec<SimDisk> {
    build(format, level, 2).disks.iter().map(Image::simulate).collect()
}

fn serial(disk: &SimDisk) -> String {
    disk.info().serial.clone()
}

#[test]
fn two_volumes_of_one_container_are_written_and_lose_a_member() {
    let old = members("isw-matrix", Level::Raid1);
    let mut bench = Bench::boot(&old);
    let sets = bench.column("foreign list", "name");
    bench.run(&format!("foreign activate {} name=a rw", sets[0]));
    bench.refuse(&format!("foreign activate {} name=A", sets[1]), "already taken");
    bench.run(&format!("foreign activate {} name=b rw", sets[1]));
    bench.refuse(&format!("foreign activate {}", sets[1]), "already active as b");
    bench.run(&format!("disk fail {}", serial(&old[0])));
    bench.refuse(&format!("disk fail {}", serial(&old[1])), "needed by the foreign set");
    assert_eq!(bench.column("volume list", "state"), ["degraded"; 2]);
    bench.fill("b", 0..1, 7);
    bench.run("foreign deactivate a");
    bench.refuse(&format!("foreign erase {} isw --yes", serial(&old[1])), "foreign deactivate");
    bench.refuse(&format!("disk erase {} --yes", serial(&old[1])), "foreign set");
    drop(bench);

    let mut bench = Bench::boot(&old);
    assert_eq!(bench.column("foreign list", "state"), ["degraded"; 2]);
    bench.run(&format!("foreign activate {} name=b", sets[1]));
    assert_eq!(bench.fills("b", 0..1), Ok(vec![7]));
    assert!(bench.run("foreign show b").contains("stale"));
}

#[test]
fn a_dirty_set_that_is_remembered_comes_back_and_is_resynced() {
    let (old, native) = (members("md-1.2", Level::Raid5), disks(1, 40));
    let all = [old.clone(), native].concat();
    let mut bench = Bench::boot(&all);
    bench.run("spare add d0");
    bench.run("foreign activate md_data rw");
    bench.fill("md_data", 0..1, 7);
    drop(bench);
    // The parity of the first row, as if its write had been lost.
    old.last().unwrap().poke(256 * 512, &[0x3c; 512]);

    let mut bench = Bench::boot(&all);
    bench.idle(Duration::from_secs(30));
    assert!(bench.run("log").contains("1 blocks mismatched, 0 unreadable; all were repaired"));
    assert_eq!(bench.json("foreign show md_data")["in_sync"], true);
    assert_eq!(bench.json("volume show md_data")["repaired"], 1);
    drop(bench);

    let mut bench = Bench::boot(&all[1..]);
    assert_eq!(bench.fills("md_data", 0..1), Ok(vec![7]));
    bench.run("foreign deactivate md_data");
    drop(bench);
    assert!(Bench::boot(&all).column("volume list", "name").is_empty());
}

#[test]
fn a_mistyped_layout_is_not_taken_for_the_other_one() {
    Bench::boot(&[]).refuse("foreign activate any layout=orignal", "original or alternate");
}

#[test]
fn partitions_are_volumes_and_can_be_imported() {
    let old = members("isw-matrix", Level::Raid1);
    let start = old[0].info().size_bytes - (2048 + 64) * 512;
    old.iter().for_each(|disk| disk.poke(start, &dos_record(&[(0, 0, 0), (0x83, 8, 2040)])));
    let mut bench = Bench::boot(&[old, disks(1, 40)].concat());
    let set = bench.column("foreign list", "name").remove(1);
    bench.run("volume create oldp2 concat d0 size=512k");
    bench.refuse(&format!("foreign activate {set} name=old"), "oldp2 is already taken");
    bench.run(&format!("foreign activate {set} name=v rw"));
    assert_eq!(bench.json("volume show vp2")["size"], 2040 * 512);
    bench.run("volume create home concat d0 size=2m");
    bench.refuse("foreign import vp2 home --yes", "without `rw`");
    bench.run("foreign deactivate v");
    bench.run(&format!("foreign activate {set} name=v"));
    bench.refuse("foreign import vp2 oldp2 --yes", "too small");
    bench.refuse("foreign import vp2 v --yes", "not a native volume");
    bench.fill("home", 0..2, 9);
    assert!(bench.run("foreign import v home --yes").contains("copied and verified 1 MiB"));
    assert_eq!(bench.fills("home", 1..2), Ok::<_, IoError>(vec![9]));
    assert!(bench.run("foreign import vp2 home --yes").contains("copied and verified"));
}

#[test]
fn a_luks_header_that_asks_for_hours_of_work_can_be_interrupted() {
    let slow =
        luks_header(1, &mut |_, header| header[212..216].copy_from_slice(&99_000_000u32.to_be_bytes()));
    let mut bench = Bench::boot(&[slow.simulate()]);
    assert_eq!(bench.column("foreign list", "state"), ["locked"]);
    bench.send("foreign activate luks_0badcafe\r");
    bench.read_until("passphrase: ");
    bench.send("guess\r\x03");
    assert!(bench.read_until(PROMPT).contains("cancelled"));
}
