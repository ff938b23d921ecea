//! `key`, `volume lock` and `volume unlock`, and the encrypting half of `volume create`.

use alloc::boxed::Box;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::fmt::Write;
use core::time::Duration;

use cairn_crypt::{
    Cipher, Cost, KeyError, KeyTable, MAX_SLOTS, MasterKey, Opened, Protector, SEGMENT_BYTES, Slot, Zeroizing,
};
use cairn_manager::{PartState, VolumeSpec};

use super::{Call, Command, Failure, Noun, Outcome};
use crate::console::Secret;
use crate::events::Severity;
use crate::text::{Size, join, parse_number};
use crate::{System, failure, object};

const DEFAULT_TIME_MS: u64 = 1000;
const MAX_TIME_MS: u64 = 60_000;
const MIN_MEMORY_BYTES: u64 = 1 << 20;
const MAX_MEMORY_BYTES: u64 = 4 << 30;
/// What key derivation leaves on the heap for the volumes that are being served.
const SPARED_BYTES: u64 = 10 << 20;

pub static LOCKING: Noun = Noun {
    name: "volume",
    names: &[],
    commands: &[
        Command {
            name: "volume unlock",
            usage: "VOLUME [keydisk=DISK]",
            summary: "Open an encrypted volume",
            details: "Uses its key disk if that is plugged in, and otherwise asks for a passphrase. The recovery key \
                      can be typed in place of one. The volume's exports come back by themselves.",
            examples: &["volume unlock vault"],
            run: |call| Box::pin(wiping(unlock(call))),
        },
        Command {
            name: "volume lock",
            usage: "VOLUME",
            summary: "Close an encrypted volume and wipe its keys from memory",
            details: "Writes that were answered are flushed, and clients are cut off. Scrubs and rebuilds go on. A \
                      key disk does not open it again until `volume unlock` or the next boot.",
            examples: &["volume lock vault"],
            run: |call| Box::pin(wiping(async { Ok(call.manager().lock(call.arg(0)).await?) })),
        },
    ],
};

pub static NOUN: Noun = Noun {
    name: "key",
    names: &[],
    commands: &[
        Command {
            name: "key list",
            usage: "VOLUME [--json]",
            summary: "List the keys that open an encrypted volume",
            details: "A volume has 16 slots. Each holds a passphrase, with its Argon2id cost, or a key disk.",
            examples: &["key list vault"],
            run: |call| Box::pin(list(call)),
        },
        Command {
            name: "key add",
            usage: "VOLUME [keydisk=DISK] [memory=SIZE] [time=MILLISECONDS]",
            summary: "Add a passphrase or a key disk",
            details: "Asks for a current passphrase or the recovery key, then for the new passphrase twice. An empty \
                      answer uses the volume's key disk.\n\
                      With `keydisk=`, that disk opens the volume whenever it is plugged in. It must be blank, or a \
                      key disk already.\n\
                      A passphrase is made to cost about a second on this machine, unless `time=` says otherwise. \
                      `memory=` fixes how much memory it needs: any machine that is to open it must have that free.",
            examples: &["key add vault", "key add vault keydisk=d4", "key add vault memory=32M time=3000"],
            run: |call| Box::pin(wiping(add(call))),
        },
        Command {
            name: "key change",
            usage: "VOLUME [memory=SIZE] [time=MILLISECONDS]",
            summary: "Replace a passphrase",
            details: "Asks for the passphrase to replace, then for the new one twice. If the power fails meanwhile, \
                      one of the two opens the volume. A volume's only passphrase can be replaced by giving the \
                      recovery key.",
            examples: &["key change vault"],
            run: |call| Box::pin(wiping(change(call))),
        },
        Command {
            name: "key remove",
            usage: "VOLUME [SLOT] [--yes]",
            summary: "Remove a passphrase or a key disk",
            details: "With SLOT, asks for one of the keys that will remain, to show that you still have one. Without \
                      it, asks for the passphrase to remove. The last key cannot be removed.",
            examples: &["key remove vault 1", "key remove vault"],
            run: |call| Box::pin(wiping(remove(call))),
        },
        Command {
            name: "key export",
            usage: "VOLUME [--data-keys]",
            summary: "Show the recovery key, to write down",
            details: "The recovery key is accepted wherever a passphrase is asked for. It works for the life of the \
                      volume, whatever happens to the other keys, and cannot be changed.\n\
                      `--data-keys` shows instead the AES-XTS key of each 512 GiB, for use with other programs.",
            examples: &["key export vault"],
            run: |call| Box::pin(wiping(export(call))),
        },
    ],
};

