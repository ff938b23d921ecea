//! What the monitor shows.

use alloc::rc::Rc;
use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::time::Duration;

use crate::System;

const REFRESH: Duration = Duration::from_secs(1);

pub fn start(system: &Rc<System>) {
    let system = system.clone();
    system.runtime.clone().detach(async move {
        loop {
            system.screen_is_due.set(true);
            system.runtime.sleep(REFRESH).await;
        }
    });
}

pub fn draw(system: &System, columns: usize, rows: usize) -> Vec<String> {
    system.events.last(rows).map(|event| event.to_string().chars().take(columns).collect()).collect()
}
