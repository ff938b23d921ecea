//! The NBD server and the engine on one core of the host, with disks that are plain memory.
//!
//! Left out are TCP and the drivers. The CPU does the copies that a real disk would do by DMA.

mod client;
mod disk;
mod heap;

use std::rc::Rc;
use std::time::{Duration, Instant as Clock};

use cairn_block::{Export, Instant, Protocol};
use cairn_engine::{Drive, Gateway, Node, Pools, Runtime};
use cairn_native::format::{ROW_BYTES, member_bytes};
use cairn_native::{Devices, Group, Layout, Level, Member, MemberId, Native, Plex, Shared, State};
use cairn_net::NbdServer;
use cairn_stream::{ConnectionId, TcpServer};

use client::{Client, Job};
use disk::MemoryDisk;

const MIB: u64 = 1 << 20;
const MEMBERS: u64 = 10;
const DATA_MEMBERS: u64 = MEMBERS - 2;
const RUNS: usize = 5;
const RUN_TIME: Duration = Duration::from_millis(400);

const OVERWRITE: Job = Job { writes: true, random: false, bytes: MIB, depth: 4 };
const READ: Job = Job { writes: false, ..OVERWRITE };
const RANDOM_READ: Job = Job { writes: false, random: true, bytes: 4096, depth: 32 };
const RANDOM_WRITE: Job = Job { writes: true, ..RANDOM_READ };

#[derive(Clone, Copy)]
struct Scale {
    volumes: u64,
    connections: u64,
    /// Of each volume.
    capacity_bytes: u64,
    /// Shared out among the connections.
    used_bytes: u64,
}

struct Bench {
    runtime: Runtime,
    server: NbdServer,
    clients: Vec<Client>,
    began: Clock,
}

async fn raid6(runtime: Runtime, shared: Shared, capacity_bytes: u64) -> Node {
    let rows = (capacity_bytes / DATA_MEMBERS / ROW_BYTES) as u32;
    // The same at any capacity, as on all disks of 2 GiB or more, but small enough to be in memory.
    let (log_bytes, spare_slots) = (4 << 20, 32);
    let columns = (0..MEMBERS).map(|id| vec![Member { id: MemberId(id), index: id as u8, spare_slots }]);
    let group =
        Group { level: Level::Raid6, strip_bytes: 64 << 10, rows, columns: columns.collect(), growth: None };
    let plexes = vec![Plex { stripe_bytes: None, groups: vec![group] }];
    let layout =
        Layout { id: [1; 16], generation: 1, size_bytes: capacity_bytes, checksums: true, log_bytes, plexes };
    let disk = || Box::new(MemoryDisk::new(member_bytes(log_bytes, spare_slots, rows)));
    let devices: Devices =
        (0..MEMBERS).map(|id| (MemberId(id), Rc::new(Drive::new(&runtime, disk())) as Node)).collect();
    cairn_native::create(&shared, &layout, &devices).await.unwrap();
    let volume = Native::new(&shared);
    assert_eq!(volume.configure(layout, devices).await, State::Online);
    Rc::new(volume)
}

impl Bench {
    fn new(scale: Scale) -> Self {
        let runtime = Runtime::new(Pools::new(0));
        let shared = Shared::new(&runtime, 1, 32 << 20);
        let export = |number: u64| {
            let mut volume = runtime.spawn(raid6(runtime.clone(), shared.clone(), scale.capacity_bytes));
            while runtime.poll(Instant::ZERO) {}
            Export {
                name: number.to_string(),
                id: u128::from(number).to_le_bytes(),
                volume: Rc::new(Gateway::new(&runtime, Some(volume.try_take().unwrap()))),
                protocol: Protocol::Nbd,
                read_only: false,
                sync: false,
                allow: Vec::new(),
            }
        };
        let mut server = NbdServer::new(runtime.pools().client.clone());
        server.set_exports(&(0..scale.volumes).map(export).collect::<Vec<_>>());
        let share = scale.used_bytes / scale.connections / MIB * MIB;
        let client = |number: u64| {
            let start = number / scale.volumes * share;
            let name = (number % scale.volumes).to_string();
            Client::connect(&mut server, ConnectionId(number as u16), &name, start..start + share)
        };
        let clients = (0..scale.connections).map(client).collect();
        let mut bench = Self { runtime, server, clients, began: Clock::now() };
        // The second pass touches the spare slots too.
        bench.run(OVERWRITE, |_, requests| requests * MIB >= 2 * scale.used_bytes);
        bench
    }

