//! NVM Express 1.4 over PCI: one I/O queue for each controller, shared by its namespaces.

mod admin;
mod bits;
pub(crate) mod identify;
mod queue;
#[cfg(test)]
mod tests;

use alloc::boxed::Box;
use alloc::format;
use alloc::rc::Rc;
use alloc::vec::Vec;
use core::time::Duration;

use cairn_block::{DiskOp, Instant, MAX_TRANSFER};

use self::admin::{Admin, Task};
use self::bits::{Capabilities, PAGE_BYTES, Submission, nvm};
use self::queue::{QueuePair, data_pointers};
use crate::context::Context;
use crate::disk::{Adapter, Command, HEALTH_PERIOD, Host, Report, Start, Status};
use crate::error::Error;
use crate::interrupt::{Interrupt, Layout};
use crate::memory::{Dma, Registers};
use crate::options::InterruptMode;
use crate::pci::Function;
use crate::registry::{Attached, Driver};
use crate::time::{NEVER, Wait};

pub const DRIVER: Driver = Driver { name: "nvme", matches: |identity| identity.class == CLASS, attach };

const CLASS: u32 = 0x01_08_02;
const ADMIN_QUEUE: u16 = 0;
const IO_QUEUE: u16 = 1;
const ADMIN_ENTRIES: usize = 32;
/// Each slot's PRP list, which never crosses a page. It also holds a range to deallocate.
const LIST_BYTES: usize = MAX_TRANSFER / PAGE_BYTES * size_of::<u64>();
const SHUTDOWN_LIMIT: Duration = Duration::from_secs(12);
/// Resets that the driver makes of its own accord before it waits for the user to rescan.
const MAX_RECOVERIES: u8 = 3;
/// Their registers must be left alone as a reset begins: Seagate Nytro, HGST SN100 and SN200,
/// Memblaze PBlaze4, Samsung PM1725 and PM1725a.
const NEEDS_PAUSE: [(u16, u16); 6] = [
    (0x1bb1, 0x0100),
    (0x1c58, 0x0003),
    (0x1c58, 0x0023),
    (0x1c5f, 0x0540),
    (0x144d, 0xa821),
    (0x144d, 0xa822),
];
const RESET_PAUSE: Duration = Duration::from_millis(2300);

#[derive(Clone, Copy)]
enum Phase {
    /// A reset has begun, and the status would not yet tell how far it is.
    Pausing {
        until: Instant,
    },
    Disabling(Wait),
    Enabling(Wait),
    /// Making the I/O queue and finding the namespaces.
    Starting,
    Running,
    DeletingQueues,
    ShuttingDown(Wait),
    Stopped,
}

struct Nvme {
    function: Function,
    registers: Registers,
    interrupt: Interrupt,
    ready_limit: Duration,
    phase: Phase,
    recoveries: u8,
    health_at: Instant,
    admin: Admin,
    io: QueuePair,
    lists: Dma,
    /// A bit for each slot that the controller holds.
    issued: u64,
}

fn attach(context: &Rc<Context>, function: Function, now: Instant) -> Attached {
    let registers = function.map(0, 0, bits::DOORBELLS)?;
    let capabilities = Capabilities::parse(registers.read64(bits::CAP));
    if !capabilities.has_nvm_commands || !capabilities.has_small_pages || capabilities.max_queue_entries < 2 {
        return Err(Error::Unsupported("a controller without the NVM command set or 4 KiB pages"));
    }
    let stride = capabilities.doorbell_stride;
    let doorbells = function.map(0, bits::DOORBELLS as u64, 2 * usize::from(IO_QUEUE + 1) * stride)?;
    let admin = QueuePair::new(context, doorbells, stride, ADMIN_QUEUE, ADMIN_ENTRIES)?;
    let has_list = registers.read32(bits::VS) >= bits::VERSION_1_1;
    let mut nvme = Nvme {
        registers,
        ready_limit: Duration::from_millis(capabilities.ready_millis),
        phase: Phase::Stopped,
        recoveries: 0,
        health_at: NEVER,
        admin: Admin::new(context, function.address, admin, has_list)?,
        io: QueuePair::new(context, doorbells, stride, IO_QUEUE, capabilities.max_queue_entries)?,
        lists: context.dma(Nvme::SLOTS * LIST_BYTES)?,
        issued: 0,
        interrupt: Interrupt::attach(context, &function, Layout::ControlAndQueues)?,
        function: function.clone(),
    };
    // A register write is dear under emulation, and QEMU does not repeat a message for old entries.
    if function.is_emulated_by_qemu() && nvme.interrupt.mode == InterruptMode::MsiX {
        nvme.io.acknowledge_after = nvme.io.entries / 2;
    }
    nvme.reset(now);
    Ok(Box::new(Host::new(context, &function, format!("{} {}", DRIVER.name, function.address), nvme)))
}

