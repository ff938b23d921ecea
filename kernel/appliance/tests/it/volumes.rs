//! An array's life, as it is seen from the console.

use std::time::Duration;

use crate::bench::{Bench, MIB, disks};

#[test]
fn a_disk_dies_a_spare_steps_in_and_the_volume_grows() {
    let disks = disks(6, 64);
    let mut bench = Bench::boot(&disks);
    bench.run("volume create v raid5 d0 d1 d2");
    bench.fill("v", 0..4, 7);
    assert_eq!(bench.json("status")["health"], "good");
    bench.run("disk fail d1");
    assert_eq!(bench.json("volume show v")["state"], "degraded");
    assert!(bench.run("status").contains("\n! volume v"));
    let tree = bench.run("volume show v");
    assert!(
        tree.contains("`- v.p0 ")
            && tree.lines().any(|line| line.contains("|- v.p0.s1") && !line.contains("online")),
        "{tree}"
    );

    bench.run("spare add d3");
    assert!(bench.run("volume wait v").contains("Volume v is online"));
    bench.run("volume replace v d0 d4");
    bench.run("volume wait v");
    let size = bench.json("volume show v")["size"].as_u64().unwrap();
    bench.run("volume grow v d5");
    bench.run("volume wait v");
    assert_eq!(bench.json("volume show v")["size"].as_u64(), Some(size / 2 * 3));
    bench.run("volume rename v w");
    drop(bench);

    let mut bench = Bench::boot(&disks[2..]);
    assert_eq!(bench.fills("w", 0..5), Ok(vec![7, 7, 7, 7, 0]));
    assert_eq!(bench.column("volume list", "state"), ["online"]);
}

#[test]
fn ctrl_c_leaves_a_progress_bar_and_the_job_goes_on() {
    let disks = disks(2, 64);
    let mut bench = Bench::boot(&disks);
    bench.run("volume create v raid1 d0 d1");
    bench.fill("v", 0..16, 1);
    bench.run("volume scrub v");
    disks.iter().for_each(|disk| disk.faults().hang = true);
    bench.send("volume wait v\r");
    bench.read_until("| scrub ");
    bench.send("volume delete v --yes\r\x03");
    bench.read_until("\nerror: stopped waiting; the scrub goes on\n");
    disks.iter().for_each(|disk| disk.faults().hang = false);
    assert!(bench.run("volume wait v").contains("Volume v is online"));
}

#[test]
fn a_dump_loads_back_and_a_bad_load_names_its_line() {
    let mut bench = Bench::boot(&disks(2, 64));
    let text = "\u{feff}drive a device d0\r\nDRIVE\tb device d1 # second\r\n\r\nvolume v\r\n plex org concat\r\n  sd length 8m drive a";
    bench.refuse(&format!("config load\r\n{text}\r\n  sd length 8m drive c\r\nend"), "line 7");
    assert!(bench.press(format!("config load\r{text}\r\x03")).unwrap().ends_with("nothing was changed"));
    assert_eq!(bench.column("disk list", "state"), ["blank", "blank"]);
    bench.run(&format!("config load\r\n{text}\r\n plex org concat\r\n  sd length 8m drive b\r\n End "));
    assert_eq!(bench.json("volume show v")["plexes"][1]["subdisks"][0]["name"], "v.p1.s0");
    let dump = bench.run("config dump");

    let mut other = Bench::boot(&disks(2, 64));
    other.run(&format!("config load\r{dump}end"));
    assert_eq!(other.run("config dump"), dump);
}

#[test]
fn a_conflict_is_inspected_and_then_resolved() {
    let disks = disks(2, 64);
    Bench::boot(&disks).run("volume create v raid1 d0 d1");
    for side in 0..2 {
        Bench::boot(&disks[side..=side]).fill("v", 0..1, side as u8 + 1);
    }
    let mut bench = Bench::boot(&disks);
    assert_eq!(bench.json("status")["health"], "critical");
    bench.run("volume inspect v d0");
    assert_eq!(bench.fills("v", 0..1), Ok(vec![1]));
    bench.refuse("volume resolve v d1\rno", "not confirmed");
    bench.run("volume resolve v d1\ryes");
    bench.run("volume wait v");
    assert_eq!(bench.fills("v", 0..1), Ok(vec![2]));
}

#[test]
fn stats_gives_the_rates_of_the_last_second() {
    let mut bench = Bench::boot(&disks(2, 64));
    bench.run("volume create v raid1 d0 d1");
    bench.send("stats live\r");
    bench.read_until("any key");
    bench.fill("v", 0..3, 1);
    let frame = bench.read_until("any key");
    let row: Vec<&str> =
        frame.lines().find(|line| line.starts_with("v ")).unwrap().split_whitespace().collect();
    assert_eq!(row[5..8], ["3", "3", "MiB"], "{frame}");
    bench.send("q");
    bench.read_until("ok\n");
    bench.idle(Duration::from_secs(1));
    assert_eq!(bench.json("stats")["volumes"][0]["writes"]["bytes"], 3 * MIB);
}
