//! Snapshots of a volume, through power cuts, a full store and a dead one.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use cairn_block::IoError;
use cairn_engine::{Node, Pool, Runtime, Task};
use cairn_objects::{Error, Mark, Notice, Owner, SnapshotError, Snapshots};
use cairn_sim::{Machine, Model, PowerCut, Rng, SimDisk, seeds};

use crate::cuts::churn;
use crate::{MIB, context, volume};

const ORIGIN_BYTES: u64 = 3 * MIB + 512;

/// Stands for the labels, which keep the mark.
#[derive(Default)]
struct Labels {
    mark: Cell<Mark>,
    notices: RefCell<Vec<Notice>>,
}

impl Owner for Labels {
    fn save(&self, mark: Mark) -> Task<Result<(), IoError>> {
        self.mark.set(mark);
        Task::ready(Ok(()))
    }

    fn notice(&self, notice: Notice) {
        self.notices.borrow_mut().push(notice);
    }
}

#[derive(Clone)]
struct Rig {
    origin: SimDisk,
    companion: SimDisk,
    labels: Rc<Labels>,
}

impl Rig {
    fn new(companion_mib: u64) -> Self {
        let (companion, machine) = (crate::disk(companion_mib), Machine::new(0));
        let (context, node) = (context(&machine), volume(&machine, &companion));
        machine.run(async move { Snapshots::format(&context, node, [1; 16]).await }).unwrap().unwrap();
        Self { origin: SimDisk::new("origin", ORIGIN_BYTES), companion, labels: Rc::default() }
    }

    fn boot(
        &self,
        seed: u64,
        cut: u64,
        test: impl AsyncFnOnce(Snapshots, Runtime) + 'static,
    ) -> Result<(), PowerCut> {
        let machine = Machine::new(seed);
        let (origin, companion) = (volume(&machine, &self.origin), volume(&machine, &self.companion));
        let snapshots = Snapshots::new(
            &context(&machine),
            origin,
            companion,
            self.labels.mark.get(),
            self.labels.clone(),
        );
        machine.cut_power_after(cut);
        let runtime = machine.runtime.clone();
        machine.run(Box::pin(async move { test(snapshots, runtime).await }))
    }
}

async fn read_all(node: &Node, runtime: &Runtime) -> Result<Vec<u8>, IoError> {
    node.read_bytes(runtime, 0, node.size() as usize).await
}

async fn fill(node: &Node, runtime: &Runtime, byte: u8) {
    for offset in (0..ORIGIN_BYTES).step_by(MIB as usize) {
        let buf = runtime.buffer(Pool::Scratch, (ORIGIN_BYTES - offset).min(MIB) as usize).await;
        buf.write().fill(byte);
        node.write(offset, buf).await.unwrap();
    }
    node.flush().await.unwrap();
}

async fn holds_only(node: &Node, runtime: &Runtime, byte: u8) -> Result<bool, IoError> {
    Ok(read_all(node, runtime).await?.iter().all(|&found| found == byte))
}

/// What the origin may hold, and what each snapshot must.
struct Truth {
    origin: Rc<RefCell<Model>>,
    images: RefCell<BTreeMap<String, (Vec<u8>, Model)>>,
    /// A rollback to this snapshot has begun, and may or may not have taken effect.
    rolling_back: RefCell<Option<String>>,
    /// The snapshots that have been acknowledged, and that nobody has begun to delete.
    promised: RefCell<Vec<String>>,
}

impl Truth {
    async fn check(&self, snapshots: &Snapshots, runtime: &Runtime, roomy: bool) {
        let origin = read_all(&(Rc::new(snapshots.clone()) as Node), runtime).await.unwrap();
        if let Some(name) = self.rolling_back.take() {
            let (image, model) = self.images.borrow()[&name].clone();
            if origin == image {
                self.origin.replace(model);
            }
        }
        self.origin.borrow().check(0, &origin).unwrap();
        let list = snapshots.list().await.unwrap();
        assert!(self.promised.borrow().iter().all(|name| list.iter().any(|snapshot| snapshot.name == *name)));
        for snapshot in list {
            match read_all(&snapshots.view(&snapshot), runtime).await {
                Ok(bytes) => {
                    assert!(bytes == self.images.borrow()[&snapshot.name].0, "{snapshot:?} is wrong")
                }
                Err(error) => assert!(snapshot.is_lost() && !roomy, "{snapshot:?}: {error}"),
            }
        }
        snapshots.verify().await.unwrap();
    }

    async fn administer(&self, snapshots: &Snapshots, runtime: &Runtime, rng: &mut Rng) {
        let (list, node) = (snapshots.list().await.unwrap(), Rc::new(snapshots.clone()) as Node);
        let versions = self.origin.borrow().begin_flush();
        if list.len() < 2 || list.len() < 5 && rng.one_in(2) {
            let (name, image) = (rng.next_u64().to_string(), read_all(&node, runtime).await.unwrap());
            let mut model = self.origin.borrow().clone();
            model.flushed(&versions);
            self.images.borrow_mut().insert(name.clone(), (image, model));
            match snapshots.create(&name).await {
                Ok(_) => self.promised.borrow_mut().push(name),
                Err(error) => assert_eq!(error, SnapshotError::NoRoom),
            }
            return;
        }
        let snapshot = rng.pick(&list);
        if snapshot.is_lost() || rng.one_in(2) {
            self.promised.borrow_mut().retain(|name| *name != snapshot.name);
            snapshots.delete(&snapshot).await.unwrap();
        } else {
            self.rolling_back.replace(Some(snapshot.name.clone()));
            snapshots.roll_back(&snapshot).await.unwrap();
            self.rolling_back.take();
            self.origin.replace(self.images.borrow()[&snapshot.name].1.clone());
        }
    }
}

