//! `http ...`, `syslog ...`, `sntp ...` and `snmp ...`.

use alloc::boxed::Box;
use alloc::format;
use alloc::string::{String, ToString};
use core::net::SocketAddrV4;

use cairn_block::Allow;
use cairn_services::{snmp, sntp, syslog};

use super::export::{allow_text, parse_allow};
use super::{Call, Command, Failure, Noun, Outcome};
use crate::services::sntp::Latest;
use crate::text::{Date, Elapsed, join, quoted};
use crate::watch::settings::{self, Setting};
use crate::{failure, object};

pub static HTTP: Noun = Noun {
    name: "http",
    names: &[],
    commands: &[
        Command {
            name: "http enable",
            usage: "[allow=ADDRESS,...]",
            summary: "Serve the status page, the metrics and the health route",
            details: "On port 80: the page at `/`, Prometheus's figures at `/metrics`, and `/health`, which \
                      answers 200 while all is well and 503 otherwise. They are read-only and need no \
                      password, so use `allow=` to admit only some addresses, prefixes and MACs.",
            examples: &["http enable", "http enable allow=192.168.1.0/24"],
            run: |call| Box::pin(enable_http(call)),
        },
        Command {
            name: "http disable",
            usage: "",
            summary: "Stop serving them",
            details: "",
            examples: &["http disable"],
            run: |call| Box::pin(disable(call, settings::HTTP)),
        },
        Command {
            name: "http show",
            usage: "[--json]",
            summary: "Show whether they are served, and to whom",
            details: "",
            examples: &["http show"],
            run: |call| Box::pin(show(call, settings::HTTP, &["allow"], None)),
        },
    ],
};

pub static SYSLOG: Noun = Noun {
    name: "syslog",
    names: &[],
    commands: &[
        Command {
            name: "syslog enable",
            usage: "ADDRESS",
            summary: "Send every event to a syslog server",
            details: "Over UDP, to port 514 unless the address ends in `:PORT`. Earlier events are sent too.",
            examples: &["syslog enable 192.168.1.2", "syslog enable 192.168.1.2:5514"],
            run: |call| Box::pin(enable_client(call, settings::SYSLOG, syslog::PORT)),
        },
        Command {
            name: "syslog disable",
            usage: "",
            summary: "Stop sending events",
            details: "",
            examples: &["syslog disable"],
            run: |call| Box::pin(disable(call, settings::SYSLOG)),
        },
        Command {
            name: "syslog show",
            usage: "[--json]",
            summary: "Show where events are sent",
            details: "",
            examples: &["syslog show"],
            run: |call| Box::pin(show(call, settings::SYSLOG, &["server"], None)),
        },
    ],
};

pub static SNTP: Noun = Noun {
    name: "sntp",
    names: &[],
    commands: &[
        Command {
            name: "sntp enable",
            usage: "ADDRESS",
            summary: "Set the clock from a time server",
            details: "The server is asked at once, at each boot, and every 17 minutes. The port is 123 unless \
                      the address ends in `:PORT`.",
            examples: &["sntp enable 192.168.1.1"],
            run: |call| Box::pin(enable_client(call, settings::SNTP, sntp::PORT)),
        },
        Command {
            name: "sntp disable",
            usage: "",
            summary: "Stop asking the time",
            details: "",
            examples: &["sntp disable"],
            run: |call| Box::pin(disable(call, settings::SNTP)),
        },
        Command {
            name: "sntp show",
            usage: "[--json]",
            summary: "Show the clock, and when it was last set",
            details: "",
            examples: &["sntp show"],
            run: |call| Box::pin(show(call, settings::SNTP, &["server"], Some(clock(call)))),
        },
    ],
};

pub static SNMP: Noun = Noun {
    name: "snmp",
    names: &[],
    commands: &[
        Command {
            name: "snmp enable",
            usage: "COMMUNITY [allow=ADDRESS,...] [trap=ADDRESS]",
            summary: "Answer SNMPv2c, read-only, and send traps",
            details: "The community crosses the network in the clear, so use `allow=` too. With `trap=`, each \
                      warning and alert is sent there, to port 162 unless the address ends in `:PORT`.",
            examples: &["snmp enable watchword allow=192.168.1.2 trap=192.168.1.2"],
            run: |call| Box::pin(enable_snmp(call)),
        },
        Command {
            name: "snmp disable",
            usage: "",
            summary: "Stop answering, and stop the traps",
            details: "",
            examples: &["snmp disable"],
            run: |call| Box::pin(disable(call, settings::SNMP)),
        },
        Command {
            name: "snmp show",
            usage: "[--json]",
            summary: "Show who may ask, and where traps go",
            details: "",
            examples: &["snmp show"],
            run: |call| Box::pin(show(call, settings::SNMP, &["allow", "trap"], None)),
        },
    ],
};

