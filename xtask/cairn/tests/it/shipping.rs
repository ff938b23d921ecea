//! The two ways to get the command. Each makes a release build, so they run only with `CAIRN_SOAK=1`.

use std::fs;
use std::path::Path;

use cairn_host::Run;
use cairn_host::kernel::{cargo, target_folder, workspace};
use cairn_tests::{Disk, Lab, MIB, Vm, host};

use crate::{Outcome, assert_holds, command_at};

/// `program` boots its own kernel, reads what that wrote, and writes an image that boots.
fn works_alone(lab: &Lab, program: &Path) {
    let run = |arguments: &str, input| {
        Outcome::of(&mut command_at(program, lab, &arguments.replace(' ', "|"), input))
    };
    lab.disks(2, 40 * MIB);
    run(
        "run d0.raw d1.raw --nbd-port 0 --iscsi-port 0 --http-port 0",
        "volume create v raid1 d0 d1 size=8M\rshutdown\r",
    )
    .expect(0, "Volume v is online");
    run("inspect d0.raw d1.raw", "").expect(0, "v: no fault was found");
    run("extract d1.raw --output copy", "").expect(0, "Wrote copy");
    assert_holds(&lab.path("copy"), &vec![0; 8 << 20]);
    run("image --output stick", "").expect(0, "Wrote");
    assert_boots(&lab.path("stick"));
}

fn assert_boots(image: &Path) {
    let stick = Disk::new("stick", image).device_options("bootindex=0");
    assert_eq!(Vm::new().no_kernel().disk(&stick).boot().json("disk list")[0]["state"], "boot");
}

#[test]
#[ignore = "a release build"]
fn the_archive_works_outside_the_checkout() {
    let (lab, name) = (Lab::new(), format!("cairn-{}-x86_64-linux", env!("CARGO_PKG_VERSION")));
    cargo().args(["xtask", "dist"]).run().unwrap();
    let archive = target_folder().join(format!("cairn/{name}.tar.gz"));
    host("tar", &["-xf", archive.to_str().unwrap(), "-C", lab.path("").to_str().unwrap()]);
    let unpacked = lab.path(&name);
    works_alone(&lab, &unpacked.join("cairn"));
    assert_boots(&unpacked.join("cairn.img"));
    assert!(fs::read_to_string(unpacked.join("docs/install.md")).unwrap().contains("cairn extract"));
}

/// This installs the last commit, not the working tree.
#[test]
#[ignore = "a release build, with a kernel of its own"]
fn cargo_installs_it_from_git() {
    let (lab, url) = (Lab::new(), format!("file://{}", workspace().display()));
    let mut install = cargo();
    install.current_dir(lab.path("")).env_remove("CAIRN_KERNEL");
    install
        .args(["install", "--locked", "--git", &url, "cairn", "--root"])
        .arg(lab.path("root"))
        .run()
        .unwrap();
    works_alone(&lab, &lab.path("root/bin/cairn"));
}
