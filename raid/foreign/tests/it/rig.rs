//! One boot of a simulated machine that has foreign disks.

use std::rc::Rc;

use cairn_block::IoError;
use cairn_engine::{Gateway, Node, Semaphore};
use cairn_foreign::{
    ActivateError, Assembly, CheckReport, Choices, Passphrase, Progress, Set, Source, group, probe,
};
use cairn_foreign_sets::{Fixture, Image};
use cairn_sim::{Machine, SimDisk};

pub const READ_ONLY: Choices = Choices { writable: false, force: false, zone_layout: None };
pub const WRITABLE: Choices = Choices { writable: true, ..READ_ONLY };
pub const FORCED: Choices = Choices { force: true, ..READ_ONLY };

pub struct Rig {
    pub machine: Machine,
}

pub struct Active {
    pub assembly: Rc<Assembly>,
    pub gateway: Gateway,
    pub node: Node,
}

pub fn disks_of(fixture: &Fixture) -> Vec<SimDisk> {
    fixture.disks.iter().map(Image::simulate).collect()
}

pub fn without(disks: &[SimDisk], absent: &[usize]) -> Vec<SimDisk> {
    (0..disks.len()).filter(|disk| !absent.contains(disk)).map(|disk| disks[disk].clone()).collect()
}

impl Rig {
    pub fn new(seed: u64) -> Self {
        Self { machine: Machine::new(seed) }
    }

    pub fn run<T: 'static>(&self, work: impl Future<Output = T> + 'static) -> T {
        self.machine.run(work).expect("the power stays on")
    }

    pub fn source_of(&self, name: &str, serial: &str, node: Node, sector_bytes: u32) -> Source {
        let (runtime, probed) = (self.machine.runtime.clone(), node.clone());
        let found = self.run(async move { probe(&runtime, &probed, sector_bytes).await }).unwrap_or_default();
        Source {
            name: name.into(),
            serial: serial.into(),
            node,
            sector_bytes,
            read_only: false,
            probe: Rc::new(found),
        }
    }

    pub fn source(&self, disk: &SimDisk) -> Source {
        let info = disk.info().clone();
        self.source_of(&info.serial, &info.serial, self.machine.drive(disk), info.logical_sector_bytes)
    }

    /// The disks are found in the reverse of the order given.
    pub fn sets(&self, disks: &[SimDisk]) -> Vec<Set> {
        group(disks.iter().rev().map(|disk| self.source(disk)))
    }

    #[track_caller]
    pub fn only_set(&self, disks: &[SimDisk]) -> Set {
        let mut sets = self.sets(disks);
        assert_eq!(sets.len(), 1);
        sets.remove(0)
    }

    pub fn try_activate(
        &self,
        set: &Set,
        choices: Choices,
        passphrase: &str,
    ) -> Result<Active, ActivateError> {
        let (runtime, set, text) = (self.machine.runtime.clone(), set.clone(), passphrase.to_owned());
        let assembly = self.run(async move {
            let passphrase =
                Passphrase { text: text.as_bytes(), memory_limit_bytes: 256 << 20, cancelled: None };
            set.activate(&runtime, choices, &Semaphore::new(&runtime, 1), passphrase).await
        })?;
        let gateway = Gateway::new(&self.machine.runtime, Some(assembly.root.clone()));
        Ok(Active { assembly: Rc::new(assembly), node: Rc::new(gateway.clone()), gateway })
    }

    #[track_caller]
    pub fn activate(&self, disks: &[SimDisk], choices: Choices) -> Active {
        self.try_activate(&self.only_set(disks), choices, "").expect("the set can be activated")
    }

    pub fn read(&self, node: &Node, offset: u64, len: usize) -> Result<Vec<u8>, IoError> {
        let mut bytes = Vec::new();
        while bytes.len() < len {
            let buf = self.machine.buffer(&vec![0xa5; (len - bytes.len()).min(1 << 20)]);
            self.run(node.read(offset + bytes.len() as u64, &buf))?;
            bytes.extend_from_slice(&buf.read());
        }
        Ok(bytes)
    }

    pub fn write(&self, node: &Node, offset: u64, bytes: &[u8]) -> Result<(), IoError> {
        self.run(node.write(offset, self.machine.buffer(bytes))).map(drop)
    }

    pub fn settle(&self, active: &Active) {
        let assembly = active.assembly.clone();
        self.run(async move { assembly.settle().await }).expect("the set can be marked clean");
    }

    pub fn check(&self, active: &Active) -> CheckReport {
        let (assembly, gateway) = (active.assembly.clone(), active.gateway.clone());
        let report = self.run(async move { assembly.check(&gateway, &Progress::default()).await });
        report.expect("the check runs").expect("nobody cancels it")
    }
}
