//! The tree of disciplines that a set translates into.

use alloc::format;
use alloc::rc::Rc;
use alloc::string::String;
use alloc::vec::Vec;
use core::num::NonZeroU64;

use cairn_block::Span;
use cairn_engine::{
    Concat, Member, Node, Parity, ParityLayout, Raid0, Raid1, Raid10, Raid10Layout, Redundant, Runtime,
    SetState, Slice,
};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Mapping {
    /// `span` counts from the start of the member's data.
    Member {
        slot: usize,
        span: Span,
    },
    Concat(Vec<Self>),
    Raid0(NonZeroU64, Vec<Self>),
    Raid1(Vec<Self>),
    Raid10(Raid10Layout, NonZeroU64, Vec<Self>),
    Parity(ParityLayout, NonZeroU64, Vec<Self>),
}

impl Mapping {
    fn children(&self) -> &[Self] {
        match self {
            Self::Member { .. } => &[],
            Self::Concat(children)
            | Self::Raid0(_, children)
            | Self::Raid1(children)
            | Self::Raid10(.., children)
            | Self::Parity(.., children) => children,
        }
    }

    fn smallest_child(&self) -> u64 {
        self.children().iter().map(Self::size).min().unwrap_or(0)
    }

    pub fn size(&self) -> u64 {
        let (smallest, width) = (self.smallest_child(), self.children().len() as u64);
        match *self {
            Self::Member { span, .. } => span.len,
            Self::Concat(ref children) => children.iter().map(Self::size).fold(0, u64::saturating_add),
            Self::Raid0(strip, _) => (smallest - smallest % strip).saturating_mul(width),
            Self::Raid1(_) => smallest,
            Self::Raid10(layout, strip, _) => layout.strips(smallest / strip).saturating_mul(strip.get()),
            Self::Parity(layout, strip, _) => {
                (smallest - smallest % strip).saturating_mul(width - layout.parities() as u64)
            }
        }
    }

    pub fn is_redundant(&self) -> bool {
        matches!(self, Self::Raid1(_) | Self::Raid10(..) | Self::Parity(..))
            || self.children().iter().any(Self::is_redundant)
    }

    /// Whether all the data can be had from the slots that are `present`.
    pub fn survives(&self, present: &[bool], parity_in_sync: bool) -> bool {
        let whole: Vec<bool> =
            self.children().iter().map(|child| child.survives(present, parity_in_sync)).collect();
        let lost = whole.iter().filter(|whole| !**whole).count();
        match self {
            Self::Member { slot, .. } => present[*slot],
            Self::Raid1(_) => lost < whole.len(),
            Self::Raid10(layout, ..) => layout.survives(|child| whole[child]),
            Self::Parity(layout, ..) if parity_in_sync => lost <= layout.parities(),
            Self::Concat(_) | Self::Raid0(..) | Self::Parity(..) => lost == 0,
        }
    }

    /// One line for each node, indented by depth. `place` names a span of a slot.
    pub fn describe(&self, depth: usize, place: &dyn Fn(usize, Span) -> String, lines: &mut Vec<String>) {
        let head = match self {
            Self::Member { slot, span } => place(*slot, *span),
            Self::Concat(_) => "concat".into(),
            Self::Raid0(strip, _) => format!("raid0, strip {strip}"),
            Self::Raid1(_) => "raid1".into(),
            Self::Raid10(layout, strip, _) => format!("raid10 {layout}, strip {strip}"),
            Self::Parity(layout, strip, _) => format!("raid{} {layout}, strip {strip}", layout.level()),
        };
        lines.push(format!("{:indent$}{head}, {} bytes", "", self.size(), indent = 2 * depth));
        self.children().iter().for_each(|child| child.describe(depth + 1, place, lines));
    }
}

pub(crate) struct Builder<'a> {
    pub runtime: &'a Runtime,
    pub state: &'a Rc<SetState>,
    /// By slot.
    pub members: &'a [Rc<Member>],
    /// Collects what can be checked, children first.
    pub redundant: Vec<Rc<dyn Redundant>>,
}

impl Builder<'_> {
    /// `None` if a member is absent that has no stand-in at this level.
    pub fn build(&mut self, mapping: &Mapping) -> Option<Node> {
        let (runtime, state, smallest) = (self.runtime, self.state, mapping.smallest_child());
        let redundant: Rc<dyn Redundant> = match *mapping {
            Mapping::Member { slot, span } => {
                return Some(Rc::new(Slice::new(self.members[slot].clone(), span)?));
            }
            Mapping::Concat(ref children) => return Some(Rc::new(Concat::new(runtime, self.all(children)?))),
            Mapping::Raid0(strip, ref children) => {
                return Some(Rc::new(Raid0::new(runtime, self.all(children)?, strip)));
            }
            Mapping::Raid1(ref legs) => Rc::new(Raid1::new(runtime, state, self.legs(legs), smallest)),
            Mapping::Raid10(layout, strip, ref legs) => {
                Rc::new(Raid10::new(runtime, state, self.legs(legs), layout, strip, smallest))
            }
            Mapping::Parity(layout, strip, ref legs) => {
                Rc::new(Parity::new(runtime, state, self.legs(legs), layout, strip, smallest))
            }
        };
        self.redundant.push(redundant.clone());
        Some(redundant)
    }

    fn all(&mut self, children: &[Mapping]) -> Option<Vec<Node>> {
        children.iter().map(|child| self.build(child)).collect()
    }

    fn legs(&mut self, children: &[Mapping]) -> Vec<Rc<Member>> {
        let leg = |child: &Mapping| match *child {
            Mapping::Member { slot, .. } => self.members[slot].clone(),
            _ => Rc::new(Member::new(self.runtime, self.build(child))),
        };
        children.iter().map(leg).collect()
    }
}
