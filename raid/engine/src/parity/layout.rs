//! Which member holds what in each row of a parity set.

use core::fmt;

/// Which member holds P in each row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Rotation {
    First,
    Last,
    /// From the last member towards the first.
    Left,
    /// As `Left`, but one row ahead.
    LeftEarly,
    Right,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Syndrome {
    None,
    AfterP,
    BeforeP,
    /// On a member of its own, behind what is otherwise a RAID 5.
    Last,
}

/// One of md's layouts, which include those of DDF and of every vendor format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ParityLayout {
    name: &'static str,
    rotation: Rotation,
    /// Data starts behind the parity and wraps, rather than filling the members in order.
    symmetric: bool,
    syndrome: Syndrome,
    /// DDF weights each strip in Q by its member's number. md counts the data strips behind Q.
    weight_by_member: bool,
}

impl ParityLayout {
    pub const LEFT_ASYMMETRIC: Self = Self::single("left-asymmetric", Rotation::Left, false);
    pub const RIGHT_ASYMMETRIC: Self = Self::single("right-asymmetric", Rotation::Right, false);
    pub const LEFT_SYMMETRIC: Self = Self::single("left-symmetric", Rotation::Left, true);
    pub const RIGHT_SYMMETRIC: Self = Self::single("right-symmetric", Rotation::Right, true);
    pub const PARITY_FIRST: Self = Self::single("parity-first", Rotation::First, false);
    pub const PARITY_LAST: Self = Self::single("parity-last", Rotation::Last, false);
    pub const DDF_ZERO_RESTART: Self = Self::ddf("ddf-zero-restart", Rotation::Right, Syndrome::AfterP);
    pub const DDF_N_RESTART: Self = Self::ddf("ddf-N-restart", Rotation::LeftEarly, Syndrome::AfterP);
    pub const DDF_N_CONTINUE: Self = Self::ddf("ddf-N-continue", Rotation::Left, Syndrome::BeforeP);

    const fn single(name: &'static str, rotation: Rotation, symmetric: bool) -> Self {
        Self { name, rotation, symmetric, syndrome: Syndrome::None, weight_by_member: false }
    }

    const fn ddf(name: &'static str, rotation: Rotation, syndrome: Syndrome) -> Self {
        Self {
            name,
            rotation,
            symmetric: matches!(syndrome, Syndrome::BeforeP),
            syndrome,
            weight_by_member: true,
        }
    }

    /// Decodes md's level and layout number.
    pub fn from_md(level: u32, layout: u32) -> Option<Self> {
        let plain = [
            Self::LEFT_ASYMMETRIC,
            Self::RIGHT_ASYMMETRIC,
            Self::LEFT_SYMMETRIC,
            Self::RIGHT_SYMMETRIC,
            Self::PARITY_FIRST,
            Self::PARITY_LAST,
        ];
        let layout = layout as usize;
        Some(match (level, layout) {
            (4, _) => Self::PARITY_LAST,
            (5, 0..=5) => plain[layout],
            (6, 0..=4) => Self { syndrome: Syndrome::AfterP, ..plain[layout] },
            (6, 5) => Self { syndrome: Syndrome::Last, ..Self::PARITY_LAST },
            (6, 8) => Self::DDF_ZERO_RESTART,
            (6, 9) => Self::DDF_N_RESTART,
            (6, 10) => Self::DDF_N_CONTINUE,
            (6, 16..=20) => Self { syndrome: Syndrome::Last, ..plain[layout - 16] },
            _ => return None,
        })
    }

    /// 1, or 2 for RAID 6.
    pub fn parities(&self) -> usize {
        1 + usize::from(self.syndrome != Syndrome::None)
    }

    /// 4, 5 or 6.
    pub fn level(&self) -> u8 {
        match (self.parities(), self.rotation) {
            (2, _) => 6,
            (_, Rotation::First | Rotation::Last) => 4,
            _ => 5,
        }
    }

    pub(super) fn row(&self, number: u64, members: usize) -> Row {
        let ring = members - usize::from(self.syndrome == Syndrome::Last);
        let turn = (number % ring as u64) as usize;
        let p = match self.rotation {
            Rotation::First => 0,
            Rotation::Last => ring - 1,
            Rotation::Left => ring - 1 - turn,
            Rotation::LeftEarly => ring - 1 - (turn + 1) % ring,
            Rotation::Right => turn,
        };
        let q = match self.syndrome {
            Syndrome::None => None,
            Syndrome::AfterP => Some((p + 1) % ring),
            Syndrome::BeforeP => Some((p + ring - 1) % ring),
            Syndrome::Last => Some(ring),
        };
        Row { layout: *self, members, p, q }
    }
}

impl fmt::Display for ParityLayout {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let fixed_q = self.syndrome == Syndrome::Last && self.rotation != Rotation::Last;
        write!(out, "{}{}", self.name, if fixed_q { "-6" } else { "" })
    }
}

#[derive(Clone, Copy)]
pub(super) struct Row {
    layout: ParityLayout,
    pub members: usize,
    pub p: usize,
    pub q: Option<usize>,
}

impl Row {
    pub fn is_parity(&self, member: usize) -> bool {
        member == self.p || Some(member) == self.q
    }

    /// The members that hold data, starting with member `first` and wrapping.
    fn data_from(self, first: usize) -> impl Iterator<Item = usize> + Clone {
        (first..self.members).chain(0..first).filter(move |&member| !self.is_parity(member))
    }

    /// The members that hold data, in the order of the volume.
    pub fn data(self) -> impl Iterator<Item = usize> + Clone {
        self.data_from(if self.layout.symmetric { self.p } else { 0 })
    }

    /// Each data member, with the power of the generator by which it counts in Q.
    pub fn weights(self) -> impl Iterator<Item = (usize, usize)> + Clone {
        let counted = self.data_from(self.q.unwrap_or(0)).enumerate();
        counted
            .map(move |(count, member)| (member, if self.layout.weight_by_member { member } else { count }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use alloc::string::String;
    use alloc::vec::Vec;

    fn picture(level: u32, layout: u32, members: usize) -> String {
        let rows = (0..members as u64).map(|number| {
            let row = ParityLayout::from_md(level, layout).unwrap().row(number, members);
            let cell = |member| match row.data().position(|holder| holder == member) {
                Some(column) => char::from(b'0' + column as u8),
                None if member == row.p => 'P',
                None => 'Q',
            };
            (0..members).map(cell).collect::<String>()
        });
        rows.collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn rows_are_those_that_md_draws() {
        assert_eq!(picture(5, 0, 3), "01P 0P1 P01");
        assert_eq!(picture(5, 2, 3), "01P 1P0 P01");
        assert_eq!(picture(5, 3, 3), "P01 1P0 01P");
        assert_eq!(picture(6, 0, 4), "Q01P 01PQ 0PQ1 PQ01");
        assert_eq!(picture(6, 2, 4), "Q01P 01PQ 1PQ0 PQ01");
        assert_eq!(picture(6, 9, 4), "01PQ 0PQ1 PQ01 Q01P");
        assert_eq!(picture(6, 10, 4), "01QP 1QP0 QP01 P01Q");
        assert_eq!(picture(6, 18, 4), "01PQ 1P0Q P01Q 01PQ");
    }
}
