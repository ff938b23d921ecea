//! The whole appliance in this process, on member files and with no network. It sees what a boot
//! with those disks would, logs replayed, except that it starts no rebuild and changes no file.

use std::collections::{BTreeSet, VecDeque};
use std::convert::Infallible;
use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::path::PathBuf;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use cairn_appliance::{Appliance, Boot, Machine, Memory, System};
use cairn_block::{BLOCK, Buf, BufPool, Instant, IoError, MAX_TRANSFER, Outcome, Request, Span};
use cairn_engine::Node;
use cairn_manager::{MAX_DISKS, Manager, VolumeView};

use crate::file_disk::FileDisk;
use crate::progress::Progress;

const MEMORY_BYTES: usize = 1 << 30;
const PROMPT: &str = "cairn> ";
/// Files answer at once, so the clock is made up: it creeps while there is work and jumps over waits.
const TURN: Duration = Duration::from_micros(20);
/// This long on that clock with nothing done but waiting means that nothing ever will be.
const STALL: Duration = Duration::from_secs(30 * 24 * 3600);

#[derive(clap::Args)]
pub struct Members {
    /// Member disks or raw images of them, in any order
    #[arg(required = true, value_name = "FILE")]
    pub files: Vec<PathBuf>,
    /// A console command to run first, such as "volume unlock NAME" or "foreign activate SET"
    #[arg(long = "run", value_name = "COMMAND")]
    commands: Vec<String>,
}

struct Host;

impl Machine for Host {
    /// Without a date no scheduled scrub falls due.
    fn wall_clock(&self) -> Option<u64> {
        None
    }

    fn entropy(&self) -> [u8; 32] {
        let mut bytes = [0; 32];
        File::open("/dev/urandom")
            .and_then(|mut file| file.read_exact(&mut bytes))
            .expect("the system has one");
        bytes
    }

    fn memory(&self) -> Memory {
        Memory { total_bytes: MEMORY_BYTES as u64, heap_bytes: MEMORY_BYTES as u64, ..Memory::default() }
    }

    fn rescan(&self) {}

    fn reboot(&self) {}

    fn power_off(&self) {}
}

/// The console's other end. It keeps text only: no carriage returns or control sequences.
#[derive(Default)]
struct Console {
    typed: VecDeque<u8>,
    shown: Vec<u8>,
    in_sequence: bool,
}

impl embedded_io::ErrorType for Console {
    type Error = Infallible;
}

impl embedded_io::ReadReady for Console {
    fn read_ready(&mut self) -> Result<bool, Infallible> {
        Ok(!self.typed.is_empty())
    }
}

impl embedded_io::Read for Console {
    fn read(&mut self, buffer: &mut [u8]) -> Result<usize, Infallible> {
        Ok(self.typed.read(buffer).unwrap_or(0))
    }
}

impl embedded_io::WriteReady for Console {
    fn write_ready(&mut self) -> Result<bool, Infallible> {
        Ok(true)
    }
}