/// Runs a command that handles keys, and then clears the copies that it left on the stack.
async fn wiping(command: impl Future<Output = Outcome>) -> Outcome {
    let outcome = command.await;
    cairn_crypt::wipe_stack();
    outcome
}

/// How much memory a key derivation may take just now.
pub(super) fn memory_limit(system: &System) -> usize {
    let memory = system.machine.memory();
    memory.heap_bytes.saturating_sub(memory.heap_used_bytes + SPARED_BYTES) as usize
}

pub(super) fn need_good_random(system: &System) -> Outcome {
    if system.random_is_good() {
        return Ok(());
    }
    Err(failure!(
        "this machine has no hardware source of random numbers, so keys would be guessable; use a CPU with RDRAND \
         or RDSEED, or add a virtio-rng device"
    ))
}

fn text(secret: &Secret) -> Result<&str, Failure> {
    Ok(core::str::from_utf8(secret)?)
}

fn passphrase_slots(table: &KeyTable) -> Vec<u8> {
    let is_passphrase = |(_, protector): &(u8, Protector)| matches!(protector, Protector::Passphrase(_));
    table.slots().filter(is_passphrase).map(|(number, _)| number).collect()
}

/// The key that a command's options ask for.
enum NewKey<'a> {
    Passphrase { memory_kib: Option<u32>, time: Duration },
    Disk(&'a str),
}

impl<'a> NewKey<'a> {
    /// Refuses what it can before anything is typed.
    fn of(call: &'a Call) -> Result<Self, Failure> {
        need_good_random(&call.system)?;
        let time = call.option("time").map(|text| parse_number("time", text, 1..=MAX_TIME_MS)).transpose()?;
        let limit = memory_limit(&call.system);
        match (call.option("keydisk"), call.size("memory")?) {
            (Some(disk), None) if time.is_none() => {
                Ok(call.manager().check_key_disk(disk).map(|()| Self::Disk(disk))?)
            }
            (Some(_), _) => {
                Err(failure!("`memory=` and `time=` are for passphrases; a key disk has no cost"))
            }
            (None, Some(bytes)) if !(MIN_MEMORY_BYTES..=MAX_MEMORY_BYTES).contains(&bytes) => {
                Err(failure!("memory must be from {} to {}", Size(MIN_MEMORY_BYTES), Size(MAX_MEMORY_BYTES)))
            }
            (None, Some(bytes)) if bytes > limit as u64 => {
                let (needed_mib, available_mib) = (bytes.div_ceil(1 << 20) as usize, limit >> 20);
                Err(KeyError::from(cairn_crypt::KdfError::Memory { needed_mib, available_mib }).into())
            }
            (None, bytes) => Ok(Self::Passphrase {
                memory_kib: bytes.map(|bytes| (bytes >> 10) as u32),
                time: Duration::from_millis(time.unwrap_or(DEFAULT_TIME_MS)),
            }),
        }
    }

    /// Asks for the passphrase with `prefix`, if it is one, and refuses `taken`.
    async fn wrap(
        self,
        call: &Call,
        master: &MasterKey,
        prefix: &str,
        taken: Option<&Secret>,
    ) -> Result<Slot, Failure> {
        let system = &call.system;
        let random = |bytes: &mut [u8]| system.fill_random(bytes);
        match self {
            Self::Disk(disk) => Ok(system.manager.key_disk_slot(disk, master, &random).await?),
            Self::Passphrase { memory_kib, time } => {
                let passphrase = call.new_passphrase(prefix).await?;
                if taken == Some(&passphrase) {
                    return Err(failure!("that passphrase already opens the volume; choose another"));
                }
                let (runtime, limit) = (&system.runtime, memory_limit(system));
                let cost = Cost::calibrate(runtime, time, memory_kib, limit).await.map_err(KeyError::from)?;
                Ok(Slot::with_passphrase(runtime, master, text(&passphrase)?, cost, limit, &random).await?)
            }
        }
    }
}

