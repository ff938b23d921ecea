//! Input that no one would mean.

use cairn_appliance::commands;
use cairn_sim::{Rng, SimDisk, seeds};

use crate::bench::{Bench, MIB, disks};

#[rustfmt::skip]
const WORDS: &[&str] = &[
    "v", "w", "s", "p", "p/1", "p/1/1", "p/0/0/0", "d0", "d1", "d2", "d3", "eth0", "raid1", "raid5", "concat", "nbd", "aoe",
    "0", "1", "-1", "1.0", "256.1", "*.*", "4k", "8M", "15e", "65535.255", "18446744073709551615", "18446744073709551616",
    "1.99999999999999999999999999999999999999999g", "0x", "0xé", "é", "\"\"", "'a b'", "=", ",", "/", "10.0.0.1/0", "10.0.0.1/33",
    "nbd://", "aoe://1.1", "off", "v.p0", "v.p0.s0",
];

/// A line that fits a command's usage more often than not, with any value in any place.
fn plausible_line(rng: &mut Rng) -> String {
    let ends_the_run = |name| ["reboot", "shutdown"].contains(&name);
    let command =
        rng.pick(&commands::all().filter(|command| !ends_the_run(command.name)).collect::<Vec<_>>());
    let mut line = match rng.one_in(2) {
        true => command.name.to_string(),
        false => rng.pick(command.examples).replace("tank", "v").replace("pool", "p"),
    };
    let has_arguments = line != command.name;
    for part in command.usage.split_whitespace() {
        if part.starts_with('[') && !rng.one_in(3) || !part.starts_with('[') && has_arguments {
            continue;
        }
        let (part, word) = (part.trim_matches(['[', ']']), rng.pick(WORDS));
        line += &match part.split_once('=') {
            Some((key, _)) => format!(" {key}={word}"),
            None if part.contains(char::is_uppercase) => format!(" {word}"),
            None => format!(" {}", rng.pick(&part.split('|').collect::<Vec<_>>())),
        };
    }
    line
}

/// Leaves whatever question is open, and checks that the next command is served.
fn recover(bench: &mut Bench) {
    // Noise may recall an earlier probe from the history, so each is different.
    let probe = format!("xyzzy{}", bench.raw_transcript().len());
    bench.send(format!("\r\x03\x03help {probe}\r"));
    bench.read_until(&format!("no command `{probe}`"));
}

#[test]
fn any_value_in_any_place_gets_an_answer() {
    seeds(6, |seed| {
        let (mut rng, mut bench) = (Rng::new(seed), Bench::boot(&disks(5, 64)));
        for line in [
            "volume create v raid1 d0 d1 size=8M",
            "volume create p concat d2 size=8M",
            "store create p --yes",
        ] {
            bench.run(line);
        }
        bench.run("group create p");
        bench.run("object create p/1 size=1M");
        for _ in 0..250 {
            bench.send(plausible_line(&mut rng));
            recover(&mut bench);
        }
    });
}

#[test]
fn line_noise_changes_nothing() {
    seeds(10, |seed| {
        let (mut rng, mut bench) = (Rng::new(seed), Bench::boot(&disks(1, 64)));
        for _ in 0..40 {
            let mut noise = vec![0; rng.below(300)];
            rng.fill(&mut noise);
            let mask = rng.pick(&[0xff, 0x7f, 0x1f]);
            bench.send(noise.iter().map(|byte| byte & mask).collect::<Vec<_>>());
            recover(&mut bench);
        }
        assert_eq!(bench.column("disk list", "state"), ["blank"]);
    });
}

#[test]
fn a_line_that_was_cut_short_does_not_run() {
    let mut bench = Bench::boot(&disks(1, 64));
    bench.refuse(&format!("volume create v concat d0{}size=8M", " ".repeat(9000)), "longer than 8192");
    assert!(bench.press(b"volume create v concat d0 \xe9\r").unwrap().contains("not valid UTF-8"));
    bench.refuse(&format!("config load\r{}\rvolume create v concat d0\rend", "#".repeat(9000)), "line 1");
    assert!(bench.json("volume list").is_empty());
}

#[test]
fn what_a_disk_says_stays_text() {
    let serial = "a\x1b]0;b\x07\r\nok\n\"<\u{202e}";
    let disk = SimDisk::new(serial, 64 * MIB);
    disk.info().model = serial.into();
    let mut bench = Bench::boot(&[disk]);
    let listed = bench.json("disk list");
    assert_eq!(listed[0]["serial"], serial);
    let name = listed[0]["name"].to_string();
    let lines = [
        &format!("volume create v concat {name}"),
        &format!("disk show {name}"),
        "disk list",
        "volume show v",
        "log",
    ];
    for line in lines.into_iter().chain(["config dump", "status", "disk show \t\x15status"]) {
        bench.run(line);
    }
    let transcript = String::from_utf8_lossy(bench.raw_transcript()).into_owned();
    assert!(!transcript.contains(['\x07', '\u{202e}']) && !transcript.contains("\x1b]"));
    assert!(bench.appliance.screen(80, 25).unwrap().iter().all(|line| line.len() <= 80 && line.is_ascii()));
}