impl Nvme {
    fn status(&self) -> Result<u32, Error> {
        Some(self.registers.read32(bits::CSTS)).filter(|&status| status != u32::MAX).ok_or(Error::Removed)
    }

    /// Section 7.6.1.
    fn enable(&mut self, now: Instant) {
        self.admin.clear();
        self.io.clear();
        self.issued = 0;
        self.function.enable_bus_master();
        let last = self.admin.queue.entries as u32 - 1;
        self.registers.write32(bits::AQA, last << 16 | last);
        self.registers.write64(bits::ASQ, self.admin.queue.submissions_address());
        self.registers.write64(bits::ACQ, self.admin.queue.completions_address());
        self.registers.write32(bits::CC, bits::CC_SETTINGS);
        self.registers.write32(bits::CC, bits::CC_SETTINGS | bits::CC_EN);
        self.phase = Phase::Enabling(Wait::new(now, self.ready_limit));
    }

    fn begin_setup(&mut self) {
        // The mask registers must not be touched while MSI-X is on.
        if matches!(self.interrupt.mode, InterruptMode::Msi | InterruptMode::Legacy) {
            self.registers.write32(bits::INTMC, 1);
        }
        self.admin.tasks.extend([
            Task::IdentifyController,
            Task::SetQueueCount,
            Task::CreateCompletionQueue { msix_entry: self.interrupt.queue_entry },
            Task::CreateSubmissionQueue,
            Task::ListNamespaces,
            Task::ReadHealth,
        ]);
        self.phase = Phase::Starting;
    }

    fn step(&mut self, now: Instant, reports: &mut Vec<Report>) -> Result<Instant, Error> {
        match self.phase {
            Phase::Pausing { until } if now < until => return Ok(until),
            Phase::Pausing { .. } => self.phase = Phase::Disabling(Wait::new(now, self.ready_limit)),
            Phase::Disabling(wait) if self.status()? & bits::CSTS_RDY != 0 => {
                return wait.go_on(now, "its reset");
            }
            Phase::Disabling(_) => {
                reports.push(Report::Stopped);
                self.enable(now);
            }
            Phase::Enabling(wait) => match self.status()? {
                status if status & (bits::CSTS_CFS | bits::CSTS_RDY) == bits::CSTS_RDY => self.begin_setup(),
                // Until then it may be the old fault that still shows.
                status if status & bits::CSTS_CFS != 0 && wait.is_over(now) => return Err(Error::Fatal),
                _ => return wait.go_on(now, "it to become ready"),
            },
            Phase::Starting | Phase::Running | Phase::DeletingQueues => return self.run(now, reports),
            Phase::ShuttingDown(wait) if self.status()? & bits::CSTS_SHST != bits::CSTS_SHST_COMPLETE => {
                return wait.go_on(now, "its shutdown");
            }
            Phase::ShuttingDown(_) => self.stop(),
            Phase::Stopped => return Ok(NEVER),
        }
        Ok(now)
    }

    fn run(&mut self, now: Instant, reports: &mut Vec<Report>) -> Result<Instant, Error> {
        if self.interrupt.take_tick(now)
            && self.status()? & (bits::CSTS_CFS | bits::CSTS_RDY) != bits::CSTS_RDY
        {
            return Err(Error::Fatal);
        }
        if now >= self.health_at && matches!(self.phase, Phase::Running) {
            self.health_at = now + HEALTH_PERIOD;
            self.admin.tasks.push_back(Task::ReadHealth);
        }
        let due = self.admin.step(&self.io, now, reports)?;
        match self.phase {
            Phase::Starting if !self.admin.is_scanning() => {
                (self.phase, self.health_at) = (Phase::Running, now + HEALTH_PERIOD);
            }
            // Section 7.6.2.
            Phase::DeletingQueues if self.admin.is_idle() => {
                self.registers.modify(bits::CC, bits::CC_SHN, bits::CC_SHN_NORMAL);
                self.phase = Phase::ShuttingDown(Wait::new(now, SHUTDOWN_LIMIT));
                return Ok(now);
            }
            _ => {}
        }
        Ok(due.min(self.interrupt.next_tick()))
    }

