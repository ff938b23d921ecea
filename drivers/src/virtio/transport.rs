//! The modern PCI transport (virtio 1.2, section 4.1).

use virtio_drivers::PhysAddr;
use virtio_drivers::transport::{DeviceStatus, DeviceType, InterruptStatus, Transport};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::error::Error;
use crate::interrupt::Interrupt;
use crate::memory::Registers;
use crate::options::InterruptMode;
use crate::pci::{Function, Identity};

const VENDOR: u16 = 0x1af4;
const MODERN_DEVICE_BASE: u16 = 0x1040;

const CAPABILITY_VENDOR: u8 = 0x09;
const CAPABILITY_KIND: u8 = 3;
const CAPABILITY_BAR: u8 = 4;
const CAPABILITY_OFFSET: u8 = 8;
const CAPABILITY_LENGTH: u8 = 12;
const CAPABILITY_NOTIFY_MULTIPLIER: u8 = 16;
const KIND_COMMON: u8 = 1;
const KIND_NOTIFY: u8 = 2;
const KIND_ISR: u8 = 3;
const KIND_DEVICE: u8 = 4;

// struct virtio_pci_common_cfg
const DEVICE_FEATURE_SELECT: usize = 0;
const DEVICE_FEATURE: usize = 4;
const DRIVER_FEATURE_SELECT: usize = 8;
const DRIVER_FEATURE: usize = 12;
const CONFIG_MSIX_VECTOR: usize = 16;
const DEVICE_STATUS: usize = 20;
const CONFIG_GENERATION: usize = 21;
const QUEUE_SELECT: usize = 22;
const QUEUE_SIZE: usize = 24;
const QUEUE_MSIX_VECTOR: usize = 26;
const QUEUE_ENABLE: usize = 28;
const QUEUE_NOTIFY_OFF: usize = 30;
const QUEUE_DESC: usize = 32;
const QUEUE_DRIVER: usize = 40;
const QUEUE_DEVICE: usize = 48;
const COMMON_BYTES: usize = 56;

const NO_VECTOR: u16 = 0xffff;
const F_VERSION_1: u64 = 1 << 32;
/// The platform turns on no IOMMU, so accepting this changes nothing, and some devices insist.
const F_ACCESS_PLATFORM: u64 = 1 << 33;

/// Whether a function is a virtio device of this kind, modern or transitional.
pub fn is_virtio(identity: Identity, kind: DeviceType) -> bool {
    let transitional = match kind {
        DeviceType::Network => Some(0x1000),
        DeviceType::Block => Some(0x1001),
        DeviceType::ScsiHost => Some(0x1004),
        DeviceType::EntropySource => Some(0x1005),
        _ => None,
    };
    identity.vendor == VENDOR
        && (identity.device == MODERN_DEVICE_BASE + kind as u16 || Some(identity.device) == transitional)
}

pub struct PciTransport {
    kind: DeviceType,
    common: Registers,
    notify: Registers,
    notify_multiplier: usize,
    isr: Registers,
    config: Option<Registers>,
    config_vector: u16,
    queue_vector: u16,
}

impl PciTransport {
    pub fn new(function: &Function, kind: DeviceType) -> Result<Self, Error> {
        let find = |kind: u8, least_bytes: usize| {
            let mut capabilities = function.capabilities(CAPABILITY_VENDOR);
            capabilities.find_map(|at| {
                at.checked_add(CAPABILITY_LENGTH).filter(|_| function.read8(at + CAPABILITY_KIND) == kind)?;
                let len = function.read32(at + CAPABILITY_LENGTH) as usize;
                let offset = function.read32(at + CAPABILITY_OFFSET).into();
                let registers = function.map(function.read8(at + CAPABILITY_BAR), offset, len).ok()?;
                (len >= least_bytes).then_some((at, registers))
            })
        };
        let legacy = Error::Unsupported("legacy-only virtio; give the machine a virtio 1.0 device");
        let (notify_at, notify) = find(KIND_NOTIFY, 2).ok_or(legacy)?;
        let multiplier_at = notify_at.checked_add(CAPABILITY_NOTIFY_MULTIPLIER).ok_or(legacy)?;
        Ok(Self {
            kind,
            common: find(KIND_COMMON, COMMON_BYTES).ok_or(legacy)?.1,
            notify,
            notify_multiplier: function.read32(multiplier_at) as usize & !1,
            isr: find(KIND_ISR, 1).ok_or(legacy)?.1,
            config: find(KIND_DEVICE, 1).map(|(_, registers)| registers),
            config_vector: NO_VECTOR,
            queue_vector: NO_VECTOR,
        })
    }

    pub fn use_interrupt(&mut self, interrupt: &Interrupt) {
        if interrupt.mode == InterruptMode::MsiX {
            (self.config_vector, self.queue_vector) = (0, interrupt.queue_entry);
        }
    }

