//! `status`.

use alloc::boxed::Box;
use alloc::format;

use super::{Call, Command, Noun, Outcome};
use crate::summary::{health, job_text, nic_text, tally};
use crate::text::{Date, Elapsed, Json, Size, Table, count};
use crate::{VERSION, object};

pub static NOUN: Noun = Noun {
    name: "status",
    names: &[],
    commands: &[Command {
        name: "status",
        usage: "[--json]",
        summary: "Show the health of everything, and what to do",
        details: "Health is `good`, `warning` (redundancy is reduced, or something needs a look) or `critical` \
                  (data is lost or out of reach).",
        examples: &["status"],
        run: |call| Box::pin(status(call)),
    }],
};

async fn status(call: &Call) -> Outcome {
    let (system, manager) = (&call.system, call.manager());
    let (disks, volumes, memory) = (manager.disks(), manager.volumes(), system.machine.memory());
    let (problems, exports) = (system.problems(), manager.export_views().len());
    let (nics, clients) = (system.network.borrow().nics(), system.network.borrow().clients().len());
    let (time, pool) = (system.wall_clock().map(|time| time.as_secs()), &system.runtime.pools().client);
    if call.wants_json() {
        let problem = |problem: &cairn_manager::Event| object! { "severity": problem.severity.word(), "text": &problem.text };
        call.say(object! {
            "version": VERSION,
            "health": health(&problems),
            "problems": Json::array(problems.iter().map(problem)),
            "uptime_seconds": system.uptime().as_secs(),
            "time": time,
            "disks": Json::array(disks.iter().map(|disk| object! { "name": &disk.name, "state": disk.state.word() })),
            "volumes": Json::array(volumes.iter().map(|volume| object! { "name": &volume.name, "state": volume.state.word() })),
            "exports": exports,
            "clients": clients,
            "memory": object! {
                "total_bytes": memory.total_bytes,
                "heap_bytes": memory.heap_bytes,
                "heap_used_bytes": memory.heap_used_bytes,
                "heap_list_calls": memory.heap_list_calls,
                "client_buffers": pool.capacity(),
                "client_buffers_free": pool.free_bytes(),
            },
        });
        return Ok(());
    }
    let heap = format!("{} of the heap's {} in use", Size(memory.heap_used_bytes), Size(memory.heap_bytes));
    let mut table = Table::plain();
    table
        .row(&[&"health", &health(&problems)])
        .row(&[&"version", &format_args!("{VERSION}, up {}", Elapsed(system.uptime()))])
        .field("clock", time.map(|time| format!("{} UTC", Date(time))))
        .row(&[&"memory", &format_args!("{}; {heap}", Size(memory.total_bytes))])
        .row(&[&"disks", &tally(disks.iter().map(|disk| disk.state.word()))])
        .row(&[&"volumes", &tally(volumes.iter().map(|volume| volume.state.word()))])
        .row(&[&"exports", &format_args!("{exports}, with {}", count(clients, "client"))]);
    for nic in &nics {
        table.row(&[&nic.name, &nic_text(nic)]);
    }
    for volume in &volumes {
        table.field("job", volume.job.as_ref().map(|job| format!("{}: {}", volume.name, job_text(job))));
    }
    call.table(&table);
    for problem in &problems {
        call.say(format_args!("! {}", problem.text));
    }
    Ok(())
}
