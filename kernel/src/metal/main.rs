//! Cairn on a bare PC: brings the machine up, then hands it to the [main loop](main_loop).
#![no_std]
#![no_main]

extern crate alloc;

mod apic;
mod clock;
mod cpu;
mod crash;
mod interrupts;
mod main_loop;
mod memory;
mod platform;
mod port;
mod power;
mod screen;
mod serial;

use alloc::boxed::Box;
use alloc::format;
use alloc::rc::Rc;
use alloc::string::ToString;
use alloc::vec::Vec;

use cairn_appliance::{Appliance, Boot};
use cairn_boot::BootInfo;
use cairn_drivers::Devices;
use cairn_kernel::acpi::Acpi;
use cairn_kernel::mem;
use cairn_kernel::options::Options;

use apic::LocalApic;
use clock::Clock;
use main_loop::{MainLoop, Services};
use memory::Firmware;
use platform::Pc;
use screen::Screen;

/// The entry code calls this, with interrupts off and the first 4 GiB mapped.
#[unsafe(no_mangle)]
extern "C" fn kernel_main(magic: u32, information: u64) -> ! {
    let origin_ticks = clock::ticks();
    // SAFETY: this function runs once.
    unsafe { interrupts::init() };
    serial::init();
    let has_avx = cpu::enable_vector_registers();
    let mut info = BootInfo::read(magic, information, &Firmware::BEFORE_INIT)
        .expect("the loader uses PVH or Multiboot2");
    let total_bytes = info.memory.ram().map(|range| range.end - range.start).sum();
    memory::init(&mut info.memory);
    let screen = Screen::open(info.display);

    let acpi = Box::leak(Box::new(Acpi::read(info.rsdp.as_ref(), &Firmware::AFTER_INIT)));
    let apic = LocalApic::init(acpi);
    let clock = Clock::calibrate(origin_ticks, apic, acpi.timer_port);
    power::init(acpi, apic, &clock);
    let serial_interrupts =
        !serial::is_present() || apic.route_isa(acpi, serial::IRQ, interrupts::SERIAL_VECTOR).is_some();
    serial::service();
    x86_64::instructions::interrupts::enable();

    let (command_line, mut options) = (info.command_line(), Options::default());
    let refused = command_line.split_whitespace().filter_map(|word| options.apply(word).err());
    let mut notes: Vec<_> = refused.map(|error| error.to_string()).collect();
    if let Some(how) = options.crash {
        crash::on_purpose(how);
    }
    if !clock.is_calibrated {
        notes.push("this machine has no working timer to set the clock by: all times will be wrong".into());
    }
    // SAFETY: `has_avx` says that AVX was turned on.
    let [copy, fill] = unsafe { mem::choose(has_avx, clock::ticks) };
    cairn_kernels::calibrate(&|| clock.nanos());

    let platform = Box::leak(Box::new(Pc::new(apic, acpi, info.memory.clone())));
    let devices = Devices::new(platform, command_line, clock.now());
    let services = Rc::new(Services::new(total_bytes));
    let mut seed = [0; 32];
    let seed_is_good = cpu::gather_entropy(&mut seed);
    let boot = Boot { memory_bytes: memory::usage().free_bytes, seed, seed_is_good, command_line };
    let mut appliance = Appliance::new(&boot, services.clone());
    appliance.log(&format!(
        "booted by {}: {} MiB, {} MHz, memcpy {copy}, memset {fill}",
        info.protocol,
        total_bytes >> 20,
        clock.megahertz(),
    ));
    let kernels: Vec<_> = cairn_kernels::choices().iter().map(ToString::to_string).collect();
    appliance.log(&kernels.join(", "));
    notes.iter().for_each(|note| appliance.log(note));
    MainLoop { clock, devices, appliance, services, screen, serial_interrupts }.run(options.poll)
}
