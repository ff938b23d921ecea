//! Moving subdisks to other drives: on command, or onto a hot spare.

use alloc::collections::BTreeSet;
use alloc::format;
use alloc::rc::Rc;
use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

use cairn_native::{MemberId, MemberState, Status};

use crate::label::record::DriveId;
use crate::plan::{Planner, indexes};
use crate::shape::{Column, Role, Shape, Subdisk};
use crate::space::Slack;
use crate::volume::{Volume, is_alive, member_state};
use crate::{Error, Manager, Result, Severity};

/// Links drop and come back, so a remote member is not replaced at once.
const REMOTE_PATIENCE: Duration = Duration::from_secs(600);

impl Planner {
    /// Gives each column that is `wanted` a new member on `drive`. A replacement that the column
    /// already has is given up, unless the column cannot do without it.
    fn add_heirs(
        &mut self,
        volume: &Volume,
        before: &Shape,
        wanted: impl Fn(&Column<'_>) -> bool,
        (drive, role): (DriveId, Role),
    ) -> Result<Shape> {
        let (status, mut shape, mut taken) = (volume.native.status(), before.clone(), indexes(before));
        for (number, column) in before.columns().enumerate().filter(|(_, column)| wanted(column)) {
            let size = (column.group.rows, column.members[0].spare_slots);
            let member = self.add_member(&mut shape, &mut taken, drive, size, Slack::Use)?;
            shape.set_role(member.id, role);
            shape
                .subdisks
                .last_mut()
                .into_iter()
                .for_each(|heir| heir.name = before.heir(&column).name.clone());
            shape.columns_mut().skip(number).take(1).for_each(|members| members.push(member));
            let unfinished: Vec<MemberId> =
                before.active(&column).skip(1).map(|subdisk| subdisk.member).collect();
            shape.remove_where(|subdisk| {
                unfinished.contains(&subdisk.member)
                    && member_state(&status, subdisk.member) != MemberState::Current
            });
        }
        Ok(shape)
    }
}

impl Manager {
    /// Starts copying or rebuilding `old` onto the disk `new`. `old` is a subdisk, or a disk or a
    /// drive, which stands for all the volume's subdisks on it. They stay in use until it is done.
    pub async fn replace(&self, name: &str, old: &str, new: &str) -> Result<()> {
        let (_admin, volume) = (self.begin().await?, self.find_volume(name)?);
        self.look_again(&[new]).await;
        let (shape, disk) = (self.running_shape(&volume)?, self.find_disk(new)?);
        let named = shape
            .columns()
            .find(|column| shape.subdisk_name(&volume.name(), column).eq_ignore_ascii_case(old))
            .map(|column| column.members[0].id);
        let from = if named.is_some() { None } else { Some(self.member_drive(&volume, old)?) };
        if let Some(drive) = from.filter(|&drive| Some(drive) == self.drive_of(&disk))
            && shape
                .subdisks
                .iter()
                .filter(|subdisk| subdisk.drive == drive)
                .all(|subdisk| disk.grants(&shape, subdisk))
        {
            let status = volume.native.status();
            if shape.members_on(drive).iter().all(|&member| is_alive(&status, member)) {
                return Err(Error::disk(
                    &disk.name,
                    "is working, and cannot replace itself; name another disk",
                ));
            }
            return self.revive(&disk).await;
        }
        let mut planner = Planner::new(self);
        let to = planner.enrol(&disk)?;
        planner.edit_drive(to, |record| record.spare = false);
        let mut family = self.family(volume.id);
        family.retain(|member| member.is_running());
        for member in &family {
            let before = self.running_shape(member)?;
            let wanted = |column: &Column<'_>| {
                before.active(column).any(|subdisk| Some(subdisk.drive) == from)
                    || Some(column.members[0].id) == named
            };
            if before.columns().any(|column| wanted(&column)) {
                let after =
                    planner.add_heirs(member, &before, wanted, (to, Role::Regular)).map_err(|error| {
                        match error {
                            Error::DiskTooSmall { disk, needed, free } => {
                                self.too_small(disk, needed, free, from, new)
                            }
                            error => error,
                        }
                    })?;
                planner.put_shape(&volume.name(), after)?;
            }
        }
        family.iter().for_each(|member| drop(member.failure.take()));
        self.enact(planner).await
    }

