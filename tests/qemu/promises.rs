//! The promises of a native volume, in the booted image.

use std::collections::HashMap;
use std::os::unix::fs::MetadataExt;

use cairn_block::Span;
use cairn_sim::{Model, seeds};
use cairn_tests::nbd::{NbdError, Request};
use cairn_tests::{Bus, Cairn, Disk, FlakyDisk, KIB, Lab, MIB, Nbd, Power, Rng, Vm, pattern, soak, wait_for};

const PASSPHRASE: &str = "correct horse";

fn boot<'a>(disks: impl IntoIterator<Item = &'a Disk>) -> Cairn {
    Vm::new().disks(disks).memory_mib(128).boot()
}

fn serve(disks: &[Disk], level: &str, options: &str) -> Cairn {
    let (mut cairn, serials) = (boot(disks), (0..disks.len()).map(|number| format!("d{number}")));
    let line = format!("volume create v {level} {} {options}", serials.collect::<Vec<_>>().join(" "));
    cairn.run_with(&line, &[PASSPHRASE; 2]);
    cairn.run("export add v nbd");
    cairn
}

/// Sends rounds of writes, with a flush after some, until the connection breaks.
fn write_until_cut(client: &mut Nbd, model: &mut Model, rng: &mut Rng) -> Result<(), NbdError> {
    loop {
        let mut versions = HashMap::new();
        for _ in 0..rng.usize(1..10) {
            let len = [1, 8, 8, 8, 17, 128, 384, 2048][rng.usize(..8)] * 512;
            let unit = if len % 4096 == 0 { 4096 } else { 512 };
            let span = Span::new(rng.u64(..=(model.size() - len) / unit) * unit, len);
            let ((version, data), fua) = (model.write(span), rng.u8(..6) == 0);
            versions.insert(
                client.send(Request::Write { offset: span.offset, data: &data, fua })?,
                (version, fua),
            );
        }
        while client.in_flight() > 0 {
            let reply = client.receive()?;
            reply.result.expect("no write fails");
            model.acknowledge(versions[&reply.cookie].0, versions[&reply.cookie].1);
        }
        if rng.bool() {
            let covered = model.begin_flush();
            client.flush()?;
            model.flushed(&covered);
        }
    }
}

fn cut_the_power_and_lose_members(level: &str, members: usize, lose: usize, options: &str, seed: u64) {
    let (lab, power, mut rng) = (Lab::new(), Power::new(), Rng::with_seed(seed));
    let flaky: Vec<FlakyDisk> = lab.disks(members, 32 * MIB).iter().map(|disk| power.flaky(disk)).collect();
    let mut disks: Vec<Disk> = flaky.iter().map(|flaky| flaky.disk.clone()).collect();
    let (mut cairn, mut model) = (serve(&disks, level, options), Model::new(3 * MIB));
    let mut client = cairn.nbd("v");
    let (version, data) = model.write(Span::new(0, model.size()));
    client.call(Request::Write { offset: 0, data: &data, fua: true }).unwrap();
    model.acknowledge(version, true);
    power.cut_after_writes(rng.u64(5..300));
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| write_until_cut(&mut client, &mut model, &mut rng));
        power.wait_for_cut();
        cairn.kill();
        assert!(matches!(writer.join().unwrap(), Err(NbdError::Link(_))));
    });
    power.restore(seed);
    model.power_cut();
    rng.shuffle(&mut disks);
    let mut cairn = boot(&disks[lose..]);
    if options.contains("encrypt") {
        cairn.run_with("volume unlock v", &[PASSPHRASE]);
    }
    let found = cairn.nbd("v").read(0, model.size() as usize).expect("every sector is readable");
    assert_eq!(model.check(0, &found), Ok(()), "{level} {options}");
}

#[test]
fn a_power_cut_and_lost_members_leave_no_third_value() {
    const ENCRYPTED: &str = "encrypt=on memory=1M time=1";
    let levels = [("raid1", 2, 1), ("raid5", 4, 1), ("raid6", 6, 2)];
    seeds(1, |seed| {
        // Each boot waits five seconds for the members that are lost, so they wait together.
        std::thread::scope(|scope| {
            for (nth, (level, members, lose)) in (0..).zip(levels) {
                scope.spawn(move || {
                    cut_the_power_and_lose_members(level, members, lose, "", 6 * seed + nth);
                    cut_the_power_and_lose_members(level, members, lose, ENCRYPTED, 6 * seed + nth + 3);
                });
            }
        });
    });
}

/// Reads everything, scrubs, and then reads everything without another member.
fn heals_and_can_lose_another(disks: &[Disk], seed: u64, size: u64) {
    let mut cairn = boot(disks);
    let mut client = cairn.nbd("v");
    client.verify(seed, 0, size);
    for line in ["volume wait v", "volume scrub v", "volume wait v"] {
        cairn.run(line);
    }
    let shown = cairn.json("volume show v");
    assert!(shown["state"] == "online" && shown["unrecoverable"] == 0, "{shown}");
    cairn.break_disk(&disks[0]);
    client.verify(seed, 0, size);
    cairn.await_state("v", &["degraded"]);
}

