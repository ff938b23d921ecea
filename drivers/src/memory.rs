//! The two kinds of memory that a device shares with us: its registers, and our RAM.

use core::ptr::NonNull;

use cairn_block::BLOCK;
use zerocopy::{FromBytes, IntoBytes};

use crate::Platform;
use crate::error::Error;

/// A window of device registers.
///
/// Invariant: `base..base + len` is mapped uncached for ever, and no reference points into it.
#[derive(Clone, Copy)]
pub struct Registers {
    base: NonNull<u8>,
    len: usize,
}

impl Registers {
    pub fn map(platform: &dyn Platform, address: u64, len: usize) -> Result<Self, Error> {
        if !address.is_multiple_of(4) {
            return Err(Error::Unsupported("misaligned registers"));
        }
        Ok(Self { base: platform.map_mmio(address, len).ok_or(Error::Unmappable(address))?, len })
    }

    /// The `len` bytes at `offset`, if the window has them.
    pub fn part(self, offset: usize, len: usize) -> Result<Self, Error> {
        if offset.checked_add(len).is_none_or(|end| end > self.len) {
            return Err(Error::Unsupported("registers beyond the end of their BAR"));
        }
        // SAFETY: the offset is inside the mapping.
        Ok(Self { base: unsafe { self.base.add(offset) }, len })
    }

    #[inline]
    pub fn read<T: FromBytes>(self, offset: usize) -> T {
        // SAFETY: `locate` checks bounds and alignment, and any bits are a valid `T`.
        unsafe { locate::<T>(self.base, self.len, offset).read_volatile() }
    }

    #[inline]
    pub fn write<T: IntoBytes>(self, offset: usize, value: T) {
        // SAFETY: `locate` checks bounds and alignment.
        unsafe { locate::<T>(self.base, self.len, offset).write_volatile(value) };
        #[cfg(test)]
        crate::testing::note_write(self.base.addr().get() + offset);
    }

    #[inline]
    pub fn read32(self, offset: usize) -> u32 {
        self.read(offset)
    }

    #[inline]
    pub fn write32(self, offset: usize, value: u32) {
        self.write(offset, value);
    }

    /// Reads in two halves, since not every device takes a 64-bit access.
    pub fn read64(self, offset: usize) -> u64 {
        u64::from(self.read32(offset)) | u64::from(self.read32(offset + 4)) << 32
    }

    pub fn write64(self, offset: usize, value: u64) {
        self.write32(offset, value as u32);
        self.write32(offset + 4, (value >> 32) as u32);
    }

    pub fn modify(self, offset: usize, clear: u32, set: u32) {
        self.write32(offset, self.read32(offset) & !clear | set);
    }
}

/// Zeroed, page-aligned RAM for a device to read and write. Its owner stops the device before
/// dropping it.
///
/// Invariant: `base..base + len` came from `platform.dma_alloc` and belongs to this value.
pub struct Dma {
    base: NonNull<u8>,
    len: usize,
    platform: &'static dyn Platform,
}

impl Dma {
    pub fn new(platform: &'static dyn Platform, bytes: usize, below_4gib: bool) -> Result<Self, Error> {
        let len = bytes.next_multiple_of(BLOCK);
        let base = platform.dma_alloc(len, below_4gib).ok_or(Error::NoMemory)?;
        // SAFETY: the platform has just given us these bytes.
        unsafe { base.write_bytes(0, len) };
        Ok(Self { base, len, platform })
    }

    /// The address by which a device knows the byte at `offset`.
    #[inline]
    pub fn address(&self, offset: usize) -> u64 {
        (self.base.as_ptr().expose_provenance() + offset) as u64
    }

    #[inline]
    pub fn read<T: FromBytes>(&self, offset: usize) -> T {
        // SAFETY: `locate` checks bounds and alignment, and any bits are a valid `T`.
        unsafe { locate::<T>(self.base, self.len, offset).read_volatile() }
    }

    #[inline]
    pub fn write<T: IntoBytes>(&mut self, offset: usize, value: T) {
        // SAFETY: `locate` checks bounds and alignment.
        unsafe { locate::<T>(self.base, self.len, offset).write_volatile(value) }
    }

    /// Bytes that the device has finished with.
    #[inline]
    pub fn bytes(&self, offset: usize, len: usize) -> &[u8] {
        assert!(offset <= self.len && len <= self.len - offset);
        // SAFETY: the range is inside the allocation, which is initialised and borrowed with `self`.
        unsafe { core::slice::from_raw_parts(self.base.as_ptr().add(offset), len) }
    }

    /// Bytes that the device has not been given yet.
    #[inline]
    pub fn bytes_mut(&mut self, offset: usize, len: usize) -> &mut [u8] {
        assert!(offset <= self.len && len <= self.len - offset);
        // SAFETY: as in `bytes`, and the borrow is exclusive.
        unsafe { core::slice::from_raw_parts_mut(self.base.as_ptr().add(offset), len) }
    }

    /// Copies between two ranges that the device does not hold, `from` being the earlier.
    pub fn copy_within(&mut self, from: usize, to: usize, len: usize) {
        assert!(from + len <= to && to + len <= self.len);
        // SAFETY: both ranges are inside the allocation, and they are apart.
        unsafe { self.base.add(from).copy_to_nonoverlapping(self.base.add(to), len) };
    }
}

impl Drop for Dma {
    fn drop(&mut self) {
        // SAFETY: by the invariant; the device has been stopped.
        unsafe { self.platform.dma_free(self.base, self.len) };
    }
}

#[inline]
fn locate<T>(base: NonNull<u8>, len: usize, offset: usize) -> *mut T {
    let pointer = base.as_ptr().wrapping_add(offset).cast::<T>();
    assert!(offset < len && size_of::<T>() <= len - offset && pointer.is_aligned());
    pointer
}
