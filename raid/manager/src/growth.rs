//! Changing the shape of a running volume: more space, more members, more or fewer plexes.

use alloc::format;
use alloc::vec;
use alloc::vec::Vec;

use cairn_native::format::{MAX_ROWS, ROW_BYTES, member_bytes};
use cairn_native::{Group, Growth, MAX_PLEXES, MemberId, Plex, State};

use crate::error::within;
use crate::label::record::DriveId;
use crate::plan::{DEFAULT_STRIP_BYTES, Length, Planner, PlexPlan, indexes, strip_bytes, whole_blocks};
use crate::shape::{Role, Shape, organisation};
use crate::space::Slack;
use crate::volume::Volume;
use crate::{Error, Manager, Organisation, Result, Severity, Size, VolumeId};

fn is_concat(plex: &Plex) -> bool {
    organisation(plex) == Organisation::Concat
}

/// The size that every plex which has all of the volume can hold.
fn common_capacity(shape: &Shape) -> u64 {
    let size = shape.layout.size_bytes;
    shape.layout.plexes.iter().map(Plex::capacity).filter(|&capacity| capacity >= size).min().unwrap_or(size)
}

impl Planner {
    /// Makes the members of every plex tall enough for a volume of `size_bytes`. Only the last part
    /// of a concatenated plex can grow, since the addresses of the later parts would move.
    fn heighten(&mut self, shape: &mut Shape, size_bytes: u64) -> Result<()> {
        let Shape { layout, subdisks, .. } = shape;
        for plex in &mut layout.plexes {
            let (last, count) = (plex.groups.len() - 1, plex.groups.len() as u64);
            let (growing, wanted) = match plex.stripe_bytes.map(u64::from) {
                Some(unit) => (0, size_bytes.div_ceil(unit * count).saturating_mul(unit)),
                None => {
                    (last, size_bytes.saturating_sub(plex.groups[..last].iter().map(Group::capacity).sum()))
                }
            };
            for group in &mut plex.groups[growing..] {
                let row_bytes = group.capacity() / u64::from(group.rows);
                let rows = wanted
                    .div_ceil(row_bytes)
                    .next_multiple_of(Group::rows_per_strip(group.strip_bytes).into());
                group.rows = group.rows.max(
                    u32::try_from(rows)
                        .ok()
                        .filter(|&rows| rows <= MAX_ROWS)
                        .ok_or(cairn_native::LayoutError::Rows)?,
                );
                for member in group.columns.iter().flatten() {
                    for subdisk in subdisks.iter_mut().filter(|subdisk| subdisk.member == member.id) {
                        self.allocate(
                            subdisk,
                            member_bytes(layout.log_bytes, member.spare_slots, group.rows),
                            Slack::Leave,
                        )?;
                    }
                }
            }
        }
        layout.size_bytes = size_bytes;
        Ok(())
    }
}

impl Manager {
    /// The next generation of a shape, if the volume is fit to be made larger.
    fn next_generation(&self, volume: &Volume) -> Result<Shape> {
        let mut shape = self.running_shape(volume)?;
        if shape.is_growing() || shape.is_replacing() || volume.native.state() != State::Online {
            return Err(volume.refusal("can grow only while all its members are online and no rebuild or growth is under way; see `volume show`"));
        }
        if let Some(short) =
            shape.layout.plexes.iter().position(|plex| plex.capacity() < shape.layout.size_bytes)
        {
            return Err(volume.refusal(format!(
                "cannot grow while plex {} is shorter than it; detach that first",
                shape.plex_name(&volume.name(), short)
            )));
        }
        shape.remove_where(|subdisk| subdisk.role == Role::Retired);
        shape.layout.generation += 1;
        Ok(shape)
    }

