//! I/O ports.

use core::marker::PhantomData;

use x86_64::instructions::port::{PortRead, PortWrite};

/// Invariant: the port belongs to a device that the kernel drives, and that does no DMA.
#[derive(Clone, Copy)]
pub struct Port<T>(u16, PhantomData<T>);

impl<T: PortRead + PortWrite> Port<T> {
    /// `number` is one of the PC's fixed ports, or comes from ACPI's tables.
    pub const fn new(number: u16) -> Self {
        Self(number, PhantomData)
    }

    #[inline]
    pub fn read(self) -> T {
        // SAFETY: by the invariant, the access cannot touch memory.
        unsafe { T::read_from_port(self.0) }
    }

    #[inline]
    pub fn write(self, value: T) {
        // SAFETY: by the invariant, the access cannot touch memory.
        unsafe { T::write_to_port(self.0, value) }
    }
}
