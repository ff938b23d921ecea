//! `log`.

use alloc::boxed::Box;
use alloc::format;
use alloc::string::ToString;
use alloc::vec::Vec;

use super::{Call, Command, Noun, Outcome};
use crate::events::MAX_EVENTS;
use crate::object;
use crate::text::{Date, parse_number};

pub static NOUN: Noun = Noun {
    name: "log",
    names: &[],
    commands: &[Command {
        name: "log",
        usage: "[COUNT] [--json]",
        summary: "Show the events since boot",
        details: "The last 1000 are kept, in memory only. COUNT shows just that many of the newest. Times are \
                  in UTC.",
        examples: &["log", "log 10"],
        run: |call| Box::pin(log(call)),
    }],
};

async fn log(call: &Call) -> Outcome {
    let count = call.optional_arg(0).map(|text| parse_number("COUNT", text, 1..=MAX_EVENTS)).transpose()?;
    let events: Vec<_> = call.system.events.last(count.unwrap_or(MAX_EVENTS)).collect();
    call.list(
        &events,
        |event| {
            object! {
                "number": event.number,
                "time": call.system.unix_time_at(event.at),
                "uptime_ms": event.at.as_micros() / 1000,
                "severity": event.severity.word(),
                "text": &event.text,
            }
        },
        &["TIME", "SEVERITY", "EVENT"],
        |table, event| {
            let since_boot = || format!("+{}s", event.at.as_micros() / 1_000_000);
            let time =
                call.system.unix_time_at(event.at).map_or_else(since_boot, |time| Date(time).to_string());
            table.row(&[&time, &event.severity.word(), &event.text]);
        },
        "Nothing has happened yet.",
    );
    Ok(())
}
