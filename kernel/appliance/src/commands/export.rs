//! `export ...`.

use alloc::boxed::Box;
use alloc::format;
use alloc::rc::Rc;
use alloc::string::{String, ToString};
use alloc::vec::Vec;

use cairn_block::{Allow, Chap, Export, Mac, Protocol, SECTOR};
use cairn_manager::{ExportSpec, ExportView, ProtocolKind};
use cairn_net::{Cidr, NullVolume};

use super::{Call, Command, Failure, Noun, Outcome};
use crate::text::{Json, join, or_dash, parse_number, parse_size, quoted};
use crate::{System, failure, object};

const MAX_LIST_ENTRIES: usize = 64;
/// RFC 7143, section 9.2.1, asks for 96 bits.
const SECRET_BYTES: core::ops::RangeInclusive<usize> = 12..=255;

pub static NOUN: Noun = Noun {
    name: "export",
    names: &[],
    commands: &[
        Command {
            name: "export add",
            usage: "VOLUME nbd|aoe|iscsi [SHELF.SLOT] [ro] [sync] [allow=ADDRESS,...] [sectors=N] [chap=USER] \
                    [mutual=USER] [initiators=NAME,...]",
            summary: "Offer a volume to the network",
            details: "Nothing is exported until you ask. NBD is on port 10809, under the volume's name. iSCSI is \
                      on port 3260, as LUN 0 of the target `iqn.2026-12.local.cairn:VOLUME`. AoE needs an \
                      address, SHELF.SLOT.\n\
                      `ro` refuses writes. `sync` makes each write durable before it is answered, as AoE always \
                      does. `allow=` admits only these addresses, prefixes and MACs (for AoE, only MACs); \
                      others do not even see the export. `sectors=` caps the sectors in an AoE frame.\n\
                      For iSCSI, `chap=` makes initiators log in, and `mutual=` has the target prove itself in \
                      turn. Each asks for a secret of at least 12 bytes (Windows takes at most 16). \
                      `initiators=` admits only these initiator names.",
            examples: &[
                "export add tank nbd allow=192.168.1.0/24",
                "export add tank aoe 1.0 ro",
                "export add tank iscsi chap=alice",
            ],
            run: |call| Box::pin(add(call)),
        },
        Command {
            name: "export list",
            usage: "[--json]",
            summary: "List the exports, and their addresses",
            details: "",
            examples: &["export list"],
            run: |call| Box::pin(list(call)),
        },
        Command {
            name: "export remove",
            usage: "VOLUME nbd|aoe|iscsi",
            summary: "Withdraw an export, and drop its clients",
            details: "",
            examples: &["export remove tank nbd"],
            run: |call| {
                Box::pin(async { Ok(call.manager().remove_export(call.arg(0), chosen_kind(call)).await?) })
            },
        },
        Command {
            name: "export null",
            usage: "SIZE|off",
            summary: "Offer a volume with no disks, to time the network",
            details: "The NBD export `null` reads as zeros and drops what is written. It lasts until the next boot.",
            examples: &["export null 1g", "export null off"],
            run: |call| Box::pin(null(call)),
        },
    ],
};

fn chosen_kind(call: &Call) -> ProtocolKind {
    ProtocolKind::from_word(call.arg(1)).expect("the usage lists only protocols")
}

/// An empty list admits everyone, so a slip must never produce one.
fn entries(text: &str) -> Result<Vec<&str>, Failure> {
    let entries: Vec<&str> = text.split(',').map(str::trim).collect();
    if entries.contains(&"") {
        return Err(failure!(
            "{} has an empty entry; put a comma, and no space, between entries",
            quoted(text)
        ));
    }
    if entries.len() > MAX_LIST_ENTRIES {
        return Err(failure!("a list can have at most {MAX_LIST_ENTRIES} entries"));
    }
    Ok(entries)
}

fn parse_mac(text: &str) -> Option<Mac> {
    let byte =
        |part: &str| u8::from_str_radix(part, 16).ok().filter(|_| part.len() == 2 && !part.starts_with('+'));
    text.split([':', '-']).map(byte).collect::<Option<Vec<u8>>>()?.try_into().ok().map(Mac)
}

