//! `capability ...` and `api ...`: who may use the object stores over HTTP.

use alloc::boxed::Box;
use alloc::format;
use alloc::string::ToString;
use core::time::Duration;

use cairn_capability::{Actions, Capability, Key, KeyName, Selector, Token};
use cairn_crypt::Zeroizing;
use cairn_objects::Address;

use super::key::need_good_random;
use super::object::{Target, target};
use super::watch::{allow_option, disable, save, show};
use super::{Call, Command, Failure, Noun, Outcome};
use crate::object_api::{PREFIX, SETTING, access};
use crate::text::{Date, hex, parse_duration};
use crate::{failure, object};

const DEFAULT_LIFE: Duration = Duration::from_secs(3600);
const MAX_LIFE: Duration = Duration::from_secs(20 * 365 * 86_400);

pub static API: Noun = Noun {
    name: "api",
    names: &[],
    commands: &[
        Command {
            name: "api enable",
            usage: "[allow=ADDRESS,...]",
            summary: "Serve the object stores over HTTP",
            details: "On port 80, under `/objects/`. Every request needs a token from `capability mint`. Nothing is \
                      encrypted on the wire, tokens included.",
            examples: &["api enable", "api enable allow=192.168.1.0/24"],
            run: |call| Box::pin(enable(call)),
        },
        Command {
            name: "api disable",
            usage: "",
            summary: "Stop serving them",
            details: "",
            examples: &["api disable"],
            run: |call| Box::pin(disable(call, SETTING)),
        },
        Command {
            name: "api show",
            usage: "[--json]",
            summary: "Show whether they are served, and to whom",
            details: "",
            examples: &["api show"],
            run: |call| Box::pin(show(call, SETTING, &["allow"], None)),
        },
    ],
};

pub static NOUN: Noun = Noun {
    name: "capability",
    names: &[
        ("SIGNER", |_| KeyName::ALL.iter().map(ToString::to_string).collect()),
        ("ACTIONS", |_| Actions::NAMES.iter().chain(&["all"]).map(ToString::to_string).collect()),
    ],
    commands: &[
        Command {
            name: "capability mint",
            usage: "PATH ACTIONS [expires=DURATION] [key=SIGNER] [where=PAGE.NUMBER] [value=VALUE]",
            summary: "Make a token for a store, a group or an object",
            details: "ACTIONS is `all`, or some of read, write, delete, read-attr, write-attr, create, list, revoke, \
                      set-key and push, with commas between. The token lasts an hour unless `expires=` says \
                      otherwise. `where=` and `value=` narrow it to the objects whose attribute has that value.\n\
                      It is signed by `drive-working` for a store, and otherwise by `group-a`. `key=` chooses \
                      `drive-master`, `group-master` or `group-b` instead.",
            examples: &["capability mint pool/1 read,list", "capability mint pool all expires=30d"],
            run: |call| Box::pin(mint(call)),
        },
        Command {
            name: "capability show",
            usage: "TOKEN [--json]",
            summary: "Show what a token says",
            details: "This does not check that it is genuine.",
            examples: &["capability show TOKEN"],
            run: |call| Box::pin(describe(call)),
        },
        Command {
            name: "capability revoke",
            usage: "PATH",
            summary: "End the tokens for a store, a group or an object",
            details: "This raises its capability version. An object then also refuses tokens for its whole group, \
                      and a group refuses those for its whole store: mint new ones for it by name.",
            examples: &["capability revoke pool/1"],
            run: |call| Box::pin(revoke(call)),
        },
        Command {
            name: "capability rekey",
            usage: "PATH SIGNER",
            summary: "Replace a signing key with a random one",
            details: "Every token that the old key signed ends at once.",
            examples: &["capability rekey pool/1 group-a"],
            run: |call| Box::pin(rekey(call)),
        },
        Command {
            name: "capability key",
            usage: "PATH SIGNER",
            summary: "Show a signing key, for minting tokens elsewhere",
            details: "",
            examples: &["capability key pool drive-master"],
            run: |call| Box::pin(show_key(call)),
        },
    ],
};

async fn enable(call: &Call) -> Outcome {
    save(call, SETTING, &[("allow", allow_option(call, true)?)]).await?;
    for cidr in call.system.network.borrow().nics().iter().filter_map(|nic| nic.address) {
        call.say(format_args!("The stores are at http://{}{PREFIX}STORE", cidr.address));
    }
    Ok(())
}

