//! A host-side AoE initiator that keeps the target's window full, as Linux's driver would.

use std::ffi::CString;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::net::UnixDatagram;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use cairn_tests::{PATIENCE, Rng, pattern};

use super::link;
use super::report::{DiskTraffic, Figure};
use super::subject::Target;

const ETHERTYPE: u16 = 0x88a2;
const OUR_MAC: [u8; 6] = [2, 0, 0, 0, 0, 9];
const VERSION: u8 = 0x10;
const RESPONSE: u8 = 0x08;
const ERROR: u8 = 0x04;
const COMMAND_ATA: u8 = 0;
const COMMAND_CONFIG: u8 = 1;
const FLAG_LBA48: u8 = 0x40;
const FLAG_WRITE: u8 = 0x01;
const READ_SECTORS_EXT: u8 = 0x24;
const WRITE_SECTORS_EXT: u8 = 0x34;
const STATUS_ERRORS: u8 = 0xa9;
const HEADER_BYTES: usize = 24;
const ATA_HEADER_BYTES: usize = 36;
const MIN_FRAME_BYTES: usize = 60;
const SECTOR: usize = 512;
const BLOCK_SECTORS: u64 = 8;
/// Linux's `aoe_maxout`.
const MAX_WINDOW: usize = 64;
const RESEND_AFTER: Duration = Duration::from_millis(500);

pub struct Job {
    pub name: &'static str,
    writes: bool,
    is_random: bool,
}

pub const JOBS: [Job; 4] = [
    Job { name: "AoE sequential write", writes: true, is_random: false },
    Job { name: "AoE sequential read", writes: false, is_random: false },
    Job { name: "AoE random write 4K", writes: true, is_random: true },
    Job { name: "AoE random read 4K", writes: false, is_random: true },
];

#[derive(Clone, Copy)]
struct Command {
    tag: u32,
    lba: u64,
    sectors: u8,
}

pub struct Initiator {
    /// A packet socket. The standard library has no type for one, and this has the calls it needs.
    socket: UnixDatagram,
    peer: [u8; 6],
    mtu: u16,
    window: usize,
    frame_sectors: u64,
    volume_sectors: u64,
    /// Carries on from job to job, so that no run finds the one before it in a cache.
    next_lba: u64,
    next_tag: u32,
    outgoing: Vec<u8>,
    incoming: Vec<u8>,
}

fn packet_socket() -> io::Result<UnixDatagram> {
    let check = |result: i32| if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) };
    let (name, buffer_bytes) = (CString::new(link::TAP)?, 4 << 20);
    // SAFETY: the descriptor is new, and each pointer is to a live value of the size given.
    unsafe {
        let socket = UnixDatagram::from_raw_fd(check(libc::socket(libc::AF_PACKET, libc::SOCK_RAW, 0))?);
        let mut address: libc::sockaddr_ll = std::mem::zeroed();
        (address.sll_family, address.sll_protocol) = (libc::AF_PACKET as u16, ETHERTYPE.to_be());
        address.sll_ifindex = libc::if_nametoindex(name.as_ptr()) as i32;
        check(libc::bind(socket.as_raw_fd(), (&raw const address).cast(), size_of_val(&address) as u32))?;
        // A window of jumbo frames overflows the default buffer, and only root may exceed the limit.
        for option in [libc::SO_RCVBUF, libc::SO_RCVBUFFORCE] {
            let size = size_of::<i32>() as u32;
            libc::setsockopt(
                socket.as_raw_fd(),
                libc::SOL_SOCKET,
                option,
                (&raw const buffer_bytes).cast(),
                size,
            );
        }
        Ok(socket)
    }
}

impl Initiator {
    /// Finds shelf 1, slot 1.
    pub fn discover(mtu: u16, volume_bytes: u64) -> Result<Self> {
        let socket = packet_socket()?;
        socket.set_read_timeout(Some(RESEND_AFTER))?;
        let mut this = Self {
            socket,
            peer: [0xff; 6],
            mtu,
            window: 0,
            frame_sectors: 0,
            volume_sectors: volume_bytes / SECTOR as u64,
            next_lba: 0,
            next_tag: 0,
            outgoing: pattern(1, 0, 2 * usize::from(mtu)),
            incoming: vec![0; 2 * usize::from(mtu)],
        };
        let start = Instant::now();
        while start.elapsed() < PATIENCE {
            this.send(COMMAND_CONFIG, 1, [0; 12], 0)?;
            if let Some((_, &[high, low, _, _, sectors, ..])) = this.receive(COMMAND_CONFIG)? {
                this.window = usize::from(u16::from_be_bytes([high, low])).clamp(1, MAX_WINDOW);
                // Whole 4 KiB blocks where they fit, which spares the target a read for each write.
                let most =
                    u64::from(sectors.max(2)).min(((usize::from(mtu) - ATA_HEADER_BYTES) / SECTOR) as u64);
                this.frame_sectors = 1 << most.ilog2();
                this.peer.copy_from_slice(&this.incoming[6..12]);
                return Ok(this);
            }
        }
        bail!("no AoE target answers")
    }

