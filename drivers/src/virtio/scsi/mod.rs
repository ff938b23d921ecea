//! The SCSI host device (virtio 1.2, section 5.6): one request queue, shared by all its disks.

mod probe;
mod request;
mod scan;

use alloc::boxed::Box;
use alloc::format;
use alloc::rc::Rc;
use alloc::string::ToString;
use alloc::vec::Vec;

use cairn_block::{DiskInfo, DiskOp, Instant, SECTOR};
use cairn_scsi::{Blocks, pages};
use virtio_drivers::transport::{DeviceType, Transport};

use self::request::{PAYLOAD, SLOT_BYTES};
use self::scan::{FIRST_COOKIE, Scanner};
use super::device::{Device, Step};
use super::ring::{Chain, Ring};
use super::transport::is_virtio;
use crate::context::Context;
use crate::disk::{self, Adapter, Command, Host, Report, Start, Status};
use crate::error::Error;
use crate::memory::Dma;
use crate::pci::Function;
use crate::registry::{Attached, Driver};
use crate::time::NEVER;

pub const DRIVER: Driver =
    Driver { name: "virtio-scsi", matches: |identity| is_virtio(identity, DeviceType::ScsiHost), attach };

const F_HOTPLUG: u64 = 1 << 1;
const F_CHANGE: u64 = 1 << 2;

// struct virtio_scsi_config
const SEG_MAX: usize = 4;
const MAX_SECTORS: usize = 8;
const MAX_TARGET: usize = 30;

const CONTROL_QUEUE: u16 = 0;
const EVENT_QUEUE: u16 = 1;
const REQUEST_QUEUE: u16 = 2;
/// The request and the response.
const FRAMING_DESCRIPTORS: usize = 2;
/// Small, so that the one command that a hung disk always gets leaves most of the ring to others.
const MAX_SEGMENTS: usize = 16;
const EVENT: usize = Scsi::SLOTS * SLOT_BYTES;
const EVENT_BYTES: usize = 64;

struct Rings {
    /// Unused, but a device may insist that it exists.
    _control: Ring,
    events: Ring,
    requests: Ring,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Down,
    /// The first scan after a reset, which makes sure that the disks are the same ones.
    Starting,
    Running,
}

struct Scsi {
    device: Device,
    rings: Option<Rings>,
    memory: Dma,
    phase: Phase,
    scanner: Scanner,
    last_target: u8,
    wants_scan: bool,
}

fn attach(context: &Rc<Context>, function: Function, now: Instant) -> Attached {
    let scsi = Scsi {
        memory: context.dma(EVENT + EVENT_BYTES)?,
        scanner: Scanner::new(context)?,
        device: Device::new(context, function.clone(), DeviceType::ScsiHost, now)?,
        rings: None,
        phase: Phase::Down,
        last_target: 0,
        wants_scan: false,
    };
    Ok(Box::new(Host::new(context, &function, format!("{} {}", DRIVER.name, function.address), scsi)))
}

impl Scsi {
    fn set_up(&mut self, now: Instant) -> Result<(), Error> {
        let transport = &mut self.device.transport;
        transport.negotiate(F_HOTPLUG | F_CHANGE)?;
        let rings = self.rings.insert(Rings {
            _control: Ring::new(transport, CONTROL_QUEUE, 1)?,
            events: Ring::new(transport, EVENT_QUEUE, 1)?,
            requests: Ring::new(transport, REQUEST_QUEUE, u32::MAX)?,
        });
        let max_sectors = Some(transport.config::<u32>(MAX_SECTORS)?).filter(|&sectors| sectors != 0);
        let room = MAX_SEGMENTS.min(rings.requests.size() - FRAMING_DESCRIPTORS);
        self.scanner.template = DiskInfo {
            bus: "scsi",
            location: self.device.function.address.to_string(),
            max_transfer_bytes: disk::transfer_limit(
                u64::from(max_sectors.unwrap_or(u32::MAX)) * SECTOR as u64,
            )?,
            max_segments: (transport.config::<u32>(SEG_MAX)? as usize).clamp(1, room) as u16,
            ..DiskInfo::default()
        };
        self.last_target = u8::try_from(transport.config::<u16>(MAX_TARGET)?).unwrap_or(u8::MAX);
        transport.finish_init();
        await_event(&mut rings.events, &self.memory);
        self.scanner.begin(self.last_target, true, now);
        (self.phase, self.wants_scan) = (Phase::Starting, false);
        Ok(())
    }

