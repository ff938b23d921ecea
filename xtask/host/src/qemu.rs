//! The part of QEMU's command line that every use shares.

use std::fs::File;
use std::path::Path;
use std::process::Command;

pub const UEFI_FIRMWARE: &str = "/usr/share/ovmf/OVMF.fd";
pub const NBD_PORT: u16 = 10809;
pub const ISCSI_PORT: u16 = 3260;
pub const HTTP_PORT: u16 = 80;

/// Whether KVM can be opened, has the processor's help, and is not ruled out by `CAIRN_ACCEL=tcg`.
/// Some cloud machines offer a KVM without that help, which runs only guests that were made for it.
pub fn has_kvm() -> bool {
    let cpu = std::fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    !std::env::var("CAIRN_ACCEL").is_ok_and(|accelerator| accelerator.eq_ignore_ascii_case("tcg"))
        && cpu.split_whitespace().any(|flag| flag == "vmx" || flag == "svm")
        && File::options().read(true).write(true).open("/dev/kvm").is_ok()
}

/// A PC with one CPU and no devices. KVM is used when there is one.
pub fn command(machine: &str, cpu: &str, memory_mib: u32) -> Command {
    let mut qemu = Command::new("qemu-system-x86_64");
    if has_kvm() {
        qemu.args(["-accel", "kvm"]);
    }
    qemu.args(["-accel", "tcg", "-machine", machine, "-cpu", cpu, "-m", &memory_mib.to_string()]);
    qemu.args(["-nodefaults", "-display", "none"]);
    qemu
}

/// A path as the value of an option, where a single comma would begin the next one.
pub fn escape(path: &Path) -> String {
    path.to_string_lossy().replace(',', ",,")
}
