//! Making members. Only a root is written: a map with no pages reads as zeros.

use alloc::vec::Vec;

use cairn_block::IoError;
use cairn_engine::all;

use crate::format::{Side, member_bytes};
use crate::member::{empty_root, write_root};
use crate::{Devices, Layout, Shared};

/// Makes a new volume on `devices`, which hold every member. Do this before recording `layout`.
pub async fn create(shared: &Shared, layout: &Layout, devices: &Devices) -> Result<(), IoError> {
    if !layout.members().all(|(_, member)| devices.contains_key(&member.id)) {
        return Err(IoError::Offline);
    }
    format(shared, layout, devices, false).await
}

/// Makes `devices` members that start out current and empty: those that `layout` adds past the old
/// end of the volume, or as the new columns of a growth. Do this before recording `layout`.
pub async fn format_added(shared: &Shared, layout: &Layout, devices: &Devices) -> Result<(), IoError> {
    format(shared, layout, devices, true).await
}

async fn format(shared: &Shared, layout: &Layout, devices: &Devices, added: bool) -> Result<(), IoError> {
    layout.check().map_err(|_| IoError::OutOfRange)?;
    let members =
        || layout.members().filter_map(|(group, member)| Some((group, member, devices.get(&member.id)?)));
    if members().any(|(group, member, device)| {
        device.size() < member_bytes(layout.log_bytes, member.spare_slots, group.rows)
    }) {
        return Err(IoError::NoSpace);
    }
    let writes = members().map(|(group, member, device)| {
        let mut root = empty_root(layout, group, member);
        root.added = added;
        let (runtime, device, log_bytes) = (shared.0.runtime.clone(), device.clone(), layout.log_bytes);
        shared.0.runtime.spawn(async move {
            write_root(&runtime, &device, log_bytes, Side::default(), &root).await?;
            device.flush().await
        })
    });
    all(writes.collect::<Vec<_>>()).await.map(drop)
}
