//! Free space on one drive.

use alloc::vec::Vec;
use core::cmp::Reverse;

use cairn_block::{BLOCK, Span};

use crate::label::Claim;
use crate::label::slots::data_area;

const MIB: u64 = 1 << 20;
/// The most gaps that one allocation is pieced together from.
const MAX_PIECES: usize = 16;

/// Whether an allocation may use the slack at the end of the drive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Slack {
    /// New space leaves it, so that a replacement which is a little smaller will do.
    Leave,
    Use,
}

#[derive(Clone, Debug)]
pub struct Space {
    /// In order.
    gaps: Vec<Span>,
    slack_start: u64,
}

fn slack_bytes(disk_bytes: u64) -> u64 {
    (disk_bytes / 1024).clamp((disk_bytes / 32).min(2 * MIB), 128 * MIB).next_multiple_of(BLOCK as u64)
}

impl Space {
    pub fn new(disk_bytes: u64, claims: &[Claim]) -> Self {
        let area = data_area(disk_bytes);
        let mut taken: Vec<Span> = claims.iter().map(|claim| claim.span).collect();
        taken.push(Span::new(area.end(), u64::MAX));
        taken.sort_unstable();
        let (mut gaps, mut from) = (Vec::new(), area.offset);
        for span in taken {
            if span.offset > from {
                gaps.push(Span::new(from, span.offset - from));
            }
            from = from.max(span.end());
        }
        Self { gaps, slack_start: area.end().saturating_sub(slack_bytes(disk_bytes)) }
    }

    /// The gaps that an allocation may use, largest first.
    fn usable(&self, slack: Slack) -> Vec<Span> {
        let end = if slack == Slack::Use { u64::MAX } else { self.slack_start };
        let clipped = self
            .gaps
            .iter()
            .filter(|gap| gap.offset < end)
            .map(|gap| Span::new(gap.offset, gap.end().min(end) - gap.offset));
        let mut gaps: Vec<Span> = clipped.collect();
        gaps.sort_by_key(|gap| Reverse(gap.len));
        gaps.truncate(MAX_PIECES);
        gaps
    }

    pub fn free_bytes(&self, slack: Slack) -> u64 {
        self.usable(slack).iter().map(|gap| gap.len).sum()
    }

    /// Takes one piece if it can: the one that starts at `near`, or else from the smallest gap.
    pub fn take(&mut self, bytes: u64, slack: Slack, near: Option<u64>) -> Option<Vec<Span>> {
        let mut gaps = self.usable(slack);
        let fitting = || gaps.iter().copied().filter(|gap| gap.len >= bytes);
        if let Some(gap) = fitting().find(|gap| Some(gap.offset) == near).or(fitting().next_back()) {
            gaps = alloc::vec![gap];
        }
        let mut left = bytes;
        gaps.retain_mut(|gap| {
            gap.len = gap.len.min(left);
            left -= gap.len;
            gap.len > 0
        });
        if left > 0 {
            return None;
        }
        for gap in &mut self.gaps {
            if let Some(piece) = gaps.iter().find(|piece| piece.offset == gap.offset) {
                *gap = Span::new(piece.end(), gap.len - piece.len);
            }
        }
        self.gaps.retain(|gap| gap.len > 0);
        gaps.sort_unstable();
        Some(gaps)
    }
}
