//! Costs, counted in disk commands and blocks.

use std::time::Instant;

use cairn_objects::{Attributes, New, Payload};
use cairn_sim::{Rng, SimDisk};

use crate::{GROUP, MIB, with_store};

#[test]
fn a_clone_costs_the_same_whatever_the_image_holds() {
    let disk = SimDisk::new("store", 256 * MIB);
    let media = disk.clone();
    with_store(&disk, async move |store| {
        let image = store.create(GROUP, &New { length: 100 << 30, ..New::default() }).await.unwrap();
        for index in 0..2000 {
            store.write(image, index * 50 * MIB, Payload::Bytes(&[1; 4096])).await.unwrap();
        }
        store.commit().await.unwrap();
        let used = store.usage().used_bytes;
        for _ in 0..100 {
            let before = media.counters();
            store.copy(image, None, &Attributes::default()).await.unwrap();
            store.commit().await.unwrap();
            let after = media.counters();
            assert!(
                after.bytes_written + after.bytes_read - before.bytes_written - before.bytes_read < 100 << 10
            );
        }
        assert!(store.usage().used_bytes - used <= 6 * 4096);
        store.write(GROUP.member(50), 50 * MIB, Payload::Bytes(&[2])).await.unwrap();
        for id in 1..=101 {
            let bytes = store.read_bytes(GROUP.member(id), 50 * MIB, 2).await.unwrap();
            assert_eq!(bytes, [if id == 50 { 2 } else { 1 }, 1]);
        }
    });
}

/// With `CAIRN_SOAK=1`, from 100,000 objects to 1,000,000.
#[test]
fn ten_times_the_objects_cost_at_most_one_more_level() {
    let few = if std::env::var_os("CAIRN_SOAK").is_some() { 100_000 } else { 3000 };
    let disk = SimDisk::new("store", 1024 * MIB);
    let media = disk.clone();
    with_store(&disk, async move |store| {
        let (mut count, mut rng, mut pages_read) = (0, Rng::new(1), Vec::new());
        for target in [few, 10 * few] {
            let (began, made) = (Instant::now(), (target - count) as u32);
            while count < target {
                count = store.create(GROUP, &New::default()).await.unwrap().id();
            }
            store.commit().await.unwrap();
            let (create, began, before) =
                (began.elapsed() / made, Instant::now(), media.counters().bytes_read);
            for _ in 0..1000 {
                store.info(GROUP.member(rng.range(1..count))).await.unwrap();
            }
            println!(
                "{target} objects: {create:?} to create one, {:?} to look one up",
                began.elapsed() / 1000
            );
            pages_read.push((media.counters().bytes_read - before) / 4096);
        }
        println!("pages read for 1000 look-ups among {few} objects, and ten times as many: {pages_read:?}");
        assert!(pages_read[1] <= pages_read[0] + 1200);
        assert!(store.usage().used_bytes < count * 220);
    });
}
