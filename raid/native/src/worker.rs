//! The one task that changes a volume. It takes commands, writes the cache out, runs the
//! background jobs in the gaps, and restarts the array when members come and go.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::rc::Rc;
use alloc::vec::Vec;
use core::time::Duration;

use cairn_block::{Instant, IoError, Span};
use cairn_engine::Promise;

use crate::array::Array;
use crate::assemble::{Assembly, Refusal};
use crate::history::Epoch;
use crate::jobs::Jobs;
use crate::native::Core;
use crate::{Devices, Event, Layout, MemberId, MemberState, State};

/// How long requests wait for a volume that has lost too many members.
const PATIENCE: Duration = Duration::from_secs(60);
const RETRY_PERIOD: Duration = Duration::from_secs(2);
/// A checkpoint comes after this long without a change, or after `CHECKPOINT_PERIOD` with them.
const IDLE_PERIOD: Duration = Duration::from_secs(2);
const CHECKPOINT_PERIOD: Duration = Duration::from_secs(15);
/// A member whose map is lost more often than this in one boot stays out.
const MAX_REFILLS: u8 = 3;

pub(crate) enum Command {
    Configure(Layout, Devices, Promise<State>),
    Resolve(MemberId, Promise<State>),
    Stop(Promise<Result<(), IoError>>),
    Scrub(bool, Promise<Result<(), IoError>>),
    Purge(Span, Promise<Result<(), IoError>>),
}

pub(crate) struct Worker {
    core: Rc<Core>,
    layout: Option<Rc<Layout>>,
    devices: Devices,
    /// Members that have had errors, and are left out for as long as the others suffice.
    failed: Vec<MemberId>,
    refills: BTreeMap<MemberId, u8>,
    /// A member that left before this epoch cannot tell that it is stale. We can. Its roster is of
    /// those who knew of it when the volume last ran.
    last_written: Option<Epoch>,
    retry_at: Option<Instant>,
    /// When the volume stopped being able to do what was asked of it.
    stalled_since: Option<Instant>,
    /// The first and the last change since the checkpoint.
    unsaved: Option<(Instant, Instant)>,
    jobs: Jobs,
}

impl Worker {
    pub fn new(core: Rc<Core>) -> Self {
        let (devices, failed, refills, jobs) = Default::default();
        Self {
            core,
            layout: None,
            devices,
            failed,
            refills,
            last_written: None,
            retry_at: None,
            stalled_since: None,
            unsaved: None,
            jobs,
        }
    }

    fn now(&self) -> Instant {
        self.core.shared.runtime.now()
    }

    fn array(&self) -> Option<Rc<Array>> {
        self.core.array.borrow().clone()
    }

    pub async fn run(mut self) {
        loop {
            self.announce();
            let command = self.core.commands.borrow_mut().pop_front();
            match (command, self.array()) {
                (Some(command), _) => Box::pin(self.obey(command)).await,
                (None, Some(array)) if needs_restart(&array) => Box::pin(self.recover(array)).await,
                (None, Some(array)) => self.serve(&array).await,
                (None, None) if self.layout.is_none() => break,
                (None, None) => Box::pin(self.wait_for_members()).await,
            }
        }
        self.core.has_worker.set(false);
    }

    fn announce(&self) {
        self.set_state(self.core.state());
    }

    async fn obey(&mut self, command: Command) {
        match command {
            Command::Configure(layout, devices, done) => {
                self.close(|member| {
                    devices.contains_key(&member) && layout.members().any(|(_, spec)| spec.id == member)
                })
                .await;
                self.core.report.forget_members(|member| layout.members().any(|(_, spec)| spec.id == member));
                self.last_written
                    .take_if(|epoch| !layout.members().any(|(_, spec)| epoch.members.contains(spec.index)));
                (self.layout, self.devices) = (Some(Rc::new(layout)), devices);
                self.failed.clear();
                self.open(&[], None).await;
                done.fulfil(self.core.state());
            }
            Command::Resolve(keep, done) => {
                if matches!(self.core.state(), State::Conflict(_)) {
                    self.last_written = None;
                    self.open(&[], Some(keep)).await;
                }
                done.fulfil(self.core.state());
            }
            Command::Stop(done) => {
                self.close(|_| true).await;
                (self.layout, self.devices) = (None, Devices::new());
                (self.stalled_since, self.last_written) = (None, None);
                self.set_state(State::Stopped);
                self.give_up();
                done.fulfil(self.core.drop_cache());
            }
            Command::Scrub(wanted, done) => done.fulfil(match self.array() {
                Some(array) => self.jobs.set_scrub(&array, wanted).await,
                None => Err(IoError::Offline),
            }),
            Command::Purge(span, done) => done.fulfil(match self.array() {
                Some(array) => array.purge(span).await,
                None => Err(IoError::Offline),
            }),
        }
    }

