//! Disks written by each released format must open, whole, for ever.
//!
//! `tests/released` has one archive of seven disks for each. Never replace one. To add the present
//! format's, run this test with `CAIRN_SAVE_DISKS=FILE.tar.xz`.

use std::path::Path;

use cairn_tests::nbd::Request;
use cairn_tests::{Cairn, Disk, KIB, Lab, MIB, Vm, host};

/// The last is a key disk.
const DRIVES: usize = 7;
const PASSPHRASE: &str = "released";
/// Each volume, how it is made, and how much of it is written. Ciphertext does not compress.
const VOLUMES: &[(&str, &str, u64)] = &[
    ("concat", "concat d0 d1 size=2M", MIB),
    ("stripe", "raid0 d2 d3 size=2M strip=16k", MIB),
    ("mirror", "raid1 d4 d5 size=2M", MIB),
    ("four", "raid4 d0 d1 d5 size=2M strip=4k", MIB),
    ("five", "raid5 d2 d3 d4 d5 size=3M", MIB),
    ("six", "raid6 d0 d1 d2 d3 d4 d5 size=2M strip=128k", MIB),
    ("ten", "raid10 d0 d1 d4 d5 size=2M", MIB),
    ("fifty", "raid50 d0 d1 d2 d3 d4 d5 size=2M", MIB),
    ("sixty", "raid60 d0 d1 d2 d3 d4 d5 size=2M", MIB),
    ("mixed", "concat d5 size=2M", MIB),
    ("unchecked", "raid5 d1 d3 d5 size=2M checksums=off", MIB),
    ("secret", "raid1 d3 d5 size=2M encrypt=on memory=1M time=1", 8 * KIB),
];
const OBJECT_BYTES: u64 = 256 * KIB;

/// Each sector says whose it is.
fn text(name: &str, offset: u64, len: u64) -> Vec<u8> {
    (offset / 512..(offset + len) / 512)
        .flat_map(|sector| format!("{:511}\n", format!("{name} {sector}")).into_bytes())
        .collect()
}

fn write(cairn: &mut Cairn, export: &str, name: &str, offset: u64, len: u64) {
    cairn.nbd(export).call(Request::Write { offset, data: &text(name, offset, len), fua: true }).unwrap();
}

fn make(archive: &str) {
    let lab = Lab::new();
    let mut cairn = Vm::new().disks(&lab.disks(DRIVES, 64 * MIB)).boot();
    for (name, how, _) in VOLUMES {
        cairn.run_with(&format!("volume create {name} {how}"), &[PASSPHRASE; 2]);
        cairn.run(&format!("export add {name} nbd"));
    }
    write(&mut cairn, "mirror", "before", 0, OBJECT_BYTES);
    cairn.run_with("key add secret keydisk=d6", &[PASSPHRASE]);
    let lines = [
        "volume attach mixed raid5 d0 d1 d4",
        "volume wait mixed",
        "snapshot create mirror before size=4M",
        "export add before nbd",
        "volume create pool raid1 d2 d5 size=16M",
        "store create pool --yes",
        "group create pool",
        "object create pool/1 size=1g name=object",
        "export add object nbd",
    ];
    lines.into_iter().for_each(|line| drop(cairn.run(line)));
    write(&mut cairn, "object", "object", 0, OBJECT_BYTES);
    for &(name, _, len) in VOLUMES {
        write(&mut cairn, name, "old", 0, len);
        write(&mut cairn, name, name, 4 * KIB, len - 4 * KIB);
    }
    // The power goes with these still in the logs.
    VOLUMES.iter().for_each(|(name, ..)| write(&mut cairn, name, name, 0, 4 * KIB));
    cairn.kill();
    let files: Vec<String> = (0..DRIVES).map(|number| format!("d{number}.raw")).collect();
    let folder = lab.path("");
    let options = [
        "--create",
        "--xz",
        "--sparse",
        "--owner=0",
        "--group=0",
        "--file",
        archive,
        "--directory",
        folder.to_str().unwrap(),
    ];
    host("tar", &options.into_iter().chain(files.iter().map(String::as_str)).collect::<Vec<_>>());
}

fn open(archive: &Path) {
    let lab = Lab::new();
    host(
        "tar",
        &["--extract", "--file", archive.to_str().unwrap(), "--directory", lab.path("").to_str().unwrap()],
    );
    let disks: Vec<Disk> = (0..DRIVES)
        .rev()
        .map(|number| Disk::new(&format!("d{number}"), lab.path(&format!("d{number}.raw"))))
        .collect();
    let mut cairn = Vm::new().disks(&disks).boot();
    cairn.await_state("secret", &["online"]);
    cairn.run("volume lock secret");
    cairn.run_with("volume unlock secret", &[PASSPHRASE]);
    let all = || {
        VOLUMES
            .iter()
            .map(|&(name, _, len)| (name, len))
            .chain(["before", "object"].map(|name| (name, OBJECT_BYTES)))
    };
    let check = |cairn: &mut Cairn| {
        for (name, len) in all() {
            let mut expected = text(name, 0, len);
            expected.resize(expected.len() + 4096, 0);
            assert!(
                cairn.nbd(name).read(0, expected.len()).unwrap() == expected,
                "{name} in {}",
                archive.display()
            );
        }
    };
    check(&mut cairn);
    assert!(
        cairn
            .json("volume list")
            .members()
            .all(|volume| volume["state"] == "online" && volume["repaired"] == 0)
    );
    // Every volume that uses this drive can do without it, so parity is read too.
    cairn.break_disk(&disks[1]);
    check(&mut cairn);
}

#[test]
fn disks_of_every_release_open_whole() {
    if let Ok(archive) = std::env::var("CAIRN_SAVE_DISKS") {
        make(&archive);
    }
    let archives = std::fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("released")).unwrap();
    assert!(archives.map(|entry| open(&entry.unwrap().path())).count() > 0);
}
