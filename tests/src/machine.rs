//! One running QEMU.

use std::fs::{self, File};
use std::io;
use std::ops::{Deref, DerefMut};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::{LazyLock, mpsc};
use std::time::{Duration, Instant};

use cairn_host::qemu::escape;

use crate::qmp::Qmp;
use crate::{Console, Disk, ISCSI_PORT, Json, Lab, NBD_PORT, Nbd, object, wait_for};

/// A port on loopback that leads into the guest.
struct Forward {
    nic: usize,
    host: u16,
    guest: u16,
}

/// Dropping it is a power cut. If the test has failed, that prints the end of the console.
pub struct Machine {
    process: Child,
    console: Console,
    qmp: Option<Qmp>,
    forwards: Vec<Forward>,
    folder: Lab,
    pub started: Instant,
}

/// Starts a child that dies with this process, however that ends. Linux ties it to the *thread* that
/// started it, so one thread that never ends starts them all.
fn spawn_bound(mut command: Command) -> io::Result<Child> {
    type Job = (Command, mpsc::Sender<io::Result<Child>>);
    static SPAWNER: LazyLock<mpsc::Sender<Job>> = LazyLock::new(|| {
        let (jobs, queue) = mpsc::channel::<Job>();
        std::thread::spawn(move || {
            queue.iter().for_each(|(mut command, reply)| drop(reply.send(command.spawn())))
        });
        jobs
    });
    // SAFETY: `prctl` is a plain system call, which is safe between fork and exec.
    unsafe {
        command.pre_exec(|| match libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL) {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        });
    }
    let (reply, answer) = mpsc::channel();
    SPAWNER.send((command, reply)).expect("the thread never ends");
    answer.recv().expect("the thread answers")
}

impl Machine {
    #[track_caller]
    pub(crate) fn start(mut qemu: Command) -> Self {
        let folder = Lab::new();
        let socket = folder.path("qmp");
        qemu.args(["-S", "-qmp", &format!("unix:{},server=on,wait=on", escape(&socket))]);
        qemu.stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(File::create(folder.path("errors")).unwrap());
        let started = Instant::now();
        let mut process = spawn_bound(qemu).expect("QEMU is installed: `cargo xtask test` sees to that");
        let console = Console::new(process.stdin.take().unwrap(), process.stdout.take().unwrap());
        let mut machine = Self { process, console, qmp: None, forwards: Vec::new(), folder, started };
        let stream = wait_for("QEMU's monitor", || {
            assert!(machine.is_running(), "QEMU did not start");
            UnixStream::connect(&socket).ok()
        });
        machine.qmp = Some(Qmp::new(stream).expect("QEMU starts"));
        machine.forwards = parse_forwards(&machine.hmp("info usernet"));
        machine.qmp("cont", object! {});
        machine
    }

    pub fn try_qmp(&mut self, command: &str, arguments: Json) -> Result<Json, String> {
        self.qmp.as_mut().expect("it is connected").execute(command, arguments)
    }

    /// For example `qmp("set_link", object! { name: "net0", up: false })`.
    #[track_caller]
    pub fn qmp(&mut self, command: &str, arguments: Json) -> Json {
        self.try_qmp(command, arguments).expect(command)
    }

    /// Waits for a QMP event, and gives its data.
    #[track_caller]
    pub fn qmp_event(&mut self, name: &str) -> Json {
        self.qmp.as_mut().expect("it is connected").event(name).expect(name)
    }

    /// Runs a command of the human monitor.
    #[track_caller]
    pub fn hmp(&mut self, line: &str) -> String {
        self.qmp("human-monitor-command", object! { "command-line": line }).to_string()
    }

    /// Hot-plugs a disk. On a q35, a PCI one needs a root port, named by `bus=` in its device options.
    #[track_caller]
    pub fn plug(&mut self, disk: &Disk) {
        // The drive of a disk that was unplugged lingers for a moment.
        let added = wait_for("the old drive to go", || {
            Some(self.hmp(&format!("drive_add 0 {}", disk.drive())))
                .filter(|said| !said.contains("Duplicate ID"))
        });
        assert_eq!(added.trim(), "OK");
        assert_eq!(self.hmp(&format!("device_add {}", disk.device("ide.5"))), "");
    }

    /// Asks for a disk's removal. A SCSI disk goes at once, a PCI one when the guest lets it.
    #[track_caller]
    pub fn unplug(&mut self, disk: &Disk) {
        self.qmp("device_del", object! { id: format!("dev-{}", disk.id()) });
    }

    /// Takes the medium from under a disk: every command fails from now on.
    #[track_caller]
    pub fn break_disk(&mut self, disk: &Disk) {
        assert_eq!(self.hmp(&format!("drive_del {}", disk.id())), "");
    }