/// Addresses, prefixes and MACs, with commas between them.
pub fn parse_allow(text: &str) -> Result<Vec<Allow>, Failure> {
    let parse = |entry: &str| {
        let cidr = entry.parse().or_else(|_| entry.parse().map(|address| Cidr { address, bits: 32 }));
        let prefix = cidr.ok().map(|Cidr { address, bits }| Allow::Prefix { address, bits });
        prefix.or_else(|| parse_mac(entry).map(Allow::Mac)).ok_or_else(|| {
            failure!(
                "{} is not an address: write one like 10.0.0.7, 10.0.0.0/24 or 52:54:00:12:34:56",
                quoted(entry)
            )
        })
    };
    entries(text)?.into_iter().map(parse).collect()
}

pub fn allow_text(entry: &Allow) -> String {
    match entry {
        Allow::Prefix { address, bits: 32 } => address.to_string(),
        Allow::Prefix { address, bits } => format!("{address}/{bits}"),
        Allow::Mac(mac) => mac.to_string(),
    }
}

fn aoe(call: &Call) -> Result<Protocol, Failure> {
    let address = call.optional_arg(2).and_then(|text| text.trim_start_matches(['e', 'E']).split_once('.'));
    let (shelf, slot) = address.ok_or_else(|| failure!("AoE needs an address, SHELF.SLOT, such as 1.0"))?;
    Ok(Protocol::Aoe {
        // The highest of each is the broadcast address.
        shelf: parse_number("the shelf", shelf, 0..=u16::MAX - 1)?,
        slot: parse_number("the slot", slot, 0..=u8::MAX - 1)?,
        max_sectors: call.number("sectors", 1..=u8::MAX)?,
        config: Vec::new(),
    })
}

async fn credentials(call: &Call, key: &str) -> Result<Option<Chap>, Failure> {
    let Some(user) = call.option(key) else { return Ok(None) };
    let secret = call.new_passphrase(&format!("{key} ")).await?;
    Ok(Some(Chap { user: user.into(), secret: String::from_utf8_lossy(&secret).into() }))
}

async fn iscsi(call: &Call) -> Result<Protocol, Failure> {
    let initiators = call.option("initiators").map(entries).transpose()?.unwrap_or_default();
    if call.flag("mutual") && !call.flag("chap") {
        return Err(failure!("`mutual=` needs `chap=` as well"));
    }
    let (chap, mutual_chap) = (credentials(call, "chap").await?, credentials(call, "mutual").await?);
    if chap.iter().chain(&mutual_chap).any(|chap| !SECRET_BYTES.contains(&chap.secret.len())) {
        return Err(failure!(
            "a CHAP secret must have {} to {} bytes",
            SECRET_BYTES.start(),
            SECRET_BYTES.end()
        ));
    }
    if chap.as_ref().zip(mutual_chap.as_ref()).is_some_and(|(ours, theirs)| ours.secret == theirs.secret) {
        return Err(failure!("the two CHAP secrets must differ, or a challenge could be reflected"));
    }
    Ok(Protocol::Iscsi { chap, mutual_chap, initiators: initiators.into_iter().map(Into::into).collect() })
}

async fn add(call: &Call) -> Outcome {
    use ProtocolKind::{Aoe, Iscsi, Nbd};
    let (volume, chosen) = (call.manager().volume(call.arg(0))?, chosen_kind(call));
    let owners = [("sectors", Aoe), ("chap", Iscsi), ("mutual", Iscsi), ("initiators", Iscsi)];
    if let Some((key, owner)) = owners.into_iter().find(|&(key, owner)| call.flag(key) && owner != chosen) {
        return Err(failure!("`{key}=` is only for {owner}"));
    }
    if let Some(word) = call.optional_arg(2).filter(|_| chosen != Aoe) {
        return Err(failure!("{} is not expected here; `help export add` lists the options", quoted(word)));
    }
    let allow = call.option("allow").map(parse_allow).transpose()?.unwrap_or_default();
    if chosen == Aoe && allow.iter().any(|entry| !matches!(entry, Allow::Mac(_))) {
        return Err(failure!("AoE does not use IP addresses; list MACs in `allow=`"));
    }
    let protocol = match chosen {
        Nbd => Protocol::Nbd,
        Aoe => aoe(call)?,
        Iscsi => iscsi(call).await?,
    };
    let spec = ExportSpec { protocol, read_only: call.flag("ro"), sync: call.flag("sync"), allow };
    call.manager().add_export(call.arg(0), spec).await?;
    let exports = call.manager().export_views();
    for export in exports.iter().filter(|export| export.name == volume.name && export.spec.kind() == chosen) {
        let held = export.held_back.as_ref().map(|why| format!(", but held back: {why}")).unwrap_or_default();
        call.say(format_args!("Exported as {}{held}", address(&call.system, export)));
    }
    Ok(())
}

