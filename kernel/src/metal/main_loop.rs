//! The one loop: take turns while there is work, poll a little longer, then halt.

use core::cell::Cell;
use core::time::Duration;

use alloc::rc::Rc;
use cairn_appliance::{Appliance, Ending, Machine, Memory};
use cairn_block::Instant;
use cairn_drivers::{Devices, Event};
use cairn_kernel::idle::PollWindow;
use x86_64::instructions::interrupts::without_interrupts;

use crate::clock::{self, Clock};
use crate::screen::{self, Screen};
use crate::serial::{self, Serial};
use crate::{cpu, interrupts, memory, power};

/// How often the UART is looked at in case its interrupt is not wired as ACPI says.
const SERIAL_CHECK: Duration = Duration::from_millis(500);
/// The same when it is known to have no interrupt: its FIFO fills in little more.
const SERIAL_POLL: Duration = Duration::from_millis(1);

/// What the appliance calls. Whatever needs the devices is noted here, for the loop to do.
pub struct Services {
    total_bytes: u64,
    taken_bytes: Cell<usize>,
    rescan: Cell<bool>,
    ending: Cell<Option<Ending>>,
}

impl Services {
    pub fn new(total_bytes: u64) -> Self {
        Self { total_bytes, taken_bytes: Cell::new(0), rescan: Cell::new(false), ending: Cell::new(None) }
    }
}

impl Machine for Services {
    fn wall_clock(&self) -> Option<u64> {
        clock::unix_seconds()
    }

    fn entropy(&self) -> [u8; 32] {
        let mut bytes = [0; 32];
        cpu::gather_entropy(&mut bytes);
        bytes
    }

    fn take_memory(&self, bytes: usize) -> Option<&'static mut [u8]> {
        let pages = memory::allocate_pages(bytes, false)?;
        self.taken_bytes.set(self.taken_bytes.get() + bytes);
        // SAFETY: the pages are never freed, and RAM always holds some value.
        Some(unsafe { core::slice::from_raw_parts_mut(pages.as_ptr(), bytes) })
    }

    fn memory(&self) -> Memory {
        let usage = memory::usage();
        let used_bytes = usage.used_bytes - self.taken_bytes.get();
        Memory {
            total_bytes: self.total_bytes,
            heap_bytes: (used_bytes + usage.free_bytes) as u64,
            heap_used_bytes: used_bytes as u64,
            heap_list_calls: usage.list_calls,
        }
    }

    fn rescan(&self) {
        self.rescan.set(true);
    }

    fn reboot(&self) {
        self.ending.set(Some(Ending::Reboot));
    }

    fn power_off(&self) {
        self.ending.set(Some(Ending::PowerOff));
    }
}

pub struct MainLoop {
    pub clock: Clock,
    pub devices: Devices,
    pub appliance: Appliance,
    pub services: Rc<Services>,
    pub screen: Option<Screen>,
    pub serial_interrupts: bool,
}

impl MainLoop {
    pub fn run(mut self, poll_limit: Duration) -> ! {
        let serial_period = if self.serial_interrupts { SERIAL_CHECK } else { SERIAL_POLL };
        let mut window = PollWindow::new(poll_limit);
        let (mut last_work, mut serial_due) = (Instant::ZERO, Instant::ZERO);
        let (mut scanning, mut halted) = (true, false);
        loop {
            interrupts::clear_pending();
            let now = self.clock.now();
            if now >= serial_due {
                without_interrupts(serial::service);
                serial_due = now + serial_period;
            }
            if self.turn(now, &mut scanning) {
                if core::mem::take(&mut halted) {
                    window.work_came_after(now - last_work);
                }
                last_work = self.clock.now();
            } else if !window.covers(now - last_work) && self.devices.prepare_to_sleep() {
                // There is no `pause` while polling: emulators leave the guest for it.
                let deadlines = [self.appliance.deadline(), self.devices.deadline()];
                let deadline = deadlines.into_iter().flatten().fold(serial_due, Instant::min);
                if deadline > now {
                    self.clock.wake_by(deadline);
                    interrupts::halt();
                    halted = true;
                }
            }
        }
    }

    /// Returns whether anything happened.
    #[inline]
    fn turn(&mut self, now: Instant, scanning: &mut bool) -> bool {
        self.devices.poll(now);
        while let Some(event) = self.devices.next_event() {
            self.hand_over(event);
        }
        if *scanning && self.devices.is_settled() {
            *scanning = false;
            self.appliance.devices_settled();
        }
        if power::take_button_press() {
            self.appliance.power_button();
        }
        let mut worked = self.appliance.poll(now, &mut Serial);
        if self.services.rescan.take() {
            self.devices.rescan(now);
            (*scanning, worked) = (true, true);
        }
        if let Some(ending) = self.services.ending.take() {
            self.end(ending);
        }
        if let Some(screen) = &mut self.screen {
            if let Some(lines) = self.appliance.screen(screen.columns, screen.rows) {
                screen.set(lines);
            }
            worked |= screen.draw_row();
        }
        worked
    }

    #[cold]
    fn hand_over(&mut self, event: Event) {
        match event {
            Event::Disk(disk) => self.appliance.add_disk(disk),
            Event::Nic(nic) => self.appliance.add_nic(nic),
            Event::Entropy(bytes) => self.appliance.add_entropy(bytes),
            Event::Message(text) => self.appliance.log(&text),
        }
    }

    #[cold]
    fn end(&mut self, ending: Ending) -> ! {
        self.devices.shut_down(self.clock.now());
        while !self.devices.is_shut_down() {
            self.devices.poll(self.clock.now());
        }
        serial::drain();
        if ending == Ending::Reboot {
            power::restart();
        }
        power::turn_off();
        const SAFE: &str = "Cairn has stopped. It is safe to turn the power off.";
        let _ = core::fmt::Write::write_fmt(&mut Serial, format_args!("[{SAFE}]\r\n"));
        serial::drain();
        screen::show_last_words(format_args!("{SAFE}"));
        power::stop()
    }
}
