//! The long jobs on a foreign set: checking its redundancy, and copying it into a native volume.

use alloc::format;
use alloc::rc::Rc;
use alloc::string::String;
use alloc::vec::Vec;
use core::cell::RefCell;

use cairn_engine::{Discipline, Gateway, Signal};
use cairn_foreign::{CheckReport, Progress, import};

use super::ActiveSet;
use crate::{Error, Manager, Result, Severity, Size, VolumeState};

pub struct ForeignJob {
    pub progress: Progress,
    /// A sentence on what it did, or why it failed.
    outcome: RefCell<Option<Result<String>>>,
    ended: Signal,
}

impl ForeignJob {
    pub fn cancel(&self) {
        self.progress.cancelled.set(true);
    }

    /// `None` while it runs.
    pub fn outcome(&self) -> Option<Result<String>> {
        self.outcome.borrow().clone()
    }

    pub async fn end(&self) {
        self.ended.wait_for(|| self.outcome.borrow().is_some()).await;
    }
}

impl ActiveSet {
    /// The check that is running, if one is.
    pub fn running_check(&self) -> Option<Rc<ForeignJob>> {
        self.check.borrow().clone().filter(|job| job.outcome().is_none())
    }

    fn summary(&self, report: &CheckReport) -> Result<String> {
        let CheckReport { mismatched, unreadable, unrepaired, wrong } = report;
        let blamed = self.set.current().filter_map(|member| Some((member.name(), wrong[member.slot()?])));
        let blamed: Vec<String> = blamed
            .filter(|(_, count)| *count > 0)
            .map(|(name, count)| format!(", {count} wrong on {name}"))
            .collect();
        let found = format!(
            "set {}: {mismatched} blocks mismatched{}, {unreadable} unreadable",
            self.set.name,
            blamed.concat()
        );
        match unrepaired {
            0 if mismatched + unreadable == 0 => Ok(found),
            0 => Ok(format!("{found}; all were repaired")),
            _ if self.is_writable() => {
                Err(Error::Other(format!("{found}; {unrepaired} could not be repaired")))
            }
            _ => Ok(format!("{found}; nothing was repaired, since it is read-only")),
        }
    }
}

impl Manager {
    /// Runs `work`, and logs how it ended.
    fn start_job<F>(&self, work: impl FnOnce(Rc<ForeignJob>) -> F) -> Rc<ForeignJob>
    where
        F: Future<Output = Result<String>> + 'static,
    {
        let ended = Signal::new(self.runtime());
        let job = Rc::new(ForeignJob { progress: Progress::default(), outcome: RefCell::default(), ended });
        let (manager, work, running) = (self.clone(), work(job.clone()), job.clone());
        self.runtime().detach(async move {
            let outcome = work.await;
            match &outcome {
                Ok(text) => manager.report(Severity::Info, text),
                Err(error) => manager.report(Severity::Warning, error),
            }
            running.outcome.replace(Some(outcome));
            running.ended.notify();
        });
        job
    }

    pub(super) fn start_check(&self, active: &Rc<ActiveSet>) -> Rc<ForeignJob> {
        let set = active.clone();
        let job = self.start_job(|job| async move {
            let stopped = |why: &dyn core::fmt::Display| {
                Error::Other(format!("the check of set {} stopped: {why}", set.set.name))
            };
            match set.assembly.check(&set.gateway, &job.progress).await {
                Ok(Some(report)) => set.summary(&report),
                Ok(None) => Err(stopped(&"it was cancelled")),
                Err(error) => Err(stopped(&error)),
            }
        });
        active.check.replace(Some(job.clone()));
        job
    }

    async fn active_set(&self, name: &str) -> Result<Rc<ActiveSet>> {
        let view = self.foreign_set(name).await?;
        view.active.ok_or_else(|| {
            Error::Other(format!("set {0} is not active; run `foreign activate {0}` first", view.set.name))
        })
    }

    /// Starts a check of a set's copies or parity, or gives the one that is running.
    pub async fn check_foreign(&self, name: &str) -> Result<Rc<ForeignJob>> {
        let active = self.active_set(name).await?;
        if !active.assembly.is_redundant() {
            return Err(Error::Other(format!("set {} has no copies or parity to check", active.set.name)));
        }
        Ok(active.running_check().unwrap_or_else(|| self.start_check(&active)))
    }

    /// The two ends of an import, if it can go ahead. `source` is a set, or a partition of one.
    pub async fn check_import(&self, source: &str, target: &str) -> Result<[Gateway; 2]> {
        let id = self.volume_id(source).ok();
        let holder = self
            .active_sets()
            .into_iter()
            .find(|active| id.is_some_and(|id| active.volume_ids().contains(&id)));
        let (from, active) = match holder {
            Some(active) => (id.and_then(|id| self.gateway(id)).unwrap_or(active.gateway.clone()), active),
            None => self.active_set(source).await.map(|active| (active.gateway.clone(), active))?,
        };
        let (target_id, view) = (self.find_volume(target)?.id, self.volume(target)?);
        let refuse = |problem: String| Err(Error::Volume { volume: view.name.clone(), problem });
        if active.is_writable() {
            let name = &active.set.name;
            return Err(Error::Other(format!(
                "set {name} could change during the copy; deactivate it, and activate it without `rw`"
            )));
        } else if !matches!(view.state, VolumeState::Online | VolumeState::Degraded | VolumeState::Rebuilding)
        {
            return refuse(format!("is {}, so nothing can be copied into it", view.state));
        } else if view.size_bytes < from.size() {
            return refuse(format!(
                "is too small: it has {}, and {} bytes are needed",
                Size(view.size_bytes),
                from.size()
            ));
        } else if self.export_views().iter().any(|export| export.name == view.name) {
            return refuse(
                "is exported, so a client could write to it during the copy; run `export remove` first"
                    .into(),
            );
        } else if let Some(inner) = self.sets_on(target).pop() {
            return refuse(format!("holds the active set {}; deactivate that first", inner.set.name));
        }
        Ok([from, self.gateway(target_id).ok_or_else(|| Error::NoSuchVolume(target.into()))?])
    }

    /// Starts to copy a set over the start of a native volume, and then to compare the two.
    pub async fn import_foreign(&self, source: &str, target: &str) -> Result<Rc<ForeignJob>> {
        let [from, to] = self.check_import(source, target).await?;
        let (runtime, what) =
            (self.runtime().clone(), format!("{} from {source} into {target}", Size(from.size())));
        Ok(self.start_job(|job| async move {
            match import(&runtime, Rc::new(from), Rc::new(to), &job.progress).await {
                Ok(()) => Ok(format!("copied and verified {what}")),
                Err(why) => Err(Error::Other(format!("the copy of {what} is incomplete: {why}"))),
            }
        }))
    }
}