    fn step(&mut self, now: Instant, reports: &mut Vec<Report>) -> Result<Instant, Error> {
        match self.device.step(now)? {
            Step::WasReset => {
                reports.push(Report::Stopped);
                self.set_up(now)?;
            }
            Step::Broken => {
                reports.push(Report::Lost);
                self.go_down();
            }
            Step::Nothing | Step::Attention => {}
        }
        let Some(rings) = self.rings.as_mut().filter(|_| self.phase != Phase::Down) else { return Ok(NEVER) };
        // Whatever an event says, and whether or not some were missed, a scan finds the truth.
        if rings.events.pop().is_some() {
            await_event(&mut rings.events, &self.memory);
            self.wants_scan = true;
        }
        if !self.scanner.is_running() && core::mem::take(&mut self.wants_scan) {
            self.scanner.begin(self.last_target, false, now);
        }
        let due = self.scanner.step(&mut rings.requests, now, reports);
        if self.scanner.is_running() {
            return Ok(due);
        }
        self.phase = Phase::Running;
        Ok(if self.wants_scan { now } else { NEVER })
    }

    fn go_down(&mut self) {
        self.phase = Phase::Down;
        self.scanner.abandon();
    }
}

fn await_event(events: &mut Ring, memory: &Dma) {
    let mut chain = Chain::new();
    chain.writable(memory, EVENT, EVENT_BYTES);
    events.push(0, &mut chain);
    events.kick();
}

impl Adapter for Scsi {
    /// What a 256-descriptor ring holds of plain requests.
    const SLOTS: usize = 84;

    /// An eighth of the ring is kept for scans.
    fn capacity(&self) -> usize {
        self.rings.as_ref().map_or(0, |rings| rings.requests.size() / 8 * 7)
    }

    #[inline]
    fn cost(segments: usize) -> usize {
        FRAMING_DESCRIPTORS + segments.max(1)
    }

    #[inline]
    fn start(&mut self, slot: usize, command: &Command<'_>) -> Start {
        use cairn_scsi::Command::{Read, SynchronizeCache, Unmap, Write};
        let Some(rings) = self.rings.as_mut().filter(|_| self.phase == Phase::Running) else {
            return Start::Later;
        };
        let (base, memory, mut chain) = (slot * SLOT_BYTES, &mut self.memory, Chain::new());
        let blocks = Blocks { lba: command.lba, count: command.sectors as u32 };
        let list = if command.op == DiskOp::Discard { pages::unmap_list(&[blocks]) } else { Vec::new() };
        let scsi = match command.op {
            DiskOp::Read => Read { blocks, fua: false },
            DiskOp::Write => Write { blocks, fua: false },
            DiskOp::Flush => SynchronizeCache { blocks: Blocks::default() },
            DiskOp::Discard => Unmap { list_bytes: list.len() as u16 },
        };
        request::begin(memory, base, command.unit, scsi.to_cdb(), &mut chain);
        if command.op == DiskOp::Write {
            chain.data(command.segments, false);
        } else if !list.is_empty() {
            memory.bytes_mut(base + PAYLOAD, list.len()).copy_from_slice(&list);
            chain.readable(memory, base + PAYLOAD, list.len());
        }
        request::add_response(memory, base, &mut chain);
        if command.op == DiskOp::Read {
            chain.data(command.segments, true);
        }
        if rings.requests.push(slot as u16, &mut chain) { Start::Started } else { Start::Later }
    }

    #[inline]
    fn kick(&mut self) {
        if let Some(rings) = &mut self.rings {
            rings.requests.kick();
        }
    }

    #[inline]
    fn reap(&mut self) -> Option<(usize, Status)> {
        loop {
            match self.rings.as_mut()?.requests.pop()?.0 {
                cookie @ FIRST_COOKIE.. => self.scanner.note_answer(cookie),
                slot => {
                    return Some((
                        slot.into(),
                        request::status(&self.memory, usize::from(slot) * SLOT_BYTES),
                    ));
                }
            }
        }
    }

    fn prepare_to_sleep(&mut self) -> bool {
        self.rings.as_mut().is_none_or(|rings| rings.requests.prepare_to_sleep())
    }

    fn service(&mut self, now: Instant, reports: &mut Vec<Report>) -> Instant {
        let due = self.step(now, reports).unwrap_or_else(|error| {
            reports.push(Report::Failed(error));
            self.shut_down(now);
            NEVER
        });
        due.min(self.device.due(now))
    }

    fn is_settled(&self) -> bool {
        self.device.is_stopped()
            || self.phase == Phase::Running && !self.wants_scan && !self.scanner.is_running()
    }

    fn scan(&mut self, now: Instant) {
        self.wants_scan = true;
        if self.device.is_stopped() {
            self.reset(now);
        }
    }

    fn reset(&mut self, now: Instant) {
        self.go_down();
        self.device.reset(now);
    }

    fn shut_down(&mut self, _now: Instant) {
        self.go_down();
        self.device.stop();
    }
}
