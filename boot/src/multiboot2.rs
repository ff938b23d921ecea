//! The Multiboot2 boot information (specification 2.0, section 3.6).

use crate::{BootInfo, Display, Framebuffer, MemoryMap, PhysicalMemory, u32_at, u64_at};

pub const MAGIC: u32 = 0x36d7_6289;

const TAG_END: u32 = 0;
const TAG_COMMAND_LINE: u32 = 1;
const TAG_MEMORY_MAP: u32 = 6;
const TAG_FRAMEBUFFER: u32 = 8;
const TAG_EFI_SYSTEM_TABLE: u32 = 12;
const TAG_OLD_RSDP: u32 = 14;
const TAG_NEW_RSDP: u32 = 15;
const HEADER_BYTES: usize = 8;
const FRAMEBUFFER_RGB: u8 = 1;
const FRAMEBUFFER_TEXT: u8 = 2;

pub fn read(address: u64, memory: &impl PhysicalMemory) -> Option<BootInfo> {
    let total = u32_at(memory.bytes(address, HEADER_BYTES)?, 0)?;
    let mut tags = memory.bytes(address, total as usize)?.get(HEADER_BYTES..)?;
    let mut info = BootInfo::new("Multiboot2, BIOS");
    info.display = Display::None;
    loop {
        let size = u32_at(tags, 4)? as usize;
        let body = tags.get(HEADER_BYTES..size)?;
        match u32_at(tags, 0)? {
            TAG_END => return Some(info),
            TAG_COMMAND_LINE => info.set_command_line(body),
            TAG_MEMORY_MAP => info.memory = MemoryMap::from_e820(body.get(8..)?, u32_at(body, 0)? as usize),
            TAG_FRAMEBUFFER => info.display = display(body).unwrap_or(Display::None),
            TAG_EFI_SYSTEM_TABLE => info.protocol = "Multiboot2, UEFI",
            TAG_OLD_RSDP if info.rsdp.is_none() => info.set_rsdp(body),
            TAG_NEW_RSDP => info.set_rsdp(body),
            _ => {}
        }
        tags = tags.get(size.next_multiple_of(8)..)?;
    }
}

fn display(tag: &[u8]) -> Option<Display> {
    match *tag.get(21)? {
        FRAMEBUFFER_TEXT => Some(Display::Text),
        FRAMEBUFFER_RGB => Some(Display::Framebuffer(Framebuffer {
            address: u64_at(tag, 0)?,
            pitch_bytes: u32_at(tag, 8)?,
            width: u32_at(tag, 12)?,
            height: u32_at(tag, 16)?,
            bytes_per_pixel: tag.get(20)?.div_ceil(8),
        })),
        _ => None,
    }
}
