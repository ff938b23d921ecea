//! All three block protocols write and verify one volume at once, while its disks fail and rebuild
//! and its snapshots come and go. Two rounds, or half an hour with `CAIRN_SOAK=1`.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use cairn_tests::aoe::{Initiator, SHELF};
use cairn_tests::{
    Cairn, FlakyDisk, ISCSI_PORT, KIB, Lab, MIB, Nbd, Nic, Rng, Vm, host, pattern, soak, wait_for,
};

/// Each client has a region of this size to itself.
const REGION: u64 = 4 * MIB;
/// The heap's use varies with what is in flight and cached. The event log also grows, until it is full.
const HEAP_SLACK: u64 = 256 * KIB;

fn random_range(rng: &mut Rng, unit: u64, most: u64) -> Range<usize> {
    let len = rng.u64(1..=most / unit) * unit;
    let start = rng.u64(..=(REGION - len) / unit) * unit;
    start as usize..(start + len) as usize
}

/// One write and one verified read, through either kind of client.
fn exercise(
    rng: &mut Rng,
    held: &mut [u8],
    most: u64,
    mut transfer: impl FnMut(usize, usize, &[u8]) -> Vec<u8>,
) {
    let range = random_range(rng, 512, most);
    held[range.clone()].copy_from_slice(&pattern(rng.u64(..), 0, range.len()));
    transfer(range.start, 0, &held[range]);
    let range = random_range(rng, 512, most);
    assert!(transfer(range.start, range.len(), &[]) == held[range.clone()], "wrong bytes in {range:?}");
}

fn nbd_client(mut client: Nbd) -> impl FnMut(&mut Rng) {
    let mut held = vec![0; REGION as usize];
    move |rng| {
        let most = [8 * KIB, 8 * KIB, 128 * KIB, MIB][rng.usize(..4)];
        exercise(rng, &mut held, most, |offset, len, data| match len {
            0 => client.write(offset as u64, data).map(|()| Vec::new()).unwrap(),
            _ => client.read(offset as u64, len).unwrap(),
        });
    }
}

fn aoe_client(mut initiator: Initiator) -> impl FnMut(&mut Rng) {
    let mut held = vec![0; REGION as usize];
    move |rng| {
        exercise(rng, &mut held, KIB, |offset, len, data| match len {
            0 => {
                initiator.write(REGION + offset as u64, data);
                Vec::new()
            }
            _ => initiator.read(REGION + offset as u64, len),
        });
    }
}

/// `qemu-io` writes and checks runs of one byte, so the model is a byte for each 4 KiB.
fn iscsi_client(port: u16) -> impl FnMut(&mut Rng) {
    let uri = format!("iscsi://127.0.0.1:{port}/iqn.2026-12.local.cairn:v/0");
    let mut held = vec![0u8; REGION as usize / 4096];
    move |rng| {
        let mut commands = Vec::new();
        for _ in 0..10 {
            let (range, byte, block) =
                (random_range(rng, 4096, 256 * KIB), rng.u8(..), rng.usize(..held.len()));
            held[range.start / 4096..range.end / 4096].fill(byte);
            commands.push(format!("write -P {byte} {} {}", 2 * REGION as usize + range.start, range.len()));
            commands.push(format!("read -P {} {} 4096", held[block], 2 * REGION as usize + block * 4096));
        }
        let commands = commands.iter().flat_map(|command| ["-c", command]);
        let said = host("qemu-io", &["-f", "raw", &uri].into_iter().chain(commands).collect::<Vec<_>>());
        assert!(!said.contains("failed") && said.matches("read 4096/4096").count() == 10, "{said}");
    }
}

/// Ends the clients, also when the test fails.
struct Stopper<'a>(&'a AtomicBool);

impl Drop for Stopper<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

