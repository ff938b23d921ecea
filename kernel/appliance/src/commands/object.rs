//! `object ...`.

use alloc::boxed::Box;
use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;

use cairn_objects::attributes::{self, DIRECTORY_PAGE};
use cairn_objects::{Address, Attributes, Deletion, Key, Listed, New, Query, Store};

use super::{Call, Command, Failure, Noun, Outcome};
use crate::text::{Date, Json, Size, Table, from_hex, hex, join, or_dash, parse_number, parse_size, quoted};
use crate::{failure, object};

pub static NOUN: Noun = Noun {
    name: "object",
    names: &[],
    commands: &[
        Command {
            name: "object create",
            usage: "STORE/GROUP [id=N] [size=SIZE] [hint=SIZE] [name=NAME]",
            summary: "Make a sparse object, and print its path",
            details: "`size=` is its logical length, which takes no space until it is written. `hint=` is the \
                      length that it is expected to reach. `name=` also attaches it as a thin disk.",
            examples: &["object create pool/1", "object create pool/1 size=100g name=image"],
            run: |call| Box::pin(create(call)),
        },
        Command {
            name: "object list",
            usage: "STORE/GROUP [limit=N] [after=CURSOR] [sort=PAGE.NUMBER] [filter=PAGE.NUMBER] [value=VALUE] [--json]",
            summary: "List a group's objects, a page at a time",
            details: "A page has up to 1000. For the next, give the last one's cursor as `after=`; unless the \
                      list is sorted, that is its id. `sort=` orders by an attribute. `filter=` keeps the \
                      objects that have an attribute, and `value=` only those where it has that value.",
            examples: &["object list pool/1", "object list pool/1 filter=256.1 value=draft sort=2.1"],
            run: |call| Box::pin(async { list_members(call, Target::group(call)?).await }),
        },
        Command {
            name: "object show",
            usage: "PATH [--json]",
            summary: "Show the attributes of an object, group or store",
            details: "Pages 1 to 3 are the store's own: sizes, times and the capability version.",
            examples: &["object show pool/1/1"],
            run: |call| Box::pin(show(call)),
        },
        Command {
            name: "object set",
            usage: "PATH PAGE.NUMBER [VALUE]",
            summary: "Set an attribute or, with no value, remove it",
            details: "Pages from 256 to 65534 are free for any use. A value is text, or `0x` and hexadecimal bytes.",
            examples: &["object set pool/1/1 256.1 \"Debian 13\""],
            run: |call| Box::pin(set(call)),
        },
        Command {
            name: "object clone",
            usage: "PATH [id=N] [name=NAME]",
            summary: "Copy an object, in an instant",
            details: "The two share their blocks until one of them changes. `name=` also attaches the clone as \
                      a thin disk.",
            examples: &["object clone pool/1/1 name=vm1"],
            run: |call| Box::pin(clone(call)),
        },
        Command {
            name: "object resize",
            usage: "PATH SIZE [scrub] [--yes]",
            summary: "Set an object's logical length",
            details: "It asks before it cuts anything off. `scrub` also zeroes the media.",
            examples: &["object resize pool/1/1 200g"],
            run: |call| Box::pin(resize(call)),
        },
        Command {
            name: "object delete",
            usage: "PATH [scrub] [--yes]",
            summary: "Delete an object",
            details: "`scrub` also zeroes the media: all of the store's free space, and the volume's old stripes \
                      and log records. Blocks that a clone or a snapshot still uses stay.",
            examples: &["object delete pool/1/1 scrub --yes"],
            run: |call| Box::pin(delete(call)),
        },
        Command {
            name: "object attach",
            usage: "PATH NAME",
            summary: "Make an object a thin disk, which can be exported",
            details: "It shows in `volume list` as NAME, and `export add` offers it over any protocol. Commands \
                      that take a PATH also take that name.",
            examples: &["object attach pool/1/1 vm2"],
            run: |call| Box::pin(async { Target::object(call)?.attach(call, call.arg(1)).await }),
        },
        Command {
            name: "object detach",
            usage: "VOLUME",
            summary: "Remove a thin disk and its exports; the object stays",
            details: "",
            examples: &["object detach vm2"],
            run: |call| Box::pin(async { Ok(call.system.stores.detach(call.arg(0)).await?) }),
        },
    ],
};

/// What a path leads to.
pub struct Target {
    /// The store's.
    pub name: String,
    pub store: Store,
    pub address: Address,
}

/// From `STORE`, `STORE/GROUP`, `STORE/GROUP/OBJECT` or the name of a thin disk.
pub fn target(call: &Call, path: &str) -> Result<Target, Failure> {
    let stores = &call.system.stores;
    if let Some(disk) = stores.disks().into_iter().find(|disk| disk.name.eq_ignore_ascii_case(path)) {
        return Ok(Target { store: stores.get(&disk.store)?, name: disk.store, address: disk.address });
    }
    let mut parts = path.trim_matches('/').splitn(3, '/');
    let name = parts.next().unwrap_or_default();
    let mut id = |what| parts.next().map_or(Ok(0), |text| parse_number(what, text, 1..=u64::MAX));
    let address = Address::new(id("a group's id")?, id("an object's id")?);
    Ok(Target { name: name.into(), store: stores.get(name)?, address })
}

