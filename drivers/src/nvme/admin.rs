//! The admin commands, one at a time: bring-up, scanning, health and shutdown.

use alloc::collections::VecDeque;
use alloc::rc::Rc;
use alloc::vec::Vec;
use core::time::Duration;

use cairn_block::{DiskInfo, Instant};

use super::IO_QUEUE;
use super::bits::{ALL_NAMESPACES, Completion, PAGE_BYTES, Submission, admin};
use super::identify::{ControllerData, HEALTH_BYTES, parse_health};
use super::queue::QueuePair;
use crate::PciAddress;
use crate::context::Context;
use crate::disk::{Report, UnitId};
use crate::error::Error;
use crate::memory::Dma;
use crate::time::{NEVER, Wait};

const COMMAND_LIMIT: Duration = Duration::from_secs(20);
/// One page of the list of active namespaces.
const MAX_NAMESPACES: u32 = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Task {
    IdentifyController,
    SetQueueCount,
    CreateCompletionQueue { msix_entry: u16 },
    CreateSubmissionQueue,
    ListNamespaces,
    IdentifyNamespace(u32),
    ReadHealth,
    DeleteSubmissionQueue,
    DeleteCompletionQueue,
}

pub struct Admin {
    context: Rc<Context>,
    address: PciAddress,
    pub queue: QueuePair,
    page: Dma,
    /// NVMe 1.0 has no list of namespaces, and some controllers hang when asked for one.
    has_namespace_list: bool,
    pub controller: ControllerData,
    pub tasks: VecDeque<Task>,
    running: Option<(Task, Wait)>,
    found: Vec<(UnitId, Option<DiskInfo>)>,
    /// The namespaces of the last complete scan.
    known: Vec<UnitId>,
}

impl Admin {
    pub fn new(
        context: &Rc<Context>,
        address: PciAddress,
        queue: QueuePair,
        has_list: bool,
    ) -> Result<Self, Error> {
        Ok(Self {
            context: context.clone(),
            address,
            queue,
            page: context.dma(PAGE_BYTES)?,
            has_namespace_list: has_list,
            controller: ControllerData::default(),
            tasks: VecDeque::new(),
            running: None,
            found: Vec::new(),
            known: Vec::new(),
        })
    }

    pub fn clear(&mut self) {
        self.queue.clear();
        self.tasks.clear();
        self.running = None;
    }

    pub fn is_idle(&self) -> bool {
        self.running.is_none() && self.tasks.is_empty()
    }

    /// Whether the namespaces are still to be reported.
    pub fn is_scanning(&self) -> bool {
        let mut tasks = self.running.iter().map(|(task, _)| task).chain(&self.tasks);
        tasks.any(|task| matches!(task, Task::ListNamespaces | Task::IdentifyNamespace(_)))
    }

    /// Finishes the running task if it can, starts the next, and says when to call again.
    pub fn step(
        &mut self,
        io: &QueuePair,
        now: Instant,
        reports: &mut Vec<Report>,
    ) -> Result<Instant, Error> {
        while let Some(completion) = self.queue.pop() {
            if let Some((task, _)) = self.running.take() {
                self.finish(task, completion, reports)?;
            }
        }
        while self.running.is_none()
            && let Some(task) = self.tasks.pop_front()
        {
            if task == Task::ListNamespaces && !self.has_namespace_list {
                self.identify_each(None, reports);
                continue;
            }
            self.page.bytes_mut(0, PAGE_BYTES).fill(0);
            self.queue.push(self.submission(task, io));
            self.queue.kick();
            self.running = Some((task, Wait::new(now, COMMAND_LIMIT)));
        }
        match self.running {
            Some((_, wait)) if wait.is_over(now) => Err(Error::Timeout("an admin command")),
            Some((_, wait)) => Ok(wait.next_poll(now)),
            None => Ok(NEVER),
        }
    }

