//! The AoE initiator of one remote member: discovery, and the choice among paths.
//!
//! Only one path carries commands at a time. Were frames spread over several, a late copy of a
//! write on one could land after a newer write on another.

use alloc::string::ToString;
use alloc::vec;
use alloc::vec::Vec;
use core::time::Duration;

use cairn_block::{BLOCK, DiskInfo, Instant, MAX_TRANSFER, Mac, SECTOR};
use zerocopy::{FromBytes, FromZeros, IntoBytes};

use super::aoe_session::{Route, Session};
use super::disk::Channel;
use super::{Change, MAX_SEGMENTS, Remote};
use crate::aoe::identify::Identity;
use crate::aoe::wire::{self, ANNOUNCEMENT_TAG, AtaHeader, ConfigHeader, Header, ata, command};
use crate::aoe::{Link, aligned_sectors};
use crate::stack::{Port, Wire};
use crate::{NicId, earliest};

const MAX_PATHS: usize = 8;
const MAX_WINDOW: u16 = 64;
const QUERY_INTERVAL: Duration = Duration::from_millis(250);
/// A path that has been silent this long, while another answers, has failed.
const PATH_SILENCE: Duration = Duration::from_millis(1500);
/// A path heard from this lately shows that the target has not been away.
const PATH_ALIVE: Duration = Duration::from_secs(1);
/// A target that has been silent this long on every path may have restarted, and lost its cache.
const TARGET_SILENCE: Duration = Duration::from_secs(5);
const QUERY_TAG: u32 = 1;
/// The tag of an IDENTIFY is this plus the number of sectors to which it was padded.
const IDENTIFY_TAG: u32 = 0x100;
/// What fits in any Ethernet frame, and what a target that states no count takes.
const SMALL_SECTORS: u8 = 2;

/// One of our NICs and one of the target's.
struct Path {
    nic: NicId,
    mac: Mac,
    heard: Instant,
    window: usize,
    offered_sectors: u8,
    /// What answered IDENTIFY here, and the largest frame that it has been seen to receive.
    proven: Option<(Identity, u8)>,
    identify_due: bool,
}

struct Active {
    session: Session,
    identity: Identity,
    path: (NicId, Mac),
}

pub struct AoeClient {
    address: (u16, u8),
    links: Vec<Link>,
    paths: Vec<Path>,
    active: Option<Active>,
    query_at: Instant,
    /// Something has happened that may change the choice of path.
    needs_review: bool,
    seed: u32,
    /// For the owner to take.
    pub changes: Vec<Change>,
}

impl AoeClient {
    pub fn new(address: (u16, u8), links: &[Link], seed: u32) -> Self {
        Self {
            address,
            links: links.to_vec(),
            paths: Vec::new(),
            active: None,
            query_at: Instant::ZERO,
            needs_review: false,
            seed,
            changes: Vec::new(),
        }
    }

    pub fn set_links(&mut self, links: &[Link]) {
        self.paths.retain(|path| links[path.nic.index()] == self.links[path.nic.index()]);
        self.links = links.to_vec();
        (self.needs_review, self.query_at) = (true, Instant::ZERO);
    }

    /// The paths that lead to the disk in use.
    pub fn path_count(&self) -> usize {
        self.active
            .as_ref()
            .map_or(0, |active| self.paths.iter().filter(|path| path.leads_to(&active.identity)).count())
    }

