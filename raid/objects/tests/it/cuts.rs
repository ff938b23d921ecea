//! Random operations and power cuts, against a model. After a cut the store must be exactly as it
//! was after some operation, and not one before the last commit.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use cairn_block::{Request, Span};
use cairn_engine::{Node, Pool};
use cairn_objects::{Address, Attributes, Deletion, Error, Key, New, ObjectDisk, Payload, Query, Store};
use cairn_sim::{Machine, Model, Rng, seeds};

use crate::{GROUP, MIB, contents, context, disk, volume, with_store};

const TAG: Key = Key::new(0x100, 1);

/// Every group's and object's data and tag.
type World = BTreeMap<Address, (Rc<Vec<u8>>, Vec<u8>)>;

async fn observe(store: &Store) -> World {
    let (mut world, mut parents) = (World::new(), vec![Address::STORE]);
    while let Some(parent) = parents.pop() {
        for member in store.list(parent, &Query::default()).await.unwrap().members {
            let address = member.info.address;
            let tag = store.attributes(address).await.unwrap().get(TAG).unwrap_or_default().to_vec();
            world.insert(address, (Rc::new(contents(store, address).await), tag));
            parents.extend(address.is_group().then_some(address));
        }
    }
    world
}

fn bytes(rng: &mut Rng, longest: &[usize]) -> Vec<u8> {
    let longest = rng.pick(longest);
    let mut bytes = vec![0; 1 + rng.below(longest)];
    rng.fill(&mut bytes);
    bytes
}

fn splice(data: &mut Rc<Vec<u8>>, offset: usize, bytes: &[u8]) {
    let data = Rc::make_mut(data);
    data.resize(data.len().max(offset + bytes.len()), 0);
    data[offset..][..bytes.len()].copy_from_slice(bytes);
}

/// Adds what one random operation should give to `history`, and then does it.
async fn step(store: &Store, rng: &mut Rng, history: &RefCell<Vec<World>>) -> Result<(), Error> {
    let mut world = history.borrow().last().unwrap().clone();
    let expect = |world| history.borrow_mut().push(world);
    let known: Vec<Address> = world.keys().copied().collect();
    let address = if known.is_empty() { Address::STORE } else { rng.pick(&known) };
    let (id, offset) = (rng.next_u64() | 1, rng.below(1500 << 10));
    let tag = bytes(rng, &[20, 20, 9000]);
    let tagged = Attributes::one(TAG, tag.clone());
    let within = |other: &Address| *other == address || other.parent() == address;
    match rng.below(12) {
        kind if address == Address::STORE || kind < 2 || address.is_group() && kind > 4 => {
            let parent = if address.is_object() { address.parent() } else { address };
            world.insert(parent.member(id), (Rc::default(), tag));
            expect(world);
            store.create(parent, &New { id: Some(id), length: 0, attributes: tagged }).await.map(drop)
        }
        2 => {
            let copy = address.parent().member(id);
            for source in known.iter().copied().filter(within) {
                let target = if source == address { copy } else { copy.member(source.id()) };
                world.insert(target, world[&source].clone());
            }
            world.get_mut(&copy).unwrap().1 = tag;
            expect(world);
            store.copy(address, Some(id), &tagged).await.map(drop)
        }
        3 => {
            world.retain(|other, _| !within(other));
            expect(world);
            store.delete(address, Deletion { with_members: true, scrub: rng.one_in(20) }).await
        }
        4 => {
            world.get_mut(&address).unwrap().1 = tag;
            expect(world);
            store.set_attributes(address, &tagged).await
        }
        5 => {
            let len = rng.one_in(2).then(|| rng.below(1200 << 10));
            let data = Rc::make_mut(&mut world.get_mut(&address).unwrap().0);
            match len {
                Some(len) => data.iter_mut().skip(offset).take(len).for_each(|byte| *byte = 0),
                None => data.resize(offset, 0),
            }
            expect(world);
            store.clear(address, offset as u64, len.map(|len| len as u64), false).await
        }
        6 => {
            let parts = [0, 1, 2].map(|_| (rng.below(1500 << 10), bytes(rng, &[400_000])));
            parts
                .iter()
                .for_each(|(offset, part)| splice(&mut world.get_mut(&address).unwrap().0, *offset, part));
            expect(world);
            let draft = store.draft_version(address).await?;
            for (offset, part) in parts {
                store.write(draft.address(), offset as u64, Payload::Bytes(&part)).await?;
                store.commit().await?;
            }
            draft.replace_target().await
        }
        _ => {
            let part = bytes(rng, &[100, 20_000, 1 << 20]);
            splice(&mut world.get_mut(&address).unwrap().0, offset, &part);
            expect(world);
            store.write(address, offset as u64, Payload::Bytes(&part)).await
        }
    }
}

#[test]
fn every_operation_is_whole_or_absent_and_nothing_leaks() {
    seeds(25, |seed| {
        let mut rng = Rng::new(seed);
        // Half of the stores are so small that they are often full.
        let disk = disk(rng.pick(&[4, 64]));
        with_store(&disk, async |_| {});
        let history = Rc::new(RefCell::new(vec![World::from([(GROUP, Default::default())])]));
        for _ in 0..8 {
            let machine = Machine::new(rng.next_u64());
            let (context, node, history) = (context(&machine), volume(&machine, &disk), history.clone());
            let longest = rng.pick(&[5, 100, 300]);
            machine.cut_power_after(1 + rng.range(0..longest));
            let mut rng = Rng::new(rng.next_u64());
            _ = machine.run(Box::pin(async move {
                let store = Store::open(&context, node).await.unwrap();
                store.verify().await.unwrap();
                let found = observe(&store).await;
                assert!(history.borrow().contains(&found), "the store is in a state that it was never in");
                history.replace(vec![found]);
                for _ in 0..60 {
                    match step(&store, &mut rng, &history).await {
                        Err(Error::NoSpace) => drop(history.borrow_mut().pop()),
                        result => result.unwrap(),
                    }
                    if rng.one_in(5) {
                        store.commit().await.unwrap();
                        history.replace_with(|history| history.pop().into_iter().collect());
                    }
                }
                assert!(Some(&observe(&store).await) == history.borrow().last());
            }));
        }
    });
}

