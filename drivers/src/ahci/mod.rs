//! Serial ATA through an AHCI 1.3.1 host bus adapter. Each port is an adapter of its own.

pub(crate) mod ata;
mod bits;
mod link;
mod list;
mod port;
#[cfg(test)]
mod tests;

use alloc::boxed::Box;
use alloc::format;
use alloc::rc::Rc;
use alloc::vec::Vec;
use core::time::Duration;

use cairn_block::Instant;

use self::link::Link;
use self::list::CommandList;
use self::port::{Limits, Port};
use crate::context::{Context, Controller};
use crate::disk::Host;
use crate::error::Error;
use crate::interrupt::{Interrupt, Layout};
use crate::memory::Registers;
use crate::options::InterruptMode;
use crate::pci::{Function, Identity};
use crate::registry::{Attached, Driver};
use crate::time::Wait;

pub const DRIVER: Driver = Driver { name: "ahci", matches, attach };

const CLASS: u32 = 0x01_06_01;
const VENDOR_ATI: u16 = 0x1002;
/// Intel's chipsets in "RAID" mode are AHCI under another class.
const INTEL_RAID: (u16, [u16; 2]) = (0x8086, [0x2822, 0x282a]);
/// They claim 64-bit DMA and corrupt memory with it: ATI SB600, ASMedia ASM106x, JMicron JMB58x.
const BROKEN_64_BIT: [(u16, u16); 10] = [
    (0x1002, 0x4380),
    (0x1b21, 0x0601),
    (0x1b21, 0x0602),
    (0x1b21, 0x0611),
    (0x1b21, 0x0612),
    (0x1b21, 0x0621),
    (0x1b21, 0x0622),
    (0x1b21, 0x0624),
    (0x197b, 0x0582),
    (0x197b, 0x0585),
];
/// ATI SB600, VIA VT8251, and Samsung's AHCI SSDs.
const BROKEN_MSI: [(u16, u16); 5] =
    [(0x1002, 0x4380), (0x1106, 0x3349), (0x1106, 0x6287), (0x144d, 0x1600), (0x144d, 0xa800)];
/// VIA VT8251.
const BROKEN_NCQ: [(u16, u16); 2] = [(0x1106, 0x3349), (0x1106, 0x6287)];

/// The firmware has 25 ms to let go or say that it is busy, and then 2 s (section 10.6.3).
const HANDOFF_NOTICE: Duration = Duration::from_millis(25);
const HANDOFF_LIMIT: Duration = Duration::from_secs(2);

fn matches(identity: Identity) -> bool {
    identity.class == CLASS || identity.vendor == INTEL_RAID.0 && INTEL_RAID.1.contains(&identity.device)
}

enum Phase {
    HandOff { since: Instant },
    Running(Interrupt),
    Stopped,
}

struct Hba {
    context: Rc<Context>,
    function: Function,
    registers: Registers,
    phase: Phase,
    /// Each with its bit in the interrupt status.
    ports: Vec<(u32, Host<Port>)>,
}

fn attach(context: &Rc<Context>, function: Function, now: Instant) -> Attached {
    let registers = function.map(bits::ABAR, 0, bits::PORTS)?;
    let mut hba =
        Hba { context: context.clone(), function, registers, phase: Phase::Stopped, ports: Vec::new() };
    hba.rescan(now);
    Ok(Box::new(hba))
}

impl Hba {
    fn has_handoff(&self) -> bool {
        self.registers.read32(bits::VS) >= bits::VERSION_1_2
            && self.registers.read32(bits::CAP2) & bits::CAP2_BOH != 0
    }

    /// When to look again, if the firmware still has the adapter and may yet let go.
    fn await_handoff(&self, since: Instant, now: Instant) -> Option<Instant> {
        let state = if self.has_handoff() { self.registers.read32(bits::BOHC) } else { 0 };
        let wait = Wait::new(since, if state & bits::BOHC_BB != 0 { HANDOFF_LIMIT } else { HANDOFF_NOTICE });
        (state & (bits::BOHC_BOS | bits::BOHC_BB) != 0 && !wait.is_over(now)).then(|| wait.next_poll(now))
    }

