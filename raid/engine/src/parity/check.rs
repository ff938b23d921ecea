//! Comparing parity with data, where there are no checksums to say which is right.
//!
//! If data member z alone is wrong by e, then P is off by e and Q by g^z * e. So with both, the
//! ratio of the two differences names the member (H. Peter Anvin, "The mathematics of RAID-6").

use alloc::vec::Vec;

use cairn_block::Span;
use cairn_kernels::gf;

use super::Parity;
use super::band::{Band, Cell, add};
use crate::member::count;
use crate::{Findings, Redundant, Task};

impl Band<'_> {
    /// Whether `parity` was read and, now that the data is folded into it, is not zero.
    fn is_off(&self, parity: usize) -> bool {
        self.cells[parity] == Cell::Held && !cairn_kernels::is_zero(&self.bufs[parity].read())
    }

    /// Reads everything, and leaves in P and Q how far each is off. False if data is lost for good.
    async fn differences(&mut self) -> bool {
        self.load(0..self.row.members).await;
        let solved = self.solve().is_ok();
        self.row.weights().for_each(|(member, weight)| self.fold(member, weight));
        solved
    }

    fn unreadable(&self) -> Vec<usize> {
        (0..self.row.members)
            .filter(|&member| self.cells[member] == Cell::Lost && self.is_live(member))
            .collect()
    }

    /// The one member whose being wrong explains the differences in every byte.
    fn culprit(&self, q: usize) -> Option<usize> {
        match (self.is_off(self.row.p), self.is_off(q)) {
            (true, false) => return Some(self.row.p),
            (false, _) => return Some(q),
            (true, true) => {}
        }
        let (p, q) = (self.bufs[self.row.p].read(), self.bufs[q].read());
        let explains = |weight| p.iter().zip(q.iter()).all(|(&p, &q)| gf::mul(p, gf::exp(weight)) == q);
        self.row.weights().find(|&(_, weight)| explains(weight)).map(|(member, _)| member)
    }

    async fn check_block(mut self, repair: bool) -> Findings {
        let mut curable = self.differences().await;
        let mut wrong = self.unreadable();
        let mut findings = Findings { unreadable: wrong.len() as u64, ..Findings::default() };
        if curable && self.parities().any(|parity| self.is_off(parity)) {
            findings.mismatched = 1;
            let whole = !self.cells.contains(&Cell::Lost);
            match self.row.q {
                // After a power cut it is parity that lags. With P alone, data has to be believed.
                _ if self.set.state.unsynced.get() => wrong.extend(self.parities()),
                None => wrong.push(self.row.p),
                Some(q) => match whole.then(|| self.culprit(q)).flatten() {
                    Some(member) => {
                        if !self.row.is_parity(member) {
                            add(&self.bufs[member], 1, &self.bufs[self.row.p]);
                        }
                        findings.culprits.push(member);
                        wrong.push(member);
                    }
                    // New parity would only hide that more than one member is wrong.
                    None => curable = false,
                },
            }
        }
        self.make_parity();
        let faults = findings.mismatched + findings.unreadable;
        if repair && curable && self.store(wrong.into_iter()).await {
            count(&self.set.state.repaired, faults as usize * cairn_block::BLOCK);
        } else {
            findings.unrepaired = faults;
        }
        findings
    }
}

impl Redundant for Parity {
    /// Spans count along the members.
    fn check_bytes(&self) -> u64 {
        self.0.rows * self.0.strip_bytes
    }

    fn check(&self, span: Span, repair: bool) -> Task<Findings> {
        let this = self.clone();
        self.0.runtime.spawn(async move {
            let mut findings = Findings::default();
            for span in this.bands(span) {
                let mut band = Band::new(&this.0, span).await;
                band.differences().await;
                if !band.unreadable().is_empty() || band.parities().any(|parity| band.is_off(parity)) {
                    for block in band.blocks() {
                        findings.add(block.check_block(repair).await);
                    }
                }
            }
            findings
        })
    }
}
