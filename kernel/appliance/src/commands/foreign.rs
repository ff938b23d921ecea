//! `foreign`: other systems' RAID sets and LUKS volumes.

use alloc::boxed::Box;
use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::cell::Cell;
use core::future::{pending, poll_fn};
use core::pin::pin;
use core::time::Duration;

use cairn_foreign::{Choices, Passphrase, SetMember, ZoneLayout};
use cairn_manager::{ForeignJob, ForeignView};

use super::{Call, Command, Noun, Outcome};
use crate::console::Secret;
use crate::text::{Json, Size, Table, join, parse_number};
use crate::{failure, object};

const BAR_COLUMNS: usize = 40;
const REDRAW: Duration = Duration::from_millis(500);

pub static NOUN: Noun = Noun {
    name: "foreign",
    names: &[("SET", |system| system.manager.foreign_names())],
    commands: &[
        Command {
            name: "foreign list",
            usage: "[--json]",
            summary: "List other systems' RAID sets and LUKS volumes",
            details: "Sets are found on disks, in their partitions, and inside active sets. LUKS is found in native \
                      volumes too. A set that cannot be activated is listed with the reason.",
            examples: &["foreign list"],
            run: |call| Box::pin(list(call)),
        },
        Command {
            name: "foreign show",
            usage: "SET [--json]",
            summary: "Show a set's members, mapping and metadata",
            details: "The mapping is the tree through which Cairn reads the set. Each member's metadata follows, \
                      in the format's own fields.",
            examples: &["foreign show md_home"],
            run: |call| Box::pin(show(call)),
        },
        Command {
            name: "foreign activate",
            usage: "SET [name=NAME] [rw] [force] [layout=original|alternate]",
            summary: "Make a set a volume, and its partitions too",
            details: "The volume is read-only, and no byte of a member changes, unless you add `rw`. Its partition N \
                      is the volume NAMEpN. LUKS asks for its passphrase. If there is a Cairn drive, the set and its \
                      exports come back after a boot.\n\
                      A foreign set keeps its write hole: after a power cut with `rw`, its copies or parity can \
                      disagree with its data.\n\
                      `force` reads a set that has rival signatures or is both dirty and degraded, or the newer half of a split \
                      mirror. `layout` is for an md RAID 0 on unequal members that does not record its own.",
            examples: &["foreign activate md_home", "foreign activate md_home name=home rw"],
            run: |call| Box::pin(activate(call)),
        },
        Command {
            name: "foreign deactivate",
            usage: "SET",
            summary: "Take a set's volumes away",
            details: "Their exports are removed, and a set that was written is left flushed and marked clean.",
            examples: &["foreign deactivate md_home"],
            run: |call| Box::pin(async { Ok(call.system.manager.deactivate_foreign(call.arg(0)).await?) }),
        },
        Command {
            name: "foreign check",
            usage: "SET",
            summary: "Compare an active set's copies or parity with its data",
            details: "A writable set is repaired as well. On RAID 6, P and Q tell which member is wrong. Elsewhere \
                      the data, or the first copy, counts as right. Ctrl-C stops the check.",
            examples: &["foreign check md_home"],
            run: |call| Box::pin(check(call)),
        },
        Command {
            name: "foreign import",
            usage: "SET VOLUME [--yes]",
            summary: "Copy an active set into a native volume, and verify the copy",
            details: "SET can also be one partition. It must be read-only. VOLUME must be at least as large and not \
                      exported, and is overwritten. Afterwards both are read again and compared. Ctrl-C stops the \
                      copy.",
            examples: &["foreign import md_home tank", "foreign import homep2 tank --yes"],
            run: |call| Box::pin(import(call)),
        },
        Command {
            name: "foreign erase",
            usage: "DISK FORMAT [partition=N] [--yes]",
            summary: "Erase one format's metadata from a disk",
            details: "This is for a disk with rival signatures. Everything else on it stays. `disk show` lists the \
                      formats that it holds. If one is there several times, say in which partition; 0 is the disk \
                      itself.",
            examples: &["foreign erase virtio2 pdc", "foreign erase virtio2 md-0.90 partition=0"],
            run: |call| Box::pin(erase(call)),
        },
    ],
};

fn summary(view: &ForeignView) -> Json {
    let (set, active) = (&view.set, view.active.as_ref());
    object! {
        "name": &set.name,
        "format": set.format(),
        "level": set.level(),
        "size": set.size(),
        "members": Json::array(set.members.iter().map(|member| &member.source.serial)),
        "state": view.state(),
        "reason": view.refusal().map(|why| why.to_string()),
        "volume": active.map(|active| active.volume.clone()),
        "writable": active.is_some_and(|active| active.is_writable()),
    }
}

