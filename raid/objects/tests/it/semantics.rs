//! The object model, one topic at a time.

use std::rc::Rc;

use cairn_block::{IoError, Outcome, Request, Span};
use cairn_engine::{Node, Pool};
use cairn_objects::attributes::{self, WILDCARD};
use cairn_objects::{
    Address, Attributes, Deletion, Error, Key, MAX_LENGTH, New, ObjectDisk, Payload, Query, Store,
};
use cairn_sim::{Machine, SimDisk};

use crate::{GROUP, MIB, NOW, contents, context, disk, volume, with_store};

const TAG: Key = Key::new(0x100, 1);
const ALL: Deletion = Deletion { with_members: true, scrub: false };

async fn object(store: &Store) -> Address {
    store.create(GROUP, &New::default()).await.unwrap()
}

#[test]
fn length_and_allocation_are_separate() {
    with_store(&disk(16), async |store| {
        let new = New { id: Some(9), length: 100, attributes: Attributes::default() };
        let object = store.create(GROUP, &new).await.unwrap();
        assert_eq!(store.create(GROUP, &new).await, Err(Error::Exists(object)));
        let sizes =
            async || store.info(object).await.map(|info| (info.length, info.allocated_bytes)).unwrap();
        assert_eq!(sizes().await, (100, 0));
        assert_eq!(store.append(object, Payload::Bytes(b"abc")).await, Ok(100));
        store.write(object, 1 << 40, Payload::Bytes(b"far")).await.unwrap();
        assert_eq!(sizes().await, ((1 << 40) + 3, 8192));
        assert_eq!(store.read_bytes(object, 99, 5).await.unwrap(), b"\0abc\0");
        assert_eq!(store.read_bytes(object, (1 << 40) + 2, 3).await.unwrap(), b"r\0\0");
        assert_eq!(store.read_bytes(object, u64::MAX - 1, 2).await.unwrap(), b"\0\0");
        store.clear(object, 102, None, false).await.unwrap();
        store.clear(object, 100, Some(1), false).await.unwrap();
        assert_eq!(store.read_bytes(object, 99, 5).await.unwrap(), b"\0\0b\0\0");
        assert_eq!(sizes().await, (102, 4096));
        assert_eq!(store.write(object, MAX_LENGTH, Payload::Bytes(b"x")).await, Err(Error::TooLong));
        assert_eq!(store.write(GROUP, 0, Payload::Bytes(b"x")).await, Err(Error::WrongKind(GROUP)));
    });
}

#[test]
fn assigned_ids_step_over_chosen_ones_and_are_not_reused() {
    with_store(&disk(16), async |store| {
        for id in [2, 3, u64::MAX] {
            store.create(GROUP, &New { id: Some(id), ..New::default() }).await.unwrap();
        }
        let (first, second) = (object(&store).await, object(&store).await);
        store.delete(second, Deletion::default()).await.unwrap();
        assert_eq!([first, second, object(&store).await].map(Address::id), [1, 5, 6]);
    });
}

#[test]
fn attribute_pages_have_a_directory_and_a_wildcard() {
    with_store(&disk(16), async |store| {
        let (object, long) = (object(&store).await, Key::new(0x200, 7));
        let secret = Key::new(attributes::SECRET_PAGE, 1);
        let changes =
            Attributes([(TAG, b"tag".into()), (long, vec![9; 65535]), (secret, b"key".into())].into());
        store.set_attributes(object, &changes).await.unwrap();
        store.commit().await.unwrap();
        let get = async |key| store.attributes(object).await.unwrap().select(&[key]);
        let pages: Vec<u16> = get(Key::new(0, WILDCARD)).await.0.keys().map(|key| key.number).collect();
        assert_eq!(pages, [0, 1, 2, 3, 0x100, 0x200]);
        assert_eq!(get(Key::new(0, 2)).await.0.values().next(), get(Key::new(2, 0)).await.0.values().next());
        assert_eq!(get(long).await.get(long), Some(&[9; 65535][..]));
        assert_eq!(get(secret).await.get(secret), Some(&[][..]));
        assert_eq!(get(attributes::CREATED).await.number(attributes::CREATED), Ok(Some(NOW)));
        assert_eq!(get(TAG).await.encode(), b"\0\0\0\x01\x01\0\0\x01\0\x03tag");

        let before = get(Key::ALL).await;
        let mut refused = Attributes::one(TAG, "new");
        refused.0.insert(Key::new(0x300, 1), vec![1; 65535]);
        assert_eq!(store.set_attributes(object, &refused).await, Err(Error::TooManyAttributes));
        refused.set_number(attributes::LENGTH, 5);
        assert_eq!(
            store.set_attributes(object, &refused).await,
            Err(Error::ReadOnlyAttribute(attributes::LENGTH))
        );
        assert_eq!(get(Key::ALL).await, before);
    });
}