    /// Adds `disks` in the way that suits the level: a concatenation gets longer, a mirror gets more
    /// legs, and anything striped is restriped. With no disks it is [`expand`](Self::expand).
    pub async fn grow(&self, name: &str, disks: &[&str]) -> Result<()> {
        if disks.is_empty() {
            return self.expand(name, None).await;
        }
        let (_admin, volume) = (self.begin().await?, self.find_volume(name)?);
        self.look_again(disks).await;
        let (mut shape, mut planner) = (self.running_shape(&volume)?, Planner::new(self));
        let drives = planner.enrol_all(disks)?;
        let plexes = &shape.layout.plexes;
        match (plexes.iter().filter(|plex| is_concat(plex)).count(), plexes.len()) {
            (0, _) => self.restripe(&volume, planner, &drives).await,
            (1, 1) => self.lengthen(&volume, planner, &drives).await,
            (concatenated, all) if concatenated == all => {
                for drive in drives {
                    self.add_copy(
                        &volume,
                        &mut planner,
                        &mut shape,
                        PlexPlan::new(Organisation::Concat, DEFAULT_STRIP_BYTES, [(drive, Length::Data(0))]),
                    )?;
                }
                planner.put_shape(name, shape)?;
                self.enact(planner).await
            }
            _ => Err(volume.refusal(
                "mixes striped and concatenated plexes; attach larger plexes and detach the old ones instead",
            )),
        }
    }

    /// Gives the concatenated plexes a subdisk on each of `disks`, which are dealt out in turn.
    pub async fn extend(&self, name: &str, disks: &[&str]) -> Result<()> {
        let (_admin, volume) = (self.begin().await?, self.find_volume(name)?);
        self.look_again(disks).await;
        let mut planner = Planner::new(self);
        let drives = planner.enrol_all(disks)?;
        self.lengthen(&volume, planner, &drives).await
    }

    async fn lengthen(&self, volume: &Volume, mut planner: Planner, drives: &[DriveId]) -> Result<()> {
        let mut shape = self.next_generation(volume)?;
        let (plexes, known) = (shape.layout.plexes.len(), shape.subdisks.len());
        if !shape.layout.plexes.iter().all(is_concat) {
            return Err(volume.refusal("has a plex that is not concatenated; use `volume grow`"));
        }
        check_count(volume, drives.len(), plexes)?;
        for round in drives.chunks(plexes) {
            round.iter().try_for_each(|&drive| planner.check_not_full(drive))?;
            let space = round
                .iter()
                .try_fold(u64::MAX, |least, &drive| planner.free_bytes(drive).map(|free| least.min(free)))?;
            for (number, &drive) in round.iter().enumerate() {
                let plan =
                    PlexPlan::new(Organisation::Concat, DEFAULT_STRIP_BYTES, [(drive, Length::Space(space))]);
                planner.add_groups(&mut shape, number, &plan, Slack::Leave)?;
            }
        }
        shape.layout.size_bytes = common_capacity(&shape);
        self.add_empty_members(volume, planner, shape, known).await
    }

    async fn restripe(&self, volume: &Volume, mut planner: Planner, drives: &[DriveId]) -> Result<()> {
        let mut shape = self.next_generation(volume)?;
        let (generation, known, mut taken) = (shape.layout.generation, shape.subdisks.len(), indexes(&shape));
        let places: Vec<(usize, usize)> = shape
            .layout
            .plexes
            .iter()
            .enumerate()
            .flat_map(|(plex, each)| (0..each.groups.len()).map(move |group| (plex, group)))
            .collect();
        check_count(volume, drives.len(), places.len())?;
        for (&drive, &(plex, group)) in drives.iter().zip(places.iter().cycle()) {
            let model = &shape.layout.plexes[plex].groups[group];
            if model.columns.iter().flatten().any(|member| shape.subdisk(member.id).drive == drive) {
                return Err(Error::disk(
                    &planner.disk(drive)?.name,
                    format!("is already a member of volume {}; name a new disk", volume.name()),
                ));
            }
            let size = (model.rows, model.columns[0][0].spare_slots);
            let member = planner.add_member(&mut shape, &mut taken, drive, size, Slack::Use)?;
            let group = &mut shape.layout.plexes[plex].groups[group];
            group.growth.get_or_insert(Growth { from_columns: group.columns.len() as u8, generation });
            group.columns.push(vec![member]);
        }
        self.add_empty_members(volume, planner, shape, known).await
    }