async fn list(call: &Call) -> Outcome {
    let views = call.system.manager.foreign_sets().await;
    call.list(
        &views,
        summary,
        &["SET", "FORMAT", "LEVEL", ">SIZE", "STATE", "VOLUME", "MEMBERS"],
        |table, view| {
            let (set, volume) = (&view.set, view.active.as_ref().map_or("-", |active| &active.volume));
            let members = join(set.members.iter().map(SetMember::name), " ");
            table.row(&[
                &set.name,
                &set.format(),
                &set.level(),
                &Size(set.size()),
                &view.state(),
                &volume,
                &members,
            ]);
        },
        "No disk holds a foreign set.",
    );
    for view in views.iter().filter(|_| !call.wants_json()) {
        view.refusal().into_iter().for_each(|why| call.say(format_args!("{}: {why}", view.set.name)));
    }
    Ok(())
}

fn standing(view: &ForeignView, member: &SetMember) -> String {
    let lost = view.active.as_ref().is_some_and(|active| active.has_lost(member));
    if lost { "failed".into() } else { member.standing.to_string() }
}

async fn show(call: &Call) -> Outcome {
    let view = call.system.manager.foreign_set(call.arg(0)).await?;
    let (set, active) = (&view.set, view.active.as_ref());
    let mapping = set.mapping(active.and_then(|active| active.choices.zone_layout));
    let partitions = active.map_or(&[][..], |active| &active.partitions);
    let in_sync = !active.map_or(set.is_unsynced(), |active| active.assembly.state.unsynced.get());
    let counts = active
        .map(|active| &active.assembly.state)
        .map(|state| (state.repaired.get(), state.unrecoverable.get()));
    if call.wants_json() {
        let disks = set.members.iter().map(|member| {
            object! {
                "name": member.name(),
                "serial": &member.source.serial,
                "slot": member.slot(),
                "state": standing(&view, member),
                "offset": member.data().offset,
                "length": member.data().len,
                "metadata": Json::array(member.fields().map(|(name, value)| Json::array([name, value.into()]))),
            }
        });
        let partitions = partitions
            .iter()
            .map(|it| object! { "volume": &it.volume, "offset": it.span.offset, "size": it.span.len });
        let json = summary(&view).with("strip", set.strip_bytes()).with("in_sync", in_sync);
        let json = json.with("repaired", counts.map(|it| it.0)).with("unrecoverable", counts.map(|it| it.1));
        call.say(
            json.with("disks", Json::array(disks))
                .with("mapping", Json::array(mapping))
                .with("partitions", Json::array(partitions)),
        );
        return Ok(());
    }

    let mut facts = Table::plain();
    facts.row(&[&"Set", &set.name]).row(&[&"Format", &set.format()]).row(&[&"Level", &set.level()]);
    facts
        .row(&[&"Size", &format_args!("{} ({} bytes)", Size(set.size()), set.size())])
        .row(&[&"State", &view.state()]);
    facts.row(&[&"In sync", &if in_sync { "yes" } else { "no" }]);
    if let Some(why) = view.refusal() {
        facts.row(&[&"Reason", &why]);
    }
    if let (Some(active), Some((repaired, unrecoverable))) = (active, counts) {
        let access = if active.is_writable() { "writable" } else { "read-only" };
        facts.row(&[&"Volume", &format_args!("{}, {access}", active.volume)]);
        facts.row(&[&"Blocks", &format_args!("{repaired} repaired, {unrecoverable} unrecoverable")]);
        active.running_check().into_iter().for_each(|job| _ = facts.row(&[&"Check", &progress(&job)]));
    }
    for partition in partitions {
        let (volume, span) = (&partition.volume, partition.span);
        facts.row(&[&"Partition", &format_args!("{volume}, {} from byte {}", Size(span.len), span.offset)]);
    }
    if set.format() == "softraid" {
        facts.row(&[
            &"Note",
            &"this mapping follows OpenBSD's source; no set with real data has confirmed it",
        ]);
    }
    call.table(&facts);

    let mut members = Table::new(&["MEMBER", "SERIAL", ">SLOT", "STATE"]);
    for member in &set.members {
        let slot = member.slot().map_or("-".into(), |slot| slot.to_string());
        members.row(&[&member.name(), &member.source.serial, &slot, &standing(&view, member)]);
    }
    call.say("");
    call.table(&members);
    if !mapping.is_empty() {
        call.say("");
        call.say("Mapping:");
        mapping.iter().for_each(|line| call.say(format_args!("  {line}")));
    }
    for member in &set.members {
        let mut fields = Table::plain();
        member.fields().for_each(|(name, value)| _ = fields.row(&[&name, &value]));
        call.say("");
        call.say(format_args!("Metadata on {}:", member.name()));
        fields.lines().for_each(|line| call.say(format_args!("  {line}")));
        call.system.terminal.room().await;
    }
    Ok(())
}

