//! Making the views. Nothing here waits.

use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;

use cairn_block::DiskInfo;
use cairn_engine::Discipline;
use cairn_native::{Job, JobKind, MemberErrors, MemberId, MemberState, Reason, State, Status};

use crate::disk::{Disk, Standing};
use crate::label::record::DriveId;
use crate::shape::{Column, Role, Shape, Subdisk, height, organisation};
use crate::space::{Slack, Space};
use crate::volume::{Volume, member_state};
use crate::{
    DiskState, DiskView, Error, Manager, Organisation, PartState, PlexView, Published, Result, SubdiskView,
    Tier, VolumeState, VolumeView,
};

impl Manager {
    /// The disks that are here, and then the drives that are missing.
    pub fn disks(&self) -> Vec<DiskView> {
        let disks = self.all_disks();
        let present = disks.iter().filter(|disk| !disk.node.is_gone()).map(|disk| self.disk_view(disk));
        present.chain(self.missing_drives().into_iter().map(|drive| self.missing_view(drive))).collect()
    }

    pub fn disk(&self, name: &str) -> Result<DiskView> {
        match self.find_disk(name) {
            Ok(disk) => Ok(self.disk_view(&disk)),
            Err(error @ Error::MissingDrive(_)) => {
                self.missing_named(name).map(|drive| self.missing_view(drive)).ok_or(error)
            }
            Err(error) => Err(error),
        }
    }

    /// The native and published volumes, by name.
    pub fn volumes(&self) -> Vec<VolumeView> {
        let mut views: Vec<VolumeView> = self
            .all_volumes()
            .iter()
            .filter(|volume| volume.parent.is_none())
            .map(|volume| self.volume_view(volume))
            .collect();
        views.extend(
            self.0.published.borrow().iter().map(|volume| self.with_foreign_counts(published_view(volume))),
        );
        views.sort_by(|one, other| one.name.cmp(&other.name));
        views
    }

    pub fn volume(&self, name: &str) -> Result<VolumeView> {
        self.volume_by_id(self.volume_id(name)?).ok_or_else(|| Error::NoSuchVolume(name.into()))
    }

    /// Companions too.
    pub fn volume_by_id(&self, id: crate::VolumeId) -> Option<VolumeView> {
        self.by_id(id)
            .map(|volume| self.volume_view(&volume))
            .or_else(|| self.published(id).map(|volume| self.with_foreign_counts(published_view(&volume))))
    }

    /// The volumes that a drive's label grants space to.
    fn tenants(&self, drive: DriveId) -> Vec<(alloc::rc::Rc<Volume>, Vec<MemberId>)> {
        let database = self.database();
        let shapes = database.shapes().filter(|shape| shape.touches(drive));
        shapes.filter_map(|shape| Some((self.by_id(shape.layout.id)?, shape.members_on(drive)))).collect()
    }

    pub(crate) fn volumes_on(&self, drive: DriveId) -> Vec<String> {
        let mut names: Vec<String> = self.tenants(drive).iter().map(|(volume, _)| volume.name()).collect();
        names.sort();
        names
    }

    pub(crate) fn disk_state(&self, disk: &Disk) -> DiskState {
        match disk.standing.get() {
            _ if disk.claimed_by.borrow().is_some() => DiskState::Claimed,
            _ if disk.is_boot_medium() => DiskState::Boot,
            Standing::Scanning | Standing::Arrived => DiskState::Scanning,
            Standing::Clone | Standing::Diverged => DiskState::Clone,
            Standing::Newer(_) => DiskState::Newer,
            Standing::Wreckage | Standing::Unreadable => DiskState::Unreadable,
            Standing::Unlabelled if disk.probe.borrow().signatures().is_empty() => DiskState::Blank,
            Standing::Unlabelled | Standing::Overwritten => DiskState::Foreign,
            Standing::Drive => {
                let drive = disk.label().drive;
                let (failed, spare) = self
                    .database()
                    .drive(drive)
                    .map_or((false, false), |record| (record.failed, record.spare));
                let is_out = |(volume, members): &(alloc::rc::Rc<Volume>, Vec<MemberId>)| {
                    let status = volume.native.status();
                    members.iter().any(|&member| self.is_put_out(volume, &status, member, disk))
                };
                let is_empty = disk.label().claims.is_empty();
                match () {
                    () if failed || disk.label_error.get().is_some() => DiskState::Failed,
                    () if disk.faulted.get() && (is_empty || self.tenants(drive).iter().any(is_out)) => {
                        DiskState::Failed
                    }
                    () if !is_empty => DiskState::Online,
                    () if spare => DiskState::Spare,
                    () => DiskState::Free,
                }
            }
        }
    }

