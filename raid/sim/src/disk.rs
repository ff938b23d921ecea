//! A disk that completes commands in any order, and misbehaves on request.

use std::cell::{RefCell, RefMut};
use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use cairn_block::{Ccb, CcbDone, Disk, DiskInfo, DiskOp, Instant, IoError, SECTOR, Span};

use crate::Rng;
use crate::machine::Power;
use crate::media::Media;

const QUEUE_DEPTH: usize = 32;
/// How long a real driver tries before it gives a hung disk up.
const DRIVER_TIMEOUT: Duration = Duration::from_secs(40);

#[derive(Clone, Debug, Default)]
pub struct Faults {
    pub fail_reads: bool,
    pub fail_writes: bool,
    pub fail_flushes: bool,
    /// Answers nothing until the driver gives it up.
    pub hang: bool,
    /// One write in this many is acknowledged and dropped; 0 for none.
    pub drop_one_in: usize,
    /// One write in this many lands somewhere else; 0 for none.
    pub misdirect_one_in: usize,
    /// 512-byte sectors that fail to read until they are written.
    pub bad_sectors: BTreeSet<u64>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Counters {
    pub bytes_read: u64,
    pub bytes_written: u64,
    pub bytes_discarded: u64,
    pub commands: u64,
    pub flushes: u64,
    /// Transfers that began over 1 MiB from the end of the one before.
    pub seeks: u64,
}

#[derive(Clone)]
struct State {
    info: DiskInfo,
    media: Media,
    faults: Faults,
    counters: Counters,
    head: u64,
    /// Counts the times it lost power. A connection from before is gone.
    life: u64,
}

/// A handle to a disk, which outlives the machines that it is plugged into.
#[derive(Clone)]
pub struct SimDisk(Rc<RefCell<State>>);

impl SimDisk {
    pub fn new(serial: &str, size_bytes: u64) -> Self {
        let info = DiskInfo {
            bus: "sim",
            model: "Simulated disk".into(),
            serial: serial.into(),
            size_bytes,
            logical_sector_bytes: 512,
            physical_sector_bytes: 512,
            max_transfer_bytes: 256 << 10,
            max_segments: 32,
            max_discard_bytes: 1 << 30,
            ..DiskInfo::default()
        };
        let state = State {
            info,
            media: Media::default(),
            faults: Faults::default(),
            counters: Counters::default(),
            head: 0,
            life: 0,
        };
        Self(Rc::new(RefCell::new(state)))
    }

    /// Makes untouched and discarded space hold `byte`, as on a used disk.
    pub fn with_background(self, byte: u8) -> Self {
        self.0.borrow_mut().media.background = byte;
        self
    }

    /// A copy such as `dd` makes.
    pub fn duplicate(&self, serial: &str) -> Self {
        let mut state = self.0.borrow().clone();
        state.info.serial = serial.into();
        state.media.flush(u64::MAX);
        Self(Rc::new(RefCell::new(state)))
    }

    /// Changes take effect when it is next plugged in.
    pub fn info(&self) -> RefMut<'_, DiskInfo> {
        RefMut::map(self.0.borrow_mut(), |state| &mut state.info)
    }

    pub fn faults(&self) -> RefMut<'_, Faults> {
        RefMut::map(self.0.borrow_mut(), |state| &mut state.faults)
    }

    pub fn counters(&self) -> Counters {
        self.0.borrow().counters
    }

    pub fn peek(&self, offset: u64, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.0.borrow().media.read(offset, &mut bytes);
        bytes
    }

    /// Changes the platter behind everyone's back.
    pub fn poke(&self, offset: u64, bytes: &[u8]) {
        self.0.borrow_mut().media.write(offset, bytes, false);
    }

    /// The offset of every 4 KiB block that holds anything, in order.
    pub fn written_offsets(&self) -> Vec<u64> {
        self.0.borrow().media.written_offsets()
    }

    /// Pulls it out: it loses its cache and is gone until plugged in again.
    pub fn unplug(&self, rng: &mut Rng) {
        let mut state = self.0.borrow_mut();
        state.media.lose_cache(rng);
        state.life += 1;
    }

    pub(crate) fn connect(&self, power: Rc<Power>, rng: Rng) -> Box<dyn Disk> {
        Box::new(Connection { disk: self.clone(), life: self.0.borrow().life, power, rng, queue: Vec::new() })
    }
}

struct Pending {
    ccb: Ccb,
    submitted: Instant,
    due: Instant,
    /// A flush promises nothing about writes that completed after it was sent.
    covers: u64,
}

