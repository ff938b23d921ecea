//! The handle by which the volume manager and the engine use a native volume.

use alloc::collections::{BTreeMap, VecDeque};
use alloc::rc::Rc;
use alloc::vec::Vec;
use core::cell::{Cell, RefCell};

use cairn_block::{Instant, IoError, Request};
use cairn_engine::{Discipline, Io, Node, Promise, Signal, Task, Traits};

use crate::array::Array;
use crate::cache::Cache;
use crate::destage::Flushes;
use crate::jobs::Pace;
use crate::report::Report;
use crate::shared::Resources;
use crate::worker::{Command, Worker};
use crate::{Event, Layout, MemberId, MemberState, MemberStatus, Shared, State, Status};

/// The members that are present. Each is at least [`member_bytes`](crate::format::member_bytes) long.
pub type Devices = BTreeMap<MemberId, Node>;

/// What the worker and the requests share.
pub(crate) struct Core {
    pub shared: Rc<Resources>,
    pub report: Rc<Report>,
    pub size_bytes: Cell<u64>,
    pub array: RefCell<Option<Rc<Array>>>,
    pub cache: RefCell<Cache>,
    pub flushes: RefCell<Flushes>,
    /// Writes may enter the cache.
    pub accepting: Cell<bool>,
    /// Requests that cannot be served now should wait rather than fail.
    pub patient: Cell<bool>,
    /// Notified when either of those changes, or the cache has more room.
    pub ready: Signal,
    pub last_request: Cell<Option<Instant>>,
    pub commands: RefCell<VecDeque<Command>>,
    pub has_worker: Cell<bool>,
    /// When the worker will next look at the cache unasked. `None` is never.
    pub worker_wakes: Cell<Option<Instant>>,
    pub pace: Cell<Option<Pace>>,
    /// As the worker last saw them. A running array knows better.
    pub state: RefCell<State>,
    pub members: RefCell<Vec<(MemberId, MemberState)>>,
}

impl Core {
    pub fn command<T>(self: &Rc<Self>, command: impl FnOnce(Promise<T>) -> Command) -> Task<T> {
        let (promise, task) = Task::pending(&self.shared.runtime);
        self.enqueue(command(promise));
        task
    }

    /// Not generic, or every crate that gives a command would compile a worker of its own.
    fn enqueue(self: &Rc<Self>, command: Command) {
        self.commands.borrow_mut().push_back(command);
        self.report.changed.notify();
        if !self.has_worker.replace(true) {
            self.shared.runtime.detach(Worker::new(self.clone()).run());
        }
    }

    pub fn state(&self) -> State {
        match &*self.array.borrow() {
            Some(array) if array.is_halted() => State::Offline(crate::Reason::TooFewMembers),
            Some(array) => {
                let whole = array.members.iter().filter(|member| member.is_complete()).count()
                    == array.layout.members().count();
                if whole { State::Online } else { State::Degraded }
            }
            None => self.state.borrow().clone(),
        }
    }

    pub fn member_states(&self) -> Vec<(MemberId, MemberState)> {
        let array = self.array.borrow();
        let state = |&(id, last): &(MemberId, MemberState)| {
            let state = match array.iter().flat_map(|array| &array.members).find(|member| member.id == id) {
                None => last,
                Some(member) if member.device.is_gone() => MemberState::Missing,
                Some(member) if member.is_complete() => MemberState::Current,
                Some(member) if member.is_live() => MemberState::Rebuilding,
                Some(_) => MemberState::Failed,
            };
            (id, state)
        };
        self.members.borrow().iter().map(state).collect()
    }
}

/// A whole volume: all its plexes. A cheap handle. [`stop`](Self::stop) it before dropping the last.
///
/// A member whose space holds no root with its id is blank, and is filled from the others. That is
/// all there is to attaching a plex, or to rebuilding onto a spare.
#[derive(Clone)]
pub struct Native(Rc<Core>);

impl Native {
    pub fn new(shared: &Shared) -> Self {
        Self(Rc::new(Core {
            shared: shared.0.clone(),
            report: Rc::new(Report::new(&shared.0)),
            size_bytes: Cell::new(0),
            array: RefCell::default(),
            cache: RefCell::default(),
            flushes: RefCell::default(),
            accepting: Cell::new(false),
            patient: Cell::new(false),
            ready: Signal::new(&shared.0.runtime),
            last_request: Cell::new(None),
            commands: RefCell::default(),
            has_worker: Cell::new(false),
            worker_wakes: Cell::new(None),
            pace: Cell::new(None),
            state: RefCell::default(),
            members: RefCell::default(),
        }))
    }

    /// Starts the volume, or restarts it under load. Call it after any change of the layout, and
    /// whenever a member appears, should be tried again, or should be left out.
    pub async fn configure(&self, layout: Layout, devices: Devices) -> State {
        self.0.command(|done| Command::Configure(layout, devices, done)).await
    }

    /// Ends a conflict. The side that has `keep` wins, and the other members are filled from it.
    pub async fn resolve(&self, keep: MemberId) -> State {
        self.0.command(|done| Command::Resolve(keep, done)).await
    }

    /// Writes everything out and lets go of the members. Fails if cached writes had to be dropped.
    pub async fn stop(&self) -> Result<(), IoError> {
        self.0.command(Command::Stop).await
    }

    /// Starts a scrub unless one is under way. It carries on after a reboot.
    pub async fn scrub(&self) -> Result<(), IoError> {
        self.0.command(|done| Command::Scrub(true, done)).await
    }

    pub async fn cancel_scrub(&self) {
        // A volume that is not running has no scrub to cancel.
        let _ = self.0.command(|done| Command::Scrub(false, done)).await;
    }

    /// Whether the other members that are current now hold everything.
    pub fn can_run_without(&self, members: &[MemberId]) -> bool {
        self.0.array.borrow().as_ref().is_some_and(|array| array.can_run_without(members))
    }

    pub fn state(&self) -> State {
        self.0.state()
    }

    pub fn status(&self) -> Status {
        let (core, array) = (&self.0, self.0.array.borrow());
        let members = core.member_states().into_iter().map(|(id, state)| MemberStatus {
            id,
            state,
            errors: core.report.errors(id),
        });
        Status {
            state: core.state(),
            members: members.collect(),
            job: array.as_ref().and_then(|array| array.job(core.pace.get())),
            growth_finished: array.as_ref().is_some_and(|array| array.grown.get()),
            repaired: core.report.repaired.get(),
            lost: core.report.lost(),
            unrecoverable: core.report.unrecoverable(),
        }
    }

    pub fn take_event(&self) -> Option<Event> {
        self.0.report.take_event()
    }

    pub async fn next_event(&self) -> Event {
        loop {
            self.0.report.announced.wait_for(|| self.0.report.has_event()).await;
            if let Some(event) = self.take_event() {
                return event;
            }
        }
    }
}

impl Discipline for Native {
    fn size(&self) -> u64 {
        self.0.size_bytes.get()
    }

    fn submit(&self, request: Request) -> Io {
        self.0.submit(request)
    }

    fn traits(&self) -> Traits {
        Traits { thin: true, ..Traits::default() }
    }
}
