//! Cairn's own disks: labels, roots, logs, maps and stores. Checksums always match in this build.
#![no_main]

use std::rc::Rc;
use std::time::Duration;

use cairn_engine::Node;
use cairn_fuzz::bench::{Bench, disks};
use cairn_fuzz::{patch, records};
use cairn_sim::SimDisk;

const SETUP: &str = "volume create v raid5 d0 d1 d2 size=16m; volume create m raid1 d0 d1 size=16m; \
    export add v nbd; export add v iscsi; http enable; store create m --yes; group create m; \
    object create m/1 size=1m; object attach m/1/1 o; snapshot create v s size=8m";

/// Reads each volume in two places, and writes there.
fn use_volumes(bench: &mut Bench) {
    let system = bench.system();
    bench.complete(async move {
        for volume in system.manager.volumes() {
            let Some(gateway) = system.manager.gateway(volume.id) else { continue };
            let node: Node = Rc::new(gateway);
            for offset in [0, 512 << 10] {
                _ = node.read_bytes(&system.runtime, offset, 8192).await;
                let buf = system.runtime.pools().client.take(4096).unwrap();
                buf.write().fill(0x5a);
                _ = node.write(offset, buf).await;
            }
            _ = node.flush().await;
        }
    });
}

/// The disks after a power cut, and the blocks that hold anything but zeros and client data.
fn sound() -> Vec<(SimDisk, Vec<u64>)> {
    let members = disks(3, 48);
    let mut bench = Bench::boot(&members);
    SETUP.split("; ").for_each(|line| _ = bench.run(line));
    use_volumes(&mut bench);
    drop(bench);
    let telling = |disk: &SimDisk| {
        let varies = |&offset: &u64| disk.peek(offset, 4096).windows(2).any(|pair| pair[0] != pair[1]);
        disk.written_offsets().into_iter().filter(varies).collect()
    };
    members.iter().map(|disk| (disk.clone(), telling(disk))).collect()
}

thread_local!(static SOUND: Vec<(SimDisk, Vec<u64>)> = sound());

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let damage = |(index, (disk, blocks)): (usize, &(SimDisk, Vec<u64>))| {
        let copy = disk.duplicate(&format!("d{index}"));
        for record in records(input) {
            let [spared, block, rest @ ..] = record else { continue };
            let chosen = disk.peek(blocks[usize::from(*block) % blocks.len()], 4096);
            // Every copy of the block is changed alike.
            for &offset in
                blocks.iter().filter(|&&at| spared >> index & 1 == 0 && disk.peek(at, 4096) == chosen)
            {
                let mut bytes = copy.peek(offset, 4096);
                patch(&mut bytes[..if spared & 0x80 == 0 { 512 } else { 4096 }], rest);
                copy.poke(offset, &bytes);
            }
        }
        copy
    };
    let mut bench =
        Bench::boot(&SOUND.with(|sound| sound.iter().enumerate().map(damage).collect::<Vec<_>>()));
    use_volumes(&mut bench);
    for line in ["status", "disk list", "volume show v", "config dump", "object list m/1", "volume scrub v"] {
        bench.attempt(line);
    }
    bench.idle(Duration::from_secs(2));
});
