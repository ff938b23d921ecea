//! The driver against a one-port adapter that keeps to the specification where QEMU does not.

use alloc::vec::Vec;
use core::time::Duration;

use cairn_block::{Instant, IoError};

use super::bits::{self, port::*};
use crate::disk::little_endian;
use crate::testing::{Bench, CLASS_AHCI, Chip, ram};

const READY: u32 = 0x50;
const BUSY: u32 = 0x80;
const UNCORRECTABLE: u32 = 0x4051;
const SPIN_UP: Duration = Duration::from_secs(1);

#[derive(Default)]
struct Model {
    now: Instant,
    ownership: u32,
    /// The port's registers, by word.
    port: [u32; 16],
    has_disk: bool,
    is_ancient: bool,
    is_hung: bool,
    hangs_on_queuing: bool,
    /// How long the disk takes to answer COMRESET.
    answer_delay: Duration,
    link_at: Option<Instant>,
    /// The disk loses its power once, just before it would have become ready.
    drops_link: bool,
    /// In tenths of a second; 0 for none.
    recovery_limit: u8,
    ready_at: Option<Instant>,
    bad_lba: Option<u64>,
    /// The adapter does nothing after an error until it is restarted.
    is_halted: bool,
    /// The disk takes nothing after a queued error but a read of the log.
    failed_tag: Option<u8>,
    resets: u32,
    opcodes: Vec<u8>,
}

impl Model {
    /// As the firmware leaves it: in use, with the disk not spun up.
    fn new(has_disk: bool) -> Self {
        let mut model = Self { has_disk, ownership: bits::BOHC_BOS, ..Self::default() };
        *model.at(CMD) = CMD_ST | CMD_CR | CMD_FRE | CMD_FR;
        model
    }

    fn at(&mut self, register: usize) -> &mut u32 {
        &mut self.port[register / 4]
    }

    fn announce_link(&mut self) {
        *self.at(IS) |= IS_LINK_CHANGED;
        *self.at(SSTS) = if self.has_disk { SSTS_DET_LINKED } else { 0 };
        *self.at(TFD) = BUSY;
        self.ready_at = self.has_disk.then_some(self.now + SPIN_UP);
    }

    fn write_command(&mut self, value: u32) {
        let was_running = *self.at(CMD) & CMD_ST != 0;
        if value & CMD_ST == 0 {
            (*self.at(CI), *self.at(SACT), self.is_halted) = (0, 0, false);
        } else if !was_running {
            assert!(value & CMD_FRE != 0 && *self.at(CMD) & CMD_CR == 0 && *self.at(TFD) & BUSY == 0);
        }
        *self.at(CMD) = value & !(CMD_CR | CMD_FR | CMD_ICC) | *self.at(CMD) & (CMD_CR | CMD_FR);
    }

    fn identify(&self, data: &mut [u8]) {
        let modern = [(75, 7), (76, 0x0100), (83, 0x7400), (102, 1), (206, 0b1001)];
        let words = if self.is_ancient { &[(61, 0x0800), (83, 0x5000)][..] } else { &modern };
        for &(index, word) in [(49, 0x0300u16)].iter().chain(words) {
            data[2 * index..][..2].copy_from_slice(&word.to_le_bytes());
        }
    }

    fn execute(&mut self, tag: u32) {
        let list = u64::from(*self.at(CLB)) | u64::from(*self.at(CLB + 4)) << 32;
        let header = ram(list + 32 * u64::from(tag), 32);
        let table = ram(little_endian(&header[8..16]), 0x90);
        let data = || ram(little_endian(&table[0x80..0x88]), little_endian(&table[0x8c..]) as usize + 1);
        let (opcode, is_queued) = (table[2], table[2] == 0x60);
        let high = if opcode == 0xc8 { u64::from(table[7] & 0xf) } else { little_endian(&table[8..11]) };
        let lba = little_endian(&table[4..7]) | high << 24;
        self.opcodes.push(opcode);
        assert_eq!(is_queued, *self.at(SACT) & 1 << tag != 0);
        assert!(is_queued && tag < 8 && u32::from(table[12] >> 3) == tag || *self.at(CI) == 1 << tag);
        assert!(self.failed_tag.is_none() || opcode == 0x2f, "the disk waits for its log to be read");
        match opcode {
            0xec => self.identify(data()),
            0x60 if self.hangs_on_queuing => return self.is_hung = true,
            0xb0 => {
                assert_eq!(table[3..7], [0xd6, 0xe0, 0x4f, 0xc2]);
                assert!(header[0] & 1 << 6 != 0 && data()[..6] == [3, 0, 1, 0, 1, 0]);
                self.recovery_limit = data()[6];
            }
            0x2f => {
                let (log, tag) = (data(), self.failed_tag.take().unwrap());
                (log[0], log[2], log[3], log[511]) = (tag, 0x51, 0x40, 0u8.wrapping_sub(tag + 0x91));
            }
            0x25 | 0x60 | 0xc8 if self.bad_lba == Some(lba) => {
                (self.failed_tag, self.is_halted) = (is_queued.then_some(tag as u8), true);
                *self.at(TFD) = UNCORRECTABLE;
                return *self.at(IS) |= IS_TFES;
            }
            0x25 | 0x60 | 0xc8 => data().fill(lba as u8),
            _ => {}
        }
        *self.at(CI) &= !(1 << tag);
        *self.at(SACT) &= !(1 << tag);
        *self.at(IS) |= 1;
        *self.at(TFD) = READY;
    }
}

