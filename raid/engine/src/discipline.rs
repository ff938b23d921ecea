//! The one interface through which any discipline stacks on any other.

use alloc::rc::Rc;
use alloc::vec;
use alloc::vec::Vec;

use cairn_block::{Buf, IoError, IoResult, MAX_TRANSFER, Outcome, Request, Span};

use crate::{Pool, Runtime, Task};

/// A request under way.
pub type Io = Task<IoResult>;

/// A discipline as its parent holds it.
pub type Node = Rc<dyn Discipline>;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traits {
    /// Trimmed ranges read as zeros, and status reports holes.
    pub thin: bool,
    /// Some of it lies across the network.
    pub remote: bool,
    /// Some of it is on a write-protected disk.
    pub read_only: bool,
}

/// A range of bytes that can be read and written.
///
/// The caller keeps requests in bounds, and never has a write in flight that overlaps another
/// request: the [`Gateway`](crate::Gateway) at the top of each tree sees to both.
pub trait Discipline {
    fn size(&self) -> u64;

    /// Starts the request at once.
    fn submit(&self, request: Request) -> Io;

    fn traits(&self) -> Traits {
        Traits::default()
    }

    /// Commands outstanding on the disks beneath, for choosing between the legs of a mirror.
    fn load(&self) -> usize {
        0
    }

    /// Whether a disk that it cannot do without has vanished for good.
    fn is_gone(&self) -> bool {
        false
    }
}

impl dyn Discipline {
    #[inline]
    pub fn read(&self, offset: u64, buf: &Buf) -> Io {
        self.submit(Request::Read { offset, buf: buf.clone() })
    }

    #[inline]
    pub fn write(&self, offset: u64, buf: Buf) -> Io {
        self.submit(Request::Write { offset, buf, fua: false })
    }

    pub fn flush(&self) -> Io {
        self.submit(Request::Flush)
    }

    /// Reads metadata at any byte offset, widening the transfer to whole blocks. The caller bounds
    /// `len`, since that much heap is taken.
    pub async fn read_bytes(&self, runtime: &Runtime, offset: u64, len: usize) -> Result<Vec<u8>, IoError> {
        const CHUNK: u64 = 128 << 10;
        const BLOCK: u64 = cairn_block::BLOCK as u64;
        let end =
            offset.checked_add(len as u64).filter(|&end| end <= self.size()).ok_or(IoError::OutOfRange)?;
        let mut bytes = Vec::with_capacity(len);
        while bytes.len() < len {
            let at = offset + bytes.len() as u64;
            let start = at / BLOCK * BLOCK;
            let stop = end.next_multiple_of(BLOCK).min(start + CHUNK).min(self.size());
            let buf = runtime.buffer(Pool::Scratch, (stop - start) as usize).await;
            self.read(start, &buf).await?;
            bytes.extend_from_slice(&buf.read()[(at - start) as usize..(stop.min(end) - start) as usize]);
        }
        Ok(bytes)
    }
}

/// Where the front of a range lies.
pub struct Extent<'a> {
    pub child: &'a Node,
    pub offset: u64,
    /// How far the mapping stays contiguous.
    pub len: u64,
}

/// Awaits every request, even after a failure, and gives the first error.
pub async fn all(requests: impl IntoIterator<Item = Io>) -> IoResult {
    let mut result = Ok(Outcome::Done);
    for request in requests {
        let outcome = request.await;
        result = result.and(outcome.map(|_| Outcome::Done));
    }
    result
}

pub fn flush_all<'a>(runtime: &Runtime, children: impl IntoIterator<Item = &'a Node>) -> Io {
    runtime.spawn(all(children.into_iter().map(|child| child.flush()).collect::<Vec<_>>()))
}

/// Does the work of a discipline that only maps addresses: splits `request` where `locate` says.
pub fn route<'a>(
    runtime: &Runtime,
    children: &'a [Node],
    request: Request,
    locate: impl Fn(u64) -> Extent<'a>,
) -> Io {
    let Some(span) = request.span() else { return flush_all(runtime, children) };
    let part = |skip: u64| {
        let extent = locate(span.offset + skip);
        let len = extent.len.min(span.len - skip);
        (extent.child.submit(request.part(skip, len, extent.offset)), len)
    };
    let (first, mut done) = part(0);
    if done == span.len || matches!(request, Request::Status { .. }) {
        return first;
    }
    let mut parts = vec![first];
    while done < span.len {
        let (io, len) = part(done);
        parts.push(io);
        done += len;
    }
    runtime.spawn(all(parts))
}

/// Zeroes a range the plain way, for a discipline that has no better one.
pub async fn write_zeros(runtime: &Runtime, span: Span, write: impl Fn(u64, Buf) -> Io) -> IoResult {
    for offset in (span.offset..span.end()).step_by(MAX_TRANSFER) {
        write(offset, runtime.pools().zeros((span.end() - offset).min(MAX_TRANSFER as u64) as usize)).await?;
    }
    Ok(Outcome::Done)
}
