//! Sets that other tools made, from the folder that `CAIRN_FOREIGN_SETS` names: a `sets.json` that
//! describes them, and an archive of raw disks for each.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use jzon::JsonValue;

use crate::{Expect, Fixture, Image};

impl Image {
    /// Skips the holes, since some disks are 160 GB of almost nothing.
    pub fn load(path: &Path, serial: &str) -> Self {
        let file = File::open(path).expect("the image exists");
        let size = file.metadata().expect("the image has a size").len();
        let seek = |offset: u64, what| {
            // SAFETY: the descriptor is open, and seeking touches no memory.
            let found = unsafe { libc::lseek(file.as_raw_fd(), offset as i64, what) };
            u64::try_from(found).ok()
        };
        let (mut image, mut offset) =
            (Self { serial: serial.into(), size, sector_bytes: 512, ..Self::default() }, 0);
        while let Some(start) = seek(offset, libc::SEEK_DATA) {
            offset = seek(start, libc::SEEK_HOLE).unwrap_or(size);
            let mut bytes = vec![0; (offset - start) as usize];
            file.read_exact_at(&mut bytes, start).expect("the image can be read");
            image.extents.insert(start, bytes);
        }
        image
    }
}

fn load(folder: &Path, entry: &JsonValue) -> Fixture {
    let text = |value: &JsonValue| value.as_str().map(String::from);
    let number = |value: &JsonValue| value.as_u64().unwrap_or(0);
    let unpacked = tempfile::tempdir().expect("there is a temporary folder");
    let mut tar = Command::new("tar");
    tar.arg("xf").arg(folder.join(entry["archive"].to_string())).arg("-C").arg(unpacked.path());
    assert!(tar.status().expect("tar runs").success(), "{tar:?}");
    let disks = entry["members"].members().zip(entry["serials"].members()).map(|(file, serial)| Image {
        sector_bytes: number(&entry["sector_size"]) as u32,
        stale: entry["stale"].members().any(|stale| stale == file),
        ..Image::load(&unpacked.path().join(file.to_string()), &serial.to_string())
    });
    let ranges =
        entry["ranges"].members().map(|it| (number(&it[0]), number(&it[1]) as usize, it[2].to_string()));
    let partitions =
        entry["partitions"].members().map(|it| (number(&it[0]) as u32, number(&it[1]), number(&it[2])));
    let encrypted = entry["format"].to_string().starts_with("luks");
    Fixture {
        name: entry["name"].to_string(),
        format: if encrypted { "luks".into() } else { entry["format"].to_string() },
        level: if encrypted { Some("crypt".into()) } else { text(&entry["level"]) },
        set_name: text(&entry["set_name"]),
        disks: disks.collect(),
        may_miss: number(&entry["may_miss"]) as usize,
        passphrase: text(&entry["passphrase"]),
        expect: match entry["expect"].as_str() {
            Some("activate") => Expect::Activate,
            Some("identify only") => Expect::Identify,
            Some("refuse") => Expect::Refuse,
            other => panic!("unknown outcome {other:?}"),
        },
        size: number(&entry["size"]),
        ranges: ranges.collect(),
        partitions: partitions.collect(),
    }
}

/// Unpacks each set when it is reached, and only those whose names are `wanted`. Empty if the
/// variable is not set.
pub fn from_environment(wanted: impl Fn(&str) -> bool) -> impl Iterator<Item = Fixture> {
    let folder = std::env::var_os("CAIRN_FOREIGN_SETS").map(PathBuf::from);
    let entries = folder.into_iter().flat_map(|folder| {
        let text =
            std::fs::read_to_string(folder.join("sets.json")).expect("CAIRN_FOREIGN_SETS has a sets.json");
        let entries: Vec<JsonValue> =
            jzon::parse(&text).expect("sets.json is JSON").members().cloned().collect();
        entries.into_iter().map(move |entry| (folder.clone(), entry))
    });
    entries
        .filter(move |(_, entry)| wanted(&entry["name"].to_string()))
        .map(|(folder, entry)| load(&folder, &entry))
}