struct Connection {
    disk: SimDisk,
    life: u64,
    power: Rc<Power>,
    rng: Rng,
    queue: Vec<Pending>,
}

impl Connection {
    fn execute(&mut self, Pending { ccb, covers, .. }: &Pending) -> Result<(), IoError> {
        let State { info, media, faults, counters, head, .. } = &mut *self.disk.0.borrow_mut();
        let Span { mut offset, len } = ccb.span;
        let sectors = offset / SECTOR as u64..ccb.span.end() / SECTOR as u64;
        assert!(
            ccb.span.end() <= info.size_bytes
                && (offset | len).is_multiple_of(info.logical_sector_bytes.into())
        );
        counters.commands += 1;
        if matches!(ccb.op, DiskOp::Read | DiskOp::Write) {
            assert_eq!(ccb.segments.iter().map(|segment| segment.len() as u64).sum::<u64>(), len);
            assert!(len <= info.max_transfer_bytes.into() && ccb.segments.len() <= info.max_segments.into());
            counters.seeks += u64::from(std::mem::replace(head, offset + len).abs_diff(offset) > 1 << 20);
        }
        let mut happens = |one_in: usize| one_in > 0 && self.rng.one_in(one_in);
        match ccb.op {
            DiskOp::Read
                if faults.fail_reads || faults.bad_sectors.range(sectors.clone()).next().is_some() =>
            {
                ccb.segments.iter().for_each(|segment| segment.write().fill(0xee));
                return Err(IoError::Media);
            }
            DiskOp::Read => {
                counters.bytes_read += len;
                for segment in &ccb.segments {
                    media.read(offset, &mut segment.write());
                    offset += segment.len() as u64;
                }
            }
            DiskOp::Write | DiskOp::Discard if faults.fail_writes => return Err(IoError::Media),
            DiskOp::Write | DiskOp::Discard if happens(faults.drop_one_in) => {}
            DiskOp::Write => {
                if happens(faults.misdirect_one_in) {
                    offset = self.rng.range(0..(info.size_bytes - len) / 4096 + 1) * 4096;
                }
                counters.bytes_written += len;
                faults.bad_sectors.retain(|sector| !sectors.contains(sector));
                for segment in &ccb.segments {
                    media.write(offset, &segment.read(), true);
                    offset += segment.len() as u64;
                }
            }
            DiskOp::Discard => {
                counters.bytes_discarded += len;
                media.discard(offset, len);
            }
            DiskOp::Flush if faults.fail_flushes => return Err(IoError::Media),
            DiskOp::Flush => {
                counters.flushes += 1;
                media.flush(*covers);
            }
        }
        Ok(())
    }

    fn due(&self, pending: &Pending) -> Instant {
        match () {
            () if self.is_gone() => pending.submitted,
            () if self.disk.faults().hang => pending.submitted + DRIVER_TIMEOUT,
            () => pending.due,
        }
    }
}

impl Disk for Connection {
    fn info(&self) -> DiskInfo {
        self.disk.info().clone()
    }

    fn submit(&mut self, ccb: Ccb, now: Instant) -> Result<(), Ccb> {
        if self.queue.len() >= QUEUE_DEPTH {
            return Err(ccb);
        }
        let micros = if self.rng.one_in(20) { self.rng.range(0..20_000) } else { self.rng.range(0..400) };
        let covers = self.disk.0.borrow().media.writes;
        self.queue.push(Pending { ccb, submitted: now, due: now + Duration::from_micros(micros), covers });
        Ok(())
    }

    fn poll(&mut self, now: Instant) -> Option<CcbDone> {
        if self.power.is_off() {
            return None;
        }
        let pending = self.queue.remove(self.queue.iter().position(|pending| self.due(pending) <= now)?);
        if !self.is_gone() && self.disk.faults().hang {
            self.disk.unplug(&mut self.rng);
        }
        if self.is_gone() {
            return Some(CcbDone { tag: pending.ccb.tag, result: Err(IoError::Gone) });
        }
        let result = self.execute(&pending);
        if pending.ccb.op != DiskOp::Read {
            self.power.count_write();
        }
        (!self.power.is_off()).then_some(CcbDone { tag: pending.ccb.tag, result })
    }

    fn deadline(&self) -> Option<Instant> {
        self.queue.iter().map(|pending| self.due(pending)).min()
    }

    fn is_gone(&self) -> bool {
        self.life != self.disk.0.borrow().life
    }
}