impl embedded_io::Write for Console {
    fn write(&mut self, bytes: &[u8]) -> Result<usize, Infallible> {
        for &byte in bytes {
            match byte {
                0x1b => self.in_sequence = true,
                _ if self.in_sequence => self.in_sequence = !byte.is_ascii_alphabetic(),
                b'\r' => {}
                _ => self.shown.push(byte),
            }
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> Result<(), Infallible> {
        Ok(())
    }
}

/// A piece of a volume, in order.
pub enum Piece<'a> {
    Data(&'a [u8]),
    Zeros(u64),
    Unreadable(Span),
}

pub struct Offline {
    appliance: Appliance,
    console: Console,
    now: Instant,
}

impl Offline {
    pub fn start(members: &Members) -> Result<Self> {
        ensure!(members.files.len() <= MAX_DISKS, "at most {MAX_DISKS} files can be read at once");
        let boot =
            Boot { memory_bytes: MEMORY_BYTES, seed: Host.entropy(), seed_is_good: true, command_line: "" };
        let mut this = Self {
            appliance: Appliance::new(&boot, Rc::new(Host)),
            console: Console::default(),
            now: Instant::ZERO,
        };
        this.manager().hold_repairs();
        let mut seen = BTreeSet::new();
        for (path, serial) in members.files.iter().zip(cairn_host::run::serials(&members.files)) {
            let disk =
                FileDisk::open(path, serial).with_context(|| format!("cannot read {}", path.display()))?;
            ensure!(seen.insert(path.canonicalize()?), "{} is given twice", path.display());
            this.appliance.add_disk(Box::new(disk));
        }
        this.appliance.devices_settled();
        this.run_until(|this| this.console.shown.ends_with(PROMPT.as_bytes()).then_some(()))?;
        for command in &members.commands {
            eprint!("{}", this.command(command)?);
        }
        Ok(this)
    }

    pub fn system(&self) -> &System {
        self.appliance.system()
    }

    pub fn manager(&self) -> Manager {
        self.appliance.system().manager.clone()
    }

    fn run_until<T>(&mut self, mut done: impl FnMut(&mut Self) -> Option<T>) -> Result<T> {
        let mut waited = Duration::ZERO;
        loop {
            let worked = self.appliance.poll(self.now, &mut self.console);
            if let Some(value) = done(self) {
                return Ok(value);
            }
            let deadline =
                if worked { self.now } else { self.appliance.deadline().unwrap_or(self.now + STALL) };
            waited += deadline - self.now;
            ensure!(waited < STALL, "the engine is waiting for something that only the appliance has");
            self.now = deadline.max(self.now + TURN);
        }
    }

    fn finish<T: 'static>(&mut self, work: impl Future<Output = T> + 'static) -> Result<T> {
        let mut task = self.appliance.system().runtime.spawn(work);
        self.run_until(|_| task.try_take())
    }

    /// Types a console command, passes its questions on to the user, and gives its output.
    pub fn command(&mut self, line: &str) -> Result<String> {
        ensure!(!line.trim().is_empty() && !line.contains(char::is_control), "{line:?} is not one command");
        self.console.shown.clear();
        self.console.typed.extend(line.bytes().chain([b'\r']));
        let mut answered = 0;
        loop {
            let shown = self.run_until(|this| {
                let shown = &this.console.shown[answered..];
                let ends = [PROMPT, "passphrase: ", "again: ", "(yes/no) "];
                (this.console.typed.is_empty() && ends.iter().any(|end| shown.ends_with(end.as_bytes())))
                    .then(|| String::from_utf8_lossy(&this.console.shown).into_owned())
            })?;
            answered = self.console.shown.len();
            // The echo comes first, and events may follow the verdict.
            let lines: Vec<_> = shown.lines().skip(1).collect();
            if let Some(end) = lines.iter().position(|line| *line == "ok" || line.starts_with("error: ")) {
                return match lines[end].strip_prefix("error: ") {
                    Some(cause) => bail!("{line}: {cause}"),
                    None => Ok(lines[..end].iter().flat_map(|line| [line, "\n"]).collect()),
                };
            }
            if let Some(question) = lines.last().filter(|last| !last.ends_with(PROMPT)) {
                ensure!(
                    !question.ends_with("(yes/no) "),
                    "{line}: this asks first; add --yes to the command"
                );
                self.console
                    .typed
                    .extend(ask_passphrase(&format!("{line}: {question}"))?.bytes().chain([b'\r']));
            }
        }
    }

    /// Checks every copy and all parity of a volume.
    pub fn scrub(&mut self, volume: &str) -> Result<()> {
        let mut progress = Progress::new(format!("verifying {volume}"));
        let (manager, name) = (self.manager(), volume.to_string());
        self.finish(async move { manager.scrub(&name).await })??;
        loop {
            let (manager, name) = (self.manager(), volume.to_string());
            match self.finish(async move { manager.wait(&name, Duration::from_millis(100)).await })?? {
                Some(job) => progress.set(job.done, job.total),
                None => return Ok(()),
            }
        }
    }

    /// Reads a whole volume, and hands each piece to `take`.
    pub fn read(&mut self, volume: &VolumeView, mut take: impl FnMut(Piece<'_>) -> Result<()>) -> Result<()> {
        let node: Node = Rc::new(self.manager().gateway(volume.id).context("the volume has gone")?);
        let buf = BufPool::new(MAX_TRANSFER).take(MAX_TRANSFER).expect("the pool is new");
        let (mut offset, mut progress) = (0, Progress::new(format!("reading {}", volume.name)));
        while offset < volume.size_bytes {
            let rest = Span::new(offset, volume.size_bytes - offset);
            let (len, hole) = match self.finish(node.submit(Request::Status { span: rest }))? {
                Ok(Outcome::Extent { len, hole }) => (len, hole),
                // A damaged map is no hole. Reading shows how far the damage goes.
                _ => (rest.len.min(MAX_TRANSFER as u64), false),
            };
            if hole {
                take(Piece::Zeros(len))?;
            } else {
                for start in (offset..offset + len).step_by(MAX_TRANSFER) {
                    let part = buf.slice(0..(offset + len - start).min(MAX_TRANSFER as u64) as usize);
                    self.read_part(&node, start, &part, &mut take)?;
                    progress.set(start, volume.size_bytes);
                }
            }
            offset += len;
        }
        Ok(())
    }

    /// Halves a range that fails, down to single blocks.
    fn read_part(
        &mut self,
        node: &Node,
        offset: u64,
        buf: &Buf,
        take: &mut impl FnMut(Piece<'_>) -> Result<()>,
    ) -> Result<()> {
        match self.finish(node.read(offset, buf))? {
            Ok(_) => take(Piece::Data(&buf.read())),
            Err(IoError::Corrupt | IoError::Media) if buf.len() > BLOCK => {
                let half = (buf.len() / 2).next_multiple_of(BLOCK);
                self.read_part(node, offset, &buf.slice(0..half), take)?;
                self.read_part(node, offset + half as u64, &buf.slice(half..buf.len()), take)
            }
            Err(IoError::Corrupt | IoError::Media) => {
                take(Piece::Unreadable(Span::new(offset, buf.len() as u64)))
            }
            Err(error) => bail!("cannot read at byte {offset}: {error}"),
        }
    }
}

/// From the terminal without echo, or else the next line of standard input.
fn ask_passphrase(question: &str) -> Result<String> {
    if io::stdin().is_terminal() {
        return Ok(rpassword::prompt_password(question)?);
    }
    let line = io::stdin()
        .lines()
        .next()
        .context("a passphrase is needed: type it, or give it on standard input")??;
    ensure!(!line.contains(char::is_control), "a passphrase cannot hold control characters");
    Ok(line)
}