/// Creates the volume, encrypted if the options of `volume create` say so.
pub(super) async fn create_volume(call: &Call, spec: VolumeSpec) -> Outcome {
    let (system, manager) = (&call.system, call.manager());
    if call.switch("encrypt")? != Some(true) {
        return match ["cipher", "keydisk", "memory", "time"].into_iter().find(|option| call.flag(option)) {
            Some(option) => Err(failure!("`{option}=` is for encrypted volumes; add `encrypt=on`")),
            None => Ok(manager.create_volume(&spec).await?),
        };
    }
    let named = |name: &str| Cipher::ALL.into_iter().find(|cipher| cipher.name().eq_ignore_ascii_case(name));
    let cipher = call.option("cipher").map_or(Some(Cipher::default()), named);
    let cipher = cipher.ok_or_else(|| failure!("the cipher must be {}", join(Cipher::ALL, " or ")))?;
    manager.check_create(&spec)?;
    let new = NewKey::of(call)?;
    if let NewKey::Disk(disk) = new {
        let name = |disk: &str| manager.disk(disk).map(|view| view.name).ok();
        if call.args_from(2).iter().any(|member| name(member) == name(disk)) {
            return Err(failure!("disk {disk} cannot be both a member and the key disk; choose another"));
        }
    }
    let master = MasterKey::generate(&|bytes| system.fill_random(bytes));
    let (name, first) = (spec.name.clone(), new.wrap(call, &master, "", None).await?);
    manager.create_encrypted(spec, cipher, master, first).await?;
    call.say(format_args!(
        "Without its key the data is lost: run `key export {name}` and write down the recovery key."
    ));
    Ok(())
}

/// Asks for any key of `table`. Gives what was typed too.
async fn open(call: &Call, table: &KeyTable) -> Result<(Opened, Secret), Failure> {
    let system = &call.system;
    let by_disk = async || {
        let opened = system.manager.open_with_key_disk(call.arg(0), None).await?;
        let is_listed = table.slots().any(|(number, _)| Some(number) == opened.slot);
        if is_listed {
            Ok(opened)
        } else {
            Err(failure!("that is the key disk to be removed; give another key"))
        }
    };
    if passphrase_slots(table).is_empty() {
        match by_disk().await {
            Ok(opened) => return Ok((opened, Secret::default())),
            Err(cause) => call.say(cause),
        }
    }
    let typed = call.passphrase("").await?;
    let has_key_disk = table.slots().any(|(_, protector)| matches!(protector, Protector::KeyDisk { .. }));
    let opened = match text(&typed)? {
        "" if has_key_disk => by_disk().await?,
        typed => table.open(&system.runtime, typed, memory_limit(system)).await.inspect_err(|_| {
            system.log(
                Severity::Warning,
                format_args!("a key typed for volume {} did not open it", call.arg(0)),
            );
        })?,
    };
    Ok((opened, typed))
}

async fn unlock(call: &Call) -> Outcome {
    let (manager, volume, disk) = (call.manager(), call.arg(0), call.option("keydisk"));
    manager.check_unlock(volume)?;
    let opened = match manager.open_with_key_disk(volume, disk).await {
        Ok(opened) => opened,
        Err(cause) if disk.is_some() => return Err(cause.into()),
        Err(_) => open(call, &manager.key_table(volume)?).await?.0,
    };
    manager.unlock(volume, opened.master).await?;
    let key = opened.slot.map_or("its recovery key".into(), |number| format!("the key in slot {number}"));
    call.system.log(Severity::Info, format_args!("volume {volume} was unlocked with {key}"));
    Ok(())
}

async fn list(call: &Call) -> Outcome {
    let table = call.manager().key_table(call.arg(0))?;
    let kind = |protector: &Protector| match protector {
        Protector::Passphrase(_) => "passphrase",
        Protector::KeyDisk { .. } => "key disk",
        Protector::Unknown => "unknown",
        Protector::Damaged => "damaged",
    };
    call.list(
        &table.slots().collect::<Vec<_>>(),
        |(number, protector)| {
            let json = object! { "slot": *number, "kind": kind(protector), "cipher": table.cipher().name() };
            match protector {
                Protector::Passphrase(cost) => {
                    json.with("memory", u64::from(cost.memory_kib) << 10).with("passes", cost.passes)
                }
                Protector::KeyDisk { name, .. } => json.with("disk", name),
                Protector::Unknown | Protector::Damaged => json,
            }
        },
        &["SLOT", "KIND", "CIPHER", "DETAIL"],
        |rows, (number, protector)| {
            let detail = match protector {
                Protector::Passphrase(cost) => {
                    format!("Argon2id, {}, {} passes", Size(u64::from(cost.memory_kib) << 10), cost.passes)
                }
                Protector::KeyDisk { name, .. } => name.clone(),
                Protector::Unknown => "made by a newer Cairn".into(),
                Protector::Damaged => "add a key in its place, and remove it".into(),
            };
            rows.row(&[number, &kind(protector), &table.cipher(), &detail]);
        },
        "Only the recovery key opens it.",
    );
    Ok(())
}

