//! One member of a running volume: a store of rows, with its map and its spare slots.

use alloc::collections::VecDeque;
use alloc::rc::Rc;
use alloc::vec::Vec;
use core::cell::{Cell, RefCell};

use cairn_block::{BLOCK, IoError};
use cairn_engine::{Node, Pool, Runtime, all};

use crate::format::page::{Entry, Pointer, TOP_POINTERS};
use crate::format::record::Op;
use crate::format::root::{CatchUp, GrowthMark, Root, RootError};
use crate::format::{self, BLOCK_BYTES, ROOT_BYTES, Seq, Side, Slot, positions};
use crate::history::History;
use crate::map::{Map, Page};
use crate::shared::Resources;
use crate::{Group, Layout, MemberId, layout};

/// What a member's space turned out to hold.
pub(crate) struct Found {
    pub spec: layout::Member,
    pub device: Node,
    pub root: Option<Root>,
    pub side: Side,
    /// One of the root's two copies is bad.
    pub damaged: bool,
}

pub(crate) enum ProbeError {
    Io(IoError),
    Newer(u32),
}

/// Finds the newest root. A member that has none is blank.
pub(crate) async fn probe(
    runtime: &Runtime,
    layout: &Layout,
    spec: layout::Member,
    device: Node,
) -> Result<Found, ProbeError> {
    // After a restart with no power cut, what can be read need not be durable yet.
    device.flush().await.map_err(ProbeError::Io)?;
    let staging = runtime.buffer(Pool::Scratch, 4 * ROOT_BYTES).await;
    let homes = [Side(false), Side(true)]
        .map(|side| format::root_offsets(layout.log_bytes, side).map(|offset| (side, offset)));
    let reads: Vec<_> = (homes.as_flattened().iter().enumerate())
        .map(|(at, &(side, offset))| {
            let buf = staging.slice(at * ROOT_BYTES..(at + 1) * ROOT_BYTES);
            (side, device.read(offset, &buf), buf)
        })
        .collect();
    let (mut roots, mut errors, mut newer) = (Vec::new(), Vec::new(), None);
    for (side, read, buf) in reads {
        match read.await.map(|_| Root::decode(&buf.read(), &layout.id, spec.id)) {
            Ok(Ok(root)) if root.spare.len() == usize::from(spec.spare_slots) => roots.push((side, root)),
            Ok(Err(RootError::Newer(version))) => newer = Some(version),
            Ok(_) => {}
            Err(error) => errors.push((side, error)),
        }
    }
    if let Some(version) = newer {
        return Err(ProbeError::Newer(version));
    }
    // A side that cannot be read at all may hold the newest root.
    if let Some(pair) = errors.windows(2).find(|pair| pair[0].0 == pair[1].0) {
        return Err(ProbeError::Io(pair[0].1));
    }
    roots.sort_by_key(|(_, root)| root.counter);
    let (side, root) = roots.pop().unzip();
    let damaged = roots.last().map(|(_, copy)| copy) != root.as_ref();
    Ok(Found { spec, device, root, side: side.unwrap_or_default(), damaged })
}

/// The root of a member that holds only zeros.
pub(crate) fn empty_root(layout: &Layout, group: &Group, spec: &layout::Member) -> Root {
    Root {
        volume: layout.id,
        member: spec.id,
        counter: 1,
        checkpoint: Seq::NEVER,
        history: History::genesis(layout.generation),
        added: false,
        unsettled: false,
        columns: group.settled_columns() as u8,
        catch_up: None,
        growth: GrowthMark::default(),
        scrub: None,
        top: [Pointer::default(); TOP_POINTERS],
        spare: (0..spec.spare_slots.into()).map(Slot).collect(),
        lost: Vec::new(),
    }
}

/// Writes both copies, without a flush.
pub(crate) async fn write_root(
    runtime: &Runtime,
    device: &Node,
    log_bytes: u32,
    side: Side,
    root: &Root,
) -> Result<(), IoError> {
    let bytes = root.encode();
    let buf = runtime.buffer(Pool::Scratch, bytes.len()).await;
    buf.write().copy_from_slice(&bytes);
    all(format::root_offsets(log_bytes, side).map(|offset| device.write(offset, buf.clone()))).await.map(drop)
}

