//! The simulator's parts: disks at their worst, a machine whose power can be cut, and a model of
//! what each sector may hold. Everything follows from one seed.

mod disk;
mod machine;
mod media;
mod model;
mod rng;
mod volume;

pub use disk::{Counters, Faults, SimDisk};
pub use machine::{Machine, PowerCut};
pub use model::{Model, Version};
pub use rng::{Rng, seeds};
pub use volume::{MemoryVolume, Seen, random_bytes};
