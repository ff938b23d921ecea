//! Discovery: everything recognisable on one disk, and in its partitions.

use alloc::format;
use alloc::rc::Rc;
use alloc::string::String;
use alloc::vec::Vec;
use core::fmt;

use cairn_block::{IoError, Span};
use cairn_engine::{Aligned, Node, Runtime, Slice};

use crate::formats::HANDLERS;
use crate::geometry::Shape;
use crate::handler::{Found, Handler};
use crate::partitions::{self, Partition};
use crate::view::View;
use crate::{Class, Signature, contents};

/// The most partitions of disklabels that are looked into on one disk.
const MAX_LABELLED: usize = 16;
/// Bounds the memory that is kept for one disk, at about a hundred ordinary sets. Later ones are only
/// recognised.
const MAX_ENTRIES: usize = 6000;

/// One format's metadata, on a whole disk or in a partition.
pub(crate) struct Claim {
    pub handler: &'static Handler,
    /// What follows the disk's name: nothing, `p2`, or `p4a` in a disklabel.
    pub suffix: String,
    pub place: Span,
    /// Its offsets count from the start of `place`.
    pub found: Found,
}

impl Claim {
    /// Whether `inner`, found on the same disk, can just be this member's volume showing through.
    pub fn explains(&self, inner: &Self) -> bool {
        let shows_through = self.found.records.iter().any(|record| {
            let plain = |shape| matches!(shape, Shape::Mirror | Shape::Span);
            record.data.offset == 0 && record.geometry.as_ref().is_ok_and(|geometry| plain(geometry.shape))
        });
        let within = self.place.offset <= inner.place.offset && inner.place.end() <= self.place.end();
        self.handler.class == Class::RaidMember
            && within
            && (inner.handler.class == Class::Encrypted || (shows_through && self.place != inner.place))
    }
}

/// What was on a disk when it was last looked at.
#[derive(Clone, Default)]
pub struct Probe {
    signatures: Vec<Signature>,
    partitions: Vec<Partition>,
    pub(crate) claims: Vec<Rc<Claim>>,
    /// In all the lists of their records.
    entries: usize,
}

impl fmt::Debug for Probe {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_list().entries(&self.signatures).finish()
    }
}

/// What one of the parsers that share a view has found.
enum Finding {
    Member(&'static Handler, Option<Found>),
    Contents(Vec<Signature>),
    Table(partitions::Table),
    Label(Vec<(char, Span)>),
}

enum Parser {
    Member(&'static Handler),
    Contents,
    Table,
    Label,
}

struct Place {
    partition: Option<u32>,
    suffix: String,
    span: Span,
}

impl Probe {
    /// The most telling first. Empty for a blank disk.
    pub fn signatures(&self) -> &[Signature] {
        &self.signatures
    }

    pub fn partitions(&self) -> &[Partition] {
        &self.partitions
    }

    fn sign(&mut self, mut signature: Signature, place: &Place) {
        signature.wipe.iter_mut().for_each(|span| span.offset += place.span.offset);
        // The end of the last partition can be the end of the disk too. Metadata that fits both
        // belongs to the partition, which a volume on the whole disk would not have room for.
        let same = |other: &Signature| other.format == signature.format && other.wipe == signature.wipe;
        if let Some(index) = self.signatures.iter().position(same) {
            self.signatures.remove(index);
            let moved = |claim: &Claim| claim.found.wipe.first().map(|span| claim.place.offset + span.offset);
            self.claims.retain(|claim| moved(claim) != signature.wipe.first().map(|span| span.offset));
        }
        self.signatures.push(Signature { partition: place.partition, ..signature });
    }

    /// Takes in one finding, and gives the further places that it points to.
    fn take(&mut self, finding: Finding, place: &Place) -> Vec<Place> {
        match finding {
            Finding::Member(_, None) => {}
            Finding::Member(handler, Some(mut found)) => {
                self.sign(Signature::new(handler.name, handler.class, place.span.len, &found.wipe), place);
                found.records.retain(|record| {
                    self.entries += 1 + record.roster.len() + record.bad_blocks.len() + record.fields.len();
                    self.entries <= MAX_ENTRIES
                });
                found.block = Vec::new();
                self.claims.push(Rc::new(Claim {
                    handler,
                    suffix: place.suffix.clone(),
                    place: place.span,
                    found,
                }));
            }
            Finding::Contents(signatures) => {
                signatures.into_iter().for_each(|signature| self.sign(signature, place))
            }
            Finding::Table(table) => {
                self.signatures.extend(table.signatures);
                self.partitions = table.partitions;
                let place = |&Partition { number, span }| Place {
                    partition: Some(number),
                    suffix: format!("p{number}"),
                    span,
                };
                return self.partitions.iter().map(place).collect();
            }
            Finding::Label(entries) => {
                let inner =
                    |(letter, span)| Place { suffix: format!("{}{letter}", place.suffix), span, ..*place };
                return entries.into_iter().map(inner).collect();
            }
        }
        Vec::new()
    }
}

/// Looks `disk` over, without writing to it. `sector_bytes` is its logical sector size.
///
/// Fails if the disk is gone, or if parts could not be read and nothing was found in the rest.
pub async fn probe(runtime: &Runtime, disk: &Node, sector_bytes: u32) -> Result<Probe, IoError> {
    let disk = Aligned::over(runtime, disk.clone(), sector_bytes);
    let mut places =
        Vec::from([Place { partition: None, suffix: String::new(), span: Span::new(0, disk.size()) }]);
    let (mut probe, mut errors, mut done) = (Probe::default(), false, 0);
    while let Some(place) = places.get(done).filter(|_| done <= partitions::MAX_PARTITIONS + MAX_LABELLED) {
        let whole = done == 0;
        done += 1;
        let Some(slice) = Slice::new(disk.clone(), place.span) else { continue };
        let handlers = HANDLERS.iter().filter(|handler| whole || handler.in_partitions);
        let mut parsers: Vec<Parser> = handlers.map(|handler| Parser::Member(handler)).collect();
        parsers.extend([Parser::Contents].into_iter().chain(whole.then_some(Parser::Table)));
        // A RAID partition can start where the label's own partition does, and so show the label again.
        parsers.extend((!place.suffix.ends_with(char::is_alphabetic)).then_some(Parser::Label));
        let mut view = View::new(place.span.len, sector_bytes);
        let parse = |parser: &Parser, view: &View| match *parser {
            Parser::Member(handler) => Finding::Member(handler, (handler.read)(view)),
            Parser::Contents => Finding::Contents(contents::recognise(view)),
            Parser::Table => Finding::Table(partitions::read(view)),
            Parser::Label => Finding::Label(partitions::disklabel(view)),
        };
        let findings = view.run(runtime, &(Rc::new(slice) as Node), &parsers, parse).await?;
        errors |= view.has_errors();
        let further: Vec<Place> =
            findings.into_iter().flat_map(|finding| probe.take(finding, place)).collect();
        places.extend(further);
    }
    probe.signatures.sort_by_key(|signature| (signature.partition.is_some(), signature.class));
    if probe.signatures.is_empty() && errors { Err(IoError::Media) } else { Ok(probe) }
}
