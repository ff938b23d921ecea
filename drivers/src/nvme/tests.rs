//! The driver against a controller unlike QEMU's: NVMe 1.0, tiny queues, wide doorbells, and faults.

use alloc::vec::Vec;

use cairn_block::{Instant, IoError};

use super::bits::{self, admin, nvm};
use crate::disk::little_endian;
use crate::testing::{Bench, Chip, ram};

const STRIDE: usize = 64;
const IO_ENTRIES: u64 = 4;

#[derive(Clone, Copy, Default)]
struct Pair {
    submissions: u64,
    completions: u64,
    entries: u64,
    /// Counted without wrapping.
    done: u64,
    tail: u64,
    head: u64,
}

#[derive(Default)]
struct Model {
    configuration: u32,
    status: u32,
    pairs: [Pair; 2],
    is_never_ready: bool,
    is_hung: bool,
    /// Steps for which a reset changes nothing.
    reset_steps: u32,
    /// Steps for which a fatal status outlasts the reset, once enabled again.
    stale_steps: u32,
}

impl Model {
    fn execute(&mut self, queue: usize, command: &[u8]) {
        let (pointer, cdw10) = (little_endian(&command[24..32]), little_endian(&command[40..44]));
        match (queue, command[0]) {
            (0, admin::IDENTIFY) => match (cdw10 as u32, command[4], ram(pointer, 4096)) {
                (admin::CNS_CONTROLLER, _, page) => page[516] = 3,
                (admin::CNS_NAMESPACE, 2, page) => (page[2], page[130]) = (1, 9),
                (cns, ..) => assert_eq!(cns, admin::CNS_NAMESPACE, "1.0 has no list of namespaces"),
            },
            (0, admin::CREATE_CQ) => {
                assert!(cdw10 >> 16 < IO_ENTRIES);
                self.pairs[1] = Pair { completions: pointer, entries: (cdw10 >> 16) + 1, ..Pair::default() };
            }
            (0, admin::CREATE_SQ) => self.pairs[1].submissions = pointer,
            (1, nvm::READ) => ram(pointer, 4096).fill(cdw10 as u8),
            _ => {}
        }
    }
}

impl Chip for Model {
    const CLASS: u32 = super::CLASS;

    fn registers(&self) -> Vec<(usize, u32)> {
        const TWENTY_SECONDS: u32 = 39 << 24;
        alloc::vec![
            (bits::CAP, TWENTY_SECONDS | (IO_ENTRIES as u32 - 1)),
            (bits::CAP + 4, 1 << 5 | (STRIDE / 4).ilog2()),
            (bits::VS, 0x1_00_00),
            (bits::CC, self.configuration),
            (bits::CSTS, self.status),
        ]
    }

    fn write(&mut self, offset: usize, value: u32) {
        let (wide, admin) = (u64::from(value), &mut self.pairs[0]);
        assert!(!(bits::AQA..bits::DOORBELLS).contains(&offset) || self.status & bits::CSTS_RDY == 0);
        match offset {
            bits::CC => {
                assert!(value & bits::CC_EN == 0 || self.reset_steps == 0, "the reset is not over");
                self.configuration = value;
            }
            bits::AQA => *admin = Pair { entries: (wide & 0xfff) + 1, ..Pair::default() },
            bits::ASQ | 0x2c => admin.submissions |= wide << (8 * (offset - bits::ASQ)),
            bits::ACQ | 0x34 => admin.completions |= wide << (8 * (offset - bits::ACQ)),
            _ => {
                let doorbell = (offset - bits::DOORBELLS) / STRIDE;
                let pair = &mut self.pairs[doorbell / 2];
                assert!(offset.is_multiple_of(STRIDE) && wide < pair.entries);
                *if doorbell.is_multiple_of(2) { &mut pair.tail } else { &mut pair.head } = wide;
            }
        }
    }

    fn step(&mut self, _now: Instant) {
        if self.configuration & bits::CC_EN == 0 {
            self.reset_steps = self.reset_steps.saturating_sub(1);
            if self.reset_steps == 0 {
                (self.status, self.pairs[1], self.is_hung) = Default::default();
            }
            return;
        }
        if self.is_hung {
            return;
        }
        if self.stale_steps > 0 {
            self.stale_steps -= 1;
            return self.status = if self.stale_steps > 0 { bits::CSTS_CFS } else { 0 };
        }
        self.status |= u32::from(!self.is_never_ready);
        for queue in 0..2 {
            let Pair { submissions, completions, entries, done, tail, head } = self.pairs[queue];
            if entries > 0 && done % entries != tail && (done + 1) % entries != head {
                let command = ram(submissions + done % entries * 64, 64);
                self.execute(queue, command);
                let phase = u8::from((done / entries).is_multiple_of(2));
                ram(completions + done % entries * 16 + 12, 4)
                    .copy_from_slice(&[command[2], command[3], phase, 0]);
                self.pairs[queue].done += 1;
            }
        }
    }
}

const LBAS: [u64; 10] = [1, 2, 3, 4, 5, 6, 7, 8, 9, 10];

#[test]
fn a_hang_ends_in_a_reset_and_the_commands_succeed() {
    let mut bench = Bench::boot(Model::default(), "");
    assert_eq!(bench.disks[0].info().location, "00:02.0 namespace 2");
    assert_eq!(bench.read(&LBAS), [Ok(()); LBAS.len()]);
    bench.chip.borrow_mut().is_hung = true;
    assert_eq!(bench.read(&LBAS), [Ok(()); LBAS.len()]);
    assert_eq!((bench.disks.len(), bench.disks[0].health().resets), (1, 1));
}

#[test]
fn after_a_fatal_status_the_namespace_is_a_new_disk() {
    let mut bench = Bench::boot(Model::default(), "");
    bench.chip.borrow_mut().is_hung = true;
    bench.chip.borrow_mut().status |= bits::CSTS_CFS;
    assert_eq!(bench.read(&LBAS), [Err(IoError::Gone); LBAS.len()]);
    bench.run_until(|bench| bench.disks.len() == 2);
    assert_eq!(bench.read(&LBAS), [Ok(()); LBAS.len()]);
}

#[test]
fn a_controller_that_dropped_ready_is_given_time_to_reset_and_to_clear_its_fault() {
    let mut bench = Bench::boot(Model::default(), "");
    let mut chip = bench.chip.borrow_mut();
    (chip.is_hung, chip.status, chip.reset_steps, chip.stale_steps) = (true, bits::CSTS_CFS, 500, 500);
    drop(chip);
    bench.run_until(|bench| bench.disks.len() == 2);
    assert!(bench.disks[0].is_gone());
    assert_eq!(bench.read(&LBAS), [Ok(()); LBAS.len()]);
}

#[test]
fn a_controller_that_never_becomes_ready_does_not_stop_the_boot() {
    let mut bench =
        Bench::boot(Model { is_never_ready: true, ..Model::default() }, "quiet drivers.timeout_ms=-1");
    assert_eq!(bench.now.as_micros(), 3_000_000);
    bench.run_until(|bench| bench.devices.deadline().is_none());
    let expected = [
        "\"drivers.timeout_ms=-1\" on the command line is ignored: use 100 to 30000",
        "nvme 00:02.0: slow to answer; not waiting for it",
        "nvme 00:02.0: timed out waiting for it to become ready",
    ];
    assert_eq!(bench.messages, expected);

    bench.chip.borrow_mut().is_never_ready = false;
    bench.devices.rescan(bench.now);
    bench.run_until(|bench| bench.disks.len() == 1);
}
