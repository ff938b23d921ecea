//! Builds the kernel that the command carries, unless `CAIRN_KERNEL` names one.

use std::env;
use std::path::PathBuf;

use anyhow::{Context, Result};
use cairn_host::kernel::{self, Profile};

const SOURCES: [&str; 7] = ["Cargo.toml", "Cargo.lock", "boot", "drivers", "kernel", "net", "raid"];

fn main() -> Result<()> {
    println!("cargo::rerun-if-env-changed=CAIRN_KERNEL");
    let elf = if env::var_os("CAIRN_KERNEL").is_some() {
        let elf = kernel::from_env()?;
        println!("cargo::rerun-if-changed={}", elf.display());
        elf
    } else {
        for source in SOURCES {
            println!("cargo::rerun-if-changed={}", kernel::workspace().join(source).display());
        }
        let profile = if env::var("PROFILE")? == "release" { Profile::Release } else { Profile::Dev };
        // The cargo that runs this script holds the lock on the usual target folder.
        kernel::build(profile, &PathBuf::from(env::var_os("OUT_DIR").context("cargo sets OUT_DIR")?))?
    };
    println!("cargo::rustc-env=CAIRN_EMBEDDED_KERNEL={}", elf.display());
    Ok(())
}
