//! Member disks at their worst, served to QEMU over NBD: they fail, hang, and lose their caches.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::{self, BufReader, Read, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::{Arc, Condvar, Mutex, MutexGuard};

use crate::nbd::{EIO, FLUSH, READ, REPLY_MAGIC, REQUEST_MAGIC, WRITE, take};
use crate::{Disk, PATIENCE, Rng};

const SECTOR: usize = 512;
const OLDSTYLE_MAGIC: u64 = 0x0000_4202_8186_1253;
/// Without FUA on offer, QEMU turns it into a flush.
const HAS_FLAGS_AND_FLUSH: u32 = 0b101;

/// What is wrong with a disk. All false is a healthy one.
#[derive(Clone, Debug, Default)]
pub struct Faults {
    pub fail_reads: bool,
    pub fail_writes: bool,
    pub fail_flushes: bool,
    /// Commands wait, and are carried out once this is cleared.
    pub hung: bool,
    /// This many of the next commands fail, of whatever kind.
    pub fail_next: u32,
    /// Sectors of 512 bytes that fail to read until they are written.
    pub bad_sectors: BTreeSet<u64>,
}

struct Platter {
    /// Always holds the newest data.
    file: File,
    /// The earlier values of each sector that has been written since the last flush.
    unflushed: BTreeMap<u64, Vec<[u8; SECTOR]>>,
    faults: Faults,
    failed_commands: u64,
    removed: bool,
}

impl Platter {
    /// Reads into `data`, or writes from it. Says whether the command succeeded.
    fn execute(&mut self, kind: u16, offset: u64, data: &mut [u8]) -> io::Result<bool> {
        let first = offset / SECTOR as u64;
        let sectors: Range<u64> = first..first + (data.len() / SECTOR) as u64;
        let faults = &mut self.faults;
        let fails = faults.fail_next > 0
            || match kind {
                READ => faults.fail_reads || faults.bad_sectors.range(sectors.clone()).next().is_some(),
                WRITE => faults.fail_writes,
                _ => faults.fail_flushes,
            };
        faults.fail_next = faults.fail_next.saturating_sub(1);
        match kind {
            _ if fails => self.failed_commands += 1,
            READ => self.file.read_exact_at(data, offset)?,
            WRITE => {
                let mut old = vec![0; data.len()];
                self.file.read_exact_at(&mut old, offset)?;
                for (sector, value) in sectors.zip(old.as_chunks().0) {
                    self.unflushed.entry(sector).or_default().push(*value);
                    faults.bad_sectors.remove(&sector);
                }
                self.file.write_all_at(data, offset)?;
            }
            _ => self.unflushed.clear(),
        }
        Ok(!fails)
    }

    /// Each unflushed sector keeps any one of its values. Neighbours mostly share a fate.
    fn lose_cache(&mut self, rng: &mut Rng) -> usize {
        let (run, salt) = ([1, 8, 8, 128][rng.usize(..4)], rng.u64(..));
        let mut lost = 0;
        for (sector, earlier) in std::mem::take(&mut self.unflushed) {
            if let Some(value) = earlier.get(Rng::with_seed(salt ^ (sector / run)).usize(..=earlier.len())) {
                self.file.write_all_at(value, sector * SECTOR as u64).expect("the file can be written");
                lost += 1;
            }
        }
        lost
    }
}

#[derive(Default)]
struct Supply {
    platters: Vec<Platter>,
    is_off: bool,
    writes_until_cut: Option<u64>,
    /// Counts the times that the power came back. Connections from before then are dead.
    era: u64,
}

/// The supply that a set of disks share, so that they all stop at one instant.
///
/// A power cut is [`cut`](Self::cut) or [`cut_after_writes`](Self::cut_after_writes), then killing
/// the machine, then [`restore`](Self::restore).
#[derive(Clone, Default)]
pub struct Power(Arc<(Mutex<Supply>, Condvar)>);

impl Power {
    pub fn new() -> Self {
        Self::default()
    }