#[test]
fn listings_come_in_pages_sorted_and_filtered() {
    with_store(&disk(16), async |store| {
        for id in 1..=300_u64 {
            let attributes = Attributes::one(TAG, if id % 3 == 0 { vec![] } else { vec![(id % 7) as u8] });
            store.create(GROUP, &New { attributes, ..New::default() }).await.unwrap();
        }
        let ids = async |mut query: Query| {
            let mut ids = Vec::new();
            query.limit = 17;
            loop {
                let listing = store.list(GROUP, &query).await.unwrap();
                ids.extend(listing.members.iter().map(|member| member.info.address.id()));
                let Some(last) = listing.members.last().filter(|_| listing.has_more) else { return ids };
                query.after = (last.value.clone(), last.info.address.id());
            }
        };
        assert_eq!(ids(Query::default()).await, Vec::from_iter(1..=300));
        let mut tagged: Vec<u64> = (1..=300).filter(|id| id % 3 != 0).collect();
        tagged.sort_by_key(|id| id % 7);
        assert_eq!(
            ids(Query { sort: Some(TAG), filter: Some((TAG, None)), ..Query::default() }).await,
            tagged
        );
        tagged.retain(|id| id % 7 == 4);
        assert_eq!(ids(Query { filter: Some((TAG, Some(vec![4]))), ..Query::default() }).await, tagged);
    });
}

#[test]
fn a_group_goes_with_its_members_only_if_asked_and_clear_all_keeps_the_store() {
    with_store(&disk(16), async |store| {
        let object = object(&store).await;
        store.write(object, 0, Payload::Bytes(&[1; 100_000])).await.unwrap();
        assert_eq!(store.delete(GROUP, Deletion::default()).await, Err(Error::NotEmpty(1)));
        let key = Key::new(attributes::SECRET_PAGE, 4);
        store.set_attributes(GROUP, &Attributes::one(key, [1; 32])).await.unwrap();
        let snapshot = store.copy(GROUP, None, &Attributes::default()).await.unwrap();
        assert_eq!(store.attributes(snapshot).await.unwrap().get(key), None);
        store.delete(GROUP, ALL).await.unwrap();
        assert_eq!(store.info(object).await, Err(Error::NotFound(GROUP)));
        assert_eq!(contents(&store, snapshot.member(object.id())).await, [1; 100_000]);

        store.set_attributes(Address::STORE, &Attributes::one(TAG, "kept")).await.unwrap();
        store.clear_all(&Attributes::one(Key::new(0x100, 2), "new"), false).await.unwrap();
        store.settle().await.unwrap();
        let attributes = store.attributes(Address::STORE).await.unwrap();
        assert_eq!([TAG, Key::new(0x100, 2)].map(|key| attributes.get(key).unwrap()), [&b"kept"[..], b"new"]);
        assert_eq!(store.usage().used_bytes, 4096);
    });
}

#[test]
fn a_full_store_says_so_and_can_still_delete() {
    with_store(&disk(8), async |store| {
        for _ in 0..3 {
            let mut objects = Vec::new();
            let mut fill = async |bytes: &[u8]| loop {
                let Ok(object) = store.create(GROUP, &New::default()).await else { break };
                objects.push(object);
                if let Err(error) = store.write(object, 0, Payload::Bytes(bytes)).await {
                    assert_eq!((error, store.info(object).await.unwrap().length), (Error::NoSpace, 0));
                    break;
                }
            };
            fill(&[1; 300_000]).await;
            let snapshot = store.copy(GROUP, None, &Attributes::default()).await.unwrap();
            fill(&[2; 4096]).await;
            let usage = store.usage();
            assert!(usage.capacity_bytes - usage.used_bytes < 32 << 10, "{usage:?}");
            for object in objects {
                store.delete(object, Deletion::default()).await.unwrap();
            }
            store.delete(snapshot, ALL).await.unwrap();
        }
        store.settle().await.unwrap();
        assert_eq!(store.usage().used_bytes, 4096);
    });
}

