//! Capabilities as a store keeps them: its keys and versions are attributes.

use cairn_capability::{Addressed, Authority, Grant, Key, KeyName, Refusal, Token, WHOLE_DRIVE};
use cairn_objects::attributes::{CAPABILITY_VERSION, SECRET_PAGE};
use cairn_objects::{Address, Attributes, Error, Store};

use super::problem::Problem;

fn slot(name: KeyName) -> cairn_objects::Key {
    cairn_objects::Key::new(SECRET_PAGE, 1 + name as u16)
}

/// The store or the group that holds the key which signs for `group`.
pub fn holder(name: KeyName, group: u64) -> Address {
    if name.is_of_drive() { Address::STORE } else { Address::group(group) }
}

pub fn key_attribute(name: KeyName, key: &Key) -> Attributes {
    Attributes::one(slot(name), key.0)
}

/// `None` until the key has been set.
pub async fn key(store: &Store, holder: Address, name: KeyName) -> Result<Option<Key>, Error> {
    let attributes = store.attributes(holder).await?;
    Ok(attributes.get(slot(name)).and_then(|bytes| bytes.try_into().ok()).map(Key))
}

/// Ends every capability for `address`, and returns its new version.
pub async fn revoke(store: &Store, address: Address) -> Result<u64, Error> {
    let version = store.info(address).await?.capability_version.wrapping_add(1);
    store.set_attributes(address, &Attributes::one(CAPABILITY_VERSION, version.to_be_bytes())).await?;
    Ok(version)
}

fn if_present<T>(result: Result<T, Error>) -> Result<Option<T>, Error> {
    match result {
        Err(Error::NotFound(_)) => Ok(None),
        other => other.map(Some),
    }
}

/// Checks that `token` is good at `now`, in seconds since 1970, for a request about `address`.
pub(super) async fn verify(
    store: &Store,
    token: &Token,
    address: Address,
    now: Option<u64>,
) -> Result<Grant, Problem> {
    let claims = token.claims();
    let key = if_present(key(store, holder(claims.signer, claims.group), claims.signer).await)?.flatten();
    let scope = if_present(store.info(Address::group(claims.group)).await)?;
    let grant = token.verify(&Authority {
        target: store.id(),
        key: key.as_ref(),
        scope_version: scope.map_or(claims.scope_version, |scope| scope.capability_version),
        now,
    })?;
    // A group that is revoked shuts the store's tokens out of its objects as well.
    if claims.group == WHOLE_DRIVE && address.group != 0 {
        let group = if_present(store.info(Address::group(address.group)).await)?;
        if group.is_some_and(|group| group.capability_version != claims.version) {
            return Err(Refusal::Revoked.into());
        }
    }
    Ok(grant)
}

fn addressed<'a>(grant: &Grant, address: Address, version: u64, attributes: &'a Attributes) -> Addressed<'a> {
    let selecting = grant.selecting_attribute().filter(|&(page, _)| page != SECRET_PAGE);
    let attribute =
        selecting.and_then(|(page, number)| attributes.get(cairn_objects::Key::new(page, number)));
    match (address.group, address.object) {
        (0, _) => Addressed::Drive,
        (group, 0) => Addressed::Group { group, version },
        (group, id) => Addressed::Object { group, id: Some(id), version, attribute },
    }
}

/// Has `verdict` judge what is at `address`. Only a client that would be let in learns that nothing is.
pub(super) async fn judge(
    store: &Store,
    grant: &Grant,
    address: Address,
    verdict: impl FnOnce(Addressed<'_>) -> Result<(), Refusal>,
) -> Result<(), Problem> {
    let found = if_present(store.attributes(address).await)?;
    let (exists, attributes) = (found.is_some(), found.unwrap_or_default());
    let version = attributes.number(CAPABILITY_VERSION)?.unwrap_or(grant.capability().version);
    verdict(addressed(grant, address, version, &attributes))?;
    if exists { Ok(()) } else { Err(Error::NotFound(address).into()) }
}

/// Checks that `grant` may add a member with `attributes` to `parent`, and gives the member the
/// version that lets its maker go on to use it.
pub(super) fn admit(
    grant: &Grant,
    parent: Address,
    id: Option<u64>,
    attributes: &mut Attributes,
) -> Result<(), Problem> {
    let version = grant.capability().version;
    let member = match addressed(grant, parent.member(id.unwrap_or(1)), version, attributes) {
        Addressed::Object { group, version, attribute, .. } => {
            Addressed::Object { group, id, version, attribute }
        }
        Addressed::Group { .. } | Addressed::Drive => Addressed::Drive,
    };
    grant.permits(cairn_capability::Actions::CREATE, member)?;
    attributes.set_number(CAPABILITY_VERSION, version);
    Ok(())
}
