//! Export and import.

use cairn_objects::{Address, Attributes, Error, Key, New, Payload, Query, Store};
use cairn_sim::Rng;

use crate::{GROUP, disk, with_store};

async fn export(store: &Store, address: Address) -> Vec<u8> {
    let mut bytes = Vec::new();
    store.export(&store.frozen(address).await.unwrap(), 1, &mut bytes).await.unwrap();
    bytes
}

async fn import(store: &Store, parent: Address, mut bytes: &[u8]) -> Result<Address, Error> {
    store.import(parent, &mut bytes).await?.0.add_to(parent, None, &Attributes::default()).await
}

fn object_with(ranges: &[(u64, &[u8])]) -> Vec<u8> {
    let mut bytes = vec![0; 12];
    for (offset, data) in ranges {
        bytes.extend([&b"D"[..], &offset.to_be_bytes(), &(data.len() as u64).to_be_bytes(), data].concat());
    }
    [&bytes[..], b"E"].concat()
}

async fn sample(store: &Store) -> Address {
    let new = New { id: Some(77), length: 1 << 40, attributes: Attributes::one(Key::new(0x100, 1), "tag") };
    let object = store.create(GROUP, &new).await.unwrap();
    store.write(object, 5000, Payload::Bytes(b"near")).await.unwrap();
    store.write(object, 1 << 35, Payload::Bytes(b"far")).await.unwrap();
    store.create(GROUP, &New::default()).await.unwrap();
    object
}

#[test]
fn an_object_and_a_group_come_back_the_same_with_their_holes() {
    with_store(&disk(16), async |store| {
        for address in [sample(&store).await, GROUP] {
            let bytes = export(&store, address).await;
            assert!(bytes.len() < 5 * 4096);
            let copy = import(&store, address.parent(), &bytes).await.unwrap();
            assert_eq!(export(&store, copy).await, bytes);
        }
        assert_eq!(store.read_bytes(Address::new(2, 77), 1 << 35, 4).await.unwrap(), b"far\0");
    });
}

#[test]
fn ranges_may_come_in_any_order_but_may_not_overlap() {
    with_store(&disk(16), async |store| {
        let object = import(&store, GROUP, &object_with(&[(4, b"c"), (0, b"a"), (1, b"bb")])).await.unwrap();
        assert_eq!(crate::contents(&store, object).await, b"abb\0c");
        for ranges in [[(0, &b"aa"[..]), (1, b"b")], [(5, b"a"), (0, b"bbbbbbbb")], [(3, b"a"), (3, b"b")]] {
            let refused = import(&store, GROUP, &object_with(&ranges)).await;
            assert_eq!(refused, Err(Error::Malformed("two data ranges overlap")));
        }
        assert_eq!(import(&store, GROUP, &object_with(&[(u64::MAX, b"aa")])).await, Err(Error::TooLong));
    });
}

#[test]
fn a_mangled_import_is_whole_or_leaves_nothing() {
    with_store(&disk(32), async |store| {
        sample(&store).await;
        let good = export(&store, GROUP).await;
        let state = async || {
            store.settle().await.unwrap();
            (store.list(Address::STORE, &Query::default()).await.unwrap(), store.usage().used_bytes)
        };
        for seed in 0..300 {
            let (mut rng, mut bytes, before) = (Rng::new(seed), good.clone(), state().await);
            let reach = rng.pick(&[400, bytes.len()]);
            let (at, cut) = (rng.below(reach), rng.one_in(3));
            if cut {
                bytes.truncate(at)
            } else {
                bytes[at] = rng.next_u64() as u8
            }
            match import(&store, Address::STORE, &bytes).await {
                Ok(_) => assert!(!cut, "seed {seed}"),
                Err(_) => assert_eq!(state().await, before, "seed {seed}"),
            }
        }
    });
}
