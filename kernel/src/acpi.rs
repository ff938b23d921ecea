//! The few facts that the kernel takes from ACPI's tables (ACPI 6.5, chapter 5). No AML is run.

use alloc::vec::Vec;
use core::ops::Range;

use cairn_boot::{PhysicalMemory, RSDP_BYTES, u32_at, u64_at};

const HEADER_BYTES: usize = 36;
const MAX_TABLE_BYTES: usize = 16 << 20;
const SPACE_MEMORY: u8 = 0;
const SPACE_IO: u8 = 1;

/// Offsets in the fixed description table (section 5.2.9).
mod fadt {
    pub const DSDT: usize = 40;
    pub const SCI_INT: usize = 46;
    pub const SMI_CMD: usize = 48;
    pub const ACPI_ENABLE: usize = 52;
    /// Each block has a 32-bit port, and a generic address that replaces it.
    pub const PM1_EVT: [(usize, usize); 2] = [(56, 148), (60, 160)];
    pub const PM1_CNT: [(usize, usize); 2] = [(64, 172), (68, 184)];
    pub const PM_TMR: (usize, usize) = (76, 208);
    pub const GPE: [(usize, usize); 2] = [(80, 220), (84, 232)];
    pub const PM1_EVT_LEN: usize = 88;
    pub const GPE_LEN: [usize; 2] = [92, 93];
    pub const FLAGS: usize = 112;
    pub const RESET_REG: usize = 116;
    pub const RESET_VALUE: usize = 128;
    pub const X_DSDT: usize = 140;
    pub const RESET_REG_SUP: u32 = 1 << 10;
}