pub(crate) struct Member {
    pub id: MemberId,
    pub index: u8,
    pub device: Node,
    pub remote: bool,
    /// Its group, and that group's height.
    pub group: usize,
    pub rows: u32,
    log_bytes: u32,
    pub map: Map,
    /// First in, first out, so that a sequential overwrite leaves its rows in order.
    pub spare: RefCell<VecDeque<Slot>>,
    spare_slots: u32,
    /// The side of its newest root.
    pub side: Cell<Side>,
    pub catch_up: Cell<Option<CatchUp>>,
    /// It has had catching up to do in this run, and so counts towards a rebuild's progress.
    pub was_behind: Cell<bool>,
    /// It is being taken in, and its root is still the stale one.
    pub joining: Cell<bool>,
    /// Once out it gets no more I/O, and comes back only through a restart.
    pub out: Cell<bool>,
    /// Its map is beyond repair, so it must be filled afresh.
    pub unsound: Cell<bool>,
}

impl Member {
    pub fn new(
        shared: &Rc<Resources>,
        log_bytes: u32,
        group: usize,
        rows: u32,
        found: &Found,
        root: &Root,
    ) -> Self {
        Self {
            id: found.spec.id,
            index: found.spec.index,
            device: found.device.clone(),
            remote: found.device.traits().remote,
            group,
            rows,
            log_bytes,
            map: Map::new(shared, found.device.clone(), log_bytes, root.top),
            spare: RefCell::new(root.spare.iter().copied().collect()),
            spare_slots: found.spec.spare_slots.into(),
            side: Cell::new(found.side),
            catch_up: Cell::new(root.catch_up),
            was_behind: Cell::new(root.catch_up.is_some()),
            joining: Cell::new(false),
            out: Cell::new(false),
            unsound: Cell::new(false),
        }
    }

    #[inline]
    pub fn is_live(&self) -> bool {
        !self.out.get()
    }

    /// Whether it counts towards the volume's redundancy.
    pub fn is_complete(&self) -> bool {
        self.is_live() && self.catch_up.get().is_none()
    }

    /// Whether it is read and written for this row.
    #[inline]
    pub fn holds(&self, row: u32) -> bool {
        self.is_live() && self.catch_up.get().is_none_or(|catch_up| row < catch_up.cursor)
    }

    #[inline]
    pub fn slot_of(&self, row: u32, entry: &Entry) -> Slot {
        Slot(if entry.generation.get() == 0 { row + self.spare_slots } else { entry.slot.get() })
    }

    #[inline]
    pub fn offset(&self, slot: Slot, position: usize) -> u64 {
        format::slot_offset(self.log_bytes, slot) + position as u64 * BLOCK_BYTES
    }

    /// Whether an op from the log makes sense for this member as it stands.
    pub fn accepts(&self, op: &Op) -> bool {
        let in_range = op.row < self.rows && op.slot.0.max(op.old_slot.0) < self.rows + self.spare_slots;
        in_range && (op.slot == op.old_slot || self.spare.borrow().contains(&op.slot))
    }

    pub fn swap_slots(&self, op: &Op) {
        if op.slot != op.old_slot {
            let mut spare = self.spare.borrow_mut();
            if let Some(at) = spare.iter().position(|&slot| slot == op.slot) {
                spare.remove(at);
                spare.push_back(op.old_slot);
            }
        }
    }

    pub fn apply(&self, leaf: &Rc<Page>, op: &Op, seq: Seq) {
        self.swap_slots(op);
        self.map.update(leaf, op.row, seq, |entry| {
            entry.slot = op.slot.0.into();
            entry.stored = (entry.stored.get() & !op.touched | op.stored).into();
            entry.lost = (entry.lost.get() & !op.touched | op.lost).into();
            positions(op.touched).for_each(|at| entry.checksums[at] = op.checksums[at].into());
        });
    }
}

/// Tells a disk with a bad sector from one that fails everything.
pub(crate) async fn answers(runtime: &Runtime, device: &Node, log_bytes: u32) -> bool {
    let buf = runtime.buffer(Pool::Scratch, BLOCK).await;
    for &offset in [Side(false), Side(true)].map(|side| format::root_offsets(log_bytes, side)).as_flattened()
    {
        if device.read(offset, &buf).await.is_ok() {
            return true;
        }
    }
    false
}
