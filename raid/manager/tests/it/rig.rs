//! A booted manager, and a client of its volumes.

use std::cell::Cell;
use std::time::Duration;

use cairn_block::{BufPool, IoError, IoResult, MAX_TRANSFER, Protocol, Request};
use cairn_engine::{Discipline, Pools};
use cairn_manager::{DiskState, ExportSpec, Level, Manager, VolumeSpec, VolumeState, VolumeView};
use cairn_sim::{Machine, PowerCut, Rng, SimDisk};

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
pub const GIB: u64 = 1 << 30;
/// Where the first copy of each label slot lies.
pub const HEAD_SLOTS: [u64; 2] = [128 * KIB, 576 * KIB];

thread_local! {
    /// Reused from boot to boot, which is quick and hands out dirty buffers.
    static POOLS: [BufPool; 4] = [24, 6, 2, 16].map(|mib| BufPool::new(mib << 20));
    static BOOTS: Cell<u64> = const { Cell::new(0) };
}

/// Runs a method of the manager to its end.
macro_rules! call {
    ($boot:expr, $method:ident($($argument:expr),*)) => {
        $boot.run(async move |manager| manager.$method($($argument),*).await)
    };
}

/// A command that must succeed.
macro_rules! ok {
    ($($call:tt)*) => { $crate::rig::call!($($call)*).unwrap() };
}

/// A command that must be refused, with a message that has each of the words.
macro_rules! refused {
    ($boot:expr, $method:ident $arguments:tt $(, $word:expr)*) => {{
        let message = $crate::rig::call!($boot, $method $arguments).unwrap_err().to_string();
        $(assert!(message.contains($word), "{message:?} lacks {:?}", $word);)*
    }};
}

pub(crate) use {call, ok, refused};

/// With the serial numbers `d0`, `d1` and so on.
pub fn disks(count: usize, size_bytes: u64) -> Vec<SimDisk> {
    (0..count).map(|number| SimDisk::new(&format!("d{number}"), size_bytes)).collect()
}

pub fn spec(name: &str, level: Level, disks: &[&str], size_bytes: u64) -> VolumeSpec {
    VolumeSpec { size_bytes: Some(size_bytes), ..VolumeSpec::new(name, level, disks) }
}

pub fn nbd() -> ExportSpec {
    ExportSpec::new(Protocol::Nbd)
}

pub fn aoe(shelf: u16, slot: u8) -> ExportSpec {
    ExportSpec::new(Protocol::Aoe { shelf, slot, max_sectors: None, config: Vec::new() })
}

pub fn pattern(seed: u64, len: u64) -> Vec<u8> {
    let mut bytes = vec![0; len as usize];
    Rng::new(seed).fill(&mut bytes);
    bytes
}

/// What is durable on each disk, under the same serial numbers.
pub fn copies(disks: &[SimDisk]) -> Vec<SimDisk> {
    let serials: Vec<String> = disks.iter().map(|disk| disk.info().serial.clone()).collect();
    disks.iter().zip(serials).map(|(disk, serial)| disk.duplicate(&serial)).collect()
}

/// The four copies of a disk's label.
pub fn slots(disk: &SimDisk) -> [u64; 4] {
    let tail = disk.info().size_bytes - MIB;
    [HEAD_SLOTS[0], HEAD_SLOTS[1], tail, tail + 448 * KIB]
}

pub fn holds(disk: &SimDisk, wanted: &[u8]) -> bool {
    disk.written_offsets()
        .into_iter()
        .any(|offset| disk.peek(offset, 8192).windows(wanted.len()).any(|bytes| bytes == wanted))
}

/// Dropping it cuts the power.
pub struct Boot {
    pub manager: Manager,
    pub machine: Machine,
}

