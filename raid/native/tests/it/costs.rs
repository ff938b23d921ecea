//! What things cost, counted on the simulated disks.

use cairn_block::{Outcome, Request, Span};
use cairn_native::Level::{self, Raid0, Raid5, Raid6};
use cairn_native::format::{MAX_LOG_BYTES, MAX_SPARE_SLOTS, ROW_BYTES};
use cairn_sim::Counters;

use crate::rig::{Boot, KIB, MIB, Set};

fn total(set: &Set, counter: fn(Counters) -> u64) -> u64 {
    set.disks.values().map(|disk| counter(disk.counters())).sum()
}

fn stream(boot: &Boot, size: u64, request_bytes: u64) {
    let bytes: Vec<u8> = (0..request_bytes).map(|at| (at % 251) as u8).collect();
    for offset in (0..size).step_by(request_bytes as usize) {
        boot.request(Request::Write { offset, buf: boot.machine.buffer(&bytes), fua: false }).unwrap();
    }
    boot.request(Request::Flush).unwrap();
}

fn roomy(level: Level, columns: usize, strip: u64) -> Set {
    Set::with_reserves(1, &[(None, &[(level, columns, 256)])], strip as u32, true, 4 << 20, 64)
}

#[test]
fn a_sequential_overwrite_costs_little_more_than_the_geometry() {
    for (level, columns, strip, request) in [
        (Raid5, 4, 64 * KIB, MIB),
        (Raid5, 4, 4 * KIB, 4 * KIB),
        (Raid6, 6, 512 * KIB, 256 * KIB),
        (Raid0, 2, 64 * KIB, MIB),
    ] {
        let (mut set, size) = (roomy(level, columns, strip), 24 * MIB);
        let boot = set.boot();
        stream(&boot, size, MIB);
        let before = total(&set, |counters| counters.bytes_written);
        stream(&boot, size, request);
        boot.stop();
        let floor = size * columns as u64 / (columns - level.parity_columns()) as u64;
        let ratio = (total(&set, |counters| counters.bytes_written) - before) as f64 / floor as f64;
        assert!(ratio < 1.05, "{level:?} with {strip}-byte strips and {request}-byte writes cost {ratio}");
    }
}

#[test]
fn reads_stay_sequential_after_overwrites() {
    let (mut set, size) = (roomy(Raid5, 4, 64 * KIB), 36 * MIB);
    let boot = set.boot();
    (0..3).for_each(|_| stream(&boot, size, MIB));
    for _ in 0..200 {
        let len = set.rng.pick(&[4 * KIB, 64 * KIB, 192 * KIB]);
        boot.write(set.rng.range(0..size / len) * len, &set.random_bytes(len)).unwrap();
    }
    boot.settle().unwrap();
    let before = total(&set, |counters| counters.seeks);
    boot.read(0, size).unwrap();
    let seeks = total(&set, |counters| counters.seeks) - before;
    assert!(seeks <= 4 * 4, "{seeks} seeks on four disks");
}

#[test]
fn mirror_reads_use_every_leg_and_a_stream_keeps_to_one() {
    let mut set = Set::mirror(3, 60);
    set.fill();
    let boot = set.boot();
    let read = |set: &Set| [0, 1, 2].map(|leg| set.disk(leg).counters().bytes_read);
    let before = read(&set);
    (0..60).for_each(|row| drop(boot.read(row * ROW_BYTES, ROW_BYTES)));
    let streamed = read(&set);
    assert_eq!((0..3).filter(|&leg| streamed[leg] > before[leg]).count(), 1);
    (0..60).for_each(|row| drop(boot.read(row * 7 % 60 * ROW_BYTES, 4096)));
    assert!((0..3).all(|leg| read(&set)[leg] - streamed[leg] >= 15 * 4096));
}

#[test]
fn a_small_write_amends_or_recomputes_whichever_reads_less() {
    let mut set = roomy(Raid5, 8, 64 * KIB);
    let boot = set.boot();
    boot.write(0, &set.random_bytes(7 * 64 * KIB)).unwrap();
    for (len, reads) in [(4 * KIB, 8 * KIB), (6 * 64 * KIB, 64 * KIB)] {
        let before = total(&set, |counters| counters.bytes_read);
        boot.write(0, &set.random_bytes(len)).unwrap();
        assert_eq!(total(&set, |counters| counters.bytes_read) - before, reads);
    }
}

#[test]
fn a_hundred_tebibytes_cost_only_what_is_written() {
    let rows = ((15 << 40) / ROW_BYTES) as u32;
    let mut set =
        Set::with_reserves(1, &[(None, &[(Raid6, 9, rows)])], 64 << 10, true, MAX_LOG_BYTES, MAX_SPARE_SLOTS);
    let (size, boot) = (set.layout.size_bytes, set.boot());
    let marks = [0, 2 << 40, 50 << 40, size - 4096];
    marks
        .iter()
        .for_each(|&offset| boot.write(offset, &offset.to_le_bytes().map(|byte| !byte).repeat(512)).unwrap());
    drop(boot);
    set.layout.plexes[0].groups[0].columns[0] = vec![set.new_member(rows)];
    let boot = set.boot();
    boot.scrub().unwrap();
    assert!(marks.iter().all(|&offset| boot.read(offset, 4096).unwrap()[..8] == (!offset).to_le_bytes()));
    let status =
        |offset: u64| boot.request(Request::Status { span: Span::new(offset, size - offset) }).unwrap();
    assert_eq!(
        [status(0), status(4096)],
        [Outcome::Extent { len: 4096, hole: false }, Outcome::Extent { len: (2 << 40) - 4096, hole: true }]
    );
    boot.request(Request::Trim { span: Span::new(0, size), fua: true }).unwrap();
    assert_eq!(status(0), Outcome::Extent { len: size, hole: true });
    boot.settle().unwrap();
    assert!(total(&set, |counters| counters.bytes_discarded) >= 4 * ROW_BYTES);
    assert!(total(&set, |counters| counters.bytes_read + counters.bytes_written) < 32 * MIB);
}

#[test]
fn trims_are_held_back_so_that_a_flush_has_few_to_wait_for() {
    const GIB: u64 = 1024 * MIB;
    let mut set = Set::single(Raid0, 1, (64 * GIB / ROW_BYTES) as u32);
    let boot = set.boot();
    (0..64).for_each(|nth| boot.write(nth * GIB, &[1; 4096]).unwrap());
    for nth in 0..64 {
        boot.request(Request::Trim { span: Span::new(nth * GIB, GIB), fua: false }).unwrap();
    }
    assert!(total(&set, |counters| counters.bytes_discarded) >= 63 * ROW_BYTES);
}

#[test]
fn the_widest_stripe_and_the_largest_strip_work_in_the_smallest_machine() {
    for (columns, strip) in [(64, 4 * KIB), (32, 4 * MIB)] {
        let mut set = Set::new(1, &[(None, &[(Raid6, columns, 4)])], strip as u32, true);
        let bytes = set.random_bytes(9 * MIB);
        set.boot().write(0, &bytes).unwrap();
        set.boot_without(&[1, 2]).assert_holds(&bytes);
    }
}
