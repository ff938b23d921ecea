//! `store ...`: object stores.

use alloc::boxed::Box;

use cairn_objects::{Address, Attributes};

use super::object::refuse_if_attached;
use super::{Call, Command, Noun, Outcome};
use crate::object;
use crate::text::Size;

pub static NOUN: Noun = Noun {
    name: "store",
    names: &[("STORE", |system| system.stores.all().into_iter().map(|(name, _)| name).collect())],
    commands: &[
        Command {
            name: "store create",
            usage: "VOLUME [--yes]",
            summary: "Turn a volume into an object store",
            details: "The store takes the volume's name, redundancy and encryption, and grows when it does. It \
                      holds groups, which hold objects; their paths are STORE/GROUP and STORE/GROUP/OBJECT, \
                      where the last two are numbers.",
            examples: &["store create tank --yes"],
            run: |call| Box::pin(create(call)),
        },
        Command {
            name: "store list",
            usage: "[--json]",
            summary: "List the stores that are open, and their space",
            details: "",
            examples: &["store list"],
            run: |call| Box::pin(list(call)),
        },
        Command {
            name: "store clear",
            usage: "STORE [scrub] [--yes]",
            summary: "Delete every group and object",
            details: "The store's own attributes and keys stay. `scrub` also zeroes the media.",
            examples: &["store clear pool --yes"],
            run: |call| Box::pin(clear(call)),
        },
        Command {
            name: "store delete",
            usage: "STORE [--yes]",
            summary: "Make a store's volume an ordinary volume again",
            details: "Its objects are lost, but not wiped: use `store clear STORE scrub` first for that.",
            examples: &["store delete pool --yes"],
            run: |call| Box::pin(delete(call)),
        },
    ],
};

async fn create(call: &Call) -> Outcome {
    call.system.stores.check_create(call.arg(0))?;
    call.confirm(format_args!("This destroys whatever volume {} holds.", call.arg(0))).await?;
    Ok(call.system.stores.create(call.arg(0)).await?)
}

async fn list(call: &Call) -> Outcome {
    call.list(
        &call.system.stores.all(),
        |(name, store)| {
            let usage = store.usage();
            object! { "name": name, "size": usage.capacity_bytes, "used": usage.used_bytes, "freeing": usage.is_freeing }
        },
        &["NAME", ">SIZE", ">USED"],
        |table, (name, store)| {
            let usage = store.usage();
            table.row(&[name, &Size(usage.capacity_bytes), &Size(usage.used_bytes), &if usage.is_freeing { "(freeing)" } else { "" }]);
        },
        "There are no object stores. `help store create` says how to make one.",
    );
    Ok(())
}

async fn clear(call: &Call) -> Outcome {
    let store = call.system.stores.get(call.arg(0))?;
    refuse_if_attached(&call.system, call.arg(0), Address::STORE)?;
    call.confirm(format_args!("This destroys every object in store {}.", call.arg(0))).await?;
    store.clear_all(&Attributes::default(), call.flag("scrub")).await?;
    Ok(store.commit().await?)
}

async fn delete(call: &Call) -> Outcome {
    refuse_if_attached(&call.system, call.arg(0), Address::STORE)?;
    call.confirm(format_args!("This destroys store {}, and every object in it.", call.arg(0))).await?;
    Ok(call.system.stores.delete(call.arg(0)).await?)
}
