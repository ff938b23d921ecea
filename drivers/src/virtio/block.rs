//! The block device (virtio 1.2, section 5.2).

use alloc::boxed::Box;
use alloc::rc::Rc;
use alloc::string::{String, ToString};
use alloc::vec::Vec;
use alloc::{format, vec};
use core::time::Duration;

use cairn_block::{DiskInfo, DiskOp, Instant, SECTOR};
use virtio_drivers::transport::{DeviceType, Transport};

use super::device::{Device, Step};
use super::ring::{Chain, MAX_CHAIN, Ring};
use super::transport::is_virtio;
use crate::context::Context;
use crate::disk::{self, Adapter, Command, Host, Report, Start, Status};
use crate::error::Error;
use crate::memory::Dma;
use crate::pci::Function;
use crate::registry::{Attached, Driver};
use crate::time::Wait;

pub const DRIVER: Driver =
    Driver { name: "virtio-blk", matches: |identity| is_virtio(identity, DeviceType::Block), attach };

const F_SIZE_MAX: u64 = 1 << 1;
const F_SEG_MAX: u64 = 1 << 2;
const F_RO: u64 = 1 << 5;
const F_BLK_SIZE: u64 = 1 << 6;
const F_FLUSH: u64 = 1 << 9;
const F_TOPOLOGY: u64 = 1 << 10;
const F_DISCARD: u64 = 1 << 13;
const FEATURES: u64 = F_SIZE_MAX | F_SEG_MAX | F_RO | F_BLK_SIZE | F_FLUSH | F_TOPOLOGY | F_DISCARD;

// struct virtio_blk_config
const CAPACITY: usize = 0;
const SIZE_MAX: usize = 8;
const SEG_MAX: usize = 12;
const BLK_SIZE: usize = 20;
const PHYSICAL_BLOCK_EXP: usize = 24;
const MAX_DISCARD_SECTORS: usize = 36;

const T_IN: u64 = 0;
const T_OUT: u64 = 1;
const T_FLUSH: u64 = 4;
const T_GET_ID: u64 = 8;
const T_DISCARD: u64 = 11;
const S_OK: u8 = 0;
const S_IOERR: u8 = 1;
const S_UNANSWERED: u8 = 0xff;

// Each slot's memory: the request header, a discard range or the serial number, and the status.
const HEADER_BYTES: usize = 16;
const PAYLOAD: usize = 16;
const DISCARD_BYTES: usize = 16;
const ID_BYTES: usize = 20;
const STATUS: usize = 40;
const SLOT_BYTES: usize = 48;
/// The header and the status.
const FRAMING_DESCRIPTORS: usize = 2;
const ID_SLOT: usize = Block::SLOTS;
const ID_LIMIT: Duration = Duration::from_secs(10);

struct Block {
    device: Device,
    ring: Option<Ring>,
    memory: Dma,
    features: u64,
    /// Set while the serial number is being read.
    identifying: Option<Wait>,
    /// Set while commands may be started.
    serial: Option<String>,
    /// The configuration generation that was last reported; `None` asks for a report.
    reported: Option<u32>,
}

fn attach(context: &Rc<Context>, function: Function, now: Instant) -> Attached {
    let memory = context.dma((ID_SLOT + 1) * SLOT_BYTES)?;
    let device = Device::new(context, function.clone(), DeviceType::Block, now)?;
    let block =
        Block { device, ring: None, memory, features: 0, identifying: None, serial: None, reported: None };
    Ok(Box::new(Host::new(context, &function, format!("{} {}", DRIVER.name, function.address), block)))
}

impl Block {
    /// Writes a slot's header and starts its chain.
    #[inline]
    fn begin(&mut self, slot: usize, kind: u64, sector: u64, chain: &mut Chain) {
        let base = slot * SLOT_BYTES;
        self.memory.write(base, kind);
        self.memory.write(base + 8, sector);
        self.memory.write(base + STATUS, S_UNANSWERED);
        chain.readable(&self.memory, base, HEADER_BYTES);
    }