const DISK_BYTES: u64 = 2 * MIB;

/// Writes, trims and flushes one of `lanes` equal parts of `node` at random.
pub async fn churn(
    node: Node,
    machine: cairn_engine::Runtime,
    model: Rc<RefCell<Model>>,
    lane: (u64, u64),
    seed: u64,
) {
    let (mut rng, sectors) = (Rng::new(seed), node.size() / 512 / lane.1);
    for _ in 0..12 {
        let (start, longest) = (rng.range(0..sectors), rng.pick(&[4, 40, 700]));
        let len = rng.range(1..longest).min(sectors - start);
        let (span, fua) = (Span::new((lane.0 * sectors + start) * 512, len * 512), rng.one_in(4));
        let (version, request) = match rng.below(8) {
            0 => {
                let versions = model.borrow().begin_flush();
                node.flush().await.unwrap();
                model.borrow_mut().flushed(&versions);
                continue;
            }
            1 => (model.borrow_mut().zero(span), Request::Zero { span, unmap: true, fua }),
            _ => {
                let buf = machine.buffer(Pool::Scratch, span.len as usize).await;
                let (version, bytes) = model.borrow_mut().write(span);
                buf.write().copy_from_slice(&bytes);
                (version, Request::Write { offset: span.offset, buf, fua })
            }
        };
        node.submit(request).await.unwrap();
        model.borrow_mut().acknowledge(version, fua);
    }
}

#[test]
fn thin_disks_keep_what_was_flushed_and_never_touch_each_other() {
    seeds(15, |seed| {
        let (mut rng, disk) = (Rng::new(seed), disk(64));
        with_store(&disk, async |store| {
            store.create(GROUP, &New { length: DISK_BYTES, ..New::default() }).await.unwrap();
        });
        let models = Rc::new(RefCell::new(vec![Rc::new(RefCell::new(Model::new(DISK_BYTES)))]));
        for _ in 0..6 {
            let machine = Machine::new(rng.next_u64());
            let (context, node, shared) = (context(&machine), volume(&machine, &disk), models.clone());
            machine.cut_power_after(rng.range(1..500));
            let mut rng = Rng::new(rng.next_u64());
            _ = machine.run(Box::pin(async move {
                let (store, mut models) =
                    (Store::open(&context, node).await.unwrap(), shared.borrow().clone());
                store.verify().await.unwrap();
                for (id, model) in (1..).zip(&models) {
                    let bytes = contents(&store, GROUP.member(id)).await;
                    model.borrow().check(0, &bytes).unwrap();
                }
                let clone = GROUP.member(models.len() as u64 + 1);
                _ = store.delete(clone, Deletion::default()).await;
                store.copy(GROUP.member(1), Some(clone.id()), &Attributes::default()).await.unwrap();
                store.commit().await.unwrap();
                models.push(Rc::new(RefCell::clone(&models[0])));
                shared.replace(models.clone());
                let mut tasks = Vec::new();
                for (id, model) in (1..).zip(&models) {
                    let node: Node = Rc::new(ObjectDisk::open(&store, GROUP.member(id)).await.unwrap());
                    for lane in 0..3 {
                        let runtime = store.runtime();
                        tasks.push(runtime.spawn(churn(
                            node.clone(),
                            runtime.clone(),
                            model.clone(),
                            (lane, 3),
                            rng.next_u64(),
                        )));
                    }
                }
                for task in tasks {
                    task.await;
                }
            }));
            models.borrow().iter().for_each(|model| model.borrow_mut().power_cut());
        }
    });
}

#[test]
fn a_clone_that_a_cut_brings_back_has_none_of_another_disks_writes() {
    let (disk, image, clone) = (disk(16), GROUP.member(1), GROUP.member(2));
    with_store(&disk, async move |store| {
        store.create(GROUP, &New::default()).await.unwrap();
        store.write(image, 0, Payload::Bytes(&[1; 8192])).await.unwrap();
        store.copy(image, None, &Attributes::default()).await.unwrap();
    });
    let machine = Machine::new(0);
    let (first, node) = (context(&machine), volume(&machine, &disk));
    let uncommitted = machine.run(Box::pin(async move {
        let store = Store::open(&first, node.clone()).await.unwrap();
        store.delete(clone, Deletion::default()).await.unwrap();
        store.settle().await.unwrap();
        let thin: Node = Rc::new(ObjectDisk::open(&store, image).await.unwrap());
        for offset in [0, 4096] {
            let buf = store.runtime().buffer(Pool::Scratch, 4096).await;
            buf.write().fill(2);
            thin.write(offset, buf).await.unwrap();
        }
        node.flush().await.unwrap();
    }));
    uncommitted.unwrap();
    drop(machine);
    let machine = Machine::new(0);
    let (second, node) = (context(&machine), volume(&machine, &disk));
    let bytes = machine.run(async move { contents(&Store::open(&second, node).await.unwrap(), clone).await });
    assert!(bytes.unwrap() == [1; 8192]);
}