impl Target {
    fn of_kind(call: &Call, fits: fn(Address) -> bool, form: &str) -> Result<Self, Failure> {
        let target = Some(target(call, call.arg(0))?).filter(|target| fits(target.address));
        target.ok_or_else(|| failure!("{} is not of the form {form}", quoted(call.arg(0))))
    }

    pub(super) fn store(call: &Call) -> Result<Self, Failure> {
        Self::of_kind(call, |address| address == Address::STORE, "STORE")
    }

    pub(super) fn group(call: &Call) -> Result<Self, Failure> {
        Self::of_kind(call, Address::is_group, "STORE/GROUP")
    }

    fn object(call: &Call) -> Result<Self, Failure> {
        Self::of_kind(call, Address::is_object, "STORE/GROUP/OBJECT")
    }

    fn path_of(&self, address: Address) -> String {
        let ids = [address.group, address.object].into_iter().filter(|&id| id != 0);
        format!("{}/{}", self.name, join(ids, "/"))
    }

    async fn attach(&self, call: &Call, name: &str) -> Outcome {
        Ok(call.system.stores.attach(&self.name, self.address, name).await?)
    }

    /// Commits a new group or object, attaches it if it is to have a name, and prints its path.
    pub(super) async fn announce(mut self, call: &Call, made: Address) -> Outcome {
        self.store.commit().await?;
        self.address = made;
        if let Some(name) = call.option("name")
            && let Err(failure) = self.attach(call, name).await
        {
            self.store.delete(made, Deletion::default()).await?;
            self.store.commit().await?;
            return Err(failure);
        }
        call.say(self.path_of(made));
        Ok(())
    }
}

pub(super) fn chosen_id(call: &Call) -> Result<Option<u64>, Failure> {
    call.number("id", 1..=u64::MAX)
}

/// Refuses if `doomed` is, or holds, a thin disk.
pub(crate) fn refuse_if_attached(system: &crate::System, store: &str, doomed: Address) -> Outcome {
    let store = system.manager.volume(store)?.name;
    let within = |address: Address| [address, address.parent(), Address::STORE].contains(&doomed);
    match system.stores.disks().into_iter().find(|disk| disk.store == store && within(disk.address)) {
        Some(disk) => {
            Err(failure!("{} is the disk {1}; run `object detach {1}` first", disk.address, disk.name))
        }
        None => Ok(()),
    }
}

fn unhex(digits: &str) -> Result<Vec<u8>, Failure> {
    from_hex(digits).ok_or_else(|| failure!("{} is not pairs of hexadecimal digits", quoted(digits)))
}

fn parse_value(key: Key, text: &str) -> Result<Vec<u8>, Failure> {
    match text.strip_prefix("0x") {
        Some(digits) => unhex(digits),
        None if key.is_number() => Ok(parse_number("the value", text, 0..=u64::MAX)?.to_be_bytes().into()),
        None => Ok(text.into()),
    }
}

fn value_text(key: Key, value: &[u8]) -> String {
    match (value.try_into(), core::str::from_utf8(value)) {
        (Ok(bytes), _) if key.is_number() => u64::from_be_bytes(bytes).to_string(),
        (_, Ok(text)) if !text.contains(char::is_control) && !text.starts_with("0x") => text.into(),
        _ => format!("0x{}", hex(value)),
    }
}

async fn create(call: &Call) -> Outcome {
    let target = Target::group(call)?;
    let mut new = New { id: chosen_id(call)?, length: call.size("size")?.unwrap_or(0), ..New::default() };
    new.attributes.set_number(attributes::SIZE_HINT, call.size("hint")?.unwrap_or(0));
    call.option("name").map_or(Ok(()), |name| call.manager().check_name(name))?;
    let object = target.store.create(target.address, &new).await?;
    target.announce(call, object).await
}

async fn clone(call: &Call) -> Outcome {
    let target = Target::object(call)?;
    call.option("name").map_or(Ok(()), |name| call.manager().check_name(name))?;
    let copy = target.store.copy(target.address, chosen_id(call)?, &Attributes::default()).await?;
    target.announce(call, copy).await
}

fn query(call: &Call) -> Result<Query, Failure> {
    let key = |option| call.option(option).map(str::parse::<Key>).transpose();
    let filter = match (key("filter")?, call.option("value")) {
        (None, Some(_)) => return Err(failure!("`value=` needs `filter=` to name the attribute")),
        (None, None) => None,
        (Some(key), value) => Some((key, value.map(|text| parse_value(key, text)).transpose()?)),
    };
    let cursor = call.option("after").unwrap_or("0");
    let (value, id) = cursor.split_once(':').unwrap_or(("", cursor));
    Ok(Query {
        limit: call.number("limit", 1..=Query::MAX_LIMIT)?.unwrap_or(0),
        sort: key("sort")?,
        filter,
        after: (unhex(value)?, parse_number("the cursor's id", id, 0..=u64::MAX)?),
    })
}

