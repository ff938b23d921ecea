//! The way home: copying a volume into another, and proving that it arrived.

use alloc::collections::VecDeque;
use core::ops::Range;

use cairn_block::{BLOCK, Buf, IoError, Request, Span};
use cairn_engine::{Node, Runtime};

use crate::Progress;

const STEP_BYTES: u64 = 1 << 20;
const STEPS_IN_FLIGHT: usize = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ImportError {
    #[error("the source cannot be read at byte {offset}: {cause}")]
    Read { offset: u64, cause: IoError },
    #[error("the copy cannot be written or read back at byte {offset}: {cause}")]
    Write { offset: u64, cause: IoError },
    #[error("the copy differs from the source at byte {offset}")]
    Differs { offset: u64 },
    #[error("it was cancelled")]
    Cancelled,
}

#[derive(Clone)]
struct Job {
    runtime: Runtime,
    source: Node,
    target: Node,
}

impl Job {
    /// From the clients' pool, because the disciplines on both sides need the others.
    async fn buffer(&self, len: usize) -> Buf {
        loop {
            if let Some(buf) = self.runtime.pools().client.take(len) {
                return buf;
            }
            self.runtime.sleep(core::time::Duration::from_millis(5)).await;
        }
    }

    async fn read_source(&self, span: Span) -> Result<Buf, ImportError> {
        let buf = self.buffer(span.len as usize).await;
        if self.source.read(span.offset, &buf).await.is_err() {
            for block in blocks(buf.len()) {
                let offset = span.offset + block.start as u64;
                self.source
                    .read(offset, &buf.slice(block))
                    .await
                    .map_err(|cause| ImportError::Read { offset, cause })?;
            }
        }
        Ok(buf)
    }

    async fn copy(self, span: Span) -> Result<(), ImportError> {
        let (offset, buf) = (span.offset, self.read_source(span).await?);
        let request = if cairn_kernels::is_zero(&buf.read()) {
            Request::Zero { span, unmap: true, fua: false }
        } else {
            Request::Write { offset, buf: buf.clone(), fua: false }
        };
        self.target.submit(request).await.map(drop).map_err(|cause| ImportError::Write { offset, cause })
    }

    async fn verify(self, span: Span) -> Result<(), ImportError> {
        let (offset, copy) = (span.offset, self.buffer(span.len as usize).await);
        let read_back = self.target.read(offset, &copy);
        let original = self.read_source(span).await;
        read_back.await.map_err(|cause| ImportError::Write { offset, cause })?;
        let original = original?;
        let differs =
            blocks(copy.len()).find(|block| original.read()[block.clone()] != copy.read()[block.clone()]);
        differs.map_or(Ok(()), |block| Err(ImportError::Differs { offset: offset + block.start as u64 }))
    }

    /// No step is still running when this returns.
    async fn pass<F>(&self, progress: &Progress, step: fn(Self, Span) -> F) -> Result<(), ImportError>
    where
        F: Future<Output = Result<(), ImportError>> + 'static,
    {
        let size = self.source.size();
        let mut spans =
            (0..size).step_by(STEP_BYTES as usize).map(|at| Span::new(at, STEP_BYTES.min(size - at)));
        let (mut running, mut result) = (VecDeque::new(), Ok(()));
        loop {
            if progress.cancelled.get() {
                result = result.and(Err(ImportError::Cancelled));
            }
            let room = if result.is_ok() { STEPS_IN_FLIGHT - running.len() } else { 0 };
            running.extend(
                spans
                    .by_ref()
                    .take(room)
                    .map(|span| (span.len, self.runtime.spawn(step(self.clone(), span)))),
            );
            let Some((len, task)) = running.pop_front() else { return result };
            result = result.and(task.await);
            progress.advance(len);
        }
    }
}

fn blocks(len: usize) -> impl Iterator<Item = Range<usize>> {
    (0..len).step_by(BLOCK).map(move |start| start..len.min(start + BLOCK))
}

/// Copies all of `source` to the start of `target` and flushes it. Then reads both again and
/// compares them. `progress` counts both passes. Nothing else may write to either meanwhile.
pub async fn import(
    runtime: &Runtime,
    source: Node,
    target: Node,
    progress: &Progress,
) -> Result<(), ImportError> {
    progress.total_bytes.set(2 * source.size());
    let job = Job { runtime: runtime.clone(), source, target };
    job.pass(progress, Job::copy).await?;
    job.target.flush().await.map_err(|cause| ImportError::Write { offset: 0, cause })?;
    job.pass(progress, Job::verify).await
}
