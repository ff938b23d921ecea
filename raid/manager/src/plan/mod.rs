//! Working a change out on paper, and laying out its plexes.

mod drives;
mod plex;

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::format;
use alloc::string::String;
use alloc::vec;
use alloc::vec::Vec;

use cairn_block::BLOCK;
use cairn_native::format::{ROW_BYTES, log_bytes_for, member_bytes, rows_in, spare_slots_for};
use cairn_native::{Devices, Group, Layout, LayoutError, Member, MemberId, Plex};

use plex::located;
pub use plex::{DEFAULT_STRIP_BYTES, Length, PlexPlan, SubdiskPlan, strip_bytes};

use crate::commit::Change;
use crate::disk::Disk;
use crate::label::record::DriveId;
use crate::shape::{Role, Shape, Subdisk};
use crate::space::{Slack, Space};
use crate::{Error, Manager, Result, Size, VolumeId};

/// How often the log and the spare area are halved to make a volume fit. It reaches their minimum.
const MAX_SQUEEZE: u32 = 7;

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