    /// Does the one thing that is most overdue, or waits until something is.
    async fn serve(&mut self, array: &Rc<Array>) {
        let (core, now) = (self.core.clone(), self.now());
        self.unsaved = array.has_unsaved_state().then(|| self.unsaved.unwrap_or((now, now)));
        let checkpoint =
            self.unsaved.map(|(first, last)| (first + CHECKPOINT_PERIOD).min(last + IDLE_PERIOD));
        let (job, destage) = (self.jobs.due(array), core.destage_due());
        let is_due = |time: Option<Instant>| time.is_some_and(|time| time <= now);
        // An error from any of these means that the array has halted, which the next turn sees.
        if is_due(checkpoint) {
            self.unsaved = None;
            let _ = array.checkpoint().await;
            return;
        } else if is_due(job) && !(is_due(destage) && self.jobs.ran_last) {
            let _ = Box::pin(self.jobs.step(array, &core)).await;
        } else if is_due(destage) {
            self.jobs.ran_last = false;
            if core.destage(array, false).await.is_ok() {
                self.stalled_since = None;
            }
        } else {
            return self.sleep(array, [checkpoint, job, destage].into_iter().flatten().min()).await;
        }
        self.unsaved = self.unsaved.map(|(first, _)| (first, self.now()));
        // Work that needed no disk, such as trimming what is already empty, must not hog the CPU.
        core.shared.runtime.yield_now().await;
    }

    async fn sleep(&self, array: &Array, until: Option<Instant>) {
        let (core, state, unsaved) = (&self.core, self.core.state(), array.has_unsaved_state());
        let never = Instant::from_micros(u64::MAX);
        let roused = core.report.changed.wait_for(|| {
            core.destage_due().is_some_and(|due| due < until.unwrap_or(never))
                || !core.commands.borrow().is_empty()
                || needs_restart(array)
                || core.state() != state
                || array.has_unsaved_state() != unsaved
        });
        core.worker_wakes.set(until);
        match until {
            Some(until) => drop(core.shared.runtime.until(until, roused).await),
            None => roused.await,
        }
        core.worker_wakes.set(Some(Instant::ZERO));
    }

    async fn wait_for_members(&mut self) {
        let give_up_at = self.stalled_since.filter(|_| self.core.patient.get()).map(|since| since + PATIENCE);
        let commanded = self.core.report.changed.wait_for(|| !self.core.commands.borrow().is_empty());
        match [self.retry_at, give_up_at].into_iter().flatten().min() {
            Some(until) => drop(self.core.shared.runtime.until(until, commanded).await),
            None => commanded.await,
        }
        if give_up_at.is_some_and(|time| time <= self.now()) {
            self.give_up();
            // Offline volumes must leave the others memory to work with.
            if self.core.is_any_pool_under(2) {
                let _ = self.core.drop_cache();
            }
        }
        if self.retry_at.is_some_and(|time| time <= self.now()) {
            self.failed.clear();
            self.open(&[], None).await;
        }
    }

    /// Fails the requests that are waiting. Cached writes are kept for when the members return.
    fn give_up(&self) {
        self.core.patient.set(false);
        self.core.flushes.borrow_mut().refuse_all();
        self.core.ready.notify();
    }

    /// Deals with an array that has halted, or has a member to fill afresh.
    async fn recover(&mut self, array: Rc<Array>) {
        self.close(|_| true).await;
        if array.is_halted() {
            self.stalled_since.get_or_insert(self.now());
            self.retry_at = Some(self.now() + RETRY_PERIOD);
            return;
        }
        let mut blank = Vec::new();
        for member in array.members.iter().filter(|member| !member.is_live()) {
            let refills = self.refills.entry(member.id).or_default();
            if member.unsound.get() && *refills < MAX_REFILLS {
                *refills += 1;
                blank.push(member.id);
                continue;
            }
            if member.unsound.get() {
                self.core.report.event(Event::MemberFailed { member: member.id, error: IoError::Corrupt });
            }
            self.failed.push(member.id);
        }
        self.open(&blank, None).await;
    }

