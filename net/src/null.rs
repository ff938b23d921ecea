//! A volume with no disks behind it, for measuring the ceiling that the network sets.

use cairn_block::{IoError, Outcome, Reply, Request, Volume};

/// Drops what is written and reads as zeros.
pub struct NullVolume {
    size_bytes: u64,
}

impl NullVolume {
    pub fn new(size_bytes: u64) -> Self {
        Self { size_bytes }
    }
}

impl Volume for NullVolume {
    fn size(&self) -> u64 {
        self.size_bytes
    }

    fn is_thin(&self) -> bool {
        false
    }

    fn is_congested(&self) -> bool {
        false
    }

    fn submit(&self, request: Request, reply: Reply) {
        if request.span().is_some_and(|span| span.end() > self.size_bytes) {
            return reply.send(Err(IoError::OutOfRange));
        }
        // A buffer still holds its last user's data, which may be another volume's.
        if let Request::Read { buf, .. } = &request {
            buf.write().fill(0);
        }
        reply.send(Ok(match request {
            Request::Status { span } => Outcome::Extent { len: span.len, hole: false },
            _ => Outcome::Done,
        }));
    }
}
