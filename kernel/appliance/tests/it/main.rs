//! The whole appliance on simulated disks, driven through its console.

mod bench;
mod editing;
mod foreign;
mod hostile;
mod manual;
mod network;
mod objects;
mod snapshots;
mod volumes;