/// What a client is to be given.
fn address(system: &System, export: &ExportView) -> String {
    let nics = system.network.borrow().nics();
    let host =
        nics.iter().find_map(|nic| nic.address).map_or("ADDRESS".into(), |cidr| cidr.address.to_string());
    match export.spec.protocol {
        Protocol::Nbd => format!("nbd://{host}/{}", export.name),
        Protocol::Aoe { shelf, slot, .. } => format!("e{shelf}.{slot}"),
        Protocol::Iscsi { .. } => format!("iscsi://{host}/{}{}/0", cairn_iscsi::NAME_PREFIX, export.name),
    }
}

/// Its options, as they would be typed.
fn options(spec: &ExportSpec) -> String {
    let list = |key: &str, text: String| (!text.is_empty()).then(|| format!("{key}={text}"));
    let mut words = Vec::from([
        spec.read_only.then(|| "ro".into()),
        spec.sync.then(|| "sync".into()),
        list("allow", join(spec.allow.iter().map(allow_text), ",")),
    ]);
    match &spec.protocol {
        Protocol::Nbd => {}
        Protocol::Aoe { max_sectors, .. } => words.push(list("sectors", join(max_sectors, ""))),
        Protocol::Iscsi { chap, mutual_chap, initiators } => words.extend([
            chap.as_ref().map(|chap| format!("chap={}", chap.user)),
            mutual_chap.as_ref().map(|chap| format!("mutual={}", chap.user)),
            list("initiators", join(initiators, ",")),
        ]),
    }
    join(words.into_iter().flatten(), " ")
}

async fn list(call: &Call) -> Outcome {
    let clients = call.system.network.borrow().clients();
    let users = |export: &ExportView| {
        let protocol = export.spec.kind().word();
        clients.iter().filter(|client| client.export == export.name && client.protocol == protocol).count()
    };
    call.list(
        &call.manager().export_views(),
        |export| {
            object! {
                "name": &export.name,
                "protocol": export.spec.kind().word(),
                "address": address(&call.system, export),
                "read_only": export.spec.read_only,
                "sync": export.spec.sync,
                "allow": Json::array(export.spec.allow.iter().map(allow_text)),
                "options": options(&export.spec),
                "clients": users(export),
                "held_back": export.held_back.as_ref(),
            }
        },
        &["NAME", "PROTOCOL", "ADDRESS", ">CLIENTS", "OPTIONS"],
        |table, export| {
            let held = export.held_back.as_ref().map(|why| format!("held back: {why}")).unwrap_or_default();
            let (address, options) = (address(&call.system, export), or_dash(Some(options(&export.spec))));
            table.row(&[&export.name, &export.spec.kind(), &address, &users(export), &options, &held]);
        },
        "Nothing is exported. `help export add` says how.",
    );
    Ok(())
}

async fn null(call: &Call) -> Outcome {
    const NAME: &str = "null";
    if call.arg(0).eq_ignore_ascii_case("off") {
        call.system.set_extra_export(None);
        return Ok(());
    }
    let size = parse_size(call.arg(0))?.min(i64::MAX as u64) / SECTOR as u64 * SECTOR as u64;
    call.manager().check_name(NAME)?;
    call.system.set_extra_export(Some(Export {
        name: NAME.into(),
        id: call.manager().new_volume_id(),
        volume: Rc::new(NullVolume::new(size)),
        protocol: Protocol::Nbd,
        read_only: false,
        sync: false,
        allow: Vec::new(),
    }));
    Ok(())
}