    pub fn handle_frame(&mut self, nic: NicId, frame: &[u8], now: Instant) {
        let Ok((header, body)) = Header::ref_from_prefix(frame) else { return };
        let mac = Mac(header.source);
        let is_own = self.links.iter().any(|link| link.mac == mac);
        if header.address() != self.address
            || header.version_flags & wire::VERSION_MASK != wire::VERSION
            || is_own
        {
            return;
        }
        if header.command == command::CONFIG {
            return self.handle_config(nic, header, body, now);
        }
        let Some(path) = self.paths.iter_mut().find(|path| (path.nic, path.mac) == (nic, mac)) else {
            return;
        };
        path.heard = now;
        if let Some(Ok(sectors)) = header.tag.get().checked_sub(IDENTIFY_TAG).map(u8::try_from) {
            let data = AtaHeader::ref_from_prefix(body)
                .ok()
                .filter(|(ata, _)| ata.command & ata::STATUS_FAILED == 0);
            if let Some(identity) = data.and_then(|(_, data)| Identity::parse(data.first_chunk()?)) {
                let known = path.proven.as_ref().map_or(1, |&(_, known)| known);
                path.proven = Some((identity, sectors.min(path.offered_sectors).max(known)));
                self.needs_review = true;
            }
        } else if let Some(active) = self.active.as_mut().filter(|active| active.path == (nic, mac)) {
            active.session.handle_response(header, body, now);
        }
    }

    fn handle_config(&mut self, nic: NicId, header: &Header, body: &[u8], now: Instant) {
        let Ok((config, _)) = ConfigHeader::ref_from_prefix(body) else { return };
        let mac = Mac(header.source);
        if header.tag == ANNOUNCEMENT_TAG {
            self.handle_announcement(nic, mac, now);
        }
        let stated = if config.sectors == 0 { SMALL_SECTORS } else { config.sectors };
        let offered_sectors = aligned_sectors(stated.min(self.links[nic.index()].frame_sectors()));
        let window = config.buffers.get().clamp(1, MAX_WINDOW).into();
        match self.paths.iter().position(|path| (path.nic, path.mac) == (nic, mac)) {
            Some(index) => {
                let path = &mut self.paths[index];
                (path.heard, path.window, path.offered_sectors) = (now, window, offered_sectors);
                path.identify_due = path.proven.is_none();
            }
            None if self.paths.len() < MAX_PATHS => {
                self.paths.push(Path {
                    nic,
                    mac,
                    heard: now,
                    window,
                    offered_sectors,
                    proven: None,
                    identify_due: true,
                });
            }
            None => {}
        }
        self.needs_review = true;
    }

    /// A target announces itself when it starts, and on a link that has come back. It is the second
    /// only if this path had failed while another has carried on until now.
    fn handle_announcement(&mut self, nic: NicId, mac: Mac, now: Instant) {
        let heard_within = |here: bool, limit: Duration, disk: &Identity| {
            let mut paths = self.paths.iter().filter(|path| ((path.nic, path.mac) == (nic, mac)) == here);
            paths.any(|path| path.leads_to(disk) && now - path.heard < limit)
        };
        if let Some(Active { identity, .. }) = &self.active
            && (heard_within(true, PATH_SILENCE, identity) || !heard_within(false, PATH_ALIVE, identity))
        {
            self.give_up("the target restarted");
        }
        self.paths.retain(|path| (path.nic, path.mac) != (nic, mac));
    }

    fn give_up(&mut self, why: &'static str) {
        self.active = None;
        self.paths.clear();
        self.changes.push(Change::Down(why));
    }

    /// Says whether it did anything.
    pub fn poll(&mut self, ports: &mut [Port], now: Instant) -> bool {
        let query = now >= self.query_at;
        let mut worked = core::mem::take(&mut self.needs_review) || query;
        if worked {
            self.review(now);
            self.discover(ports, query, now);
        }
        if let Some(Active { session, path: (nic, mac), .. }) = &mut self.active
            && let Some(path) = self.paths.iter().find(|path| (path.nic, path.mac) == (*nic, *mac))
            && let Some((_, sectors)) = path.proven
        {
            let (from, sectors) = (self.links[nic.index()].mac, sectors.min(path.offered_sectors));
            let route = Route { from, to: *mac, address: self.address, sectors, window: path.window };
            worked |= session.transmit(route, &mut ports[nic.index()].wire, now);
        }
        worked
    }

