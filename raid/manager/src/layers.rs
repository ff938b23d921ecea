//! What others stack on a volume, and what they keep with it: layers, attachments and companions.

use alloc::format;
use alloc::rc::Rc;
use alloc::string::String;
use alloc::vec::Vec;

use cairn_engine::{Gateway, Node};
use cairn_native::State;

use crate::commit::Change;
use crate::error::within;
use crate::label::record::{Key, Value};
use crate::names::check_spelling;
use crate::volume::Volume;
use crate::{Error, Manager, Result, VolumeId};

const MAX_ATTACHMENT_BYTES: usize = 16 << 10;

/// The layers between a native volume and its gateway, lowest first. A volume that has the
/// attachment of a tier serves nothing until that layer is in place.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Tier {
    Crypt,
    Snapshot,
}

impl Tier {
    const ALL: [Self; 2] = [Self::Crypt, Self::Snapshot];

    pub const fn tag(self) -> &'static str {
        match self {
            Self::Crypt => "crypt",
            Self::Snapshot => "snapshot",
        }
    }
}

pub(crate) fn check_attachment(tag: &str, bytes: &[u8]) -> Result<()> {
    check_spelling(tag)?;
    within(bytes.len(), MAX_ATTACHMENT_BYTES, "bytes in an attachment")
}

impl Manager {
    pub(crate) fn native(&self, id: VolumeId) -> Result<Rc<Volume>> {
        self.by_id(id).ok_or_else(|| Error::NoSuchVolume(format!("{:032x}", u128::from_be_bytes(id))))
    }

    pub fn attachment(&self, id: VolumeId, tag: &str) -> Option<Vec<u8>> {
        if let Some(Value::Bytes(bytes)) = self.database().get(&Key::Attachment(id, tag.into())) {
            Some(bytes.clone())
        } else {
            None
        }
    }

    pub fn volumes_with(&self, tag: &str) -> Vec<VolumeId> {
        let database = self.database();
        let tagged =
            database.live().filter(|(key, _)| matches!(key, Key::Attachment(_, each) if each == tag));
        tagged.filter_map(|(key, _)| key.volume()).collect()
    }

    /// Replaces or removes an attachment atomically, and overwrites the old one in every label slot
    /// of the drives that are here. It waits neither for other commands nor for the volume.
    pub async fn set_attachment(&self, id: VolumeId, tag: &str, bytes: Option<Vec<u8>>) -> Result<()> {
        check_attachment(tag, bytes.as_deref().unwrap_or_default())?;
        let volume = self.native(id)?;
        self.record(&volume)?;
        self.commit(Change::of(Key::Attachment(id, tag.into()), bytes.map_or(Value::Deleted, Value::Bytes)))
            .await?;
        self.refresh(&volume);
        Ok(())
    }

    /// Of a native or a published volume.
    pub fn gateway(&self, id: VolumeId) -> Option<Gateway> {
        self.by_id(id).map(|volume| volume.gateway.clone()).or_else(|| Some(self.published(id)?.gateway))
    }

    /// A companion is encrypted if its parent is.
    pub(crate) fn needs_layer(&self, volume: &Volume, tier: Tier) -> bool {
        let owner = volume.parent.filter(|_| tier == Tier::Crypt).unwrap_or(volume.id);
        self.database().get(&Key::Attachment(owner, tier.tag().into())).is_some()
    }

    pub(crate) fn lacks_layer(&self, volume: &Volume, tier: Tier) -> bool {
        volume.layers.borrow()[tier as usize].is_none() && self.needs_layer(volume, tier)
    }

    pub fn has_layer(&self, id: VolumeId, tier: Tier) -> bool {
        self.by_id(id).is_some_and(|volume| volume.layers.borrow()[tier as usize].is_some())
    }

    /// The top of the first `tiers` tiers, if all that they need is in place.
    fn stack(&self, volume: &Volume, tiers: usize) -> Option<Node> {
        let is_up = volume.is_started()
            && (volume.has_served.get() || volume.is_serving())
            && !matches!(volume.native.state(), State::Conflict(_));
        if !is_up || Tier::ALL[..tiers].iter().any(|&tier| self.lacks_layer(volume, tier)) {
            return None;
        }
        let top = volume.layers.borrow()[..tiers].iter().flatten().next_back().cloned();
        Some(top.unwrap_or_else(|| Rc::new(volume.native.clone())))
    }

    /// What the layer of `tier` goes on top of. `None` while that cannot serve.
    pub fn beneath(&self, id: VolumeId, tier: Tier) -> Option<Node> {
        self.stack(&*self.by_id(id)?, tier as usize)
    }

    /// Puts a layer in place, or removes it and those above it, at one point in the order of requests.
    pub async fn set_layer(&self, id: VolumeId, tier: Tier, layer: Option<Node>) -> Result<()> {
        let volume = self.native(id)?;
        let has_upper = volume.layers.borrow()[tier as usize + 1..].iter().any(Option::is_some);
        if has_upper || (tier == Tier::Crypt && layer.is_none()) {
            self.release(id).await;
        }
        let _paused = volume.gateway.pause().await;
        if let Some(root) = volume.gateway.root().filter(|_| volume.is_serving()) {
            root.flush().await.map_err(|error| volume.refusal(format!("could not be flushed: {error}")))?;
        }
        if layer.is_some() && self.beneath(id, tier).is_none() {
            return Err(volume.refusal(format!("is not running: {}", self.detail(&volume))));
        }
        let mut layers = volume.layers.borrow_mut();
        layers[tier as usize..].fill(None);
        layers[tier as usize] = layer;
        drop(layers);
        self.refresh(&volume);
        Ok(())
    }

    /// Gives the gateway the root that it should have now, and announces a change of state.
    pub(crate) fn refresh(&self, volume: &Volume) {
        volume.has_served.update(|has_served| has_served || volume.is_running());
        let root = self.stack(volume, Tier::ALL.len());
        if root.is_some() != volume.gateway.root().is_some() {
            self.touch();
            self.0.hooks_are_due.set(true);
        }
        volume.gateway.set_read_only(volume.inspection.borrow().is_some());
        volume.gateway.set_root(root);
        self.announce(volume);
    }

    /// Marks a volume as used from inside the appliance, so that it is neither exported nor deleted.
    /// `user` completes the sentence "It is used by". It lasts until the next boot.
    pub fn reserve_volume(&self, id: VolumeId, user: Option<String>) -> Result<()> {
        self.native(id)?.reserved_for.replace(user);
        self.touch();
        Ok(())
    }

    pub fn companions(&self, parent: VolumeId) -> Vec<VolumeId> {
        self.0
            .volumes
            .borrow()
            .iter()
            .filter(|volume| volume.parent == Some(parent))
            .map(|volume| volume.id)
            .collect()
    }

    /// Oldest first. There can be several if one was made while another's drives were away.
    pub fn companions_tagged(&self, parent: VolumeId, tag: &str) -> Vec<VolumeId> {
        self.companions(parent).into_iter().filter(|&id| self.recorded_name(id) == tag).collect()
    }

    pub fn companion(&self, parent: VolumeId, tag: &str) -> Option<VolumeId> {
        self.companions_tagged(parent, tag).first().copied()
    }
}
