//! The protocols and the stack on the host, with a simulated LAN and clock. Frames are built here
//! byte by byte, without the crate's own layouts.

mod allocations;
mod aoe;
mod aoe_client;
mod dhcp;
mod lan;
mod nbd;
mod nbd_client;
mod remote;
mod stack;
