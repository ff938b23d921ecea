//! Why a set is not activated.

use alloc::string::String;

/// Each message follows the name of a set, and says what to do where something can be done.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("too few members: {usable} of {needed} are usable; attach the others and run `disk rescan`")]
    TooFewMembers { usable: usize, needed: usize },
    #[error("it was stopped in mid-reshape; let the system that began the reshape finish it")]
    Reshaping,
    #[error("it uses a feature that Cairn does not support: {0}")]
    Unsupported(String),
    #[error("its metadata is damaged: {0}")]
    Damaged(&'static str),
    #[error("it holds no volume, only spares")]
    NoVolume,
    #[error(
        "{disk} has rival signatures, {own} and {rival}; remove the outdated one with `foreign erase {disk} \
         FORMAT`, or add `force` to read this set first"
    )]
    Rivals { disk: String, own: String, rival: String },
    #[error(
        "it lies inside the {outer} member {disk}; activate that set, or if it is outdated run \
         `foreign erase {disk} {outer}`"
    )]
    Inside { disk: String, outer: String },
    #[error("{0} and {1} claim the same place in it; detach the one that is a copy")]
    Twins(String, String),
    #[error("{0} and {1} disagree about its layout or state; detach the one that is outdated")]
    Disagreement(String, String),
    #[error(
        "{newer} and {older} were each written without the other; detach the one that you do not want, or add \
         `force` to read {newer}"
    )]
    SplitBrain { newer: String, older: String },
    #[error(
        "it is degraded and its parity was not in sync when it stopped, so rebuilt data may be wrong; attach the \
         missing member, or add `force` to read it all the same"
    )]
    DirtyAndDegraded,
    #[error(
        "its members differ in size and it does not record its layout; add `layout=original` if it was made before \
         Linux 3.14, and otherwise `layout=alternate`"
    )]
    UnknownZoneLayout,
    #[error("it can only be activated read-only, because {0}; leave out `rw`")]
    ReadOnly(&'static str),
}
