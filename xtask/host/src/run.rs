//! Boots the appliance in QEMU, with its console on the terminal.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::net::{Ipv4Addr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::qemu::{self, HTTP_PORT, ISCSI_PORT, NBD_PORT};
use crate::{Run, image, packages};

const DEMO_VOLUME: &str = "demo";
/// Two for the mirror, and two to try things on.
const DEMO_DISKS: [&str; 4] = ["demo0", "demo1", "demo2", "demo3"];
const DEMO_DISK_BYTES: u64 = 4 << 30;
const DEMO_SET_UP_SECONDS: &str = "300";
/// The root bus has 31 free slots.
const MAX_DISKS: usize = 24;
const MAX_SERIAL_BYTES: usize = 20;

#[derive(clap::Args)]
pub struct RunOptions {
    /// Raw disk images or block devices. Each one's serial number is its file name without the extension
    #[arg(value_name = "DISK_FILE")]
    disks: Vec<PathBuf>,
    /// The machine's memory
    #[arg(long, value_name = "MIB", default_value_t = 512, value_parser = clap::value_parser!(u32).range(128..))]
    memory: u32,
    /// The port on 127.0.0.1 for NBD [default: 10809, or any free one]
    #[arg(long, value_name = "PORT")]
    nbd_port: Option<u16>,
    /// The port on 127.0.0.1 for iSCSI [default: 3260, or any free one]
    #[arg(long, value_name = "PORT")]
    iscsi_port: Option<u16>,
    /// The port on 127.0.0.1 for HTTP [default: 8080, or any free one]
    #[arg(long, value_name = "PORT")]
    http_port: Option<u16>,
    /// Words for the kernel command line
    #[arg(long, value_name = "WORDS")]
    append: Vec<String>,
    /// More arguments for QEMU
    #[arg(last = true)]
    qemu: Vec<String>,
}

impl RunOptions {
    /// Finds mistakes before anything is built or installed.
    pub fn check(&self) -> Result<()> {
        image::check_command_line(&self.append)?;
        ensure!(self.disks.len() <= MAX_DISKS, "at most {MAX_DISKS} disks can be attached");
        let mut seen = BTreeSet::new();
        for disk in &self.disks {
            let name = disk.display();
            let hint = || format!("cannot open {name} (`truncate -s 1G FILE` makes a blank disk)");
            File::options().read(true).write(true).open(disk).with_context(hint)?;
            ensure!(seen.insert(disk.canonicalize()?), "{name} is given twice");
        }
        Ok(())
    }

    /// `demo_folder` is used, and if need be made, when no disks were given.
    pub fn run(&self, kernel: &Path, demo_folder: &Path) -> Result<()> {
        packages::ensure(&[packages::QEMU])?;
        let is_demo = self.disks.is_empty();
        if is_demo && !demo_folder.exists() {
            self.make_demo(kernel, demo_folder)?;
        }
        let disks = if is_demo { demo_disks(demo_folder) } else { self.disks.clone() };
        let mut qemu = self.machine(kernel, &disks)?;
        let held = [
            listen(self.nbd_port, NBD_PORT)?,
            listen(self.iscsi_port, ISCSI_PORT)?,
            listen(self.http_port, 8080)?,
        ];
        let [nbd, iscsi, http] = held.map(|(_, port)| port);
        let forwards = [(nbd, NBD_PORT), (iscsi, ISCSI_PORT), (http, HTTP_PORT)]
            .map(|(host, guest)| format!(",hostfwd=tcp:127.0.0.1:{host}-:{guest}"));
        qemu.args(["-netdev", &format!("user,id=net,restrict=on{}", forwards.concat())]);
        qemu.args(["-device", "virtio-net-pci,netdev=net,romfile=", "-serial", "mon:stdio"]);
        qemu.args(["-append", &image::check_command_line(&self.append)?]).args(&self.qemu);
        if is_demo {
            println!("The demo disks are in {}. Delete that folder to start afresh.", demo_folder.display());
        }
        println!("NBD:   nbdinfo nbd://127.0.0.1:{nbd}/{}", if is_demo { DEMO_VOLUME } else { "EXPORT" });
        println!("iSCSI: 127.0.0.1:{iscsi}, after `export add NAME iscsi`");
        println!("HTTP:  http://127.0.0.1:{http}/, after `http enable`");
        println!("Type `help` for the commands, and `shutdown` to stop. Ctrl-A then X pulls the plug.\n");
        qemu.run().context("QEMU stopped with an error")
    }

