//! Gathering the members that were found into sets.

use alloc::collections::BTreeMap;
use alloc::format;
use alloc::rc::Rc;
use alloc::string::String;
use alloc::vec::Vec;

use super::{Choices, Set, SetMember, Source, Standing};
use crate::probe::Claim;

/// The sets on `sources`, by name.
pub fn group(sources: impl IntoIterator<Item = Source>) -> Vec<Set> {
    group_beside(sources, &[])
}

/// As [`group`], but without the rivals of the `active` sets.
pub fn group_beside(sources: impl IntoIterator<Item = Source>, active: &[&Set]) -> Vec<Set> {
    let mut groups: BTreeMap<String, Vec<SetMember>> = BTreeMap::new();
    for source in sources.into_iter().map(Rc::new) {
        let in_use = active
            .iter()
            .flat_map(|set| set.current())
            .filter(|member| (&member.source.name, &member.source.serial) == (&source.name, &source.serial));
        let in_use: Vec<&Claim> = in_use.map(|member| &*member.claim).collect();
        let is_free = |claim: &&Rc<Claim>| {
            in_use.iter().all(|used| {
                !used.place.overlaps(claim.place)
                    || (used.place, used.handler.name) == (claim.place, claim.handler.name)
            })
        };
        for claim in source.probe.claims.iter().filter(is_free) {
            for (index, record) in claim.found.records.iter().enumerate() {
                let member = SetMember {
                    source: source.clone(),
                    standing: Standing::Spare,
                    claim: claim.clone(),
                    index,
                };
                let id = match record.id.as_str() {
                    "" => format!("{}:{}:{}", claim.handler.name, record.name, member.name()),
                    id => format!("{}:{id}", claim.handler.name),
                };
                groups.entry(id).or_default().push(member);
            }
        }
    }
    let mut sets: Vec<Set> = groups.into_iter().map(|(id, members)| Set::new(id, members)).collect();

    // What shows through from inside a usable set is found again, whole, once that set is active.
    let usable = sets.iter().filter(|set| set.check(Choices::default()).is_ok());
    let usable: Vec<Rc<Claim>> =
        usable.flat_map(|set| &set.members).map(|member| member.claim.clone()).collect();
    let hidden =
        |member: &SetMember| member.outer().is_some_and(|outer| usable.iter().any(|c| Rc::ptr_eq(c, outer)));
    sets = sets
        .into_iter()
        .filter_map(|Set { id, mut members, .. }| {
            members.retain(|member| !hidden(member));
            (!members.is_empty()).then(|| Set::new(id, members))
        })
        .collect();

    let mut named: BTreeMap<String, Set> = BTreeMap::new();
    for mut set in sets {
        let base = set.name.clone();
        for number in 2.. {
            if !named.contains_key(&set.name.to_ascii_lowercase()) {
                break;
            }
            set.name = format!("{base}-{number}");
        }
        named.insert(set.name.to_ascii_lowercase(), set);
    }
    named.into_values().collect()
}
