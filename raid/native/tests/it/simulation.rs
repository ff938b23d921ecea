//! Random lives of random volumes, checked against a model of what each sector may hold.
//!
//! A life is a series of boots, each ended by a power cut. Disks misbehave and stay away, but never
//! more of them than the level tolerates, so no request may ever fail or give a wrong byte.

use std::collections::BTreeSet;
use std::time::Duration;

use cairn_block::{Buf, Outcome, Request, Span};
use cairn_engine::{Discipline, Io};
use cairn_native::Level::{Raid0, Raid4, Raid5, Raid6};
use cairn_native::{Growth, MemberId, MemberState, Plex, Rule, State};
use cairn_sim::{Faults, Model, PowerCut, Rng, SimDisk, Version, seeds};

use crate::rig::{Boot, Set, Shape, pools_are_whole};

const CUTS_IN_A_LIFE: u64 = 10;

/// Each with the number of members that it can lose, whichever they are.
const SHAPES: &[(usize, &[Shape])] = &[
    (0, &[(None, &[(Raid0, 1, 6), (Raid0, 1, 4)])]),
    (0, &[(None, &[(Raid0, 3, 4)])]),
    (1, &[(None, &[(Raid0, 1, 12)]), (None, &[(Raid0, 1, 12)])]),
    (2, &[(None, &[(Raid0, 1, 8)]), (None, &[(Raid0, 1, 8)]), (None, &[(Raid0, 1, 8)])]),
    (1, &[(None, &[(Raid4, 3, 6)])]),
    (1, &[(None, &[(Raid5, 3, 8)])]),
    (1, &[(None, &[(Raid5, 4, 6)])]),
    (1, &[(None, &[(Raid5, 6, 4)])]),
    (2, &[(None, &[(Raid6, 3, 8)])]),
    (2, &[(None, &[(Raid6, 4, 6)])]),
    (2, &[(None, &[(Raid6, 6, 4)])]),
    (1, &[(None, &[(Raid0, 2, 6)]), (None, &[(Raid0, 2, 6)])]),
    (1, &[(Some(32 << 10), &[(Raid5, 3, 4), (Raid5, 3, 4)])]),
    (1, &[(None, &[(Raid0, 1, 4), (Raid0, 1, 8)]), (None, &[(Raid0, 3, 4)])]),
    (2, &[(None, &[(Raid5, 4, 4)]), (None, &[(Raid0, 1, 12)])]),
];

enum End {
    Cut,
    Violation(String),
}

impl From<PowerCut> for End {
    fn from(PowerCut: PowerCut) -> Self {
        Self::Cut
    }
}

impl From<String> for End {
    fn from(violation: String) -> Self {
        Self::Violation(violation)
    }
}

enum Pending {
    Write(Version, bool),
    Flush(Vec<Version>),
    Read(u64, Buf),
    Status(u64),
}

struct Life {
    set: Set,
    rng: Rng,
    model: Model,
    tolerance: usize,
    /// Members are absent only from boots that write nothing, so any may be the next to go.
    calm: bool,
    /// Members that may be stale or damaged, until they have been rebuilt and scrubbed.
    suspects: BTreeSet<MemberId>,
    in_flight: Vec<(Io, Pending)>,
    /// Where the last write ended, for sequential runs.
    stream: u64,
}

impl Life {
    fn new(seed: u64, broken_rule: Option<Rule>) -> Self {
        let mut rng = Rng::new(seed);
        let (tolerance, shape) = rng.pick(SHAPES);
        // Now and then tall enough for a map of several leaves.
        let scale = if rng.one_in(25) { 9 } else { 1 };
        let groups: Vec<Vec<_>> = shape
            .iter()
            .map(|(_, groups)| {
                groups.iter().map(|&(level, width, rows)| (level, width, rows * scale)).collect()
            })
            .collect();
        let plexes: Vec<Shape> =
            shape.iter().zip(&groups).map(|((stripe, _), groups)| (*stripe, &groups[..])).collect();
        let mut set =
            Set::new(rng.next_u64(), &plexes, rng.pick(&[4, 16, 64, 64, 64, 128]) << 10, !rng.one_in(5));
        (set.broken_rule, set.cache_bytes) = (broken_rule, rng.pick(&[4096, 1 << 20]));
        Self {
            model: Model::new(set.layout.size_bytes),
            calm: rng.one_in(4),
            set,
            rng,
            tolerance,
            suspects: BTreeSet::new(),
            in_flight: Vec::new(),
            stream: 0,
        }
    }

