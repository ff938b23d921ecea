//! `remote ...`: disks on other machines.

use alloc::boxed::Box;
use alloc::string::ToString;
use core::time::Duration;

use cairn_manager::{DiskState, DiskView};
use cairn_net::{NetError, Remote, RemoteStatus};

use super::{Call, Command, Noun, Outcome};
use crate::text::{join, or_dash};
use crate::{System, failure, object};

/// How long `remote add` waits to be able to name the disk.
const PATIENCE: Duration = Duration::from_secs(5);
const RECHECK: Duration = Duration::from_millis(20);

pub static NOUN: Noun = Noun {
    name: "remote",
    names: &[("REMOTE", |system| system.saved_remotes().iter().map(ToString::to_string).collect())],
    commands: &[
        Command {
            name: "remote add",
            usage: "URL",
            summary: "Use another machine's NBD or AoE export as a disk",
            details: "URL is `nbd://ADDRESS[:PORT]/EXPORT` or `aoe://SHELF.SLOT`. It then shows in `disk list`, \
                      and can be a member like any other. It reconnects by itself, never holds up the boot, \
                      and in a mirror is read only when no local plex can serve.",
            examples: &["remote add nbd://192.168.1.30/backup", "remote add aoe://2.0"],
            run: |call| Box::pin(add(call)),
        },
        Command {
            name: "remote list",
            usage: "[--json]",
            summary: "List the remote disks, and their connections",
            details: "",
            examples: &["remote list"],
            run: |call| Box::pin(list(call)),
        },
        Command {
            name: "remote remove",
            usage: "REMOTE [--yes]",
            summary: "Disconnect a remote disk, and forget its address",
            details: "Name it by its URL or as a disk. It asks first if a volume has a member there.",
            examples: &["remote remove aoe://2.0"],
            run: |call| Box::pin(remove(call)),
        },
    ],
};

fn disk_of(system: &System, remote: &Remote) -> Option<DiskView> {
    let url = remote.to_string();
    system.manager.disks().into_iter().find(|disk| disk.paths.contains(&url))
}

async fn add(call: &Call) -> Outcome {
    let (system, remote) = (&call.system, call.arg(0).parse::<Remote>()?);
    let remotes = [system.saved_remotes(), [remote.clone()].into()].concat();
    // The network has the last word on limits and repeats, and must have it before anything is saved.
    system.network.borrow_mut().add_remote(remote.clone())?;
    if let Err(failure) = system.save_remotes(&remotes).await {
        _ = system.network.borrow_mut().remove_remote(&remote, system.runtime.now());
        return Err(failure);
    }
    let deadline = system.runtime.now() + PATIENCE;
    while system.runtime.now() < deadline && !system.terminal.interrupted(RECHECK).await {
        if let Some(disk) = disk_of(system, &remote).filter(|disk| disk.state != DiskState::Scanning) {
            call.say(format_args!("Connected, as disk {}.", disk.name));
            return Ok(());
        }
    }
    call.say("It has not connected yet, and will keep trying. `remote list` shows how that goes.");
    Ok(())
}

async fn list(call: &Call) -> Outcome {
    let remotes = call.system.network.borrow().remotes();
    let disk = |status: &RemoteStatus| disk_of(&call.system, &status.remote).map(|disk| disk.name);
    let state = |status: &RemoteStatus| if status.connected { "connected" } else { "connecting" };
    call.list(
        &remotes,
        |status| {
            object! {
                "url": status.remote.to_string(),
                "state": state(status),
                "disk": disk(status),
                "paths": status.paths,
                "connections": status.connections,
                "problem": status.problem,
            }
        },
        &["URL", "STATE", "DISK", ">PATHS", "PROBLEM"],
        |table, status| {
            table.row(&[
                &status.remote,
                &state(status),
                &or_dash(disk(status)),
                &status.paths,
                &or_dash(status.problem),
            ]);
        },
        "There are no remote disks.",
    );
    Ok(())
}

async fn remove(call: &Call) -> Outcome {
    let remote = match call.manager().disk(call.arg(0)) {
        Ok(disk) if !call.arg(0).contains("://") => {
            let url = disk.paths.iter().find_map(|path| path.parse::<Remote>().ok());
            url.ok_or_else(|| {
                failure!("disk {} is not a connected remote disk; see `remote list`", disk.name)
            })?
        }
        _ => call.arg(0).parse()?,
    };
    let mut remotes = call.system.saved_remotes();
    remotes.remove(remotes.iter().position(|known| *known == remote).ok_or(NetError::NoSuchRemote)?);
    if let Some(disk) = disk_of(&call.system, &remote).filter(|disk| !disk.volumes.is_empty()) {
        call.confirm(format_args!("These volumes would lose a member: {}.", join(&disk.volumes, ", ")))
            .await?;
    }
    call.system.save_remotes(&remotes).await
}
