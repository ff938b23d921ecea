//! A store whose tables of counts cannot be read.

use std::cell::Cell;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use cairn_block::{IoError, Request};
use cairn_engine::{Discipline, Io, Node};
use cairn_objects::{Deletion, Error, New, Payload, Store};
use cairn_sim::{Machine, SimDisk};

use crate::{GROUP, MIB, contents, context, disk, volume, with_store};

/// A store that lost power while object 1 was being read. That object fills the first zone and more.
fn interrupted_store() -> SimDisk {
    let disk = disk(16);
    with_store(&disk, async |_| {});
    let machine = Machine::new(0);
    let (context, node) = (context(&machine), volume(&machine, &disk));
    let draft = machine.run(Box::pin(async move {
        let store = Store::open(&context, node).await.unwrap();
        let object = store.create(GROUP, &New::default()).await.unwrap();
        for _ in 0..6 {
            store.append(object, Payload::Bytes(&vec![1; MIB as usize])).await.unwrap();
            store.commit().await.unwrap();
        }
        // Leaves free blocks in the first zone, where allocation begins.
        store.clear(object, 0, Some(4096), false).await.unwrap();
        let draft = store.frozen(object).await.unwrap();
        store.commit().await.unwrap();
        draft
    }));
    drop((draft.unwrap(), machine));
    disk
}

fn damage(disk: &SimDisk, blocks: Range<u64>) {
    blocks.for_each(|block| disk.poke(block * 4096 + 100, &[0x77; 4]));
}

#[test]
fn a_damaged_table_costs_its_zone_and_never_the_data() {
    // The two slots of the first zone's table, and of the table above all others.
    for (slots, can_write) in [(2..4, true), (6..8, false)] {
        let (disk, machine) = (interrupted_store(), Machine::new(0));
        damage(&disk, slots);
        let (context, node) = (context(&machine), volume(&machine, &disk));
        let test = machine.run(Box::pin(async move {
            let store = Store::open(&context, node).await.unwrap();
            assert!(contents(&store, GROUP.member(1)).await[4096..].iter().all(|&byte| byte == 1));
            let created = store.create(GROUP, &New::default()).await;
            assert!(if can_write { created.is_ok() } else { matches!(created, Err(Error::Damaged(_))) });
            if can_write {
                store.delete(GROUP.member(1), Deletion::default()).await.unwrap();
                store.settle().await.unwrap();
                assert!(store.usage().used_bytes < 4 * MIB + 100_000, "{:?}", store.usage());
            }
        }));
        test.unwrap();
    }
}

/// Is offline for the first read of anything but the superblock.
struct Hiccup(Node, Cell<bool>);

impl Discipline for Hiccup {
    fn size(&self) -> u64 {
        self.0.size()
    }

    fn submit(&self, request: Request) -> Io {
        match request {
            Request::Read { offset: 8192.., .. } if !self.1.replace(true) => Io::ready(Err(IoError::Offline)),
            _ => self.0.submit(request),
        }
    }
}

#[test]
fn a_store_that_fails_to_open_writes_nothing_afterwards() {
    let disk = interrupted_store();
    // Leaves both a draft and a deletion for the next opening to deal with.
    let machine = Machine::new(0);
    let (first, node) = (context(&machine), volume(&machine, &disk));
    let draft = machine.run(Box::pin(async move {
        let store = Store::open(&first, node).await.unwrap();
        store.settle().await.unwrap();
        let draft = store.draft_member(GROUP).await.unwrap();
        store.delete(GROUP.member(1), Deletion::default()).await.unwrap();
        store.close().await.unwrap();
        draft
    }));
    drop((draft.unwrap(), machine));

    let machine = Machine::new(0);
    let (second, node) = (context(&machine), Rc::new(Hiccup(volume(&machine, &disk), Cell::new(false))));
    let opened = machine.run(Box::pin(async move { Store::open(&second, node).await.err() }));
    let writes = machine.writes();
    machine.idle(Duration::from_secs(60)).unwrap();
    assert_eq!((opened, machine.writes()), (Ok(Some(Error::Io(IoError::Offline))), writes));
}
