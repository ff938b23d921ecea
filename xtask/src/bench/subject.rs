//! Sets Cairn or Linux up to serve the volume `v`.

use std::net::SocketAddr;
use std::time::Duration;

use cairn_tests::{Cairn, FAIR_CPU, Lab, Linux, MIB, Machine, NBD_PORT, Nbd, Nic, Vm, wait_for};
use clap::ValueEnum;

use super::{Options, link, name};

const PASSPHRASE: &str = "a benchmark has no secrets";
/// Room for either system's metadata and logs.
const MEMBER_OVERHEAD_BYTES: u64 = 64 * MIB;
const SLOWEST_STEP: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Subject {
    /// Cairn's defaults
    Cairn,
    /// Cairn with checksums=off
    CairnPlain,
    /// Linux md with mdadm's defaults
    Md,
    /// md on dm-integrity without its journal, and with the partial parity log on RAID 5
    MdIntegrity,
}

impl Subject {
    pub fn is_linux(self) -> bool {
        matches!(self, Self::Md | Self::MdIntegrity)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Server {
    NbdServer,
    Nbdkit,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Level {
    Raid1,
    Raid5,
    Raid6,
}

impl Level {
    /// How many members there are, and how many members' worth of data they hold.
    fn geometry(self) -> (usize, u64) {
        match self {
            Self::Raid1 => (2, 1),
            Self::Raid5 => (4, 3),
            Self::Raid6 => (4, 2),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum State {
    Healthy,
    /// One member has failed
    Degraded,
    /// AES-256-XTS
    Encrypted,
    /// The rate of a rebuild, and a client's latency during one
    Rebuilding,
    /// An export that does no disk I/O
    Ceiling,
}

enum System {
    Cairn(Cairn),
    Linux(Linux),
}

pub struct Target {
    pub subject: Subject,
    pub state: State,
    system: System,
    size_bytes: u64,
    /// The disk that fails next, or that has failed.
    victim: usize,
    next_blank: usize,
    _disks: Lab,
}

impl Target {
    pub fn start(options: &Options, subject: Subject, level: Level, state: State) -> Self {
        let (members, data_members) = if state == State::Ceiling { (0, 1) } else { level.geometry() };
        let rebuilds =
            if state == State::Rebuilding { 2 * options.runs as usize * options.servers.len() } else { 0 };
        let share_bytes = options.size_bytes().div_ceil(data_members).next_multiple_of(MIB);
        let lab = Lab::new();
        let mut disks = lab.disks(members + rebuilds, share_bytes + share_bytes / 16 + MEMBER_OVERHEAD_BYTES);
        // Eight functions to a slot, so that the bus has room for many replacements.
        for (index, disk) in disks.iter_mut().enumerate() {
            *disk = disk.device_options(&format!("addr={:x}.{},multifunction=on", 4 + index / 8, index % 8));
        }
        let vm = Vm::new().cpu(FAIR_CPU).memory_mib(options.memory).disks(&disks);
        let vm = vm.nic(Nic::tap(link::TAP).mac(link::GUEST_MAC));
        let system = if subject.is_linux() {
            System::Linux(vm.linux())
        } else {
            System::Cairn(vm.append(&options.append).boot())
        };
        let size_bytes = options.size_bytes();
        let mut target =
            Self { subject, state, system, size_bytes, victim: 1, next_blank: members, _disks: lab };
        target.machine().timeout = SLOWEST_STEP;
        match &mut target.system {
            System::Cairn(cairn) => set_up_cairn(cairn, subject, level, state, size_bytes),
            System::Linux(linux) => set_up_linux(linux, subject, level, state, share_bytes),
        }
        target
    }

    pub fn machine(&mut self) -> &mut Machine {
        match &mut self.system {
            System::Cairn(cairn) => cairn,
            System::Linux(linux) => linux,
        }
    }

    pub fn serve_nbd(&mut self, server: Option<Server>, clients: u64) {
        if let System::Linux(linux) = &mut self.system {
            let device = linux_volume(self.state);
            // Each thread of each connection keeps a buffer, and 16 of 16 are too much for the machine.
            let nbdkit = format!("nbdkit --threads={}", (64 / clients).min(16));
            let start = match (self.state, server) {
                (State::Ceiling, _) => format!("{nbdkit} null {}", self.size_bytes),
                (_, Some(Server::Nbdkit)) => format!("{nbdkit} file {device}"),
                _ => format!(
                    "printf '[generic]\\nlistenaddr=0.0.0.0\\n[v]\\nexportname={device}\\nflush=true\\nfua=true\\n' >/etc/nbd
                     nbd-server -C /etc/nbd"
                ),
            };
            linux.sh(&format!("{STOP_SERVERS}\n{start}"));
        }
        self.connect();
    }

    /// As shelf 1, slot 1.
    pub fn serve_aoe(&mut self, mtu: u16) {
        match &mut self.system {
            System::Cairn(cairn) => {
                cairn.run(&format!("net set eth0 mtu={mtu}"));
                let _ = cairn.attempt("export remove v aoe", &[]);
                cairn.run("export add v aoe 1.1")
            }
            System::Linux(linux) => linux.sh(&format!(
                "{STOP_SERVERS}\nip link set eth0 mtu {mtu}\nvblade -s -b 64 1 1 eth0 {} >/dev/null 2>&1 &",
                linux_volume(self.state)
            )),
        };
    }

    /// nbdkit answers to any name.
    pub fn export(&self) -> &'static str {
        if self.state == State::Ceiling { "null" } else { "v" }
    }

    pub fn connect(&self) -> Nbd {
        wait_for("the NBD export", || {
            Nbd::connect(SocketAddr::from((link::GUEST_ADDRESS, NBD_PORT)), self.export()).ok()
        })
    }

    /// Puts one member out of the volume.
    pub fn fail_member(&mut self) {
        match &mut self.system {
            System::Cairn(cairn) => cairn.run(&format!("disk fail d{}", self.victim)),
            System::Linux(linux) => {
                let member = linux_member(self.subject, self.victim);
                linux.sh(&format!("mdadm /dev/md0 --fail {member}\nawait mdadm /dev/md0 --remove {member}"))
            }
        };
    }

    /// What must be done to a blank disk before [`rebuild`](Self::rebuild), and is not timed.
    pub fn prepare_replacement(&mut self) {
        if let System::Linux(linux) = &mut self.system {
            prepare_member(linux, self.subject, self.next_blank);
        }
    }

    /// Rebuilds the failed member onto the next blank disk, and returns when that is done.
    pub fn rebuild(&mut self) {
        match &mut self.system {
            System::Cairn(cairn) => {
                cairn.run(&format!("volume replace v d{} d{}", self.victim, self.next_blank));
                cairn.run("volume wait v");
                cairn.await_state("v", &["online"]);
            }
            System::Linux(linux) => drop(linux.sh(&format!(
                "mdadm /dev/md0 --add {}
                 until [ $(cat /sys/block/md0/md/degraded) = 0 ]; do mdadm --wait /dev/md0 || :; done",
                linux_member(self.subject, self.next_blank)
            ))),
        }
        (self.victim, self.next_blank) = (self.next_blank, self.next_blank + 1);
    }
}

fn set_up_cairn(cairn: &mut Cairn, subject: Subject, level: Level, state: State, size_bytes: u64) {
    cairn.run(&format!("net set eth0 ip={}", link::GUEST_PREFIX));
    let members: String = (0..level.geometry().0).map(|index| format!(" d{index}")).collect();
    let strip = if level == Level::Raid1 { "" } else { " strip=64k" };
    let checksums = if subject == Subject::CairnPlain { " checksums=off" } else { "" };
    let create = format!("volume create v {}{members} size={size_bytes}{strip}{checksums}", name(&level));
    match state {
        State::Ceiling => cairn.run(&format!("export null {size_bytes}")),
        State::Encrypted => cairn.run_with(&(create + " encrypt=on"), &[PASSPHRASE; 2]),
        _ => cairn.run(&create),
    };
    if state != State::Ceiling {
        cairn.run("export add v nbd");
    }
}

const STOP_SERVERS: &str = "while kill $(pidof nbd-server nbdkit vblade) 2>/dev/null; do sleep 0.2; done";

fn set_up_linux(linux: &mut Linux, subject: Subject, level: Level, state: State, share_bytes: u64) {
    linux.sh(&format!("ip address add {} dev eth0", link::GUEST_PREFIX));
    // With cookies, a client that overflows nbd-server's short backlog waits for its greeting for ever.
    linux.sh("echo 0 >/proc/sys/net/ipv4/tcp_syncookies");
    if state == State::Ceiling {
        return;
    }
    linux.sh("modprobe -a crc32c-intel aesni-intel raid1 raid456 dm-integrity dm-crypt");
    let count = level.geometry().0;
    (0..count).for_each(|index| prepare_member(linux, subject, index));
    let members: Vec<_> = (0..count).map(|index| linux_member(subject, index)).collect();
    let chunk = if level == Level::Raid1 { "" } else { "--chunk=64" };
    let log = if (subject, level) == (Subject::MdIntegrity, Level::Raid5) {
        "--consistency-policy=ppl"
    } else {
        ""
    };
    linux.sh(&format!(
        "mdadm --create /dev/md0 --run --assume-clean --level={} {chunk} {log} --size={}K -n {count} {}
         cd /sys/block/md0/md
         echo 10000000 >sync_speed_max
         [ ! -e stripe_cache_size ] || echo 2048 >stripe_cache_size",
        name(&level),
        share_bytes >> 10,
        members.join(" "),
    ));
    if state == State::Encrypted {
        linux.sh("cryptsetup open -q --type plain -c aes-xts-plain64 -s 512 --sector-size 4096 -d /dev/urandom /dev/md0 v");
    }
}

fn linux_volume(state: State) -> &'static str {
    if state == State::Encrypted { "/dev/mapper/v" } else { "/dev/md0" }
}

/// A shell word for the disk whose serial number is `dINDEX`.
fn linux_disk(index: usize) -> String {
    format!("/dev/$(grep -lx d{index} /sys/block/vd*/serial | cut -d/ -f4)")
}

fn linux_member(subject: Subject, index: usize) -> String {
    if subject == Subject::MdIntegrity { format!("/dev/mapper/i{index}") } else { linux_disk(index) }
}

fn prepare_member(linux: &mut Linux, subject: Subject, index: usize) {
    if subject == Subject::MdIntegrity {
        let disk = linux_disk(index);
        linux.sh(&format!(
            "integritysetup format -q --sector-size 4096 {disk}\nintegritysetup open --integrity-no-journal {disk} i{index}"
        ));
    }
}