    /// Adds the sizes of the two disks, which are what a person knows them by.
    fn too_small(&self, disk: String, needed: u64, free: u64, from: Option<DriveId>, new: &str) -> Error {
        let sizes = from
            .and_then(|drive| Some(self.database().drive(drive)?.size_bytes))
            .zip(self.find_disk(new).ok());
        let Some((old_bytes, new)) = sizes else { return Error::DiskTooSmall { disk, needed, free } };
        let [needed, free, old, new] = [needed, free, old_bytes, new.info().size_bytes].map(crate::Size);
        Error::disk(
            &disk,
            format!(
                "is too small: {needed} are needed and {free} are free (its size is {new}, the old disk's {old}); choose a larger disk"
            ),
        )
    }

    /// The drive of `volume` or its companions that `name` refers to, whether or not it is here.
    pub(crate) fn member_drive(&self, volume: &Volume, name: &str) -> Result<DriveId> {
        let shapes: Vec<Rc<Shape>> =
            self.family(volume.id).iter().filter_map(|member| self.shape(member.id)).collect();
        let is_member =
            |drive: &DriveId| shapes.iter().any(|shape| shape.drives().any(|each| each == *drive));
        let disk = self.find_disk(name);
        let present = disk.as_ref().ok().and_then(|disk| self.drive_of(disk)).filter(is_member);
        // A disk that was erased still has the serial number of the drive that it used to be.
        let former = || disk.as_ref().ok().and_then(|disk| self.missing_named(&disk.serial()));
        match (present.or_else(|| self.missing_named(name).or_else(former).filter(is_member)), disk) {
            (Some(drive), _) => Ok(drive),
            (None, Err(error @ Error::AmbiguousDisk { .. })) => Err(error),
            _ => Err(volume.refusal(format!(
                "has no disk, drive or subdisk {:?}; `volume show {}` lists them",
                crate::names::quoted(name),
                volume.name()
            ))),
        }
    }

    /// The one subdisk that a column should keep, unless it has a replacement to wait for.
    fn keeper<'a>(&self, status: &Status, shape: &'a Shape, column: &Column<'a>) -> Option<&'a Subdisk> {
        let (heir, state) = (shape.heir(column), |subdisk: &Subdisk| member_state(status, subdisk.member));
        let returned = shape.active(column).next().filter(|first| is_alive(status, first.member));
        match (state(heir), heir.role) {
            (MemberState::Current, _) => Some(heir),
            // Catching up is far quicker than filling the spare.
            (MemberState::Rebuilding, Role::Spare) => returned.filter(|first| first.member != heir.member),
            (MemberState::Rebuilding, _) => None,
            (MemberState::Missing, Role::Regular) if self.is_remote(heir.drive) => None,
            _ => shape.all(column).rev().find(|subdisk| state(subdisk) == MemberState::Current),
        }
    }

    /// The shape with every finished or hopeless replacement ended, if there is any.
    fn after_replacements(&self, volume: &Volume, before: &Shape) -> Option<Shape> {
        let (status, mut shape) = (volume.native.status(), before.clone());
        for column in before.columns().filter(|column| column.members.len() > 1) {
            let Some(keeper) = self.keeper(&status, before, &column) else { continue };
            let mut others: Vec<&Subdisk> =
                before.all(&column).filter(|other| other.member != keeper.member).collect();
            if let Some(away) = others.iter().position(|other| self.holder(other.drive).is_none()) {
                shape.set_role(others.remove(away).member, Role::Retired);
            }
            shape.set_role(keeper.member, Role::Regular);
            shape.remove_where(|subdisk| others.iter().any(|other| other.member == subdisk.member));
            let heir = before.heir(&column);
            if !is_alive(&status, heir.member) {
                let target = self.drive_title(heir.drive);
                self.fail_job(
                    volume,
                    format!("could not be copied to {target}, which is gone or has failed"),
                );
            }
        }
        (shape != *before).then_some(shape)
    }

