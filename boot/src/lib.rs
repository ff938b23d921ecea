//! From the boot loader to Rust: the entry code, and one view of the PVH and Multiboot2 information.
#![no_std]

pub mod image;
mod memory_map;
mod multiboot2;
mod pvh;

pub use memory_map::MemoryMap;

#[cfg(feature = "entry")]
core::arch::global_asm!(include_str!("entry.s"), options(att_syntax));

/// The longest kernel command line. QEMU's PVH loader has no room for more.
pub const MAX_COMMAND_LINE_BYTES: usize = 4095;
/// The length of ACPI's root pointer since revision 2.
pub const RSDP_BYTES: usize = 36;

/// Physical memory, as far as the firmware's tables are concerned.
pub trait PhysicalMemory {
    /// `None` if the range cannot be reached.
    fn bytes(&self, address: u64, len: usize) -> Option<&[u8]>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Framebuffer {
    pub address: u64,
    pub pitch_bytes: u32,
    pub width: u32,
    pub height: u32,
    pub bytes_per_pixel: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Display {
    /// VGA's 80 by 25 text mode, if the machine has an adapter at all.
    Text,
    Framebuffer(Framebuffer),
    None,
}

/// A copy of all that the loader said, so that the memory it was in can be reused.
pub struct BootInfo {
    pub protocol: &'static str,
    pub memory: MemoryMap,
    pub rsdp: Option<[u8; RSDP_BYTES]>,
    pub display: Display,
    command_line: [u8; MAX_COMMAND_LINE_BYTES],
    command_line_len: usize,
}

impl BootInfo {
    /// Takes the two values that the entry code passes on. `None` if they follow neither protocol.
    pub fn read(magic: u32, address: u64, memory: &impl PhysicalMemory) -> Option<Self> {
        match magic {
            pvh::MAGIC => pvh::read(address, memory),
            multiboot2::MAGIC => multiboot2::read(address, memory),
            _ => None,
        }
    }

    fn new(protocol: &'static str) -> Self {
        Self {
            protocol,
            memory: MemoryMap::default(),
            rsdp: None,
            display: Display::Text,
            command_line: [0; MAX_COMMAND_LINE_BYTES],
            command_line_len: 0,
        }
    }

    /// The command line, up to the first byte that is not UTF-8.
    pub fn command_line(&self) -> &str {
        self.command_line[..self.command_line_len].utf8_chunks().next().map_or("", |chunk| chunk.valid())
    }

    /// Takes a C string. One that is too long loses whole words, because half of an address would
    /// still look like an address.
    fn set_command_line(&mut self, bytes: &[u8]) {
        let mut text = bytes.split(|&byte| byte == 0).next().unwrap_or_default();
        if text.len() > MAX_COMMAND_LINE_BYTES {
            let last_space = text[..=MAX_COMMAND_LINE_BYTES].iter().rposition(|&byte| byte == b' ');
            text = &text[..last_space.unwrap_or(0)];
        }
        self.command_line[..text.len()].copy_from_slice(text);
        self.command_line_len = text.len();
    }

    fn set_rsdp(&mut self, bytes: &[u8]) {
        let len = bytes.len().min(RSDP_BYTES);
        self.rsdp.insert([0; RSDP_BYTES])[..len].copy_from_slice(&bytes[..len]);
    }
}

/// The little-endian word at `offset`.
pub fn u32_at(bytes: &[u8], offset: usize) -> Option<u32> {
    bytes.get(offset..)?.first_chunk().copied().map(u32::from_le_bytes)
}

/// The little-endian double word at `offset`.
pub fn u64_at(bytes: &[u8], offset: usize) -> Option<u64> {
    bytes.get(offset..)?.first_chunk().copied().map(u64::from_le_bytes)
}

/// A slice stands for memory that starts at address 0.
impl PhysicalMemory for &[u8] {
    fn bytes(&self, address: u64, len: usize) -> Option<&[u8]> {
        self.get(usize::try_from(address).ok()?..)?.get(..len)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_command_line_loses_whole_words() {
        let mut line = [b'x'; MAX_COMMAND_LINE_BYTES + 10];
        line[..4].copy_from_slice(b"a=1 ");
        let mut info = BootInfo::new("test");
        info.set_command_line(&line);
        assert_eq!(info.command_line(), "a=1");
        info.set_command_line(b"b=2\0junk");
        assert_eq!(info.command_line(), "b=2");
    }
}
