//! `cairn`: carries the kernel, and reads the appliance's disks with the appliance's own engine.

mod extract;
mod file_disk;
mod image;
mod inspect;
mod offline;
mod progress;

use std::path::PathBuf;
use std::process::ExitCode;
use std::{env, fs};

use anyhow::{Context, Result};
use cairn_host::run::RunOptions;
use clap::Parser;

static KERNEL: &[u8] = include_bytes!(env!("CAIRN_EMBEDDED_KERNEL"));

/// Cairn is a storage appliance in one bootable image. This command carries it.
#[derive(Parser)]
#[command(name = "cairn", version)]
enum Command {
    /// Boots the appliance in QEMU, on demo disks unless others are given
    Run(RunOptions),
    /// Writes the bootable image, for a USB stick, a disk or a CD
    Image(image::Options),
    /// Shows what is on member disks, and verifies it. Never writes to them
    Inspect(inspect::Options),
    /// Copies a volume out of member disks. Never writes to them
    Extract(extract::Options),
}

/// The exit status, short of an error (1) or a mistake in the arguments (2).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Verdict {
    Sound = 0,
    /// Members are missing or damaged, or something could not be verified.
    NeedsAttention = 3,
    /// Some data cannot be read.
    DataLost = 4,
}

fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Run(options) => run(&options).map(|()| Verdict::Sound),
        Command::Image(options) => image::write(&options).map(|()| Verdict::Sound),
        Command::Inspect(options) => inspect::run(&options),
        Command::Extract(options) => extract::run(&options),
    };
    outcome.map_or_else(
        |error| {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        },
        |verdict| ExitCode::from(verdict as u8),
    )
}

fn run(options: &RunOptions) -> Result<()> {
    options.check()?;
    let kernel = tempfile::NamedTempFile::with_prefix("cairn-kernel-")?;
    fs::write(&kernel, KERNEL)?;
    let data = env::var_os("XDG_DATA_HOME").map(PathBuf::from).filter(|folder| folder.is_absolute());
    let data =
        data.or_else(|| Some(env::home_dir()?.join(".local/share"))).context("there is no home folder")?;
    options.run(kernel.path(), &data.join("cairn/demo"))
}
