//! Why a controller or a disk cannot be used.

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("not enough memory for its queues")]
    NoMemory,
    #[error("its registers at {0:#x} cannot be mapped")]
    Unmappable(u64),
    #[error("BAR {0} is not a memory BAR")]
    NoBar(u8),
    #[error("no address space is left for {0} bytes of registers; reboot with the device in place")]
    NoAddressSpace(u64),
    #[error("not supported: {0}")]
    Unsupported(&'static str),
    #[error("timed out waiting for {0}")]
    Timeout(&'static str),
    #[error("{command} failed with status {status:#x}")]
    Refused { command: &'static str, status: u32 },
    #[error("it reports a fatal error")]
    Fatal,
    #[error("it was removed")]
    Removed,
}