#[test]
fn snapshots_and_rollbacks_survive_power_cuts() {
    seeds(12, |seed| {
        let (mut rng, roomy) = (Rng::new(seed), seed % 2 == 0);
        let rig = Rig::new(if roomy { 32 } else { 4 });
        let truth = Rc::new(Truth {
            origin: Rc::new(RefCell::new(Model::new(ORIGIN_BYTES))),
            images: RefCell::default(),
            rolling_back: RefCell::default(),
            promised: RefCell::default(),
        });
        for _ in 0..10 {
            let (shared, mut inner, longest) =
                (truth.clone(), Rng::new(rng.next_u64()), rng.pick(&[20, 600, 1500]));
            _ = rig.boot(rng.next_u64(), rng.range(1..longest), async move |snapshots, runtime| {
                shared.check(&snapshots, &runtime, roomy).await;
                for _ in 0..6 {
                    let start = |lane| {
                        let node = Rc::new(snapshots.clone());
                        runtime.spawn(churn(
                            node,
                            runtime.clone(),
                            shared.origin.clone(),
                            (lane, 3),
                            inner.next_u64(),
                        ))
                    };
                    let writers = [0, 1, 2].map(start);
                    // A snapshot is read while the origin changes under it.
                    if let Some(snapshot) = snapshots.known().pop()
                        && let Ok(bytes) = read_all(&snapshots.view(&snapshot), &runtime).await
                    {
                        assert!(bytes == shared.images.borrow()[&snapshot.name].0);
                    }
                    for writer in writers {
                        writer.await;
                    }
                    shared.administer(&snapshots, &runtime, &mut inner).await;
                }
            });
            truth.origin.borrow_mut().power_cut();
            truth.images.borrow_mut().values_mut().for_each(|(_, model)| model.power_cut());
        }
    });
}

#[test]
fn a_full_store_warns_and_then_gives_up_the_oldest() {
    let rig = Rig::new(4);
    let test = rig.boot(0, u64::MAX, async |snapshots, runtime| {
        let node: Node = Rc::new(snapshots.clone());
        fill(&node, &runtime, 1).await;
        let first = snapshots.create("first").await.unwrap();
        fill(&node, &runtime, 2).await;
        let second = snapshots.create("second").await.unwrap();
        fill(&node, &runtime, 3).await;
        assert_eq!(holds_only(&node, &runtime, 3).await, Ok(true));
        assert_eq!(holds_only(&snapshots.view(&second), &runtime, 2).await, Ok(true));
        assert_eq!(holds_only(&snapshots.view(&first), &runtime, 1).await, Err(IoError::Offline));
        assert_eq!(snapshots.roll_back(&first).await, Err(SnapshotError::Lost));
    });
    test.unwrap();
    let notices = rig.labels.notices.borrow();
    assert!(
        matches!(&notices[..], [Notice::RoomIsLow(_), Notice::Dropped(name), ..] if name == "first"),
        "{notices:?}"
    );
}

#[test]
fn a_dead_store_costs_the_snapshots_and_not_the_origin() {
    let rig = Rig::new(16);
    let companion = rig.companion.clone();
    let test = rig.boot(0, u64::MAX, async move |snapshots, runtime| {
        let node: Node = Rc::new(snapshots.clone());
        fill(&node, &runtime, 1).await;
        snapshots.create("first").await.unwrap();
        companion.faults().fail_writes = true;
        fill(&node, &runtime, 2).await;
        companion.faults().fail_writes = false;
    });
    test.unwrap();
    assert_eq!(rig.labels.notices.borrow()[..], [Notice::Abandoned(Error::Io(IoError::Media))]);
    let test = rig.boot(1, u64::MAX, async |snapshots, runtime| {
        let first = snapshots.list().await.unwrap().remove(0);
        assert_eq!(read_all(&snapshots.view(&first), &runtime).await, Err(IoError::Offline));
        assert_eq!(holds_only(&(Rc::new(snapshots) as Node), &runtime, 2).await, Ok(true));
    });
    test.unwrap();
}

#[test]
fn an_unreadable_block_can_be_rewritten_and_stays_unreadable_in_the_snapshot() {
    let rig = Rig::new(16);
    let origin = rig.origin.clone();
    let test = rig.boot(0, u64::MAX, async move |snapshots, runtime| {
        let node: Node = Rc::new(snapshots.clone());
        fill(&node, &runtime, 1).await;
        let first = snapshots.create("first").await.unwrap();
        origin.faults().bad_sectors.insert(16);
        fill(&node, &runtime, 2).await;
        let view = snapshots.view(&first);
        assert_eq!(view.read_bytes(&runtime, 8192, 1).await, Err(IoError::Corrupt));
        assert_eq!(view.read_bytes(&runtime, 12288, 1).await, Ok(vec![1]));
        assert!(snapshots.roll_back(&first).await.is_err());
        assert_eq!(holds_only(&node, &runtime, 2).await, Ok(true));
    });
    test.unwrap();
}
