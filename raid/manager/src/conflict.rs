//! A volume whose halves were each written to without the other.

use alloc::format;
use alloc::rc::Rc;
use alloc::vec::Vec;

use cairn_native::MemberId;

use crate::label::record::DriveId;
use crate::volume::Volume;
use crate::{Manager, Result, Severity, Tier};

/// A volume, the sides of its conflict, and the index of one of them.
type Choice = (Rc<Volume>, Vec<Vec<MemberId>>, usize);

impl Manager {
    /// The side of `volume` that has a subdisk on `drive`.
    fn side_with(&self, volume: &Volume, drive: Option<DriveId>) -> Option<(Vec<Vec<MemberId>>, usize)> {
        let (shape, sides) = (self.shape(volume.id)?, volume.sides()?);
        let has = |side: &Vec<MemberId>| {
            shape
                .subdisks
                .iter()
                .any(|subdisk| side.contains(&subdisk.member) && Some(subdisk.drive) == drive)
        };
        let chosen = sides.iter().position(has)?;
        Some((sides, chosen))
    }

    /// Each of the family that is in conflict, with the side that `disk` is on.
    fn choose(&self, name: &str, disk: &str) -> Result<Vec<Choice>> {
        let (volume, disk) = (self.find_volume(name)?, self.find_disk(disk)?);
        if let Some(divergence) = self.divergence(&volume) {
            return Err(volume.refusal(format!("has no sides to choose from: {divergence}")));
        }
        let mut family = self.family(volume.id);
        family.retain(|member| member.sides().is_some());
        let drive = self.drive_of(&disk);
        let chosen: Vec<Choice> = family
            .iter()
            .filter_map(|member| {
                self.side_with(member, drive).map(|(sides, side)| (member.clone(), sides, side))
            })
            .collect();
        match (family.is_empty(), chosen.is_empty()) {
            (true, _) => Err(volume.refusal("is not in conflict")),
            (_, true) => Err(volume
                .refusal(format!("has no side on disk {}; `volume show {name}` lists the sides", disk.name))),
            _ => Ok(chosen),
        }
    }

    /// Has the layers above let go, since what they have cached belongs to another side.
    async fn change_sides(&self, name: &str, disk: &str) -> Result<()> {
        self.choose(name, disk)?;
        let id = self.volume_id(name)?;
        self.release(id).await;
        self.set_layer(id, Tier::Snapshot, None).await
    }

    /// Serves the side that `disk` is on, read-only, until another is chosen or the volume stops.
    pub async fn inspect_side(&self, name: &str, disk: &str) -> Result<()> {
        self.change_sides(name, disk).await?;
        let (admin, mut outcome) = (self.begin().await?, Ok(()));
        let chosen = self.choose(name, disk)?;
        for (volume, sides, side) in &chosen {
            // A volume in conflict has nothing cached to lose.
            let _ = volume.forget_and_stop().await;
            volume.gateway.set_read_only(true);
            volume.inspection.replace(Some((sides.clone(), *side)));
        }
        self.follow().await;
        for (volume, ..) in chosen.iter().filter(|(volume, ..)| !volume.is_serving()) {
            volume.inspection.take();
            outcome = Err(volume.refusal("has too few members on that side to be read"));
        }
        self.follow().await;
        drop(admin);
        self.settle().await;
        outcome
    }

    /// Keeps the side that `disk` is on. The others are overwritten with it.
    pub async fn resolve_conflict(&self, name: &str, disk: &str) -> Result<()> {
        self.change_sides(name, disk).await?;
        let (admin, mut outcome) = (self.begin().await?, Ok(()));
        for (volume, sides, side) in self.choose(name, disk)? {
            let Some(shape) = self.shape(volume.id) else { continue };
            // Nothing may write while the volume has only the members that were being inspected.
            let _paused = volume.gateway.pause().await;
            if volume.inspection.take().is_some() {
                volume.gateway.set_root(None);
                self.configure(&volume, &shape).await;
            }
            volume.native.resolve(sides[side][0]).await;
            self.refresh(&volume);
            match volume.is_serving() {
                true => self
                    .report(Severity::Info, format!("volume {}: the conflict was resolved", volume.name())),
                false => {
                    outcome =
                        Err(volume.refusal(format!("cannot run on that side: {}", self.detail(&volume))))
                }
            }
        }
        self.wake_supervisor();
        self.touch();
        drop(admin);
        self.settle().await;
        outcome
    }
}
