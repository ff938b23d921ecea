//! One export's state on the LAN.

use alloc::format;
use alloc::vec::Vec;
use core::time::Duration;

use cairn_block::{Allow, Export, Instant, Mac, Protocol, SECTOR};
use cairn_stream::Counters;

use super::batch::Batch;
use super::identify::Identity;
use super::manage::{self, Answer};
use super::wire::{AoeError, command, config};
use super::{Link, aligned_sectors};
use crate::Event;
use crate::event::Events;

const MAX_PEERS: usize = 64;
/// Linux asks for the config string once a minute, however idle it is.
const PEER_LIFETIME: Duration = Duration::from_secs(180);

/// Two targets with one address look to a client like two paths to one disk, and it would spread
/// its writes over both. So a target asks the LAN before it first speaks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// A query is to be sent at this time.
    Unproven {
        ask_at: Instant,
    },
    Asking {
        until: Instant,
    },
    Serving,
}

pub struct Peer {
    pub mac: Mac,
    pub since: Instant,
    seen: Instant,
    pub counters: Counters,
}

pub struct Target {
    pub address: (u16, u8),
    pub export: Export,
    pub standing: Standing,
    /// The other target with this address, once it has been reported.
    pub rival: Option<Mac>,
    pub holders: Vec<Mac>,
    /// The batch that the next frame may join, and when its last frame came.
    pub open: Option<(Batch, Instant)>,
    /// The buffer memory of its batches at the volume.
    pub busy_bytes: usize,
    /// The export's config string and allow list, with what clients have changed since.
    config: Vec<u8>,
    allow: Vec<Allow>,
    peers: Vec<Peer>,
}

/// An AoE export's address and config string.
pub fn facts(export: &Export) -> Option<((u16, u8), &[u8])> {
    match &export.protocol {
        Protocol::Aoe { shelf, slot, config, .. } => Some(((*shelf, *slot), config)),
        _ => None,
    }
}

impl Target {
    pub fn new(export: &Export) -> Option<Self> {
        let (address, config) = facts(export)?;
        Some(Self {
            address,
            export: export.clone(),
            standing: Standing::Unproven { ask_at: Instant::ZERO },
            rival: None,
            holders: Vec::new(),
            open: None,
            busy_bytes: 0,
            config: config.to_vec(),
            allow: export.allow.clone(),
            peers: Vec::new(),
        })
    }

    /// Takes new settings. A client's change that has not been saved yet is not undone.
    pub fn update(&mut self, export: &Export) {
        if let Some((_, config)) = facts(export).filter(|&new| Some(new) != facts(&self.export)) {
            self.config = config.to_vec();
        }
        if export.allow != self.export.allow {
            self.allow = export.allow.clone();
        }
        self.export = export.clone();
    }

    #[inline]
    pub fn admits(&self, sender: Mac) -> bool {
        Allow::admits_mac(&self.allow, sender)
    }

    fn mask(&self) -> Vec<Mac> {
        let macs = self.allow.iter().filter_map(|entry| match entry {
            Allow::Mac(mac) => Some(*mac),
            Allow::Prefix { .. } => None,
        });
        macs.collect()
    }

    /// Who may hear that the target exists.
    pub fn audience(&self) -> Vec<Mac> {
        if self.allow.is_empty() { Vec::from([Mac::BROADCAST]) } else { self.mask() }
    }

    fn advertised_sectors(&self, link: Link) -> u8 {
        let cap = match self.export.protocol {
            Protocol::Aoe { max_sectors: Some(cap), .. } => cap,
            _ => u8::MAX,
        };
        aligned_sectors(link.frame_sectors().min(cap))
    }

    pub fn announcement(&self, link: Link) -> Vec<u8> {
        manage::config_body(&self.config, self.advertised_sectors(link), config::READ)
    }

    pub fn identity(&self) -> Identity {
        // Twenty digits hold ten bytes, and identifiers may differ in any of their sixteen.
        let (id, bits) = (u128::from_be_bytes(self.export.id), 80);
        Identity {
            serial: format!("{:020x}", (id ^ id >> bits) & ((1 << bits) - 1)),
            model: format!("Cairn {}", self.export.name),
            sectors: self.export.volume.size() / SECTOR as u64,
        }
    }

    /// Answers any command but ATA. `None` means silence.
    pub fn manage(
        &mut self,
        command: u8,
        sender: Mac,
        body: &[u8],
        link: Link,
        events: &mut Events,
    ) -> Option<Answer> {
        let export = self.export.name.clone();
        match command {
            command::CONFIG => {
                let (before, sectors) = (self.config.clone(), self.advertised_sectors(link));
                let answer = manage::handle_config(&mut self.config, sectors, body);
                if self.config != before {
                    events.push(Event::AoeConfigChanged { export, config: self.config.clone() });
                }
                answer
            }
            command::MASK => {
                let mut macs = self.mask();
                let answer = manage::handle_mask(&mut macs, body);
                if macs != self.mask() {
                    self.allow.retain(|entry| !matches!(entry, Allow::Mac(_)));
                    self.allow.extend(macs.iter().copied().map(Allow::Mac));
                    events.push(Event::AoeMaskChanged { export, macs });
                }
                Some(answer)
            }
            command::RESERVE => Some(manage::handle_reserve(&mut self.holders, sender, body)),
            _ => Some(Answer::refusal(AoeError::UnknownCommand)),
        }
    }

    /// Keeps a known client in the list.
    pub fn heard_from(&mut self, mac: Mac, now: Instant) {
        self.peers.iter_mut().filter(|peer| peer.mac == mac).for_each(|peer| peer.seen = now);
    }

    /// The counters of a client, which takes the place of the longest silent if the list is full.
    #[inline]
    pub fn counters(&mut self, mac: Mac, now: Instant) -> &mut Counters {
        let index = self.peers.iter().position(|peer| peer.mac == mac).unwrap_or_else(|| {
            if self.peers.len() == MAX_PEERS {
                self.peers.sort_unstable_by_key(|peer| core::cmp::Reverse(peer.seen));
                self.peers.pop();
            }
            self.peers.push(Peer { mac, since: now, seen: now, counters: Counters::default() });
            self.peers.len() - 1
        });
        self.peers[index].seen = now;
        &mut self.peers[index].counters
    }

    pub fn peers(&self, now: Instant) -> impl Iterator<Item = &Peer> {
        self.peers.iter().filter(move |peer| now - peer.seen < PEER_LIFETIME)
    }
}
