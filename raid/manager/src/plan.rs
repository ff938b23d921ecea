//! Working a change out on paper: enrolling drives, finding space, and laying out plexes.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::format;
use alloc::rc::Rc;
use alloc::string::{String, ToString};
use alloc::vec;
use alloc::vec::Vec;

use cairn_block::BLOCK;
use cairn_native::format::{ROW_BYTES, log_bytes_for, member_bytes, rows_in, spare_slots_for};
use cairn_native::{
    Devices, Group, Layout, LayoutError, Level, MAX_STRIP_BYTES, MIN_STRIP_BYTES, Member, MemberId, Plex,
};

use crate::commit::Change;
use crate::disk::{Disk, Standing};
use crate::error::within;
use crate::label::record::{DriveId, DriveRecord, Key, Value};
use crate::label::slots::MIN_DISK_BYTES;
use crate::shape::{Extent, MAX_EXTENTS, Role, Shape, Subdisk, UNGRANTED};
use crate::space::{Slack, Space};
use crate::{Error, Manager, Organisation, Result, Size, VolumeId};

pub const DEFAULT_STRIP_BYTES: u32 = 64 << 10;
/// RAID 50 and 60 move on to the next group after this much, or after a strip if that is more.
const GROUP_STRIPE_BYTES: u32 = 1 << 20;
/// How often the log and the spare area are halved to make a volume fit. It reaches their minimum.
const MAX_SQUEEZE: u32 = 7;
/// A drive with volumes and less free space than this counts as full.
const CRUMBS: u64 = 2 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Length {
    /// This much data, with the log and the map on top.
    Data(u64),
    /// As much data as fits in this much of the drive.
    Space(u64),
}

#[derive(Clone)]
pub struct SubdiskPlan {
    pub name: String,
    pub drive: DriveId,
    pub length: Length,
    /// Where it was described, for errors.
    pub line: Option<usize>,
}

#[derive(Clone)]
pub struct PlexPlan {
    pub name: String,
    pub organisation: Organisation,
    pub strip_bytes: u32,
    /// Of parity; 1 for all but RAID 50 and 60.
    pub groups: usize,
    pub subdisks: Vec<SubdiskPlan>,
    pub line: Option<usize>,
}

fn located(line: Option<usize>) -> impl Fn(Error) -> Error {
    move |error| line.into_iter().fold(error, Error::at_line)
}

pub fn strip_bytes(asked: Option<u64>) -> Result<u32> {
    let bytes = asked.unwrap_or(DEFAULT_STRIP_BYTES.into());
    let valid = u32::try_from(bytes)
        .ok()
        .filter(|bytes| bytes.is_power_of_two() && (MIN_STRIP_BYTES..=MAX_STRIP_BYTES).contains(bytes));
    valid.ok_or_else(|| {
        Error::Other(format!("a strip is a power of two from 4 KiB to 4 MiB, not {}", Size(bytes)))
    })
}

impl PlexPlan {
    pub fn new(
        organisation: Organisation,
        strip_bytes: u32,
        drives: impl IntoIterator<Item = (DriveId, Length)>,
    ) -> Self {
        let subdisks = drives.into_iter().map(|(drive, length)| SubdiskPlan {
            name: String::new(),
            drive,
            length,
            line: None,
        });
        let groups = if matches!(organisation, Organisation::Raid50 | Organisation::Raid60) { 2 } else { 1 };
        let strip_bytes =
            if organisation == Organisation::Concat { DEFAULT_STRIP_BYTES } else { strip_bytes };
        Self {
            name: String::new(),
            organisation,
            strip_bytes,
            groups,
            subdisks: subdisks.collect(),
            line: None,
        }
    }

    fn level(&self) -> Level {
        match self.organisation {
            Organisation::Concat | Organisation::Striped => Level::Raid0,
            Organisation::Raid4 => Level::Raid4,
            Organisation::Raid5 | Organisation::Raid50 => Level::Raid5,
            Organisation::Raid6 | Organisation::Raid60 => Level::Raid6,
        }
    }

    pub fn stripe_bytes(&self) -> Option<u32> {
        matches!(self.organisation, Organisation::Raid50 | Organisation::Raid60)
            .then_some(GROUP_STRIPE_BYTES.max(self.strip_bytes))
    }

