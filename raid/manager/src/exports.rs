//! Which volumes are offered to the network, and on what terms.

use alloc::collections::BTreeMap;
use alloc::format;
use alloc::rc::Rc;
use alloc::string::String;
use alloc::vec::Vec;

use cairn_block::{Allow, Export, Protocol};
use cairn_engine::Gateway;

use crate::commit::Change;
use crate::error::within;
use crate::label::record::{Keeper, Key, Value};
use crate::{Error, ExportView, Manager, ProtocolKind, Result, VolumeId};

const MAX_EXPORTS: usize = 4096;
/// An AoE MAC mask can be this long.
const MAX_ALLOWED: usize = 255;
const MAX_INITIATORS: usize = 64;
const MAX_TEXT_BYTES: usize = 255;
const MAX_AOE_CONFIG_BYTES: usize = 1024;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ExportSpec {
    pub protocol: Protocol,
    pub read_only: bool,
    /// Every write is made durable before it is answered.
    pub sync: bool,
    /// Empty admits everyone.
    pub allow: Vec<Allow>,
}

impl ExportSpec {
    pub fn new(protocol: Protocol) -> Self {
        Self { protocol, read_only: false, sync: false, allow: Vec::new() }
    }

    pub fn kind(&self) -> ProtocolKind {
        match self.protocol {
            Protocol::Nbd => ProtocolKind::Nbd,
            Protocol::Aoe { .. } => ProtocolKind::Aoe,
            Protocol::Iscsi { .. } => ProtocolKind::Iscsi,
        }
    }

    fn aoe_address(&self) -> Option<(u16, u8)> {
        if let Protocol::Aoe { shelf, slot, .. } = self.protocol { Some((shelf, slot)) } else { None }
    }

    pub(crate) fn check(&self) -> Result<()> {
        within(self.allow.len(), MAX_ALLOWED, "addresses in an allow list")?;
        match &self.protocol {
            Protocol::Nbd => Ok(()),
            Protocol::Aoe { shelf, slot, config, .. } => {
                if *shelf == u16::MAX || *slot == u8::MAX {
                    return Err(Error::Other(
                        "AoE shelf 65535 and slot 255 are for broadcasts; choose lower ones".into(),
                    ));
                }
                within(config.len(), MAX_AOE_CONFIG_BYTES, "bytes in an AoE config string")
            }
            Protocol::Iscsi { chap, mutual_chap, initiators } => {
                within(initiators.len(), MAX_INITIATORS, "initiators for one export")?;
                let texts = chap
                    .iter()
                    .chain(mutual_chap)
                    .flat_map(|chap| [&chap.user, &chap.secret])
                    .chain(initiators);
                within(
                    texts.map(String::len).max().unwrap_or(0),
                    MAX_TEXT_BYTES,
                    "bytes in an iSCSI name or secret",
                )
            }
        }
    }
}

/// A volume of any kind, as its exports see it.
struct Target {
    id: VolumeId,
    name: String,
    keeper: Keeper,
    gateway: Gateway,
    read_only: bool,
    reserved_for: Option<String>,
}

struct Offer {
    target: Rc<Target>,
    spec: Rc<ExportSpec>,
    /// The volume that has its AoE address.
    displaced_by: Option<String>,
}

impl Manager {
    /// Those that arrived first come first.
    fn targets(&self) -> Vec<Rc<Target>> {
        let (volumes, published) = (self.0.volumes.borrow(), self.0.published.borrow());
        let native = volumes.iter().filter(|volume| volume.parent.is_none()).map(|volume| Target {
            id: volume.id,
            name: volume.name(),
            keeper: Keeper::Volume(volume.id),
            gateway: volume.gateway.clone(),
            read_only: volume.inspection.borrow().is_some(),
            reserved_for: volume.reserved_for.borrow().clone(),
        });
        let others = published.iter().map(|volume| Target {
            id: volume.id,
            name: volume.name.clone(),
            keeper: volume.owner.map_or(Keeper::Site(self.0.site.get()), Keeper::Volume),
            gateway: volume.gateway.clone(),
            read_only: volume.read_only,
            reserved_for: None,
        });
        native.chain(others).map(Rc::new).collect()
    }

    fn target(&self, name: &str) -> Result<Rc<Target>> {
        let id = self.volume_id(name)?;
        self.targets()
            .into_iter()
            .find(|target| target.id == id)
            .ok_or_else(|| Error::NoSuchVolume(name.into()))
    }

    fn export_of(&self, target: &Target, kind: ProtocolKind) -> Option<Rc<ExportSpec>> {
        if let Some(Value::Export(spec)) = self.database().get(&Key::Export(target.keeper, target.id, kind)) {
            Some(spec.clone())
        } else {
            None
        }
    }

    fn offers(&self) -> Vec<Offer> {
        let (mut offers, mut addresses) = (Vec::new(), BTreeMap::new());
        for target in self.targets() {
            for spec in ProtocolKind::ALL.iter().filter_map(|&kind| self.export_of(&target, kind)) {
                let first =
                    spec.aoe_address().map(|address| addresses.entry(address).or_insert(target.clone()));
                let displaced_by =
                    first.filter(|first| first.id != target.id).map(|first| first.name.clone());
                offers.push(Offer { target: target.clone(), spec, displaced_by });
            }
        }
        offers
    }

