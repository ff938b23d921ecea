//! `snapshot ...`.

use alloc::boxed::Box;
use alloc::format;

use cairn_objects::managed::SnapshotView;

use super::{Call, Command, Noun, Outcome};
use crate::object;
use crate::text::{Date, Size, or_dash, parse_size};

pub static NOUN: Noun = Noun {
    name: "snapshot",
    names: &[("SNAPSHOT", |system| system.snapshots.names())],
    commands: &[
        Command {
            name: "snapshot create",
            usage: "VOLUME NAME [size=SIZE]",
            summary: "Freeze a volume as it is now, in an instant",
            details: "The snapshot is a read-only volume called NAME, which `export add` can offer. What the \
                      volume overwrites from now on is kept in room that its snapshots share, with the \
                      volume's redundancy and encryption. That room comes from the drives' free space.\n\
                      `size=` is how much of the room must be free now; it is enlarged to suit. The first \
                      snapshot otherwise takes a fifth of the volume's size (of a small volume, up to 1g), or \
                      what there is. When the room fills, the oldest snapshot is lost, and the volume goes on.",
            examples: &["snapshot create tank monday", "snapshot create tank tuesday size=100M"],
            run: |call| Box::pin(create(call)),
        },
        Command {
            name: "snapshot list",
            usage: "[--json]",
            summary: "List the snapshots, and the room they use",
            details: "HOLDS is the overwritten data that a snapshot keeps, which older ones may share. A volume's \
                      snapshots are listed while it is running and unlocked.",
            examples: &["snapshot list"],
            run: |call| Box::pin(list(call)),
        },
        Command {
            name: "snapshot grow",
            usage: "VOLUME SIZE",
            summary: "Enlarge the room until SIZE of it is free",
            details: "The room goes back to the drives with the volume's last snapshot.",
            examples: &["snapshot grow tank 300M"],
            run: |call| {
                Box::pin(async {
                    Ok(call.system.snapshots.grow(call.arg(0), parse_size(call.arg(1))?).await?)
                })
            },
        },
        Command {
            name: "snapshot rollback",
            usage: "SNAPSHOT [--yes]",
            summary: "Put a volume back as it was at a snapshot",
            details: "Unmount the volume on its clients first. Its snapshots all stay, the newer ones too if \
                      there is room. After a power cut the rollback finishes before the volume is served.",
            examples: &["snapshot rollback monday --yes"],
            run: |call| Box::pin(roll_back(call)),
        },
        Command {
            name: "snapshot delete",
            usage: "SNAPSHOT [--yes]",
            summary: "Delete a snapshot",
            details: "The volume and its other snapshots do not change.",
            examples: &["snapshot delete monday --yes"],
            run: |call| Box::pin(delete(call)),
        },
        Command {
            name: "snapshot clear",
            usage: "VOLUME [--yes]",
            summary: "Delete all of a volume's snapshots",
            details: "This works even if their room is lost. A rollback that cannot finish is given up: the \
                      volume serves again, with some blocks from the snapshot and some from after it.",
            examples: &["snapshot clear tank --yes"],
            run: |call| Box::pin(clear(call)),
        },
    ],
};

async fn create(call: &Call) -> Outcome {
    let keeper = &call.system.snapshots;
    // What a store's thin disks have been told is written may not have reached its volume yet.
    if let Ok(store) = call.system.stores.get(call.arg(0)) {
        store.commit().await?;
    }
    keeper.create(call.arg(0), call.arg(1), call.size("size")?).await?;
    let SnapshotView { room, volume, .. } = keeper.view(call.arg(1)).await?;
    let free = Size(room.capacity_bytes.saturating_sub(room.used_bytes));
    call.say(format_args!("There is room for {free} of changes to {volume}."));
    Ok(())
}

fn state(view: &SnapshotView) -> &'static str {
    if view.snapshot.is_lost() { "lost" } else { "online" }
}

async fn list(call: &Call) -> Outcome {
    call.list(
        &call.system.snapshots.views().await,
        |view| {
            object! {
                "name": &view.snapshot.name,
                "volume": &view.volume,
                "size": view.snapshot.size,
                "state": state(view),
                "created": view.snapshot.created / 1000,
                "used": view.held_bytes,
                "room": view.room.capacity_bytes,
                "room_used": view.room.used_bytes,
            }
        },
        &["NAME", "VOLUME", "TAKEN", "STATE", ">HOLDS", "ROOM USED"],
        |table, view| {
            let taken = or_dash(Some(view.snapshot.created / 1000).filter(|&time| time > 0).map(Date));
            let room = format!("{} of {}", Size(view.room.used_bytes), Size(view.room.capacity_bytes));
            table.row(&[
                &view.snapshot.name,
                &view.volume,
                &taken,
                &state(view),
                &Size(view.held_bytes),
                &room,
            ]);
        },
        "There are no snapshots.",
    );
    Ok(())
}

async fn roll_back(call: &Call) -> Outcome {
    let system = &call.system;
    let SnapshotView { volume, snapshot, .. } = system.snapshots.view(call.arg(0)).await?;
    let in_use = system.network.borrow().clients().iter().any(|client| client.export == volume);
    let note = if in_use { " A client is using it, and must unmount it first." } else { "" };
    call.confirm(format_args!("This discards all changes to volume {volume} since {}.{note}", snapshot.name))
        .await?;
    // An object store on the volume must not go on from pages that it cached before.
    let rollback = system.snapshots.roll_back(call.arg(0));
    Ok(system.stores.while_closed(system.manager.volume_id(&volume)?, rollback).await?)
}

async fn delete(call: &Call) -> Outcome {
    let SnapshotView { volume, snapshot, .. } = call.system.snapshots.view(call.arg(0)).await?;
    if !snapshot.is_lost() {
        call.confirm(format_args!("This destroys snapshot {} of volume {volume}.", snapshot.name)).await?;
    }
    Ok(call.system.snapshots.delete(call.arg(0)).await?)
}

async fn clear(call: &Call) -> Outcome {
    let (keeper, volume) = (&call.system.snapshots, call.arg(0));
    let (_, is_rolling_back) = keeper.check_clear(volume)?;
    let note = if is_rolling_back { " It stays partly rolled back, so check its file system." } else { "" };
    call.confirm(format_args!("This destroys all snapshots of volume {volume}.{note}")).await?;
    Ok(keeper.clear(volume).await?)
}
