//! Checks the counts against the trees.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;

use super::State;
use super::page::Child;
use crate::Error;

impl State {
    /// Fails at a block that is leaked, or whose count is wrong. Takes memory for every block in use.
    pub async fn verify(&mut self) -> Result<(), Error> {
        let roots = [self.roots.groups, self.roots.drafts, self.roots.buried].map(|root| root.get());
        let mut pending: Vec<Child> = roots.into_iter().filter(|&root| root != 0).map(Child::Page).collect();
        let mut references = BTreeMap::<u64, u32>::new();
        while let Some(child @ (Child::Data(block) | Child::Page(block))) = pending.pop() {
            let count = references.entry(block).or_default();
            *count += 1;
            if *count == 1 && matches!(child, Child::Page(_)) {
                pending.extend(self.page(block).await?.children());
            }
        }
        for block in 0..self.roots.frontier.get() {
            let expected = references.get(&block).copied().unwrap_or(0);
            if self.space.check(block).is_ok() && self.space.count(block).await? != expected {
                return Err(Error::Damaged(block));
            }
        }
        if references.len() as u64 == self.roots.used_blocks.get() { Ok(()) } else { Err(Error::Damaged(0)) }
    }
}
