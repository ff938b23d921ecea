//! `client list`.

use alloc::boxed::Box;

use super::{Call, Command, Noun, Outcome};
use crate::object;
use crate::text::{Elapsed, Size};

pub static NOUN: Noun = Noun {
    name: "client",
    names: &[],
    commands: &[Command {
        name: "client list",
        usage: "[--json]",
        summary: "List who is using the exports",
        details: "AoE has no connections, so its clients are those that were heard from lately.",
        examples: &["client list"],
        run: |call| Box::pin(list(call)),
    }],
};

async fn list(call: &Call) -> Outcome {
    let (clients, now) = (call.system.network.borrow().clients(), call.system.runtime.now());
    call.list(
        &clients,
        |client| {
            object! {
                "export": &client.export,
                "protocol": client.protocol,
                "peer": &client.peer,
                "seconds": (now - client.since).as_secs(),
                "reads": client.counters.reads,
                "writes": client.counters.writes,
                "flushes": client.counters.flushes,
                "read_bytes": client.counters.read_bytes,
                "written_bytes": client.counters.written_bytes,
                "errors": client.counters.errors,
            }
        },
        &["EXPORT", "PROTOCOL", "PEER", ">FOR", ">READ", ">WRITTEN", ">ERRORS"],
        |table, client| {
            let (read, written) = (Size(client.counters.read_bytes), Size(client.counters.written_bytes));
            let age = Elapsed(now - client.since);
            table.row(&[
                &client.export,
                &client.protocol,
                &client.peer,
                &age,
                &read,
                &written,
                &client.counters.errors,
            ]);
        },
        "Nobody is connected.",
    );
    Ok(())
}
