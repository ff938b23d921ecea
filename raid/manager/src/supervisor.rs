//! The tasks that act when nobody has asked: on failures, arrivals, finished jobs and the calendar.

use alloc::format;
use core::time::Duration;

use cairn_native::{Event, MemberId, State};

use crate::manager::Phase;
use crate::volume::Volume;
use crate::{Manager, Result, Severity, Size};

/// How often idle disks are checked for having gone.
const TICK: Duration = Duration::from_secs(1);
/// Ticks between looks at the disks' health, the scrub schedule, and labels and members that are overdue.
const TICKS_PER_ROUND: u64 = 60;
/// After a change of the supervisor's own has failed.
const REST: Duration = Duration::from_secs(30);
const SECONDS_PER_DAY: u64 = 86_400;

impl Manager {
    pub(crate) fn wake_supervisor(&self) {
        self.0.supervisor_is_due.set(true);
        self.0.signal.notify();
    }

    pub(crate) fn supervisor_is_idle(&self) -> bool {
        !self.0.supervisor_is_due.get() && !self.0.supervisor_is_busy.get() && !self.is_scanning()
    }

    pub(crate) fn start_supervisor(&self) {
        let runtime = &self.0.runtime;
        let [listener, keeper, settler, clock] = [(); 4].map(|()| self.clone());
        runtime.detach(async move {
            let is_over = || {
                listener.take_native_events();
                listener.is_closed()
            };
            listener.0.native.events().wait_for(is_over).await;
        });
        runtime.detach(async move {
            loop {
                keeper.0.signal.wait_for(|| keeper.0.supervisor_is_due.get() || keeper.is_closed()).await;
                let Ok(_admin) = keeper.begin().await else { break };
                keeper.tend().await;
            }
        });
        runtime.detach(async move {
            let is_due = || settler.0.hooks_are_due.get() && settler.0.phase.get() == Phase::Running;
            while !settler.is_closed() {
                settler.0.signal.wait_for(|| is_due() || settler.is_closed()).await;
                if is_due() {
                    settler.settle().await;
                }
            }
        });
        runtime.detach(async move {
            for count in (1..).take_while(|_| !clock.is_closed()) {
                clock.0.runtime.sleep(TICK).await;
                clock.tick(count);
            }
        });
    }

    fn is_closed(&self) -> bool {
        self.0.phase.get() == Phase::Closed
    }

    fn tick(&self, count: u64) {
        for disk in self.0.disks.borrow().iter() {
            if let Some(left) = disk.paths.as_ref().and_then(|paths| paths.prune()) {
                self.report(
                    Severity::Warning,
                    format!("disk {} has lost a path, and has {left} left", disk.title()),
                );
            }
        }
        self.drop_departed();
        if self.0.labels_due.get().is_some_and(|due| due <= self.0.runtime.now()) && !self.is_closed() {
            self.0.labels_due.set(None);
            let manager = self.clone();
            self.0.runtime.detach(async move { manager.sync_labels().await });
        }
        if self.0.hooks_are_due.get() {
            self.0.signal.notify();
        }
        if count.is_multiple_of(TICKS_PER_ROUND) && !self.is_closed() {
            let manager = self.clone();
            self.0.runtime.detach(async move { manager.retry_labels().await });
            self.check_health();
            if self
                .0
                .volumes
                .borrow()
                .iter()
                .any(|volume| volume.native.state() == State::Degraded || self.wants_attention(volume))
            {
                self.wake_supervisor();
            }
        }
    }

    fn wants_attention(&self, volume: &Volume) -> bool {
        self.scrub_is_due(volume) || volume.resting_until.get() > cairn_block::Instant::ZERO
    }

    /// Does all that the state of the disks and volumes calls for. The caller holds the admin lock.
    pub(crate) async fn tend(&self) {
        self.0.supervisor_is_due.set(false);
        self.0.supervisor_is_busy.set(true);
        self.drop_departed();
        self.absorb().await;
        self.follow().await;
        self.take_native_events();
        for volume in self.all_volumes() {
            if !volume.is_running() || self.0.runtime.now() < volume.resting_until.get() {
                continue;
            }
            volume.resting_until.take();
            if let Err(error) = self.advance(&volume).await
                && volume.is_running()
            {
                volume.resting_until.set(self.0.runtime.now() + REST);
                self.report(Severity::Error, format!("volume {}: {error}", volume.name()));
            }
        }
        self.announce_problems();
        self.0.supervisor_is_busy.set(false);
        self.0.signal.notify();
    }

