//! Calls to the parts of the appliance that build on volumes and disks.

use alloc::rc::Rc;
use alloc::vec::Vec;

use cairn_engine::Task;

use crate::{Manager, VolumeId};

/// The manager holds no lock during these calls, so they may use any of its methods.
pub trait Hook {
    /// At boot, after a rescan, and whenever disks or volumes have come, gone or started. Two calls
    /// may overlap.
    fn settle(&self, _manager: &Manager) -> Task<()> {
        Task::ready(())
    }

    /// Before a volume is stopped, deleted or locked, or changes sides in a conflict.
    fn release(&self, _manager: &Manager, _volume: VolumeId) -> Task<()> {
        Task::ready(())
    }

    /// Before the native volumes stop for good.
    fn shutdown(&self, _manager: &Manager) -> Task<()> {
        Task::ready(())
    }
}

impl Manager {
    /// Hooks settle in the order in which they were added, and let go in the reverse order.
    pub fn add_hook(&self, hook: Rc<dyn Hook>) {
        self.0.hooks.borrow_mut().push(hook);
    }

    pub(crate) fn hooks(&self) -> Vec<Rc<dyn Hook>> {
        self.0.hooks.borrow().clone()
    }

    /// Runs the hooks now.
    pub async fn settle(&self) {
        self.0.hooks_are_due.set(false);
        for hook in self.hooks() {
            hook.settle(self).await;
        }
    }

    pub(crate) async fn release(&self, volume: VolumeId) {
        for hook in self.hooks().iter().rev() {
            hook.release(self, volume).await;
        }
    }

    /// The one `T` of this manager, made on first use: where a hook keeps its state.
    pub fn state<T: Default + 'static>(&self) -> Rc<T> {
        let known = self.0.states.borrow().iter().find_map(|state| state.clone().downcast().ok());
        known.unwrap_or_else(|| {
            let state = Rc::<T>::default();
            self.0.states.borrow_mut().push(state.clone());
            state
        })
    }
}
