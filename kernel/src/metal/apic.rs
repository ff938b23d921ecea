//! The interrupt controllers: the local APIC, the I/O APICs, and the 8259 pair.
//!
//! ISA interrupts go through an I/O APIC. A PCI function without MSI goes through the 8259s, because
//! its Interrupt Line register names an 8259 input, and only AML knows its I/O APIC pin.

use core::ptr::NonNull;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use cairn_kernel::acpi::Acpi;
use x86_64::instructions::interrupts::without_interrupts;
use x86_64::registers::model_specific::Msr;

use crate::interrupts::{PIC_VECTORS, SPURIOUS_VECTOR, TIMER_VECTOR};
use crate::memory::{self, PAGE, UNCACHED};
use crate::port::Port;

const IA32_APIC_BASE: u32 = 0x1b;
const BASE_X2APIC: u64 = 1 << 10;
const BASE_ENABLE: u64 = 1 << 11;
const X2APIC_MSRS: u32 = 0x800;

// Registers, in units of 16 bytes (Intel SDM volume 3, table 11-1).
const ID: u32 = 0x02;
const TASK_PRIORITY: u32 = 0x08;
const EOI: u32 = 0x0b;
const SPURIOUS: u32 = 0x0f;
const LVT_TIMER: u32 = 0x32;
const LVT_LINT0: u32 = 0x35;
const LVT_LINT1: u32 = 0x36;
const LVT_ERROR: u32 = 0x37;
const TIMER_INITIAL: u32 = 0x38;
const TIMER_CURRENT: u32 = 0x39;
const TIMER_DIVIDE: u32 = 0x3e;

const SOFTWARE_ENABLE: u32 = 1 << 8;
const DELIVER_EXTINT: u32 = 7 << 8;
const ACTIVE_LOW: u32 = 1 << 13;
const LEVEL: u32 = 1 << 15;
const MASKED: u32 = 1 << 16;
const DIVIDE_BY_16: u32 = 3;

/// Where the local APIC is mapped, or 0 if the firmware left it in x2APIC mode.
pub static REGISTERS: AtomicUsize = AtomicUsize::new(0);

/// Proof that the local APIC is set up.
#[derive(Clone, Copy)]
pub struct LocalApic(());

impl LocalApic {
    /// Leaves every source masked but the timer.
    pub fn init(acpi: &Acpi) -> Self {
        let mut msr = Msr::new(IA32_APIC_BASE);
        // SAFETY: every x86-64 has this register, and enabling the APIC moves nothing.
        let base = unsafe {
            let base = msr.read();
            msr.write(base | BASE_ENABLE);
            base
        };
        if base & BASE_X2APIC == 0 {
            let address = base / PAGE * PAGE;
            memory::map(address..address + PAGE, UNCACHED);
            REGISTERS.store(address as usize, Relaxed);
        }
        pic::init();
        for io_apic in &acpi.io_apics {
            IoApic::at(io_apic.address).inspect(IoApic::mask_all);
        }
        let apic = Self(());
        apic.write(SPURIOUS, SOFTWARE_ENABLE | u32::from(SPURIOUS_VECTOR));
        apic.write(TASK_PRIORITY, 0);
        apic.write(LVT_LINT0, DELIVER_EXTINT);
        apic.write(LVT_LINT1, MASKED);
        apic.write(LVT_ERROR, MASKED | u32::from(SPURIOUS_VECTOR));
        apic.write(LVT_TIMER, TIMER_VECTOR.into());
        apic.write(TIMER_DIVIDE, DIVIDE_BY_16);
        apic.start_timer(0);
        apic
    }

    fn read(self, register: u32) -> u32 {
        match REGISTERS.load(Relaxed) {
            // SAFETY: in x2APIC mode each register has an MSR.
            0 => unsafe { Msr::new(X2APIC_MSRS + register).read() as u32 },
            // SAFETY: `init` mapped the page.
            base => unsafe { ((base + 16 * register as usize) as *const u32).read_volatile() },
        }
    }

    fn write(self, register: u32, value: u32) {
        match REGISTERS.load(Relaxed) {
            // SAFETY: in x2APIC mode each register has an MSR.
            0 => unsafe { Msr::new(X2APIC_MSRS + register).write(value.into()) },
            // SAFETY: `init` mapped the page.
            base => unsafe { ((base + 16 * register as usize) as *mut u32).write_volatile(value) },
        }
    }

    /// This CPU, as MSI and the I/O APIC name it.
    pub fn destination(self) -> u8 {
        (self.read(ID) >> if REGISTERS.load(Relaxed) == 0 { 0 } else { 24 }) as u8
    }

