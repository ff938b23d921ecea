//! Panics and CPU exceptions: say where it happened, and restart. Nothing here allocates.

use core::fmt::{self, Write};
use core::hint::black_box;
use core::panic::PanicInfo;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

use cairn_kernel::options::Crash;
use x86_64::registers::control::Cr2;
use x86_64::structures::idt::ExceptionVector;

use crate::serial::{self, Serial};
use crate::{memory, power, screen};

/// The exceptions for which the CPU pushes an error code.
const WITH_ERROR_CODE: [u8; 10] = [8, 10, 11, 12, 13, 14, 17, 21, 29, 30];
const READING_TIME_HALF_SECONDS: u64 = 20;

fn report(what: fmt::Arguments<'_>) -> ! {
    static CRASHED: AtomicBool = AtomicBool::new(false);
    x86_64::instructions::interrupts::disable();
    if !CRASHED.swap(true, Relaxed) {
        serial::drain();
        let _ = write!(Serial, "\r\n[crash] {what}\r\n[crash] restarting\r\n");
        serial::drain();
        if screen::show_last_words(format_args!("Cairn has crashed and will restart: {what}")) {
            power::pause(READING_TIME_HALF_SECONDS);
        }
    }
    serial::drain();
    power::restart()
}

#[panic_handler]
fn panic(info: &PanicInfo<'_>) -> ! {
    match info.location() {
        Some(location) => report(format_args!("panic at {location}: {}", info.message())),
        None => report(format_args!("panic: {}", info.message())),
    }
}

/// `frame` is what the CPU pushed: perhaps an error code, then RIP, CS, RFLAGS, RSP and SS.
pub extern "C" fn exception(vector: u8, frame: &[u64; 5]) -> ! {
    let (code, frame) =
        if WITH_ERROR_CODE.contains(&vector) { (frame[0], &frame[1..]) } else { (0, &frame[..]) };
    let place = format_args!("at rip {:#x} (rsp {:#x}, error code {code:#x})", frame[0], frame[3]);
    match (ExceptionVector::try_from(vector), Cr2::read_raw()) {
        (Ok(ExceptionVector::Page), address) if memory::stack_guard().contains(&address) => {
            report(format_args!("stack overflow {place}"))
        }
        (Ok(ExceptionVector::Page), address) => report(format_args!("page fault on {address:#x} {place}")),
        (Ok(name), _) => report(format_args!("CPU exception {name:?} {place}")),
        (Err(_), _) => report(format_args!("CPU exception {vector} {place}")),
    }
}

pub fn on_purpose(how: Crash) {
    fn descend(depth: u64) -> u64 {
        if black_box(true) { descend(black_box([depth + 1; 64])[0]) ^ black_box(depth) } else { depth }
    }
    match how {
        Crash::Panic => panic!("the command line asked for it"),
        // SAFETY: page 0 is unmapped, so the store faults and changes nothing.
        Crash::NullPointer => unsafe { core::arch::asm!("mov byte ptr [0], 0") },
        Crash::StackOverflow => drop(black_box(descend(0))),
    }
}

// The prebuilt `core` and `alloc` name these two, though with `panic = "abort"` nothing unwinds.
#[unsafe(no_mangle)]
extern "C" fn rust_eh_personality() {}

#[unsafe(no_mangle)]
extern "C" fn _Unwind_Resume() -> ! {
    power::restart()
}
