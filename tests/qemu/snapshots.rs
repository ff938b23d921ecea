//! Snapshots and thin disks, through real clients and a power cut.

use cairn_tests::aoe::{Initiator, SHELF};
use cairn_tests::{GIB, Lab, MIB, Nic, Power, Vm, host, nbd, pattern};

#[test]
fn a_snapshot_is_backed_up_and_rolled_back_after_a_power_cut_and_a_dead_disk() {
    let (lab, power) = (Lab::new(), Power::new());
    let flaky: Vec<_> = lab.disks(3, 64 * MIB).iter().map(|disk| power.flaky(disk)).collect();
    let mut cairn = Vm::new().disks(flaky.iter().map(|flaky| &flaky.disk)).memory_mib(128).boot();
    cairn.run("volume create v raid5 d0 d1 d2 size=8M");
    cairn.run("export add v nbd");
    let mut origin = cairn.nbd("v");
    origin.fill(1, 0, 8 * MIB);
    cairn.run("snapshot create v before");
    cairn.run("export add before nbd");
    origin.fill(2, 512, 2 * MIB);
    assert_eq!(cairn.nbd("before").write(0, &[0; 512]), Err(nbd::NbdError::Refused(nbd::EPERM)));

    power.cut_after_writes(40);
    let data = pattern(3, 0, MIB as usize);
    for offset in 3..8 {
        origin.send(nbd::Request::Write { offset: offset * MIB, data: &data, fua: true }).unwrap();
    }
    origin.push().unwrap();
    power.wait_for_cut();
    cairn.kill();
    power.restore(1);

    let mut cairn = Vm::new().disks(flaky[1..].iter().map(|flaky| &flaky.disk)).memory_mib(128).boot();
    cairn.nbd("v").verify(2, 512, 2 * MIB);
    let backup = lab.path("backup");
    host("nbdcopy", &[&cairn.nbd_uri("before"), backup.to_str().unwrap()]);
    assert!(std::fs::read(backup).unwrap() == pattern(1, 0, 8 * MIB as usize));
    cairn.run("snapshot rollback before --yes");
    cairn.nbd("v").verify(1, 0, 8 * MIB);
}

#[test]
fn a_hundred_clones_of_a_sparse_image_are_cheap_and_separate() {
    let lab = Lab::new();
    let (ours, theirs) = lab.wire("aoe");
    let vm =
        Vm::new().disks(&lab.disks(2, 128 * MIB)).nic(Nic::user()).nic(Nic::wire(&theirs)).memory_mib(128);
    let mut cairn = vm.boot();
    for line in ["volume create pool raid1 d0 d1", "store create pool --yes", "group create pool"] {
        cairn.run(line);
    }
    cairn.run("object create pool/1 size=100g name=image");
    cairn.run("export add image nbd");
    cairn.nbd("image").fill(1, 99 * GIB, 4 * MIB);
    let used = cairn.json("store list")[0]["used"].as_u64().unwrap();
    for _ in 0..100 {
        cairn.run("object clone image");
    }
    assert!(cairn.json("store list")[0]["used"].as_u64().unwrap() < used + 64 * 1024);
    for (path, name) in [("pool/1/2", "a"), ("pool/1/101", "b")] {
        cairn.run(&format!("object attach {path} {name}"));
        cairn.run(&format!("export add {name} nbd"));
    }
    cairn.run("export add a iscsi");
    cairn.nbd("a").fill(2, 99 * GIB + 512, MIB);
    cairn.kill();

    let mut cairn = vm.boot();
    cairn.nbd("a").verify(2, 99 * GIB + 512, MIB);
    cairn.nbd("a").verify(1, 99 * GIB + 512 + MIB, 2 * MIB);
    cairn.nbd("b").verify(1, 99 * GIB, 4 * MIB);
    cairn.nbd("image").verify(1, 99 * GIB, 4 * MIB);
    let uri = format!("--uri={}", cairn.nbd_uri("b"));
    let job = ["--name=clone", "--ioengine=nbd", &uri, "--rw=randwrite", "--bsrange=512-64k", "--iodepth=16"];
    host(
        "fio",
        &[&job[..], &["--size=8M", "--verify=crc32c", "--verify_state_save=0", "--fsync=32"]].concat(),
    );
    let map = host("nbdinfo", &["--map", "--totals", &cairn.nbd_uri("image")]);
    assert!(map.lines().any(|line| line.contains("data") && line.contains("4194304")), "{map}");

    host("qemu-io", &["-f", "raw", &cairn.iscsi_uri("a"), "-c", "write -P 7 50G 1k"]);
    cairn.run(&format!("export add a aoe {SHELF}.0"));
    let mut aoe = Initiator::discover(&ours, 0);
    aoe.write(50 * GIB + 512, &[8; 512]);
    assert_eq!(aoe.read(50 * GIB, 512), [7; 512]);
    assert_eq!(cairn.nbd("a").read(50 * GIB, 1024).unwrap(), [[7; 512], [8; 512]].concat());
}
