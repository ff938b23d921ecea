//! Background jobs. Each advances in short steps between the clients' writes, skips space that was
//! never written, and keeps its place in the roots.

mod growth;
mod purge;
mod rebuild;
mod salvage;
mod scrub;

use alloc::rc::Rc;
use core::time::Duration;

use cairn_block::{Instant, IoError};

use crate::array::Array;
use crate::format::root::ScrubMark;
use crate::format::{ROW_BLOCKS, ROW_BYTES, Seq};
use crate::native::Core;
use crate::{Event, Job, JobKind};

const MAX_STEP_ROWS: usize = 32;
/// Clients count as active for this long after a request.
const ACTIVE_PERIOD: Duration = Duration::from_millis(200);
/// While they are, a job rests this many times as long as its last step took.
const REST_FACTOR: u32 = 2;
const MAX_REST: Duration = Duration::from_secs(1);
/// How long a growth that cannot go on waits before it looks again.
const BLOCKED_PERIOD: Duration = Duration::from_secs(10);

/// Where a job stood when it began to run, for the estimate.
#[derive(Clone, Copy)]
pub(crate) struct Pace {
    kind: JobKind,
    since: Instant,
    done: u64,
}

#[derive(Default)]
pub(crate) struct Jobs {
    rest_until: Instant,
    /// The worker's last turn went to a job, so the next goes to the clients if they want it.
    pub ran_last: bool,
    /// Numbers the scrubs of this boot.
    scrubs: u64,
    repaired_before_scrub: u64,
}

impl Jobs {
    pub fn due(&self, array: &Array) -> Option<Instant> {
        let may_run = |&kind: &JobKind| kind == JobKind::Scrub || !array.shared.holds_repairs.get();
        array.job_kind().filter(may_run).map(|_| self.rest_until)
    }

    pub async fn set_scrub(&mut self, array: &Rc<Array>, wanted: bool) -> Result<(), IoError> {
        if wanted && array.scrub.get().is_none() {
            self.scrubs += 1;
            self.repaired_before_scrub = array.report.repaired.get();
            array.report.forget_unlisted();
        }
        array.scrub.set(wanted.then(|| array.scrub.get().unwrap_or_default()));
        array.checkpoint().await
    }

    pub async fn step(&mut self, array: &Rc<Array>, core: &Core) -> Result<(), IoError> {
        let (Some(job), began) = (array.job(None), array.runtime().now()) else { return Ok(()) };
        if core.pace.get().is_none_or(|pace| pace.kind != job.kind || pace.done > job.done) {
            core.pace.set(Some(Pace { kind: job.kind, since: began, done: job.done }));
        }
        self.ran_last = true;
        array.unsaved.set(true);
        match job.kind {
            JobKind::Rebuild => array.rebuild_step().await?,
            JobKind::Growth if array.growth_step().await? => {}
            JobKind::Growth => {
                self.rest_until = array.runtime().now() + BLOCKED_PERIOD;
                return Ok(());
            }
            JobKind::Scrub if array.scrub_step(self.scrubs + 1).await? => {}
            JobKind::Scrub => {
                let repaired = array.report.repaired.get() - self.repaired_before_scrub;
                array
                    .report
                    .event(Event::ScrubFinished { repaired, unrecoverable: array.report.unrecoverable() });
            }
        }
        if array.is_too_dirty() {
            array.checkpoint().await?;
        }
        if array.job_kind() != Some(job.kind) {
            core.pace.set(None);
        }
        let now = array.runtime().now();
        let busy = core.last_request.get().is_some_and(|last| began - last < ACTIVE_PERIOD);
        self.rest_until = if busy { now + ((now - began) * REST_FACTOR).min(MAX_REST) } else { now };
        Ok(())
    }
}

impl Array {
    /// Redundancy comes first.
    fn job_kind(&self) -> Option<JobKind> {
        if self.live().any(|member| member.catch_up.get().is_some()) {
            Some(JobKind::Rebuild)
        } else if !self.grown.get() && self.geometry.groups.iter().any(|group| group.is_growing()) {
            Some(JobKind::Growth)
        } else {
            self.scrub.get().map(|_| JobKind::Scrub)
        }
    }

    pub fn job(&self, pace: Option<Pace>) -> Option<Job> {
        let kind = self.job_kind().filter(|_| !self.is_halted())?;
        let rows_of_first = |groups: usize| {
            self.geometry.groups.iter().take(groups).map(|group| u64::from(group.rows)).sum::<u64>()
        };
        let (done, total) = match kind {
            JobKind::Rebuild => (self.live().filter(|member| member.was_behind.get()))
                .map(|member| {
                    (member.catch_up.get().map_or(member.rows, |catch_up| catch_up.cursor), member.rows)
                })
                .fold((0, 0), |(done, total), (cursor, rows)| {
                    (done + u64::from(cursor), total + u64::from(rows))
                }),
            JobKind::Growth => (self.growth_cursor().into(), self.growth_rows().into()),
            JobKind::Scrub => {
                let ScrubMark { group, row } = self.scrub.get()?;
                (rows_of_first(group.into()) + u64::from(row), rows_of_first(usize::MAX))
            }
        };
        let (done, total) = (done.min(total) * ROW_BYTES, total * ROW_BYTES);
        let remaining = pace.filter(|pace| pace.kind == kind && done > pace.done).map(|pace| {
            let micros = (self.runtime().now() - pace.since).as_micros() * u128::from(total - done)
                / u128::from(done - pace.done);
            Duration::from_micros(micros.try_into().unwrap_or(u64::MAX))
        });
        Some(Job { kind, done, total, remaining })
    }

    /// How many rows one step may take, and the scratch blocks for each, if it holds `extra` columns
    /// while it recovers one more.
    fn step_size(&self, extra: usize) -> (usize, usize) {
        let scratch = self.scratch_to_recover(ROW_BLOCKS) + extra * ROW_BLOCKS;
        ((self.shared.share_blocks / scratch).clamp(1, MAX_STEP_ROWS), scratch)
    }

    /// The first row from `from` on that a member of `group` has changed after `base`.
    async fn next_changed_row(&self, group: usize, from: u32, base: Seq) -> Option<u32> {
        let rows = self.geometry.groups[group].rows;
        let mut first = rows;
        for member in self.live().filter(|member| member.group == group) {
            first = member.map.next_changed(from..first, base).await.unwrap_or(first);
        }
        (first < rows).then_some(first)
    }
}
