//! What the monitor shows: addresses, health and volumes, above the end of the event log.

use alloc::format;
use alloc::rc::Rc;
use alloc::string::{String, ToString};
use alloc::vec;
use alloc::vec::Vec;
use core::time::Duration;

use crate::summary::{health, job_text, nic_text, tally};
use crate::text::{Size, Table, wrap};
use crate::{System, VERSION};

/// An event redraws it sooner.
const REFRESH: Duration = Duration::from_secs(5);
/// Drawing is slow on a framebuffer, so a burst of events is drawn once.
const GATHER: Duration = Duration::from_millis(250);

pub fn start(system: &Rc<System>) {
    let system = system.clone();
    system.runtime.clone().detach(async move {
        loop {
            system.screen_is_due.set(true);
            let next = system.events.next(system.events.count());
            system.runtime.until(system.runtime.now() + REFRESH, next).await;
            system.runtime.sleep(GATHER).await;
        }
    });
}

/// At most `rows` of `lines`, the last of which then says how many are left out.
fn clip(mut lines: Vec<String>, rows: usize) -> Vec<String> {
    if lines.len() > rows {
        let hidden = lines.split_off(rows.saturating_sub(1)).len();
        lines.push(format!("... and {hidden} more"));
    }
    lines
}

pub fn draw(system: &System, columns: usize, rows: usize) -> Vec<String> {
    let (problems, disks) = (system.problems(), system.manager.disks());
    let mut lines = vec![format!(
        "Cairn {VERSION}   health: {}   disks: {}",
        health(&problems),
        tally(disks.iter().map(|disk| disk.state.word()))
    )];
    let nics = system.network.borrow().nics();
    lines.extend(clip(nics.iter().map(|nic| format!("{}  {}", nic.name, nic_text(nic))).collect(), rows / 6));
    if nics.is_empty() {
        lines.push("No network card was found.".into());
    }

    let (mut volumes, mut table) = (system.manager.volumes(), Table::plain());
    volumes.sort_by_key(|volume| core::cmp::Reverse(volume.state));
    for volume in &volumes {
        let job = volume.job.as_ref().map(job_text).unwrap_or_default();
        table.row(&[&volume.name, &volume.level, &Size(volume.size_bytes), &volume.state, &job]);
    }
    lines.extend(clip(table.lines().collect(), rows / 4));
    lines.extend(clip(problems.iter().map(|problem| format!("! {}", problem.text)).collect(), rows / 6));
    lines.push("-".repeat(columns));

    let room = rows.saturating_sub(lines.len());
    let fold = |text: String| if text.len() > columns { wrap(&text, columns) } else { vec![text] };
    let log: Vec<String> = system.events.last(room).flat_map(|event| fold(event.to_string())).collect();
    lines.extend_from_slice(&log[log.len().saturating_sub(room)..]);
    lines.truncate(rows);
    let ascii = |character| if matches!(character, ' '..='~') { character } else { '?' };
    lines.iter().map(|line| line.chars().take(columns).map(ascii).collect()).collect()
}