impl Chip for Model {
    const CLASS: u32 = CLASS_AHCI;

    fn registers(&self) -> Vec<(usize, u32)> {
        let global = [
            (bits::CAP, bits::CAP_S64A | bits::CAP_SNCQ | bits::CAP_SSS | 31 << 8),
            (bits::IS, u32::from(self.port[IS / 4] & self.port[IE / 4] != 0)),
            (bits::PI, 1),
            (bits::VS, 0x0001_0301),
            (bits::CAP2, bits::CAP2_BOH),
            (bits::BOHC, self.ownership),
        ];
        (bits::PORTS..).step_by(4).zip(self.port).chain(global).collect()
    }

    fn write(&mut self, offset: usize, value: u32) {
        if offset == bits::BOHC {
            return self.ownership = value | bits::BOHC_BB;
        }
        assert_eq!(self.ownership, bits::BOHC_OOS, "the firmware still has the adapter");
        let Some(register) = offset.checked_sub(bits::PORTS) else { return };
        match register {
            // The two link changes are only views of SERR.
            IS => *self.at(IS) &= !value | IS_LINK_CHANGED,
            SERR => *self.at(IS) &= !IS_LINK_CHANGED,
            CMD => self.write_command(value),
            CI | SACT => {
                assert!(*self.at(CMD) & CMD_ST != 0);
                *self.at(register) |= value;
            }
            SCTL => {
                assert!(*self.at(CMD) & (CMD_ST | CMD_SUD) == CMD_SUD);
                if core::mem::replace(self.at(SCTL), value) & DET == SCTL_DET_RESET && self.has_disk {
                    (self.resets, self.failed_tag, self.is_hung) = (self.resets + 1, None, false);
                    (*self.at(SSTS), *self.at(TFD), self.recovery_limit) = (0, BUSY, 0);
                    (self.link_at, self.ready_at) = (Some(self.now + self.answer_delay), None);
                }
            }
            _ => {
                assert!(
                    register == IE || *self.at(CMD) & (CMD_CR | CMD_FR) == 0,
                    "the port's memory is in use"
                );
                *self.at(register) = value;
            }
        }
    }

    fn step(&mut self, now: Instant) {
        self.now = now;
        if self.ownership & bits::BOHC_OOS != 0 && now.as_micros() > 300_000 {
            self.ownership = bits::BOHC_OOS;
        }
        if self.link_at.take_if(|at| now >= *at).is_some() {
            self.announce_link();
        }
        let command = *self.at(CMD);
        let follow = |request: u32, state: u32| if command & request != 0 { state } else { 0 };
        *self.at(CMD) = command & !(CMD_CR | CMD_FR) | follow(CMD_ST, CMD_CR) | follow(CMD_FRE, CMD_FR);
        if *self.at(IS) & IS_LINK_CHANGED == 0 && self.ready_at.take_if(|at| now >= *at).is_some() {
            if core::mem::take(&mut self.drops_link) {
                (*self.at(SSTS), self.link_at) = (0, Some(now + SPIN_UP));
            } else {
                (*self.at(TFD), *self.at(SIG)) = (READY, SIG_ATA);
            }
        }
        // The highest tag first, so that completions come out of order.
        if let Some(tag) = self.at(CI).checked_ilog2().filter(|_| !self.is_halted && !self.is_hung) {
            self.execute(tag);
        }
    }
}

const LBAS: [u64; 12] = [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 0x0700_0012];

