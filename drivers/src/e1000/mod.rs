//! Intel's gigabit Ethernet controllers, known as e1000 on PCI and e1000e on PCI Express.
//!
//! The PHY is left to negotiate by itself, as it does from power-on.

mod bits;
mod errata;
mod models;
mod rings;

use alloc::boxed::Box;
use alloc::rc::Rc;
use alloc::string::ToString;
use core::time::Duration;

use cairn_block::{Instant, Mac, Nic, NicInfo, TcpOffload};

use self::bits::*;
use self::models::Family;
use self::rings::{Receiver, Transmitter};
use crate::context::Context;
use crate::error::Error;
use crate::interrupt::{Interrupt, Layout};
use crate::memory::Registers;
use crate::nic::{JUMBO_MTU, Port, STANDARD_MTU, Shared};
use crate::pci::Function;
use crate::registry::{Attached, Driver};
use crate::time::{NEVER, Wait};

pub const DRIVER: Driver =
    Driver { name: "e1000", matches: |identity| Family::of(identity).is_some(), attach };

/// For DMA to drain, for the NVM to be reloaded, or for the PHY to reset. The registers must not
/// be touched meanwhile.
const PAUSE: Duration = Duration::from_millis(20);
const RESET_LIMIT: Duration = Duration::from_secs(1);
const TRANSMIT_LIMIT: Duration = Duration::from_secs(5);
/// In an I219's configuration space: its descriptor cache is not empty.
const RING_STATUS: u8 = 0xe4;
const RING_STATUS_NEEDS_FLUSH: u32 = 1 << 8;
/// The ICH8's real packet buffer, and the receiver's half, in KiB.
const ICH8_BUFFER: (u32, u32) = (16, 8);

#[derive(Clone, Copy)]
enum Phase {
    Draining,
    Resetting(Wait),
    ResettingPhy,
    Running,
    Stopped,
}

struct E1000 {
    context: Rc<Context>,
    function: Function,
    family: Family,
    registers: Registers,
    interrupt: Interrupt,
    phase: Phase,
    paused_until: Instant,
    /// An emulated chip needs no pauses.
    pause: Duration,
    info: NicInfo,
    link_up: bool,
    /// The causes that may interrupt just now.
    unmasked: u32,
    receiver: Receiver,
    transmitter: Transmitter,
    /// The count of frames sent, and when the transmitter was last seen to be well.
    progress: (u64, Instant),
}

fn attach(context: &Rc<Context>, function: Function, now: Instant) -> Attached {
    let family = Family::of(function.identity).ok_or(Error::Unsupported("this model"))?;
    let (driver, layout) =
        if family == Family::Pci { ("e1000", Layout::LegacyOnly) } else { ("e1000e", Layout::WithoutMsiX) };
    let address = function.address;
    let mut nic = E1000 {
        context: context.clone(),
        family,
        registers: function.map(0, 0, REGISTER_BYTES)?,
        phase: Phase::Stopped,
        paused_until: now,
        pause: if function.is_emulated_by_qemu() { Duration::ZERO } else { PAUSE },
        info: NicInfo {
            driver,
            location: address.to_string(),
            max_mtu: if family.has_jumbo_frames() { JUMBO_MTU } else { STANDARD_MTU },
            tcp_checksum: true,
            ..NicInfo::default()
        },
        link_up: false,
        unmasked: 0,
        receiver: Receiver::new(context.platform)?,
        transmitter: Transmitter::new(context.platform)?,
        progress: (0, now),
        interrupt: Interrupt::attach(context, &function, layout)?,
        function,
    };
    nic.reset(now);
    Ok(Box::new(Shared::new(context, address, driver, nic)))
}

impl E1000 {
    fn silence(&mut self) {
        self.registers.write32(IMC, u32::MAX);
        self.registers.write32(RCTL, 0);
        self.registers.modify(TCTL, TCTL_EN, 0);
        self.unmasked = 0;
    }

    fn read_link(&mut self) -> Result<(), Error> {
        let status = Some(self.registers.read32(STATUS)).filter(|&status| status != u32::MAX);
        self.link_up = status.ok_or(Error::Removed)? & STATUS_LU != 0;
        Ok(())
    }

