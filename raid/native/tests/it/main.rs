//! The native discipline on simulated disks.

mod costs;
mod healing;
mod membership;
mod rig;
mod simulation;
mod width;