    /// The subdisks in each group.
    pub fn width(&self) -> Result<usize> {
        let (organisation, found, groups) = (self.organisation, self.subdisks.len(), self.groups);
        let least = if organisation == Organisation::Striped { 2 } else { self.level().least_columns() };
        let problem = match (organisation, self.stripe_bytes()) {
            (_, None) if groups != 1 => "only raid50 and raid60 have groups".into(),
            (_, Some(_)) if groups < 2 || !found.is_multiple_of(groups) || found / groups < least => {
                format!(
                    "{organisation} takes 2 or more equal groups of at least {least} disks, not {found} disks in {groups} groups"
                )
            }
            _ if found < least => {
                format!("a {organisation} plex takes at least {least} disks or subdisks, not {found}")
            }
            (Organisation::Concat, _) => return Ok(1),
            _ => return Ok(found / groups),
        };
        Err(located(self.line)(Error::Other(problem)))
    }

    /// Gives the subdisks the least equal lengths with which the plex holds `size_bytes`.
    pub fn spread(&mut self, size_bytes: u64) -> Result<()> {
        let width = self.width()?;
        let (groups, unit) =
            ((self.subdisks.len() / width) as u64, self.stripe_bytes().map_or(ROW_BYTES, u64::from));
        let per_group = size_bytes.div_ceil(groups * unit).saturating_mul(unit);
        let strip = u64::from(self.strip_bytes).max(ROW_BYTES);
        let bytes =
            per_group.div_ceil((width - self.level().parity_columns()) as u64 * strip).saturating_mul(strip);
        self.subdisks.iter_mut().for_each(|subdisk| subdisk.length = Length::Data(bytes));
        Ok(())
    }
}

impl Length {
    fn bytes(self) -> u64 {
        let (Self::Data(bytes) | Self::Space(bytes)) = self;
        bytes
    }
}

/// A change that is being worked out. Nothing is written until it is committed.
#[derive(Clone)]
pub struct Planner {
    manager: Manager,
    pub change: Change,
    spaces: BTreeMap<DriveId, Space>,
    /// How often the log and the spare area of new members are halved.
    squeeze: u32,
}

impl Planner {
    pub fn new(manager: &Manager) -> Self {
        Self { manager: manager.clone(), change: Change::default(), spaces: BTreeMap::new(), squeeze: 0 }
    }

    pub fn disk(&self, drive: DriveId) -> Result<Rc<Disk>> {
        let recruit = self.change.recruits.get(&drive).cloned();
        recruit
            .or_else(|| self.manager.holder(drive))
            .ok_or_else(|| Error::MissingDrive(self.manager.drive_name(drive)))
    }

    /// With what the plan does to it.
    pub fn record(&self, drive: DriveId) -> Option<DriveRecord> {
        match self.change.values.get(&Key::Drive(drive)) {
            Some(Value::Drive(record)) => Some(record.clone()),
            _ => self.manager.database().drive(drive).cloned(),
        }
    }

    pub fn edit_drive(&mut self, drive: DriveId, edit: impl FnOnce(&mut DriveRecord)) {
        let Some(before) = self.record(drive) else { return };
        let mut record = before.clone();
        edit(&mut record);
        if record != before {
            self.change.set(Key::Drive(drive), Value::Drive(record));
        }
    }

    fn planned_drives(&self) -> impl Iterator<Item = (DriveId, &DriveRecord)> {
        self.change.values.iter().filter_map(|entry| match entry {
            (Key::Drive(id), Value::Drive(record)) => Some((*id, record)),
            _ => None,
        })
    }

    pub fn drive_named(&self, name: &str) -> Option<DriveId> {
        let planned = self
            .planned_drives()
            .find(|(_, record)| record.name.eq_ignore_ascii_case(name))
            .map(|(id, _)| id);
        let is_renamed = |drive: DriveId| {
            self.record(drive).map(|it| it.name)
                != self.manager.database().drive(drive).map(|it| it.name.clone())
        };
        planned.or_else(|| self.manager.drive_named(name).filter(|&drive| !is_renamed(drive)))
    }

    pub fn drive_name(&self, drive: DriveId) -> String {
        self.record(drive).map(|record| record.name).unwrap_or_default()
    }

