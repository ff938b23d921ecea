//! The volume manager on simulated disks.

mod config;
mod disks;
mod divergence;
mod growth;
mod keys;
mod labels;
mod layers;
mod membership;
mod rebuild;
mod rig;
mod scale;
mod simulation;
mod visitors;
mod volumes;
