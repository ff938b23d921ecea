//! Starting a volume: read the roots, find who is current, replay the log, take the others in.

use alloc::rc::Rc;
use alloc::vec::Vec;

use cairn_block::IoError;

use crate::array::Array;
use crate::format::root::{CatchUp, GrowthMark, Root};
use crate::format::{Seq, member_bytes};
use crate::geometry::Geometry;
use crate::history::{Behind, Epoch, behind, elect, is_in, reached_in};
use crate::member::{Found, Member, ProbeError, empty_root, probe};
use crate::recover::{Chain, LogReader};
use crate::report::Report;
use crate::shared::Resources;
use crate::{Devices, Event, Group, Layout, MemberId, Plex, Reason, State};

pub(crate) struct Assembly<'a> {
    pub shared: &'a Rc<Resources>,
    pub report: &'a Rc<Report>,
    pub layout: &'a Rc<Layout>,
    /// Members whose contents are to be disregarded.
    pub blank: &'a [MemberId],
    /// In a conflict, the member whose side wins.
    pub keep: Option<MemberId>,
    /// Whoever leads must know of this epoch.
    pub last_written: Option<Epoch>,
}

/// Why there is no array, and what was seen on the way.
pub(crate) struct Refusal {
    pub state: State,
    pub current: Vec<MemberId>,
    /// There were enough members, but an error cut the start short.
    pub interrupted: bool,
}

struct Candidate<'a> {
    found: Found,
    group_index: usize,
    group: &'a Group,
    /// Its root is one that counts.
    trusted: bool,
}

impl Candidate<'_> {
    fn root(&self) -> Option<&Root> {
        self.found.root.as_ref().filter(|_| self.trusted)
    }

    fn is_in(&self, epoch: &Epoch) -> bool {
        self.witness().is_some_and(|root| is_in(root, self.found.spec.index, epoch))
    }

    /// A root that has a part in the volume's history.
    fn witness(&self) -> Option<&Root> {
        self.root().filter(|root| !root.added)
    }
}

fn refusal(state: State) -> Refusal {
    Refusal { state, current: Vec::new(), interrupted: false }
}

fn offline(reason: Reason) -> Refusal {
    refusal(State::Offline(reason))
}

impl<'a> Assembly<'a> {
    /// Members that cannot be read are added to `failed`.
    pub async fn run(
        &self,
        mut devices: Devices,
        failed: &mut Vec<(MemberId, IoError)>,
    ) -> Result<Rc<Array>, Refusal> {
        self.layout.check().map_err(|error| offline(Reason::BadLayout(error)))?;
        let _memory = self.shared.reserve(LogReader::scratch_blocks(self.layout.log_bytes)).await;
        loop {
            let outcome = self.attempt(&devices, failed).await;
            let offered = devices.len();
            devices.retain(|id, _| failed.iter().all(|(failed, _)| failed != id));
            if devices.len() == offered || !outcome.as_ref().is_err_and(|refusal| refusal.interrupted) {
                return outcome;
            }
        }
    }

    async fn attempt(
        &self,
        devices: &Devices,
        failed: &mut Vec<(MemberId, IoError)>,
    ) -> Result<Rc<Array>, Refusal> {
        let mut candidates = self.probe_all(devices, failed).await?;
        let leaders = self.elect(&mut candidates)?;
        let mut refusal = offline(Reason::TooFewMembers);
        let is_recent =
            |root: &&Root| self.last_written.is_none_or(|epoch| root.history.find(epoch.id).is_some());
        for leader in leaders.iter().filter_map(|&at| candidates[at].root()).filter(is_recent) {
            if leader.history.current().generation > self.layout.generation {
                return Err(offline(Reason::OldLayout));
            }
            let in_epoch = candidates.iter().filter(|candidate| candidate.is_in(leader.history.current()));
            let level = in_epoch
                .clone()
                .filter_map(Candidate::root)
                .all(|root| !root.unsettled && root.checkpoint == leader.checkpoint);
            // A member that is catching up is never given the log.
            let holders =
                in_epoch.clone().filter_map(Candidate::root).filter(|root| root.catch_up.is_none()).count();
            let is_short = holders < 2 || self.layout.members().count() - holders + 1 >= self.log_copies();
            // A start that is not wary must begin an epoch, which write-protected members cannot.
            let wary =
                is_short || in_epoch.clone().any(|candidate| candidate.found.device.traits().read_only);
            let logs =
                in_epoch.map(|candidate| (candidate.found.spec.id, candidate.found.device.clone())).collect();
            let mut log =
                LogReader::new(self.shared, logs, leader.history.current().id, self.layout.log_bytes, wary);
            let mut chain = log.chain(if level { leader.checkpoint } else { Seq::NEVER }).await;
            if log.has_lost_a_member() {
                // What looked like the end of the log may only be where that member fell silent.
                failed.extend(log.lost_members());
                return Err(Refusal { interrupted: true, ..refusal });
            }
            let current = self.current(&candidates, leader, &mut chain);
            let complete = |id: MemberId| {
                let found = candidates
                    .iter()
                    .find(|candidate| candidate.found.spec.id == id && current.contains(&id));
                found.and_then(Candidate::root).is_some_and(|root| root.catch_up.is_none())
            };
            let groups: Vec<&Group> = self.layout.groups().collect();
            if Geometry::new(self.layout).is_covered(|group, column| {
                groups[group].columns[column].iter().any(|spec| complete(spec.id))
            }) {
                let array = Rc::new(self.build(&candidates, leader, &current, &chain));
                let started = self.start(&array, &candidates, &mut log, &chain).await;
                failed.extend(
                    array
                        .members
                        .iter()
                        .filter(|member| !member.is_live())
                        .map(|member| (member.id, IoError::Media)),
                );
                if started.is_ok() {
                    return Ok(array);
                }
                failed.extend(log.lost_members());
                return Err(Refusal { current, interrupted: true, ..refusal });
            }
            if refusal.current.is_empty() {
                refusal.current = current;
            }
        }
        Err(refusal)
    }

