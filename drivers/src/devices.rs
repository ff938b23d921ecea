//! The machine's controllers, as the main loop sees them.

use alloc::boxed::Box;
use alloc::collections::BTreeSet;
use alloc::rc::Rc;
use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::time::Duration;

use cairn_block::{Disk, Instant, Nic};

use crate::context::{Context, Controller};
use crate::error::Error;
use crate::pci::{Identity, Tree};
use crate::registry::DRIVERS;
use crate::time::NEVER;
use crate::{Options, PciAddress, Platform};

/// Controllers that take longer carry on in the background, and their disks come late.
const SETTLE_LIMIT: Duration = Duration::from_secs(3);
const SHUTDOWN_LIMIT: Duration = Duration::from_secs(15);
/// From powering a slot or waking a function to using it: link training, then the 100 ms that
/// PCI Express allows a device.
const POWER_UP_DELAY: Duration = Duration::from_millis(250);

const CLASS_STORAGE: u32 = 0x01;
const SUBCLASS_IDE: u32 = 0x01_01;
const SUBCLASS_ETHERNET: u32 = 0x02_00;

pub enum Event {
    Disk(Box<dyn Disk>),
    /// NICs come in the order of their PCI addresses, so their names are stable.
    Nic(Box<dyn Nic>),
    /// Random bytes from the hypervisor.
    Entropy([u8; 32]),
    /// A line for the event log.
    Message(String),
}

struct Bound {
    address: PciAddress,
    driver: &'static str,
    controller: Box<dyn Controller>,
}

/// Each turn of the main loop calls [`poll`](Self::poll) and drains [`next_event`](Self::next_event),
/// then uses the disks and NICs. Before it halts it calls [`prepare_to_sleep`](Self::prepare_to_sleep).
pub struct Devices {
    context: Rc<Context>,
    tree: Tree,
    bound: Vec<Bound>,
    /// The functions already reported as having no driver.
    undriven: BTreeSet<PciAddress>,
    /// When to scan again for functions that were still powering up.
    second_scan: Option<Instant>,
    /// Set while a scan or the shutdown is waited for.
    settle_by: Option<Instant>,
    shutting_down: bool,
}

impl Devices {
    /// Scans PCI and starts every controller. Words of `command_line` that start with `drivers.` are
    /// [`Options`].
    pub fn new(platform: &'static dyn Platform, command_line: &str, now: Instant) -> Self {
        let mut options = Options::default();
        let errors: Vec<_> = command_line.split_whitespace().filter_map(|w| options.apply(w).err()).collect();
        let context = Rc::new(Context::new(platform, options));
        errors.iter().for_each(|error| context.emit(Event::Message(error.to_string())));
        let mut devices = Self {
            context,
            tree: Tree::new(platform),
            bound: Vec::new(),
            undriven: BTreeSet::new(),
            second_scan: None,
            settle_by: None,
            shutting_down: false,
        };
        devices.rescan(now);
        devices
    }

    /// Advances bring-up, recovery and shutdown. Touches only RAM unless there is such work.
    #[inline]
    pub fn poll(&mut self, now: Instant) {
        if now >= self.context.due.get() || self.context.vectors.any_fired(self.context.platform) {
            self.service(now);
        }
    }

    #[inline]
    pub fn next_event(&mut self) -> Option<Event> {
        self.context.events.borrow_mut().pop_front()
    }

    /// When `poll` must next be called even if no interrupt comes.
    pub fn deadline(&self) -> Option<Instant> {
        Some(self.context.due.get()).filter(|&due| due != NEVER)
    }

    /// Turns on the interrupts that are kept off while the loop runs. If it returns false, work has
    /// arrived meanwhile: take another turn instead of halting.
    pub fn prepare_to_sleep(&mut self) -> bool {
        self.bound.iter_mut().all(|bound| bound.controller.prepare_to_sleep())
            && !self.context.vectors.any_fired(self.context.platform)
            && self.context.events.borrow().is_empty()
    }

    /// Whether the last scan has produced all that it will, or has been waited for long enough.
    pub fn is_settled(&self) -> bool {
        self.settle_by.is_none() && self.context.events.borrow().is_empty()
    }