    fn is_put_out(&self, volume: &Volume, status: &Status, member: MemberId, disk: &Disk) -> bool {
        match member_state(status, member) {
            MemberState::Failed => true,
            MemberState::Missing => volume.put_out.borrow().contains(&(member, disk.number)),
            _ => false,
        }
    }

    /// Completes the sentence "It holds". Empty for a blank disk.
    pub(crate) fn contents(&self, disk: &Disk) -> String {
        let drive = disk.label().drive;
        match disk.standing.get() {
            Standing::Scanning | Standing::Arrived => String::new(),
            Standing::Drive => match self.volumes_on(drive) {
                volumes if volumes.is_empty() => "an empty Cairn drive".into(),
                volumes => format!("Cairn volume {}", volumes.join(", ")),
            },
            Standing::Clone => format!("a copy of Cairn {}", self.drive_title(drive)),
            Standing::Diverged => {
                format!("another version of Cairn volume {}", self.diverged_volumes(disk).join(", "))
            }
            Standing::Overwritten => format!("{}, written over a Cairn drive", disk.signatures()),
            Standing::Unlabelled => disk.signatures(),
            Standing::Newer(version) => format!("the label of a newer Cairn, in format version {version}"),
            Standing::Wreckage => "a Cairn label of which no copy is intact".into(),
            Standing::Unreadable => "sectors that cannot be read".into(),
        }
    }

    fn disk_view(&self, disk: &Disk) -> DiskView {
        let (drive, state, mut errors) =
            (self.drive_of(disk), self.disk_state(disk), MemberErrors::default());
        for (volume, members) in drive.map(|drive| self.tenants(drive)).unwrap_or_default() {
            for member in volume.native.status().members.iter().filter(|member| members.contains(&member.id))
            {
                errors.read += member.errors.read;
                errors.checksum += member.errors.checksum;
                errors.write += member.errors.write;
            }
        }
        let has_space = disk.can_hold_label()
            && matches!(state, DiskState::Blank | DiskState::Free | DiskState::Online | DiskState::Spare);
        DiskView {
            name: disk.name.clone(),
            drive: drive.map(|drive| self.drive_name(drive)),
            state,
            info: disk.info().clone(),
            paths: disk
                .paths
                .as_ref()
                .map_or_else(|| [disk.info().location.clone()].into(), |paths| paths.locations()),
            contents: disk.claimed_by.borrow().clone().unwrap_or_else(|| self.contents(disk)),
            free_bytes: if has_space {
                Space::new(disk.info().size_bytes, &disk.label().claims).free_bytes(Slack::Leave)
            } else {
                0
            },
            volumes: drive.map(|drive| self.volumes_on(drive)).unwrap_or_default(),
            health: disk.drive.health(),
            stats: disk.drive.stats(),
            errors,
        }
    }

    fn missing_view(&self, drive: DriveId) -> DiskView {
        let describe = |record: &crate::label::record::DriveRecord| DiskInfo {
            serial: record.serial.clone(),
            size_bytes: record.size_bytes,
            remote: record.remote,
            ..DiskInfo::default()
        };
        let (paths, contents, health, stats, errors) = Default::default();
        DiskView {
            name: self.drive_name(drive),
            drive: Some(self.drive_name(drive)),
            state: DiskState::Missing,
            info: self.database().drive(drive).map(describe).unwrap_or_default(),
            paths,
            contents,
            free_bytes: 0,
            volumes: self.volumes_on(drive),
            health,
            stats,
            errors,
        }
    }