    /// What the network should offer now.
    pub fn exports(&self) -> Vec<Export> {
        let offered = self.offers().into_iter().filter(|offer| offer.obstacle().is_none());
        let export = |Offer { target, spec, .. }| Export {
            name: target.name.clone(),
            id: target.id,
            volume: Rc::new(target.gateway.clone()),
            protocol: spec.protocol.clone(),
            read_only: spec.read_only || target.read_only,
            sync: spec.sync,
            allow: spec.allow.clone(),
        };
        offered.map(export).collect()
    }

    pub fn export_views(&self) -> Vec<ExportView> {
        let view = |offer: Offer| ExportView {
            name: offer.target.name.clone(),
            spec: ExportSpec::clone(&offer.spec),
            held_back: offer.obstacle(),
        };
        let mut views: Vec<ExportView> = self.offers().into_iter().map(view).collect();
        views.sort_by(|one, other| one.name.cmp(&other.name));
        views
    }

    pub(crate) fn address_clashes(&self) -> Vec<String> {
        let clash = |offer: Offer| {
            let ((shelf, slot), first, name) =
                (offer.spec.aoe_address()?, offer.displaced_by?, &offer.target.name);
            Some(format!(
                "address clash: {first} and {name} both have AoE address {shelf}.{slot}, so {name} is not offered; export it under another"
            ))
        };
        self.offers().into_iter().filter_map(clash).collect()
    }

    pub async fn add_export(&self, name: &str, spec: ExportSpec) -> Result<()> {
        let (_admin, target) = (self.begin().await?, self.target(name)?);
        if self.export_of(&target, spec.kind()).is_some() {
            return Err(Error::AlreadyExported { name: target.name.clone(), protocol: spec.kind() });
        }
        if let Some(user) = &target.reserved_for {
            return Err(Error::Volume {
                volume: target.name.clone(),
                problem: format!("is used by {user}, and cannot be exported"),
            });
        }
        within(
            self.database().live().filter(|(key, _)| matches!(key, Key::Export(..))).count() + 1,
            MAX_EXPORTS,
            "exports",
        )?;
        self.save_export(&target, spec).await
    }

    /// Changes an export's terms. An edit that changes nothing writes nothing.
    pub async fn update_export(
        &self,
        name: &str,
        kind: ProtocolKind,
        edit: impl FnOnce(&mut ExportSpec),
    ) -> Result<()> {
        let (_admin, target) = (self.begin().await?, self.target(name)?);
        let before = self
            .export_of(&target, kind)
            .ok_or(Error::NotExported { name: target.name.clone(), protocol: kind })?;
        let mut spec = ExportSpec::clone(&before);
        edit(&mut spec);
        if spec == *before { Ok(()) } else { self.save_export(&target, spec).await }
    }

    async fn save_export(&self, target: &Target, spec: ExportSpec) -> Result<()> {
        spec.check()?;
        if let Some(address @ (shelf, slot)) = spec.aoe_address()
            && let Some(other) = self.offers().iter().find(|offer| {
                offer.target.id != target.id
                    && offer.displaced_by.is_none()
                    && offer.spec.aoe_address() == Some(address)
            })
        {
            return Err(Error::AoeAddressTaken { shelf, slot, by: other.target.name.clone() });
        }
        if let Keeper::Volume(id) = target.keeper {
            self.record(&*self.native(id)?)?;
        }
        self.commit(Change::of(
            Key::Export(target.keeper, target.id, spec.kind()),
            Value::Export(Rc::new(spec)),
        ))
        .await
    }

    pub async fn remove_export(&self, name: &str, kind: ProtocolKind) -> Result<()> {
        let (_admin, target) = (self.begin().await?, self.target(name)?);
        self.export_of(&target, kind)
            .ok_or(Error::NotExported { name: target.name.clone(), protocol: kind })?;
        self.commit(Change::of(Key::Export(target.keeper, target.id, kind), Value::Deleted)).await
    }

    /// Removes every export of a volume, whether or not it is published just now.
    pub async fn forget_exports(&self, id: VolumeId) -> Result<()> {
        let mut change = Change::default();
        for (key, _) in
            self.database().live().filter(|(key, _)| matches!(key, Key::Export(_, of, _) if *of == id))
        {
            change.set(key.clone(), Value::Deleted);
        }
        if change.values.is_empty() { Ok(()) } else { self.commit(change).await }
    }
}

impl Offer {
    fn obstacle(&self) -> Option<String> {
        let displaced = self.displaced_by.as_ref().map(|first| format!("{first} has the same AoE address"));
        let reserved = self.target.reserved_for.as_ref().map(|user| format!("the volume is used by {user}"));
        displaced
            .or(reserved)
            .or_else(|| self.target.gateway.root().is_none().then(|| "the volume is not running".into()))
    }
}
