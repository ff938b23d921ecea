//! Putting a snapshot's before-images back.

use cairn_block::{Request, Span};
use cairn_engine::{Discipline, Pool};

use super::{GROUP, Mark, Snapshot, SnapshotError, Snapshots};
use crate::disk::{BLOCK, CHUNK_BLOCKS, ZEROS};
use crate::store::runs;

impl Snapshots {
    /// Makes the origin what it was at `snapshot`. Requests wait meanwhile, the other snapshots keep
    /// their contents, and after a crash the work is finished before the origin is used again.
    pub async fn roll_back(&self, snapshot: &Snapshot) -> Result<(), SnapshotError> {
        let _pause = self.pause().await;
        self.settle().await?;
        match self.mark() {
            _ if snapshot.is_lost() => return Err(SnapshotError::Lost),
            Mark::RollingBack(id) if id != snapshot.id => return Err(SnapshotError::RollingBack),
            _ => {}
        }
        // A before-image that cannot be read must show while the origin is still untouched.
        self.for_each_image(snapshot.id, async |_, _| Ok(())).await?;
        let saved = self.set_mark(Mark::RollingBack(snapshot.id)).await;
        // If saving failed, the mark may be on disk all the same, and would then undo later writes.
        self.0.mark.set(Mark::RollingBack(snapshot.id));
        saved?;
        self.restore(snapshot.id).await
    }

    /// The caller has paused the origin.
    pub(super) async fn restore(&self, id: u64) -> Result<(), SnapshotError> {
        self.for_each_image(id, async |request, span| {
            Ok(self.change_origin(request, span).await.map(drop)?)
        })
        .await?;
        self.0.origin.flush().await?;
        Ok(self.set_mark(Mark::Sound).await?)
    }

    /// Calls `visit` with the requests that would put the before-images back.
    async fn for_each_image(
        &self,
        id: u64,
        visit: impl AsyncFn(Request, Span) -> Result<(), SnapshotError>,
    ) -> Result<(), SnapshotError> {
        let (address, mut from) = (GROUP.member(id), 0);
        loop {
            let store = self.store().await?;
            let links = store.next_links(address, from).await?;
            let Some(last) = links.last() else { return Ok(()) };
            from = last.key.get() + 1;
            for run in runs(&links).flat_map(|run| run.chunks(CHUNK_BLOCKS)) {
                let offset = run[0].key.get() * BLOCK;
                let span =
                    Span::new(offset, (run.len() as u64 * BLOCK).min(self.size().saturating_sub(offset)));
                let request = if run[0].block == ZEROS {
                    Request::Zero { span, unmap: true, fua: false }
                } else {
                    let buf = self.runtime().buffer(Pool::Layer, span.len as usize).await;
                    store.read(address, offset, &buf).await?;
                    Request::Write { offset, buf, fua: false }
                };
                visit(request, span).await?;
            }
        }
    }
}