    fn live(&mut self) -> Result<(), String> {
        for _ in 0..CUTS_IN_A_LIFE {
            let ended = self.boot_once();
            self.in_flight.clear();
            self.model.power_cut();
            if self.set.encrypted && self.set.disks.values().any(holds_plain_text) {
                return Err("plain text reached a member".into());
            }
            if let Err(End::Violation(violation)) = ended {
                return Err(violation);
            }
        }
        match self.converge() {
            Err(End::Violation(violation)) => Err(violation),
            _ => Ok(()),
        }
    }

    /// One more member to harm, or the same again.
    fn victim(&mut self, spared: &BTreeSet<MemberId>) -> Option<MemberId> {
        let pool: Vec<MemberId> =
            if spared.len() < self.tolerance { self.set.ids() } else { spared.iter().copied().collect() };
        (!pool.is_empty()).then(|| self.rng.pick(&pool))
    }

    fn boot_once(&mut self) -> Result<(), End> {
        let mut harmed = self.suspects.clone();
        let mut absent = BTreeSet::new();
        let just_looking = self.rng.below(3) < if self.calm { 2 } else { 1 };
        for _ in 0..if self.calm && !just_looking { 0 } else { self.rng.below(4) } {
            absent.extend(self.victim(&harmed));
            harmed.extend(&absent);
        }
        // Being away does no harm to a member as long as nothing is written.

        if !just_looking || !self.suspects.is_empty() || self.is_changing() {
            self.suspects = harmed;
        }
        let mut boot = self.set.power_on();
        for id in self.set.ids().into_iter().filter(|id| !absent.contains(id)) {
            if self.rng.one_in(2) {
                *self.set.disks[&id].faults() = Faults::default();
            }
            boot.plug(&self.set, id);
        }
        if just_looking && self.rng.one_in(2) {
            let writes = self.rng.pick(&[30, 100]);
            boot.machine.cut_power_after(self.rng.range(1..writes));
        }
        self.configure(&boot)?;
        self.check_everything(&boot)?;
        if just_looking {
            return Ok(());
        }
        let writes = self.rng.pick(&[20, 100, 400]);
        boot.machine.cut_power_after(self.rng.range(1..writes));
        for _ in 0..400 {
            match self.rng.below(60) {
                0 | 1 if !self.calm => self.misbehave(),
                2 if !self.calm => self.administer(&mut boot)?,
                3 => boot.machine.idle(Duration::from_millis(self.rng.pick(&[1, 150, 3000])))?,
                _ => self.submit(&boot),
            }
            let depth = self.rng.pick(&[0, 1, 8]);
            self.drain(&boot, depth)?;
        }
        Ok(())
    }

    fn is_changing(&self) -> bool {
        self.set
            .layout
            .groups()
            .any(|group| group.growth.is_some() || group.columns.iter().any(|column| column.len() > 1))
    }

    fn configure(&mut self, boot: &Boot) -> Result<(), End> {
        match boot.configure(&self.set)? {
            State::Online | State::Degraded => Ok(()),
            state => Err(format!("the volume is {state:?}: {:?}", boot.native.status().members).into()),
        }
    }

    fn check_everything(&mut self, boot: &Boot) -> Result<Vec<u8>, End> {
        let bytes = boot
            .try_read(Span::new(0, self.model.size()))?
            .map_err(|error| format!("a read failed: {error}"))?;
        self.model.check(0, &bytes)?;
        Ok(bytes)
    }

    fn span(&mut self) -> Span {
        let size = self.model.size();
        let len = (self.rng.pick(&[1, 2, 8, 8, 8, 17, 32, 128, 384, 512, 1024]) * 512).min(size);
        let unit =
            if len.is_multiple_of(4096) && !self.rng.one_in(8) { self.rng.pick(&[4096, 65536]) } else { 512 };
        let offset = if self.stream + len <= size && self.rng.one_in(3) {
            self.stream
        } else {
            self.rng.range(0..(size - len) / unit + 1) * unit
        };
        Span::new(offset, len)
    }

    fn submit(&mut self, boot: &Boot) {
        let (span, fua) = (self.span(), self.rng.one_in(5));
        let (request, pending) = match self.rng.below(20) {
            0..10 => {
                let (version, bytes) = self.model.write(span);
                self.stream = span.end();
                (
                    Request::Write { offset: span.offset, buf: boot.machine.buffer(&bytes), fua },
                    Pending::Write(version, fua),
                )
            }
            10 | 11 => (
                Request::Zero { span, unmap: !self.rng.one_in(4), fua },
                Pending::Write(self.model.zero(span), fua),
            ),
            12..16 => (Request::Flush, Pending::Flush(self.model.begin_flush())),
            16 => (Request::Status { span }, Pending::Status(span.offset)),
            _ => {
                let buf = boot.machine.buffer(&vec![0xcc; span.len as usize]);
                (Request::Read { offset: span.offset, buf: buf.clone() }, Pending::Read(span.offset, buf))
            }
        };
        self.in_flight.push((boot.gateway.submit(request), pending));
    }

