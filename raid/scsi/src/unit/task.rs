//! One command, as a series of requests to the volume.

use alloc::rc::Rc;
use alloc::vec;
use alloc::vec::Vec;

use cairn_block::{Buf, IoError, IoResult, Outcome, Request, SECTOR, Span};

use super::{Failure, Nexus, Unit};
use crate::field::put;
use crate::{Compare, Sense};

/// How much VERIFY reads, and WRITE SAME writes, at a time.
const SCRATCH_BYTES: u64 = 256 << 10;
const MAX_EXTENTS: usize = 32;
/// The most that one descriptor of GET LBA STATUS covers, so that its count fits.
const MAX_EXTENT_BYTES: u64 = 1 << 40;

/// What is left to do.
pub(super) enum Job {
    Answer(Vec<u8>),
    Fail(Failure),
    /// Asks the volume something cheap, to learn whether it is running.
    Probe,
    Flush,
    Read {
        span: Span,
        flush_first: bool,
    },
    /// The data buffer has been filled.
    Deliver,
    Write {
        span: Span,
        fua: bool,
        verify: bool,
    },
    Verify {
        span: Span,
        compare: Compare,
    },
    /// The scratch buffer holds `len` bytes from the front of `span`.
    Compare {
        span: Span,
        len: u64,
        compare: Compare,
    },
    WriteSame {
        span: Span,
        unmap: bool,
        no_data: bool,
    },
    /// COMPARE AND WRITE, before and after the old blocks are read into the scratch buffer.
    Exchange {
        span: Span,
        fua: bool,
    },
    Replace {
        span: Span,
        fua: bool,
    },
    /// The scratch buffer holds the pattern.
    Fill {
        span: Span,
    },
    UnmapList {
        len: usize,
    },
    Unmap(Vec<Span>),
    ModeSelect {
        ten: bool,
        len: usize,
    },
    LbaStatus {
        span: Span,
        allocation: usize,
        page: Vec<u8>,
    },
}

impl Job {
    pub const NOTHING: Self = Self::Answer(Vec::new());

    pub fn answer(mut bytes: Vec<u8>, allocation: impl Into<u32>) -> Self {
        bytes.truncate(allocation.into() as usize);
        Self::Answer(bytes)
    }

    pub fn lba_status(span: Span, allocation: usize) -> Self {
        Self::LbaStatus { span, allocation, page: vec![0; 8] }
    }

    fn bytes_out(&self) -> usize {
        match *self {
            Self::Write { span, .. } | Self::Verify { span, compare: Compare::EveryBlock } => {
                span.len as usize
            }
            Self::Verify { span, compare: Compare::OneBlock } if span.len > 0 => SECTOR,
            Self::WriteSame { no_data: false, .. } => SECTOR,
            Self::Exchange { span, .. } => 2 * span.len as usize,
            Self::UnmapList { len } | Self::ModeSelect { len, .. } => len,
            _ => 0,
        }
    }
}

/// Data for the initiator.
#[derive(Clone, Debug)]
pub enum Answer {
    Bytes(Vec<u8>),
    Blocks(Buf),
}

impl Answer {
    pub const EMPTY: Self = Self::Bytes(Vec::new());

    #[inline]
    pub fn with<T>(&self, look: impl FnOnce(&[u8]) -> T) -> T {
        match self {
            Self::Bytes(bytes) => look(bytes),
            Self::Blocks(buf) => look(&buf.read()),
        }
    }
}

#[derive(Debug)]
pub enum Step {
    /// Submit this to the unit's volume, and pass the result to the next step.
    Submit(Request),
    Done(Result<Answer, Failure>),
}

pub struct Task {
    job: Job,
    bytes_out: usize,
    buffer_bytes: [usize; 2],
    data: Option<Buf>,
    scratch: Option<Buf>,
    footprint: Span,
    modifies: bool,
    lock: Option<Rc<Span>>,
    /// The request in progress, for the sense data if it fails: whether it writes, and where.
    last: (bool, Option<u64>),
}

