//! `config load` and `config dump`.

use alloc::boxed::Box;
use alloc::string::String;

use cairn_manager::MAX_CONFIG_BYTES;

use super::{Call, Command, Failure, Noun, Outcome};
use crate::failure;
use crate::text::Size;

pub static NOUN: Noun = Noun {
    name: "config",
    names: &[],
    commands: &[
        Command {
            name: "config load",
            usage: "",
            summary: "Make drives and volumes from Vinum's language",
            details: "Type or paste `drive`, `volume`, `plex` and `sd` lines, and then a line that says `end`. \
                      Ctrl-C gives up. A load is all or nothing, and an error names its line.",
            examples: &["config load"],
            run: |call| Box::pin(load(call)),
        },
        Command {
            name: "config dump",
            usage: "",
            summary: "Print the drives and volumes in Vinum's language",
            details: "`config load` makes the same layout from it.",
            examples: &["config dump"],
            run: |call| Box::pin(dump(call)),
        },
    ],
};

async fn load(call: &Call) -> Outcome {
    let (mut text, mut refusal) = (String::new(), None);
    // After a fault it still reads to `end`, or the rest of a paste would run as commands.
    for number in 1_u64.. {
        match call.system.terminal.ask("config> ").await {
            Ok(line)
                if line.split('#').next().is_some_and(|words| words.trim().eq_ignore_ascii_case("end")) =>
            {
                break;
            }
            Ok(line) if text.len() + line.len() < MAX_CONFIG_BYTES => text.extend([&line, "\n"]),
            Ok(_) => {
                _ = refusal.get_or_insert(failure!("the limit is {} of text", Size(MAX_CONFIG_BYTES as u64)))
            }
            Err(failure) if failure == Failure::cancelled() => return Err(failure),
            Err(failure) => _ = refusal.get_or_insert(failure!("line {number}: {failure}")),
        }
    }
    if let Some(failure) = refusal {
        return Err(failure);
    }
    for warning in call.manager().load_config(&text).await? {
        call.say(format_args!("warning: {warning}"));
    }
    Ok(())
}

async fn dump(call: &Call) -> Outcome {
    call.manager().dump_config().lines().for_each(|line| call.say(line));
    Ok(())
}
