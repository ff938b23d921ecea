//! `reboot` and `shutdown`.

use alloc::boxed::Box;

use super::{Command, Noun};
use crate::Ending;

pub static REBOOT: Noun = Noun {
    name: "reboot",
    names: &[],
    commands: &[Command {
        name: "reboot",
        usage: "",
        summary: "Stop the volumes cleanly and restart",
        details: "Every write that has been answered is made durable first. Rebuilds, scrubs and growth carry \
                  on after the boot.",
        examples: &["reboot"],
        run: |call| Box::pin(call.system.end(Ending::Reboot)),
    }],
};

pub static SHUTDOWN: Noun = Noun {
    name: "shutdown",
    names: &[],
    commands: &[Command {
        name: "shutdown",
        usage: "",
        summary: "Stop the volumes cleanly and power off",
        details: "Like `reboot`, but the machine stays off. The power button does the same.",
        examples: &["shutdown"],
        run: |call| Box::pin(call.system.end(Ending::PowerOff)),
    }],
};
