//! An appliance with a terminal, a NIC that leads nowhere, and a clock that jumps.

use std::cell::Cell;
use std::collections::VecDeque;
use std::convert::Infallible;
use std::rc::Rc;
use std::time::Duration;

use cairn_appliance::{Appliance, Boot, Ending, Machine, Memory, System};
use cairn_block::{Instant, IoError, Mac, Nic, NicInfo, Request, TcpOffload};
use cairn_engine::Node;
use cairn_sim::{PowerCut, SimDisk};
use jzon::JsonValue;

pub const MIB: u64 = 1 << 20;
pub const PROMPT: &str = "cairn> ";
/// In simulated time.
const PATIENCE: Duration = Duration::from_secs(900);

/// `d0`, `d1` and so on.
pub fn disks(count: usize, mib: u64) -> Vec<SimDisk> {
    (0..count).map(|index| SimDisk::new(&format!("d{index}"), mib * MIB)).collect()
}

#[derive(Default)]
pub struct Chassis {
    pub ending: Cell<Option<Ending>>,
    rescan: Cell<bool>,
}

impl Machine for Chassis {
    fn wall_clock(&self) -> Option<u64> {
        Some(1_800_000_000)
    }

    fn entropy(&self) -> [u8; 32] {
        [0; 32]
    }

    fn memory(&self) -> Memory {
        Memory { total_bytes: 128 * MIB, heap_bytes: 64 * MIB, ..Memory::default() }
    }

    fn rescan(&self) {
        self.rescan.set(true);
    }

    fn reboot(&self) {
        self.ending.set(Some(Ending::Reboot));
    }

    fn power_off(&self) {
        self.ending.set(Some(Ending::PowerOff));
    }
}

#[derive(Default)]
struct Serial {
    typed: VecDeque<u8>,
    printed: Vec<u8>,
}

impl embedded_io::ErrorType for Serial {
    type Error = Infallible;
}

impl embedded_io::Read for Serial {
    /// As much as a UART's FIFO holds.
    fn read(&mut self, out: &mut [u8]) -> Result<usize, Infallible> {
        let count = out.len().min(self.typed.len()).min(16);
        out.iter_mut().zip(self.typed.drain(..count)).for_each(|(slot, byte)| *slot = byte);
        Ok(count)
    }
}

impl embedded_io::ReadReady for Serial {
    fn read_ready(&mut self) -> Result<bool, Infallible> {
        Ok(!self.typed.is_empty())
    }
}

impl embedded_io::Write for Serial {
    fn write(&mut self, bytes: &[u8]) -> Result<usize, Infallible> {
        self.printed.extend(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> Result<(), Infallible> {
        Ok(())
    }
}

impl embedded_io::WriteReady for Serial {
    fn write_ready(&mut self) -> Result<bool, Infallible> {
        Ok(true)
    }
}

struct IdleNic;

impl Nic for IdleNic {
    fn info(&self) -> NicInfo {
        NicInfo { driver: "idle", mac: Mac([0x52, 0x54, 0, 0, 0, 1]), max_mtu: 9000, ..NicInfo::default() }
    }

    fn link_up(&self) -> bool {
        true
    }

    fn set_mtu(&mut self, _: u16) {}

    fn receive(&mut self, _: &mut dyn FnMut(&[u8], bool)) -> bool {
        false
    }

    fn can_transmit(&mut self) -> bool {
        true
    }

    fn transmit(&mut self, len: usize, _: Option<TcpOffload>, fill: &mut dyn FnMut(&mut [u8])) {
        fill(&mut vec![0; len]);
    }

    fn kick(&mut self, _: Instant) {}
}

/// What a script sees: the text without control sequences and returns.
fn plain(bytes: &[u8]) -> String {
    let text = String::from_utf8_lossy(bytes).replace('\r', "");
    let mut pieces = text.split("\x1b[");
    let first = pieces.next().unwrap_or_default();
    let rest =
        pieces.map(|piece| piece.split_once(|c: char| c.is_ascii_alphabetic()).map_or("", |(_, rest)| rest));
    [first].into_iter().chain(rest).collect()
}

/// Dropping it cuts the power.
pub struct Bench {
    pub appliance: Appliance,
    pub chassis: Rc<Chassis>,
    mains: cairn_sim::Machine,
    cut_at: Option<u64>,
    serial: Serial,
    read_to: usize,
    now: Instant,
}

impl Bench {
    pub fn boot(disks: &[SimDisk]) -> Self {
        Self::boot_with(disks, "")
    }

    pub fn boot_with(disks: &[SimDisk], command_line: &str) -> Self {
        thread_local!(static BOOTS: Cell<u64> = const { Cell::new(0) });
        let number = BOOTS.replace(BOOTS.get() + 1);
        let (chassis, mut seed) = (Rc::new(Chassis::default()), [0; 32]);
        cairn_sim::Rng::new(number).fill(&mut seed);
        let boot = Boot { memory_bytes: 112 << 20, seed, seed_is_good: true, command_line };
        let mut bench = Self {
            appliance: Appliance::new(&boot, chassis.clone()),
            chassis,
            mains: cairn_sim::Machine::new(number),
            cut_at: None,
            serial: Serial::default(),
            read_to: 0,
            now: Instant::ZERO,
        };
        disks.iter().for_each(|disk| bench.plug(disk));
        bench.appliance.add_nic(Box::new(IdleNic));
        bench.appliance.devices_settled();
        bench.read_until(PROMPT);
        bench
    }

    pub fn system(&self) -> Rc<System> {
        self.appliance.system().clone()
    }

    pub fn plug(&mut self, disk: &SimDisk) {
        self.appliance.add_disk(self.mains.plug(disk));
    }

    pub fn cut_power_after(&mut self, writes: u64) {
        self.cut_at = Some(self.mains.writes() + writes);
        self.mains.cut_power_after(writes);
    }

    /// Runs the main loop until `done` gives a value.
    pub fn try_until<T>(&mut self, mut done: impl FnMut(&mut Self) -> Option<T>) -> Result<T, PowerCut> {
        let limit = self.now + PATIENCE;
        loop {
            let worked = self.appliance.poll(self.now, &mut self.serial);
            if self.cut_at.is_some_and(|cut_at| self.mains.writes() >= cut_at) {
                return Err(PowerCut);
            }
            if self.chassis.rescan.take() {
                self.appliance.devices_settled();
            }
            if let Some(value) = done(self) {
                return Ok(value);
            }
            let wake = if worked { self.now } else { self.appliance.deadline().unwrap_or(limit) };
            self.now = wake.max(self.now + Duration::from_micros(1));
            assert!(self.now < limit, "stuck after: {}", plain(&self.serial.printed[self.read_to..]));
        }
    }

    pub fn idle(&mut self, duration: Duration) {
        let runtime = self.system().runtime.clone();
        self.complete(async move { runtime.sleep(duration).await });
    }

    pub fn complete<T: 'static>(&mut self, work: impl Future<Output = T> + 'static) -> T {
        let mut task = self.system().runtime.spawn(work);
        self.try_until(|_| task.try_take()).unwrap()
    }

    pub fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.serial.typed.extend(bytes.as_ref());
    }

