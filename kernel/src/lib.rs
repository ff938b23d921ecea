//! The parts of the kernel that touch no device, and so are tested on the host.
//! The rest is the binary in `src/metal`.
#![no_std]

extern crate alloc;

pub mod acpi;
pub mod heap;
pub mod idle;
pub mod mem;
pub mod options;
pub mod rtc;