    /// The drive on `disk`. A blank disk becomes one, and anything else is refused.
    pub fn enrol(&mut self, disk: &Rc<Disk>) -> Result<DriveId> {
        if let Some((drive, _)) =
            self.change.recruits.iter().find(|(_, recruit)| recruit.number == disk.number)
        {
            return Ok(*drive);
        }
        self.manager.check_writable(disk)?;
        if let Some(drive) = self.manager.drive_of(disk) {
            return self.check_sound(drive).map(|()| drive);
        }
        if disk.standing.get() != Standing::Unlabelled || !disk.signatures().is_empty() {
            return Err(Error::DiskHoldsData {
                disk: disk.name.clone(),
                contents: self.manager.contents(disk),
            });
        }
        if !disk.can_hold_label() {
            return Err(Error::disk(
                &disk.name,
                format!(
                    "has only {}, and a drive needs {}",
                    Size(disk.info().size_bytes),
                    Size(MIN_DISK_BYTES)
                ),
            ));
        }
        let mut taken: BTreeSet<String> =
            self.manager.0.drive_names.borrow().values().map(|name| name.to_ascii_lowercase()).collect();
        taken.extend(self.planned_drives().map(|(_, record)| record.name.to_ascii_lowercase()));
        taken.extend(self.manager.0.disks.borrow().iter().map(|disk| disk.serial().to_ascii_lowercase()));
        let name = (0..)
            .map(|number| format!("drive{number}"))
            .find(|name| !taken.contains(name))
            .unwrap_or_default();
        let (drive, info) = (DriveId(self.manager.random()), disk.info());
        let record = DriveRecord {
            name,
            named: false,
            spare: false,
            failed: false,
            remote: info.remote,
            serial: disk.serial(),
            size_bytes: info.size_bytes,
        };
        self.change.set(Key::Drive(drive), Value::Drive(record));
        self.change.recruits.insert(drive, disk.clone());
        Ok(drive)
    }

    fn check_sound(&self, drive: DriveId) -> Result<()> {
        let name = &self.disk(drive)?.name;
        match self.record(drive).is_some_and(|record| record.failed) {
            true => Err(Error::disk(
                name,
                format!("was put out; run `disk revive {name}` or `disk erase {name}` first"),
            )),
            false => Ok(()),
        }
    }

    /// Whether new subdisks may go on `drive`.
    pub fn check_usable(&self, drive: DriveId) -> Result<()> {
        let disk = self.disk(drive)?;
        self.manager.check_writable(&disk)?;
        self.check_sound(drive)?;
        match self.record(drive).is_some_and(|record| record.spare) {
            true => Err(Error::disk(
                &disk.name,
                format!("is a hot spare; run `spare remove {}` first", disk.name),
            )),
            false => Ok(()),
        }
    }

    /// Distinct drives that new subdisks may go on.
    pub fn enrol_all(&mut self, names: &[impl AsRef<str>]) -> Result<Vec<DriveId>> {
        within(names.len(), usize::from(u8::MAX) + 1, "disks in a volume")?;
        let mut drives = Vec::new();
        for name in names {
            let drive = self.enrol(&self.manager.find_disk(name.as_ref())?)?;
            self.check_usable(drive)?;
            if drives.contains(&drive) {
                return Err(Error::RepeatedDisk(name.as_ref().to_string()));
            }
            drives.push(drive);
        }
        Ok(drives)
    }

    fn space(&mut self, drive: DriveId) -> Result<&mut Space> {
        let disk = self.disk(drive)?;
        Ok(self
            .spaces
            .entry(drive)
            .or_insert_with(|| Space::new(disk.info().size_bytes, &disk.label().claims)))
    }

    pub fn free_bytes(&mut self, drive: DriveId) -> Result<u64> {
        Ok(self.space(drive)?.free_bytes(Slack::Leave))
    }

    pub fn check_not_full(&mut self, drive: DriveId) -> Result<()> {
        if self.free_bytes(drive)? < CRUMBS { Err(self.no_room(drive, CRUMBS, Slack::Leave)) } else { Ok(()) }
    }

    fn no_room(&mut self, drive: DriveId, needed: u64, slack: Slack) -> Error {
        let disk = match self.disk(drive) {
            Ok(disk) => disk.name.clone(),
            Err(error) => return error,
        };
        let (free, volumes) =
            (self.space(drive).map_or(0, |space| space.free_bytes(slack)), self.manager.volumes_on(drive));
        match free < CRUMBS && !volumes.is_empty() {
            true => Error::DiskFull { disk, volumes: volumes.join(", ") },
            false => Error::DiskTooSmall { disk, needed, free },
        }
    }

