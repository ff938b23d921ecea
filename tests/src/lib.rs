//! The harness of the tests that boot the real image. Everything here panics when it fails.
//!
//! ```text
//! let lab = Lab::new();
//! let disks = lab.disks(2, 64 * MIB);                  // d0 and d1, on virtio
//! let mut cairn = Vm::new().disks(&disks).boot();
//! cairn.run("volume create v raid1 d0 d1");
//! cairn.run("export add v nbd");
//! cairn.nbd("v").write(0, &pattern(1, 0, 4096)).unwrap();
//! assert_eq!(cairn.json("volume show v")["state"], "online");
//! ```

pub mod aoe;
mod cairn;
mod console;
mod disk;
mod flaky;
mod guest;
mod linux;
mod machine;
mod manual;
pub mod nbd;
mod network;
mod qmp;
mod vm;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

pub use cairn::Cairn;
pub use cairn_host::qemu::{HTTP_PORT, ISCSI_PORT, NBD_PORT};
pub use console::Console;
pub use disk::{Bus, Disk, Lab};
pub use fastrand::Rng;
pub use flaky::{Faults, FlakyDisk, Power};
pub use guest::linux_guest;
pub use jzon::{JsonValue as Json, object};
pub use linux::{FAIR_CPU, Linux};
pub use machine::Machine;
pub use manual::Page;
pub use nbd::Nbd;
pub use network::{Link, Nic, USER_NET_GUEST, WireEnd, WirePort};
pub use vm::Vm;

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
pub const GIB: u64 = 1 << 30;
pub const TIB: u64 = 1 << 40;

/// How long anything may take before a test gives up on it. Generous, for busy machines.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// The kernel under test, built on first use. See `CAIRN_PROFILE` and `CAIRN_KERNEL`.
pub fn kernel() -> &'static Path {
    static KERNEL: LazyLock<PathBuf> =
        LazyLock::new(|| cairn_host::kernel::from_env().expect("the kernel builds"));
    &KERNEL
}

/// `quick`, or `long` when `CAIRN_SOAK=1`.
pub fn soak<T>(quick: T, long: T) -> T {
    if std::env::var("CAIRN_SOAK").is_ok_and(|value| value == "1") { long } else { quick }
}

/// Asks `check` until it gives something.
#[track_caller]
pub fn wait_for<T>(what: &str, mut check: impl FnMut() -> Option<T>) -> T {
    let (start, mut pause) = (Instant::now(), Duration::from_millis(5));
    loop {
        if let Some(found) = check() {
            return found;
        }
        assert!(start.elapsed() < PATIENCE, "gave up waiting for {what}");
        std::thread::sleep(pause);
        pause = (pause * 2).min(Duration::from_millis(250));
    }
}

/// The bytes at `offset` of an endless, seeded stream in which no two words are alike.
pub fn pattern(seed: u64, offset: u64, len: usize) -> Vec<u8> {
    let key = Rng::with_seed(seed).u64(..);
    let mut bytes = Vec::with_capacity(len + 16);
    for word in offset / 8..(offset + len as u64).div_ceil(8) {
        bytes.extend((word ^ key).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29).to_le_bytes());
    }
    bytes.drain(..offset as usize % 8);
    bytes.truncate(len);
    bytes
}

/// Runs a program on the host, for at most [`PATIENCE`]. Gives its output, or why it failed.
pub fn try_host(program: &str, arguments: &[&str]) -> anyhow::Result<String> {
    let program = cairn_host::find_program(program).unwrap_or(program.into());
    cairn_host::Run::read(
        Command::new("timeout").arg(PATIENCE.as_secs().to_string()).arg(program).args(arguments),
    )
}

/// Like [`try_host`], for a program that must succeed.
#[track_caller]
pub fn host(program: &str, arguments: &[&str]) -> String {
    match try_host(program, arguments) {
        Ok(output) => output,
        Err(error) => panic!("{error:#}"),
    }
}
