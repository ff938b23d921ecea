//! A volume's plexes and subdisks, and where on the drives they lie.

use alloc::collections::BTreeSet;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use cairn_block::{BLOCK, Span};
use cairn_native::format::ROW_BYTES;
use cairn_native::{Group, Layout, LayoutError, Level, Member, MemberId, Plex};

use crate::Organisation;
use crate::label::Claim;
use crate::label::record::{DriveId, MAX_COUNT, Stamp};
use crate::names::check_spelling;

pub const MAX_EXTENTS: usize = 64;
/// In place of [`Extent::granted`] until the change is committed.
pub const UNGRANTED: u64 = u64::MAX;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Shape {
    pub layout: Layout,
    /// One for each plex. An empty name stands for the automatic one.
    pub plex_names: Vec<String>,
    /// One for each member of the layout, in no order.
    pub subdisks: Vec<Subdisk>,
    /// The stamps of the latest shapes that it descends from, oldest first.
    pub ancestors: Vec<Stamp>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Subdisk {
    pub member: MemberId,
    pub drive: DriveId,
    pub role: Role,
    pub name: String,
    pub extents: Vec<Extent>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Regular,
    /// On a hot spare, which is given back if the missing member that it stands in for returns.
    Spare,
    /// Replaced while its drive was away. It is remembered so that, if the drive returns with
    /// writes of its own, they make a conflict rather than vanish.
    Retired,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub span: Span,
    /// The sequence number of the first label of the drive to claim it.
    pub granted: u64,
}

impl Subdisk {
    pub fn bytes(&self) -> u64 {
        self.extents.iter().map(|extent| extent.span.len).sum()
    }

    pub fn claims(&self) -> impl Iterator<Item = Claim> {
        self.extents.iter().map(|extent| Claim { member: self.member, span: extent.span })
    }
}

pub fn organisation(plex: &Plex) -> Organisation {
    let nested = plex.stripe_bytes.is_some();
    match plex.groups[0].level {
        Level::Raid0 if plex.groups[0].columns.len() == 1 => Organisation::Concat,
        Level::Raid0 => Organisation::Striped,
        Level::Raid4 => Organisation::Raid4,
        Level::Raid5 if nested => Organisation::Raid50,
        Level::Raid5 => Organisation::Raid5,
        Level::Raid6 if nested => Organisation::Raid60,
        Level::Raid6 => Organisation::Raid6,
    }
}

/// The data that each subdisk of `group` holds.
pub fn height(group: &Group) -> u64 {
    u64::from(group.rows) * ROW_BYTES
}

/// One column of a plex: the place of a subdisk, whichever members fill it just now.
pub struct Column<'a> {
    pub plex: usize,
    /// Counted across the groups of the plex.
    pub number: usize,
    pub group: &'a Group,
    pub members: &'a [Member],
}

impl Shape {
    pub fn check(&self) -> Result<(), LayoutError> {
        let layout = &self.layout;
        layout.check()?;
        let is_name = |name: &String| name.is_empty() || check_spelling(name).is_ok();
        let is_extent = |Extent { span, .. }: &Extent| {
            span.len > 0
                && span.end() < MAX_COUNT / MAX_EXTENTS as u64
                && (span.offset | span.len).is_multiple_of(BLOCK as u64)
        };
        let is_subdisk = |subdisk: &Subdisk| {
            (1..=MAX_EXTENTS).contains(&subdisk.extents.len())
                && subdisk.extents.iter().all(is_extent)
                && is_name(&subdisk.name)
        };
        let sound = layout.generation < MAX_COUNT
            && self.plex_names.len() == layout.plexes.len()
            && self.plex_names.iter().all(is_name)
            && self.subdisks.len() == layout.members().count()
            && self.subdisks.iter().all(is_subdisk)
            && layout
                .members()
                .all(|(_, member)| self.subdisks.iter().any(|subdisk| subdisk.member == member.id))
            && self.columns().all(|column| self.active(&column).next().is_some());
        if sound { Ok(()) } else { Err(LayoutError::Members) }
    }

    /// Panics unless `member` is in the layout.
    pub fn subdisk(&self, member: MemberId) -> &Subdisk {
        self.subdisks.iter().find(|subdisk| subdisk.member == member).expect("every member has a subdisk")
    }

    pub fn set_role(&mut self, member: MemberId, role: Role) {
        self.subdisks
            .iter_mut()
            .filter(|subdisk| subdisk.member == member)
            .for_each(|subdisk| subdisk.role = role);
    }

