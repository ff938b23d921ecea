//! One attached disk, and what is known of it.

use alloc::format;
use alloc::rc::Rc;
use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::cell::{Cell, RefCell};

use cairn_block::{BLOCK, DiskInfo, IoError, SECTOR};
use cairn_engine::{Concat, Drive, Node, Runtime, Semaphore, Slice, Task};
use cairn_foreign::{Class, Probe};

use crate::label::record::{DriveId, Key};
use crate::label::slots::{self, Found, MIN_DISK_BYTES, SEQUENCE_STEP, Slots};
use crate::label::{Claim, Label};
use crate::multipath::Multipath;
use crate::shape::{Shape, Subdisk};

const PROBE_HEAP_BYTES: usize = 256 << 10;

/// What the last look at a disk made of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Scanning,
    /// Has a label that is not in the database yet.
    Arrived,
    Drive,
    Clone,
    /// Has a shape that cannot be merged with that of the drives.
    Diverged,
    /// Has a label, but another system has written its own signature since.
    Overwritten,
    Unlabelled,
    Newer(u32),
    Wreckage,
    Unreadable,
}

pub struct Disk {
    /// Never used again, so it tells a disk from its own return.
    pub number: u64,
    pub name: String,
    pub drive: Drive,
    pub node: Node,
    pub paths: Option<Multipath>,
    pub standing: Cell<Standing>,
    pub probe: RefCell<Rc<Probe>>,
    /// The newest label, which may still be on its way to the disk, and its sequence number.
    pub label: RefCell<Rc<Label>>,
    pub sequence: Cell<u64>,
    /// The newest label that is durable.
    pub stored: RefCell<Rc<Label>>,
    pub slots: Cell<Slots>,
    /// Held while the slots are read or written.
    pub slots_lock: Semaphore,
    /// The last write of the label failed.
    pub label_error: Cell<Option<IoError>>,
    /// A volume has put it out, so it is no use as a spare.
    pub faulted: Cell<bool>,
    pub warned_of_health: Cell<bool>,
    pub claimed_by: RefCell<Option<String>>,
}

impl Disk {
    pub fn new(runtime: &Runtime, number: u64, name: String, drive: Drive, paths: Option<Multipath>) -> Self {
        Self {
            number,
            name,
            node: Rc::new(drive.clone()),
            drive,
            paths,
            standing: Cell::new(Standing::Scanning),
            probe: RefCell::default(),
            label: RefCell::default(),
            sequence: Cell::new(0),
            stored: RefCell::default(),
            slots: Cell::default(),
            slots_lock: Semaphore::new(runtime, 1),
            label_error: Cell::new(None),
            faulted: Cell::new(false),
            warned_of_health: Cell::new(false),
            claimed_by: RefCell::default(),
        }
    }

    pub fn info(&self) -> &DiskInfo {
        self.drive.info()
    }

    pub fn label(&self) -> Rc<Label> {
        self.label.borrow().clone()
    }

    /// As a label records it.
    pub fn serial(&self) -> String {
        const MAX_CHARS: usize = 64;
        self.info().serial.chars().take(MAX_CHARS).collect()
    }

    /// The short name and the serial number, by which a person can find it in the case.
    pub fn title(&self) -> String {
        match self.serial() {
            serial if serial.is_empty() => self.name.clone(),
            serial => format!("{} ({})", self.name, serial.escape_debug()),
        }
    }

    pub fn has_usable_sectors(&self) -> bool {
        let sector = self.info().logical_sector_bytes as usize;
        sector.is_power_of_two() && (SECTOR..=BLOCK).contains(&sector)
    }

    pub fn can_hold_label(&self) -> bool {
        self.has_usable_sectors() && self.info().size_bytes >= MIN_DISK_BYTES
    }

    pub fn is_boot_medium(&self) -> bool {
        self.probe.borrow().signatures().iter().any(|signature| signature.class == Class::BootImage)
    }

    /// What other systems have left on it, in words.
    pub fn signatures(&self) -> String {
        const MOST: usize = 3;
        let words: Vec<String> =
            self.probe.borrow().signatures().iter().take(MOST).map(ToString::to_string).collect();
        words.join(", ")
    }

