//! A file or block device as a disk that is never written: writes stay in memory.

use std::collections::{BTreeMap, VecDeque};
use std::fs::File;
use std::io::{Seek, SeekFrom};
use std::os::unix::fs::{FileExt, FileTypeExt};
use std::path::Path;

use anyhow::{Result, ensure};
use cairn_block::{Ccb, CcbDone, Disk, DiskInfo, DiskOp, Instant, IoError, MAX_TRANSFER, SECTOR};

/// Replaying a log takes a small part of this. Only repairs to a ruined member could take more, and
/// that member then drops out.
const MAX_OVERLAY_SECTORS: usize = (512 << 20) / SECTOR;

pub struct FileDisk {
    /// Open for reading only.
    file: File,
    info: DiskInfo,
    overlay: BTreeMap<u64, Box<[u8; SECTOR]>>,
    done: VecDeque<CcbDone>,
}

impl FileDisk {
    pub fn open(path: &Path, serial: String) -> Result<Self> {
        let kind = path.metadata()?.file_type();
        ensure!(kind.is_file() || kind.is_block_device(), "it is neither a file nor a block device");
        let mut file = File::open(path)?;
        let info = DiskInfo {
            bus: "file",
            location: path.display().to_string(),
            model: "file".into(),
            serial,
            size_bytes: file.seek(SeekFrom::End(0))? / SECTOR as u64 * SECTOR as u64,
            logical_sector_bytes: SECTOR as u32,
            physical_sector_bytes: SECTOR as u32,
            max_transfer_bytes: MAX_TRANSFER as u32,
            max_segments: u16::MAX,
            ..DiskInfo::default()
        };
        Ok(Self { file, info, overlay: BTreeMap::new(), done: VecDeque::new() })
    }

    fn execute(&mut self, ccb: &Ccb) -> Result<(), IoError> {
        let mut first = ccb.span.offset / SECTOR as u64;
        for segment in &ccb.segments {
            let sectors = first..first + (segment.len() / SECTOR) as u64;
            if ccb.op == DiskOp::Read {
                let mut bytes = segment.write();
                let overlaid = self.overlay.range(sectors.clone());
                // A repair must be able to cover a bad sector.
                if overlaid.clone().count() < bytes.len() / SECTOR {
                    self.file.read_exact_at(&mut bytes, first * SECTOR as u64).map_err(|_| IoError::Media)?;
                }
                overlaid
                    .for_each(|(sector, data)| bytes.as_chunks_mut().0[(sector - first) as usize] = **data);
            } else if self.overlay.len() < MAX_OVERLAY_SECTORS {
                self.overlay
                    .extend(sectors.clone().zip(segment.read().as_chunks().0.iter().copied().map(Box::new)));
            } else {
                return Err(IoError::NoSpace);
            }
            first = sectors.end;
        }
        Ok(())
    }
}

impl Disk for FileDisk {
    fn info(&self) -> DiskInfo {
        self.info.clone()
    }

    fn submit(&mut self, ccb: Ccb, _: Instant) -> Result<(), Ccb> {
        let result = self.execute(&ccb);
        self.done.push_back(CcbDone { tag: ccb.tag, result });
        Ok(())
    }

    fn poll(&mut self, _: Instant) -> Option<CcbDone> {
        self.done.pop_front()
    }

    fn is_gone(&self) -> bool {
        false
    }
}
