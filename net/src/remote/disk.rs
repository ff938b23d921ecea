//! The [`Disk`] that the engine holds, and the queue that joins it to an initiator.

use alloc::boxed::Box;
use alloc::collections::VecDeque;
use alloc::rc::Rc;
use core::cell::RefCell;
use core::time::Duration;

use cairn_block::{Ccb, CcbDone, Disk, DiskInfo, DiskOp, Instant, IoError};

const QUEUE_DEPTH: usize = 32;
/// A remote that takes longer over a command is given up, within the 45 s that `Disk` allows.
const COMMAND_LIMIT: Duration = Duration::from_secs(30);

#[derive(Default)]
struct Queue {
    waiting: VecDeque<Ccb>,
    /// The tag and submission time of each command that has not completed, oldest first.
    unfinished: VecDeque<(u32, Instant)>,
    done: VecDeque<CcbDone>,
    gone: bool,
}

impl Queue {
    fn complete(&mut self, tag: u32, result: Result<(), IoError>) {
        if let Some(index) = self.unfinished.iter().position(|&(other, _)| other == tag) {
            self.unfinished.remove(index);
            self.done.push_back(CcbDone { tag, result });
        }
    }
}

/// The initiator's end. Dropping it makes the disk gone, and fails every unfinished command.
pub struct Channel(Rc<RefCell<Queue>>);

struct RemoteDisk {
    info: DiskInfo,
    queue: Rc<RefCell<Queue>>,
}

impl Channel {
    pub fn open(info: DiskInfo) -> (Self, Box<dyn Disk>) {
        let queue = Rc::new(RefCell::new(Queue::default()));
        (Self(queue.clone()), Box::new(RemoteDisk { info, queue }))
    }

    pub fn has_waiting(&self) -> bool {
        !self.0.borrow().waiting.is_empty()
    }

    pub fn take(&self) -> Option<Ccb> {
        self.0.borrow_mut().waiting.pop_front()
    }

    /// Takes the command, so that its buffers are released first.
    pub fn complete(&self, ccb: Ccb, result: Result<(), IoError>) {
        self.0.borrow_mut().complete(ccb.tag, result);
    }

    /// When the oldest command will have taken too long.
    pub fn overdue_at(&self) -> Option<Instant> {
        self.0.borrow().unfinished.front().map(|&(_, submitted)| submitted + COMMAND_LIMIT)
    }
}

impl Drop for Channel {
    fn drop(&mut self) {
        let queue = &mut *self.0.borrow_mut();
        queue.gone = true;
        queue.waiting.clear();
        queue
            .done
            .extend(queue.unfinished.drain(..).map(|(tag, _)| CcbDone { tag, result: Err(IoError::Gone) }));
    }
}

impl Disk for RemoteDisk {
    fn info(&self) -> DiskInfo {
        self.info.clone()
    }

    fn submit(&mut self, ccb: Ccb, now: Instant) -> Result<(), Ccb> {
        let queue = &mut *self.queue.borrow_mut();
        if queue.unfinished.len() >= QUEUE_DEPTH {
            return Err(ccb);
        }
        let result = match ccb.op {
            _ if queue.gone => Err(IoError::Gone),
            DiskOp::Write | DiskOp::Discard if self.info.read_only => Err(IoError::ReadOnly),
            _ if ccb.span.end() > self.info.size_bytes => Err(IoError::OutOfRange),
            DiskOp::Discard if self.info.max_discard_bytes == 0 => Ok(()),
            DiskOp::Read | DiskOp::Write | DiskOp::Discard if ccb.span.len == 0 => Ok(()),
            _ => {
                queue.unfinished.push_back((ccb.tag, now));
                queue.waiting.push_back(ccb);
                return Ok(());
            }
        };
        queue.done.push_back(CcbDone { tag: ccb.tag, result });
        Ok(())
    }

    fn poll(&mut self, _now: Instant) -> Option<CcbDone> {
        self.queue.borrow_mut().done.pop_front()
    }

    fn deadline(&self) -> Option<Instant> {
        (!self.queue.borrow().done.is_empty()).then_some(Instant::ZERO)
    }

    fn is_gone(&self) -> bool {
        self.queue.borrow().gone
    }
}
