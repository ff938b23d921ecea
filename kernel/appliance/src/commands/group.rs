//! `group ...`: groups of objects.

use alloc::boxed::Box;

use cairn_objects::{Address, Attributes, Deletion, Error, New};

use super::object::{Target, chosen_id, list_members, refuse_if_attached};
use super::{Call, Command, Noun, Outcome};
use crate::failure;
use crate::text::count;

pub static NOUN: Noun = Noun {
    name: "group",
    names: &[],
    commands: &[
        Command {
            name: "group create",
            usage: "STORE [id=N]",
            summary: "Make a group of objects, and print its path",
            details: "",
            examples: &["group create pool", "group create pool id=7"],
            run: |call| Box::pin(create(call)),
        },
        Command {
            name: "group list",
            usage: "STORE [limit=N] [after=CURSOR] [sort=PAGE.NUMBER] [filter=PAGE.NUMBER] [value=VALUE] [--json]",
            summary: "List a store's groups",
            details: "The options are those of `object list`.",
            examples: &["group list pool"],
            run: |call| Box::pin(async { list_members(call, Target::store(call)?).await }),
        },
        Command {
            name: "group snapshot",
            usage: "STORE/GROUP [id=N]",
            summary: "Copy a whole group, in an instant",
            details: "The new group has the same objects under the same ids, and can be written to. The two \
                      share their blocks until one of them changes.",
            examples: &["group snapshot pool/1"],
            run: |call| Box::pin(snapshot(call)),
        },
        Command {
            name: "group delete",
            usage: "STORE/GROUP [force] [scrub] [--yes]",
            summary: "Delete a group",
            details: "A group that is not empty needs `force`. `scrub` also zeroes the media.",
            examples: &["group delete pool/1 force --yes"],
            run: |call| Box::pin(delete(call)),
        },
    ],
};

async fn create(call: &Call) -> Outcome {
    let target = Target::store(call)?;
    let group = target.store.create(Address::STORE, &New { id: chosen_id(call)?, ..New::default() }).await?;
    target.announce(call, group).await
}

async fn snapshot(call: &Call) -> Outcome {
    let target = Target::group(call)?;
    let copy = target.store.copy(target.address, chosen_id(call)?, &Attributes::default()).await?;
    target.announce(call, copy).await
}

async fn delete(call: &Call) -> Outcome {
    let Target { name, store, address } = Target::group(call)?;
    let (objects, with_members) = (store.info(address).await?.objects, call.flag("force"));
    refuse_if_attached(&call.system, &name, address)?;
    if objects > 0 && !with_members {
        return Err(failure!("{}: add `force`", Error::NotEmpty(address.group)));
    }
    if with_members {
        call.confirm(format_args!("This destroys {address}, with its {}.", count(objects, "object"))).await?;
    }
    store.delete(address, Deletion { with_members, scrub: call.flag("scrub") }).await?;
    Ok(store.commit().await?)
}
