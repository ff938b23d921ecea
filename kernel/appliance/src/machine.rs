//! What the appliance needs from the machine under it.

/// What is known at boot.
pub struct Boot<'a> {
    /// All that the appliance may take, from the heap and from [`Machine::take_memory`] together.
    pub memory_bytes: usize,
    pub seed: [u8; 32],
    /// Whether the seed came from a hardware generator, and not just from timing.
    pub seed_is_good: bool,
    /// The kernel command line.
    pub command_line: &'a str,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Memory {
    /// The machine's RAM.
    pub total_bytes: u64,
    pub heap_bytes: u64,
    pub heap_used_bytes: u64,
    /// Allocations and frees that missed the size classes. A steady load adds none.
    pub heap_list_calls: u64,
}

/// The appliance calls these from inside its own methods, so none may wait or call it back.
pub trait Machine {
    /// Seconds since 1970 by the real-time clock, if there is one. Read once, at boot.
    fn wall_clock(&self) -> Option<u64>;

    /// Fresh bytes to stir into the generator, asked for each time that a secret is made.
    fn entropy(&self) -> [u8; 32];

    /// Contiguous memory for I/O buffers, which need not be zeroed. With `None` the heap is used,
    /// and zeroing that slows the boot.
    fn take_memory(&self, _bytes: usize) -> Option<&'static mut [u8]> {
        None
    }

    fn memory(&self) -> Memory;

    /// Starts a search for disks. [`Appliance::devices_settled`](crate::Appliance::devices_settled)
    /// reports its end.
    fn rescan(&self);

    /// The volumes are stopped and flushed, and the console's output is sent. May return.
    fn reboot(&self);

    /// As for [`reboot`](Self::reboot).
    fn power_off(&self);
}