    fn submission(&self, task: Task, io: &QueuePair) -> Submission {
        let command =
            |opcode, nsid, data, cdw10, cdw11| Submission::new(opcode, nsid, [data, 0], [cdw10, cdw11, 0]);
        let identify = |cns, nsid| command(admin::IDENTIFY, nsid, self.page.address(0), cns, 0);
        let queue = u32::from(IO_QUEUE);
        let size_and_id = (io.entries as u32 - 1) << 16 | queue;
        match task {
            Task::IdentifyController => identify(admin::CNS_CONTROLLER, 0),
            // The counts are zero-based: one queue of each kind.
            Task::SetQueueCount => command(admin::SET_FEATURES, 0, 0, admin::FEATURE_NUMBER_OF_QUEUES, 0),
            Task::CreateCompletionQueue { msix_entry } => {
                let flags = u32::from(msix_entry) << 16 | admin::QUEUE_INTERRUPTS | admin::QUEUE_CONTIGUOUS;
                command(admin::CREATE_CQ, 0, io.completions_address(), size_and_id, flags)
            }
            Task::CreateSubmissionQueue => {
                let flags = queue << 16 | admin::QUEUE_MEDIUM_PRIORITY | admin::QUEUE_CONTIGUOUS;
                command(admin::CREATE_SQ, 0, io.submissions_address(), size_and_id, flags)
            }
            Task::ListNamespaces => identify(admin::CNS_ACTIVE_NAMESPACES, 0),
            Task::IdentifyNamespace(nsid) => identify(admin::CNS_NAMESPACE, nsid),
            Task::ReadHealth => {
                let request = (HEALTH_BYTES as u32 / 4 - 1) << 16 | admin::LOG_HEALTH;
                command(admin::GET_LOG_PAGE, ALL_NAMESPACES, self.page.address(0), request, 0)
            }
            Task::DeleteSubmissionQueue => command(admin::DELETE_SQ, 0, 0, queue, 0),
            Task::DeleteCompletionQueue => command(admin::DELETE_CQ, 0, 0, queue, 0),
        }
    }

    fn finish(&mut self, task: Task, completion: Completion, reports: &mut Vec<Report>) -> Result<(), Error> {
        let page = (completion.code() == 0).then(|| self.page.bytes(0, PAGE_BYTES));
        let refused = |command| Error::Refused { command, status: completion.code() };
        match task {
            Task::IdentifyController => {
                self.controller = ControllerData::parse(page.ok_or(refused("Identify"))?)
            }
            Task::CreateCompletionQueue { .. } | Task::CreateSubmissionQueue => {
                page.ok_or(refused("Create I/O Queue"))?;
            }
            Task::ListNamespaces => {
                let ids = |page: &[u8]| {
                    let ids = page.as_chunks().0.iter().map(|&id| u32::from_le_bytes(id));
                    ids.take_while(|&id| id != 0).collect()
                };
                self.identify_each(page.map(ids), reports);
            }
            Task::IdentifyNamespace(nsid) => {
                match page.map(|page| self.controller.describe(self.address, nsid, page)) {
                    None => self.found.push((nsid, None)),
                    Some(Ok(info)) => self.found.extend(info.map(|info| (nsid, Some(info)))),
                    Some(Err(error)) => {
                        self.context.log(format_args!("nvme {} namespace {nsid}", self.address), error);
                    }
                }
                self.report_if_complete(reports);
            }
            Task::ReadHealth => {
                if let Some(health) = page.map(parse_health) {
                    reports.extend(self.known.iter().map(|&nsid| Report::Health(nsid, health)));
                }
            }
            Task::SetQueueCount | Task::DeleteSubmissionQueue | Task::DeleteCompletionQueue => {}
        }
        Ok(())
    }

    /// Without a list, every possible namespace is tried.
    fn identify_each(&mut self, list: Option<Vec<u32>>, reports: &mut Vec<Report>) {
        let list = list.unwrap_or_else(|| (1..=self.controller.namespaces.min(MAX_NAMESPACES)).collect());
        list.into_iter().rev().for_each(|nsid| self.tasks.push_front(Task::IdentifyNamespace(nsid)));
        self.found.clear();
        self.report_if_complete(reports);
    }

    fn report_if_complete(&mut self, reports: &mut Vec<Report>) {
        if !matches!(self.tasks.front(), Some(Task::IdentifyNamespace(_))) {
            self.known = self.found.iter().map(|&(nsid, _)| nsid).collect();
            reports.push(Report::Units(core::mem::take(&mut self.found)));
        }
    }
}
