//! What a volume's labels say about its snapshots.

use alloc::vec::Vec;

use cairn_manager::VolumeId;

use crate::Mark;

pub const FORMAT: u8 = 1;

#[derive(Clone, Copy)]
pub struct Attachment {
    pub mark: Mark,
    /// Any other that the volume has is left over from snapshots that were given up.
    pub companion: Option<VolumeId>,
}

impl Attachment {
    pub fn encode(self) -> Vec<u8> {
        let (kind, id) = match self.mark {
            Mark::Sound => (0, 0),
            Mark::RollingBack(id) => (1, id),
            Mark::Abandoned => (2, 0),
        };
        [FORMAT, kind]
            .into_iter()
            .chain(u64::to_le_bytes(id))
            .chain(self.companion.into_iter().flatten())
            .collect()
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let [FORMAT, kind, rest @ ..] = bytes else { return None };
        let (id, rest) = rest.split_first_chunk()?;
        let mark = match kind {
            0 => Mark::Sound,
            1 => Mark::RollingBack(u64::from_le_bytes(*id)),
            2 => Mark::Abandoned,
            _ => return None,
        };
        Some(Self { mark, companion: rest.first_chunk().copied() })
    }
}