    /// Lengthens `subdisk` to `bytes`.
    pub fn allocate(&mut self, subdisk: &mut Subdisk, bytes: u64, slack: Slack) -> Result<()> {
        let (more, near) =
            (bytes.saturating_sub(subdisk.bytes()), subdisk.extents.last().map(|last| last.span.end()));
        let Some(spans) = self.space(subdisk.drive)?.take(more, slack, near) else {
            return Err(self.no_room(subdisk.drive, more, slack));
        };
        for span in spans {
            match subdisk.extents.last_mut().filter(|last| last.span.end() == span.offset) {
                Some(last) => (last.span.len, last.granted) = (last.span.len + span.len, UNGRANTED),
                None => subdisk.extents.push(Extent { span, granted: UNGRANTED }),
            }
        }
        within(subdisk.extents.len(), MAX_EXTENTS, "pieces in a subdisk")
    }

    /// Gives `shape` a subdisk for `rows` rows. The caller puts the member in a column.
    pub fn add_member(
        &mut self,
        shape: &mut Shape,
        taken: &mut BTreeSet<u8>,
        drive: DriveId,
        (rows, spare_slots): (u32, u16),
        slack: Slack,
    ) -> Result<Member> {
        // Counting on from the highest puts off the day when an index is used again.
        let first = taken.last().map_or(0, |last| last.wrapping_add(1));
        let index = (0..=u8::MAX)
            .map(|step| first.wrapping_add(step))
            .find(|&index| taken.insert(index))
            .ok_or(LayoutError::Members)?;
        let member = Member { id: MemberId(self.manager.random()), index, spare_slots };
        let mut subdisk = Subdisk {
            member: member.id,
            drive,
            role: Role::Regular,
            name: String::new(),
            extents: Vec::new(),
        };
        self.allocate(&mut subdisk, member_bytes(shape.layout.log_bytes, spare_slots, rows), slack)?;
        shape.subdisks.push(subdisk);
        Ok(member)
    }

    pub fn spare_slots(&self, bytes: u64) -> u16 {
        spare_slots_for(bytes >> self.squeeze)
    }

    /// Adds groups to plex `number` of `shape`.
    pub fn add_groups(
        &mut self,
        shape: &mut Shape,
        number: usize,
        plan: &PlexPlan,
        slack: Slack,
    ) -> Result<()> {
        let (log_bytes, per_strip, mut taken) =
            (shape.layout.log_bytes, Group::rows_per_strip(plan.strip_bytes), indexes(shape));
        for subdisks in plan.subdisks.chunks(plan.width()?) {
            let spare_slots =
                self.spare_slots(subdisks.iter().map(|subdisk| subdisk.length.bytes()).min().unwrap_or(0));
            let mut rows = u32::MAX;
            for subdisk in subdisks {
                let most = match subdisk.length {
                    Length::Data(bytes) => u32::try_from(bytes / ROW_BYTES).unwrap_or(u32::MAX),
                    Length::Space(bytes) => rows_in(log_bytes, spare_slots, bytes),
                };
                rows = rows.min(most / per_strip * per_strip);
                match subdisk.length {
                    _ if rows > 0 => {}
                    Length::Data(_) => {
                        return Err(located(subdisk.line)(Error::Other(format!(
                            "a subdisk here holds at least {}",
                            Size(u64::from(per_strip) * ROW_BYTES)
                        ))));
                    }
                    Length::Space(_) => {
                        return Err(located(subdisk.line)(self.no_room(
                            subdisk.drive,
                            member_bytes(log_bytes, spare_slots, per_strip),
                            slack,
                        )));
                    }
                }
            }
            let mut columns = Vec::new();
            for subdisk in subdisks {
                columns.push(vec![
                    self.add_member(shape, &mut taken, subdisk.drive, (rows, spare_slots), slack)
                        .map_err(located(subdisk.line))?,
                ]);
                shape.subdisks.last_mut().into_iter().for_each(|last| last.name = subdisk.name.clone());
            }
            shape.layout.plexes[number].groups.push(Group {
                level: plan.level(),
                strip_bytes: plan.strip_bytes,
                rows,
                columns,
                growth: None,
            });
        }
        Ok(())
    }