pub(super) async fn list_members(call: &Call, target: Target) -> Outcome {
    let listing = target.store.list(target.address, &query(call)?).await?;
    let disks = call.system.stores.disks();
    let cursor = |Listed { info, value }: &Listed| match value.as_slice() {
        [] => info.address.id().to_string(),
        _ => format!("{}:{}", hex(value), info.address.id()),
    };
    let disk = |address| {
        disks
            .iter()
            .find(|disk| disk.store.eq_ignore_ascii_case(&target.name) && disk.address == address)
            .map(|disk| &disk.name)
    };
    let of_groups = target.address == Address::STORE;
    call.list(
        &listing.members,
        |member @ Listed { info, .. }| {
            let json = object! { "path": target.path_of(info.address), "id": info.address.id(), "cursor": cursor(member) };
            let json = json.with("created_ms", info.created).with("modified_ms", info.data_modified);
            match of_groups {
                true => json.with("objects", info.objects),
                false => json.with("size", info.length).with("allocated", info.allocated_bytes).with("disk", disk(info.address)),
            }
        },
        if of_groups { &["PATH", "MODIFIED", ">OBJECTS"] } else { &["PATH", "MODIFIED", ">SIZE", ">ALLOCATED", "DISK"] },
        |table, Listed { info, .. }| {
            let (path, time) = (target.path_of(info.address), Date(info.data_modified / 1000));
            match of_groups {
                true => table.row(&[&path, &time, &info.objects]),
                false => table.row(&[&path, &time, &Size(info.length), &Size(info.allocated_bytes), &or_dash(disk(info.address))]),
            };
        },
        "There are none.",
    );
    if let Some(last) = listing.members.last().filter(|_| listing.has_more && !call.wants_json()) {
        call.say(format_args!("There are more: add after={}", cursor(last)));
    }
    Ok(())
}

fn meaning(key: Key) -> &'static str {
    match key {
        attributes::GROUP_ID => "group",
        attributes::OBJECT_ID => "object",
        attributes::LENGTH => "logical length",
        attributes::ALLOCATED => "allocated bytes",
        attributes::SIZE_HINT => "size hint",
        attributes::OPEN_COUNT => "open count",
        attributes::MEMBERS => "objects",
        attributes::CAPACITY => "capacity",
        attributes::STORE_ID => "store id",
        attributes::CREATED => "created",
        attributes::DATA_MODIFIED => "data modified",
        attributes::ATTRIBUTES_MODIFIED => "attributes modified",
        attributes::CAPABILITY_VERSION => "capability version",
        _ => "",
    }
}

async fn show(call: &Call) -> Outcome {
    let Target { store, address, .. } = target(call, call.arg(0))?;
    let (info, mut all) = (store.info(address).await?, store.attributes(address).await?.select(&[Key::ALL]));
    all.0.retain(|key, _| key.page != DIRECTORY_PAGE && key.number != 0);
    if call.wants_json() {
        let json = |(key, value): (&Key, &Vec<u8>)| object! { "key": key.to_string(), "value": value_text(*key, value) };
        let attributes = Json::array(all.0.iter().map(json));
        call.say(object! { "id": address.id(), "size": info.length, "allocated": info.allocated_bytes, "attributes": attributes });
        return Ok(());
    }
    let mut table = Table::new(&["ATTRIBUTE", "MEANING", "VALUE"]);
    for (&key, value) in &all.0 {
        let text = match all.number(key) {
            Ok(Some(millis)) if key.page == attributes::CREATED.page => Date(millis / 1000).to_string(),
            _ => value_text(key, value),
        };
        table.row(&[&key, &meaning(key), &text]);
    }
    call.table(&table);
    Ok(())
}

async fn set(call: &Call) -> Outcome {
    let (Target { store, address, .. }, key) = (target(call, call.arg(0))?, call.arg(1).parse()?);
    let change = Attributes::one(
        key,
        call.optional_arg(2).map(|text| parse_value(key, text)).transpose()?.unwrap_or_default(),
    );
    change.check_public()?;
    store.set_attributes(address, &change).await?;
    Ok(store.commit().await?)
}

async fn resize(call: &Call) -> Outcome {
    let (Target { name, store, address }, size) = (Target::object(call)?, parse_size(call.arg(1))?);
    let length = store.info(address).await?.length;
    if size < length {
        refuse_if_attached(&call.system, &name, address)?;
        call.confirm(format_args!("This cuts the last {} off {address}.", Size(length - size))).await?;
    }
    store.clear(address, size, None, call.flag("scrub")).await?;
    store.commit().await?;
    call.system.stores.refresh().await;
    Ok(())
}

async fn delete(call: &Call) -> Outcome {
    let Target { name, store, address } = Target::object(call)?;
    let allocated = Size(store.info(address).await?.allocated_bytes);
    refuse_if_attached(&call.system, &name, address)?;
    call.confirm(format_args!("This destroys {address}, which holds {allocated}.")).await?;
    store.delete(address, Deletion { with_members: false, scrub: call.flag("scrub") }).await?;
    Ok(store.commit().await?)
}