    /// Section 10.1.2. Each port is reset by itself: resetting the whole adapter would undo settings
    /// that only the firmware knows.
    fn set_up(&mut self, now: Instant) -> Result<Interrupt, Error> {
        let (context, function, registers) = (&self.context, &self.function, self.registers);
        registers.write32(bits::GHC, bits::GHC_AE);
        let capabilities = registers.read32(bits::CAP);
        if capabilities == u32::MAX {
            return Err(Error::Removed);
        }
        let chip = (function.identity.vendor, function.identity.device);
        let limits = Limits {
            tags: (capabilities >> bits::CAP_NCS_SHIFT & bits::CAP_NCS_MASK) as u8 + 1,
            has_ncq: capabilities & bits::CAP_SNCQ != 0
                && context.options.ahci_ncq
                && !BROKEN_NCQ.contains(&chip),
            has_64_bit: capabilities & bits::CAP_S64A != 0
                && !context.options.ahci_dma32
                && !BROKEN_64_BIT.contains(&chip),
            is_ati: function.identity.vendor == VENDOR_ATI,
        };
        let spinning = (capabilities & bits::CAP_SSS != 0).then(Rc::default);
        let implemented = registers.read32(bits::PI);
        let mut ports = Vec::new();
        for number in (0..u32::BITS).filter(|number| implemented & 1 << number != 0) {
            let offset = bits::PORTS + number as usize * bits::PORT_BYTES;
            let Ok(registers) = function.map(bits::ABAR, offset as u64, bits::PORT_BYTES) else { break };
            let link = Link::new(registers, spinning.clone(), function.is_emulated_by_qemu());
            let location = format!("{} port {number}", function.address);
            let name = format!("{} {location}", DRIVER.name);
            let port = Port::new(number, location, limits, link, CommandList::new(context.platform)?);
            ports.push((1 << number, Host::new(context, function, name, port)));
        }
        let layout = if BROKEN_MSI.contains(&chip) {
            Layout::LegacyOnly
        } else if function.has_msi() {
            // The specification says how ports share one MSI message, and nothing of MSI-X.
            Layout::WithoutMsiX
        } else {
            Layout::Single
        };
        let interrupt = Interrupt::attach(context, function, layout)?;
        // Early SB700s send no message while the legacy line is disabled.
        if limits.is_ati && interrupt.mode == InterruptMode::Msi {
            function.enable_legacy_interrupt();
        }
        self.ports = ports;
        self.ports.iter_mut().for_each(|(_, port)| port.rescan(now));
        function.enable_bus_master();
        registers.write32(bits::IS, u32::MAX);
        registers.write32(bits::GHC, bits::GHC_AE | bits::GHC_IE);
        Ok(interrupt)
    }
}

impl Controller for Hba {
    fn service(&mut self, now: Instant) -> Instant {
        if let Phase::HandOff { since } = self.phase {
            if let Some(due) = self.await_handoff(since, now) {
                return due;
            }
            self.phase = self.set_up(now).map(Phase::Running).unwrap_or_else(|error| {
                self.context.log(format_args!("{} {}", DRIVER.name, self.function.address), error);
                Phase::Stopped
            });
        }
        let Phase::Running(interrupt) = &mut self.phase else { return crate::time::NEVER };
        let is_tick = now >= interrupt.next_tick();
        if interrupt.take(now) {
            // The ports are cleared before the adapter, which would otherwise raise their bits again.
            let pending = self.registers.read32(bits::IS);
            for (bit, port) in &self.ports {
                if pending & bit != 0 || is_tick && !port.is_idle() {
                    port.with_adapter(Port::acknowledge);
                }
            }
            if pending != 0 {
                self.registers.write32(bits::IS, pending);
            }
        }
        self.ports.iter_mut().map(|(_, port)| port.service(now)).fold(interrupt.next_tick(), Instant::min)
    }

    fn prepare_to_sleep(&mut self) -> bool {
        self.ports.iter_mut().all(|(_, port)| port.prepare_to_sleep())
    }

    fn is_settled(&self) -> bool {
        !matches!(self.phase, Phase::HandOff { .. }) && self.ports.iter().all(|(_, port)| port.is_settled())
    }

    fn rescan(&mut self, now: Instant) {
        self.ports.iter_mut().for_each(|(_, port)| port.rescan(now));
        if matches!(self.phase, Phase::Stopped) {
            if self.has_handoff() {
                self.registers.modify(bits::BOHC, 0, bits::BOHC_OOS);
            }
            self.phase = Phase::HandOff { since: now };
        }
    }

    fn shut_down(&mut self, now: Instant) {
        self.ports.iter_mut().for_each(|(_, port)| port.shut_down(now));
        if matches!(self.phase, Phase::HandOff { .. }) {
            self.phase = Phase::Stopped;
        }
    }

    fn removed(&mut self, now: Instant) {
        self.ports.iter_mut().for_each(|(_, port)| port.removed(now));
    }
}
