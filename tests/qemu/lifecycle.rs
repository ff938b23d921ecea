//! Commands that change a volume under a client, and work that must carry on after a power cut.

use cairn_tests::{Cairn, FlakyDisk, KIB, Lab, MIB, Power, Vm, pattern};

fn run_all(cairn: &mut Cairn, lines: &str) {
    lines.split("; ").for_each(|line| drop(cairn.run(line)));
}

#[test]
fn a_volume_is_reshaped_under_its_client_and_its_space_comes_back_empty() {
    let lab = Lab::new();
    let mut cairn = Vm::new().disks(&lab.disks(5, 32 * MIB)).boot();
    run_all(&mut cairn, "volume create v concat d0 size=4m; export add v nbd");
    let mut client = cairn.nbd("v");
    for (seed, lines) in (1..).zip([
        "volume grow v size=6m",
        "volume move v d0 d4",
        "volume attach v raid5 d1 d2 d3",
        "volume detach v p0 --yes",
        "disk fail d2; disk revive d2",
    ]) {
        client.fill(seed, 0, MIB);
        run_all(&mut cairn, lines);
        cairn.run("volume wait v");
        cairn.await_state("v", &["online"]);
        client.verify(seed, 0, MIB);
    }
    run_all(&mut cairn, "volume stop v; volume start v; volume rename v w");
    let view = cairn.json("volume show w");
    assert!(view["level"] == "raid5" && view["size"] == 6 * MIB, "{view}");
    cairn.nbd("w").verify(5, 0, MIB);
    run_all(&mut cairn, "export remove w nbd; volume delete w --yes; volume create x concat d1 size=4m");
    run_all(&mut cairn, "volume extend x d2; export add x nbd");
    let mut client = cairn.nbd("x");
    assert!(client.size > 16 * MIB && client.read(0, 2 << 20).unwrap() == vec![0; 2 << 20]);
}

#[test]
fn the_newest_of_three_legs_wins_and_two_appliances_can_meet() {
    let lab = Lab::new();
    let (disks, visitor) = (lab.disks(3, 32 * MIB), lab.disk("visitor", 32 * MIB));
    let mut other = Vm::new().disk(&visitor).boot();
    other.run("volume create v concat visitor");
    other.shutdown();
    let mut cairn = Vm::new().disks(&disks).boot();
    run_all(&mut cairn, "volume create v raid1 d0 d1 d2; export add v nbd");
    let mut client = cairn.nbd("v");
    for (seed, leg) in (1..).zip(&disks[..2]) {
        cairn.break_disk(leg);
        client.fill(seed, 0, 64 * KIB);
    }
    cairn.kill();

    let mut cairn = Vm::new().disks(&disks).boot();
    cairn.nbd("v").verify(2, 0, 64 * KIB);
    cairn.await_state("v", &["online"]);
    cairn.kill();
    let mut cairn = Vm::new().disks(&disks).disk(&visitor).boot();
    assert_eq!(cairn.json("volume list").members().filter(|volume| volume["state"] == "online").count(), 2);
    assert_ne!(cairn.json("status")["health"], "good", "the clash of names is reported");
}

#[test]
fn a_sync_export_and_a_rebuild_outlive_a_power_cut() {
    let (lab, power) = (Lab::new(), Power::new());
    let disks: Vec<FlakyDisk> = lab.disks(3, 32 * MIB).iter().map(|disk| power.flaky(disk)).collect();
    let vm = Vm::new().disks(disks.iter().map(|flaky| &flaky.disk));
    let mut cairn = vm.boot();
    let create = "volume create v raid1 d0 d1 size=12m encrypt=on memory=1M time=1";
    cairn.run_with(create, &["secret"; 2]);
    cairn.run("export add v nbd sync");
    let mut client = cairn.nbd("v");
    client.fill(1, 0, 12 * MIB);
    client.write(0, &pattern(2, 0, 4096)).unwrap();
    cairn.kill();
    power.restore(1);

    let mut cairn = vm.boot();
    cairn.run("volume replace v d1 d2");
    power.cut_after_writes(2);
    power.wait_for_cut();
    cairn.kill();
    power.restore(2);

    let mut cairn = vm.boot();
    cairn.run("volume wait v");
    cairn.run("disk fail d0");
    cairn.kill();
    let mut cairn = Vm::new().disk(&disks[2].disk).boot();
    cairn.run_with("volume unlock v", &["secret"]);
    let mut client = cairn.nbd("v");
    client.verify(2, 0, 4 * KIB);
    client.verify(1, 4 * KIB, MIB);
}