    /// One of QEMU's counters (`rd_bytes`, `wr_bytes`, `flush_operations`, ...), over all disks.
    pub fn disk_total(&mut self, counter: &str) -> u64 {
        let stats = self.qmp("query-blockstats", object! {});
        stats.members().map(|disk| disk["stats"][counter].as_u64().expect(counter)).sum()
    }

    /// The same counters, for one disk.
    pub fn disk_counter(&mut self, disk: &Disk, counter: &str) -> u64 {
        let stats = self.qmp("query-blockstats", object! {});
        // `==` between a short JSON string and a `String` is always false.
        let entry = stats
            .members()
            .find(|entry| entry["device"].as_str() == Some(&disk.id()))
            .expect("the disk is attached");
        entry["stats"][counter].as_u64().expect(counter)
    }

    /// The port on 127.0.0.1 that leads to `guest_port`, through the first NIC on the user network.
    #[track_caller]
    pub fn port(&self, guest_port: u16) -> u16 {
        self.port_on(self.forwards.iter().map(|forward| forward.nic).min().unwrap_or(0), guest_port)
    }

    #[track_caller]
    pub fn port_on(&self, nic: usize, guest_port: u16) -> u16 {
        let forward = self.forwards.iter().find(|forward| (forward.nic, forward.guest) == (nic, guest_port));
        forward.expect("the port is forwarded").host
    }

    pub fn nbd_uri(&self, export: &str) -> String {
        format!("nbd://127.0.0.1:{}/{export}", self.port(NBD_PORT))
    }

    pub fn iscsi_uri(&self, export: &str) -> String {
        format!("iscsi://127.0.0.1:{}/iqn.2026-12.local.cairn:{export}/0", self.port(ISCSI_PORT))
    }

    /// Connects, trying until the guest has its address and the export. So call this before giving
    /// [`nbd_uri`](Self::nbd_uri) to a program that tries only once.
    #[track_caller]
    pub fn nbd(&mut self, export: &str) -> Nbd {
        let address = ([127, 0, 0, 1], self.port(NBD_PORT)).into();
        wait_for(&format!("the NBD export {export}"), || {
            assert!(self.is_running(), "the machine has stopped");
            Nbd::connect(address, export).ok()
        })
    }

    /// The processor time that all of QEMU's threads have used.
    pub fn cpu_time(&self) -> Duration {
        let (mut clock, mut time) = (0, libc::timespec { tv_sec: 0, tv_nsec: 0 });
        // SAFETY: each call writes only the variable that it is given.
        let read = unsafe {
            libc::clock_getcpuclockid(self.process.id() as i32, &mut clock) == 0
                && libc::clock_gettime(clock, &mut time) == 0
        };
        assert!(read, "QEMU is running");
        Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
    }

    pub fn is_running(&mut self) -> bool {
        self.process.try_wait().expect("it is our child").is_none()
    }

    /// Waits for QEMU to end by itself, and gives the reason: `guest-shutdown` or `guest-reset`.
    #[track_caller]
    pub fn wait_for_exit(&mut self) -> String {
        let reason = self.qmp_event("SHUTDOWN")["reason"].to_string();
        wait_for("QEMU to end", || (!self.is_running()).then_some(()));
        self.console.last_words();
        reason
    }

    /// A power cut. What QEMU had written stays: for lost caches see [`Power`](crate::Power).
    pub fn kill(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

/// Reads `info usernet`: a line `Hub -1 (net0):` for each link, then one for each forward.
fn parse_forwards(table: &str) -> Vec<Forward> {
    let mut nic = 0;
    let parse = |line: &str| {
        if let Some((_, name)) = line.split_once("(net") {
            nic = name.trim_end_matches([')', ':']).parse().ok()?;
        }
        let fields: Vec<_> = line.split_whitespace().collect();
        fields.first().filter(|kind| kind.contains("HOST_FORWARD"))?;
        Some(Forward { nic, host: fields.get(3)?.parse().ok()?, guest: fields.get(5)?.parse().ok()? })
    };
    table.lines().filter_map(parse).collect()
}

impl Deref for Machine {
    type Target = Console;

    fn deref(&self) -> &Console {
        &self.console
    }
}

impl DerefMut for Machine {
    fn deref_mut(&mut self) -> &mut Console {
        &mut self.console
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let errors = fs::read_to_string(self.folder.path("errors")).unwrap_or_default();
            let errors: Vec<_> =
                errors.lines().filter(|line| !line.contains("waiting for connection")).collect();
            eprintln!("--- console ---\n{}\n--- QEMU ---\n{}", self.console.last_words(), errors.join("\n"));
        }
    }
}