async fn add(call: &Call) -> Outcome {
    let (manager, volume) = (call.manager(), call.arg(0));
    let (table, new) = (manager.key_table(volume)?, NewKey::of(call)?);
    table.free_slot()?;
    let (opened, typed) = open(call, &table).await?;
    let slot = new.wrap(call, &opened.master, "new ", Some(&typed)).await?;
    let number = manager.change_keys(volume, |table| table.add(slot)).await?;
    announce(call, number, "added")
}

async fn change(call: &Call) -> Outcome {
    let (manager, volume) = (call.manager(), call.arg(0));
    let (table, new) = (manager.key_table(volume)?, NewKey::of(call)?);
    let passphrases = passphrase_slots(&table);
    if passphrases.is_empty() {
        return Err(failure!("volume {volume} has no passphrase to change; use `key add`"));
    }
    let (opened, _) = open(call, &table).await?;
    let number = match (opened.slot.filter(|number| passphrases.contains(number)), &passphrases[..]) {
        (Some(number), _) | (None, &[number]) => number,
        _ => {
            return Err(failure!(
                "volume {volume} has several passphrases; type the one to change, or use `key add`"
            ));
        }
    };
    let slot = new.wrap(call, &opened.master, "new ", None).await?;
    manager.change_keys(volume, |table| table.replace(number, slot)).await?;
    announce(call, number, "changed")
}

async fn remove(call: &Call) -> Outcome {
    let (manager, volume) = (call.manager(), call.arg(0));
    let mut table = manager.key_table(volume)?;
    let number = match call.optional_arg(1) {
        Some(text) => {
            let number = parse_number("SLOT", text, 0..=MAX_SLOTS - 1)?;
            table.remove(number)?;
            call.say("Give one of the keys that will remain.");
            open(call, &table).await?;
            number
        }
        None if table.slots().count() == 1 => return Err(KeyError::LastKey.into()),
        None => {
            let typed = call.passphrase("").await?;
            let opened = table.open(&call.system.runtime, text(&typed)?, memory_limit(&call.system)).await?;
            let number =
                opened.slot.ok_or_else(|| failure!("the recovery key cannot be removed; name a SLOT"))?;
            table.remove(number)?;
            let others = join(table.slots().map(|(number, _)| number), ", ");
            call.confirm(format_args!(
                "Slot {number} will go. Be sure that you have a key for slot {others}."
            ))
            .await?;
            number
        }
    };
    manager.change_keys(volume, |table| table.remove(number)).await?;
    announce(call, number, "removed")
}

fn announce(call: &Call, slot: u8, what: &str) -> Outcome {
    let volume = call.manager().volume(call.arg(0))?;
    call.say(format_args!("The key in slot {slot} was {what}."));
    call.system.log(Severity::Info, format_args!("key slot {slot} of volume {} was {what}", volume.name));
    let subdisks = volume.plexes.iter().flat_map(|plex| &plex.subdisks);
    let away = subdisks.filter(|subdisk| matches!(subdisk.state, PartState::Missing | PartState::Failed));
    let away = join(away.map(|subdisk| &subdisk.drive), ", ");
    if !away.is_empty() {
        call.say(format_args!("Missing or failed drives may still hold the keys as they were: {away}."));
    }
    Ok(())
}

async fn export(call: &Call) -> Outcome {
    let (system, volume) = (&call.system, call.arg(0));
    let table = system.manager.key_table(volume)?;
    let master = open(call, &table).await?.0.master;
    system.log(Severity::Info, format_args!("the keys of volume {volume} were exported"));
    if !call.flag("--data-keys") {
        call.say(format_args!(
            "The recovery key of {volume}. Write it down, and keep it away from the disks:"
        ));
        system.terminal.secret_line(&master.to_recovery_key());
        return Ok(());
    }
    call.say(format_args!("{}-plain64, by the first 512-byte sector that each key covers:", table.cipher()));
    for segment in 0..system.manager.volume(volume)?.size_bytes.div_ceil(SEGMENT_BYTES) {
        let mut line = Zeroizing::new(String::with_capacity(160));
        write!(line, "{} ", segment * (SEGMENT_BYTES / 512))?;
        master.data_key(table.cipher(), segment).iter().try_for_each(|byte| write!(line, "{byte:02x}"))?;
        system.terminal.room().await;
        system.terminal.secret_line(&line);
    }
    Ok(())
}
