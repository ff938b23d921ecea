//! The configuration as text that loads again.

use alloc::collections::BTreeSet;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use cairn_native::Plex;

use crate::label::record::DriveId;
use crate::shape::{Shape, height, organisation};
use crate::{Manager, Organisation, Tier};

/// In the largest unit that gives a whole number.
fn size(bytes: u64) -> String {
    let power = (bytes.trailing_zeros() / 10).min(4);
    format!("{}{}", bytes >> (10 * power), ["", "k", "m", "g", "t"][power as usize])
}

fn named(name: &str) -> String {
    if name.is_empty() { String::new() } else { format!(" name {name}") }
}

impl Manager {
    /// The drives and native volumes. Exports, settings and keys are not part of the language.
    pub fn dump_config(&self) -> String {
        let mut volumes = self.all_volumes();
        volumes.retain(|volume| volume.parent.is_none());
        volumes.sort_by_key(|volume| volume.name());
        let mut drives = self.missing_drives();
        drives.extend(self.0.drives.borrow().keys());
        let drives: BTreeSet<(usize, String, DriveId)> = drives
            .into_iter()
            .map(|drive| (self.drive_name(drive).len(), self.drive_name(drive), drive))
            .collect();
        let mut lines: Vec<String> = Vec::new();
        for (_, name, drive) in drives {
            let is_spare = self.database().drive(drive).is_some_and(|record| record.spare)
                && self.volumes_on(drive).is_empty();
            lines.push(format!(
                "drive {name} device {}{}",
                self.device_of(drive),
                if is_spare { " hotspare" } else { "" }
            ));
        }
        for volume in volumes {
            match self.shape(volume.id) {
                Some(shape) => self.dump_volume(
                    &mut lines,
                    &volume.name(),
                    &shape,
                    self.needs_layer(&volume, Tier::Crypt),
                ),
                None => lines.push(format!("# volume {} has none of its drives here", volume.name())),
            }
        }
        lines.into_iter().map(|line| line + "\n").collect()
    }

    /// The serial number if that finds the disk, since it is the same on any controller.
    fn device_of(&self, drive: DriveId) -> String {
        let serial = self.database().drive(drive).map(|record| record.serial.clone()).unwrap_or_default();
        let is_plain =
            !serial.is_empty() && serial.bytes().all(|byte| (b' '..=b'~').contains(&byte) && byte != b'"');
        let word = if serial.contains([' ', '#']) { format!("\"{serial}\"") } else { serial.clone() };
        match self.holder(drive) {
            Some(disk)
                if is_plain && self.find_disk(&serial).is_ok_and(|found| found.number == disk.number) =>
            {
                word
            }
            Some(disk) => disk.name.clone(),
            None if is_plain
                && self.find_disk(&serial).is_err()
                && self.missing_named(&serial) == Some(drive) =>
            {
                word
            }
            None => self.drive_name(drive),
        }
    }

    fn dump_volume(&self, lines: &mut Vec<String>, name: &str, shape: &Shape, encrypted: bool) {
        let layout = &shape.layout;
        let is_whole =
            shape.is_growing() || layout.plexes.iter().map(Plex::capacity).max() == Some(layout.size_bytes);
        lines.push(format!(
            "volume {name}{}{}{}",
            if is_whole { String::new() } else { format!(" size {}", size(layout.size_bytes)) },
            if layout.checksums { "" } else { " checksums off" },
            if encrypted { " encrypt on" } else { "" },
        ));
        for (number, plex) in layout.plexes.iter().enumerate() {
            let organisation = organisation(plex);
            let strip = if organisation == Organisation::Concat {
                String::new()
            } else {
                format!(" {}", size(plex.groups[0].strip_bytes.into()))
            };
            let groups =
                plex.stripe_bytes.map(|_| format!(" groups {}", plex.groups.len())).unwrap_or_default();
            lines.push(format!(
                "  plex{} org {organisation}{strip}{groups}",
                named(&shape.plex_names[number])
            ));
            for column in shape.columns().filter(|column| column.plex == number) {
                let subdisk = shape.heir(&column);
                lines.push(format!(
                    "    sd{} length {} drive {}",
                    named(&subdisk.name),
                    size(height(column.group)),
                    self.drive_name(subdisk.drive)
                ));
            }
        }
    }
}