    /// Commits a shape whose subdisks from `known` on hold nothing yet, and so start out current.
    async fn add_empty_members(
        &self,
        volume: &Volume,
        mut planner: Planner,
        shape: Shape,
        known: usize,
    ) -> Result<()> {
        planner.put_shape(&volume.name(), shape.clone())?;
        planner.format(&shape, shape.subdisks[known..].iter(), true).await?;
        volume.failure.take();
        self.enact(planner).await
    }

    /// Adds the space that a finished restripe has made.
    pub(crate) async fn end_growth(&self, volume: &Volume) -> Result<()> {
        let mut shape = self.running_shape(volume)?;
        if !shape.is_growing() || !volume.native.status().growth_finished {
            return Ok(());
        }
        shape
            .layout
            .plexes
            .iter_mut()
            .flat_map(|plex| &mut plex.groups)
            .for_each(|group| group.growth = None);
        shape.remove_where(|subdisk| subdisk.role == Role::Retired);
        (shape.layout.size_bytes, shape.layout.generation) =
            (common_capacity(&shape), shape.layout.generation + 1);
        let (size, mut planner) = (Size(shape.layout.size_bytes), Planner::new(self));
        planner.change.set_shape(shape);
        self.enact(planner).await?;
        self.report(
            Severity::Info,
            format!("volume {}: growth finished; its size is now {size}", volume.name()),
        );
        Ok(())
    }

    /// Grows into the free space of the volume's own drives: to `size_bytes`, or as far as it can.
    pub async fn expand(&self, name: &str, size_bytes: Option<u64>) -> Result<()> {
        self.expand_volume(self.find_volume(name)?.id, size_bytes).await
    }

    pub async fn expand_companion(&self, id: VolumeId, size_bytes: u64) -> Result<()> {
        self.expand_volume(id, Some(size_bytes)).await
    }

    async fn expand_volume(&self, id: VolumeId, size_bytes: Option<u64>) -> Result<()> {
        let (_admin, volume) = (self.begin().await?, self.native(id)?);
        let before = self.next_generation(&volume)?;
        let attempt = |size_bytes: u64| {
            let (mut planner, mut shape) = (Planner::new(self), before.clone());
            planner.heighten(&mut shape, size_bytes).map(|()| (planner, shape))
        };
        // In rows: `fits` is known to fit, and `beyond` not to.
        let (mut fits, mut beyond) = (common_capacity(&before) / ROW_BYTES, u64::MAX / ROW_BYTES / 2);
        while beyond - fits > 1 {
            let middle = fits.midpoint(beyond);
            *(if attempt(middle * ROW_BYTES).is_ok() { &mut fits } else { &mut beyond }) = middle;
        }
        let (now, most) = (before.layout.size_bytes, (fits * ROW_BYTES).max(before.layout.size_bytes));
        let asked = size_bytes.map_or(Ok(most), whole_blocks)?;
        match size_bytes {
            None if most == now => return Err(volume.refusal("has no free space on its disks to grow into; name disks to add, or replace each with a larger one")),
            Some(_) if asked <= now => return Err(volume.refusal(format!("already holds {}, and cannot shrink", Size(now)))),
            Some(_) if asked > most => return Err(Error::TooLarge { asked, most }),
            _ => {}
        }
        let (mut planner, shape) = attempt(asked)?;
        planner.put_shape(&volume.name(), shape)?;
        self.enact(planner).await
    }

    /// Adds a plex that holds all of the volume.
    fn add_copy(
        &self,
        volume: &Volume,
        planner: &mut Planner,
        shape: &mut Shape,
        mut plan: PlexPlan,
    ) -> Result<()> {
        let size = shape.layout.size_bytes;
        plan.spread(size)?;
        if plan.organisation == Organisation::Concat && plan.subdisks.len() > 1 {
            let free = plan
                .subdisks
                .iter()
                .map(|subdisk| planner.free_bytes(subdisk.drive))
                .collect::<Result<Vec<u64>>>()?;
            let total = free.iter().map(|&bytes| u128::from(bytes)).sum::<u128>().max(1);
            for (subdisk, bytes) in plan.subdisks.iter_mut().zip(free) {
                let share = (u128::from(size) * u128::from(bytes)).div_ceil(total) as u64;
                subdisk.length = Length::Data(share.max(1).next_multiple_of(ROW_BYTES));
            }
        }
        self.attach(volume, planner, shape, &plan)
    }

