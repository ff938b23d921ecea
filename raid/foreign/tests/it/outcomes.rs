//! Every set has its expected outcome: those built here, and those in `CAIRN_FOREIGN_SETS`.

use cairn_block::IoError;
use cairn_foreign::{ActivateError, Refusal, Set, Standing, UnlockError, group};
use cairn_foreign_sets::{Expect, Fixture, all_built, from_environment, sha256};
use cairn_sim::{SimDisk, seeds};

use crate::rig::{READ_ONLY, Rig, disks_of, without};

fn find(rig: &Rig, fixture: &Fixture, disks: &[SimDisk]) -> Set {
    let mut sets = rig.sets(disks);
    if fixture.format == "luks" && sets[0].format() != "luks" {
        let beneath = rig.try_activate(&sets[0], READ_ONLY, "").expect("the set beneath can be activated");
        sets = group([rig.source_of("beneath", "", beneath.node, 512)]);
    }
    sets.retain(|set| fixture.set_name.as_ref().is_none_or(|name| set.name.ends_with(name)));
    assert_eq!(sets.len(), 1, "{}", fixture.name);
    sets.remove(0)
}

fn check_outcome(fixture: &Fixture, absent: &[usize]) {
    let (rig, all_disks) = (Rig::new(1), disks_of(fixture));
    let (disks, case) = (without(&all_disks, absent), format!("{} without {absent:?}", fixture.name));
    let set = find(&rig, fixture, &disks);
    assert_eq!(set.format(), fixture.format, "{case}");
    assert!(fixture.level.as_ref().is_none_or(|level| level == set.level()), "{case} is {}", set.level());
    match fixture.expect {
        Expect::Identify => return,
        Expect::Refuse => return assert_eq!(set.check(READ_ONLY), Err(Refusal::Reshaping), "{case}"),
        Expect::Activate => {}
    }
    let stale: Vec<_> = fixture.disks.iter().zip(&all_disks).filter(|(image, _)| image.stale).collect();
    for (image, disk) in &stale {
        let member = set.members.iter().find(|member| member.source.serial == image.serial);
        assert_eq!(member.map(|member| member.standing), Some(Standing::Stale), "{case}");
        disk.faults().hang = true;
    }
    if fixture.passphrase.is_some() && absent.is_empty() {
        let wrong = rig.try_activate(&set, READ_ONLY, "not it").err();
        assert_eq!(wrong, Some(ActivateError::Unlock(UnlockError::WrongPassphrase)), "{case}");
    }
    let active = rig.try_activate(&set, READ_ONLY, fixture.passphrase.as_deref().unwrap_or(""));
    let active = active.unwrap_or_else(|why| panic!("{case}: {why}"));
    assert_eq!((set.size(), active.node.size()), (fixture.size, fixture.size), "{case}");
    for (offset, len, hash) in &fixture.ranges {
        assert_eq!(&sha256(&rig.read(&active.node, *offset, *len).unwrap()), hash, "{case} at {offset}");
    }
    if fixture.passphrase.is_none() && !fixture.name.starts_with("sample") {
        let inside = rig.source_of("volume", "", active.node.clone(), 512).probe;
        let partitions = inside.partitions().iter().map(|it| (it.number, it.span.offset, it.span.len));
        assert_eq!(partitions.collect::<Vec<_>>(), fixture.partitions, "{case}");
    }
    assert_eq!(rig.write(&active.node, 0, &[1; 512]), Err(IoError::ReadOnly), "{case}");
    assert!(rig.run(active.node.flush()).is_ok());
    assert!(
        rig.machine.runtime.now().as_micros() < 30_000_000 || stale.is_empty(),
        "{case} read a stale member"
    );
    assert_eq!(rig.machine.writes(), 0, "{case}");
}

#[test]
fn sets_read_right_with_every_member_and_without_any_that_they_may_miss() {
    let check =
        |fixture: Fixture| fixture.absences().iter().for_each(|absent| check_outcome(&fixture, absent));
    seeds(2, |seed| all_built(seed).for_each(check));
    from_environment(|_| true).for_each(check);
}

#[test]
fn one_member_too_few_is_refused_with_the_count() {
    for fixture in all_built(7) {
        let (rig, disks) = (Rig::new(1), disks_of(&fixture));
        // For the nested levels, both copies of the first column.
        let absent = match fixture.level.as_deref() {
            Some("raid1") => continue,
            Some("raid01") => vec![0, disks.len() / 2],
            _ => (0..=fixture.may_miss).collect(),
        };
        let expected = Refusal::TooFewMembers { usable: disks.len() - absent.len(), needed: disks.len() };
        assert_eq!(
            rig.only_set(&without(&disks, &absent)).check(READ_ONLY),
            Err(expected),
            "{}",
            fixture.name
        );
    }
}

#[test]
fn the_members_of_many_sets_sort_themselves_out() {
    let fixtures: Vec<Fixture> = all_built(3).collect();
    let (rig, disks) = (Rig::new(1), fixtures.iter().flat_map(disks_of).collect::<Vec<_>>());
    let sets = rig.sets(&disks);
    assert_eq!(sets.len(), fixtures.len());
    assert!(sets.iter().all(|set| set.check(READ_ONLY).is_ok() && !set.is_degraded()));
    assert!(sets.windows(2).all(|pair| pair[0].name != pair[1].name));
}
