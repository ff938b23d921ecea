//! `net ...`.

use alloc::boxed::Box;
use alloc::string::ToString;

use cairn_net::{Addressing, NetError, NicStatus};

use super::{Call, Command, Noun, Outcome};
use crate::networking::{NIC_OPTIONS, addressing_text, set_option};
use crate::text::{Json, or_dash};
use crate::{failure, object};

pub static NOUN: Noun = Noun {
    name: "net",
    names: &[("NIC", |system| system.network.borrow().nics().into_iter().map(|nic| nic.name).collect())],
    commands: &[
        Command {
            name: "net show",
            usage: "[--json]",
            summary: "Show the NICs and their addresses",
            details: "",
            examples: &["net show"],
            run: |call| Box::pin(show(call)),
        },
        Command {
            name: "net set",
            usage: "NIC [ip=dhcp|none|ADDRESS/PREFIX] [gateway=none|ADDRESS] [mtu=N]",
            summary: "Set a NIC's address, gateway or MTU",
            details: "It applies at once, and is saved on the drives; before there is a drive, it is saved with \
                      the first. AoE works without an address.\n\
                      The same three options can be given on the kernel command line, for `eth0` or with a \
                      prefix such as `eth1.mtu=9000`. Those override what is saved.",
            examples: &[
                "net set eth0 ip=192.168.1.20/24 gateway=192.168.1.1",
                "net set eth0 ip=dhcp mtu=9000",
            ],
            run: |call| Box::pin(set(call)),
        },
    ],
};

fn json(nic: &NicStatus) -> Json {
    object! {
        "name": &nic.name,
        "mac": nic.info.mac.to_string(),
        "driver": nic.info.driver,
        "location": &nic.info.location,
        "link": nic.link_up,
        "ip": addressing_text(nic.settings.addressing),
        "address": nic.address.map(|address| address.to_string()),
        "gateway": nic.gateway.map(|gateway| gateway.to_string()),
        "mtu": nic.settings.mtu,
        "max_mtu": nic.info.max_mtu,
        "received_frames": nic.counters.received_frames,
        "received_bytes": nic.counters.received_bytes,
        "sent_frames": nic.counters.sent_frames,
        "sent_bytes": nic.counters.sent_bytes,
        "bad_frames": nic.counters.bad_frames,
    }
}

async fn show(call: &Call) -> Outcome {
    let nics = call.system.network.borrow().nics();
    call.list(
        &nics,
        json,
        &["NIC", "LINK", "ADDRESS", "BY", "GATEWAY", ">MTU", "MAC", "DRIVER"],
        |table, nic| {
            table.row(&[
                &nic.name,
                &if nic.link_up { "up" } else { "down" },
                &or_dash(nic.address),
                &if nic.settings.addressing == Addressing::Dhcp { "dhcp" } else { "static" },
                &or_dash(nic.gateway),
                &nic.settings.mtu,
                &nic.info.mac,
                &nic.info.driver,
            ]);
        },
        "No network card was found.",
    );
    Ok(())
}

async fn set(call: &Call) -> Outcome {
    let nics = call.system.network.borrow().nics();
    let nic =
        nics.iter().find(|nic| nic.name.eq_ignore_ascii_case(call.arg(0))).ok_or(NetError::NoSuchNic)?;
    if !NIC_OPTIONS.iter().any(|key| call.flag(key)) {
        return Err(failure!("say what to set: ip=, gateway= or mtu="));
    }
    let mut settings = nic.settings;
    for key in NIC_OPTIONS {
        call.option(key).map_or(Ok(()), |value| set_option(&mut settings, key, value))?;
    }
    if call.system.set_nic(nic.id, settings).await? {
        call.say("The kernel command line also sets this NIC, and will override this at the next boot.");
    }
    call.note_if_unsaved();
    Ok(())
}