    fn machine(&self, kernel: &Path, disks: &[PathBuf]) -> Result<Command> {
        let mut qemu = qemu::command("q35", "max", self.memory);
        qemu.arg("-kernel").arg(kernel).args(["-device", "virtio-rng-pci"]);
        for (index, (disk, serial)) in disks.iter().zip(serials(disks)).enumerate() {
            // An absolute path cannot be mistaken for one of QEMU's `protocol:` names.
            let file = qemu::escape(&std::path::absolute(disk)?);
            qemu.args([
                "-drive",
                &format!("if=none,id=d{index},format=raw,discard=unmap,werror=report,file={file}"),
            ]);
            qemu.args(["-device", &format!("virtio-blk-pci,drive=d{index},serial={serial}")]);
        }
        Ok(qemu)
    }

    /// Has the appliance itself make a mirror and export it. The folder appears only once that is done.
    fn make_demo(&self, kernel: &Path, folder: &Path) -> Result<()> {
        let parent = folder.parent().context("the demo folder needs a name")?;
        fs::create_dir_all(parent).with_context(|| format!("cannot make {}", parent.display()))?;
        let work = tempfile::tempdir_in(parent)?;
        let disks = demo_disks(work.path());
        disks.iter().try_for_each(|disk| File::create(disk)?.set_len(DEMO_DISK_BYTES))?;
        let [first, second, ..] = DEMO_DISKS;
        let commands = [
            format!("volume create {DEMO_VOLUME} raid1 {first} {second}"),
            format!("export add {DEMO_VOLUME} nbd"),
        ];
        println!("Making demo disks, with:\n  {}", commands.join("\n  "));
        let script = tempfile::NamedTempFile::new()?;
        fs::write(&script, commands.join("\r") + "\rshutdown\r")?;
        let qemu = self.machine(kernel, &disks)?;
        let mut bounded = Command::new("timeout");
        bounded.args(["--foreground", DEMO_SET_UP_SECONDS]).arg(qemu.get_program()).args(qemu.get_args());
        let output = bounded.args(["-no-reboot", "-serial", "stdio"]).stdin(script.reopen()?).output()?;
        let [said, complaint] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
        let succeeded = said.lines().filter(|line| line.trim() == "ok").count() >= commands.len();
        ensure!(
            succeeded && !said.contains("error: "),
            "the demo volume could not be made:\n{said}{complaint}"
        );
        Ok(fs::rename(work.path(), folder)?)
    }
}

fn demo_disks(folder: &Path) -> Vec<PathBuf> {
    DEMO_DISKS.iter().map(|name| folder.join(format!("{name}.raw"))).collect()
}

/// File names, cut down to what a virtio serial number can hold, and numbered where they then clash.
pub fn serials(disks: &[PathBuf]) -> Vec<String> {
    let mut serials = Vec::new();
    for disk in disks {
        let stem = disk.file_stem().unwrap_or_default().to_string_lossy();
        let stem = stem.replace(|c: char| !c.is_ascii_alphanumeric() && c != '-', "_");
        let suffixes = [String::new()].into_iter().chain((2..).map(|number| format!("-{number}")));
        let mut candidates =
            suffixes.map(|suffix| format!("{stem:.*}{suffix}", MAX_SERIAL_BYTES - suffix.len()));
        let is_new =
            |serial: &String| !serials.iter().any(|taken: &String| taken.eq_ignore_ascii_case(serial));
        serials.push(candidates.find(is_new).expect("numbers do not run out"));
    }
    serials
}

/// Holds a free port on loopback: the one asked for, or else the usual one, or else any.
fn listen(asked: Option<u16>, usual: u16) -> Result<(TcpListener, u16)> {
    let bind = |port| TcpListener::bind((Ipv4Addr::LOCALHOST, port));
    let listener = match asked {
        Some(port) => bind(port).with_context(|| format!("cannot listen on port {port}"))?,
        None => bind(usual).or_else(|_| bind(0))?,
    };
    let port = listener.local_addr()?.port();
    Ok((listener, port))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn serial_numbers_are_short_plain_and_distinct() {
        let long = "abcdefghijklmnopqrstuvwxyz";
        let disks = ["a/d.raw", "b/D.img", "my disk,é.raw", long, &format!("{long}2")].map(PathBuf::from);
        assert_eq!(
            serials(&disks),
            ["d", "D-2", "my_disk__", "abcdefghijklmnopqrst", "abcdefghijklmnopqr-2"]
        );
    }
}