fn after(span: Span, len: u64) -> Span {
    Span::new(span.offset + len, span.len - len)
}

impl Task {
    pub(super) fn new(job: Result<Job, Failure>, offered: usize) -> Self {
        let mut job = job.unwrap_or_else(Job::Fail);
        let bytes_out = job.bytes_out();
        match &mut job {
            // The blocks that do come are written, and the transport reports the shortfall.
            Job::Write { span, .. } if offered < bytes_out && offered.is_multiple_of(SECTOR) => {
                span.len = offered as u64;
            }
            Job::Exchange { .. } if offered != bytes_out => {
                job = Job::Fail(Sense::INVALID_FIELD_IN_CDB.into())
            }
            Job::WriteSame { .. } if offered != bytes_out => {
                job = Job::Fail(Sense::INVALID_FIELD_IN_COMMAND_UNIT.into())
            }
            _ if offered < bytes_out => job = Job::Fail(Sense::INVALID_FIELD_IN_COMMAND_UNIT.into()),
            _ => {}
        }
        let scratch = |span: Span| span.len.min(SCRATCH_BYTES) as usize;
        let (buffer_bytes, footprint, modifies) = match job {
            Job::Read { span, .. } => ([span.len as usize, 0], span, false),
            Job::Write { span, verify: false, .. } => ([job.bytes_out(), 0], span, true),
            Job::Write { span, .. } | Job::WriteSame { span, .. } | Job::Exchange { span, .. } => {
                ([job.bytes_out(), scratch(span)], span, true)
            }
            Job::Verify { span, .. } => ([job.bytes_out(), scratch(span)], span, false),
            Job::UnmapList { len } | Job::ModeSelect { len, .. } => ([len, 0], Span::EVERYTHING, true),
            _ => ([0, 0], Span::default(), false),
        };
        Self {
            job,
            bytes_out,
            buffer_bytes,
            data: None,
            scratch: None,
            footprint,
            modifies,
            lock: None,
            last: (false, None),
        }
    }

    /// How many bytes the CDB says that the initiator sends.
    pub fn bytes_out(&self) -> usize {
        self.bytes_out
    }

    /// The sizes of the data buffer and the scratch buffer; 0 for one that is not needed.
    pub fn buffer_bytes(&self) -> [usize; 2] {
        self.buffer_bytes
    }

    /// How many of the initiator's bytes are wanted, at the front of the data buffer.
    pub fn bytes_wanted(&self) -> usize {
        self.bytes_out.min(self.buffer_bytes[0])
    }

    pub fn give_buffers(&mut self, [data, scratch]: [Option<Buf>; 2]) {
        (self.data, self.scratch) = (data, scratch);
    }

    pub fn data(&self) -> Option<&Buf> {
        self.data.as_ref()
    }

    /// Whether the order of the two tasks could change what is read or stored.
    #[inline]
    pub fn collides(&self, other: &Self) -> bool {
        (self.modifies || other.modifies) && self.footprint.overlaps(other.footprint)
    }

    pub(super) fn changes(&self, span: Span) -> bool {
        self.modifies && self.footprint.overlaps(span)
    }

    /// Whether the volume has been given all of the task's requests, and so keeps their order.
    #[inline]
    pub fn is_submitted(&self) -> bool {
        matches!(self.job, Job::Answer(_) | Job::Fail(_) | Job::Deliver)
    }

    /// Ends the task at its next step.
    pub fn fail(&mut self, failure: Failure) {
        (self.job, self.buffer_bytes) = (Job::Fail(failure), [0, 0]);
    }