    /// Adds a plex to a running volume's shape. It will be filled from the others.
    pub(crate) fn attach(
        &self,
        volume: &Volume,
        planner: &mut Planner,
        shape: &mut Shape,
        plan: &PlexPlan,
    ) -> Result<()> {
        within(shape.layout.plexes.len() + 1, MAX_PLEXES, "plexes in a volume")?;
        if shape.is_growing() {
            return Err(volume.refusal("is being restriped; wait for that to end"));
        }
        *shape = planner.squeezed(|planner| {
            let mut trial = shape.clone();
            planner.add_plex(&mut trial, plan, Slack::Use).map(|()| trial)
        })?;
        volume.failure.take();
        Ok(())
    }

    /// Adds a copy of the volume on `disks`.
    pub async fn attach_plex(
        &self,
        name: &str,
        organisation: Organisation,
        disks: &[&str],
        strip: Option<u64>,
    ) -> Result<()> {
        let (_admin, volume) = (self.begin().await?, self.find_volume(name)?);
        self.look_again(disks).await;
        let (mut shape, mut planner) = (self.running_shape(&volume)?, Planner::new(self));
        let drives = planner.enrol_all(disks)?.into_iter().map(|drive| (drive, Length::Data(0)));
        self.add_copy(
            &volume,
            &mut planner,
            &mut shape,
            PlexPlan::new(organisation, strip_bytes(strip)?, drives),
        )?;
        planner.put_shape(name, shape)?;
        self.enact(planner).await
    }

    /// Removes a plex, named as `volume show` does, or as `p1`, or by one of its disks.
    pub async fn detach_plex(&self, name: &str, plex: &str) -> Result<()> {
        let (_admin, volume) = (self.begin().await?, self.find_volume(name)?);
        let (mut shape, name) = (self.running_shape(&volume)?, volume.name());
        let number = self.find_plex(&volume, &shape, plex)?;
        let members: Vec<MemberId> = shape
            .columns()
            .filter(|column| column.plex == number)
            .flat_map(|column| column.members)
            .map(|member| member.id)
            .collect();
        if shape.is_growing() {
            return Err(volume.refusal("is being restriped; wait for that to end"));
        }
        if !volume.native.can_run_without(&members) {
            return Err(Error::Needed {
                part: format!("plex {}", shape.plex_name(&name, number)),
                volume: name,
            });
        }
        shape.remove_where(|subdisk| members.contains(&subdisk.member));
        shape.layout.plexes.remove(number);
        shape.plex_names.remove(number);
        shape.check()?;
        volume.failure.take();
        self.shrink_to(&volume, shape, Planner::new(self)).await
    }

    fn find_plex(&self, volume: &Volume, shape: &Shape, plex: &str) -> Result<usize> {
        let (name, all) = (volume.name(), 0..shape.layout.plexes.len());
        let is_named = |&number: &usize| {
            [shape.plex_name(&name, number), format!("p{number}")]
                .iter()
                .any(|known| known.eq_ignore_ascii_case(plex))
        };
        if let Some(number) = all.clone().find(is_named) {
            return Ok(number);
        }
        let drive = self.member_drive(volume, plex).ok();
        let mut holding = all.filter(|&number| {
            shape.columns().any(|column| {
                column.plex == number && shape.active(&column).any(|subdisk| Some(subdisk.drive) == drive)
            })
        });
        match (holding.next(), holding.next()) {
            (Some(number), None) => Ok(number),
            _ => Err(volume.refusal(format!(
                "has no one plex {:?}; `volume show {name}` lists them",
                crate::names::quoted(plex)
            ))),
        }
    }
}

fn check_count(volume: &Volume, disks: usize, parts: usize) -> Result<()> {
    if disks > 0 && disks.is_multiple_of(parts) {
        return Ok(());
    }
    Err(volume
        .refusal(format!("grows by {parts} disks at a time, one for each plex or group, not by {disks}")))
}