impl Boot {
    /// The disks are plugged in, and nothing has run yet.
    pub fn cold<'a>(seed: u64, disks: impl IntoIterator<Item = &'a SimDisk>) -> Self {
        let machine = Machine::with_pools(seed, Pools::from_pools(POOLS.with(Clone::clone)));
        let manager = Manager::new(&machine.runtime, pattern(seed, 32).try_into().unwrap(), 8 << 20);
        disks.into_iter().for_each(|disk| manager.add_disk(machine.plug(disk)));
        Self { manager, machine }
    }

    /// The wall clock is a day later on each boot.
    pub fn new<'a>(disks: impl IntoIterator<Item = &'a SimDisk>) -> Self {
        let number = BOOTS.replace(BOOTS.get() + 1);
        let boot = Self::cold(number, disks);
        boot.manager.set_wall_clock(Duration::from_secs(1_800_000_000 + number * 86_400));
        call!(boot, start());
        boot
    }

    /// With a volume `v` of `size_bytes` on the first `members` disks, filled with pattern 1.
    pub fn with_volume(disks: &[SimDisk], level: Level, members: usize, size_bytes: u64) -> Self {
        let (boot, names) =
            (Self::new(disks), disks[..members].iter().map(|disk| disk.info().serial.clone()));
        let spec = VolumeSpec { disks: names.collect(), ..spec("v", level, &[], size_bytes) };
        ok!(boot, create_volume(&spec));
        boot.fill("v", 1, size_bytes);
        boot
    }

    pub fn try_run<T: 'static>(&self, work: impl AsyncFnOnce(Manager) -> T + 'static) -> Result<T, PowerCut> {
        let manager = self.manager.clone();
        self.machine.run(async move { work(manager).await })
    }

    pub fn run<T: 'static>(&self, work: impl AsyncFnOnce(Manager) -> T + 'static) -> T {
        self.try_run(work).unwrap()
    }

    pub fn shutdown(self) {
        ok!(self, shutdown());
    }

    pub fn idle(&self, seconds: u64) {
        self.machine.idle(Duration::from_secs(seconds)).unwrap();
    }

    pub fn seconds(&self) -> f64 {
        self.machine.runtime.now().as_micros() as f64 / 1e6
    }

    pub fn plug(&self, disk: &SimDisk) {
        self.manager.add_disk(self.machine.plug(disk));
        call!(self, rescan());
    }

    pub fn unplug(&self, disk: &SimDisk) {
        disk.unplug(&mut Rng::new(self.machine.writes()));
    }

    pub fn submit(&self, volume: &str, request: Request) -> IoResult {
        let gateway = self.manager.gateway(self.manager.volume_id(volume).unwrap()).unwrap();
        self.machine.run(gateway.submit(request)).unwrap()
    }

    /// Durable when it returns.
    pub fn write(&self, volume: &str, offset: u64, bytes: &[u8]) -> Result<(), IoError> {
        for (offset, chunk) in (offset..).step_by(MAX_TRANSFER).zip(bytes.chunks(MAX_TRANSFER)) {
            self.submit(volume, Request::Write { offset, buf: self.machine.buffer(chunk), fua: false })?;
        }
        self.submit(volume, Request::Flush).map(drop)
    }

    pub fn read(&self, volume: &str, offset: u64, len: u64) -> Result<Vec<u8>, IoError> {
        let mut bytes = vec![0; len as usize];
        for (offset, chunk) in (offset..).step_by(MAX_TRANSFER).zip(bytes.chunks_mut(MAX_TRANSFER)) {
            let buf = self.machine.buffer(chunk);
            self.submit(volume, Request::Read { offset, buf: buf.clone() })?;
            chunk.copy_from_slice(&buf.read());
        }
        Ok(bytes)
    }

    #[track_caller]
    pub fn fill(&self, volume: &str, seed: u64, len: u64) {
        self.write(volume, 0, &pattern(seed, len)).unwrap();
    }

    #[track_caller]
    pub fn verify(&self, volume: &str, seed: u64, len: u64) {
        assert!(
            self.read(volume, 0, len).unwrap() == pattern(seed, len),
            "{volume} does not hold pattern {seed}"
        );
    }

    #[track_caller]
    pub fn verify_zeros(&self, volume: &str, offset: u64, len: u64) {
        assert!(self.read(volume, offset, len).unwrap().iter().all(|&byte| byte == 0));
    }

    #[track_caller]
    pub fn volume(&self, name: &str) -> VolumeView {
        self.manager.volume(name).unwrap()
    }

    #[track_caller]
    pub fn state(&self, volume: &str) -> VolumeState {
        self.volume(volume).state
    }

    #[track_caller]
    pub fn disk_state(&self, disk: &str) -> DiskState {
        self.manager.disk(disk).unwrap().state
    }

    pub fn names(&self) -> Vec<String> {
        self.manager.volumes().into_iter().map(|volume| volume.name).collect()
    }

    /// The serial numbers under a volume's subdisks, in order.
    pub fn members(&self, volume: &str) -> Vec<String> {
        self.volume(volume)
            .plexes
            .into_iter()
            .flat_map(|plex| plex.subdisks)
            .map(|subdisk| subdisk.serial)
            .collect()
    }

    /// Waits for the volume's jobs, which must succeed.
    #[track_caller]
    pub fn finish(&self, volume: &'static str) {
        assert_eq!(call!(self, wait(volume, Duration::from_secs(3600))), Ok(None));
    }

    /// Runs until the volume's job is at least half done.
    pub fn halfway(&self, volume: &str) {
        let done = || self.volume(volume).job.filter(|job| job.done * 2 >= job.total);
        let job = self.machine.run_until(done).unwrap();
        assert!(job.done < job.total);
    }

    /// The events since the last call, one on a line.
    pub fn events(&self) -> String {
        std::iter::from_fn(|| self.manager.take_event()).map(|event| event.text + "\n").collect()
    }

    pub fn problems(&self) -> String {
        self.manager.problems().into_iter().map(|problem| problem.text + "\n").collect()
    }
}

#[track_caller]
pub fn assert_has(text: &str, words: &[&str]) {
    words.iter().for_each(|word| assert!(text.contains(word), "{word:?} is not in:\n{text}"));
}