    fn stop(&mut self) {
        self.function.quieten();
        self.phase = Phase::Stopped;
    }
}

impl Adapter for Nvme {
    const SLOTS: usize = queue::MAX_ENTRIES - 1;

    fn capacity(&self) -> usize {
        self.io.entries - 1
    }

    #[inline]
    fn start(&mut self, slot: usize, command: &Command<'_>) -> Start {
        if !matches!(self.phase, Phase::Running) || self.issued.count_ones() as usize >= self.capacity() {
            return Start::Later;
        }
        let (nsid, list) = (command.unit, slot * LIST_BYTES);
        let list_address = self.lists.address(list);
        let submission = match command.op {
            DiskOp::Read | DiskOp::Write => {
                let opcode = if command.op == DiskOp::Read { nvm::READ } else { nvm::WRITE };
                let prp = data_pointers(command.segments, list_address, |index, page| {
                    self.lists.write(list + index * size_of::<u64>(), page);
                });
                let range = [command.lba as u32, (command.lba >> 32) as u32, command.sectors as u32 - 1];
                Submission::new(opcode, nsid, prp, range)
            }
            DiskOp::Flush if !self.admin.controller.has_cache => return Start::Done,
            DiskOp::Flush => Submission::new(nvm::FLUSH, nsid, [0; 2], [0; 3]),
            DiskOp::Discard => {
                self.lists.write(list, [command.sectors << 32, command.lba]);
                Submission::new(nvm::DATASET_MANAGEMENT, nsid, [list_address, 0], [0, nvm::DEALLOCATE, 0])
            }
        };
        self.io.push(Submission { cid: slot as u16, ..submission });
        self.issued |= 1 << slot;
        Start::Started
    }

    #[inline]
    fn kick(&mut self) {
        if matches!(self.phase, Phase::Running) {
            self.io.kick();
        }
    }

    #[inline]
    fn reap(&mut self) -> Option<(usize, Status)> {
        while matches!(self.phase, Phase::Running) {
            let completion = self.io.pop()?;
            let bit = 1u64.checked_shl(completion.cid().into()).unwrap_or(0);
            if self.issued & bit != 0 {
                self.issued &= !bit;
                return Some((completion.cid().into(), completion.status()));
            }
        }
        None
    }

    fn prepare_to_sleep(&mut self) -> bool {
        !matches!(self.phase, Phase::Running) || self.io.peek().is_none()
    }

    fn service(&mut self, now: Instant, reports: &mut Vec<Report>) -> Instant {
        self.step(now, reports).unwrap_or_else(|error| {
            reports.push(Report::Failed(error));
            if matches!(self.phase, Phase::Running)
                && error != Error::Removed
                && self.recoveries < MAX_RECOVERIES
            {
                self.recoveries += 1;
                self.reset(now);
            } else {
                self.stop();
            }
            now
        })
    }

    fn is_settled(&self) -> bool {
        matches!(self.phase, Phase::Stopped) || matches!(self.phase, Phase::Running) && self.admin.is_idle()
    }

    fn scan(&mut self, now: Instant) {
        match self.phase {
            Phase::Stopped => {
                self.recoveries = 0;
                self.reset(now);
            }
            Phase::Running if !self.admin.tasks.contains(&Task::ListNamespaces) => {
                self.admin.tasks.extend([Task::ListNamespaces, Task::ReadHealth]);
            }
            _ => {}
        }
    }

    fn reset(&mut self, now: Instant) {
        self.interrupt.resume(&self.function);
        // One that is enabled but not ready has no way to show that its reset is over.
        let is_mute = self.registers.read32(bits::CC) & bits::CC_EN != 0
            && self.registers.read32(bits::CSTS) & bits::CSTS_RDY == 0;
        let chip = (self.function.identity.vendor, self.function.identity.device);
        self.registers.modify(bits::CC, bits::CC_EN | bits::CC_SHN, 0);
        let until = if is_mute || NEEDS_PAUSE.contains(&chip) { now + RESET_PAUSE } else { now };
        self.phase = Phase::Pausing { until };
    }

    fn shut_down(&mut self, _now: Instant) {
        if matches!(self.phase, Phase::Starting | Phase::Running) {
            self.admin.tasks = [Task::DeleteSubmissionQueue, Task::DeleteCompletionQueue].into();
            self.phase = Phase::DeletingQueues;
        } else {
            self.stop();
        }
    }
}