    /// `result` is that of the request from the last step, or [`Outcome::Done`] to begin with.
    #[inline]
    pub fn step(&mut self, unit: &mut Unit, nexus: &mut Nexus, result: IoResult) -> Step {
        let outcome = result.map_err(|error| {
            let sense = Sense::from_io(error, self.last.0);
            // Only a request for one block says for certain which block is bad.
            let known = self.last.1.filter(|_| matches!(error, IoError::Media | IoError::Corrupt));
            known.map_or(sense, |lba| sense.at(lba))
        });
        match outcome.and_then(|outcome| self.advance(unit, nexus, outcome)) {
            Ok(Step::Submit(request)) => {
                let single = request.span().filter(|span| span.len == SECTOR as u64);
                let writing = request.modifies() || matches!(request, Request::Flush);
                self.last = (writing, single.map(|span| span.offset / SECTOR as u64));
                if !self.modifies || self.is_submitted() {
                    self.lock = None;
                } else if self.lock.is_none() {
                    unit.locks.retain(|lock| lock.strong_count() > 0);
                    unit.locks.push(Rc::downgrade(self.lock.insert(Rc::new(self.footprint))));
                }
                let durable = request.fua() || unit.export.sync;
                Step::Submit(request.with_fua(durable))
            }
            Ok(done) => done,
            Err(sense) => Step::Done(Err(sense.into())),
        }
    }

    fn buffer(buffer: &Option<Buf>) -> &Buf {
        buffer.as_ref().expect("the transport gives a task the buffers that it asks for")
    }

    #[inline]
    fn advance(&mut self, unit: &mut Unit, nexus: &mut Nexus, outcome: Outcome) -> Result<Step, Sense> {
        let (data, scratch) = (|| Self::buffer(&self.data), || Self::buffer(&self.scratch));
        loop {
            let (request, next) = match core::mem::replace(&mut self.job, Job::NOTHING) {
                Job::Answer(bytes) => return Ok(Step::Done(Ok(Answer::Bytes(bytes)))),
                Job::Fail(failure) => return Ok(Step::Done(Err(failure))),
                Job::Deliver => return Ok(Step::Done(Ok(Answer::Blocks(data().clone())))),
                Job::Read { span: Span { len: 0, .. }, .. }
                | Job::Write { span: Span { len: 0, .. }, .. }
                | Job::Verify { span: Span { len: 0, .. }, .. }
                | Job::Fill { span: Span { len: 0, .. } }
                | Job::Exchange { span: Span { len: 0, .. }, .. }
                | Job::UnmapList { len: 0 }
                | Job::ModeSelect { len: 0, .. } => continue,
                Job::Probe => {
                    unit.capacity()?;
                    (Some(Request::Status { span: Span::new(0, SECTOR as u64) }), Job::NOTHING)
                }
                Job::Flush => (Some(Request::Flush), Job::NOTHING),
                Job::Read { span, flush_first: true } => {
                    (Some(Request::Flush), Job::Read { span, flush_first: false })
                }
                Job::Read { span, .. } => {
                    (Some(Request::Read { offset: span.offset, buf: data().clone() }), Job::Deliver)
                }
                // The unit may have been protected while the task waited for its data.
                Job::Write { .. }
                | Job::WriteSame { .. }
                | Job::Fill { .. }
                | Job::Replace { .. }
                | Job::Unmap(_)
                    if unit.is_write_protected() =>
                {
                    return Err(Sense::WRITE_PROTECTED);
                }
                Job::Write { span, fua, verify } => {
                    let next = if verify {
                        Job::Verify { span, compare: Compare::EveryBlock }
                    } else {
                        Job::NOTHING
                    };
                    (Some(Request::Write { offset: span.offset, buf: data().clone(), fua }), next)
                }
                Job::Verify { span, compare } => {
                    let len = span.len.min(SCRATCH_BYTES);
                    let request =
                        Request::Read { offset: span.offset, buf: scratch().slice(0..len as usize) };
                    (Some(request), Job::Compare { span, len, compare })
                }
                Job::Compare { span, len, compare } => {
                    if compare != Compare::Nothing {
                        let start = (span.offset - self.footprint.offset) as usize;
                        compare_with(&scratch().read()[..len as usize], &data().read(), start)?;
                    }
                    (None, Job::Verify { span: after(span, len), compare })
                }
                Job::Exchange { span, fua } => (
                    Some(Request::Read { offset: span.offset, buf: scratch().clone() }),
                    Job::Replace { span, fua },
                ),
                Job::Replace { span, fua } => {
                    compare_with(&scratch().read(), &data().read(), 0)?;
                    let buf = data().slice(span.len as usize..data().len());
                    (Some(Request::Write { offset: span.offset, buf, fua }), Job::NOTHING)
                }
                // With UNMAP the block is ignored, as libiscsi's suite demands; initiators send zeros.
                Job::WriteSame { span, unmap, no_data }
                    if unmap || no_data || data().read().iter().all(|&byte| byte == 0) =>
                {
                    (Some(Request::Zero { span, unmap, fua: false }), Job::NOTHING)
                }
                Job::WriteSame { span, .. } => {
                    let pattern = data().read();
                    scratch()
                        .write()
                        .chunks_exact_mut(SECTOR)
                        .for_each(|block| block.copy_from_slice(&pattern));
                    (None, Job::Fill { span })
                }
                Job::Fill { span } => {
                    let len = span.len.min(SCRATCH_BYTES);
                    let buf = scratch().slice(0..len as usize);
                    (
                        Some(Request::Write { offset: span.offset, buf, fua: false }),
                        Job::Fill { span: after(span, len) },
                    )
                }
                Job::UnmapList { .. } => (None, Job::Unmap(unit.unmap_spans(&data().read())?)),
                Job::Unmap(mut spans) => match spans.pop() {
                    Some(span) => {
                        let next = if spans.is_empty() { Job::NOTHING } else { Job::Unmap(spans) };
                        ((span.len > 0).then_some(Request::Trim { span, fua: false }), next)
                    }
                    None => continue,
                },
                Job::ModeSelect { ten, .. } => {
                    (None, unit.mode_select(nexus, ten, &data().read()).map(|()| Job::NOTHING)?)
                }
                Job::LbaStatus { span, allocation, page } => next_extent(span, allocation, page, outcome),
            };
            self.job = next;
            if let Some(request) = request {
                return Ok(Step::Submit(request));
            }
        }
    }
}