#[test]
fn trimming_clones_in_a_full_store_leaves_room_to_read_revoke_and_delete() {
    with_store(&disk(8), async |store| {
        let (image, filler) = (object(&store).await, object(&store).await);
        store.write(image, 0, Payload::Bytes(&[1; 8192])).await.unwrap();
        let mut clones = Vec::new();
        for _ in 0..100 {
            clones.push(store.copy(image, None, &Attributes::default()).await.unwrap());
        }
        for len in [100 << 10, 4096] {
            while store.append(filler, Payload::Bytes(&vec![2; len])).await.is_ok() {}
        }
        // Each of these has to copy the map that it shares.
        let mut refused = 0;
        for clone in clones {
            refused += usize::from(store.clear(clone, 0, Some(4096), false).await == Err(Error::NoSpace));
        }
        assert!((1..100).contains(&refused));
        drop(store.frozen(image).await.unwrap());
        let revoked = Attributes::one(attributes::CAPABILITY_VERSION, 1_u64.to_be_bytes());
        store.set_attributes(GROUP, &revoked).await.unwrap();
        store.delete(filler, Deletion::default()).await.unwrap();
        store.write(image, 0, Payload::Bytes(&[3; 100_000])).await.unwrap();
    });
}

fn holds(disk: &SimDisk, needle: &[u8]) -> bool {
    disk.peek(0, 8 * MIB as usize).windows(needle.len()).any(|window| window == needle)
}

#[test]
fn scrubbing_reaches_earlier_versions_and_attributes() {
    let disk = disk(8);
    let media = disk.clone();
    with_store(&disk, async move |store| {
        let (kept, doomed) = (object(&store).await, object(&store).await);
        store.write(kept, 0, Payload::Bytes(b"public")).await.unwrap();
        for text in ["first secret", "second secret"] {
            store.write(doomed, 0, Payload::Bytes(text.as_bytes())).await.unwrap();
            store.set_attributes(doomed, &Attributes::one(TAG, text)).await.unwrap();
            store.commit().await.unwrap();
        }
        assert!(holds(&media, b"first secret"));
        store.delete(doomed, Deletion { scrub: true, ..ALL }).await.unwrap();
        assert!(!holds(&media, b"secret"));
        assert_eq!(contents(&store, kept).await, b"public");
    });
}

#[test]
fn what_a_transfer_holds_is_scrubbed_when_it_ends_or_after_a_restart() {
    for restarts in [false, true] {
        let (disk, machine) = (disk(8), Machine::new(0));
        with_store(&disk, async |_| {});
        let (context, node) = (context(&machine), volume(&machine, &disk));
        let test = machine.run(Box::pin(async move {
            let mut store = Store::open(&context, node.clone()).await.unwrap();
            let doomed = object(&store).await;
            store.write(doomed, 0, Payload::Bytes(b"secret")).await.unwrap();
            let transfer = store.frozen(doomed).await.unwrap();
            store.delete(doomed, Deletion { scrub: true, ..ALL }).await.unwrap();
            assert_eq!(contents(&store, transfer.address()).await, b"secret");
            if restarts {
                store.close().await.unwrap();
                store = Store::open(&context, node).await.unwrap();
            }
            drop(transfer);
            store.settle().await.unwrap();
        }));
        assert_eq!((test, holds(&disk, b"secret")), (Ok(()), false));
    }
}

