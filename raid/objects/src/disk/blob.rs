//! Bytes kept in a chain of pages, which is replaced whole.

use alloc::vec::Vec;

use super::State;
use super::page::{Kind, PAYLOAD_BYTES, Page};
use crate::Error;

impl State {
    /// Returns the first page.
    pub async fn write_blob(&mut self, bytes: &[u8]) -> Result<u64, Error> {
        let mut next = 0;
        for payload in bytes.chunks(PAYLOAD_BYTES).rev() {
            next = self.put(None, Page { kind: Kind::Blob, level: 0, next, payload: payload.into() }).await?;
        }
        Ok(next)
    }

    pub async fn read_blob(&mut self, mut block: u64, len: usize) -> Result<Vec<u8>, Error> {
        let mut bytes = Vec::new();
        while bytes.len() < len {
            let page = self.page(block).await?;
            if page.kind != Kind::Blob {
                return Err(Error::Damaged(block));
            }
            bytes.extend_from_slice(&page.payload);
            block = page.next;
        }
        Ok(bytes)
    }
}