async fn activate(call: &Call) -> Outcome {
    let (manager, name) = (&call.system.manager, call.option("name"));
    let zone_layout = match call.option("layout").map(str::to_ascii_lowercase).as_deref() {
        None => None,
        Some("original") => Some(ZoneLayout::Original),
        Some("alternate") => Some(ZoneLayout::Alternate),
        Some(_) => return Err(failure!("`layout=` takes original or alternate")),
    };
    let choices = Choices { writable: call.flag("rw"), force: call.flag("force"), zone_layout };
    let view = manager.foreign_set(call.arg(0)).await?;
    let mut passphrase = Secret::default();
    if view.set.is_encrypted() {
        manager.check_activation(&view, name, choices)?;
        passphrase = call.passphrase("").await?;
    }
    let cancelled = Cell::new(false);
    let passphrase =
        Passphrase { text: &passphrase, memory_limit_bytes: usize::MAX, cancelled: Some(&cancelled) };
    let mut activation = pin!(manager.activate_foreign(&view.set.name, name, choices, passphrase));
    let mut watch = pin!(async {
        while !call.system.terminal.interrupted(REDRAW).await {}
        cancelled.set(true);
        pending::<()>().await;
    });
    // Only the key derivation can be cancelled, so the activation is awaited to its end.
    let active = poll_fn(|context| {
        let _ = view.set.is_encrypted().then(|| watch.as_mut().poll(context));
        activation.as_mut().poll(context)
    })
    .await?;
    let access = if choices.writable { "writable" } else { "read-only" };
    let degraded = if active.assembly.is_degraded() { " and degraded" } else { "" };
    call.say(format_args!("Volume {} is {access}{degraded}, {}.", active.volume, Size(active.set.size())));
    if !active.partitions.is_empty() {
        call.say(format_args!(
            "Its partitions are {}.",
            join(active.partitions.iter().map(|it| &it.volume), ", ")
        ));
    }
    if choices.writable && active.assembly.is_redundant() {
        call.say(
            "It keeps its write hole: after a power cut, its copies or parity can disagree with its data.",
        );
    }
    Ok(())
}

fn progress(job: &ForeignJob) -> String {
    let (done, total) = (job.progress.done_bytes.get(), job.progress.total_bytes.get().max(1));
    let share = |of: usize| (u128::from(done) * of as u128 / u128::from(total)) as usize;
    format!("|{:.<BAR_COLUMNS$}| {}%", "#".repeat(share(BAR_COLUMNS)), share(100))
}

/// Shows a job's progress until it ends. `phase` says what it is doing.
async fn follow(call: &Call, job: &ForeignJob, phase: impl Fn(&ForeignJob) -> &'static str) -> Outcome {
    let (runtime, terminal) = (&call.system.runtime, &call.system.terminal);
    loop {
        if let Some(outcome) = job.outcome() {
            call.say(outcome?);
            return Ok(());
        }
        terminal.transient_line(&format!("{} {}", progress(job), phase(job)));
        runtime.until(runtime.now() + REDRAW, job.end()).await;
        if terminal.interrupted(Duration::ZERO).await {
            job.cancel();
        }
    }
}

async fn check(call: &Call) -> Outcome {
    follow(call, &*call.system.manager.check_foreign(call.arg(0)).await?, |_| "checking").await
}

async fn import(call: &Call) -> Outcome {
    let (manager, source, target) = (&call.system.manager, call.arg(0), call.arg(1));
    manager.check_import(source, target).await?;
    call.confirm(format_args!("This overwrites what volume {target} holds with {source}.")).await?;
    let phase = |job: &ForeignJob| match job.progress.done_bytes.get()
        < job.progress.total_bytes.get().div_ceil(2).max(1)
    {
        true => "copying",
        false => "verifying",
    };
    follow(call, &*manager.import_foreign(source, target).await?, phase).await
}

async fn erase(call: &Call) -> Outcome {
    let (manager, disk, format) = (&call.system.manager, call.arg(0), call.arg(1));
    let partition =
        call.option("partition").map(|text| parse_number("partition", text, 0..=u32::MAX)).transpose()?;
    let signatures: Vec<_> = manager.signatures_to_erase(disk, format, partition)?;
    let what = join(signatures.iter().map(ToString::to_string), " and ");
    call.confirm(format_args!(
        "This erases the {what} of disk {disk}. What that describes can then no longer be read."
    ))
    .await?;
    Ok(manager.erase_foreign(disk, format, partition).await?)
}
