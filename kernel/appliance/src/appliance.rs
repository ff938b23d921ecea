//! The appliance as the main loop sees it.

use alloc::boxed::Box;
use alloc::rc::Rc;
use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

use cairn_block::{Disk, Instant, Nic};

use crate::console::{Port, shell};
use crate::events::Severity;
use crate::services::SERVICES;
use crate::{Boot, Ending, Machine, System, VERSION, screen};

/// How soon to try a serial port again that had no room, in case it does not interrupt.
const PORT_RETRY: Duration = Duration::from_millis(2);

/// The main loop hands over disks and NICs as it finds them, calls [`poll`](Self::poll) until that
/// returns false, and then halts until an interrupt or the [`deadline`](Self::deadline).
pub struct Appliance {
    system: Rc<System>,
    screen: Vec<String>,
}

impl Appliance {
    pub fn new(boot: &Boot<'_>, machine: Rc<dyn Machine>) -> Self {
        let system = System::new(boot, machine);
        system.log(Severity::Info, format_args!("Cairn {VERSION}; type `help` for the commands"));
        system.read_command_line(boot.command_line);
        SERVICES.iter().for_each(|start| start(&system));
        let shared = system.clone();
        system.runtime.detach(async move {
            loop {
                let event = shared.manager.next_event().await;
                shared.log(event.severity, event.text);
            }
        });
        let shared = system.clone();
        system.runtime.detach(async move {
            shared.first_scan().await;
            shared.manager.start().await;
            shared.bring_up_network();
            shared.runtime.yield_now().await;
            shell::run(shared).await;
        });
        Self { system, screen: Vec::new() }
    }

    pub fn system(&self) -> &Rc<System> {
        &self.system
    }

    pub fn add_disk(&mut self, disk: Box<dyn Disk>) {
        self.system.manager.add_disk(disk);
    }

    /// NICs are named `eth0`, `eth1` and so on, in the order of these calls.
    pub fn add_nic(&mut self, nic: Box<dyn Nic>) {
        self.system.add_nic(nic);
    }

    /// Random bytes from a hardware generator or the hypervisor.
    pub fn add_entropy(&mut self, bytes: [u8; 32]) {
        self.system.stir(bytes, true);
    }

    /// The search for devices is over: the one at boot, or one that [`Machine::rescan`] began.
    pub fn devices_settled(&mut self) {
        self.system.scan_ended();
    }

    /// Adds a line from the kernel or a driver to the event log.
    pub fn log(&mut self, text: &str) {
        self.system.log(Severity::Info, text);
    }

    /// Starts a clean shutdown, which ends in [`Machine::power_off`].
    pub fn power_button(&mut self) {
        let system = self.system.clone();
        self.system.runtime.detach(async move {
            system.log(Severity::Info, "the power button was pressed: shutting down");
            if let Err(failure) = system.end(Ending::PowerOff).await {
                system.log(Severity::Error, failure);
            }
        });
    }

    /// One turn: input, then the engine, then output. Returns whether anything happened.
    pub fn poll(&mut self, now: Instant, console: &mut impl Port) -> bool {
        let system = &*self.system;
        let mut worked = system.terminal.receive(console);
        worked |= system.poll_network(now);
        if system.runtime.poll(now) {
            // What the engine has just answered leaves in the same turn.
            system.poll_network(now);
            worked = true;
        }
        worked | system.terminal.transmit(console)
    }

    /// When `poll` must next be called even if no interrupt comes.
    pub fn deadline(&self) -> Option<Instant> {
        let system = &*self.system;
        let port = system.terminal.has_output().then(|| system.runtime.now() + PORT_RETRY);
        [system.runtime.deadline(), system.network_deadline(), port].into_iter().flatten().min()
    }

    /// Whether a disk is at work, which makes a moment's polling worth more than a halt.
    pub fn has_disk_io(&self) -> bool {
        self.system.runtime.has_disk_io()
    }

    /// The monitor's text, if it has changed: at most `rows` lines of at most `columns` printable
    /// ASCII characters. Cheap enough for every turn.
    #[inline]
    pub fn screen(&mut self, columns: usize, rows: usize) -> Option<&[String]> {
        if !self.system.screen_is_due.take() {
            return None;
        }
        let lines = screen::draw(&self.system, columns, rows);
        (lines != self.screen).then(|| {
            self.screen = lines;
            self.screen.as_slice()
        })
    }
}

impl Drop for Appliance {
    /// As a power cut would. Tasks hold the system, so it would otherwise never be freed.
    fn drop(&mut self) {
        self.system.runtime.abandon();
    }
}
