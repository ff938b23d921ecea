//! The system packages that each job needs, and their installation on Debian and Ubuntu.

use std::io::{self, IsTerminal};
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};

use crate::{Run, find_program};

/// A Debian package, and a program (or an absolute path) that shows that it is there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Package(pub &'static str, pub &'static str);

pub const QEMU: &[Package] = &[Package("qemu-system-x86", "qemu-system-x86_64")];

pub const IMAGE: &[Package] = &[
    Package("grub-common", "grub-mkrescue"),
    Package("grub-pc-bin", "/usr/lib/grub/i386-pc/boot_hybrid.img"),
    Package("grub-efi-amd64-bin", "/usr/lib/grub/x86_64-efi/multiboot2.mod"),
    Package("xorriso", "xorriso"),
    Package("mtools", "mformat"),
];

/// What building the Linux guest takes.
pub const GUEST: &[Package] =
    &[Package("cpio", "cpio"), Package("kmod", "depmod"), Package("xz-utils", "xz")];

pub const BENCH: &[Package] =
    &[Package("fio", "fio"), Package("iproute2", "ip"), Package("util-linux", "unshare")];

/// The real clients and references that tests run, beyond all of the above.
pub const TESTS: &[Package] = &[
    Package("chromium", "chromium"),
    Package("curl", "curl"),
    Package("e2fsprogs", "mke2fs"),
    Package("ipxe-qemu", "/usr/lib/ipxe/qemu/efi-e1000.rom"),
    Package("libiscsi-bin", "iscsi-inq"),
    Package("libnbd-bin", "nbdcopy"),
    Package("libnetsnmptrapd40", "/usr/lib/x86_64-linux-gnu/libnetsnmptrapd.so.40"),
    Package("openssl", "openssl"),
    Package("ovmf", crate::qemu::UEFI_FIRMWARE),
    Package("qemu-block-extra", "/usr/lib/x86_64-linux-gnu/qemu/block-iscsi.so"),
    Package("qemu-utils", "qemu-img"),
    Package("snmp", "snmpwalk"),
];

impl Package {
    fn is_present(&self) -> bool {
        if self.1.starts_with('/') { Path::new(self.1).exists() } else { find_program(self.1).is_some() }
    }
}

fn missing(lists: &[&[Package]]) -> Vec<&'static str> {
    lists.concat().iter().filter(|package| !package.is_present()).map(|package| package.0).collect()
}

/// Installs whichever of these are missing, asking first if there is a terminal to ask on.
pub fn ensure(lists: &[&[Package]]) -> Result<()> {
    let names = missing(lists).join(" ");
    if names.is_empty() {
        return Ok(());
    }
    if find_program("apt-get").is_none() {
        bail!("install these packages first (the names are Debian's): {names}");
    }
    let by_hand = format!("run `apt-get install {names}` as root, and try again");
    if io::stdin().is_terminal() {
        eprint!("These packages are missing: {names}\nInstall them with apt-get? [Y/n] ");
        let mut answer = String::new();
        let answered = io::stdin().read_line(&mut answer)? > 0;
        let agreed = answered && matches!(answer.trim().to_ascii_lowercase().as_str(), "" | "y" | "yes");
        ensure!(agreed, "nothing was installed: {by_hand}");
    } else {
        eprintln!("Installing {names}");
    }
    install(lists).context(by_hand)
}

fn install(lists: &[&[Package]]) -> Result<()> {
    update_lists()?;
    // On Debian 12 the emulator conflicts with a backported qemu-utils, and removes it. So it goes in
    // alone, and what is missing is worked out again afterwards.
    let had_utilities = find_program("qemu-img").is_some();
    let install = |names: &[&str]| match names {
        [] => Ok(()),
        _ => apt_get()?.args(["install", "--yes", "--no-install-recommends"]).args(names).run(),
    };
    if lists.contains(&QEMU) {
        install(&missing(&[QEMU]))?;
    }
    let mut names = missing(lists);
    if had_utilities && find_program("qemu-img").is_none() {
        names.push("qemu-utils");
    }
    install(&names)?;
    let names = missing(lists);
    ensure!(names.is_empty(), "still missing after installation: {}", names.join(" "));
    Ok(())
}

/// Fetches apt's lists of packages, which a new machine has none of.
pub fn update_lists() -> Result<()> {
    // One unreachable source fails the update, yet leaves the other lists usable.
    if let Err(error) = apt_get()?.arg("update").run() {
        eprintln!("warning: {error:#}");
    }
    Ok(())
}

fn apt_get() -> Result<Command> {
    let mut command = if Command::new("id").arg("-u").read()?.trim() == "0" {
        Command::new("env")
    } else {
        let mut sudo = Command::new(find_program("sudo").context("this is not root, and there is no sudo")?);
        sudo.arg("env");
        sudo
    };
    command.args(["DEBIAN_FRONTEND=noninteractive", "apt-get", "-q", "-o", "DPkg::Lock::Timeout=300"]);
    // Our own input may be a script for the appliance's console.
    command.stdin(std::process::Stdio::null()).stdout(io::stderr());
    Ok(command)
}
