//! What the appliance shows to those who watch it from afar: the status page, Prometheus's
//! figures and the SNMP variables. All three are drawn from one [`Report`].

pub mod history;
mod html;
pub mod metrics;
pub mod mib;
pub mod page;
pub mod settings;

use alloc::vec::Vec;
use core::time::Duration;

use cairn_manager::{DiskView, Event, ExportView, Severity, VolumeView};
use cairn_net::{Client, Counters, NicStatus};

use crate::{Memory, System};

pub struct Report {
    uptime: Duration,
    memory: Memory,
    problems: Vec<Event>,
    volumes: Vec<VolumeView>,
    disks: Vec<DiskView>,
    exports: Vec<ExportView>,
    clients: Vec<Client>,
    totals: Vec<(&'static str, Counters)>,
    nics: Vec<NicStatus>,
}

impl Report {
    pub fn gather(system: &System) -> Self {
        let (manager, network) = (&system.manager, system.network.borrow());
        Self {
            uptime: system.uptime(),
            memory: system.machine.memory(),
            problems: problems(system),
            volumes: manager.volumes(),
            disks: manager.disks(),
            exports: manager.export_views(),
            clients: network.clients(),
            totals: network.totals(),
            nics: network.nics(),
        }
    }

    fn is_healthy(&self) -> bool {
        self.problems.is_empty()
    }
}

/// What makes the appliance unhealthy.
pub fn problems(system: &System) -> Vec<Event> {
    system.problems().into_iter().filter(|problem| problem.severity > Severity::Info).collect()
}

fn error_count(disk: &DiskView) -> u64 {
    disk.errors.read + disk.errors.write + disk.errors.checksum
}