    /// The timer interrupts once, when it has counted down. 0 stops it.
    pub fn start_timer(self, count: u32) {
        self.write(TIMER_INITIAL, count);
    }

    pub fn timer_count(self) -> u32 {
        self.read(TIMER_CURRENT)
    }

    /// Sends ISA interrupt `irq` to `vector`, if an I/O APIC has it.
    pub fn route_isa(self, acpi: &Acpi, irq: u8, vector: u8) -> Option<()> {
        let wiring = acpi.wiring(irq);
        let below = acpi.io_apics.iter().filter(|io_apic| io_apic.first_gsi <= wiring.gsi);
        let owner = below.max_by_key(|io_apic| io_apic.first_gsi)?;
        let (io_apic, pin) = (IoApic::at(owner.address)?, wiring.gsi - owner.first_gsi);
        let mode = if wiring.active_low { ACTIVE_LOW } else { 0 } | if wiring.level { LEVEL } else { 0 };
        (pin < io_apic.pins()).then(|| {
            io_apic.write(IoApic::TABLE + 2 * pin + 1, u32::from(self.destination()) << 24);
            io_apic.write(IoApic::TABLE + 2 * pin, mode | u32::from(vector));
        })
    }
}

/// For handlers, which run only once the APIC is set up.
pub fn end_of_interrupt() {
    LocalApic(()).write(EOI, 0);
}

/// Invariant: points at an I/O APIC's mapped registers.
struct IoApic(NonNull<u32>);

impl IoApic {
    const VERSION: u32 = 1;
    const TABLE: u32 = 0x10;
    const WINDOW_OFFSET: usize = 0x10;
    /// The index register has 8 bits.
    const MAX_PINS: u32 = 120;

    fn at(address: u64) -> Option<Self> {
        Some(Self(memory::map(address..address + 0x20, UNCACHED)?.cast()))
    }

    fn read(&self, register: u32) -> u32 {
        // SAFETY: the index register and its window are mapped.
        unsafe {
            self.0.write_volatile(register);
            self.0.byte_add(Self::WINDOW_OFFSET).read_volatile()
        }
    }

    fn write(&self, register: u32, value: u32) {
        // SAFETY: the index register and its window are mapped.
        unsafe {
            self.0.write_volatile(register);
            self.0.byte_add(Self::WINDOW_OFFSET).write_volatile(value);
        }
    }

    fn pins(&self) -> u32 {
        ((self.read(Self::VERSION) >> 16 & 0xff) + 1).min(Self::MAX_PINS)
    }

    fn mask_all(&self) {
        (0..self.pins()).for_each(|pin| self.write(Self::TABLE + 2 * pin, MASKED));
    }
}

/// The two 8259s. A line is masked when it fires, and stays so until it is rearmed.
pub mod pic {
    use super::{PIC_VECTORS, Port, without_interrupts};

    const COMMAND: [Port<u8>; 2] = [Port::new(0x20), Port::new(0xa0)];
    const MASK: [Port<u8>; 2] = [Port::new(0x21), Port::new(0xa1)];
    const TRIGGER_MODE: [Port<u8>; 2] = [Port::new(0x4d0), Port::new(0x4d1)];
    const CASCADE: u8 = 2;
    const SPECIFIC_EOI: u8 = 0x60;

    pub(super) fn init() {
        for (chip, cascade) in [1 << CASCADE, CASCADE].into_iter().enumerate() {
            COMMAND[chip].write(0x11);
            for word in [PIC_VECTORS.start + 8 * chip as u8, cascade, 1, 0xff] {
                MASK[chip].write(word);
            }
        }
    }

    fn set_bit(ports: [Port<u8>; 2], line: u8, set: bool) {
        let (port, bit) = (ports[usize::from(line / 8)], line % 8);
        without_interrupts(|| port.write(port.read() & !(1 << bit) | u8::from(set) << bit));
    }

    /// Gives the line's vector, unless it is one that PCI cannot use.
    pub fn route(line: u8) -> Option<u8> {
        matches!(line, 3..=7 | 9..=12 | 14 | 15).then(|| {
            set_bit(TRIGGER_MODE, line, true);
            set_bit(MASK, CASCADE, false);
            rearm(line);
            PIC_VECTORS.start + line
        })
    }

    pub fn rearm(line: u8) {
        set_bit(MASK, line % 16, false);
    }

    pub fn mask_and_acknowledge(line: u8) {
        set_bit(MASK, line, true);
        COMMAND[usize::from(line / 8)].write(SPECIFIC_EOI | (line % 8));
        if line >= 8 {
            COMMAND[0].write(SPECIFIC_EOI | CASCADE);
        }
    }
}
