//! Disks that fail, hang and lose power, on each driver.

use std::time::{Duration, Instant};

use cairn_tests::nbd::Request;
use cairn_tests::{
    Bus, Cairn, Faults, FlakyDisk, KIB, Lab, MIB, Nbd, Power, Rng, Vm, pattern, soak, wait_for,
};

use super::{one_on_each_bus, serve, show};

const DATA_BYTES: u64 = MIB;
const SMALL_READ: usize = 4096;

/// One machine with a mirror for each driver. The mirror `vN` has the flaky disk `dN`, and a sound
/// one on the same kind of controller.
struct Mirrors {
    cairn: Cairn,
    flaky: Vec<FlakyDisk>,
    clients: Vec<Nbd>,
    _lab: Lab,
}

impl Mirrors {
    fn boot(vm: Vm) -> Self {
        let lab = Lab::new();
        let flaky: Vec<_> = one_on_each_bus(&lab, 32 * MIB).iter().map(FlakyDisk::new).collect();
        let sound: Vec<_> =
            (0..).zip(Bus::ALL).map(|(n, bus)| lab.disk(&format!("s{n}"), 32 * MIB).on(bus)).collect();
        let mut cairn = vm.disks(flaky.iter().map(|flaky| &flaky.disk)).disks(&sound).boot();
        let mut clients = Vec::new();
        for n in 0..flaky.len() {
            serve(&mut cairn, &format!("v{n}"), &format!("raid1 d{n} s{n}"));
            clients.push(cairn.nbd(&format!("v{n}")));
            clients[n].fill(0, 0, DATA_BYTES);
        }
        Self { cairn, flaky, clients, _lab: lab }
    }

    fn expect_states(&mut self, state: &str) {
        (0..self.flaky.len()).for_each(|n| self.cairn.await_state(&format!("v{n}"), &[state]));
    }
}

/// Scattered reads, all in flight at once, so that both legs of a mirror get some.
fn send_reads(client: &mut Nbd) -> Vec<(u64, u64)> {
    let offsets = (0..32).map(|index| index * 13 % 32 * 32 * KIB);
    let sent = offsets
        .map(|offset| (client.send(Request::Read { offset, len: SMALL_READ as u32 }).unwrap(), offset))
        .collect();
    client.push().unwrap();
    sent
}

fn check_reads(client: &mut Nbd, sent: &[(u64, u64)], seed: u64, len: usize) {
    for _ in sent {
        let reply = client.receive().unwrap();
        let &(_, offset) = sent.iter().find(|(cookie, _)| *cookie == reply.cookie).unwrap();
        assert!(reply.result.unwrap() == pattern(seed, offset, len), "wrong bytes at {offset}");
    }
}

#[test]
fn a_mirror_hides_read_errors_and_drops_a_member_whose_writes_fail() {
    let mut rig = Mirrors::boot(Vm::new());
    for (n, (flaky, client)) in rig.flaky.iter().zip(&mut rig.clients).enumerate() {
        println!("{:?}", flaky.disk.bus);
        flaky.set(|faults| faults.fail_next = 1);
        client.write(0, &pattern(0, 0, DATA_BYTES as usize)).unwrap();
        wait_for("the passing error", || (flaky.failed_commands() == 1).then_some(()));
        client.fill(1, 0, DATA_BYTES);
        assert_eq!(
            rig.cairn.json(&format!("volume show v{n}"))["state"],
            "online",
            "the write was tried again"
        );

        flaky.set(|faults| faults.bad_sectors = (0..32 * MIB / 512).step_by(256).collect());
        wait_for("a read of a bad sector", || {
            let sent = send_reads(client);
            check_reads(client, &sent, 1, SMALL_READ);
            client.verify(1, 0, DATA_BYTES);
            (flaky.failed_commands() > 1).then_some(())
        });

        flaky.set(|faults| *faults = Faults { fail_writes: true, ..Faults::default() });
        client.fill(2, 0, DATA_BYTES);
        client.verify(2, 0, DATA_BYTES);
    }
    rig.expect_states("degraded");
}

