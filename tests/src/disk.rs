//! Member disks, and the temporary folder that holds them.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use cairn_host::qemu::escape;
use tempfile::TempDir;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bus {
    Virtio,
    Nvme,
    Ahci,
    /// virtio-scsi.
    Scsi,
}

impl Bus {
    pub const ALL: [Self; 4] = [Self::Virtio, Self::Nvme, Self::Ahci, Self::Scsi];
}

/// A raw file, and how it is attached. In QMP its drive is `SERIAL` and its device `dev-SERIAL`,
/// with `_` for any character of the serial number that an identifier cannot have.
#[derive(Clone, Debug)]
pub struct Disk {
    pub serial: String,
    pub path: PathBuf,
    pub bus: Bus,
    /// On AHCI this is only the physical sector; the logical one stays 512.
    pub sector_bytes: u32,
    /// More for `-device`, such as `,rotation_rate=1`.
    pub device_options: String,
    /// More for `-drive`, such as `,throttling.iops-total=100`.
    pub drive_options: String,
    /// Set if a [`FlakyDisk`](crate::FlakyDisk) serves the file.
    pub(crate) socket: Option<PathBuf>,
}

impl Disk {
    /// An existing file, on virtio.
    pub fn new(serial: &str, path: impl Into<PathBuf>) -> Self {
        let (device_options, drive_options) = Default::default();
        let (serial, path) = (serial.to_string(), path.into());
        Self {
            serial,
            path,
            bus: Bus::Virtio,
            sector_bytes: 512,
            device_options,
            drive_options,
            socket: None,
        }
    }

    pub fn on(&self, bus: Bus) -> Self {
        Self { bus, ..self.clone() }
    }

    pub fn sector_bytes(&self, sector_bytes: u32) -> Self {
        Self { sector_bytes, ..self.clone() }
    }

    pub fn device_options(&self, options: &str) -> Self {
        Self { device_options: format!("{},{options}", self.device_options), ..self.clone() }
    }

    pub fn drive_options(&self, options: &str) -> Self {
        Self { drive_options: format!("{},{options}", self.drive_options), ..self.clone() }
    }

    /// Reads the file behind the machine's back.
    pub fn read(&self, offset: u64, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.open().read_exact_at(&mut bytes, offset).expect("the range is on the disk");
        bytes
    }

    /// Writes the file behind the machine's back.
    pub fn write(&self, offset: u64, bytes: &[u8]) {
        self.open().write_all_at(bytes, offset).expect("the disk's file can be written");
    }

    pub(crate) fn open(&self) -> File {
        File::options().read(true).write(true).open(&self.path).expect("the disk's file exists")
    }

    pub fn id(&self) -> String {
        let id = self.serial.replace(|c: char| !c.is_ascii_alphanumeric() && c != '-', "_");
        if id.starts_with(|c: char| c.is_ascii_alphabetic()) { id } else { format!("d{id}") }
    }

    pub(crate) fn drive(&self) -> String {
        let file = match &self.socket {
            Some(socket) => format!("nbd+unix:///?socket={}", escape(socket)),
            None => escape(&self.path),
        };
        let (id, options) = (self.id(), &self.drive_options);
        format!("if=none,id={id},format=raw,file={file},werror=report,rerror=report,discard=unmap{options}")
    }

    /// `ahci_port` is a bus name, used only on AHCI.
    pub(crate) fn device(&self, ahci_port: &str) -> String {
        let (model, logical) = match self.bus {
            Bus::Virtio => ("virtio-blk-pci".to_string(), self.sector_bytes),
            Bus::Nvme => ("nvme".to_string(), self.sector_bytes),
            Bus::Scsi => ("scsi-hd,bus=scsi.0".to_string(), self.sector_bytes),
            Bus::Ahci => (format!("ide-hd,bus={ahci_port}"), 512),
        };
        let (id, serial) = (self.id(), self.serial.replace(',', ",,"));
        let sizes = format!("logical_block_size={logical},physical_block_size={}", self.sector_bytes);
        format!("{model},id=dev-{id},drive={id},serial={serial},{sizes}{}", self.device_options)
    }
}

/// A temporary folder for one test's disks and sockets. Keep it for as long as they are in use.
pub struct Lab(TempDir);

impl Default for Lab {
    fn default() -> Self {
        Self::new()
    }
}

impl Lab {
    pub fn new() -> Self {
        Self(TempDir::with_prefix("cairn-").expect("there is a folder for temporary files"))
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// A blank, sparse disk on virtio.
    pub fn disk(&self, serial: &str, bytes: u64) -> Disk {
        let mut disk = Disk::new(serial, "");
        disk.path = self.path(&format!("{}.raw", disk.id()));
        File::create(&disk.path).and_then(|file| file.set_len(bytes)).expect("a sparse file can be made");
        disk
    }

    /// Blank disks with the serial numbers `d0`, `d1` and so on.
    pub fn disks(&self, count: usize, bytes: u64) -> Vec<Disk> {
        (0..count).map(|index| self.disk(&format!("d{index}"), bytes)).collect()
    }
}
