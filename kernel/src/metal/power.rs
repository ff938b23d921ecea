//! The power button, power-off and reset, through ACPI's fixed hardware (ACPI 6.5, section 4.8).

use core::sync::atomic::{AtomicBool, AtomicPtr, Ordering::Relaxed};
use core::time::Duration;

use cairn_kernel::acpi::{Acpi, Register};
use x86_64::instructions::{hlt, interrupts, tables};
use x86_64::structures::DescriptorTablePointer;

use crate::apic::LocalApic;
use crate::clock::{self, Clock};
use crate::interrupts::SCI_VECTOR;
use crate::memory::{self, UNCACHED};
use crate::port::Port;

const POWER_BUTTON: u16 = 1 << 8;
const SCI_ENABLE: u16 = 1 << 0;
const SLEEP_TYPE_SHIFT: u32 = 10;
const SLEEP_TYPE_MASK: u16 = 7 << SLEEP_TYPE_SHIFT;
const SLEEP_ENABLE: u16 = 1 << 13;
const HANDOVER_LIMIT: Duration = Duration::from_secs(1);
/// Around half a second. A crash may come before the clock is calibrated.
const RESET_WAIT_TICKS: u64 = 1 << 30;

static TABLES: AtomicPtr<Acpi> = AtomicPtr::new(core::ptr::null_mut());
static PRESSED: AtomicBool = AtomicBool::new(false);

fn acpi() -> Option<&'static Acpi> {
    // SAFETY: `init` stores a shared, static reference.
    unsafe { TABLES.load(Relaxed).as_ref() }
}

/// Takes power management over from the firmware, with the power button as its only event.
pub fn init(acpi: &'static Acpi, apic: LocalApic, clock: &Clock) {
    TABLES.store(core::ptr::from_ref(acpi).cast_mut(), Relaxed);
    if let Some((Register::Memory(address), _)) = acpi.reset {
        memory::map(address..address.saturating_add(1), UNCACHED);
    }
    let Some(&control) = acpi.pm1_control_ports.first() else { return };
    let is_ours = || Port::<u16>::new(control).read() & SCI_ENABLE != 0;
    if let Some((port, value)) = acpi.enable.filter(|_| !is_ours()) {
        Port::<u8>::new(port).write(value);
        clock.spin_until(HANDOVER_LIMIT, is_ours);
    }
    quieten(acpi);
    if let Some(irq) = acpi.sci_irq {
        apic.route_isa(acpi, irq, SCI_VECTOR);
    }
}

/// Clears every event, and disables all but the button: the others would need AML to be run.
fn quieten(acpi: &Acpi) {
    for block in &acpi.general_events {
        for offset in 0..block.enable_port - block.status_port {
            Port::<u8>::new(block.enable_port.wrapping_add(offset)).write(0);
            Port::<u8>::new(block.status_port + offset).write(u8::MAX);
        }
    }
    for block in &acpi.pm1_events {
        let status = Port::<u16>::new(block.status_port);
        status.write(status.read());
        Port::<u16>::new(block.enable_port).write(POWER_BUTTON);
    }
}

/// Handles the system control interrupt.
pub fn service() {
    let Some(acpi) = acpi() else { return };
    if acpi.pm1_events.iter().any(|block| Port::<u16>::new(block.status_port).read() & POWER_BUTTON != 0) {
        PRESSED.store(true, Relaxed);
    }
    quieten(acpi);
}

/// Whether the button has been pressed since the last call.
#[inline]
pub fn take_button_press() -> bool {
    PRESSED.load(Relaxed) && PRESSED.swap(false, Relaxed)
}

/// Returns if the machine cannot turn itself off.
pub fn turn_off() {
    interrupts::disable();
    let Some(acpi) = acpi() else { return };
    for enable in [0, SLEEP_ENABLE] {
        for (&port, sleep_type) in acpi.pm1_control_ports.iter().zip(acpi.soft_off.into_iter().flatten()) {
            let (port, sleep_type) = (Port::<u16>::new(port), u16::from(sleep_type) << SLEEP_TYPE_SHIFT);
            port.write(port.read() & !SLEEP_TYPE_MASK | sleep_type & SLEEP_TYPE_MASK | enable);
        }
    }
    pause(1);
}

/// Spins for very roughly this many half seconds.
pub fn pause(halves: u64) {
    let start = clock::ticks();
    while clock::ticks().wrapping_sub(start) < halves * RESET_WAIT_TICKS {
        core::hint::spin_loop();
    }
}

/// Tries ACPI, the keyboard controller, the chipset, and last a triple fault.
pub fn restart() -> ! {
    interrupts::disable();
    let legacy = [(Register::Port(0x64), 0xfe), (Register::Port(0xcf9), 0x06)];
    for (register, value) in acpi().and_then(|acpi| acpi.reset).into_iter().chain(legacy) {
        match register {
            Register::Port(port) => Port::<u8>::new(port).write(value),
            // SAFETY: `init` mapped the register.
            Register::Memory(address) => unsafe { (address as *mut u8).write_volatile(value) },
        }
        pause(1);
    }
    // SAFETY: nothing runs after the fault that this brings about.
    unsafe { tables::lidt(&DescriptorTablePointer { limit: 0, base: x86_64::VirtAddr::zero() }) };
    interrupts::int3();
    stop()
}

pub fn stop() -> ! {
    interrupts::disable();
    loop {
        hlt();
    }
}