fn holder(target: &Target, name: KeyName) -> Result<Address, Failure> {
    if target.address == Address::STORE && !name.is_of_drive() {
        return Err(failure!("the {name} key is a group's; give STORE/GROUP"));
    }
    Ok(access::holder(name, target.address.group))
}

async fn new_key(call: &Call, target: &Target, name: KeyName) -> Result<Key, Failure> {
    need_good_random(&call.system)?;
    let (holder, key) = (holder(target, name)?, Key::generate(&|bytes| call.system.fill_random(bytes)));
    target.store.set_attributes(holder, &access::key_attribute(name, &key)).await?;
    target.store.commit().await?;
    Ok(key)
}

/// A key is made when it is first wanted.
async fn key(call: &Call, target: &Target, name: KeyName) -> Result<Key, Failure> {
    match access::key(&target.store, holder(target, name)?, name).await? {
        Some(key) => Ok(key),
        None => new_key(call, target, name).await,
    }
}

async fn mint(call: &Call) -> Outcome {
    let (target, actions) = (target(call, call.arg(0))?, call.arg(1).parse()?);
    let (store, address) = (&target.store, target.address);
    let life = call.option("expires").map(parse_duration).transpose()?.unwrap_or(DEFAULT_LIFE);
    if life.is_zero() || life > MAX_LIFE {
        return Err(failure!("a token can last from a second to 20 years"));
    }
    let now = call.system.wall_clock().ok_or_else(|| failure!("the clock is not set; see `help sntp`"))?;
    let selector = match (call.option("where"), call.option("value"), address.is_object()) {
        (None, None, false) => Selector::Any,
        (None, None, true) => Selector::Object(address.object),
        (Some(key), Some(value), false) if value.len() <= cairn_capability::MAX_VALUE_BYTES => {
            let key: cairn_objects::Key = key.parse()?;
            Selector::Attribute { page: key.page, id: key.number, value: value.into() }
        }
        (Some(_), Some(_), false) => return Err(cairn_capability::ValueTooLong.into()),
        _ => return Err(failure!("`where=` and `value=` go together, and are for a store or a group")),
    };
    let usual = if address == Address::STORE { KeyName::DriveWorking } else { KeyName::GroupA };
    let capability = Capability {
        target: store.id(),
        group: address.group,
        selector,
        actions,
        expires: (now + life).as_secs(),
        scope_version: store.info(Address::group(address.group)).await?.capability_version,
        version: if address.is_object() { store.info(address).await?.capability_version } else { 0 },
        signer: call.option("key").map_or(Ok(usual), str::parse)?,
    };
    call.say(capability.sign(&key(call, &target, capability.signer).await?)?);
    Ok(())
}

async fn describe(call: &Call) -> Outcome {
    let token = Token::parse(call.arg(0))?;
    let claims = token.claims();
    let named = call.system.stores.all().into_iter().find(|(_, store)| store.id() == claims.target);
    let store = named.map_or_else(|| hex(&claims.target), |(name, _)| name);
    let selector = match &claims.selector {
        Selector::Any => "any object".into(),
        Selector::Object(id) => format!("object {id}"),
        Selector::Attribute { page, id, value } => format!("objects whose {page}.{id} is 0x{}", hex(value)),
    };
    if call.wants_json() {
        call.say(object! {
            "store": store,
            "group": claims.group,
            "selector": selector,
            "actions": claims.actions.to_string(),
            "expires": claims.expires,
            "key": claims.signer.name(),
            "scope_version": claims.scope_version,
            "version": claims.version,
        });
    } else {
        let scope = if claims.group == 0 { "any group".into() } else { format!("group {}", claims.group) };
        call.say(format_args!("It allows {} on {selector} in {scope} of store {store}.", claims.actions));
        call.say(format_args!(
            "It names the {} key, and expires at {} UTC.",
            claims.signer,
            Date(claims.expires)
        ));
    }
    Ok(())
}

async fn revoke(call: &Call) -> Outcome {
    let Target { store, address, .. } = target(call, call.arg(0))?;
    let version = access::revoke(&store, address).await?;
    store.commit().await?;
    call.say(format_args!("The capability version of {address} is now {version}."));
    Ok(())
}

async fn rekey(call: &Call) -> Outcome {
    new_key(call, &target(call, call.arg(0))?, call.arg(1).parse()?).await.map(drop)
}

async fn show_key(call: &Call) -> Outcome {
    let key = key(call, &target(call, call.arg(0))?, call.arg(1).parse()?).await?;
    call.system.terminal.secret_line(&Zeroizing::new(format!("{key:x}")));
    Ok(())
}