#[test]
fn a_failed_flush_drops_the_member() {
    let mut rig = Mirrors::boot(Vm::new());
    for (flaky, client) in rig.flaky.iter().zip(&mut rig.clients) {
        flaky.set(|faults| faults.fail_flushes = true);
        client.fill(1, 0, DATA_BYTES);
        client.verify(1, 0, DATA_BYTES);
        assert!(flaky.failed_commands() > 0, "{:?} never flushed", flaky.disk.bus);
    }
    rig.expect_states("degraded");
}

#[test]
fn hung_disks_stall_nothing_else_and_return_after_a_rescan() {
    let timeout = soak(Duration::from_secs(6), Duration::from_secs(30));
    let mut rig = Mirrors::boot(Vm::new().append(&format!("drivers.timeout_ms={}", timeout.as_millis())));
    let mut sent = Vec::new();
    let began = Instant::now();
    for (n, flaky) in rig.flaky.iter().enumerate() {
        // The mirrors that are still whole, and the console, do not wait for those that hang.
        rig.clients[n].verify(0, 0, DATA_BYTES);
        rig.cairn.run("status");
        assert!(!rig.cairn.transcript().contains("giving it up") || began.elapsed() >= timeout);
        flaky.set(|faults| faults.hung = true);
        let mut writer = rig.cairn.nbd(&format!("v{n}"));
        sent.push(send_reads(&mut rig.clients[n]));
        writer.send(Request::Write { offset: DATA_BYTES, data: &[1; 4096], fua: true }).unwrap();
        writer.push().unwrap();
        rig.clients.push(writer);
    }
    let (readers, writers) = rig.clients.split_at_mut(sent.len());
    for ((reader, writer), sent) in readers.iter_mut().zip(writers).zip(&sent) {
        check_reads(reader, sent, 0, SMALL_READ);
        writer.receive().unwrap().result.unwrap();
        reader.fill(1, 0, DATA_BYTES);
    }
    assert!(began.elapsed() < Duration::from_secs(60));
    rig.expect_states("degraded");

    // The disks now carry out the old commands, into memory that must not be in use.
    rig.flaky.iter().for_each(FlakyDisk::heal);
    wait_for("the disks to return", || {
        rig.cairn.run("disk rescan");
        rig.cairn.json("volume list").members().all(|volume| volume["state"] == "online").then_some(())
    });
    for n in 0..sent.len() {
        rig.cairn.run(&format!("disk fail s{n} --yes"));
        rig.clients[n].verify(1, 0, DATA_BYTES);
    }
}

#[test]
fn a_disk_that_hangs_for_good_under_load_leaves_enough_memory_to_go_on() {
    const BYTES: u64 = 24 * MIB;
    let lab = Lab::new();
    let disks = lab.disks(3, 32 * MIB);
    let flaky = [FlakyDisk::new(&disks[0]), FlakyDisk::new(&disks[1].on(Bus::Nvme))];
    let vm = Vm::new().memory_mib(128).append("drivers.timeout_ms=6000");
    let mut cairn = vm.disks([&flaky[0].disk, &flaky[1].disk, &disks[2]]).boot();
    serve(&mut cairn, "v", "raid1 d0 d1 d2");
    let mut client = cairn.nbd("v");
    let offsets = || (0..BYTES).step_by(MIB as usize);

    flaky[0].set(|faults| faults.hung = true);
    for offset in offsets() {
        client.send(Request::Write { offset, data: &pattern(1, offset, MIB as usize), fua: false }).unwrap();
    }
    offsets().for_each(|_| assert!(client.receive().unwrap().result.is_ok()));
    client.flush().unwrap();

    flaky[1].set(|faults| faults.hung = true);
    let sent: Vec<_> = offsets()
        .map(|offset| (client.send(Request::Read { offset, len: MIB as u32 }).unwrap(), offset))
        .collect();
    check_reads(&mut client, &sent, 1, MIB as usize);
    client.fill(2, 0, 4 * MIB);
    client.verify(2, 0, 4 * MIB);
    assert!(
        flaky.iter().all(|flaky| cairn.transcript().contains(&format!("({}) failed", flaky.disk.serial)))
    );
}

