//! Xen's `hvm_start_info`, which QEMU's `-kernel` also uses.

use crate::{BootInfo, MAX_COMMAND_LINE_BYTES, MemoryMap, PhysicalMemory, RSDP_BYTES, u32_at, u64_at};

pub const MAGIC: u32 = 0x336e_c578;

const START_INFO_BYTES: usize = 56;
const COMMAND_LINE_ADDRESS: usize = 24;
const RSDP_ADDRESS: usize = 32;
const MEMORY_MAP_ADDRESS: usize = 40;
const MEMORY_MAP_ENTRIES: usize = 48;
const ENTRY_BYTES: usize = 24;

pub fn read(address: u64, memory: &impl PhysicalMemory) -> Option<BootInfo> {
    let start = memory.bytes(address, START_INFO_BYTES)?;
    let pointee = |field, len| memory.bytes(u64_at(start, field).filter(|&address| address != 0)?, len);
    let mut info = BootInfo::new("PVH");
    let entries = u32_at(start, MEMORY_MAP_ENTRIES)? as usize;
    info.memory = MemoryMap::from_e820(pointee(MEMORY_MAP_ADDRESS, entries * ENTRY_BYTES)?, ENTRY_BYTES);
    if let Some(text) = pointee(COMMAND_LINE_ADDRESS, MAX_COMMAND_LINE_BYTES + 1) {
        info.set_command_line(text);
    }
    if let Some(rsdp) = pointee(RSDP_ADDRESS, RSDP_BYTES) {
        info.set_rsdp(rsdp);
    }
    Some(info)
}