    /// Reads the labels and looks for signatures. `share` may swap records for equal ones.
    pub async fn scan(&self, runtime: &Runtime, heap: &Semaphore, share: impl FnOnce(&mut Label)) {
        if !self.has_usable_sectors() {
            return self.standing.set(Standing::Unreadable);
        }
        let _slots = self.slots_lock.acquire(1).await;
        let found =
            if self.can_hold_label() { slots::read(runtime, &self.node, heap).await } else { Found::Nothing };
        let (mut label, mut sequence, mut state) = Default::default();
        let mut standing = match found {
            Found::Nothing => Standing::Unlabelled,
            Found::Wreckage => Standing::Wreckage,
            Found::Unreadable => Standing::Unreadable,
            Found::Newer(version) => Standing::Newer(version),
            Found::Label { label: found, sequence: number, slots } => {
                (label, sequence, state) = (found, number, slots);
                if Label::is_empty(&label) { Standing::Unlabelled } else { Standing::Arrived }
            }
        };
        share(&mut label);
        label.claims.sort_unstable();
        // Most probes take less than this, and it keeps down how many could take more.
        let room = heap.acquire(PROBE_HEAP_BYTES).await;
        let mut probe = cairn_foreign::probe(runtime, &self.node, self.info().logical_sector_bytes).await;
        drop(room);
        match (standing, &probe) {
            (Standing::Unlabelled, Err(_)) => standing = Standing::Unreadable,
            // It was about to become a drive, and the other labels will say whether it did.
            (Standing::Unlabelled, Ok(probe))
                if label.drive != DriveId::default() && probe.signatures().is_empty() =>
            {
                standing = Standing::Arrived
            }
            (Standing::Arrived, Ok(probe)) if self.was_taken_over(runtime, probe).await => {
                standing = Standing::Overwritten
            }
            // What looks like a signature on a drive is only some client's data.
            (Standing::Arrived, _) => probe = Ok(Probe::default()),
            _ => {}
        }
        if self.standing.get() == Standing::Drive {
            // An earlier scan has been acted on meanwhile.
            return;
        }
        let label = Rc::new(label);
        self.label.replace(label.clone());
        self.stored.replace(label);
        self.sequence.set(sequence);
        self.slots.set(state);
        self.label_error.set(None);
        self.probe.replace(Rc::new(probe.unwrap_or_default()));
        self.standing.set(standing);
    }

    async fn was_taken_over(&self, runtime: &Runtime, probe: &Probe) -> bool {
        let guards = slots::guards(self.node.size());
        let mut spans = probe.signatures().iter().flat_map(|signature| &signature.wipe);
        (spans.any(|span| guards.iter().any(|guard| guard.overlaps(*span)))
            || probe.signatures().iter().any(|signature| signature.class == Class::BootImage))
            && slots::guards_are_written(runtime, &self.node).await
    }

    /// Starts replacing the label. Labels reach the disk in the order of these calls.
    pub fn write_label(self: &Rc<Self>, runtime: &Runtime, label: Label) -> Task<Result<(), IoError>> {
        let (disk, label, turn) = (self.clone(), Rc::new(label), self.slots_lock.acquire(1));
        let after = self.sequence.replace(self.sequence.get() + SEQUENCE_STEP);
        self.label.replace(label.clone());
        let handle = runtime.clone();
        runtime.spawn(async move {
            let _turn = turn.await;
            let mut state = disk.slots.get();
            let result = async {
                if disk.stored.borrow().is_empty() && !label.is_empty() {
                    slots::zero(&disk.node, slots::guards(disk.node.size())).await?;
                }
                slots::write(&handle, &disk.node, &mut state, &label, after).await
            };
            let result = result.await;
            disk.slots.set(state);
            disk.label_error.set(result.err());
            if result.is_ok() {
                disk.stored.replace(label);
            }
            result
        })
    }

    /// Whether the durable label grants the subdisk its space, and knows the layout's generation.
    pub fn grants(&self, shape: &Shape, subdisk: &Subdisk) -> bool {
        let (stored, key) = (self.stored.borrow(), Key::Shape(shape.layout.id));
        let area = slots::data_area(self.node.size());
        let is_granted = |claim: Claim| {
            claim.span.offset >= area.offset
                && claim.span.end() <= self.node.size()
                && stored.claims.binary_search(&claim).is_ok()
        };
        let records =
            stored.records.iter().chain(stored.proposal.iter().flat_map(|proposal| &proposal.records));
        subdisk.claims().all(is_granted)
            && records
                .filter(|record| record.key == key)
                .any(|record| record.rank().0 == shape.layout.generation)
    }

    /// The subdisk as a discipline. `None` if it reaches past the end of the disk.
    pub fn open(&self, runtime: &Runtime, subdisk: &Subdisk) -> Option<Node> {
        let slices = subdisk
            .extents
            .iter()
            .map(|extent| Some(Rc::new(Slice::new(self.node.clone(), extent.span)?) as Node));
        let mut slices = slices.collect::<Option<Vec<Node>>>()?;
        if slices.len() == 1 { slices.pop() } else { Some(Rc::new(Concat::new(runtime, slices))) }
    }
}
