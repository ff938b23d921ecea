//! Deadlines, retries and resets, against an adapter that does only what each test says.

use alloc::boxed::Box;
use alloc::collections::VecDeque;
use alloc::rc::Rc;
use alloc::vec::Vec;
use core::time::Duration;

use cairn_block::{BLOCK, Buf, BufPool, Ccb, Disk, DiskInfo, DiskOp, Instant, IoError, MAX_TRANSFER, Span};

use super::queue::Queue;
use super::*;
use crate::context::{Context, Controller};
use crate::testing::Machine;
use crate::time::NEVER;
use crate::{Event, Options, PciAddress};

#[derive(Default)]
struct Scripted {
    /// The slot and data address of each command that it holds.
    held: VecDeque<(usize, Option<usize>)>,
    finished: VecDeque<(usize, Status)>,
    reports: Vec<Report>,
    units: u32,
    ignores_resets: bool,
}

impl Adapter for Scripted {
    const SLOTS: usize = 8;

    fn start(&mut self, slot: usize, command: &Command<'_>) -> Start {
        self.held.push_back((slot, command.segments.first().map(Buf::address)));
        Start::Started
    }

    fn kick(&mut self) {}

    fn reap(&mut self) -> Option<(usize, Status)> {
        self.finished.pop_front()
    }

    fn prepare_to_sleep(&mut self) -> bool {
        self.finished.is_empty()
    }

    fn service(&mut self, _now: Instant, reports: &mut Vec<Report>) -> Instant {
        reports.append(&mut self.reports);
        NEVER
    }

    fn is_settled(&self) -> bool {
        true
    }

    fn scan(&mut self, _now: Instant) {
        let info = DiskInfo {
            size_bytes: 1 << 20,
            logical_sector_bytes: 512,
            max_transfer_bytes: 1 << 16,
            max_segments: 2,
            ..DiskInfo::default()
        };
        self.reports.push(Report::Units((0..self.units).map(|id| (id, Some(info.clone()))).collect()));
    }

    fn reset(&mut self, now: Instant) {
        if !self.ignores_resets {
            self.held.clear();
            self.reports.push(Report::Stopped);
            self.scan(now);
        }
    }

    fn shut_down(&mut self, _now: Instant) {}
}

struct Bench {
    context: Rc<Context>,
    host: Host<Scripted>,
    disks: Vec<Box<dyn Disk>>,
    pool: BufPool,
    now: Instant,
}

impl Bench {
    fn new(units: u32, may_reset: bool) -> Self {
        let context = Rc::new(Context::new(Machine::new(), Options::default()));
        let queue =
            Queue::new(context.clone(), "test".into(), Scripted { units, ..Scripted::default() }, may_reset);
        let host = Host::over(queue, PciAddress { bus: 0, device: 0, function: 0 });
        let mut bench =
            Self { context, host, disks: Vec::new(), pool: BufPool::new(MAX_TRANSFER), now: Instant::ZERO };
        bench.rescan();
        bench
    }

    fn rescan(&mut self) {
        self.host.rescan(self.now);
        self.context.service_soon();
        self.run(0);
    }

    /// Services the host only when it has asked for it, as the main loop does.
    fn run(&mut self, seconds: u64) {
        let end = self.now + Duration::from_secs(seconds);
        while self.context.due.get() <= end {
            self.now = self.now.max(self.context.due.replace(NEVER));
            self.context.service_at(self.host.service(self.now));
        }
        self.now = end;
        for (_, event) in self.context.found.take() {
            if let Event::Disk(disk) = event {
                self.disks.push(disk);
            }
        }
    }

    fn submit(&mut self, disk: usize, op: DiskOp, buf: Option<&Buf>) -> bool {
        let span = Span::new(0, buf.map_or(0, Buf::len) as u64);
        self.disks[disk]
            .submit(Ccb { tag: 0, op, span, segments: buf.into_iter().cloned().collect() }, self.now)
            .is_ok()
    }

    fn buffer(&self) -> Buf {
        self.pool.take(BLOCK).unwrap()
    }

    /// Ends the oldest command that the device holds; a read is filled with `byte`.
    fn answer(&self, status: Status, byte: Option<u8>) {
        self.host.with_adapter(|adapter| {
            let (slot, address) = adapter.held.pop_front().expect("the device holds a command");
            if let (Some(address), Some(byte)) = (address, byte) {
                // SAFETY: the pool outlives the test, and nothing borrows its bytes just now.
                unsafe { core::ptr::with_exposed_provenance_mut::<u8>(address).write_bytes(byte, BLOCK) };
            }
            adapter.finished.push_back((slot, status));
        });
    }

    fn result(&mut self, disk: usize) -> Option<Result<(), IoError>> {
        self.disks[disk].poll(self.now).map(|done| done.result)
    }
}

#[test]
fn a_write_is_tried_three_times_and_a_flush_once() {
    let mut bench = Bench::new(1, true);
    bench.submit(0, DiskOp::Write, Some(&bench.buffer()));
    for expected in [None, None, Some(Err(IoError::Media))] {
        bench.answer(Status::Transient, None);
        assert_eq!(bench.result(0), expected);
    }
    bench.submit(0, DiskOp::Flush, None);
    bench.answer(Status::Transient, None);
    assert_eq!(bench.result(0), Some(Err(IoError::Media)));
}

