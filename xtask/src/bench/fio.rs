//! The NBD jobs, run by fio.

use std::net::Ipv4Addr;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use cairn_host::Run;
use cairn_tests::{KIB, MIB};

use super::report::{DiskTraffic, Figure};
use super::subject::Target;
use super::{Options, link};

const GIVE_UP_SECONDS: &str = "3600";

pub struct Job {
    pub name: &'static str,
    /// Sequential jobs cover the volume once; random ones run for a set time.
    pattern: &'static str,
    block_bytes: u64,
    /// Requests in flight, shared out among the clients.
    depth: u64,
    flush_each: bool,
}

const fn job(name: &'static str, pattern: &'static str, block_bytes: u64, depth: u64) -> Job {
    Job { name, pattern, block_bytes, depth, flush_each: false }
}

pub const FIRST_WRITE: Job = job("first write 1M (one run)", "write", MIB, 4);
pub const JOBS: [Job; 6] = [
    job("overwrite 1M", "write", MIB, 4),
    job("read 1M", "read", MIB, 4),
    job("random read 4K QD32", "randread", 4 * KIB, 32),
    job("random read 4K QD1", "randread", 4 * KIB, 1),
    job("random write 4K QD32", "randwrite", 4 * KIB, 32),
    Job { flush_each: true, ..job("write 4K + flush QD1", "randwrite", 4 * KIB, 1) },
];

/// The time includes a final flush, so that no cache can hide work.
pub fn run(options: &Options, target: &mut Target, job: &Job, clients: u64) -> Result<Vec<Figure>> {
    let (is_random, writes) = (job.pattern.starts_with("rand"), job.pattern.ends_with("write"));
    let share_bytes = options.size_bytes() / clients / MIB * MIB;
    let mut fio = Command::new("timeout");
    fio.args([
        "--foreground",
        "--signal=KILL",
        GIVE_UP_SECONDS,
        "fio",
        "--name=job",
        "--ioengine=nbd",
        "--thread",
        "--group_reporting",
    ]);
    fio.args(["--output-format=json", "--randrepeat=0", "--norandommap"]).args([
        format!("--uri=nbd://{}/{}", Ipv4Addr::from(link::GUEST_ADDRESS), target.export()),
        format!("--rw={}", job.pattern),
        format!("--bs={}", job.block_bytes),
        format!("--iodepth={}", job.depth.div_ceil(clients)),
        format!("--fsync={}", u8::from(job.flush_each)),
        format!("--numjobs={clients}"),
        format!("--size={share_bytes}"),
        format!("--offset_increment={share_bytes}"),
    ]);
    if is_random {
        fio.args(["--time_based", &format!("--runtime={}", options.seconds)]);
    }
    let mut flusher = target.connect();
    let before = DiskTraffic::of(target.machine());
    let output = fio.read()?;
    let flush_began = Instant::now();
    flusher.flush().map_err(|error| anyhow!("the flush after {} failed: {error:?}", job.name))?;
    let flushing = flush_began.elapsed();

    let results = jzon::parse(&output[output.find('{').context("fio printed no JSON")?..])?;
    let done = &results["jobs"][0][if writes { "write" } else { "read" }];
    let (bytes, millis) =
        done["io_bytes"].as_u64().zip(done["runtime"].as_u64()).context("fio gave no totals")?;
    let name = if clients == 1 { job.name.to_string() } else { format!("{}, {clients} clients", job.name) };
    let rate = Figure::rate(&name, bytes, Duration::from_millis(millis) + flushing, is_random);
    Ok([rate].into_iter().chain(before.since(target.machine(), &name, bytes, writes)).collect())
}