    fn drain(&mut self, boot: &Boot, depth: usize) -> Result<(), End> {
        Ok(boot.machine.run_until(|| match self.collect() {
            Ok(()) => (self.in_flight.len() <= depth).then_some(Ok(())),
            violation => Some(violation),
        })??)
    }

    fn collect(&mut self) -> Result<(), String> {
        let mut at = 0;
        while let Some((io, _)) = self.in_flight.get_mut(at) {
            let Some(result) = io.try_take() else {
                at += 1;
                continue;
            };
            match (result.map_err(|error| format!("a request failed: {error}"))?, self.in_flight.remove(at).1)
            {
                (_, Pending::Write(version, durable)) => self.model.acknowledge(version, durable),
                (_, Pending::Flush(versions)) => self.model.flushed(&versions),
                (_, Pending::Read(offset, buf)) => self.model.check(offset, &buf.read())?,
                (Outcome::Extent { len, hole: true }, Pending::Status(offset)) => {
                    self.model.check(offset, &vec![0; len as usize])?
                }
                (_, Pending::Status(_)) => {}
            }
        }
        Ok(())
    }

    fn misbehave(&mut self) {
        let Some(victim) = self.victim(&self.suspects.clone()) else { return };
        self.suspects.insert(victim);
        let disk = &self.set.disks[&victim];
        let offsets = disk.written_offsets();
        let mut places = |count: usize| {
            (0..count.min(offsets.len()))
                .map(|_| self.rng.pick(&offsets) + self.rng.range(0..8) * 512)
                .collect::<Vec<_>>()
        };
        let places = places(20);
        // Without checksums, nothing is promised about disks that lie.
        match self.rng.below(if self.set.layout.checksums { 10 } else { 6 }) {
            0 => disk.unplug(&mut self.rng),
            1 => disk.faults().hang = true,
            2 => disk.faults().fail_writes = true,
            3 => disk.faults().fail_flushes = true,
            4 => disk.faults().fail_reads = true,
            5 => disk.faults().bad_sectors.extend(places.iter().map(|offset| offset / 512)),
            6 => disk.faults().drop_one_in = self.rng.pick(&[1, 2, 10]),
            7 => disk.faults().misdirect_one_in = 5,
            _ => places.iter().for_each(|&offset| disk.poke(offset, &self.rng.next_u64().to_le_bytes())),
        }
    }

    fn administer(&mut self, boot: &mut Boot) -> Result<(), End> {
        match self.rng.below(6) {
            0 => self.mend(boot),
            1 => {
                let native = boot.native.clone();
                drop(boot.machine.runtime.spawn(async move { native.scrub().await }));
                Ok(())
            }
            2 if !self.is_changing() => self.begin_growth(boot),
            3 if !self.is_changing() => self.begin_replacement(boot),
            4 => {
                let span = self.span();
                self.in_flight
                    .push((boot.gateway.submit(Request::Purge { span }), Pending::Flush(Vec::new())));
                Ok(())
            }
            _ => self.configure(boot),
        }
    }

    fn begin_growth(&mut self, boot: &mut Boot) -> Result<(), End> {
        if self.set.layout.groups().any(|group| group.columns.len() == 1) || self.model.size() > 2 << 20 {
            return Ok(());
        }
        let mut layout = self.set.layout.clone();
        layout.generation += 1;
        let mut added = Vec::new();
        for group in layout.plexes.iter_mut().flat_map(|plex| &mut plex.groups) {
            group.growth =
                Some(Growth { from_columns: group.columns.len() as u8, generation: layout.generation });
            let member = self.set.new_member(group.rows);
            group.columns.push(vec![member]);
            added.push(member.id);
        }
        self.set.layout = layout;
        self.set.format(&added, false);
        added.into_iter().for_each(|id| boot.plug(&self.set, id));
        self.configure(boot)
    }

    fn begin_replacement(&mut self, boot: &mut Boot) -> Result<(), End> {
        let (old, mut layout) = (self.rng.pick(&self.set.ids()), self.set.layout.clone());
        for group in layout.plexes.iter_mut().flat_map(|plex| &mut plex.groups) {
            if let Some(column) = group.columns.iter_mut().find(|column| column[0].id == old) {
                column.push(self.set.new_member(group.rows));
                boot.plug(&self.set, column[1].id);
            }
        }
        self.set.layout = layout;
        self.configure(boot)
    }