/// `found` was read `start` bytes into the range. `expected` is the whole range, or one block.
fn compare_with(found: &[u8], expected: &[u8], start: usize) -> Result<(), Sense> {
    for (offset, block) in (start..).step_by(SECTOR).zip(found.chunks_exact(SECTOR)) {
        let wanted = &expected[offset % expected.len()..][..SECTOR];
        if block != wanted {
            let same = block.iter().zip(wanted).take_while(|(found, wanted)| found == wanted).count();
            return Err(Sense::MISCOMPARE.at((offset + same) as u64));
        }
    }
    Ok(())
}

/// Adds the extent just learnt to GET LBA STATUS's answer, and asks for another if there is room.
fn next_extent(
    mut span: Span,
    allocation: usize,
    mut page: Vec<u8>,
    outcome: Outcome,
) -> (Option<Request>, Job) {
    if let Outcome::Extent { len, hole } = outcome {
        let mut descriptor = [0; 16];
        put(&mut descriptor, 0..8, span.offset / SECTOR as u64);
        put(&mut descriptor, 8..12, len / SECTOR as u64);
        descriptor[12] = hole.into();
        page.extend(descriptor);
        span = after(span, len);
        if span.len == 0 || page.len() + descriptor.len() > allocation || page.len() / 16 == MAX_EXTENTS {
            let following = page.len() as u64 - 4;
            put(&mut page, 0..4, following);
            return (None, Job::answer(page, allocation as u32));
        }
    }
    let front = Span::new(span.offset, span.len.min(MAX_EXTENT_BYTES));
    (Some(Request::Status { span: front }), Job::LbaStatus { span, allocation, page })
}