fn one_round(cairn: &mut Cairn, flaky: &[FlakyDisk], round: usize, await_progress: impl Fn()) {
    cairn.run("snapshot create v then size=16M");
    cairn.run("export add then nbd");
    let read_snapshot = |cairn: &mut Cairn| cairn.nbd("then").read(0, 3 * REGION as usize).unwrap();
    let (frozen, victim) = (read_snapshot(cairn), round % flaky.len());
    flaky[victim].die();
    cairn.await_state("v", &["degraded"]);
    await_progress();
    flaky[victim].heal();
    if round.is_multiple_of(2) {
        cairn.run("disk rescan");
    } else {
        let lines = [
            format!("disk fail d{victim}"),
            format!("disk erase d{victim} --yes"),
            format!("volume replace v d{victim} d{victim}"),
        ];
        lines.iter().for_each(|line| drop(cairn.run(line)));
    }
    cairn.await_state("v", &["online"]);
    for line in ["volume wait v", "volume scrub v", "volume wait v"] {
        cairn.run(line);
    }
    await_progress();
    assert!(read_snapshot(cairn) == frozen, "the snapshot changed");
    cairn.run("export remove then nbd");
    cairn.run("snapshot delete then --yes");
}

#[test]
fn three_protocols_keep_their_bytes_through_failures_and_snapshots() {
    let lab = Lab::new();
    let flaky: Vec<FlakyDisk> = lab.disks(4, 64 * MIB).iter().map(FlakyDisk::new).collect();
    let (ours, theirs) = lab.wire("aoe");
    let vm = Vm::new().disks(flaky.iter().map(|flaky| &flaky.disk)).nic(Nic::user()).nic(Nic::wire(&theirs));
    let mut cairn = vm.memory_mib(128).boot();
    for line in [
        "volume create v raid6 d0 d1 d2 d3 size=12M",
        "export add v nbd",
        &format!("export add v aoe {SHELF}.1"),
        "export add v iscsi",
    ] {
        cairn.run(line);
    }
    type Client = Box<dyn FnMut(&mut Rng) + Send>;
    let clients: [Client; 3] = [
        Box::new(nbd_client(cairn.nbd("v"))),
        Box::new(aoe_client(Initiator::discover(&ours, 1))),
        Box::new(iscsi_client(cairn.port(ISCSI_PORT))),
    ];
    let (stop, counts) = (AtomicBool::new(false), [const { AtomicU64::new(0) }; 3]);
    let progress = || counts.each_ref().map(|count| count.load(Ordering::Relaxed));
    let await_progress = || {
        let before = progress();
        wait_for("every client to get on", || {
            progress().iter().zip(before).all(|(&now, before)| now > before + 1).then_some(())
        });
    };
    std::thread::scope(|scope| {
        let _stopper = Stopper(&stop);
        for (seed, (mut client, count)) in (0..).zip(clients.into_iter().zip(&counts)) {
            let (stop, mut rng) = (&stop, Rng::with_seed(seed));
            scope.spawn(move || {
                while !stop.load(Ordering::Relaxed) {
                    client(&mut rng);
                    count.fetch_add(1, Ordering::Relaxed);
                }
            });
        }
        let (end, mut heap) = (Instant::now() + soak(Duration::ZERO, Duration::from_secs(1800)), Vec::new());
        while heap.len() < 2 || Instant::now() < end {
            one_round(&mut cairn, &flaky, heap.len(), await_progress);
            heap.push(cairn.json("status")["memory"]["heap_used_bytes"].as_u64().unwrap());
            println!("round {}: {} bytes of heap", heap.len(), heap[heap.len() - 1]);
        }
        let (early, late) = heap.split_at(heap.len() / 2);
        let [early, late] = [early, late].map(|half| *half.iter().max().unwrap());
        println!(
            "{} rounds, {:?} turns of the clients, heap {early} then {late} bytes",
            heap.len(),
            progress()
        );
        assert!(late <= early + HEAP_SLACK, "the heap grew: {heap:?}");
    });
}