    /// Brings every member back in working order, and finishes what is under way.
    fn mend(&mut self, boot: &mut Boot) -> Result<(), End> {
        self.drain(boot, 0)?;
        for id in self.set.ids() {
            *self.set.disks[&id].faults() = Faults::default();
            if boot.devices.get(&id).is_none_or(|device| device.is_gone()) {
                boot.plug(&self.set, id);
            }
        }
        self.configure(boot)?;
        boot.settle()?;
        boot.scrub()?;
        let status = boot.native.status();
        if status.members.iter().any(|member| member.state != MemberState::Current)
            || status.unrecoverable > 0
        {
            return Err(format!("not whole after a scrub: {status:?}").into());
        }
        self.suspects.clear();
        if self.is_changing() {
            let layout = &mut self.set.layout;
            layout.generation += u64::from(status.growth_finished);
            for group in layout.plexes.iter_mut().flat_map(|plex| &mut plex.groups) {
                assert!(group.growth.take().is_none() || status.growth_finished);
                group.columns.iter_mut().for_each(|column| drop(column.drain(..column.len() - 1)));
            }
            layout.size_bytes = layout.plexes.iter().map(Plex::capacity).min().unwrap();
            self.model.grow(layout.size_bytes);
            self.configure(boot)?;
        }
        Ok(())
    }

    /// Once mended, every copy and every parity must tell the same story.
    fn converge(&mut self) -> Result<(), End> {
        let mut boot = self.set.power_on();
        self.mend(&mut boot)?;
        let whole = self.check_everything(&boot)?;
        boot.stop();
        for _ in 0..2 * self.tolerance {
            let absent: Vec<u64> = (0..self.tolerance).map(|_| self.rng.pick(&self.set.ids()).0).collect();
            let boot = self.set.boot_without(&absent);
            if self.check_everything(&boot)? != whole {
                return Err(format!("other bytes without members {absent:?}").into());
            }
        }
        Ok(())
    }
}

fn holds_plain_text(disk: &SimDisk) -> bool {
    disk.written_offsets()
        .into_iter()
        .any(|offset| disk.peek(offset, 4096).chunks(512).any(Model::is_written_sector))
}

#[test]
fn encryption_breaks_no_promise_and_no_plain_text_reaches_a_member() {
    let mut plain = Life::new(0, None);
    plain.live().unwrap();
    assert!(plain.set.disks.values().any(holds_plain_text), "the search finds nothing");
    seeds(40, |seed| {
        let mut life = Life::new(seed, None);
        life.set.encrypted = true;
        life.live().unwrap();
        drop(life);
        assert!(pools_are_whole(), "a buffer leaked");
    });
}

#[test]
fn two_thousand_power_cuts_break_no_promise() {
    let lives = std::env::var("CAIRN_CUTS")
        .ok()
        .and_then(|cuts| cuts.parse().ok())
        .unwrap_or(2000u64)
        .div_ceil(CUTS_IN_A_LIFE);
    seeds(lives, |seed| {
        let mut life = Life::new(seed, None);
        if let Err(violation) = life.live() {
            panic!("{violation}\nsuspects {:?} in {:?}", life.suspects, life.set.layout);
        }
        drop(life);
        assert!(pools_are_whole(), "a buffer leaked");
    });
}

#[test]
fn a_record_that_surfaces_after_a_recovery_reaches_every_member() {
    for seed in [6245, 10115, 26655, 41936, 147_214] {
        assert_eq!(Life::new(seed, None).live(), Ok(()));
    }
}

#[test]
fn the_simulator_notices_each_rule_that_is_removed() {
    use Rule::*;
    let rules = [
        FlushRowsBeforeRecord,
        FlushRecordBeforeAnswer,
        LogOnEnoughMembers,
        FlushMapBeforeRoot,
        FlushRootBeforeReuse,
        MarkStaleBeforeWrite,
        ProposeBeforeConfirm,
        CheckLastPayload,
        CopyLastRecordBeforeReplay,
        SkipRevokedPayload,
        WriteWholeRowsElsewhere,
    ];
    for rule in rules {
        let caught = (0..3000)
            .find_map(|seed| Life::new(seed, Some(rule)).live().err().map(|violation| (seed, violation)));
        let (seed, violation) = caught.unwrap_or_else(|| panic!("nothing went wrong without {rule:?}"));
        println!("without {rule:?}, seed {seed}: {violation:.100}");
    }
}