    /// Writes everything out and waits until no I/O is left. Members that do not stay are spared
    /// this if they can be, since they may be the reason for the restart.
    async fn close(&mut self, stays: impl Fn(MemberId) -> bool) {
        let Some(array) = self.array() else { return };
        self.core.accepting.set(false);
        let leaving: Vec<MemberId> = array.live().map(|member| member.id).filter(|&id| !stays(id)).collect();
        if !self.core.cache.borrow().is_empty() && array.can_run_without(&leaving) {
            array
                .live()
                .filter(|member| leaving.contains(&member.id))
                .for_each(|member| array.put_out(member));
        }
        while !self.core.cache.borrow().is_empty()
            && !array.is_halted()
            && self.core.destage(&array, true).await.is_ok()
        {}
        // Status keeps describing this array while new requests wait for the next.
        self.core.members.replace(self.core.member_states());
        self.announce();
        self.core.array.take();
        let _drained = array.readers.acquire_all().await;
        if array.has_unsaved_state() && array.checkpoint().await.is_err() {
            self.set_state(State::Offline(crate::Reason::TooFewMembers));
        }
        if array.is_halted() {
            self.stalled_since.get_or_insert(self.now());
        }
        let history = array.history.borrow();
        self.last_written =
            history.last_written().map(|epoch| Epoch { members: history.current().members, ..epoch });
    }

    fn set_state(&self, state: State) {
        if self.core.state.replace(state.clone()) != state {
            self.core.report.event(Event::StateChanged(state));
        }
    }

    async fn open(&mut self, blank: &[MemberId], keep: Option<MemberId>) {
        let Some(layout) = self.layout.clone() else { return };
        let core = self.core.clone();
        let mut devices = self.devices.clone();
        devices.retain(|id, device| !self.failed.contains(id) && !device.is_gone());
        let (mut errors, was_running) = (Vec::new(), matches!(core.state(), State::Online | State::Degraded));
        let (shared, report, last_written) = (&core.shared, &core.report, self.last_written);
        let assembly = Assembly { shared, report, layout: &layout, blank, keep, last_written };
        let outcome = assembly.run(devices, &mut errors).await;
        let current = outcome.as_ref().err().map_or(&[][..], |refusal| &refusal.current);
        let state = |id: MemberId| match self.devices.get(&id) {
            Some(device) if device.is_gone() => MemberState::Missing,
            Some(_) if self.failed.contains(&id) || errors.iter().any(|(failed, _)| *failed == id) => {
                MemberState::Failed
            }
            Some(_) if current.contains(&id) => MemberState::Current,
            Some(_) => MemberState::Stale,
            None => MemberState::Missing,
        };
        core.members.replace(layout.members().map(|(_, spec)| (spec.id, state(spec.id))).collect());
        core.size_bytes.set(layout.size_bytes);
        (self.retry_at, self.unsaved) = (None, None);
        match outcome {
            Ok(array) => {
                for &(member, error) in
                    errors.iter().filter(|(id, _)| array.members.iter().all(|member| member.id != *id))
                {
                    core.report.event(Event::MemberFailed { member, error });
                    self.failed.push(member);
                }
                core.array.replace(Some(array));
                core.accepting.set(true);
                core.patient.set(true);
                if core.cache.borrow().is_empty() {
                    self.stalled_since = None;
                }
            }
            Err(Refusal { state: State::Conflict(sides), .. }) => {
                self.set_state(State::Conflict(sides));
                self.give_up();
                // They were written against one side, and the other may be the one that is kept.
                let _ = core.drop_cache();
            }
            Err(Refusal { state, interrupted, .. }) => {
                if was_running {
                    self.stalled_since.get_or_insert(self.now());
                }
                // Only a member that is present and failing can get better without our being told.
                let hopeful = interrupted || !errors.is_empty() || !self.failed.is_empty();
                self.retry_at = hopeful.then(|| self.now() + RETRY_PERIOD);
                self.set_state(state);
            }
        }
        self.announce();
        core.ready.notify();
    }
}

fn needs_restart(array: &Array) -> bool {
    array.is_halted() || array.members.iter().any(|member| member.unsound.get())
}