    #[inline]
    fn push(&mut self, slot: usize, chain: &mut Chain) -> bool {
        chain.writable(&self.memory, slot * SLOT_BYTES + STATUS, 1);
        self.ring.as_mut().is_some_and(|ring| ring.push(slot as u16, chain))
    }

    fn set_up(&mut self, now: Instant) -> Result<(), Error> {
        let transport = &mut self.device.transport;
        self.features = transport.negotiate(FEATURES)?;
        self.ring = Some(Ring::new(transport, 0, u32::MAX)?);
        transport.finish_init();

        let (mut chain, id) = (Chain::new(), ID_SLOT * SLOT_BYTES + PAYLOAD);
        self.memory.bytes_mut(id, ID_BYTES).fill(0);
        self.begin(ID_SLOT, T_GET_ID, 0, &mut chain);
        chain.writable(&self.memory, id, ID_BYTES);
        self.push(ID_SLOT, &mut chain);
        self.kick();
        (self.identifying, self.reported) = (Some(Wait::new(now, ID_LIMIT)), None);
        Ok(())
    }

    fn describe(&self, serial: &str) -> Result<DiskInfo, Error> {
        let transport = &self.device.transport;
        let offered = |feature: u64, offset| match self.features & feature {
            0 => Ok(None),
            _ => transport.config::<u32>(offset).map(|value| Some(value).filter(|&value| value != 0)),
        };
        let capacity = u64::from(transport.config::<u32>(CAPACITY)?)
            | u64::from(transport.config::<u32>(CAPACITY + 4)?) << 32;
        let sector_bytes = offered(F_BLK_SIZE, BLK_SIZE)?.unwrap_or(SECTOR as u32);
        let sectors = capacity / u64::from(sector_bytes / SECTOR as u32).max(1);
        let size_bytes = disk::size_bytes(sectors, sector_bytes)?;
        let exponent = match self.features & F_TOPOLOGY {
            0 => 0,
            _ => transport.config::<u8>(PHYSICAL_BLOCK_EXP)?.min(u8::BITS as u8),
        };
        let discard_sectors = match self.features & F_DISCARD {
            0 => 0,
            _ => offered(F_DISCARD, MAX_DISCARD_SECTORS)?.unwrap_or(u32::MAX),
        };
        let room = self.capacity().min(MAX_CHAIN) - FRAMING_DESCRIPTORS;
        Ok(DiskInfo {
            bus: "virtio",
            location: self.device.function.address.to_string(),
            model: "virtio-blk".into(),
            serial: serial.into(),
            size_bytes,
            logical_sector_bytes: sector_bytes,
            physical_sector_bytes: sector_bytes << exponent,
            max_transfer_bytes: disk::transfer_limit(
                offered(F_SIZE_MAX, SIZE_MAX)?.unwrap_or(u32::MAX).into(),
            )?,
            max_segments: offered(F_SEG_MAX, SEG_MAX)?.unwrap_or(1).min(room as u32) as u16,
            max_discard_bytes: (u64::from(discard_sectors) * SECTOR as u64).min(disk::MAX_DISCARD_BYTES),
            read_only: self.features & F_RO != 0,
            ..DiskInfo::default()
        })
    }

    fn step(&mut self, now: Instant, reports: &mut Vec<Report>) -> Result<(), Error> {
        let step = self.device.step(now)?;
        match step {
            Step::WasReset => {
                reports.push(Report::Stopped);
                self.set_up(now)?;
            }
            Step::Broken => {
                self.serial = None;
                reports.push(Report::Lost);
            }
            Step::Nothing | Step::Attention => {}
        }
        if self.identifying.is_some_and(|wait| wait.is_over(now)) {
            return Err(Error::Timeout("its serial number"));
        }
        let Some(serial) = &self.serial else { return Ok(()) };
        if self.reported.is_none() || matches!(step, Step::Attention) {
            let generation = self.device.transport.read_config_generation();
            if self.reported != Some(generation) {
                let info = self.describe(serial)?;
                // If it changed under us, another interrupt is on its way.
                if self.device.transport.read_config_generation() == generation {
                    reports.push(Report::Units(vec![(0, Some(info))]));
                    self.reported = Some(generation);
                }
            }
        }
        Ok(())
    }

