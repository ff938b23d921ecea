//! The store and snapshots, on simulated disks.

mod cuts;
mod damage;
mod scale;
mod semantics;
mod serial;
mod snapshots;

use std::rc::Rc;

use cairn_engine::{Gateway, Node};
use cairn_objects::{Address, Context, New, Store};
use cairn_sim::{Machine, SimDisk};

const MIB: u64 = 1 << 20;
const NOW: u64 = 1_800_000_000_000;
const GROUP: Address = Address::group(1);

/// With a cache so small that every test reads pages back from the disk.
fn context(machine: &Machine) -> Context {
    Context::new(&machine.runtime, 64 << 10, Rc::new(|| NOW))
}

fn volume(machine: &Machine, disk: &SimDisk) -> Node {
    Rc::new(Gateway::new(&machine.runtime, Some(machine.drive(disk))))
}

/// Runs `test` on a new store that has one empty group.
fn with_store(disk: &SimDisk, test: impl AsyncFnOnce(Store) + 'static) {
    let machine = Machine::new(0);
    let (context, node) = (context(&machine), volume(&machine, disk));
    let run = async move {
        let store = Store::format(&context, node, [7; 16]).await.unwrap();
        assert_eq!(store.create(Address::STORE, &New::default()).await, Ok(GROUP));
        test(store.clone()).await;
        store.verify().await.unwrap();
        store.close().await.unwrap();
    };
    machine.run(Box::pin(run)).unwrap();
}

fn disk(mib: u64) -> SimDisk {
    SimDisk::new("store", mib * MIB).with_background(0xa5)
}

async fn contents(store: &Store, object: Address) -> Vec<u8> {
    let length = store.info(object).await.unwrap().length;
    let mut bytes = Vec::new();
    while (bytes.len() as u64) < length {
        let len = (length as usize - bytes.len()).min(256 << 10);
        bytes.extend(store.read_bytes(object, bytes.len() as u64, len).await.unwrap());
    }
    bytes
}
