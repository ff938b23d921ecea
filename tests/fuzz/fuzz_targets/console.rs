//! The console: keys, commands and the configuration language, on real volumes.
#![no_main]

use std::sync::LazyLock;
use std::time::Duration;

use cairn_appliance::commands;
use cairn_fuzz::bench::{Bench, disks};

const WORDS: &str = "v d0 d1 d2 raid1 raid5 1m 16m 4294967296 18446744073709551615 10.0.0.1 eth0 --json --yes \
    size= strip= drive device volume plex org striped concat sd length end";

/// A byte from 128 up stands for a word, so that the fuzzer need not learn to spell.
static VOCABULARY: LazyLock<Vec<String>> = LazyLock::new(|| {
    // Deriving a key takes as long as a thousand other runs.
    let quick = commands::all().filter(|command| !command.name.starts_with("key"));
    let commands = quick.map(|command| format!("\r{}", command.name));
    commands.chain(WORDS.split_whitespace().map(|word| format!(" {word}"))).collect()
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let [mode, keys @ ..] = input else { return };
    let mut bench = Bench::boot(&disks(3, 48));
    match mode % 4 {
        0 => bench.send(keys),
        1 => bench.send("config load\rdrive a device d0\rdrive b device d1\r"),
        _ => bench.send("volume create v raid1 d0 d1 size=16m\r"),
    }
    for &key in keys.iter().filter(|_| mode % 4 != 0) {
        match key.checked_sub(128) {
            Some(word) => bench.send(&VOCABULARY[usize::from(word) % VOCABULARY.len()]),
            None => bench.send([key]),
        }
    }
    bench.send("\rend\r");
    bench.idle(Duration::from_secs(2));
});
