//! The interface that a disk driver implements.

use alloc::vec::Vec;

use cairn_block::{Buf, DiskHealth, DiskInfo, DiskOp, Instant};

use crate::error::Error;

/// The adapter's own name for a disk: a namespace, a target and LUN, or a port.
pub type UnitId = u32;

/// A request that has been checked against the disk's [`DiskInfo`].
pub struct Command<'a> {
    pub unit: UnitId,
    pub op: DiskOp,
    /// In the disk's logical sectors, as is `sectors`.
    pub lba: u64,
    pub sectors: u64,
    /// The logarithm of the logical sector's size.
    pub sector_shift: u32,
    pub segments: &'a [Buf],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Start {
    Started,
    /// No room, or not ready, just now.
    Later,
    /// There is nothing to do, as for a flush on a disk without a cache.
    Done,
}

/// How a command ended. The device has finished with its buffers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Done,
    /// It was not carried out, through no fault of its own. Send it again after a pause.
    Busy,
    /// It failed, and another try might not.
    Transient,
    /// It failed for good.
    Failed,
    /// The disk has left, or has restarted and so lost its cache.
    Lost,
    /// Like `Lost`, but other paths to the disk may not be told.
    WritesLost,
}

#[derive(Debug)]
pub enum Report {
    /// Every unit there is. One without information did not answer, and stays as it was.
    Units(Vec<(UnitId, Option<DiskInfo>)>),
    Health(UnitId, DiskHealth),
    /// The units may have lost their caches, and must come back as new disks if at all.
    Lost,
    UnitLost(UnitId),
    /// A command whose fate came out during recovery, and not through [`Adapter::reap`].
    Ended(usize, Status),
    /// The device has dropped every command that has not been reaped, and will not touch their
    /// buffers again.
    Stopped,
    Failed(Error),
}

/// One hardware command queue and the disks behind it. No method waits.
pub trait Adapter: 'static {
    /// Commands are numbered from 0 up to this.
    const SLOTS: usize;

    /// What the units share, in the measure of [`cost`](Self::cost). Each gets an equal part, so
    /// that one that hangs leaves room for the others.
    fn capacity(&self) -> usize {
        Self::SLOTS
    }

    fn cost(_segments: usize) -> usize {
        1
    }

    fn start(&mut self, slot: usize, command: &Command<'_>) -> Start;

    /// Tells the device of the commands started since the last call.
    fn kick(&mut self);

    /// The next finished command. It reads only RAM.
    fn reap(&mut self) -> Option<(usize, Status)>;

    /// Called for a read that was just reaped, in case its data is not in `segments` yet.
    fn deliver(&mut self, _segments: &[Buf]) {}

    /// Asks for an interrupt at the next completion. False if one is already waiting.
    fn prepare_to_sleep(&mut self) -> bool;

    /// Handles interrupts and steps the adapter's own sequences; says when to call again. Waiting
    /// commands are started only after the reports have been acted on.
    fn service(&mut self, now: Instant, reports: &mut Vec<Report>) -> Instant;

    /// Whether no reset, scan or shutdown is under way.
    fn is_settled(&self) -> bool;

    /// Leads to [`Report::Units`]. An adapter that has failed is reset first.
    fn scan(&mut self, now: Instant);

    /// Leads to [`Report::Stopped`] and then [`Report::Units`], or to [`Report::Failed`].
    fn reset(&mut self, now: Instant);

    fn shut_down(&mut self, now: Instant);
}