fn only_the_bad_one_fails(bench: &mut Bench<Model>, bad: u64) {
    bench.chip.borrow_mut().bad_lba = Some(bad);
    assert_eq!(bench.read(&LBAS), LBAS.map(|lba| if lba == bad { Err(IoError::Media) } else { Ok(()) }));
    assert_eq!(bench.chip.borrow().resets, 1, "only the reset of the boot");
    assert!(bench.disks.len() == 1 && !bench.disks[0].is_gone());
}

#[test]
fn the_error_log_names_the_queued_command_that_failed() {
    let mut bench = Bench::boot(Model::new(true), "");
    only_the_bad_one_fails(&mut bench, 5);
    assert_eq!(bench.chip.borrow().opcodes.iter().filter(|&&opcode| opcode == 0x2f).count(), 1);
    assert!(!bench.chip.borrow().opcodes.contains(&0x25), "queuing stayed on");
}

#[test]
fn an_ancient_disk_is_read_with_28_bit_commands() {
    let mut bench = Bench::boot(Model { is_ancient: true, ..Model::new(true) }, "");
    only_the_bad_one_fails(&mut bench, 0x0700_0012);
    only_the_bad_one_fails(&mut bench, 1);
    assert!(bench.chip.borrow().opcodes[1..].iter().all(|&opcode| opcode == 0xc8));
}

#[test]
fn a_hung_disk_is_reset_and_stays_the_same_disk() {
    let mut bench = Bench::boot(Model::new(true), "");
    bench.chip.borrow_mut().is_hung = true;
    assert_eq!(bench.read(&LBAS), [Ok(()); LBAS.len()]);
    assert_eq!((bench.disks.len(), bench.disks[0].health().resets), (1, 1));
    assert_eq!(bench.chip.borrow().recovery_limit, 70, "the reset undid it, and it was set again");
}

#[test]
fn a_disk_that_is_slow_to_answer_a_reset_is_found_and_kept() {
    let mut bench = Bench::boot(Model { answer_delay: Duration::from_millis(300), ..Model::new(true) }, "");
    bench.run_until(|bench| bench.disks.len() == 1);
    bench.chip.borrow_mut().is_hung = true;
    assert_eq!(bench.read(&LBAS), [Ok(()); LBAS.len()]);
}

#[test]
fn a_disk_whose_link_drops_while_it_recovers_from_a_reset_is_a_new_disk() {
    let mut bench = Bench::boot(Model::new(true), "");
    let mut chip = bench.chip.borrow_mut();
    (chip.is_hung, chip.drops_link) = (true, true);
    drop(chip);
    assert_eq!(bench.read(&LBAS), [Err(IoError::Gone); LBAS.len()]);
    bench.run_until(|bench| bench.disks.len() == 2);
    assert_eq!(bench.read(&LBAS), [Ok(()); LBAS.len()]);
}

#[test]
fn a_disk_that_hangs_on_queued_commands_is_used_without_them() {
    let mut bench = Bench::boot(Model { hangs_on_queuing: true, ..Model::new(true) }, "");
    for _ in 0..4 {
        assert_eq!(bench.read(&LBAS[..8]), [Ok(()); 8]);
    }
    assert_eq!((bench.disks.len(), bench.disks[0].health().resets), (1, 2));
}

#[test]
fn a_disk_that_is_plugged_in_appears_and_one_whose_link_drops_is_a_new_disk() {
    let mut bench = Bench::boot(Model::new(false), "");
    assert!(bench.disks.is_empty() && bench.now.as_micros() < 400_000, "an empty port is skipped quickly");
    for count in 1..=2 {
        bench.chip.borrow_mut().has_disk = true;
        bench.chip.borrow_mut().announce_link();
        bench.run_until(|bench| bench.disks.len() == count);
        assert_eq!(bench.read(&LBAS), [Ok(()); LBAS.len()]);
    }
    assert!(bench.disks[0].is_gone());

    let mut chip = bench.chip.borrow_mut();
    (chip.has_disk, chip.is_hung) = (false, true);
    chip.announce_link();
    drop(chip);
    assert_eq!(bench.read(&LBAS), [Err(IoError::Gone); LBAS.len()]);
}

#[test]
fn shutdown_flushes_and_parks_the_disk() {
    let mut bench = Bench::boot(Model::new(true), "");
    bench.devices.shut_down(bench.now);
    bench.run_until(|bench| bench.devices.is_shut_down());
    assert!(bench.chip.borrow().opcodes.ends_with(&[0xea, 0xe0]) && bench.messages.is_empty());
}
