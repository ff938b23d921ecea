//! Finds the target for each frame, and watches the LAN for others with the same address.

use alloc::string::ToString;
use alloc::vec;
use alloc::vec::Vec;
use core::mem;
use core::time::Duration;

use cairn_block::{BLOCK, BufPool, Export, Instant, Mac};
use cairn_stream::{Client, Counters};
use zerocopy::FromBytes;

use super::Link;
use super::io::{Arrival, Io};
use super::manage::Answer;
use super::outbox::Outbox;
use super::target::{self, Standing, Target};
use super::wire::{self, ANY_SHELF, ANY_SLOT, AoeError, ConfigHeader, Header, command};
use crate::event::Events;
use crate::stack::Wire;
use crate::{Event, NicId, earliest};

/// How long a new target listens for a rival, and how often one that found a rival asks again.
const LISTEN_TIME: Duration = Duration::from_millis(150);
const ASK_INTERVAL: Duration = Duration::from_secs(5);
/// Once a rival is known, a slow answer from it must not be taken for its absence.
const RIVAL_LISTEN_TIME: Duration = Duration::from_secs(3);
const PROBE_TAG: u32 = u32::from_be_bytes(*b"Crn?");
/// Frames that come while a target listens are kept for it, up to this many in all.
const MAX_DEFERRED: usize = 64;
/// How long a batch that ends inside a block waits for the rest of the block.
const BLOCK_WAIT: Duration = Duration::from_micros(300);

struct Deferred {
    address: (u16, u8),
    nic: NicId,
    frame: Vec<u8>,
}

pub struct AoeServer {
    /// In order of address.
    targets: Vec<Target>,
    links: Vec<Link>,
    io: Io,
    /// The targets that may have an open batch.
    gathering: Vec<usize>,
    /// A frame has come on this turn, so its neighbours may be just behind it.
    receiving: bool,
    deferred: Vec<Deferred>,
    /// When some target's standing next changes.
    review_at: Option<Instant>,
}

impl AoeServer {
    pub fn new(pool: BufPool) -> Self {
        Self {
            targets: Vec::new(),
            links: Vec::new(),
            io: Io::new(pool),
            gathering: Vec::new(),
            receiving: false,
            deferred: Vec::new(),
            review_at: None,
        }
    }

    pub fn set_exports(&mut self, exports: &[Export]) {
        self.gathering.drain(..).for_each(|index| self.io.close_batch(&mut self.targets[index]));
        let mut old = mem::take(&mut self.targets);
        for export in exports {
            let Some((address, _)) = target::facts(export) else { continue };
            match old.iter().position(|target| (target.address, target.export.id) == (address, export.id)) {
                Some(index) => {
                    let mut target = old.swap_remove(index);
                    target.update(export);
                    self.targets.push(target);
                }
                None => self.targets.extend(Target::new(export)),
            }
        }
        self.targets.sort_by_key(|target| target.address);
        self.targets.dedup_by_key(|target| target.address);
        self.deferred.retain(|frame| old.iter().all(|gone| gone.address != frame.address));
        self.review_at = Some(Instant::ZERO);
    }

    pub fn set_links(&mut self, links: &[Link]) {
        let old = mem::replace(&mut self.links, links.to_vec());
        self.io.outboxes.resize_with(links.len(), Outbox::default);
        // While we were cut off, another target may have taken any of our addresses.
        if old.iter().all(|link| !link.up) {
            self.targets
                .iter_mut()
                .for_each(|target| target.standing = Standing::Unproven { ask_at: Instant::ZERO });
        }
        for (nic, &link) in
            links.iter().enumerate().filter(|&(nic, link)| link.up && old.get(nic) != Some(link))
        {
            for target in &self.targets {
                probe(target, link, &mut self.io.outboxes[nic]);
                if target.standing == Standing::Serving {
                    announce(target, link, &mut self.io.outboxes[nic]);
                }
            }
        }
        self.review_at = Some(Instant::ZERO);
    }

    #[inline]
    pub fn handle_frame(&mut self, nic: NicId, frame: &[u8], now: Instant, events: &mut Events) {
        let Ok((header, _)) = Header::ref_from_prefix(frame) else { return };
        let (shelf, slot) = header.address();
        let found = self.targets.binary_search_by_key(&(shelf, slot), |target| target.address);
        if self.links.iter().any(|link| link.mac.0 == header.source) {
            // Our own frame, from another of our NICs on the same LAN.
        } else if wire::is_response(frame) {
            if let Ok(index) = found {
                self.meet_rival(index, Mac(header.source), now, events);
            }
        } else if let Ok(index) = found {
            self.deliver(index, nic, frame, now, events);
        } else if shelf == ANY_SHELF || slot == ANY_SLOT {
            for index in 0..self.targets.len() {
                let address = self.targets[index].address;
                if [ANY_SHELF, address.0].contains(&shelf) && [ANY_SLOT, address.1].contains(&slot) {
                    self.deliver(index, nic, frame, now, events);
                }
            }
        }
    }

