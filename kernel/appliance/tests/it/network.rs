//! Settings, exports and remotes, and their return after a power cut.

use std::time::Duration;

use crate::bench::{Bench, disks};

fn settings(bench: &mut Bench) -> [String; 3] {
    ["ip", "gateway", "mtu"].map(|key| bench.column("net show", key).concat())
}

#[test]
fn settings_apply_at_once_and_are_saved_with_the_first_drive() {
    let disks = disks(1, 64);
    let mut bench = Bench::boot(&disks);
    assert_eq!(settings(&mut bench), ["dhcp", "null", "1500"]);
    bench.run("net set ETH0 gateway=10.1.0.1 IP=10.1.0.2/24 mtu=9000");
    bench.refuse("net set eth0 mtu=1400 gateway=10.2.0.1", "within 10.1.0.2/24");
    bench.refuse("net set eth0 ip=10.1.0.3", "prefix length");
    bench.refuse("net set eth1 ip=dhcp", "no such NIC");
    assert_eq!(settings(&mut bench), ["10.1.0.2/24", "10.1.0.1", "9000"]);
    bench.run("volume create v concat d0");
    drop(bench);

    let mut bench = Bench::boot(&disks);
    assert_eq!(settings(&mut bench), ["10.1.0.2/24", "10.1.0.1", "9000"]);
    bench.idle(Duration::from_secs(1));
    let screen = bench.appliance.screen(80, 25).unwrap().join("\n");
    assert!(screen.contains("eth0  10.1.0.2/24") && screen.contains("online"), "{screen}");
    bench.run("net set eth0 ip=10.9.0.2/16");
    assert_eq!(settings(&mut bench), ["10.9.0.2/16", "null", "9000"]);
    drop(bench);

    let mut bench = Bench::boot_with(
        &disks,
        "/boot/cairn quiet gateway=10.5.0.1 ip=10.5.0.2/24 eth0.mtu=big drivers.x=1",
    );
    assert_eq!(settings(&mut bench), ["10.5.0.2/24", "10.5.0.1", "9000"]);
    assert_eq!(bench.run("log").matches("on the command line is ignored").count(), 1);
    assert!(bench.run("net set eth0 ip=dhcp").contains("override"));
    assert_eq!(settings(&mut bench), ["dhcp", "null", "9000"]);
}

#[test]
fn exports_and_remotes_are_checked_and_kept() {
    let disks = disks(1, 64);
    let mut bench = Bench::boot(&disks);
    bench.run("volume create ro concat d0");
    for (line, cause) in [
        ("export add ro aoe", "SHELF.SLOT"),
        ("export add ro aoe 1.255", "0 to 254"),
        ("export add ro aoe 1.1 allow=10.0.0.1", "MACs"),
        ("export add ro nbd allow=,", "empty entry"),
        ("export add ro nbd allow=10.0.0.1, 10.0.0.2", "not expected"),
        ("export add ro nbd allow=10.0.0.300", "not an address"),
        ("export add ro nbd readonly", "not expected"),
        ("export add ro nbd chap=ann", "only for iscsi"),
        ("export add ro iscsi chap=ann\rshort\rshort", "12 to 255"),
        ("remote add http://10.0.0.1/", "nbd://"),
    ] {
        bench.refuse(line, cause);
    }
    assert!(bench.json("export list").is_empty());
    bench.run("export add ro NBD RO sync allow=10.0.0.0/8,10.1.1.1,52-54-00-AA-bb-01");
    bench.run("export add ro aoe e7.3 sectors=2");
    assert!(bench.run("remote add aoe://2.0").contains("keep trying"));
    bench.refuse("remote add AOE://e2.0", "already");
    drop(bench);

    let mut bench = Bench::boot(&disks);
    let options = ["ro sync allow=10.0.0.0/8,10.1.1.1,52:54:00:aa:bb:01", "sectors=2"];
    assert_eq!(bench.column("export list", "options"), options);
    assert_eq!(bench.column("remote list", "url"), ["aoe://2.0"]);
    bench.run("export remove ro nbd");
    bench.run("remote remove aoe://2.0");
    assert_eq!(bench.column("export list", "address"), ["e7.3"]);
    assert!(bench.json("remote list").is_empty());
}

#[test]
fn a_service_says_when_it_drops_its_allow_list_or_has_nowhere_to_save() {
    let mut bench = Bench::boot(&[]);
    for enable in ["http enable", "api enable", "snmp enable watchword"] {
        assert!(bench.run(&format!("{enable} allow=10.0.0.2")).contains("no drive yet"));
        assert!(!bench.run(&format!("{enable} allow=10.0.0.3")).contains("every address"));
        assert!(bench.run(enable).contains("every address is admitted"));
    }
}
