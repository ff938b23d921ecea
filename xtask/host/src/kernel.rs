//! Builds the kernel from this checkout.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, bail};

use crate::Run;

const BINARY: &str = "cairn-metal";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Profile {
    /// Optimised as a whole. This is the product.
    Release,
    /// Incremental and quick to build, with debug assertions and overflow checks.
    Dev,
}

impl Profile {
    /// What `CAIRN_PROFILE` asks for.
    pub fn from_env() -> Result<Self> {
        match env::var("CAIRN_PROFILE").unwrap_or_default().to_ascii_lowercase().as_str() {
            "" | "release" => Ok(Self::Release),
            "dev" => Ok(Self::Dev),
            other => bail!("CAIRN_PROFILE is {other:?}: use dev or release"),
        }
    }
}

/// The root of the checkout that this was compiled from.
pub fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().nth(2).expect("this crate is two folders down")
}

pub fn target_folder() -> PathBuf {
    workspace().join(env::var_os("CARGO_TARGET_DIR").unwrap_or("target".into()))
}

/// Cargo, at the root of the checkout.
pub fn cargo() -> Command {
    let mut cargo = Command::new(env::var_os("CARGO").unwrap_or("cargo".into()));
    // What an outer cargo set for the program that it ran would make this one rebuild things.
    let outer = [
        "CARGO_PKG_",
        "CARGO_MANIFEST_",
        "CARGO_CFG_",
        "CARGO_FEATURE_",
        "OUT_DIR",
        "RUSTC_WORKSPACE_WRAPPER",
    ];
    for (name, _) in env::vars_os() {
        if outer.iter().any(|prefix| name.to_string_lossy().starts_with(prefix)) {
            cargo.env_remove(name);
        }
    }
    cargo.current_dir(workspace());
    cargo
}

/// Cargo's `subcommand` on the kernel binary alone: beside other packages it would inherit `std`.
pub fn cargo_on_kernel(subcommand: &str, profile: Profile) -> Command {
    let mut cargo = cargo();
    cargo.args([subcommand, "--package=cairn-kernel", "--features=bare-metal", "--bin", BINARY]);
    cargo.arg(match profile {
        Profile::Release => "--profile=kernel",
        // A profile of its own would not share the dev profile's macros and build scripts.
        Profile::Dev => "--config=profile.dev.panic='abort'",
    });
    // Flags meant for the host, such as `target-cpu=native`, would make an image that crashes elsewhere.
    cargo.env("CARGO_ENCODED_RUSTFLAGS", "").env_remove("CARGO_BUILD_TARGET");
    cargo
}

/// Gives the ELF file, inside `target`.
pub fn build(profile: Profile, target: &Path) -> Result<PathBuf> {
    if !cfg!(all(target_arch = "x86_64", target_os = "linux")) {
        bail!("the kernel builds only on x86-64 Linux");
    }
    cargo_on_kernel("rustc", profile)
        .arg("--target-dir")
        .arg(target)
        .args(["--", "-Crelocation-model=static"])
        .run()?;
    Ok(target.join(if profile == Profile::Dev { "debug" } else { "kernel" }).join(BINARY))
}

/// The file that `CAIRN_KERNEL` names, or else a build in the profile that `CAIRN_PROFILE` names.
pub fn from_env() -> Result<PathBuf> {
    match env::var_os("CAIRN_KERNEL") {
        Some(file) => Ok(workspace().join(file)),
        None => build(Profile::from_env()?, &target_folder()),
    }
}