/// Status registers followed by as many enable registers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EventBlock {
    pub status_port: u16,
    pub enable_port: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Register {
    Port(u16),
    Memory(u64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IoApic {
    pub address: u64,
    pub first_gsi: u32,
}

/// How an ISA interrupt reaches an I/O APIC.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Wiring {
    pub gsi: u32,
    pub active_low: bool,
    pub level: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Override {
    irq: u8,
    gsi: u32,
    flags: u8,
}

/// What is missing or damaged in the tables is left empty here.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Acpi {
    pub io_apics: Vec<IoApic>,
    overrides: Vec<Override>,
    pub ecam: Vec<Range<u64>>,
    pub sci_irq: Option<u8>,
    /// The port and the value that make the firmware hand power management over.
    pub enable: Option<(u16, u8)>,
    pub pm1_events: Vec<EventBlock>,
    pub pm1_control_ports: Vec<u16>,
    pub general_events: Vec<EventBlock>,
    pub timer_port: Option<u16>,
    pub reset: Option<(Register, u8)>,
    /// The sleep type for each control port that turns the power off.
    pub soft_off: Option<[u8; 2]>,
}

impl Acpi {
    pub fn read(rsdp: Option<&[u8; RSDP_BYTES]>, memory: &impl PhysicalMemory) -> Self {
        let mut acpi = Self::default();
        let root = rsdp.and_then(|rsdp| root_table(rsdp, memory)).or_else(|| search_bios(memory));
        let Some(root) = root else { return acpi };
        let pointer_bytes = if root.starts_with(b"XSDT") { 8 } else { 4 };
        for pointer in root[HEADER_BYTES..].chunks_exact(pointer_bytes) {
            let address = u64_at(pointer, 0).or(u32_at(pointer, 0).map(u64::from));
            let Some(table) = address.and_then(|address| table_at(address, memory)) else { continue };
            match &table[..4] {
                b"APIC" => acpi.read_madt(table),
                b"FACP" => acpi.read_fadt(table, memory),
                b"MCFG" => acpi.ecam.extend(table.get(44..).unwrap_or_default().chunks(16).filter_map(ecam)),
                b"SSDT" => acpi.soft_off = acpi.soft_off.or_else(|| soft_off(table)),
                _ => {}
            }
        }
        acpi
    }

    pub fn wiring(&self, irq: u8) -> Wiring {
        let found = self.overrides.iter().find(|entry| entry.irq == irq);
        let is_sci = self.sci_irq == Some(irq);
        // Two bits each: 0 is the default, which for the SCI is not the ISA bus's.
        let is_set = |shift: u8| match found.map_or(0, |entry| entry.flags >> shift & 3) {
            0 => is_sci,
            value => value == 3,
        };
        Wiring { gsi: found.map_or(irq.into(), |entry| entry.gsi), active_low: is_set(0), level: is_set(2) }
    }

    fn read_madt(&mut self, table: &[u8]) {
        let mut entries = table.get(44..).unwrap_or_default();
        while let [kind, len @ 2..=u8::MAX, ..] = *entries
            && let Some((entry, rest)) = entries.split_at_checked(len.into())
        {
            match (kind, u32_at(entry, 4), u32_at(entry, 8), entry.get(8)) {
                (1, Some(address), Some(first_gsi), _) => {
                    self.io_apics.push(IoApic { address: address.into(), first_gsi });
                }
                (2, Some(gsi), _, Some(&flags)) => {
                    self.overrides.push(Override { irq: entry[3], gsi, flags })
                }
                _ => {}
            }
            entries = rest;
        }
    }

    fn read_fadt(&mut self, table: &[u8], memory: &impl PhysicalMemory) {
        let byte = |offset: usize| table.get(offset).copied().filter(|&value| value != 0);
        let plain_port = |offset| u16::try_from(u32_at(table, offset)?).ok().filter(|&port| port != 0);
        let port = |(plain, generic)| match register(table, generic) {
            Some(Register::Port(port)) => Some(port),
            _ => plain_port(plain),
        };
        let events = |block, len| {
            let status_port = port(block)?;
            Some(EventBlock { status_port, enable_port: status_port.checked_add(u16::from(byte(len)? / 2))? })
        };
        self.sci_irq = byte(fadt::SCI_INT);
        self.enable = plain_port(fadt::SMI_CMD).zip(byte(fadt::ACPI_ENABLE));
        self.pm1_events =
            fadt::PM1_EVT.iter().filter_map(|&block| events(block, fadt::PM1_EVT_LEN)).collect();
        self.pm1_control_ports = fadt::PM1_CNT.into_iter().filter_map(port).collect();
        self.general_events = (0..2).filter_map(|i| events(fadt::GPE[i], fadt::GPE_LEN[i])).collect();
        self.timer_port = port(fadt::PM_TMR);
        if u32_at(table, fadt::FLAGS).is_some_and(|flags| flags & fadt::RESET_REG_SUP != 0) {
            self.reset = register(table, fadt::RESET_REG).zip(table.get(fadt::RESET_VALUE).copied());
        }
        let addresses = [u64_at(table, fadt::X_DSDT), u32_at(table, fadt::DSDT).map(u64::from)];
        let dsdt = addresses.into_iter().find_map(|address| table_at(address?, memory));
        self.soft_off = dsdt.and_then(soft_off).or(self.soft_off);
    }
}

fn root_table<'a>(rsdp: &[u8], memory: &'a impl PhysicalMemory) -> Option<&'a [u8]> {
    let sum = rsdp.get(..20)?.iter().fold(0u8, |sum, &byte| sum.wrapping_add(byte));
    if !rsdp.starts_with(b"RSD PTR ") || sum != 0 {
        return None;
    }
    let extended = u64_at(rsdp, 24).filter(|_| rsdp[15] >= 2).and_then(|address| table_at(address, memory));
    extended.or_else(|| table_at(u32_at(rsdp, 16)?.into(), memory))
}

fn search_bios(memory: &impl PhysicalMemory) -> Option<&[u8]> {
    let area = memory.bytes(0xe_0000, 0x2_0000)?;
    (0..area.len()).step_by(16).find_map(|offset| root_table(&area[offset..], memory))
}

/// The checksum is not checked: shipped firmware gets it wrong on tables that are otherwise right.
fn table_at(address: u64, memory: &impl PhysicalMemory) -> Option<&[u8]> {
    let header = memory.bytes(Some(address).filter(|&address| address != 0)?, HEADER_BYTES)?;
    let len = u32_at(header, 4)? as usize;
    (HEADER_BYTES..=MAX_TABLE_BYTES).contains(&len).then(|| memory.bytes(address, len))?
}