    fn send(&mut self, command: u8, tag: u32, argument: [u8; 12], data_bytes: usize) -> io::Result<()> {
        let frame = &mut self.outgoing[..(ATA_HEADER_BYTES + data_bytes).max(MIN_FRAME_BYTES)];
        frame[..6].copy_from_slice(&self.peer);
        frame[6..12].copy_from_slice(&OUR_MAC);
        frame[12..14].copy_from_slice(&ETHERTYPE.to_be_bytes());
        frame[14..20].copy_from_slice(&[VERSION, 0, 0, 1, 1, command]);
        frame[20..HEADER_BYTES].copy_from_slice(&tag.to_be_bytes());
        frame[HEADER_BYTES..ATA_HEADER_BYTES].copy_from_slice(&argument);
        // The standard `send` is a `write`, which a bound packet socket accepts.
        self.socket.send(frame).map(drop)
    }

    fn send_ata(&mut self, Command { tag, lba, sectors }: Command, writes: bool) -> io::Result<()> {
        let (flags, opcode) = if writes { (FLAG_WRITE, WRITE_SECTORS_EXT) } else { (0, READ_SECTORS_EXT) };
        let mut argument = [FLAG_LBA48 | flags, 0, sectors, opcode, 0, 0, 0, 0, 0, 0, 0, 0];
        argument[4..].copy_from_slice(&lba.to_le_bytes());
        self.send(COMMAND_ATA, tag, argument, if writes { usize::from(sectors) * SECTOR } else { 0 })
    }

    /// The tag and body of the next reply to `command`, or `None` after a silence.
    fn receive(&mut self, command: u8) -> Result<Option<(u32, &[u8])>> {
        let len = loop {
            match self.socket.recv(&mut self.incoming) {
                Ok(len)
                    if len >= HEADER_BYTES + 8
                        && self.incoming[14] & RESPONSE != 0
                        && self.incoming[19] == command =>
                {
                    break len;
                }
                Ok(_) => {}
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(None),
                Err(error) => return Err(error.into()),
            }
        };
        ensure!(self.incoming[14] & ERROR == 0, "the target answered with AoE error {}", self.incoming[15]);
        let tag = u32::from_be_bytes(self.incoming[20..HEADER_BYTES].try_into()?);
        Ok(Some((tag, &self.incoming[HEADER_BYTES..len])))
    }

    fn next_command(&mut self, job: &Job, rng: &mut Rng) -> Command {
        let unit = if job.is_random { self.frame_sectors.min(BLOCK_SECTORS) } else { self.frame_sectors };
        if job.is_random && self.next_lba.is_multiple_of(BLOCK_SECTORS) {
            self.next_lba = rng.u64(..self.volume_sectors / BLOCK_SECTORS) * BLOCK_SECTORS;
        }
        let lba = self.next_lba.next_multiple_of(unit) % self.volume_sectors;
        (self.next_lba, self.next_tag) = (lba + unit, self.next_tag + 1);
        Command { tag: self.next_tag, lba, sectors: unit as u8 }
    }

    pub fn run(&mut self, target: &mut Target, job: &Job, duration: Duration) -> Result<Vec<Figure>> {
        let (mut rng, mut in_flight, mut bytes) = (Rng::new(), Vec::<Command>::new(), 0);
        let before = DiskTraffic::of(target.machine());
        let start = Instant::now();
        while start.elapsed() < duration || !in_flight.is_empty() {
            ensure!(start.elapsed() < duration + PATIENCE, "the AoE target has stopped answering");
            while in_flight.len() < self.window && start.elapsed() < duration {
                let command = self.next_command(job, &mut rng);
                self.send_ata(command, job.writes)?;
                in_flight.push(command);
            }
            let Some((tag, body)) = self.receive(COMMAND_ATA)? else {
                in_flight.iter().try_for_each(|&command| self.send_ata(command, job.writes))?;
                continue;
            };
            if let Some(index) = in_flight.iter().position(|command| command.tag == tag) {
                let done = usize::from(in_flight.remove(index).sectors) * SECTOR;
                let is_whole = job.writes || body.len() >= ATA_HEADER_BYTES - HEADER_BYTES + done;
                ensure!(
                    body[3] & STATUS_ERRORS == 0 && is_whole,
                    "a command failed with status {:#x}",
                    body[3]
                );
                bytes += done as u64;
            }
        }
        let name = format!("{}, MTU {}", job.name, self.mtu);
        let rate = Figure::rate(&name, bytes, start.elapsed(), job.is_random);
        Ok([rate].into_iter().chain(before.since(target.machine(), &name, bytes, job.writes)).collect())
    }
}