    /// The address that the chip loaded from its NVM, if it did.
    fn read_mac(&mut self) {
        let [a, b, c, d, e, f, ..] = self.registers.read64(RAL).to_le_bytes();
        let is_unicast = a & 1 == 0 && [a, b, c, d, e, f] != [0; 6];
        if is_unicast {
            self.info.mac = Mac([a, b, c, d, e, f]);
        }
    }

    fn reset_mac(&mut self) {
        self.read_mac();
        if self.family == Family::Ich8 {
            self.registers.write32(PBA, ICH8_BUFFER.1);
            self.registers.write32(PBS, ICH8_BUFFER.0);
        }
        if self.family != Family::I219 || self.function.read32(RING_STATUS) & RING_STATUS_NEEDS_FLUSH == 0 {
            self.registers.modify(CTRL, 0, CTRL_RST);
        }
    }

    fn start(&mut self, now: Instant) -> Result<(), Error> {
        let registers = self.registers;
        registers.modify(CTRL, CTRL_LRST | CTRL_FRCSPD | CTRL_FRCDPLX | CTRL_VME | CTRL_PHY_RST, CTRL_SLU);
        self.read_mac();
        if self.info.mac == Mac::default() {
            return Err(Error::Unsupported("a NIC whose NVM holds no MAC address"));
        }
        let [a, b, c, d, e, f] = self.info.mac.0;
        registers.write32(RAL, u32::from_le_bytes([a, b, c, d]));
        registers.write32(RAH, u32::from_le_bytes([e, f, 0, 0]) | RAH_AV);
        (0..self.family.multicast_words()).for_each(|word| registers.write32(MTA + 4 * word, 0));
        if self.family == Family::Pci {
            // Otherwise the management logic swallows ARP requests.
            registers.modify(MANC, MANC_ARP_EN, 0);
        } else {
            registers.modify(CTRL, CTRL_MASTER_DISABLE, 0);
            registers.modify(CTRL_EXT, 0, CTRL_EXT_DRV_LOAD);
            registers.modify(RFCTL, RFCTL_EXSTEN, 0);
            TXDCTL.into_iter().for_each(|queue| registers.write32(queue, TXDCTL_EXPRESS));
            errata::apply(registers, self.family, self.function.identity.device);
        }
        self.function.enable_bus_master();
        self.receiver.install(registers);
        self.transmitter.install(registers);
        // Interrupts come only while the loop sleeps, so they need no moderation.
        registers.write32(ITR, 0);
        registers.write32(RDTR, 0);
        registers.write32(RXCSUM, RXCSUM_TUOFL);
        registers.write32(TIPG, TIPG_COPPER);
        registers.modify(TCTL, TCTL_COLLISION_FIELDS, TCTL_SETTINGS | TCTL_EN);
        registers.write32(RCTL, RCTL_SETTINGS | if self.family.has_jumbo_frames() { RCTL_LPE } else { 0 });
        (self.phase, self.progress) = (Phase::Running, (self.transmitter.sent, now));
        self.unmask(INT_LSC);
        self.read_link()
    }

    /// Clears the causes, and notes a change of the link.
    fn acknowledge(&mut self) -> u32 {
        let causes = self.registers.read32(ICR);
        // The PCI Express chips clear on a read only in some modes.
        if causes != 0 && self.family != Family::Pci {
            self.registers.write32(ICR, causes);
        }
        if causes & INT_LSC != 0 && self.read_link().is_err() {
            self.link_up = false;
        }
        causes
    }

    fn unmask(&mut self, causes: u32) {
        if self.unmasked & causes != causes {
            // Old causes would end the sleep at once. The caller looks at the rings after this.
            if self.unmasked & (INT_RECEIVE | INT_TXDW) == 0 {
                self.acknowledge();
            }
            self.unmasked |= causes;
            self.registers.write32(IMS, causes);
        }
    }

