//! `cargo xtask`: the one way to build, run, test, measure and pack Cairn.

mod bench;

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;
use cairn_host::kernel::{self, Profile, cargo};
use cairn_host::packages::{self, BENCH, GUEST, IMAGE, QEMU, TESTS};
use cairn_host::run::RunOptions;
use cairn_host::{Run, image};
use clap::Parser;

/// Builds, runs, tests, measures and packs Cairn. CAIRN_PROFILE=dev gives a kernel that builds quickly.
#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Boots the appliance in QEMU, on demo disks unless others are given
    Run(RunOptions),
    /// Builds target/cairn/cairn.elf and target/cairn/cairn.img
    Image {
        /// Words for the image's kernel command line, such as ip=192.168.1.9/24
        #[arg(long, value_name = "WORDS")]
        append: Vec<String>,
    },
    /// Runs the lints, the host tests and the QEMU tests
    Test {
        /// Skips the lints, and runs only the tests whose names contain this
        filter: Option<String>,
    },
    /// Packs the `cairn` command, the image and the manual into an archive in target/cairn
    Dist,
    /// Checks formatting, and runs clippy
    Lint,
    /// Measures Cairn beside Linux, in turn on the same virtual machine
    Bench(bench::Options),
}

fn main() -> Result<()> {
    match Task::parse() {
        Task::Run(options) => {
            options.check()?;
            packages::ensure(&[QEMU])?;
            options.run(&build_kernel()?, &output_folder()?.join("demo"))
        }
        Task::Image { append } => build_image(&append).map(drop),
        Task::Test { filter } => test(filter),
        Task::Bench(options) => bench::run(options),
        Task::Dist => dist(),
        Task::Lint => lint(),
    }
}

fn output_folder() -> Result<PathBuf> {
    let folder = kernel::target_folder().join("cairn");
    fs::create_dir_all(&folder)?;
    Ok(folder)
}

fn build_kernel() -> Result<PathBuf> {
    let (built, elf) = (fs::read(kernel::from_env()?)?, output_folder()?.join("cairn.elf"));
    // Left alone when it is the same, so that what embeds it is not rebuilt.
    if !fs::read(&elf).is_ok_and(|old| old == built) {
        fs::write(&elf, built)?;
    }
    Ok(elf)
}

fn build_image(command_line: &[String]) -> Result<PathBuf> {
    image::check_command_line(command_line)?;
    packages::ensure(&[IMAGE])?;
    let elf = build_kernel()?;
    let img = elf.with_extension("img");
    image::write(&fs::read(&elf)?, command_line, &img)?;
    println!("{}\n{}", elf.display(), img.display());
    Ok(img)
}

fn dist() -> Result<()> {
    let img = build_image(&[])?;
    let elf = img.with_extension("elf");
    cargo().env("CAIRN_KERNEL", &elf).args(["build", "--release", "--locked", "--package=cairn"]).run()?;
    let name = format!("cairn-{}-x86_64-linux", env!("CARGO_PKG_VERSION"));
    let (stage, archive) = (tempfile::tempdir()?, output_folder()?.join(format!("{name}.tar.gz")));
    fs::create_dir(stage.path().join(&name))?;
    let mut copy = Command::new("cp");
    copy.current_dir(kernel::workspace()).args(["-R", "README.md", "LICENSE", "docs"]);
    copy.args([kernel::target_folder().join("release/cairn"), img, elf])
        .arg(stage.path().join(&name))
        .run()?;
    let mut tar = Command::new("tar");
    tar.current_dir(&stage)
        .args(["--owner=0", "--group=0", "--sort=name", "-czf"])
        .arg(&archive)
        .arg(name)
        .run()?;
    println!("{}", archive.display());
    Ok(())
}

fn lint() -> Result<()> {
    const STRICT: [&str; 2] = ["--", "--deny=warnings"];
    cargo().args(["fmt", "--all", "--check"]).run()?;
    // The `cairn` command is only checked here, so it needs no kernel to carry.
    cargo()
        .env("CAIRN_KERNEL", "/dev/null")
        .args(["clippy", "--workspace", "--all-targets"])
        .args(STRICT)
        .run()?;
    kernel::cargo_on_kernel("clippy", Profile::Dev).args(STRICT).run()?;
    // The fuzz targets are a workspace of their own. Checking them needs no libFuzzer.
    let fuzz = kernel::workspace().join("tests/fuzz");
    cargo().current_dir(&fuzz).args(["fmt", "--check"]).run()?;
    cargo().current_dir(&fuzz).args(["clippy", "--locked", "--no-default-features"]).args(STRICT).run()
}

fn test(filter: Option<String>) -> Result<()> {
    packages::ensure(&[QEMU, IMAGE, GUEST, BENCH, TESTS])?;
    // Linking the kernel takes only one core.
    let (elf, linted) = std::thread::scope(|scope| {
        let linting = scope.spawn(|| if filter.is_none() { lint() } else { Ok(()) });
        (build_kernel(), linting.join().expect("it only runs programs"))
    });
    let elf = linted.and(elf)?;
    let mut tests = cargo();
    tests.env("CAIRN_KERNEL", elf).args(["test", "--workspace", "--no-fail-fast", "--"]).args(filter);
    tests.args(cairn_tests::soak(None, Some("--include-ignored"))).run()
}
