//! The object store on native volumes.

use crate::bench::{Bench, MIB, disks};

fn store(bench: &mut Bench, level: &str) {
    bench.run(&format!("volume create p {level} size=24M"));
    bench.run("store create p --yes");
    assert_eq!(bench.run("group create p"), "p/1\n");
}

#[test]
fn thin_disks_are_cloned_exported_and_kept() {
    let disks = disks(2, 64);
    let mut bench = Bench::boot(&disks);
    store(&mut bench, "raid1 d0 d1");
    bench.refuse("export add p nbd", "object store");
    bench.run("object create p/1 size=100g name=image");
    bench.fill("image", 0..2, 1);
    assert_eq!(bench.run("object clone image name=vm"), "p/1/2\n");
    bench.run("export add vm nbd");
    bench.fill("vm", 1..3, 2);
    bench.refuse("object clone image name=vm", "taken");
    bench.refuse("object delete vm --yes", "object detach vm");
    bench.refuse("group delete p/1 force --yes", "object detach");
    bench.run("object resize vm 200g");
    drop(bench);

    let mut bench = Bench::boot(&disks[1..]);
    assert_eq!(bench.system().manager.exports()[0].volume.size(), 200 << 30);
    assert_eq!((bench.fills("image", 0..3), bench.fills("vm", 0..3)), (Ok(vec![1, 1, 0]), Ok(vec![1, 2, 2])));
    assert_eq!(bench.column("object list p/1", "allocated"), ["2097152", "3145728"]);
    bench.run("volume stop p");
    assert_eq!(bench.column("volume list", "name"), ["p"]);
    bench.run("volume start p");
    assert_eq!(bench.fills("vm", 0..3), Ok(vec![1, 2, 2]));
    bench.run("object detach vm");
    assert!(bench.json("export list").is_empty());
}

#[test]
fn attributes_find_orphans_and_listings_come_in_pages() {
    let mut bench = Bench::boot(&disks(1, 64));
    store(&mut bench, "concat d0");
    for size in ["3k", "1k", "2k"] {
        bench.run(&format!("object create p/1 size={size}"));
    }
    bench.run("object set p/1/3 0x100.1 \"not done\"");
    bench.refuse("object set p/1/3 1.3 5", "cannot be set");
    bench.refuse("object set p 255.1 key", "cannot be set");
    assert_eq!(bench.column("object list p/1 filter=256.1 value=\"not done\"", "id"), ["3"]);
    let cursor = bench.column("object list p/1 sort=1.3 limit=1", "cursor").concat();
    assert_eq!(bench.column(&format!("object list p/1 sort=1.3 after={cursor}"), "id"), ["3", "1"]);
    bench.run("group snapshot p/1 id=9");
    bench.refuse("group delete p/1", "add `force`");
    bench.run("group delete p/1 force --yes");
    assert!(bench.run("object show p/9/3").contains("not done"));
}

#[test]
fn a_scrubbed_object_leaves_no_trace_in_old_stripes_or_logs() {
    let disks = disks(3, 40);
    let mut bench = Bench::boot(&disks);
    store(&mut bench, "raid5 d0 d1 d2");
    bench.run("object create p/1 size=4M name=secret");
    bench.fill("secret", 0..2, 0x5a);
    bench.fill("secret", 0..1, 0x5a);
    bench.run("object set secret 256.1 ZZZZZZZZZZZZZZZZ");
    bench.run("object detach secret");
    let traces =
        || disks.iter().any(|disk| disk.peek(0, 40 * MIB as usize).chunks(8).any(|word| word == [0x5a; 8]));
    assert!(traces());
    bench.run("object delete p/1/1 scrub --yes");
    drop(bench);
    assert!(!traces());
}

#[test]
fn a_store_goes_back_with_its_volume() {
    let mut bench = Bench::boot(&disks(1, 96));
    store(&mut bench, "concat d0");
    bench.run("object create p/1 size=4M name=vm");
    bench.fill("vm", 0..2, 1);
    let store = bench.system().stores.get("p").unwrap();
    let (group, new) = (cairn_objects::Address::group(1), cairn_objects::New::default());
    bench.complete(async move { store.create(group, &new).await.unwrap() });
    bench.run("snapshot create p before");
    bench.fill("vm", 0..3, 2);
    bench.run("snapshot rollback before --yes");
    assert_eq!(bench.column("object list p/1", "id"), ["1", "2"]);
    assert_eq!(bench.fills("vm", 0..3), Ok(vec![1, 1, 0]));
}

#[test]
fn a_disk_whose_object_was_rolled_away_does_not_take_a_new_one_with_its_id() {
    let mut bench = Bench::boot(&disks(1, 96));
    store(&mut bench, "concat d0");
    bench.run("snapshot create p before");
    assert_eq!(bench.run("object create p/1 size=4M name=vm"), "p/1/1\n");
    bench.run("snapshot rollback before --yes");
    assert_eq!(bench.run("object create p/1 size=4M"), "p/1/1\n");
    bench.idle(std::time::Duration::from_secs(5));
    assert!(!bench.column("volume list", "name").contains(&"vm".into()));
    assert!(bench.run("status").contains("disk vm has lost its object"));
}