#[test]
fn a_scrub_that_a_power_cut_stops_is_finished_afterwards() {
    let disk = disk(8);
    with_store(&disk, async |store| {
        store.write(object(&store).await, 0, Payload::Bytes(b"secret")).await.unwrap()
    });
    for cut in (1..).step_by(3) {
        let disk = disk.duplicate("copy");
        let machine = Machine::new(cut);
        let (first, node) = (context(&machine), volume(&machine, &disk));
        machine.cut_power_after(cut);
        let deleted = machine.run(async move {
            let store = Store::open(&first, node).await.unwrap();
            store.delete(GROUP, Deletion { scrub: true, ..ALL }).await.unwrap();
        });
        drop(machine);
        let machine = Machine::new(cut);
        let (second, node) = (context(&machine), volume(&machine, &disk));
        let exists = machine.run(async move {
            let store = Store::open(&second, node).await.unwrap();
            store.settle().await.unwrap();
            store.info(GROUP).await.is_ok()
        });
        assert_eq!(exists, Ok(holds(&disk, b"secret")), "cut {cut}");
        if deleted.is_ok() {
            break;
        }
    }
}

#[test]
fn a_thin_disk_reports_holes_and_overwrites_only_its_own_blocks() {
    with_store(&disk(16), async |store| {
        let object = store.create(GROUP, &New { length: MIB, ..New::default() }).await.unwrap();
        let node: Node = Rc::new(ObjectDisk::open(&store, object).await.unwrap());
        let write = async |offset, byte| {
            let buf = store.runtime().buffer(Pool::Scratch, 8192).await;
            buf.write().fill(byte);
            node.submit(Request::Write { offset, buf, fua: true }).await.unwrap();
        };
        let status =
            async |offset| node.submit(Request::Status { span: Span::new(offset, MIB - offset) }).await;
        write(8192, 1).await;
        assert_eq!(status(0).await, Ok(Outcome::Extent { len: 8192, hole: true }));
        assert_eq!(status(8704).await, Ok(Outcome::Extent { len: 7680, hole: false }));
        let clone = store.copy(object, None, &Attributes::default()).await.unwrap();
        let snapshot = store.copy(GROUP, None, &Attributes::default()).await.unwrap();
        write(8192, 2).await;
        write(8192, 3).await;
        for (address, byte) in [(object, 3), (clone, 1), (snapshot.member(object.id()), 1)] {
            assert_eq!(store.read_bytes(address, 8192, 8192).await.unwrap(), [byte; 8192]);
        }
        node.submit(Request::Trim { span: Span::new(0, MIB), fua: false }).await.unwrap();
        assert_eq!(status(0).await, Ok(Outcome::Extent { len: MIB, hole: true }));
        store.delete(object, Deletion::default()).await.unwrap();
        assert_eq!(status(0).await, Err(IoError::Offline));
    });
}

#[test]
fn damage_anywhere_gives_an_error_or_the_right_answer() {
    let disk = disk(4);
    with_store(&disk, async |store| {
        for _ in 0..50 {
            store
                .create(GROUP, &New { attributes: Attributes::one(TAG, [5; 200]), ..New::default() })
                .await
                .unwrap();
        }
    });
    for block in 0..80 {
        let (disk, machine) = (disk.duplicate("copy"), Machine::new(0));
        disk.poke(block * 4096 + 33, &[0x77; 2]);
        let (context, node) = (context(&machine), volume(&machine, &disk));
        let count = machine.run(async move {
            let store = Store::open(&context, node).await?;
            store.create(GROUP, &New::default()).await?;
            let query = Query { filter: Some((TAG, Some(vec![5; 200]))), ..Query::default() };
            Ok(store.list(GROUP, &query).await?.members.len())
        });
        let count = count.unwrap();
        assert!(count == Ok(50) || block > 1 && count == Err(Error::Damaged(block)), "{block}: {count:?}");
    }
}

#[test]
fn a_newer_format_is_refused_untouched() {
    let disk = disk(4);
    with_store(&disk, async |_| {});
    let mut superblock = disk.peek(0, 4096);
    superblock[12] = 2;
    let crc = cairn_kernels::crc32c(&superblock[12..]);
    superblock[8..12].copy_from_slice(&crc.to_le_bytes());
    disk.poke(0, &superblock);
    let machine = Machine::new(0);
    let (context, node) = (context(&machine), volume(&machine, &disk));
    let opened = machine.run(async move { Store::open(&context, node).await.err() });
    assert_eq!((opened, machine.writes()), (Ok(Some(Error::NewerFormat(2))), 0));
}