    pub(crate) fn volume_state(&self, volume: &Volume) -> VolumeState {
        let status = volume.native.status();
        let has = |state: MemberState, column: &Column<'_>| {
            column.members.iter().any(|member| member_state(&status, member.id) == state)
        };
        match self.shape(volume.id) {
            _ if volume.sides().is_some() || self.divergence(volume).is_some() => VolumeState::Conflict,
            Some(shape) if volume.is_serving() => match () {
                () if self.lacks_layer(volume, Tier::Crypt) => VolumeState::Locked,
                () if self.lacks_layer(volume, Tier::Snapshot) => VolumeState::Offline,
                () if shape.columns().any(|column| has(MemberState::Rebuilding, &column)) => {
                    VolumeState::Rebuilding
                }
                () if shape.columns().all(|column| has(MemberState::Current, &column)) => VolumeState::Online,
                () => VolumeState::Degraded,
            },
            _ => VolumeState::Offline,
        }
    }

    fn side_names(&self, volume: &Volume) -> Vec<Vec<String>> {
        let Some((shape, sides)) = self.shape(volume.id).zip(volume.sides()) else { return Vec::new() };
        let name = |subdisk: &Subdisk| {
            self.holder(subdisk.drive)
                .map_or_else(|| self.drive_name(subdisk.drive), |disk| disk.name.clone())
        };
        sides
            .iter()
            .map(|side| {
                shape.subdisks.iter().filter(|subdisk| side.contains(&subdisk.member)).map(name).collect()
            })
            .collect()
    }

    /// Why a volume does not serve, and what to do about it.
    pub(crate) fn detail(&self, volume: &Volume) -> String {
        let name = volume.name();
        let Some(shape) = self.shape(volume.id) else {
            return "none of its drives is here; reconnect them, or delete it".into();
        };
        if let Some(divergence) = self.divergence(volume) {
            return divergence;
        }
        if volume.sides().is_some() {
            let sides: Vec<String> = self.side_names(volume).iter().map(|side| side.join("+")).collect();
            return format!(
                "{} were written to separately; read a side with `volume inspect {name} DISK`, and keep one with `volume resolve {name} DISK`",
                sides.join(" and ")
            );
        }
        match volume.native.state() {
            State::Stopped => format!("it is stopped; run `volume start {name}`"),
            State::Offline(Reason::TooFewMembers) => {
                let status = volume.native.status();
                let lacking = shape.subdisks.iter().filter(|subdisk| {
                    subdisk.role != Role::Retired
                        && member_state(&status, subdisk.member) != MemberState::Current
                });
                let mut titles: Vec<String> =
                    lacking.map(|subdisk| self.drive_title(subdisk.drive)).collect();
                titles.dedup();
                titles.truncate(4);
                format!(
                    "too few members are here and up to date; check {} and run `disk rescan`",
                    if titles.is_empty() { "its disks".into() } else { titles.join(", ") }
                )
            }
            State::Offline(reason) => reason.to_string(),
            _ if !self.lacks_layer(volume, Tier::Crypt) && self.lacks_layer(volume, Tier::Snapshot) => {
                "its snapshots have not been opened".into()
            }
            _ => String::new(),
        }
    }

    /// A job lasts until the labels record its outcome.
    pub(crate) fn job(&self, volume: &Volume) -> Option<Job> {
        let (status, shape) = (volume.native.status(), self.shape(volume.id)?);
        let is_ending = |column: Column<'_>| {
            shape.active(&column).count() > 1
                && member_state(&status, shape.heir(&column).member) == MemberState::Current
        };
        let kind = if shape.is_growing() {
            Some(JobKind::Growth)
        } else {
            shape.columns().any(is_ending).then_some(JobKind::Rebuild)
        };
        status.job.or(kind.filter(|_| volume.is_running()).map(|kind| Job {
            kind,
            done: 1,
            total: 1,
            remaining: None,
        }))
    }

    fn volume_view(&self, volume: &Volume) -> VolumeView {
        let (status, shape, record) =
            (volume.native.status(), self.shape(volume.id), self.record(volume).ok());
        let remembered = || {
            self.database()
                .roster(self.0.site.get())
                .find(|entry| entry.id == volume.id)
                .map(|entry| entry.size_bytes)
        };
        let plexes = |shape: &Shape| {
            (0..shape.layout.plexes.len())
                .map(|number| self.plex_view(volume, &status, shape, number))
                .collect()
        };
        VolumeView {
            name: volume.name(),
            id: volume.id,
            kind: "native",
            level: shape.as_ref().map_or("unknown", |shape| shape.level()).into(),
            size_bytes: shape.as_ref().map(|shape| shape.layout.size_bytes).or_else(remembered).unwrap_or(0),
            state: self.volume_state(volume),
            detail: self.detail(volume),
            stopped: record.as_ref().is_some_and(|record| record.stopped),
            read_only: volume.inspection.borrow().is_some(),
            checksums: shape.as_ref().is_none_or(|shape| shape.layout.checksums),
            encrypted: self.needs_layer(volume, Tier::Crypt),
            plexes: shape.as_deref().map(plexes).unwrap_or_default(),
            sides: self.side_names(volume),
            job: self.family(volume.id).iter().find_map(|member| self.job(member)),
            repaired: status.repaired,
            unrecoverable: status.unrecoverable,
            lost: status.lost.clone(),
            scrub_every_days: record.as_ref().map_or(0, |record| record.scrub_every_days),
            scrubbed_at: record.and_then(|record| record.scrubbed_at),
            stats: volume.gateway.stats(),
        }
    }

    fn part_state(&self, volume: &Volume, status: &Status, subdisk: &Subdisk) -> PartState {
        let Some(disk) = self.holder(subdisk.drive) else { return PartState::Missing };
        match member_state(status, subdisk.member) {
            _ if self.database().drive(subdisk.drive).is_some_and(|record| record.failed) => {
                PartState::Failed
            }
            _ if !volume.is_started() => PartState::Stopped,
            _ if self.is_put_out(volume, status, subdisk.member, &disk) => PartState::Failed,
            MemberState::Current => PartState::Online,
            MemberState::Rebuilding => PartState::Rebuilding,
            _ => PartState::Stale,
        }
    }

    fn plex_view(&self, volume: &Volume, status: &Status, shape: &Shape, number: usize) -> PlexView {
        let (name, plex) = (volume.name(), &shape.layout.plexes[number]);
        let (mut subdisks, mut columns) = (Vec::new(), Vec::new());
        for column in shape.columns().filter(|column| column.plex == number) {
            let first = subdisks.len();
            subdisks.extend(shape.active(&column).enumerate().map(|(place, subdisk)| {
                SubdiskView {
                    name: shape.subdisk_name(&name, &column),
                    drive: self.drive_name(subdisk.drive),
                    disk: self.holder(subdisk.drive).map(|disk| disk.name.clone()),
                    serial: self
                        .database()
                        .drive(subdisk.drive)
                        .map(|record| record.serial.clone())
                        .unwrap_or_default(),
                    size_bytes: height(column.group),
                    extents: subdisk.extents.iter().map(|extent| extent.span).collect(),
                    state: self.part_state(volume, status, subdisk),
                    is_replacement: place > 0,
                    errors: status
                        .members
                        .iter()
                        .find(|member| member.id == subdisk.member)
                        .map(|member| member.errors)
                        .unwrap_or_default(),
                }
            }));
            columns.push(
                subdisks[first..].iter().map(|subdisk| subdisk.state).min().unwrap_or(PartState::Missing),
            );
        }
        let mut rest = &columns[..];
        let groups = plex.groups.iter().map(|group| {
            let own = rest.split_off(..group.columns.len()).unwrap_or_default();
            let worst = own.iter().copied().max().unwrap_or(PartState::Missing);
            match own.iter().filter(|state| !matches!(state, PartState::Online | PartState::Stopped)).count()
            {
                0 => worst,
                lost if lost <= group.level.parity_columns() && worst != PartState::Rebuilding => {
                    PartState::Degraded
                }
                _ => worst,
            }
        });
        let organisation = organisation(plex);
        PlexView {
            name: shape.plex_name(&name, number),
            organisation,
            strip_bytes: (organisation != Organisation::Concat).then_some(plex.groups[0].strip_bytes),
            size_bytes: plex.capacity(),
            state: groups.max().unwrap_or(PartState::Missing),
            subdisks,
        }
    }
}

fn published_view(volume: &Published) -> VolumeView {
    let (detail, plexes, sides, lost) = Default::default();
    VolumeView {
        name: volume.name.clone(),
        id: volume.id,
        kind: volume.kind,
        level: volume.level.clone(),
        size_bytes: Discipline::size(&volume.gateway),
        state: volume.state,
        detail,
        stopped: false,
        read_only: volume.read_only,
        checksums: false,
        encrypted: false,
        plexes,
        sides,
        job: None,
        repaired: 0,
        unrecoverable: 0,
        lost,
        scrub_every_days: 0,
        scrubbed_at: None,
        stats: volume.gateway.stats(),
    }
}