    /// Agrees on features with a device that has finished its reset (section 3.1.1).
    pub fn negotiate(&mut self, wanted: u64) -> Result<u64, Error> {
        let mut status = DeviceStatus::ACKNOWLEDGE;
        self.set_status(status);
        status |= DeviceStatus::DRIVER;
        self.set_status(status);
        let features = self.read_device_features() & (wanted | F_VERSION_1 | F_ACCESS_PLATFORM);
        self.write_driver_features(features);
        self.set_status(status | DeviceStatus::FEATURES_OK);
        if features & F_VERSION_1 == 0 || !self.get_status().contains(DeviceStatus::FEATURES_OK) {
            return Err(Error::Unsupported("the device's set of features"));
        }
        self.common.write(CONFIG_MSIX_VECTOR, self.config_vector);
        Ok(features)
    }

    /// The register that announces new buffers in a queue that has been set up.
    pub fn doorbell(&self, queue: u16) -> Result<Registers, Error> {
        self.common.write(QUEUE_SELECT, queue);
        if self.common.read::<u16>(QUEUE_MSIX_VECTOR) != self.queue_vector {
            return Err(Error::Unsupported("a queue that refuses its MSI-X vector"));
        }
        let offset = usize::from(self.common.read::<u16>(QUEUE_NOTIFY_OFF)) * self.notify_multiplier;
        self.notify.part(offset, size_of::<u16>())
    }

    /// A field of up to 32 bits in the device's own configuration.
    pub fn config<T: FromBytes + IntoBytes>(&self, offset: usize) -> Result<T, Error> {
        self.read_config_space(offset).map_err(|_| Error::Unsupported("a configuration space this short"))
    }

    fn config_field<T>(&self, offset: usize) -> virtio_drivers::Result<Registers> {
        let config = self.config.ok_or(virtio_drivers::Error::ConfigSpaceMissing)?;
        config.part(offset, size_of::<T>()).map_err(|_| virtio_drivers::Error::ConfigSpaceTooSmall)
    }
}

impl Transport for PciTransport {
    fn device_type(&self) -> DeviceType {
        self.kind
    }

    fn read_device_features(&mut self) -> u64 {
        let half = |select| {
            self.common.write32(DEVICE_FEATURE_SELECT, select);
            u64::from(self.common.read32(DEVICE_FEATURE))
        };
        half(0) | half(1) << 32
    }

    fn write_driver_features(&mut self, features: u64) {
        for select in 0..2 {
            self.common.write32(DRIVER_FEATURE_SELECT, select);
            self.common.write32(DRIVER_FEATURE, (features >> (32 * select)) as u32);
        }
    }

    fn max_queue_size(&mut self, queue: u16) -> u32 {
        self.common.write(QUEUE_SELECT, queue);
        self.common.read::<u16>(QUEUE_SIZE).into()
    }

    fn notify(&mut self, queue: u16) {
        if let Ok(doorbell) = self.doorbell(queue) {
            doorbell.write(0, queue);
        }
    }

    fn get_status(&self) -> DeviceStatus {
        DeviceStatus::from_bits_retain(self.common.read::<u8>(DEVICE_STATUS).into())
    }

    fn set_status(&mut self, status: DeviceStatus) {
        self.common.write(DEVICE_STATUS, status.bits() as u8);
    }

    /// Only the legacy interface has a page size.
    fn set_guest_page_size(&mut self, _bytes: u32) {}

    fn requires_legacy_layout(&self) -> bool {
        false
    }

    fn queue_set(
        &mut self,
        queue: u16,
        size: u32,
        descriptors: PhysAddr,
        driver: PhysAddr,
        device: PhysAddr,
    ) {
        self.common.write(QUEUE_SELECT, queue);
        self.common.write(QUEUE_SIZE, size as u16);
        self.common.write(QUEUE_MSIX_VECTOR, self.queue_vector);
        self.common.write64(QUEUE_DESC, descriptors);
        self.common.write64(QUEUE_DRIVER, driver);
        self.common.write64(QUEUE_DEVICE, device);
        self.common.write(QUEUE_ENABLE, 1u16);
    }

    /// Over PCI only a reset of the whole device ends a queue.
    fn queue_unset(&mut self, _queue: u16) {}

    fn queue_used(&mut self, queue: u16) -> bool {
        self.common.write(QUEUE_SELECT, queue);
        self.common.read::<u16>(QUEUE_ENABLE) != 0
    }

    fn ack_interrupt(&mut self) -> InterruptStatus {
        InterruptStatus::from_bits_retain(self.isr.read::<u8>(0).into())
    }

    fn read_config_generation(&self) -> u32 {
        self.common.read::<u8>(CONFIG_GENERATION).into()
    }

    fn read_config_space<T: FromBytes + IntoBytes>(&self, offset: usize) -> virtio_drivers::Result<T> {
        Ok(self.config_field::<T>(offset)?.read(0))
    }

    fn write_config_space<T: IntoBytes + Immutable>(
        &mut self,
        offset: usize,
        value: T,
    ) -> virtio_drivers::Result<()> {
        self.config_field::<T>(offset).map(|field| field.write(0, value))
    }
}
