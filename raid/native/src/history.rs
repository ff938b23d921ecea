//! Who has the newest data, decided from the members' roots without any I/O.
//!
//! A volume's life is a chain of epochs. One begins before the first write after a start, and
//! before any write that would skip a member. A member that is not in the newest epoch is stale.
//! Two members that each have a written epoch which the other does not know are in conflict.
//!
//! An epoch is first proposed to all its members and only then confirmed. So if it is confirmed
//! anywhere, all of them know of it, and a power cut in between cannot look like a conflict.

use alloc::vec;
use alloc::vec::Vec;

use crate::format::Seq;
use crate::format::root::Root;

pub const MAX_EPOCHS: usize = 64;

/// A set of member indexes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Roster(pub [u8; 32]);

impl Roster {
    pub fn contains(&self, index: u8) -> bool {
        self.0[usize::from(index / 8)] & 1 << (index % 8) != 0
    }

    fn union(self, other: Self) -> Self {
        Self(core::array::from_fn(|at| self.0[at] | other.0[at]))
    }

    fn intersection(self, other: Self) -> Self {
        Self(core::array::from_fn(|at| self.0[at] & other.0[at]))
    }
}

impl FromIterator<u8> for Roster {
    fn from_iter<I: IntoIterator<Item = u8>>(indexes: I) -> Self {
        let mut roster = Self::default();
        indexes.into_iter().for_each(|index| roster.0[usize::from(index / 8)] |= 1 << (index % 8));
        roster
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Epoch {
    /// Random. Log records carry it.
    pub id: u64,
    pub number: u64,
    /// The last transaction before it.
    pub after: Seq,
    /// The layout's.
    pub generation: u64,
    /// Clients may write in it. An epoch that only takes a member in cannot cause a conflict.
    pub written: bool,
    pub members: Roster,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct History {
    /// Oldest first. Those after `effective` were proposed, and not confirmed on this member.
    pub epochs: Vec<Epoch>,
    pub effective: usize,
}

impl History {
    /// The first epoch has the same id on every member, and no record is ever written in it.
    pub fn genesis(generation: u64) -> Self {
        let epoch = Epoch {
            id: 0,
            number: 0,
            after: Seq::NEVER,
            generation,
            written: false,
            members: Roster::default(),
        };
        Self { epochs: vec![epoch], effective: 0 }
    }

    pub fn current(&self) -> &Epoch {
        &self.epochs[self.effective]
    }

    /// The newest epoch in which clients may have written.
    pub fn last_written(&self) -> Option<Epoch> {
        self.epochs[..=self.effective].iter().rfind(|epoch| epoch.written).copied()
    }

    pub fn find(&self, id: u64) -> Option<usize> {
        self.epochs.iter().position(|epoch| epoch.id == id)
    }

    /// Remembers the proposals that `other` saw, one of which an absent member may have confirmed.
    pub fn absorb(&mut self, other: &Self) {
        for epoch in &other.epochs[other.effective + 1..] {
            if self.find(epoch.id).is_none() {
                self.push(*epoch);
            }
        }
    }

    pub fn propose(&mut self, id: u64, after: Seq, generation: u64, written: bool, members: Roster) {
        self.epochs[self.effective + 1..].iter_mut().for_each(|abandoned| abandoned.written = false);
        let number = self.epochs.iter().map(|epoch| epoch.number).max().unwrap_or(0) + 1;
        self.push(Epoch { id, number, after, generation, written, members });
    }

    pub fn confirm(&mut self) {
        self.effective = self.epochs.len() - 1;
    }

    /// When full, forgets an epoch whose members have all moved on, so that one who stays away is
    /// still recognised however many boots later.
    fn push(&mut self, epoch: Epoch) {
        if self.epochs.len() == MAX_EPOCHS {
            let (mut moved_on, mut oldest_spent) = (Roster::default(), None);
            for (at, pair) in self.epochs[..=self.effective].windows(2).enumerate().rev() {
                if moved_on.union(pair[0].members) == moved_on {
                    oldest_spent = Some(at);
                }
                // An epoch can name a member whose root it failed to reach, but then the next does not.
                if pair[1].number.checked_sub(pair[0].number) == Some(1) {
                    moved_on = moved_on.union(pair[0].members.intersection(pair[1].members));
                }
            }
            let proposals = MAX_EPOCHS - 1 - self.effective;
            let at = if proposals > MAX_EPOCHS / 2 { self.effective + 1 } else { oldest_spent.unwrap_or(0) };
            let forgotten = self.epochs.remove(at);
            self.effective -= usize::from(at < self.effective);
            if let Some(next) = self.epochs.get_mut(at).filter(|_| at <= self.effective) {
                // Whoever shares only the epoch before must still learn where the ways parted.
                next.after = next.after.min(forgotten.after);
                next.written |= forgotten.written;
            }
        }
        self.epochs.push(epoch);
    }
}

/// Whether a member belongs to `epoch`: it confirmed it, or has stood still since it was proposed.
pub fn is_in(member: &Root, index: u8, epoch: &Epoch) -> bool {
    let history = &member.history;
    history.find(epoch.id).is_some_and(|at| {
        at == history.effective
            || (at > history.effective && member.checkpoint == epoch.after && epoch.members.contains(index))
    })
}

/// How a member stands to one that has all its clients' writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Behind {
    /// They agree on every row that neither has changed after this.
    Since(Seq),
    /// Too long ago to tell.
    Wholly,
}

/// `None` if `member` holds writes that `leader` lacks.
pub fn behind(member: &Root, leader: &Root) -> Option<Behind> {
    let (ours, theirs) = (&member.history, &leader.history);
    let shared = (0..=ours.effective).rev().find_map(|at| Some((at, theirs.find(ours.epochs[at].id)?)));
    let Some((here, there)) = shared else {
        return (ours.current().number < theirs.epochs[0].number).then_some(Behind::Wholly);
    };
    if ours.epochs[here + 1..=ours.effective].iter().any(|epoch| epoch.written) {
        return None;
    }
    let left = |history: &History, at: usize| history.epochs.get(at + 1).map(|next| next.after);
    let (we_left, they_left) = (left(ours, here), left(theirs, there));
    // The two may differ by one record that was never acknowledged, and by no more.
    let reached = we_left.unwrap_or(member.checkpoint);
    if ours.epochs[here].written
        && there < theirs.effective
        && they_left.is_some_and(|theirs| reached > theirs.next())
    {
        return None;
    }
    Some(Behind::Since([we_left, they_left].into_iter().flatten().fold(member.checkpoint, Seq::min)))
}

/// The last transaction that `member` knows to have been made in `epoch`.
pub fn reached_in(member: &Root, epoch: &Epoch) -> Option<Seq> {
    let at = member.history.find(epoch.id).filter(|&at| at < member.history.effective && epoch.written)?;
    Some(member.history.epochs[at + 1].after)
}

/// The roots that lack no other's writes, best first and one for each epoch. If there is none, the
/// sides of the conflict. Both as indexes into `roots`.
pub fn elect(roots: &[&Root]) -> Result<Vec<usize>, Vec<Vec<usize>>> {
    let mut ranked: Vec<usize> = (0..roots.len()).collect();
    ranked.sort_by_key(|&at| {
        core::cmp::Reverse((roots[at].history.current().number, roots[at].checkpoint, roots[at].counter))
    });
    let mut epochs = Vec::new();
    ranked.retain(|&at| {
        let id = roots[at].history.current().id;
        !epochs.contains(&id) && {
            epochs.push(id);
            true
        }
    });
    let follows = |member: usize, leader: usize| behind(roots[member], roots[leader]).is_some();
    let leaders: Vec<usize> =
        ranked.iter().copied().filter(|&at| (0..roots.len()).all(|other| follows(other, at))).collect();
    if !leaders.is_empty() || roots.is_empty() {
        return Ok(leaders);
    }
    let mut heads: Vec<usize> = Vec::new();
    for at in ranked {
        if !heads.iter().any(|&head| follows(at, head)) {
            heads.retain(|&head| !follows(head, at));
            heads.push(at);
        }
    }
    let side_of = |member: usize| heads.iter().position(|&head| follows(member, head));
    Err((0..heads.len())
        .map(|side| (0..roots.len()).filter(|&member| side_of(member) == Some(side)).collect())
        .collect())
}