    fn is_remote(&self, drive: DriveId) -> bool {
        self.database().drive(drive).is_some_and(|record| record.remote)
    }

    /// Lets go of the members that have been replaced.
    pub(crate) async fn end_replacements(&self, volume: &Volume) -> Result<()> {
        let before = self.running_shape(volume)?;
        let Some(shape) = self.after_replacements(volume, &before) else { return Ok(()) };
        let mut planner = Planner::new(self);
        for column in shape.columns().filter(|column| shape.active(column).count() == 1) {
            planner.edit_drive(shape.heir(&column).drive, |record| record.spare = false);
        }
        self.shrink_to(volume, shape, planner).await
    }

    /// Takes members out of a running volume, and only then frees their space.
    pub(crate) async fn shrink_to(&self, volume: &Volume, shape: Shape, mut planner: Planner) -> Result<()> {
        self.configure(volume, &shape).await;
        if !volume.is_running() {
            // A member failed just now, so those that were to go may be needed after all.
            self.follow().await;
            return Err(volume.refusal("lost a member meanwhile, and was left as it was"));
        }
        planner.change.set_shape(shape);
        self.enact(planner).await
    }

    /// Starts rebuilding each lost drive of `volume` onto the smallest spare that will do.
    pub(crate) async fn use_spares(&self, volume: &Volume) -> Result<()> {
        let (status, before) = (volume.native.status(), self.running_shape(volume)?);
        let is_lost = |column: &Column<'_>| !column.members.iter().any(|member| is_alive(&status, member.id));
        let lost: BTreeSet<DriveId> =
            before.columns().filter(is_lost).map(|column| before.heir(&column).drive).collect();
        let now = self.0.runtime.now();
        let since = volume.degraded_since.get().unwrap_or(now);
        volume.degraded_since.set((!lost.is_empty()).then_some(since));
        for old in lost {
            let is_away = self.is_remote(old) && self.holder(old).is_none();
            if is_away && now - since < REMOTE_PATIENCE {
                continue;
            }
            let shape = self.running_shape(volume)?;
            let wanted = |column: &Column<'_>| shape.heir(column).drive == old && is_lost(column);
            // A disk that was only away may have its place back. One that had errors may not.
            let role = if self.holder(old).is_none() { Role::Spare } else { Role::Regular };
            let attempt = |spare: DriveId| {
                let mut planner = Planner::new(self);
                let after = planner.add_heirs(volume, &shape, wanted, (spare, role)).ok()?;
                planner.put_shape(&volume.name(), after).ok().map(|()| (spare, planner))
            };
            if let Some((spare, planner)) =
                self.spares().into_iter().filter(|&spare| !shape.touches(spare)).find_map(attempt)
            {
                volume.failure.take();
                self.report(
                    Severity::Info,
                    format!(
                        "volume {}: spare {} takes over from {}",
                        volume.name(),
                        self.drive_title(spare),
                        self.drive_title(old)
                    ),
                );
                self.enact(planner).await.inspect_err(|_| {
                    self.holder(spare).into_iter().for_each(|disk| disk.faulted.set(true))
                })?;
            }
        }
        Ok(())
    }

    /// The spares that can be used, best first.
    fn spares(&self) -> Vec<DriveId> {
        let database = self.database();
        let mut spares: Vec<_> =
            database.drives().filter(|(_, record)| record.spare && !record.failed).collect();
        spares.retain(|(drive, _)| {
            self.holder(*drive).is_some_and(|disk| !disk.faulted.get() && disk.label_error.get().is_none())
        });
        spares.sort_by_key(|(_, record)| (record.remote, record.size_bytes));
        spares.into_iter().map(|(drive, _)| drive).collect()
    }

    pub(crate) fn fail_job(&self, volume: &Volume, problem: String) {
        if volume.failure.borrow().is_none() {
            self.report(Severity::Error, format!("volume {} {problem}", volume.name()));
            volume.failure.replace(Some(format!("{problem}; run `volume replace` with another disk")));
        }
    }
}