    /// What has been printed since the last read, as soon as `is_enough`.
    fn read(&mut self, is_enough: impl Fn(&str) -> bool) -> Result<String, PowerCut> {
        let mut seen = 0;
        let text = self.try_until(|bench| {
            let fresh = &bench.serial.printed[bench.read_to..];
            let has_grown = std::mem::replace(&mut seen, fresh.len()) != fresh.len();
            has_grown.then(|| plain(fresh)).filter(|text| is_enough(text))
        })?;
        self.read_to = self.serial.printed.len();
        Ok(text)
    }

    pub fn read_until(&mut self, text: &str) -> String {
        self.read(|fresh| fresh.contains(text)).unwrap()
    }

    /// Every byte since boot.
    pub fn raw_transcript(&self) -> &[u8] {
        &self.serial.printed
    }

    /// Sends `keys`, and gives what the next command prints after the echo, through its last line.
    pub fn press(&mut self, keys: impl AsRef<[u8]>) -> Result<String, PowerCut> {
        let is_last = |line: &str| line == "ok" || line.starts_with("error: ");
        self.send(keys);
        let text = self.read(|text| text.ends_with(PROMPT) && text.lines().any(is_last))?;
        let lines: Vec<&str> =
            text.lines().skip_while(|line| line.is_empty() || line.starts_with("[ ")).skip(1).collect();
        let last = lines.iter().position(|line| is_last(line)).unwrap();
        Ok(lines[..=last].join("\n"))
    }

    pub fn attempt(&mut self, line: &str) -> String {
        self.press(format!("{line}\r")).unwrap()
    }

    /// Runs a command that must succeed, and gives its output. Answers may follow it after `\r`.
    #[track_caller]
    pub fn run(&mut self, line: &str) -> String {
        let said = self.attempt(line);
        assert_eq!(said.lines().last(), Some("ok"), "{line}: {said}");
        said[..said.len() - "ok".len()].into()
    }

    /// Runs a command that must be refused, with `cause` in the error.
    #[track_caller]
    pub fn refuse(&mut self, line: &str, cause: &str) {
        let said = self.attempt(line);
        let last = said.lines().last().unwrap();
        assert!(last.starts_with("error: ") && last.contains(cause), "{line}: {said}");
    }

    #[track_caller]
    pub fn json(&mut self, line: &str) -> JsonValue {
        jzon::parse(self.run(&format!("{line} --json")).lines().last().unwrap()).unwrap()
    }

    /// The values of `key` in a list.
    #[track_caller]
    pub fn column(&mut self, line: &str, key: &str) -> Vec<String> {
        self.json(line).members().map(|member| member[key].to_string()).collect()
    }

    fn node(&self, volume: &str) -> Node {
        let manager = &self.system().manager;
        Rc::new(manager.gateway(manager.volume_id(volume).unwrap()).unwrap())
    }

    /// Durably fills whole MiB of a volume with `byte`.
    pub fn fill(&mut self, volume: &str, mib: std::ops::Range<u64>, byte: u8) {
        let (node, buf) = (self.node(volume), self.mains.buffer(&vec![byte; MIB as usize]));
        self.complete(async move {
            for offset in mib.map(|mib| mib * MIB) {
                node.submit(Request::Write { offset, buf: buf.clone(), fua: true }).await.unwrap();
            }
        });
    }

    /// The one byte that fills each of some MiB of a volume.
    pub fn fills(&mut self, volume: &str, mib: std::ops::Range<u64>) -> Result<Vec<u8>, IoError> {
        let (node, runtime) = (self.node(volume), self.system().runtime.clone());
        self.complete(async move {
            let mut fills = Vec::new();
            for offset in mib.map(|mib| mib * MIB) {
                let bytes = node.read_bytes(&runtime, offset, MIB as usize).await?;
                assert!(bytes[1..] == bytes[..bytes.len() - 1], "the MiB at {offset} is mixed");
                fills.push(bytes[0]);
            }
            Ok(fills)
        })
    }
}