/// Reads a generic address structure.
fn register(table: &[u8], offset: usize) -> Option<Register> {
    let address = u64_at(table, offset + 4).filter(|&address| address != 0)?;
    match table[offset] {
        SPACE_MEMORY => Some(Register::Memory(address)),
        SPACE_IO => address.try_into().ok().map(Register::Port),
        _ => None,
    }
}

fn ecam(entry: &[u8]) -> Option<Range<u64>> {
    let (base, last_bus) = (u64_at(entry, 0)?, u64::from(*entry.get(11)?));
    Some(base..base.checked_add((last_bus + 1) << 20)?)
}

/// Finds `Name (_S5, Package () { a, b, ... })`, which firmware writes as constants.
fn soft_off(aml: &[u8]) -> Option<[u8; 2]> {
    const NAME_AND_PACKAGE_OP: &[u8] = b"_S5_\x12";
    let start = aml.windows(NAME_AND_PACKAGE_OP.len()).position(|window| window == NAME_AND_PACKAGE_OP)?;
    let package = &aml[start + NAME_AND_PACKAGE_OP.len()..];
    let length_bytes = 1 + usize::from(package.first()? >> 6);
    let (first, rest) = constant(package.get(length_bytes + 1..)?)?;
    Some([first, constant(rest).map_or(first, |(second, _)| second)])
}

/// Splits off an AML integer, and gives its low byte.
fn constant(aml: &[u8]) -> Option<(u8, &[u8])> {
    match aml {
        [value @ (0 | 1), rest @ ..]
        | [0x0a, value, rest @ ..]
        | [0x0b, value, _, rest @ ..]
        | [0x0c, value, _, _, _, rest @ ..] => Some((*value, rest)),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use alloc::vec;

    /// An RSDT, a MADT, an FADT and a DSDT.
    fn firmware() -> (Vec<u8>, [u8; RSDP_BYTES]) {
        let mut memory = vec![0; 0x500];
        let mut put = |at: usize, bytes: &[u8]| memory[at..at + bytes.len()].copy_from_slice(bytes);
        put(0x100, b"RSDT\x2c");
        put(0x124, &[0, 2, 0, 0, 0, 3, 0, 0]);
        put(0x200, b"APIC\x42");
        put(0x22c, &[1, 12, 0, 0, 0, 0, 0xc0, 0xfe, 0, 0, 0, 0, 2, 10, 0, 9, 20, 0, 0, 0, 0x0d, 0]);
        put(0x300, b"FACP\x74");
        put(0x328, &[0, 4, 0, 0, 0, 0, 9]);
        put(0x338, &[0, 6]);
        put(0x358, &[4]);
        put(0x400, b"DSDT\x40");
        put(0x424, b"\x08_S5_\x12\x08\x04\x0a\x07\x01\0\0");
        let mut rsdp = [0; RSDP_BYTES];
        rsdp[..8].copy_from_slice(b"RSD PTR ");
        rsdp[17] = 1;
        rsdp[8] = rsdp.iter().fold(0u8, |sum, &byte| sum.wrapping_sub(byte));
        (memory, rsdp)
    }

    #[test]
    fn reads_wiring_event_ports_and_the_sleep_type() {
        let (memory, rsdp) = firmware();
        let acpi = Acpi::read(Some(&rsdp), &memory.as_slice());
        assert_eq!(acpi.io_apics, [IoApic { address: 0xfec0_0000, first_gsi: 0 }]);
        assert_eq!(acpi.wiring(9), Wiring { gsi: 20, active_low: false, level: true });
        assert_eq!(acpi.wiring(4), Wiring { gsi: 4, active_low: false, level: false });
        assert_eq!(acpi.pm1_events, [EventBlock { status_port: 0x600, enable_port: 0x602 }]);
        assert_eq!(acpi.soft_off, Some([7, 1]));
    }

    #[test]
    fn damage_to_one_table_spares_the_others() {
        let (memory, rsdp) = firmware();
        for (at, value) in (0x200..0x500).flat_map(|at| [0, 1, 2, 0x25, 0xff].map(|value| (at, value))) {
            let mut damaged = memory.clone();
            damaged[at] = value;
            let acpi = Acpi::read(Some(&rsdp), &damaged.as_slice());
            assert!(if at < 0x300 { acpi.soft_off.is_some() } else { acpi.io_apics.len() == 1 }, "{at:#x}");
        }
    }
}
