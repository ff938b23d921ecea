//! One disk behind an adapter, and the commands that wait for it.

use alloc::collections::VecDeque;

use cairn_block::{BLOCK, Buf, Ccb, CcbDone, DiskHealth, DiskInfo, DiskOp, Instant, IoError, SECTOR};

use super::{Command, UnitId};

/// A command from its acceptance to its completion.
pub struct Job {
    pub ccb: Ccb,
    /// When its disk is given up.
    pub deadline: Instant,
    pub retries: u8,
    /// It has had its one reset.
    pub was_reset: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Life {
    Live,
    /// It may come back as a new disk as soon as it is seen again.
    Gone,
    /// It stopped answering. It comes back only when the user asks, or it would fail over and over.
    GivenUp,
}

pub struct Unit {
    pub id: UnitId,
    pub info: DiskInfo,
    pub health: DiskHealth,
    pub life: Life,
    /// Whether the engine still holds the `Disk`.
    pub has_handle: bool,
    /// Whether any command has succeeded.
    pub has_worked: bool,
    pub has_lost_writes: bool,
    /// The cost of its commands that the device holds.
    pub load: usize,
    pub waiting: VecDeque<Job>,
    /// Waiting commands stay put until then.
    pub paused_until: Instant,
    pub done: VecDeque<CcbDone>,
}

impl Unit {
    pub fn new(id: UnitId, info: DiskInfo) -> Self {
        Self {
            id,
            info,
            health: DiskHealth::default(),
            life: Life::Live,
            has_handle: true,
            has_worked: false,
            has_lost_writes: false,
            load: 0,
            waiting: VecDeque::new(),
            paused_until: Instant::ZERO,
            done: VecDeque::new(),
        }
    }

    /// Whether `info` describes this same disk, perhaps grown.
    pub fn is_same_disk(&self, info: &DiskInfo) -> bool {
        let old = &self.info;
        (&old.model, &old.serial, &old.unique_id) == (&info.model, &info.serial, &info.unique_id)
            && old.logical_sector_bytes == info.logical_sector_bytes
            && old.size_bytes <= info.size_bytes
            && old.max_transfer_bytes <= info.max_transfer_bytes
            && old.max_segments <= info.max_segments
    }

    /// The answer to a command that must not, or need not, reach the device.
    #[inline]
    pub fn answer_at_once(&self, ccb: &Ccb) -> Option<Result<(), IoError>> {
        let (info, span) = (&self.info, ccb.span);
        if self.life != Life::Live {
            return Some(Err(IoError::Gone));
        }
        if ccb.op == DiskOp::Flush {
            return info.read_only.then_some(Ok(()));
        }
        if ccb.op != DiskOp::Read && info.read_only {
            return Some(Err(IoError::ReadOnly));
        }
        let fits = match ccb.op {
            DiskOp::Discard => span.len <= info.max_discard_bytes || info.max_discard_bytes == 0,
            _ => {
                span.len <= info.max_transfer_bytes.into()
                    && ccb.segments.len() <= info.max_segments.into()
                    && can_scatter(&ccb.segments)
                    && ccb.segments.iter().map(|segment| segment.len() as u64).sum::<u64>() == span.len
            }
        };
        let is_aligned = (span.offset | span.len) & u64::from(info.logical_sector_bytes - 1) == 0;
        if !fits || !is_aligned || span.end() > info.size_bytes {
            return Some(Err(IoError::OutOfRange));
        }
        (span.len == 0 || ccb.op == DiskOp::Discard && info.max_discard_bytes == 0).then_some(Ok(()))
    }

    #[inline]
    pub fn command<'a>(&self, ccb: &'a Ccb) -> Command<'a> {
        let sector_shift = self.info.logical_sector_bytes.trailing_zeros();
        let has_data = matches!(ccb.op, DiskOp::Read | DiskOp::Write);
        Command {
            unit: self.id,
            op: ccb.op,
            lba: ccb.span.offset >> sector_shift,
            sectors: ccb.span.len >> sector_shift,
            sector_shift,
            segments: if has_data { &ccb.segments } else { &[] },
        }
    }

    #[inline]
    pub fn finish(&mut self, ccb: Ccb, result: Result<(), IoError>) {
        self.done.push_back(CcbDone { tag: ccb.tag, result });
    }
}

/// Whether the buffers keep the rules of [`Ccb::segments`]. If not, a PRP list would overrun them.
#[inline]
fn can_scatter(segments: &[Buf]) -> bool {
    let meet_on_pages =
        |pair: &[Buf]| ((pair[0].address() + pair[0].len()) | pair[1].address()).is_multiple_of(BLOCK);
    segments.iter().all(|segment| !segment.is_empty() && segment.address().is_multiple_of(SECTOR))
        && segments.windows(2).all(meet_on_pages)
}