#[test]
fn six_hundred_overwrites_anywhere_on_one_member_heal() {
    let (lab, mut rng) = (Lab::new(), Rng::with_seed(1));
    let disks = lab.disks(3, 32 * MIB);
    let mut cairn = serve(&disks, "raid5", "");
    let size = soak(16 * MIB, cairn.nbd("v").size);
    cairn.nbd("v").fill(1, 0, size);
    cairn.shutdown();
    for count in 0..600 {
        let len = rng.u64(1..16 * KIB);
        // The first lands on a label.
        let offset = if count == 0 { 128 * KIB } else { rng.u64(..32 * MIB - len) };
        disks[1].write(offset, &pattern(count, 0, len as usize));
    }
    heals_and_can_lose_another(&disks, 1, size);
}

#[test]
fn a_member_that_silently_dropped_its_writes_heals() {
    let lab = Lab::new();
    let (disks, size) = (lab.disks(3, 32 * MIB), 4 * MIB);
    let mut cairn = serve(&disks, "raid5", "");
    cairn.nbd("v").fill(1, 0, size);
    let before = disks[1].read(0, 32 * MIB as usize);
    cairn.nbd("v").fill(2, 0, size);
    cairn.shutdown();
    disks[1].write(0, &before);
    heals_and_can_lose_another(&disks, 2, size);
}

#[test]
fn a_mirror_serves_through_a_failure_and_never_reads_the_stale_leg() {
    let lab = Lab::new();
    let disks = lab.disks(2, 32 * MIB);
    // With no checksums, only knowing that the leg is stale keeps its bytes from being returned.
    let mut cairn = serve(&disks, "raid1", "checksums=off");
    let mut client = cairn.nbd("v");
    client.fill(1, 0, 4 * MIB);
    for offset in (0..4 * MIB).step_by(64 << 10) {
        client.send(Request::Write { offset, data: &pattern(2, offset, 64 << 10), fua: true }).unwrap();
        if offset == MIB {
            cairn.break_disk(&disks[0]);
        }
    }
    while client.in_flight() > 0 {
        client.receive().unwrap().result.unwrap();
    }
    assert_eq!(cairn.json("volume show v")["state"], "degraded");
    cairn.kill();
    let mut cairn = boot(disks.iter().rev());
    let mut client = cairn.nbd("v");
    (0..64).rev().for_each(|row| client.verify(2, row * 64 * KIB, 64 * KIB));
    cairn.await_state("v", &["online"]);
    cairn.break_disk(&disks[1]);
    client.verify(2, 0, 4 * MIB);
}

#[test]
fn a_sequential_overwrite_of_raid5_stays_near_the_geometrys_floor() {
    let lab = Lab::new();
    let (disks, size) = (lab.disks(4, 128 * MIB), 24 * MIB);
    let mut cairn = serve(&disks, "raid5", "");
    let mut client = cairn.nbd("v");
    client.fill(1, 0, size);
    let before = cairn.disk_total("wr_bytes");
    client.fill(2, 0, size);
    let ratio = (cairn.disk_total("wr_bytes") - before) as f64 / size as f64;
    println!("{ratio:.3} disk bytes for each byte");
    assert!((4.0 / 3.0..=1.53).contains(&ratio), "{ratio} disk bytes for each byte");
    client.verify(2, 0, size);
    let allocated = || disks.iter().map(|disk| disk.path.metadata().unwrap().blocks() * 512).sum::<u64>();
    let before = allocated();
    client.call(Request::Trim { offset: 0, len: size as u32 }).unwrap();
    client.flush().unwrap();
    wait_for("the trim to free space in the disks' files", || (allocated() + size <= before).then_some(()));
}

#[test]
fn the_widest_and_the_narrowest_strips_work_on_thirty_two_members() {
    let lab = Lab::new();
    let disks: Vec<Disk> = lab.disks(32, 48 * MIB).iter().map(|disk| disk.on(Bus::Scsi)).collect();
    let mut cairn = serve(&disks, "raid6", "strip=4m size=240m");
    let serials: Vec<&str> = disks.iter().map(|disk| disk.serial.as_str()).collect();
    cairn.run(&format!("volume create narrow raid4 {} strip=4k size=240m", serials.join(" ")));
    cairn.run("export add narrow nbd");
    // They cross strips, and one crosses into the second stripe of `v`.
    let places = [3 * MIB + 512, 11 * MIB, 119 * MIB + 4 * KIB];
    let mut clients = ["v", "narrow"].map(|name| cairn.nbd(name));
    for client in &mut clients {
        places.iter().for_each(|&offset| client.fill(1, offset, 2 * MIB));
    }
    for (seed, failing, survivors) in [(1, "d1", 2), (2, "d2", 1)] {
        if survivors == 1 {
            cairn.run("volume stop narrow");
        }
        cairn.run(&format!("disk fail {failing}"));
        for (client, offset) in (0..survivors).flat_map(|client| places.map(|offset| (client, offset))) {
            clients[client].verify(seed, offset, 2 * MIB);
            clients[client].fill(seed + 1, offset, 2 * MIB);
            clients[client].verify(seed + 1, offset, 2 * MIB);
        }
    }
}
