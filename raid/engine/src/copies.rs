//! What RAID 1 and RAID 10 have in common: a range that is kept in several places.

use alloc::rc::Rc;
use alloc::vec::Vec;

use cairn_block::{BLOCK, Buf, IoError, IoResult, Outcome, Request, Span};

use crate::member::count;
use crate::{Discipline, Findings, Io, Member, Pool, Runtime, SetState};

/// The most that a check compares at a time.
pub(crate) const CHECK_BYTES: u64 = 256 << 10;

/// Members, each with the offset at which it holds the range, in the order to try them.
pub(crate) struct Copies(pub Vec<(Rc<Member>, u64)>);

impl Copies {
    fn live(&self) -> impl Iterator<Item = &(Rc<Member>, u64)> {
        self.0.iter().filter(|(member, _)| !member.is_gone())
    }

    /// Reads from the first copy that can be read, and rewrites those that could not.
    async fn read_from(&self, state: &SetState, skip: u64, buf: &Buf) -> IoResult {
        let mut error = IoError::Offline;
        for (tried, (member, offset)) in self.0.iter().enumerate().filter(|(_, copy)| !copy.0.is_gone()) {
            if let Err(cause) = member.submit(Request::Read { offset: offset + skip, buf: buf.clone() }).await
            {
                error = cause;
                continue;
            }
            for (member, offset) in self.0[..tried].iter().filter(|(member, _)| !member.is_gone()) {
                let repair = Request::Write { offset: offset + skip, buf: buf.clone(), fua: false };
                if state.writable.get() && member.submit(repair).await.is_ok() {
                    count(&state.repaired, buf.len());
                }
            }
            return Ok(Outcome::Done);
        }
        Err(error)
    }

    pub async fn read(&self, state: &SetState, buf: &Buf) -> IoResult {
        if self.read_from(state, 0, buf).await.is_ok() {
            return Ok(Outcome::Done);
        }
        // No copy is good throughout, but each block may be good in one of them.
        for at in (0..buf.len()).step_by(BLOCK) {
            let block = buf.slice(at..buf.len().min(at + BLOCK));
            self.read_from(state, at as u64, &block).await.inspect_err(|_| count(&state.unrecoverable, 1))?;
        }
        Ok(Outcome::Done)
    }

    /// Sends a write or a zeroing of `len` bytes to every copy. One that takes it is enough.
    pub fn write(&self, runtime: &Runtime, request: &Request, skip: u64, len: u64) -> Io {
        let writes: Vec<Io> =
            self.live().map(|(member, at)| member.submit(request.part(skip, len, *at))).collect();
        runtime.spawn(async move {
            let mut result = Err(IoError::Offline);
            for write in writes {
                result = write.await.or(result);
            }
            result
        })
    }

    /// Compares `len` bytes of every copy with the first, which is the one that counts as right.
    pub async fn check(&self, runtime: &Runtime, state: &SetState, len: usize, repair: bool) -> Findings {
        let both = runtime.buffer(Pool::Scratch, 2 * len).await;
        let (first, other) = (both.slice(0..len), both.slice(len..2 * len));
        let mut findings = Findings::default();
        let mut alike = true;
        for (index, (member, offset)) in self.live().enumerate() {
            let buf = if index == 0 { &first } else { &other };
            alike &= member.submit(Request::Read { offset: *offset, buf: buf.clone() }).await.is_ok()
                && *buf.read() == *first.read();
        }
        for at in (0..len).step_by(BLOCK).filter(|_| !alike) {
            let block = at..len.min(at + BLOCK);
            let bufs = [&first, &other].map(|buf| buf.slice(block.clone()));
            findings.add(self.check_block(state, at as u64, bufs, repair).await);
        }
        findings
    }

    async fn check_block(
        &self,
        state: &SetState,
        skip: u64,
        [good, other]: [Buf; 2],
        repair: bool,
    ) -> Findings {
        let (mut findings, mut wrong, mut have_good) = (Findings::default(), Vec::new(), false);
        for (member, offset) in self.live() {
            let (offset, buf) = (offset + skip, if have_good { other.clone() } else { good.clone() });
            match member.submit(Request::Read { offset, buf }).await {
                Err(_) => findings.unreadable += 1,
                Ok(_) if have_good && *good.read() != *other.read() => findings.mismatched += 1,
                Ok(_) => {
                    have_good = true;
                    continue;
                }
            }
            wrong.push((member, offset));
        }
        for (member, offset) in wrong {
            let write = Request::Write { offset, buf: good.clone(), fua: false };
            if repair && have_good && member.submit(write).await.is_ok() {
                count(&state.repaired, 1);
            } else {
                findings.unrepaired += 1;
            }
        }
        findings
    }
}

/// Flushes the members that are left. Succeeds if they are `enough` afterwards.
pub(crate) fn flush_live(
    runtime: &Runtime,
    members: &[Rc<Member>],
    enough: impl Fn() -> bool + 'static,
) -> Io {
    let live = members.iter().filter(|member| !member.is_gone());
    let flushes: Vec<Io> = live.map(|member| member.submit(Request::Flush)).collect();
    runtime.spawn(async move {
        // A member that fails here is out from now on, which `enough` takes into account.
        let _ = crate::all(flushes).await;
        if enough() { Ok(Outcome::Done) } else { Err(IoError::Offline) }
    })
}

/// The answer to a request that redundant sets do not pass on. A trim is dropped, since members
/// need not agree on what a discarded range holds.
pub(crate) fn answer_in_place(request: &Request) -> Option<Io> {
    match *request {
        Request::Status { span: Span { len, .. } } => {
            Some(Io::ready(Ok(Outcome::Extent { len, hole: false })))
        }
        Request::Trim { .. } => Some(Io::ready(Ok(Outcome::Done))),
        _ => None,
    }
}
