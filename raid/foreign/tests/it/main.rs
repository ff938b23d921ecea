//! Foreign sets, and the in-place disciplines beneath them, on simulated disks.

mod bad_input;
mod disciplines;
mod exercise;
mod outcomes;
mod rig;
mod signatures;
mod writing;