    fn stop(&mut self) {
        self.device.stop();
        (self.identifying, self.serial) = (None, None);
    }
}

impl Adapter for Block {
    /// What a 256-descriptor ring holds of plain requests; with the serial number's, one page.
    const SLOTS: usize = 84;

    fn capacity(&self) -> usize {
        self.ring.as_ref().map_or(0, Ring::size)
    }

    #[inline]
    fn start(&mut self, slot: usize, command: &Command<'_>) -> Start {
        if self.serial.is_none() {
            return Start::Later;
        }
        // Requests count 512-byte sectors, whatever the block size.
        let shift = command.sector_shift - SECTOR.trailing_zeros();
        let (sector, mut chain) = (command.lba << shift, Chain::new());
        match command.op {
            DiskOp::Read => self.begin(slot, T_IN, sector, &mut chain),
            DiskOp::Write => self.begin(slot, T_OUT, sector, &mut chain),
            // A device that does not offer the command writes through.
            DiskOp::Flush if self.features & F_FLUSH == 0 => return Start::Done,
            DiskOp::Flush => self.begin(slot, T_FLUSH, 0, &mut chain),
            DiskOp::Discard => {
                let range = slot * SLOT_BYTES + PAYLOAD;
                self.begin(slot, T_DISCARD, 0, &mut chain);
                self.memory.write(range, [sector, command.sectors << shift]);
                chain.readable(&self.memory, range, DISCARD_BYTES);
            }
        }
        chain.data(command.segments, command.op == DiskOp::Read);
        if self.push(slot, &mut chain) { Start::Started } else { Start::Later }
    }

    #[inline]
    fn kick(&mut self) {
        if let Some(ring) = &mut self.ring {
            ring.kick();
        }
    }

    #[inline]
    fn reap(&mut self) -> Option<(usize, Status)> {
        let slot = usize::from(self.ring.as_mut()?.pop()?.0);
        let status = match self.memory.read(slot * SLOT_BYTES + STATUS) {
            S_OK => Status::Done,
            S_IOERR => Status::Transient,
            _ => Status::Failed,
        };
        if slot == ID_SLOT {
            let id = self.memory.bytes(slot * SLOT_BYTES + PAYLOAD, ID_BYTES);
            let serial = if status == Status::Done { disk::text(id) } else { String::new() };
            self.serial = self.identifying.take().map(|_| serial);
            return None;
        }
        Some((slot, status))
    }

    fn prepare_to_sleep(&mut self) -> bool {
        self.ring.as_mut().is_none_or(Ring::prepare_to_sleep)
    }

    fn service(&mut self, now: Instant, reports: &mut Vec<Report>) -> Instant {
        if let Err(error) = self.step(now, reports) {
            self.stop();
            reports.push(Report::Failed(error));
        }
        let due = self.device.due(now);
        self.identifying.map_or(due, |wait| due.min(wait.next_poll(now)))
    }

    fn is_settled(&self) -> bool {
        self.device.is_stopped() || self.serial.is_some() && self.reported.is_some()
    }

    fn scan(&mut self, now: Instant) {
        self.reported = None;
        if self.device.is_stopped() {
            self.reset(now);
        }
    }

    fn reset(&mut self, now: Instant) {
        self.device.reset(now);
        (self.identifying, self.serial) = (None, None);
    }

    fn shut_down(&mut self, _now: Instant) {
        self.stop();
    }
}