    pub fn add_plex(&mut self, shape: &mut Shape, plan: &PlexPlan, slack: Slack) -> Result<()> {
        shape.layout.plexes.push(Plex { stripe_bytes: plan.stripe_bytes(), groups: Vec::new() });
        shape.plex_names.push(plan.name.clone());
        self.add_groups(shape, shape.plex_names.len() - 1, plan, slack)
    }

    /// Runs `attempt`, with ever less room for logs and spare areas until it fits.
    pub fn squeezed<T>(&mut self, mut attempt: impl FnMut(&mut Self) -> Result<T>) -> Result<T> {
        let mut squeeze = 0;
        loop {
            let mut trial = Self { squeeze, ..self.clone() };
            match attempt(&mut trial) {
                Ok(value) => {
                    *self = Self { squeeze: 0, ..trial };
                    return Ok(value);
                }
                Err(error) if squeeze == MAX_SQUEEZE => return Err(error),
                Err(_) => squeeze += 1,
            }
        }
    }

    /// Lays out a new volume, as large as its largest plex.
    pub fn lay_out(&mut self, id: VolumeId, plexes: &[PlexPlan], checksums: bool) -> Result<Shape> {
        let smallest = plexes
            .iter()
            .flat_map(|plex| &plex.subdisks)
            .map(|subdisk| subdisk.length.bytes())
            .min()
            .unwrap_or(0);
        self.squeezed(|planner| {
            let log_bytes = log_bytes_for(smallest >> planner.squeeze);
            let layout =
                Layout { id, generation: 1, size_bytes: 0, checksums, log_bytes, plexes: Vec::new() };
            let mut shape =
                Shape { layout, plex_names: Vec::new(), subdisks: Vec::new(), ancestors: Vec::new() };
            plexes.iter().try_for_each(|plex| planner.add_plex(&mut shape, plex, Slack::Leave))?;
            shape.layout.size_bytes = shape.layout.plexes.iter().map(Plex::capacity).max().unwrap_or(0);
            Ok(shape)
        })
    }

    /// Adds `shape` to the change, unless it is invalid or newly has its redundancy on one drive.
    pub fn put_shape(&mut self, volume: &str, shape: Shape) -> Result<()> {
        shape.check()?;
        let was_sound =
            self.manager.shape(shape.layout.id).is_none_or(|before| before.weak_drive().is_none());
        if let Some(drive) = shape.weak_drive().filter(|_| was_sound) {
            return Err(Error::OneDrive { volume: volume.into(), drive: self.drive_name(drive) });
        }
        self.change.set_shape(shape);
        Ok(())
    }

    /// Writes the first roots of `members`, into space that no label has claimed yet.
    pub async fn format(
        &self,
        shape: &Shape,
        members: impl Iterator<Item = &Subdisk>,
        added: bool,
    ) -> Result<()> {
        let (runtime, shared) = (&self.manager.0.runtime, &self.manager.0.native);
        let (mut devices, mut disks) = (Devices::new(), Vec::new());
        for subdisk in members {
            let disk = self.disk(subdisk.drive)?;
            devices.extend(disk.open(runtime, subdisk).map(|node| (subdisk.member, node)));
            disks.push((errors(&disk), disk));
        }
        let formatted = match added {
            true => cairn_native::format_added(shared, &shape.layout, &devices).await,
            false => cairn_native::create(shared, &shape.layout, &devices).await,
        };
        formatted.map_err(|error| match disks.iter().find(|(before, disk)| errors(disk) > *before) {
            Some((_, disk)) => Error::DiskIo { disk: disk.name.clone(), error },
            None => Error::Other(format!("the new subdisks could not be written: {error}")),
        })
    }
}

fn errors(disk: &Disk) -> u64 {
    disk.drive.stats().writes.errors + disk.drive.stats().flushes.errors
}

pub fn indexes(shape: &Shape) -> BTreeSet<u8> {
    shape.layout.members().map(|(_, member)| member.index).collect()
}

/// A size that someone asked for, as a volume can have it.
pub fn whole_blocks(size_bytes: u64) -> Result<u64> {
    let rounded =
        size_bytes.checked_next_multiple_of(BLOCK as u64).unwrap_or(u64::MAX / BLOCK as u64 * BLOCK as u64);
    if rounded > 0 { Ok(rounded) } else { Err(Error::Other("a volume cannot have size 0".into())) }
}