    fn lock(&self) -> MutexGuard<'_, Supply> {
        self.0.0.lock().unwrap()
    }

    fn change<T>(&self, action: impl FnOnce(&mut Supply) -> T) -> T {
        let result = action(&mut self.lock());
        self.0.1.notify_all();
        result
    }

    /// Serves `disk`'s file, to any number of machines in turn. Attach [`FlakyDisk::disk`].
    pub fn flaky(&self, disk: &Disk) -> FlakyDisk {
        let socket = disk.path.with_extension("nbd");
        let _ = std::fs::remove_file(&socket);
        let listener = UnixListener::bind(&socket).expect("a socket can be made beside the disk");
        let (unflushed, faults) = Default::default();
        let platter = Platter { file: disk.open(), unflushed, faults, failed_commands: 0, removed: false };
        let index = self.change(|supply| {
            supply.platters.push(platter);
            supply.platters.len() - 1
        });
        let power = self.clone();
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten().take_while(|_| !power.lock().platters[index].removed)
            {
                let power = power.clone();
                std::thread::spawn(move || power.serve(index, &stream));
            }
        });
        FlakyDisk { disk: Disk { socket: Some(socket), ..disk.clone() }, power: self.clone(), index }
    }

    /// From now on no disk does or answers anything.
    pub fn cut(&self) {
        self.change(|supply| supply.is_off = true);
    }

    /// Cuts the power when the disks have taken this many more writes between them.
    pub fn cut_after_writes(&self, writes: u64) {
        self.change(|supply| supply.writes_until_cut = Some(writes));
    }

    pub fn is_off(&self) -> bool {
        self.lock().is_off
    }

    #[track_caller]
    pub fn wait_for_cut(&self) {
        let waited = self.0.1.wait_timeout_while(self.lock(), PATIENCE, |supply| !supply.is_off).unwrap().1;
        assert!(!waited.timed_out(), "the disks never took enough writes to cut the power");
    }

    /// Turns the disks back on, without some of what they had not flushed. Gives how many sectors
    /// went back to an earlier value.
    pub fn restore(&self, seed: u64) -> usize {
        let mut rng = Rng::with_seed(seed);
        self.change(|supply| {
            (supply.is_off, supply.writes_until_cut, supply.era) = (false, None, supply.era + 1);
            supply.platters.iter_mut().map(|platter| platter.lose_cache(&mut rng)).sum()
        })
    }

    fn serve(&self, index: usize, mut stream: &UnixStream) -> io::Result<()> {
        let (size, era) = self.change(|supply| (supply.platters[index].file.metadata(), supply.era));
        let sizes = [OLDSTYLE_MAGIC, size?.len()].map(u64::to_be_bytes).concat();
        stream
            .write_all(&[b"NBDMAGIC", &sizes[..], &HAS_FLAGS_AND_FLUSH.to_be_bytes(), &[0; 124]].concat())?;
        let mut reader = BufReader::new(stream);
        loop {
            assert_eq!(u32::from_be_bytes(take(&mut reader)?), REQUEST_MAGIC);
            let kind = u32::from_be_bytes(take(&mut reader)?) as u16;
            let (cookie, offset) = (take::<8>(&mut reader)?, u64::from_be_bytes(take(&mut reader)?));
            let mut data = vec![0; u32::from_be_bytes(take(&mut reader)?) as usize];
            match kind {
                WRITE => reader.read_exact(&mut data)?,
                READ | FLUSH => {}
                _ => return Ok(()),
            }
            let is_over = |supply: &Supply| supply.era != era || supply.platters[index].removed;
            let waits = |supply: &mut Supply| {
                !is_over(supply) && (supply.is_off || supply.platters[index].faults.hung)
            };
            let mut supply = self.0.1.wait_while(self.lock(), waits).unwrap();
            if is_over(&supply) {
                return Ok(());
            }
            let succeeded = supply.platters[index].execute(kind, offset, &mut data)?;
            if let Some(writes) = supply.writes_until_cut.filter(|_| kind == WRITE) {
                (supply.writes_until_cut, supply.is_off) = (Some(writes.saturating_sub(1)), writes <= 1);
                self.0.1.notify_all();
            }
            drop(supply);
            let status = [REPLY_MAGIC, if succeeded { 0 } else { EIO }].map(u32::to_be_bytes).concat();
            stream.write_all(
                &[&status[..], &cookie[..], if succeeded && kind == READ { &data[..] } else { &[] }].concat(),
            )?;
        }
    }
}

/// Keep it for as long as the disk is in use.
pub struct FlakyDisk {
    /// What to attach to a machine.
    pub disk: Disk,
    power: Power,
    index: usize,
}

impl FlakyDisk {
    /// On a supply of its own.
    pub fn new(disk: &Disk) -> Self {
        Power::new().flaky(disk)
    }

    /// For example `set(|faults| faults.hung = true)`.
    pub fn set(&self, change: impl FnOnce(&mut Faults)) {
        self.power.change(|supply| change(&mut supply.platters[self.index].faults));
    }

    /// Every command fails.
    pub fn die(&self) {
        self.set(|faults| (faults.fail_reads, faults.fail_writes, faults.fail_flushes) = (true, true, true));
    }

    pub fn heal(&self) {
        self.set(|faults| *faults = Faults::default());
    }

    pub fn faults(&self) -> Faults {
        self.power.lock().platters[self.index].faults.clone()
    }

    /// How many commands have been failed on purpose.
    pub fn failed_commands(&self) -> u64 {
        self.power.lock().platters[self.index].failed_commands
    }
}

impl Drop for FlakyDisk {
    fn drop(&mut self) {
        self.power.change(|supply| supply.platters[self.index].removed = true);
        // Wakes the listener, which then ends.
        let _ = self.disk.socket.as_ref().map(UnixStream::connect);
    }
}