    fn run(&mut self, now: Instant) -> Result<Instant, Error> {
        let is_tick = now >= self.interrupt.next_tick();
        // Once awake the loop polls the rings, so they interrupt no more until it next sleeps.
        if self.interrupt.take(now) && self.acknowledge() & self.unmasked & !INT_LSC != 0 {
            self.registers.write32(IMC, !INT_LSC);
            self.unmasked = INT_LSC;
        }
        if is_tick {
            self.read_link()?;
        }
        if is_tick || !self.link_up {
            self.transmitter.reclaim();
            if !self.link_up && !self.transmitter.is_idle() {
                // The chip would send these when the link returns, and an old AoE write would then
                // undo a newer one that went by another path.
                self.reset(now);
                return Ok(now);
            }
            if self.transmitter.is_idle() || self.transmitter.sent != self.progress.0 {
                self.progress = (self.transmitter.sent, now);
            } else if now - self.progress.1 >= TRANSMIT_LIMIT {
                let subject = format_args!("{} {}", self.info.driver, self.info.location);
                self.context.log(subject, "the transmitter is stuck; resetting it");
                self.reset(now);
                return Ok(now);
            }
        }
        Ok(self.interrupt.next_tick())
    }
}

impl Nic for E1000 {
    fn info(&self) -> NicInfo {
        self.info.clone()
    }

    fn link_up(&self) -> bool {
        self.link_up
    }

    /// The receiver takes any frame up to the largest MTU.
    fn set_mtu(&mut self, _mtu: u16) {}

    #[inline]
    fn receive(&mut self, consume: &mut dyn FnMut(&[u8], bool)) -> bool {
        self.receiver.receive(consume)
    }

    #[inline]
    fn can_transmit(&mut self) -> bool {
        self.transmitter.reclaim()
    }

    #[inline]
    fn transmit(&mut self, len: usize, offload: Option<TcpOffload>, fill: &mut dyn FnMut(&mut [u8])) {
        if self.link_up {
            self.transmitter.transmit(len, offload.is_some(), fill);
        }
    }

    #[inline]
    fn kick(&mut self, _now: Instant) {
        self.transmitter.kick(self.registers);
        self.receiver.kick(self.registers);
    }
}

impl Port for E1000 {
    fn service(&mut self, now: Instant) -> Result<Instant, Error> {
        if now < self.paused_until {
            return Ok(self.paused_until);
        }
        match self.phase {
            Phase::Draining => {
                self.reset_mac();
                self.phase = Phase::Resetting(Wait::new(now, RESET_LIMIT));
            }
            Phase::Resetting(wait) if self.registers.read32(CTRL) & CTRL_RST != 0 => {
                return wait.go_on(now, "its reset");
            }
            Phase::Resetting(_) => {
                self.registers.write32(IMC, u32::MAX);
                self.registers.modify(CTRL, 0, CTRL_SLU);
                self.read_link()?;
                // The last system may have powered the PHY down, which only its reset undoes.
                let is_ours =
                    !self.family.is_in_chipset() && self.registers.read32(MANC) & MANC_BLK_PHY_RST == 0;
                if !self.link_up && is_ours {
                    self.registers.modify(CTRL, 0, CTRL_PHY_RST);
                }
                self.phase = Phase::ResettingPhy;
            }
            Phase::ResettingPhy => return self.start(now).map(|()| now),
            Phase::Running => return self.run(now),
            Phase::Stopped => return Ok(NEVER),
        }
        self.paused_until = now + self.pause;
        Ok(self.paused_until)
    }

    #[inline]
    fn is_running(&self) -> bool {
        matches!(self.phase, Phase::Running)
    }

    fn await_frame(&mut self) -> bool {
        self.unmask(INT_RECEIVE);
        !self.receiver.has_frame()
    }

    fn await_room(&mut self) -> bool {
        self.unmask(INT_TXDW);
        !self.transmitter.reclaim()
    }

    fn reset(&mut self, now: Instant) {
        self.silence();
        // A reset in the middle of a request can hang the PCI Express link.
        if self.family != Family::Pci {
            self.registers.modify(CTRL, 0, CTRL_MASTER_DISABLE);
        }
        self.interrupt.resume(&self.function);
        (self.phase, self.paused_until) = (Phase::Draining, now + self.pause);
    }

    fn stop(&mut self) {
        self.silence();
        if self.family != Family::Pci {
            self.registers.modify(CTRL_EXT, CTRL_EXT_DRV_LOAD, 0);
        }
        self.function.quieten();
        self.phase = Phase::Stopped;
    }
}
