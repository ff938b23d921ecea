//! Running the probes of all targets, several at a time.

use alloc::collections::VecDeque;
use alloc::format;
use alloc::rc::Rc;
use alloc::vec::Vec;
use core::time::Duration;

use cairn_block::{DiskInfo, Instant};

use super::probe::{DATA_BYTES, Next, Probe};
use super::request::{self, Answer, SLOT_BYTES, target_and_lun, unit_id};
use crate::context::Context;
use crate::disk::{Report, UnitId};
use crate::error::Error;
use crate::memory::Dma;
use crate::time::{NEVER, Wait};
use crate::virtio::ring::{Chain, Ring};

const LANES: usize = 16;
const LANE_BYTES: usize = SLOT_BYTES + DATA_BYTES;
/// The ring's cookie for lane 0; those below are the engine's commands.
pub const FIRST_COOKIE: u16 = 0x100;
const MAX_UNITS: usize = 1024;
const SCAN_LIMIT: Duration = Duration::from_secs(20);
const BUSY_PAUSE: Duration = Duration::from_millis(10);

enum Lane {
    Free,
    Asking(Probe),
    Answered(Probe),
    /// The device still holds a question from a scan that has ended.
    Stale,
}

/// A scan under way.
struct Run {
    limit: Wait,
    /// Restarted by every answer, so that polling stays quick while answers come.
    pace: Wait,
    /// Every unit will report the reset that we made ourselves.
    follows_reset: bool,
    /// Each with the time before which it must not be asked.
    todo: VecDeque<(Probe, Instant)>,
    luns: usize,
    found: Vec<(UnitId, Option<DiskInfo>)>,
}

pub struct Scanner {
    context: Rc<Context>,
    memory: Dma,
    lanes: [Lane; LANES],
    run: Option<Run>,
    /// The units of the last scan.
    known: Vec<UnitId>,
    /// What the controller contributes to each disk's description.
    pub template: DiskInfo,
}

impl Scanner {
    pub fn new(context: &Rc<Context>) -> Result<Self, Error> {
        Ok(Self {
            context: context.clone(),
            memory: context.dma(LANES * LANE_BYTES)?,
            lanes: [const { Lane::Free }; LANES],
            run: None,
            known: Vec::new(),
            template: DiskInfo::default(),
        })
    }

    pub fn is_running(&self) -> bool {
        self.run.is_some()
    }

    pub fn begin(&mut self, last_target: u8, follows_reset: bool, now: Instant) {
        if follows_reset {
            self.lanes.fill_with(|| Lane::Free);
        }
        let wait = Wait::new(now, SCAN_LIMIT);
        let todo = (0..=last_target).map(|target| (Probe::of_target(unit_id(target, 0)), now)).collect();
        self.run = Some(Run { limit: wait, pace: wait, follows_reset, todo, luns: 0, found: Vec::new() });
    }

    pub fn abandon(&mut self) {
        self.run = None;
        for lane in &mut self.lanes {
            *lane = if matches!(lane, Lane::Asking(_) | Lane::Stale) { Lane::Stale } else { Lane::Free };
        }
    }

    pub fn note_answer(&mut self, cookie: u16) {
        let lane = &mut self.lanes[usize::from(cookie - FIRST_COOKIE)];
        if let Lane::Asking(probe) = core::mem::replace(lane, Lane::Free) {
            *lane = Lane::Answered(probe);
        }
    }

    /// Takes in answers and asks more, and says when to call again.
    pub fn step(&mut self, ring: &mut Ring, now: Instant, reports: &mut Vec<Report>) -> Instant {
        let Some(mut run) = self.run.take() else { return NEVER };
        for lane in 0..LANES {
            match core::mem::replace(&mut self.lanes[lane], Lane::Free) {
                Lane::Answered(probe) => {
                    self.take_answer(&mut run, lane, probe, now, reports);
                    run.pace = Wait::new(now, SCAN_LIMIT);
                }
                other => self.lanes[lane] = other,
            }
            if matches!(self.lanes[lane], Lane::Free)
                && let Some((probe, _)) = run.todo.pop_front_if(|(_, not_before)| now >= *not_before)
            {
                match self.ask(ring, lane, &probe) {
                    true => self.lanes[lane] = Lane::Asking(probe),
                    false => run.todo.push_front((probe, now)),
                }
            }
        }
        ring.kick();
        let is_complete =
            run.todo.is_empty() && !self.lanes.iter().any(|lane| matches!(lane, Lane::Asking(_)));
        if !is_complete && !run.limit.is_over(now) {
            return self.run.insert(run).pace.next_poll(now);
        }
        if !is_complete {
            self.abandon();
            self.context
                .log(format_args!("virtio-scsi {}", self.template.location), Error::Timeout("a target"));
            self.keep_known(&mut run, |_| true);
        }
        self.known = run.found.iter().map(|&(unit, _)| unit).collect();
        reports.push(Report::Units(run.found));
        NEVER
    }

    /// Silence is not absence: the chosen units of the last scan stay as they were.
    fn keep_known(&self, run: &mut Run, is_chosen: impl Fn(UnitId) -> bool) {
        for &unit in self.known.iter().filter(|&&unit| is_chosen(unit)) {
            if !run.found.iter().any(|&(found, _)| found == unit) {
                run.found.push((unit, None));
            }
        }
    }

    fn ask(&mut self, ring: &mut Ring, lane: usize, probe: &Probe) -> bool {
        let (base, (command, bytes), mut chain) = (lane * LANE_BYTES, probe.command(), Chain::new());
        request::begin(&mut self.memory, base, probe.unit, command.to_cdb(), &mut chain);
        request::add_response(&self.memory, base, &mut chain);
        if bytes > 0 {
            self.memory.bytes_mut(base + SLOT_BYTES, bytes).fill(0);
            chain.writable(&self.memory, base + SLOT_BYTES, bytes);
        }
        ring.push(FIRST_COOKIE + lane as u16, &mut chain)
    }

    fn take_answer(
        &self,
        run: &mut Run,
        lane: usize,
        mut probe: Probe,
        now: Instant,
        reports: &mut Vec<Report>,
    ) {
        let (base, unit) = (lane * LANE_BYTES, probe.unit);
        let (answer, (target, _)) = (Answer::read(&self.memory, base), target_and_lun(unit));
        // A unit says this once, and here it has said it to us instead of to the engine's command.
        if answer.tells_of_loss(run.follows_reset) {
            reports.push(Report::UnitLost(unit));
        }
        let location = |unit| {
            let (target, lun) = target_and_lun(unit);
            format!("{} target {target} lun {lun}", self.template.location)
        };
        let is_target = probe.is_of_target();
        match probe.take_answer(answer, self.memory.bytes(base + SLOT_BYTES, DATA_BYTES)) {
            Next::Ask => run.todo.push_front((probe, now)),
            Next::Pause => run.todo.push_back((probe, now + BUSY_PAUSE)),
            Next::Luns(mut luns) => {
                luns.sort_unstable();
                luns.dedup();
                for unit in luns.into_iter().take(MAX_UNITS - run.luns).map(|lun| unit_id(target, lun)) {
                    let info = DiskInfo { location: location(unit), ..self.template.clone() };
                    run.todo.push_front((Probe::of_lun(unit, info), now));
                    run.luns += 1;
                }
            }
            Next::Disk(info) => run.found.push((unit, Some(info))),
            Next::Unknown => {
                self.keep_known(run, |known| known == unit || is_target && target_and_lun(known).0 == target)
            }
            Next::Unusable(error) => self.context.log(format_args!("scsi {}", location(unit)), error),
            Next::NoDisk => {}
        }
    }
}