    /// How many members the log is on when all are present.
    fn log_copies(&self) -> usize {
        let copies = |plex: &Plex| plex.groups.iter().map(|group| group.level.parity_columns() + 1).min();
        self.layout.plexes.iter().filter_map(copies).sum::<usize>().max(2)
    }

    async fn probe_all(
        &self,
        devices: &Devices,
        failed: &mut Vec<(MemberId, IoError)>,
    ) -> Result<Vec<Candidate<'a>>, Refusal> {
        /// Members read at once, within the memory reserved for the log.
        const WINDOW: usize = 8;
        let layout: &'a Layout = self.layout;
        let specs = layout
            .groups()
            .enumerate()
            .flat_map(|(at, group)| group.columns.iter().flatten().map(move |spec| (at, group, *spec)));
        let present: Vec<_> =
            specs.filter_map(|(at, group, spec)| Some((at, group, spec, devices.get(&spec.id)?))).collect();
        let (mut candidates, mut newer) = (Vec::new(), None);
        for window in present.chunks(WINDOW) {
            let probes: Vec<_> = (window.iter())
                .map(|&(_, group, spec, device)| {
                    let (runtime, layout, device) =
                        (self.shared.runtime.clone(), self.layout.clone(), device.clone());
                    let fits = device.size() >= member_bytes(layout.log_bytes, spec.spare_slots, group.rows);
                    self.shared.runtime.spawn(async move {
                        if fits {
                            probe(&runtime, &layout, spec, device).await
                        } else {
                            Err(ProbeError::Io(IoError::NoSpace))
                        }
                    })
                })
                .collect();
            for (&(group_index, group, spec, _), probe) in window.iter().zip(probes) {
                match probe.await {
                    Ok(found) => candidates.push(Candidate {
                        found,
                        group_index,
                        group,
                        trusted: !self.blank.contains(&spec.id),
                    }),
                    Err(ProbeError::Io(error)) => failed.push((spec.id, error)),
                    Err(ProbeError::Newer(version)) => newer = Some(version),
                }
            }
        }
        newer.map_or(Ok(candidates), |version| Err(offline(Reason::NewerFormat(version))))
    }

    /// The possible leaders, as indexes into `candidates`.
    fn elect(&self, candidates: &mut [Candidate]) -> Result<Vec<usize>, Refusal> {
        loop {
            let (places, roots): (Vec<usize>, Vec<&Root>) = candidates
                .iter()
                .enumerate()
                .filter_map(|(at, candidate)| Some((at, candidate.witness()?)))
                .unzip();
            let sides: Vec<Vec<MemberId>> = match elect(&roots) {
                Ok(leaders) => return Ok(leaders.into_iter().map(|at| places[at]).collect()),
                Err(sides) => {
                    sides.iter().map(|side| side.iter().map(|&at| roots[at].member).collect()).collect()
                }
            };
            let chosen = sides
                .iter()
                .find(|side| self.keep.is_some_and(|keep| side.contains(&keep)) && side.len() < roots.len());
            let Some(winners) = chosen else {
                return Err(refusal(State::Conflict(sides)));
            };
            for at in places {
                candidates[at].trusted = winners.contains(&candidates[at].found.spec.id);
            }
        }
    }

    /// The members that `chain` brings up to date. It is emptied if none of them needs it.
    fn current(&self, candidates: &[Candidate], leader: &Root, chain: &mut Chain) -> Vec<MemberId> {
        let epoch = leader.history.current();
        let in_epoch =
            || candidates.iter().filter(|candidate| candidate.is_in(epoch)).filter_map(Candidate::root);
        let (from, to) = chain
            .ends()
            .filter(|&(_, to)| to >= leader.checkpoint)
            .unwrap_or((leader.checkpoint, leader.checkpoint));
        if !in_epoch().any(|root| (from..to).contains(&root.checkpoint)) {
            *chain = Chain::default();
        }
        let known_to_be_later = candidates
            .iter()
            .filter_map(|candidate| reached_in(candidate.witness()?, epoch))
            .any(|seq| seq > to.next());
        let is_current = |candidate: &&Candidate| {
            let Some(root) =
                candidate.root().filter(|root| !known_to_be_later && fits_width(candidate.group, root))
            else {
                return false;
            };
            if root.added {
                return epoch.generation < root.history.current().generation;
            }
            candidate.is_in(epoch) && (from..=to).contains(&root.checkpoint)
        };
        candidates.iter().filter(is_current).map(|candidate| candidate.found.spec.id).collect()
    }

    fn build(&self, candidates: &[Candidate], leader: &Root, current: &[MemberId], chain: &Chain) -> Array {
        let growth = chain
            .links
            .last()
            .filter(|last| last.header.seq > leader.checkpoint)
            .map_or(leader.growth, |last| last.header.growth);
        let mut history = leader.history.clone();
        let members = candidates.iter().map(|candidate| {
            let member = |root| {
                Member::new(
                    self.shared,
                    self.layout.log_bytes,
                    candidate.group_index,
                    candidate.group.rows,
                    &candidate.found,
                    root,
                )
            };
            if let Some(root) = candidate.root().filter(|root| current.contains(&root.member)) {
                history.absorb(&root.history);
                return Rc::new(member(root));
            }
            // A growth moves rows without changing any block, so other plexes cannot tell which.
            let usable = candidate
                .witness()
                .filter(|root| !root.unsettled && root.growth == growth && fits_width(candidate.group, root));
            let empty = empty_root(self.layout, candidate.group, &candidate.found.spec);
            let (root, base) = match usable.map(|root| (root, behind(root, leader))) {
                Some((root, Some(Behind::Since(seq)))) => {
                    (root, root.catch_up.map_or(seq, |earlier| earlier.base.min(seq)))
                }
                _ => (&empty, Seq::NEVER),
            };
            let member = member(root);
            member.catch_up.set(Some(CatchUp { base, cursor: 0 }));
            member.joining.set(true);
            member.was_behind.set(true);
            Rc::new(member)
        });
        let array = Array::new(self.shared, self.report, self.layout, members.collect(), history);
        array.seq.set(leader.checkpoint);
        array.growth.set(leader.growth);
        array.scrub.set(leader.scrub);
        array.root_counter.set(
            candidates
                .iter()
                .filter_map(|candidate| candidate.found.root.as_ref())
                .map(|root| root.counter)
                .max()
                .unwrap_or(0),
        );
        if !self.report.unsaved.get() {
            self.report.restore(&leader.lost, self.layout.size_bytes);
        }
        array
    }

    async fn start(
        &self,
        array: &Rc<Array>,
        candidates: &[Candidate<'_>],
        log: &mut LogReader,
        chain: &Chain,
    ) -> Result<(), IoError> {
        let settled: Vec<_> = (array.members.iter().zip(candidates))
            .filter_map(|(member, candidate)| {
                Some((member, candidate, candidate.witness().filter(|_| !member.joining.get())?))
            })
            .collect();
        // Unless everyone starts from the same place, a later start may not see what this one did.
        let alike = |from: Seq| {
            settled.iter().filter(|(.., root)| root.checkpoint == from).count()
                == self.layout.members().count()
        };
        if chain.ends().is_some_and(|(from, _)| !alike(from)) {
            array.root_counter.update(|counter| counter + 1);
            for &(member, _, root) in &settled {
                let root = Root { unsettled: true, counter: array.root_counter.get(), ..root.clone() };
                if let Err(error) = array.replace_root(member, &root).await {
                    array.fail(member, error);
                }
            }
        }
        let checkpoints: Vec<_> =
            settled.iter().map(|(member, _, root)| (member.index, root.checkpoint)).collect();
        array.replay(log, chain, &checkpoints).await?;
        if let Some(generation) =
            array.growth_generation().filter(|&generation| generation != array.growth.get().generation)
        {
            array.growth.set(GrowthMark { generation, cursor: 0 });
        }
        let untidy = settled.iter().any(|(_, candidate, root)| candidate.found.damaged || root.unsettled);
        // A record with only its second header was not looked for. A later start that is short of
        // members would find it, and change what clients have by then read.
        let is_whole = array.live().count() == self.layout.members().count();
        let may_hide_a_record = is_whole && !log.is_wary() && array.history.borrow().current().written;
        if may_hide_a_record || array.live().any(|member| member.joining.get()) {
            array.ensure_epoch(false).await?;
        } else if !chain.links.is_empty() || untidy {
            array.checkpoint().await?;
        }
        for member in array.live() {
            if let Some(catch_up) = member.catch_up.get() {
                self.report
                    .event(Event::RebuildStarted { member: member.id, whole: catch_up.base == Seq::NEVER });
            }
        }
        array.running()
    }
}

/// A member that missed the end of a growth has its rows laid out for another width.
fn fits_width(group: &Group, root: &Root) -> bool {
    [group.columns.len(), group.settled_columns()].contains(&root.columns.into())
}