    /// Looks for controllers and disks that were added or removed. Done once settled again.
    pub fn rescan(&mut self, now: Instant) {
        if self.shutting_down {
            return;
        }
        let powering_up = self.tree.serve_slots();
        self.forget_removed(now);
        self.bound.iter_mut().for_each(|bound| bound.controller.rescan(now));
        let waking = self.attach_new(now);
        self.second_scan = (powering_up || waking).then_some(now + POWER_UP_DELAY);
        self.settle_by = Some(now + SETTLE_LIMIT);
        self.context.service_soon();
    }

    /// Starts an orderly shutdown; keep polling until [`is_shut_down`](Self::is_shut_down).
    pub fn shut_down(&mut self, now: Instant) {
        if !core::mem::replace(&mut self.shutting_down, true) {
            self.bound.iter_mut().for_each(|bound| bound.controller.shut_down(now));
            (self.second_scan, self.settle_by) = (None, Some(now + SHUTDOWN_LIMIT));
            self.context.service_soon();
        }
    }

    /// Whether every controller has stopped, or has been waited for long enough.
    pub fn is_shut_down(&self) -> bool {
        self.shutting_down && self.settle_by.is_none()
    }

    fn service(&mut self, now: Instant) {
        if self.second_scan.take_if(|at| now >= *at).is_some() {
            self.attach_new(now);
        }
        let context = &*self.context;
        context.due.set(NEVER);
        context.vectors.note_counts(context.platform);
        for bound in &mut self.bound {
            context.service_at(bound.controller.service(now));
        }
        context.vectors.rearm_legacy_lines(context.platform);

        if let Some(limit) = self.settle_by {
            let mut late = self.bound.iter().filter(|bound| !bound.controller.is_settled()).peekable();
            if now < limit && (late.peek().is_some() || self.second_scan.is_some()) {
                return context.service_at(self.second_scan.unwrap_or(limit));
            }
            for Bound { address, driver, .. } in late {
                context.log(format_args!("{driver} {address}"), "slow to answer; not waiting for it");
            }
            self.settle_by = None;
        }
        let mut found = context.found.take();
        found.sort_by_key(|&(position, _)| position);
        context.events.borrow_mut().extend(found.into_iter().map(|(_, event)| event));
    }

    fn forget_removed(&mut self, now: Instant) {
        let gone = self.tree.prune();
        self.undriven.retain(|address| !gone.contains(address));
        for mut bound in self.bound.extract_if(.., |bound| gone.contains(&bound.address)) {
            bound.controller.removed(now);
            self.context.log(format_args!("{} {}", bound.driver, bound.address), Error::Removed);
        }
    }

    /// Starts a driver for each function that has none. Says whether any had to be woken first.
    fn attach_new(&mut self, now: Instant) -> bool {
        self.tree.scan();
        let functions: Vec<_> = self.tree.functions().map(|f| (f.address, f.identity)).collect();
        let mut waking = false;
        for (address, identity) in functions {
            if self.bound.iter().any(|bound| bound.address == address) {
                continue;
            }
            let Some(driver) = DRIVERS.iter().find(|driver| (driver.matches)(identity)) else {
                self.report_undriven(address, identity);
                continue;
            };
            let attach = |function| (driver.attach)(&self.context, function, now);
            match self.tree.enable(address).and_then(|function| function.map(attach).transpose()) {
                Ok(Some(controller)) => self.bound.push(Bound { address, driver: driver.name, controller }),
                Ok(None) => waking = true,
                Err(error) => self.context.log(format_args!("{} {address}", driver.name), error),
            }
        }
        waking
    }

    fn report_undriven(&mut self, address: PciAddress, Identity { vendor, device, class }: Identity) {
        let what = match class >> 8 {
            SUBCLASS_ETHERNET => "Ethernet controller",
            SUBCLASS_IDE => "IDE controller; for SATA disks, choose AHCI mode in the firmware",
            subclass if subclass >> 8 == CLASS_STORAGE => "disk controller",
            _ => return,
        };
        if self.undriven.insert(address) {
            let subject = format_args!("pci {address} ({vendor:04x}:{device:04x})");
            self.context.log(subject, format_args!("no driver for this {what}"));
        }
    }
}
