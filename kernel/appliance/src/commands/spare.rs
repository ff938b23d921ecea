//! `spare ...`.

use alloc::boxed::Box;

use super::{Command, Noun};

pub static NOUN: Noun = Noun {
    name: "spare",
    names: &[],
    commands: &[
        Command {
            name: "spare add",
            usage: "DISK",
            summary: "Make a disk a hot spare",
            details: "When a member of any volume fails, the volume rebuilds onto a spare that is large enough. \
                      `disk list` shows the spares.",
            examples: &["spare add d4"],
            run: |call| Box::pin(async { Ok(call.manager().add_spare(call.arg(0)).await?) }),
        },
        Command {
            name: "spare remove",
            usage: "DISK",
            summary: "Make a spare an ordinary drive again",
            details: "",
            examples: &["spare remove d4"],
            run: |call| Box::pin(async { Ok(call.manager().remove_spare(call.arg(0)).await?) }),
        },
    ],
};