    /// Requests a second, through a final flush.
    fn run(&mut self, job: Job, is_over: impl Fn(Duration, u64) -> bool) -> f64 {
        let depth = job.depth.div_ceil(self.clients.len() as u64);
        self.clients.iter_mut().for_each(|client| client.start(Job { depth, ..job }));
        let (start, mut ready) = (Clock::now(), Vec::new());
        let answered = |clients: &[Client]| clients.iter().map(|client| client.answered).sum::<u64>();
        while !self.clients.iter().all(Client::is_finished) {
            let clock = Clock::now();
            if is_over(clock - start, answered(&self.clients)) {
                self.clients.iter_mut().for_each(Client::finish);
            }
            let now = Instant::from_micros((clock - self.began).as_micros() as u64);
            self.server.poll(now, &mut ready);
            ready.clear();
            self.clients.iter_mut().for_each(|client| client.exchange(&mut self.server, now));
            self.runtime.poll(now);
        }
        answered(&self.clients) as f64 / start.elapsed().as_secs_f64()
    }

    fn median(&mut self, job: Job) -> f64 {
        let mut rates = [(); RUNS].map(|()| self.run(job, |elapsed, _| elapsed >= RUN_TIME));
        rates.sort_by(f64::total_cmp);
        rates[RUNS / 2]
    }
}

impl Drop for Bench {
    fn drop(&mut self) {
        self.runtime.abandon();
    }
}

/// The rate at which this machine makes the two copies that any job needs, and does nothing else.
fn copies_alone(job: Job, used_bytes: u64) -> f64 {
    let len = job.bytes as usize;
    let (mut disk, mut pool, mut socket) = (vec![1u8; used_bytes as usize], vec![1; len], vec![1; len]);
    let (start, mut count, places) = (Clock::now(), 0, disk.len() / len);
    while count % 64 != 0 || start.elapsed() < RUN_TIME {
        let place = if job.random { fastrand::usize(..places) } else { count % places };
        let stored = &mut disk[place * len..][..len];
        let (from, to) = if job.writes { (&socket[..], stored) } else { (&*stored, &mut socket[..]) };
        pool.copy_from_slice(from);
        to.copy_from_slice(std::hint::black_box(&pool));
        std::hint::black_box(to);
        count += 1;
    }
    count as f64 / start.elapsed().as_secs_f64()
}

fn main() {
    let only: Vec<String> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    let began = Clock::now();
    cairn_kernels::calibrate(&|| began.elapsed().as_nanos() as u64);
    let base = Scale { volumes: 1, connections: 1, capacity_bytes: 2048 * MIB, used_bytes: 256 * MIB };
    let jobs = [RANDOM_READ, RANDOM_WRITE, READ, OVERWRITE];
    let print = |name: &str, rate: &mut dyn FnMut(Job) -> f64| {
        let cells = jobs.map(|job| match job.random {
            true => format!("{:.0}", rate(job) / 1e3),
            false => format!("{:.2}", rate(job) * job.bytes as f64 / 1e9),
        });
        println!("| {name} | {} |", cells.join(" | "));
    };
    println!("| RAID 6 of {MEMBERS} | 4K reads, 1000/s | 4K writes, 1000/s | read, GB/s | overwrite, GB/s |");
    println!("| --- | --- | --- | --- | --- |");
    for (name, scale) in [
        ("256 MiB in use", base),
        ("10 times the capacity", Scale { capacity_bytes: 10 * base.capacity_bytes, ..base }),
        ("10 connections", Scale { connections: 10, ..base }),
        ("10 volumes and connections", Scale { volumes: 10, connections: 10, ..base }),
        ("8 MiB in use", Scale { used_bytes: 8 * MIB, ..base }),
    ] {
        if only.iter().all(|word| name.contains(word)) {
            let mut bench = Bench::new(scale);
            print(name, &mut |job| bench.median(job));
        }
    }
    print("Two plain copies, 256 MiB", &mut |job| copies_alone(job, base.used_bytes));
    print("Two plain copies, 8 MiB", &mut |job| copies_alone(job, 8 * MIB));
}