#[test]
fn a_reset_brings_a_stuck_disk_back_without_an_error() {
    let traces = ["virtio_set_status", "pci_nvme_mmio_stopped", "ahci_reset_port", "virtio_set_status"];
    let try_reset = |bus: Bus, event: &str| {
        let lab = Lab::new();
        let (flaky, trace) = (FlakyDisk::new(&lab.disk("d0", 32 * MIB).on(bus)), lab.path("trace"));
        let vm = Vm::new().args(&["-trace", event, "-D", trace.to_str().unwrap()]).disk(&flaky.disk);
        // With ioeventfd, QEMU starts to wait for the hung command before it traces the reset.
        let vm = vm.args(&["-global", "virtio-pci.ioeventfd=off"]);
        let mut cairn = vm.append("drivers.reset=always drivers.timeout_ms=9000").boot();
        serve(&mut cairn, "v", "concat d0");
        let mut client = cairn.nbd("v");
        client.fill(1, 0, DATA_BYTES);

        let traced = || trace.metadata().unwrap().len();
        let before = traced();
        flaky.set(|faults| faults.hung = true);
        let sent = send_reads(&mut client);
        wait_for(&format!("the reset of {bus:?}"), || (traced() > before).then_some(()));
        flaky.heal();
        check_reads(&mut client, &sent, 1, SMALL_READ);
        client.fill(2, 0, DATA_BYTES);
        client.verify(2, 0, DATA_BYTES);
        assert_eq!(show(&mut cairn, &flaky.disk)["resets"], 1, "{bus:?}");
    };
    std::thread::scope(|scope| {
        for (bus, event) in Bus::ALL.into_iter().zip(traces) {
            scope.spawn(move || try_reset(bus, event));
        }
    });
}

/// Each volume is one disk, so that no other can make up for a flush that its driver dropped.
#[test]
fn flushed_writes_survive_a_power_cut_on_each_driver() {
    const AREA: usize = 512 << 10;
    let (lab, power) = (Lab::new(), Power::new());
    let flaky: Vec<_> = one_on_each_bus(&lab, 32 * MIB).iter().map(|disk| power.flaky(disk)).collect();
    let vm = Vm::new().disks(flaky.iter().map(|flaky| &flaky.disk));
    let mut cairn = vm.boot();
    (0..flaky.len()).for_each(|n| serve(&mut cairn, &format!("v{n}"), &format!("concat d{n}")));
    for round in 0..soak(2, 20) {
        let (durable, pending) = (2 * round, 2 * round + 1);
        let mut rng = Rng::with_seed(round);
        for n in 0..flaky.len() {
            let mut client = cairn.nbd(&format!("v{n}"));
            client.fill(durable, 0, AREA as u64);
            for _ in 0..8 {
                let len = [512, 4096, 64 << 10, 128 << 10][rng.usize(..4)];
                let offset = (rng.usize(..AREA / len) * len) as u64;
                client.write(offset, &pattern(pending, offset, len)).unwrap();
            }
        }
        power.cut();
        cairn.kill();
        assert!(power.restore(round) > 0, "the caches held something to lose");

        cairn = vm.boot();
        let values = [durable, pending].map(|seed| pattern(seed, 0, AREA));
        for (n, flaky) in flaky.iter().enumerate() {
            let found = cairn.nbd(&format!("v{n}")).read(0, AREA).unwrap();
            for sector in (0..AREA).step_by(512).map(|at| at..at + 512) {
                let is_known = values.iter().any(|value| value[sector.clone()] == found[sector.clone()]);
                assert!(is_known, "{:?}, round {round}, bytes {sector:?}", flaky.disk.bus);
            }
        }
    }
}
