//! Runs the drivers against a model of one controller, for what QEMU's models never do.

use alloc::boxed::Box;
use alloc::rc::Rc;
use alloc::string::String;
use alloc::vec::Vec;
use core::cell::RefCell;
use core::time::Duration;

use cairn_block::{BLOCK, Buf, BufPool, Ccb, Disk, DiskOp, Instant, IoError, MAX_TRANSFER, Span};

use super::{Machine, WINDOW};
use crate::{Devices, Event, Platform};

pub trait Chip: 'static {
    const CLASS: u32;

    /// Every register that does not read as zero.
    fn registers(&self) -> Vec<(usize, u32)>;

    /// Panics if the specification forbids the write.
    fn write(&mut self, offset: usize, value: u32);

    /// Lets time pass.
    fn step(&mut self, now: Instant);
}

type Hook = Box<dyn Fn(usize)>;

std::thread_local!(static ON_WRITE: RefCell<Option<Hook>> = RefCell::default());

/// The driver has written the register at `address`.
pub fn note_write(address: usize) {
    ON_WRITE.with_borrow(|hook| hook.as_ref().map(|hook| hook(address)));
}

/// Memory whose address the driver gave to the model.
pub fn ram(address: u64, len: usize) -> &'static mut [u8] {
    // SAFETY: the driver keeps such memory alive, and does not run while the model does.
    unsafe { core::slice::from_raw_parts_mut(core::ptr::with_exposed_provenance_mut(address as usize), len) }
}

fn publish(chip: &impl Chip, base: u64) {
    for (offset, value) in chip.registers() {
        ram(base + offset as u64, 4).copy_from_slice(&value.to_le_bytes());
    }
}

pub struct Bench<C> {
    pub chip: Rc<RefCell<C>>,
    pub devices: Devices,
    pub disks: Vec<Box<dyn Disk>>,
    pub messages: Vec<String>,
    pub now: Instant,
    pool: BufPool,
    base: u64,
}

impl<C: Chip> Bench<C> {
    /// Runs until the devices have settled.
    pub fn boot(chip: C, command_line: &str) -> Self {
        let machine = Machine::new();
        machine.plug(None, 2, C::CLASS, super::REGISTER_BYTES as u32);
        let base = machine.map_mmio(WINDOW.start, 0).unwrap().as_ptr().expose_provenance() as u64;
        publish(&chip, base);
        let chip = Rc::new(RefCell::new(chip));
        let hooked = chip.clone();
        ON_WRITE.set(Some(Box::new(move |address| {
            let value = u32::from_le_bytes(ram(address as u64, 4).try_into().unwrap());
            hooked.borrow_mut().write(address - base as usize, value);
            publish(&*hooked.borrow(), base);
        })));
        let devices = Devices::new(machine, command_line, Instant::ZERO);
        let (disks, messages, now) = Default::default();
        let mut bench = Self { chip, devices, disks, messages, now, pool: BufPool::new(MAX_TRANSFER), base };
        bench.run_until(|bench| bench.devices.is_settled());
        bench
    }

    pub fn run_until(&mut self, mut is_done: impl FnMut(&mut Self) -> bool) {
        let limit = self.now + Duration::from_secs(45);
        while !is_done(self) {
            assert!(self.now < limit, "it never happened: {:?}", self.messages);
            self.now = self.now + Duration::from_millis(1);
            self.chip.borrow_mut().step(self.now);
            publish(&*self.chip.borrow(), self.base);
            self.devices.poll(self.now);
            while let Some(event) = self.devices.next_event() {
                match event {
                    Event::Disk(disk) => self.disks.push(disk),
                    Event::Message(message) => self.messages.push(message),
                    Event::Nic(_) | Event::Entropy(_) => {}
                }
            }
        }
    }

    /// Reads 4 KiB at each of `lbas` from the newest disk, all at once. A model fills a read with
    /// the low byte of its address, which this checks.
    pub fn read(&mut self, lbas: &[u64]) -> Vec<Result<(), IoError>> {
        let buffers: Vec<Buf> = lbas.iter().map(|_| self.pool.take(BLOCK).unwrap()).collect();
        buffers.iter().for_each(|buf| buf.write().fill(0xee));
        let (mut sent, mut results) = (0, alloc::vec![None; lbas.len()]);
        self.run_until(|bench| {
            let disk = bench.disks.last_mut().unwrap();
            while let Some(done) = disk.poll(bench.now) {
                assert!(results[done.tag as usize].replace(done.result).is_none(), "it completes once");
            }
            while let Some(lba) = lbas.get(sent) {
                let (span, segments) =
                    (Span::new(lba * 512, BLOCK as u64), alloc::vec![buffers[sent].clone()]);
                if disk.submit(Ccb { tag: sent as u32, op: DiskOp::Read, span, segments }, bench.now).is_err()
                {
                    break;
                }
                sent += 1;
            }
            disk.kick();
            results.iter().all(Option::is_some)
        });
        for ((lba, buf), result) in lbas.iter().zip(&buffers).zip(&results) {
            assert!(result != &Some(Ok(())) || buf.read().iter().all(|&byte| byte == *lba as u8), "at {lba}");
        }
        results.into_iter().flatten().collect()
    }
}
