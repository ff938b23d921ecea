//! The cable to the machine under test: a tap device, in a network namespace that nothing else is in.

use std::path::Path;
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result};
use cairn_host::{Run, find_program};

pub const TAP: &str = "tap0";
pub const GUEST_ADDRESS: [u8; 4] = [192, 0, 2, 2];
pub const GUEST_PREFIX: &str = "192.0.2.2/24";
pub const GUEST_MAC: &str = "52:54:00:00:00:01";
const HOST_PREFIX: &str = "192.0.2.1/24";
const OUTER_NAMESPACE: &str = "CAIRN_BENCH_OUTER_NAMESPACE";
const NAMESPACE: &str = "/proc/self/ns/net";

/// Whether this process is the one that [`rerun_in_namespace`] started.
pub fn is_private() -> Result<bool> {
    let current = fs::read_link(NAMESPACE)?;
    Ok(env::var_os(OUTER_NAMESPACE).is_some_and(|outer| outer != current))
}

pub fn rerun_in_namespace(kernel: &Path) -> Result<()> {
    let mut unshare = Command::new("unshare");
    // SAFETY: the call has no arguments and cannot fail.
    if unsafe { libc::geteuid() } != 0 {
        unshare.arg("--map-root-user");
    }
    unshare.arg("--net").arg(env::current_exe()?).args(env::args_os().skip(1));
    unshare.env(OUTER_NAMESPACE, fs::read_link(NAMESPACE)?).env("CAIRN_KERNEL", kernel).run()
}

pub fn create() -> Result<()> {
    let ip = find_program("ip").context("there is no `ip` command")?;
    // TCP keeps to the guest's MTU, so the host's can stay at the largest.
    let steps = [
        format!("tuntap add {TAP} mode tap"),
        format!("address add {HOST_PREFIX} dev {TAP}"),
        format!("link set {TAP} mtu 9000 up"),
    ];
    steps.iter().try_for_each(|step| Command::new(&ip).args(step.split(' ')).run())
}