fn parse_server(text: &str, default_port: u16) -> Result<String, Failure> {
    let server =
        text.parse().or_else(|_| text.parse().map(|address| SocketAddrV4::new(address, default_port)));
    let is_one_machine = |server: &SocketAddrV4| {
        let address = server.ip();
        server.port() != 0
            && !(address.is_unspecified()
                || address.is_loopback()
                || address.is_broadcast()
                || address.is_multicast())
    };
    server.ok().filter(is_one_machine).map(|server| server.to_string()).ok_or_else(|| {
        failure!(
            "{} is not another machine's address: write one like 10.0.0.7 or 10.0.0.7:{default_port} (names are not looked up)",
            quoted(text)
        )
    })
}

/// The `allow=` option, as it is saved.
pub(super) fn allow_option(call: &Call, takes_macs: bool) -> Result<Option<String>, Failure> {
    let Some(list) = call.option("allow").map(parse_allow).transpose()? else { return Ok(None) };
    if !takes_macs && list.iter().any(|entry| matches!(entry, Allow::Mac(_))) {
        return Err(failure!("this list cannot hold MACs; use IP addresses and prefixes"));
    }
    Ok(Some(join(list.iter().map(allow_text), ",")))
}

/// Replaces a service's whole setting.
pub(super) async fn save(call: &Call, name: &str, options: &[(&str, Option<String>)]) -> Outcome {
    let has_list = || Setting::load(&call.system, name).is_some_and(|setting| setting.get("allow").is_some());
    let had_list = has_list();
    Setting::save(&call.system, name, options).await?;
    if had_list && !has_list() {
        call.say("Without `allow=` the earlier list is gone, and every address is admitted.");
    }
    call.note_if_unsaved();
    Ok(())
}

async fn enable_http(call: &Call) -> Outcome {
    save(call, settings::HTTP, &[("allow", allow_option(call, true)?)]).await?;
    for cidr in call.system.network.borrow().nics().iter().filter_map(|nic| nic.address) {
        call.say(format_args!("The status page is at http://{}/", cidr.address));
    }
    Ok(())
}

async fn enable_client(call: &Call, name: &str, default_port: u16) -> Outcome {
    save(call, name, &[("server", Some(parse_server(call.arg(0), default_port)?))]).await
}

async fn enable_snmp(call: &Call) -> Outcome {
    let community = call.arg(0);
    let fits = (1..=snmp::MAX_COMMUNITY_BYTES).contains(&community.len());
    if !fits || !community.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err(failure!(
            "a community is 1 to {} ASCII characters, without spaces",
            snmp::MAX_COMMUNITY_BYTES
        ));
    }
    let trap = call.option("trap").map(|text| parse_server(text, snmp::TRAP_PORT)).transpose()?;
    let options =
        [("community", Some(community.into())), ("allow", allow_option(call, false)?), ("trap", trap)];
    save(call, settings::SNMP, &options).await
}

pub(super) async fn disable(call: &Call, name: &str) -> Outcome {
    Ok(call.manager().set_setting(name, None).await?)
}

fn clock(call: &Call) -> String {
    let time =
        call.system.wall_clock().map_or("unknown".into(), |time| format!("{} UTC", Date(time.as_secs())));
    match call.system.state::<Latest>().0.get() {
        Some(Ok(sample)) => {
            format!("The time is {time}, set {} ago", Elapsed(call.system.runtime.now() - sample.at))
        }
        Some(Err(problem)) => format!("The time is {time}, but {problem}"),
        None => format!("The time is {time}"),
    }
}

pub(super) async fn show(call: &Call, name: &str, keys: &[&'static str], detail: Option<String>) -> Outcome {
    let setting = Setting::load(&call.system, name);
    let options = keys.iter().map(|&key| (key, setting.as_ref().and_then(|setting| setting.get(key))));
    if call.wants_json() {
        let json = object! { "enabled": setting.is_some() };
        let json = options.fold(json, |json, (key, value)| json.with(key, value));
        call.say(detail.into_iter().fold(json, |json, detail| json.with("detail", detail)));
    } else {
        let options = options.filter_map(|(key, value)| Some(format!(" {key}={}", value?)));
        call.say(format_args!(
            "{}{}",
            if setting.is_some() { "enabled" } else { "disabled" },
            join(options, "")
        ));
        detail.into_iter().for_each(|detail| call.say(detail));
    }
    Ok(())
}
