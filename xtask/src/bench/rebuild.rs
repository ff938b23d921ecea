//! The rate of a rebuild, alone and beside a client, and that client's latency.

use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use cairn_tests::Rng;

use super::Options;
use super::report::{Figure, Kind};
use super::subject::Target;

const BLOCK: u64 = 4096;

/// Starts and ends with one member failed. Rates are in bytes of the volume.
pub fn run(options: &Options, target: &mut Target) -> Result<Vec<Figure>> {
    let timed_rebuild = |target: &mut Target| {
        let start = Instant::now();
        target.rebuild();
        start.elapsed()
    };
    target.prepare_replacement();
    let alone = timed_rebuild(target);
    target.fail_member();

    target.prepare_replacement();
    let mut client = target.connect();
    let (beside_client, latencies) = std::thread::scope(|scope| {
        let rebuilder = scope.spawn(|| timed_rebuild(target));
        let (mut rng, mut latencies) = (Rng::new(), Vec::new());
        while latencies.is_empty() || !rebuilder.is_finished() {
            let start = Instant::now();
            let read = client.read(rng.u64(..options.size_bytes() / BLOCK) * BLOCK, BLOCK as usize);
            latencies.push(read.map(|_| start.elapsed()));
        }
        (rebuilder.join(), latencies.into_iter().collect::<Result<Vec<Duration>, _>>())
    });
    let beside_client = beside_client.map_err(|_| anyhow!("the rebuild failed"))?;
    let mut latencies = latencies.map_err(|error| anyhow!("a read failed during the rebuild: {error:?}"))?;
    target.fail_member();

    latencies.sort();
    let latency = |name: &str, percent: usize| Figure {
        name: format!("read 4K during it, {name} ms"),
        kind: Kind::Latency,
        value: latencies[latencies.len() * percent / 100].as_secs_f64() * 1000.0,
    };
    Ok(vec![
        Figure::rate("rebuild", options.size_bytes(), alone, false),
        Figure::rate("rebuild beside a client", options.size_bytes(), beside_client, false),
        latency("median", 50),
        latency("99th percentile", 99),
    ])
}