    async fn advance(&self, volume: &Volume) -> Result<()> {
        let is_plain = |shape: &crate::shape::Shape| {
            !shape.is_growing() && shape.columns().all(|column| column.members.len() == 1)
        };
        if volume.native.state() != State::Online
            || !self.shape(volume.id).is_some_and(|shape| is_plain(&shape))
        {
            self.end_growth(volume).await?;
            self.end_replacements(volume).await?;
            self.use_spares(volume).await?;
        } else {
            volume.degraded_since.take();
        }
        // One at a time, since volumes often share their disks.
        if self.scrub_is_due(volume)
            && self.0.volumes.borrow().iter().all(|other| other.native.status().job.is_none())
        {
            self.report(Severity::Info, format!("volume {}: its scheduled scrub has started", volume.name()));
            self.start_scrub(volume).await?;
        }
        Ok(())
    }

    fn scrub_is_due(&self, volume: &Volume) -> bool {
        let (database, now) = (self.database(), self.wall_clock());
        let Some((record, now)) = database.volume(volume.id).zip(now) else { return false };
        let last = record.scrubbed_at.unwrap_or(record.created / 1000);
        let period = u64::from(record.scrub_every_days) * SECONDS_PER_DAY;
        // A date far in the future comes from a clock that was wrong.
        period > 0
            && now.as_secs().abs_diff(last) >= period
            && volume.parent.is_none()
            && volume.native.state() == State::Online
    }

    /// Turns the volumes' own events into ours.
    pub(crate) fn take_native_events(&self) {
        for volume in self.all_volumes() {
            let mut changed = false;
            while let Some(event) = volume.native.take_event() {
                changed |= !matches!(event, Event::Repaired { .. } | Event::Lost(_));
                self.on_event(&volume, event);
            }
            if changed {
                self.wake_supervisor();
            }
        }
    }

    fn on_event(&self, volume: &Volume, event: Event) {
        let shape = self.shape(volume.id);
        let drive = |member: MemberId| {
            Some(shape.as_ref()?.subdisks.iter().find(|subdisk| subdisk.member == member)?.drive)
        };
        let title = |member: MemberId| {
            drive(member).map_or_else(|| "a former member".into(), |drive| self.drive_title(drive))
        };
        let (severity, text) = match event {
            Event::StateChanged(_) | Event::GrowthFinished => return,
            Event::MemberFailed { member, error } => {
                if let Some(disk) = drive(member)
                    .and_then(|drive| self.holder(drive))
                    .filter(|_| error != cairn_block::IoError::Gone)
                {
                    volume.put_out.borrow_mut().insert((member, disk.number));
                    disk.faulted.set(true);
                }
                (Severity::Error, format!("{} failed: {error}", title(member)))
            }
            Event::Repaired { member } => {
                (Severity::Warning, format!("damaged blocks on {} were repaired", title(member)))
            }
            Event::Lost(span) => (
                Severity::Error,
                format!(
                    "{} at byte {} cannot be recovered; write it again to clear that",
                    Size(span.len),
                    span.offset
                ),
            ),
            Event::RebuildStarted { member, whole } => {
                volume.failure.take();
                (
                    Severity::Info,
                    format!(
                        "{} {}",
                        title(member),
                        if whole { "is being rebuilt" } else { "is catching up" }
                    ),
                )
            }
            Event::RebuildFinished { member } => {
                (Severity::Info, format!("rebuild finished on {}", title(member)))
            }
            Event::RebuildFailed { member } => {
                return self.fail_job(volume, format!("failed to rebuild onto {}", title(member)));
            }
            Event::ScrubFinished { repaired, unrecoverable } => {
                let severity = if unrecoverable > 0 { Severity::Error } else { Severity::Info };
                (
                    severity,
                    format!("scrub finished: {repaired} blocks repaired, {unrecoverable} unrecoverable"),
                )
            }
        };
        self.report(severity, format!("volume {}: {text}", volume.name()));
    }
}