#[test]
fn a_lost_command_is_sent_again_after_a_reset() {
    let mut bench = Bench::new(1, true);
    bench.submit(0, DiskOp::Read, Some(&bench.buffer()));
    bench.run(19);
    assert_eq!(bench.disks[0].health().resets, 0);
    bench.run(2);
    assert_eq!((bench.disks[0].health().resets, bench.disks[0].health().timeouts), (1, 1));
    bench.answer(Status::Done, None);
    assert_eq!((bench.result(0), bench.result(0), bench.disks.len()), (Some(Ok(())), None, 1));
    bench.run(60);
    assert_eq!(bench.context.due.get(), NEVER, "an idle disk needs no timer");
}

#[test]
fn every_command_ends_within_45_seconds_whatever_the_device_does() {
    for (may_reset, ignores_resets) in [(false, false), (true, false), (true, true)] {
        let mut bench = Bench::new(1, may_reset);
        bench.host.with_adapter(|adapter| adapter.ignores_resets = ignores_resets);
        bench.submit(0, DiskOp::Write, Some(&bench.buffer()));
        bench.run(29);
        assert_eq!(bench.result(0), None);
        bench.run(12);
        assert_eq!((bench.result(0), bench.result(0)), (Some(Err(IoError::Gone)), None));
        let is_released = bench.pool.free_bytes() == MAX_TRANSFER;
        assert_eq!(is_released, may_reset && !ignores_resets, "only a confirmed stop frees the buffer");
        assert!(bench.disks[0].is_gone() && bench.disks.len() == 1);
    }
}

#[test]
fn a_disk_that_is_busy_for_ever_is_given_up() {
    let mut bench = Bench::new(1, false);
    bench.submit(0, DiskOp::Flush, None);
    for _ in 0..30 {
        bench.answer(Status::Busy, None);
        assert_eq!(bench.result(0), None);
        bench.run(1);
    }
    assert_eq!(bench.result(0), Some(Err(IoError::Gone)));
}

#[test]
fn a_late_read_cannot_touch_the_buffer_that_it_was_given() {
    let mut bench = Bench::new(1, false);
    let buf = bench.buffer();
    let hoard: Vec<Buf> = core::iter::from_fn(|| bench.pool.take(BLOCK)).collect();
    bench.submit(0, DiskOp::Read, Some(&buf));
    bench.run(31);
    assert_eq!(bench.result(0), None, "with nowhere to move the buffer, the read must wait");
    drop(hoard);
    bench.run(1);
    assert_eq!(bench.result(0), Some(Err(IoError::Gone)));
    bench.rescan();
    assert_eq!(bench.disks.len(), 1, "the disk stays away while it holds a command");

    let everything: Vec<Buf> = core::iter::from_fn(|| bench.pool.take(BLOCK)).chain([buf]).collect();
    everything.iter().for_each(|buf| buf.write().fill(1));
    bench.answer(Status::Done, Some(2));
    assert!(everything.iter().all(|buf| buf.read().iter().all(|&byte| byte == 1)));
    drop(everything);
    bench.rescan();
    assert_eq!((bench.disks.len(), bench.pool.free_bytes()), (2, MAX_TRANSFER));
}

#[test]
fn a_healthy_read_into_a_buffer_that_moved_is_repeated() {
    let mut bench = Bench::new(2, false);
    let stripe = bench.pool.take(2 * BLOCK).unwrap();
    bench.submit(0, DiskOp::Read, Some(&stripe.slice(0..BLOCK)));
    bench.run(29);
    bench.submit(1, DiskOp::Read, Some(&stripe.slice(BLOCK..2 * BLOCK)));
    bench.run(2);
    bench.host.with_adapter(|adapter| adapter.held.retain(|&(slot, _)| slot != 0));
    for expected in [None, Some(Ok(()))] {
        bench.answer(Status::Done, Some(7));
        assert_eq!(bench.result(1), expected);
    }
    assert!(stripe.read()[BLOCK..].iter().all(|&byte| byte == 7));
}

#[test]
fn a_hung_disk_leaves_room_for_its_neighbour() {
    let mut bench = Bench::new(2, false);
    let mut accepted = |disk| (0..100).take_while(|_| bench.submit(disk, DiskOp::Flush, None)).count();
    assert_eq!((accepted(0), accepted(1)), (4, 4));
}

#[test]
fn a_disk_that_lost_its_cache_returns_as_a_new_one_but_not_for_ever() {
    let mut bench = Bench::new(1, true);
    for (disk, status, expected) in [
        (0, Status::Done, Ok(())),
        (0, Status::Lost, Err(IoError::Gone)),
        (1, Status::Lost, Err(IoError::Gone)),
    ] {
        bench.submit(disk, DiskOp::Flush, None);
        bench.answer(status, None);
        assert_eq!(bench.result(disk), Some(expected));
        bench.run(0);
    }
    assert!(bench.disks.len() == 2 && bench.disks.iter().all(|disk| disk.is_gone()));
}

#[test]
fn a_bad_command_never_reaches_the_device() {
    let mut bench = Bench::new(1, true);
    let buf = bench.pool.take(2 * BLOCK).unwrap();
    let cases = [
        (Span::new(1 << 20, 512), alloc::vec![buf.slice(0..512)]),
        (Span::new(u64::MAX - 511, 512), alloc::vec![buf.slice(0..512)]),
        (Span::new(1, 512), alloc::vec![buf.slice(0..512)]),
        (Span::new(0, 1024), alloc::vec![buf.slice(0..512)]),
        (Span::new(0, 1024), alloc::vec![buf.slice(0..512), buf.slice(4096..4608)]),
    ];
    for (span, segments) in cases {
        assert!(bench.disks[0].submit(Ccb { tag: 0, op: DiskOp::Read, span, segments }, bench.now).is_ok());
        assert_eq!(bench.result(0), Some(Err(IoError::OutOfRange)));
    }
    assert!(bench.host.is_idle());
}