    fn discover(&mut self, ports: &mut [Port], query: bool, now: Instant) {
        if query {
            self.query_at = now + QUERY_INTERVAL;
            for (link, port) in self.links.iter().zip(&mut *ports) {
                let header =
                    Header::request(link.mac, Mac::BROADCAST, self.address, command::CONFIG, QUERY_TAG);
                if port.wire.has_room() {
                    wire::send(&mut port.wire, header.as_bytes(), ConfigHeader::new_zeroed().as_bytes());
                }
            }
        }
        for path in self.paths.iter_mut().filter(|path| path.identify_due) {
            path.identify_due = false;
            path.identify(self.links[path.nic.index()].mac, self.address, &mut ports[path.nic.index()].wire);
        }
    }

    fn review(&mut self, now: Instant) {
        self.paths.retain(|path| now - path.heard < TARGET_SILENCE);
        let Some(active) = &mut self.active else { return self.connect(now) };
        let usable = || self.paths.iter().filter(|path| path.leads_to(&active.identity));
        let Some(best) = usable().max_by_key(|path| path.heard) else {
            return self.give_up("the target does not answer");
        };
        if active.session.channel.overdue_at().is_some_and(|due| now >= due) {
            return self.give_up("a command took too long");
        }
        let current = usable().find(|path| (path.nic, path.mac) == active.path);
        if current.is_none_or(|path| best.heard - path.heard >= PATH_SILENCE) {
            active.path = (best.nic, best.mac);
            active.session.change_path();
            self.changes.push(Change::Failover(best.nic, best.mac));
        }
    }

    fn connect(&mut self, now: Instant) {
        let Some((path, (identity, _))) =
            self.paths.iter().find_map(|path| Some((path, path.proven.clone()?)))
        else {
            return;
        };
        let (shelf, slot) = self.address;
        let location = Remote::Aoe { shelf, slot }.to_string();
        let (channel, disk) = Channel::open(DiskInfo {
            bus: "aoe",
            model: identity.model.clone(),
            serial: if identity.serial.is_empty() { location.clone() } else { identity.serial.clone() },
            location,
            unique_id: Vec::new(),
            size_bytes: identity.sectors * SECTOR as u64,
            logical_sector_bytes: SECTOR as u32,
            physical_sector_bytes: BLOCK as u32,
            max_transfer_bytes: MAX_TRANSFER as u32 / 4,
            max_segments: MAX_SEGMENTS,
            remote: true,
            ..DiskInfo::default()
        });
        let session = Session::new(channel, self.seed ^ now.as_micros() as u32);
        self.active = Some(Active { session, identity, path: (path.nic, path.mac) });
        self.changes.push(Change::Up(disk));
    }

    /// `ring_full` says that a NIC had no room, so that there is no point in trying at once.
    pub fn deadline(&self, ring_full: bool) -> Option<Instant> {
        let sending = self.active.as_ref().filter(|_| !ring_full).and_then(|Active { session, .. }| {
            if session.has_work_to_send() { Some(Instant::ZERO) } else { session.timeout_at() }
        });
        earliest(Some(self.query_at), sending)
    }
}

impl Path {
    /// A disk that has grown since is still the same disk.
    fn leads_to(&self, disk: &Identity) -> bool {
        self.proven.as_ref().is_some_and(|(found, _)| {
            (&found.serial, &found.model) == (&disk.serial, &disk.model) && found.sectors >= disk.sectors
        })
    }

    /// Sends IDENTIFY padded to the size of a full write, and again in a small frame. If only the
    /// second is answered, a switch on the way does not pass jumbo frames.
    fn identify(&self, from: Mac, address: (u16, u8), wire: &mut Wire) {
        let large = Some(self.offered_sectors).filter(|&sectors| sectors > SMALL_SECTORS);
        for sectors in large.into_iter().chain([SMALL_SECTORS]) {
            let header =
                Header::request(from, self.mac, address, command::ATA, IDENTIFY_TAG + u32::from(sectors));
            let ata = AtaHeader { sectors: 1, command: ata::IDENTIFY, ..AtaHeader::new_zeroed() };
            if wire.has_room() {
                wire::send(wire, &wire::ata_head(header, ata), &vec![0; usize::from(sectors) * SECTOR]);
            }
        }
    }
}