    pub fn columns(&self) -> impl Iterator<Item = Column<'_>> {
        self.layout.plexes.iter().enumerate().flat_map(|(plex, each)| {
            let columns = each
                .groups
                .iter()
                .flat_map(|group| group.columns.iter().map(move |members| (group, members)));
            columns.enumerate().map(move |(number, (group, members))| Column { plex, number, group, members })
        })
    }

    pub fn columns_mut(&mut self) -> impl Iterator<Item = &mut Vec<Member>> {
        self.layout.plexes.iter_mut().flat_map(|plex| &mut plex.groups).flat_map(|group| &mut group.columns)
    }

    /// The subdisks of a column, oldest first.
    pub fn all<'a>(&'a self, column: &Column<'a>) -> impl DoubleEndedIterator<Item = &'a Subdisk> + use<'a> {
        column.members.iter().map(|member| self.subdisk(member.id))
    }

    /// Those that are not retired.
    pub fn active<'a>(
        &'a self,
        column: &Column<'a>,
    ) -> impl DoubleEndedIterator<Item = &'a Subdisk> + use<'a> {
        self.all(column).filter(|subdisk| subdisk.role != Role::Retired)
    }

    /// The subdisk that will hold a column once any replacement is over.
    pub fn heir<'a>(&'a self, column: &Column<'a>) -> &'a Subdisk {
        self.active(column).next_back().expect("every column has a subdisk that is not retired")
    }

    /// The drives that the volume wants, each as often as it has subdisks there.
    pub fn drives(&self) -> impl Iterator<Item = DriveId> {
        self.subdisks.iter().filter(|subdisk| subdisk.role != Role::Retired).map(|subdisk| subdisk.drive)
    }

    pub fn has(&self, member: MemberId) -> bool {
        self.subdisks.iter().any(|subdisk| subdisk.member == member)
    }

    pub fn touches(&self, drive: DriveId) -> bool {
        self.subdisks.iter().any(|subdisk| subdisk.drive == drive)
    }

    pub fn members_on(&self, drive: DriveId) -> Vec<MemberId> {
        self.subdisks.iter().filter(|subdisk| subdisk.drive == drive).map(|subdisk| subdisk.member).collect()
    }

    pub fn remove_where(&mut self, unwanted: impl Fn(&Subdisk) -> bool) {
        let removed: Vec<MemberId> =
            self.subdisks.extract_if(.., |subdisk| unwanted(subdisk)).map(|subdisk| subdisk.member).collect();
        self.columns_mut().for_each(|column| column.retain(|member| !removed.contains(&member.id)));
    }

    pub fn is_growing(&self) -> bool {
        self.layout.groups().any(|group| group.growth.is_some())
    }

    pub fn is_replacing(&self) -> bool {
        self.columns().any(|column| self.active(&column).count() > 1)
    }

    pub fn plex_name(&self, volume: &str, plex: usize) -> String {
        match &self.plex_names[plex] {
            name if name.is_empty() => format!("{volume}.p{plex}"),
            name => name.clone(),
        }
    }

    pub fn subdisk_name(&self, volume: &str, column: &Column<'_>) -> String {
        match &self.subdisk(column.members[0].id).name {
            name if name.is_empty() => format!("{}.s{}", self.plex_name(volume, column.plex), column.number),
            name => name.clone(),
        }
    }

    /// The word that `volume create` has for it.
    pub fn level(&self) -> &'static str {
        let first = organisation(&self.layout.plexes[0]);
        let alike = self.layout.plexes.iter().all(|plex| organisation(plex) == first);
        match (self.layout.plexes.len(), first) {
            (1, Organisation::Striped) => "raid0",
            (1, _) => first.word(),
            (_, Organisation::Concat) if alike => "raid1",
            (_, Organisation::Striped) if alike => "raid10",
            _ => "mirror",
        }
    }

    /// A drive that holds two columns of one parity group, or every copy of some mirrored address.
    pub fn weak_drive(&self) -> Option<DriveId> {
        /// Strips tried from each place where a plex moves on to its next group.
        const STRIPS: u64 = 1024;
        let plexes = &self.layout.plexes;
        let drive = |members: &[Member]| {
            self.heir(&Column { plex: 0, number: 0, group: &plexes[0].groups[0], members }).drive
        };
        for group in self.layout.groups().filter(|group| group.level != Level::Raid0) {
            let mut seen = BTreeSet::new();
            if let Some(twice) =
                group.columns.iter().map(|members| drive(members)).find(|&drive| !seen.insert(drive))
            {
                return Some(twice);
            }
        }
        let mut seen = BTreeSet::new();
        if plexes.len() == 1 || self.drives().all(|drive| seen.insert(drive)) {
            return None;
        }
        let span = |group: &Group| height(group) * group.columns.len() as u64;
        // For each plex that covers `address`, its drive there, or `None` if it has parity.
        let copies = |address: u64| {
            plexes.iter().filter_map(move |plex| {
                if plex.groups[0].level != Level::Raid0 {
                    return (address < plex.capacity()).then_some(None);
                }
                let mut within = address;
                let group = plex
                    .groups
                    .iter()
                    .find(|group| within.checked_sub(span(group)).map(|rest| within = rest).is_none())?;
                Some(Some(drive(
                    &group.columns[(within / u64::from(group.strip_bytes)) as usize % group.columns.len()],
                )))
            })
        };
        let striped = self.layout.groups().filter(|group| group.columns.len() > 1);
        let (step, strips) =
            striped.map(|group| u64::from(group.strip_bytes)).min().map_or((0, 1), |step| (step, STRIPS));
        let starts = plexes.iter().flat_map(|plex| {
            plex.groups.iter().scan(0, |end, group| Some(core::mem::replace(end, *end + span(group))))
        });
        starts.flat_map(|start| (0..strips).map(move |strip| start + strip * step)).find_map(|address| {
            let mut copies = copies(address);
            let (first, second) = (copies.next()??, copies.next()??);
            (first == second && copies.all(|other| other == Some(first))).then_some(first)
        })
    }
}