    #[inline]
    fn deliver(&mut self, index: usize, nic: NicId, frame: &[u8], now: Instant, events: &mut Events) {
        let Ok((header, body)) = Header::ref_from_prefix(frame) else { return };
        let (target, link, sender) = (&mut self.targets[index], self.links[nic.index()], Mac(header.source));
        let outbox = &mut self.io.outboxes[nic.index()];
        if outbox.is_full() {
            return;
        }
        if !target.admits(sender) {
            // Another Cairn must learn that the address is taken, and learns nothing else.
            let is_probe = header.command == command::CONFIG && header.tag == PROBE_TAG;
            if is_probe && header.address() == target.address && target.standing == Standing::Serving {
                outbox.push(header.response(link.mac, target.address), Vec::new());
            }
            return;
        }
        if target.standing != Standing::Serving {
            if target.rival.is_none() && self.deferred.len() < MAX_DEFERRED {
                self.deferred.push(Deferred { address: target.address, nic, frame: frame.to_vec() });
            }
            return;
        }
        let response = header.response(link.mac, target.address);
        let answer = if header.version_flags & wire::VERSION_MASK != wire::VERSION {
            Some(Answer::refusal(AoeError::BadVersion))
        } else if header.command == command::ATA {
            let arrival = Arrival { nic, link, response, exact: header.address() == target.address };
            self.io.handle_ata(target, arrival, body, now);
            self.receiving = true;
            if !self.gathering.contains(&index) {
                self.gathering.push(index);
            }
            return;
        } else {
            target.heard_from(sender, now);
            target.manage(header.command, sender, body, link, events)
        };
        if let Some(Answer { body, error }) = answer {
            outbox.push(error.map_or(response, |error| response.with_error(error)), body);
        }
    }

    #[cold]
    fn meet_rival(&mut self, index: usize, other: Mac, now: Instant, events: &mut Events) {
        let target = &mut self.targets[index];
        let withheld = target.standing != Standing::Serving;
        if withheld {
            target.standing = Standing::Unproven { ask_at: now + ASK_INTERVAL };
            self.deferred.retain(|frame| frame.address != target.address);
        }
        if target.rival.is_none() {
            target.rival = Some(other);
            let (export, (shelf, slot)) = (target.export.name.clone(), target.address);
            events.push(Event::AoeClash { export, shelf, slot, other, withheld });
        }
    }

    #[cold]
    fn review(&mut self, now: Instant, events: &mut Events) {
        self.review_at = None;
        if self.links.iter().all(|link| !link.up) {
            return;
        }
        for target in &mut self.targets {
            let outboxes = self.links.iter().zip(&mut self.io.outboxes).filter(|(link, _)| link.up);
            match target.standing {
                Standing::Unproven { ask_at } if now >= ask_at => {
                    outboxes.for_each(|(&link, outbox)| probe(target, link, outbox));
                    let listen_time = target.rival.map_or(LISTEN_TIME, |_| RIVAL_LISTEN_TIME);
                    target.standing = Standing::Asking { until: now + listen_time };
                }
                Standing::Asking { until } if now >= until => {
                    outboxes.for_each(|(&link, outbox)| announce(target, link, outbox));
                    target.standing = Standing::Serving;
                    if target.rival.take().is_some() {
                        events.push(Event::AoeClashOver { export: target.export.name.clone() });
                    }
                }
                _ => {}
            }
            if let Standing::Unproven { ask_at: due } | Standing::Asking { until: due } = target.standing {
                self.review_at = earliest(self.review_at, Some(due));
            }
        }
        for Deferred { address, nic, frame } in mem::take(&mut self.deferred) {
            if let Ok(index) = self.targets.binary_search_by_key(&address, |target| target.address) {
                self.deliver(index, nic, &frame, now, events);
            }
        }
    }

    /// Call after the turn's frames. Says whether it did anything.
    #[inline]
    pub fn poll(&mut self, now: Instant, events: &mut Events) -> bool {
        let mut worked = self.review_at.is_some_and(|due| now >= due);
        if worked {
            self.review(now, events);
        }
        let receiving = mem::take(&mut self.receiving);
        self.gathering.retain(|&index| {
            let target = &mut self.targets[index];
            let Some((batch, last_frame)) = &target.open else { return false };
            let is_whole = batch.span.end().is_multiple_of(BLOCK as u64);
            let waits = (receiving || !is_whole) && now < *last_frame + BLOCK_WAIT;
            if !waits {
                self.io.close_batch(target);
                worked = true;
            }
            waits
        });
        self.io.complete(&mut self.targets, now) || worked
    }

    #[inline]
    pub fn transmit(&mut self, nic: NicId, wire: &mut Wire, now: Instant) -> bool {
        self.io.outboxes[nic.index()].transmit(wire, now)
    }

    pub fn deadline(&self) -> Option<Instant> {
        let batches =
            self.gathering.iter().map(|&index| Some(self.targets[index].open.as_ref()?.1 + BLOCK_WAIT));
        batches.fold(if self.io.has_completions() { Some(Instant::ZERO) } else { self.review_at }, earliest)
    }

    pub fn clients(&self, now: Instant, clients: &mut Vec<Client>) {
        for target in &self.targets {
            clients.extend(target.peers(now).map(|peer| Client {
                protocol: "aoe",
                export: target.export.name.clone(),
                peer: peer.mac.to_string(),
                since: peer.since,
                counters: peer.counters,
            }));
        }
    }

    pub fn totals(&self) -> Counters {
        self.io.totals
    }
}

/// Asks whether anyone else has the target's address.
fn probe(target: &Target, link: Link, outbox: &mut Outbox) {
    let header = Header::request(link.mac, Mac::BROADCAST, target.address, command::CONFIG, PROBE_TAG);
    outbox.push(header, vec![0; size_of::<ConfigHeader>()]);
}

fn announce(target: &Target, link: Link, outbox: &mut Outbox) {
    for listener in target.audience() {
        let unasked =
            Header::request(listener, link.mac, target.address, command::CONFIG, wire::ANNOUNCEMENT_TAG);
        outbox.push(unasked.response(link.mac, target.address), target.announcement(link));
    }
}
