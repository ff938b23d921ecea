//! One disk that is reached by several paths. Commands take the first path that works.

use alloc::boxed::Box;
use alloc::collections::{BTreeMap, VecDeque};
use alloc::rc::Rc;
use alloc::string::String;
use alloc::vec::Vec;
use core::cell::RefCell;

use cairn_block::{Ccb, CcbDone, Disk, DiskHealth, DiskInfo, Instant, IoError};

struct Paths {
    info: DiskInfo,
    /// The first is in use. It is dropped once it is gone and has answered all its commands.
    paths: VecDeque<Box<dyn Disk>>,
    outstanding: usize,
    /// Copies of the commands outstanding, kept only while there is another path to try.
    copies: BTreeMap<u32, Ccb>,
    retries: VecDeque<Ccb>,
    /// A command was lost with its path, so the disk as a whole counts as gone.
    broken: bool,
    failed_over: bool,
}

/// A cheap handle.
///
/// A disk that loses writes takes all its paths with it: each notices, or one says so.
/// So a path that is still there vouches for the writes that another had not flushed.
#[derive(Clone)]
pub struct Multipath(Rc<RefCell<Paths>>);

fn copy(ccb: &Ccb) -> Ccb {
    Ccb { segments: ccb.segments.clone(), ..*ccb }
}

impl Multipath {
    pub fn new(disk: Box<dyn Disk>) -> Self {
        let (copies, retries) = Default::default();
        let (info, paths) = (disk.info(), [disk].into());
        Self(Rc::new(RefCell::new(Paths {
            info,
            paths,
            outstanding: 0,
            copies,
            retries,
            broken: false,
            failed_over: false,
        })))
    }

    /// Whether `other` says that it is the same disk, and can take the same commands.
    pub fn resembles(&self, other: &DiskInfo) -> bool {
        let ours = &self.0.borrow().info;
        (&ours.unique_id, ours.size_bytes, ours.logical_sector_bytes)
            == (&other.unique_id, other.size_bytes, other.logical_sector_bytes)
    }

    /// Takes over the paths of `other`, which must be idle. Returns false, and drops them, if they
    /// cannot take commands as large as those that the first path was sent.
    pub fn join(&self, other: &Self) -> bool {
        let (ours, theirs) = (&mut *self.0.borrow_mut(), &mut *other.0.borrow_mut());
        let capable = theirs.info.max_transfer_bytes >= ours.info.max_transfer_bytes
            && theirs.info.max_segments >= ours.info.max_segments;
        ours.paths.extend(theirs.paths.drain(..).filter(|_| capable));
        capable
    }

    /// Lets go of the paths that are gone, so that their drivers can offer them again. If any has
    /// been lost since the last call and others are left, says how many.
    pub fn prune(&self) -> Option<usize> {
        let paths = &mut *self.0.borrow_mut();
        paths.broken = paths.is_broken();
        let (mut busy, before) = (paths.outstanding > 0, paths.paths.len());
        paths.paths.retain(|path| core::mem::take(&mut busy) || !path.is_gone());
        let left = paths.paths.len();
        ((core::mem::take(&mut paths.failed_over) || left < before) && left > 0).then_some(left)
    }

    pub fn locations(&self) -> Vec<String> {
        self.0.borrow().paths.iter().filter(|path| !path.is_gone()).map(|path| path.info().location).collect()
    }
}

impl Paths {
    /// The path to use, unless a dead one has yet to answer. The last path stays even if it is
    /// gone, and fails what it is sent.
    fn open_path(&mut self) -> Option<&mut Box<dyn Disk>> {
        while self.paths.len() > 1 && self.paths[0].is_gone() {
            if self.outstanding > 0 {
                return None;
            }
            if self.is_broken() {
                return None;
            }
            self.paths.pop_front();
            self.failed_over = true;
        }
        self.paths.front_mut()
    }

    fn send(&mut self, ccb: Ccb, now: Instant) -> Result<(), Ccb> {
        let kept = (self.paths.len() > 1).then(|| copy(&ccb));
        let Some(path) = self.open_path() else { return Err(ccb) };
        path.submit(ccb, now)?;
        self.outstanding += 1;
        self.copies.extend(kept.map(|ccb| (ccb.tag, ccb)));
        Ok(())
    }

    fn is_broken(&self) -> bool {
        self.broken || self.paths.len() > 1 && self.paths.iter().any(|path| path.has_lost_writes())
    }

    fn is_dead(&self) -> bool {
        self.is_broken() || self.paths.is_empty()
    }

    fn retry(&mut self, now: Instant) {
        while let Some(ccb) = self.retries.pop_front() {
            if let Err(ccb) = self.send(ccb, now) {
                return self.retries.push_front(ccb);
            }
            self.paths[0].kick();
        }
    }
}

impl Disk for Multipath {
    fn info(&self) -> DiskInfo {
        self.0.borrow().info.clone()
    }

    fn health(&self) -> DiskHealth {
        self.0
            .borrow()
            .paths
            .iter()
            .find(|path| !path.is_gone())
            .map(|path| path.health())
            .unwrap_or_default()
    }

    fn submit(&mut self, ccb: Ccb, now: Instant) -> Result<(), Ccb> {
        let paths = &mut *self.0.borrow_mut();
        if !paths.is_dead() {
            return if paths.retries.is_empty() { paths.send(ccb, now) } else { Err(ccb) };
        }
        paths.retries.push_back(ccb);
        Ok(())
    }

    fn kick(&mut self) {
        self.0.borrow_mut().paths.iter_mut().take(1).for_each(|path| path.kick());
    }

    fn poll(&mut self, now: Instant) -> Option<CcbDone> {
        let paths = &mut *self.0.borrow_mut();
        while let Some(done) = paths.paths.front_mut().and_then(|path| path.poll(now)) {
            paths.outstanding = paths.outstanding.saturating_sub(1);
            let (kept, lost) =
                (paths.copies.remove(&done.tag), done.result.is_err() && paths.paths[0].is_gone());
            match kept {
                Some(ccb) if lost && paths.paths.len() > 1 => paths.retries.push_back(ccb),
                _ => {
                    paths.broken |= lost;
                    return Some(done);
                }
            }
        }
        if paths.is_dead() {
            return paths.retries.pop_front().map(|ccb| CcbDone { tag: ccb.tag, result: Err(IoError::Gone) });
        }
        paths.retry(now);
        None
    }

    fn deadline(&self) -> Option<Instant> {
        let paths = self.0.borrow();
        let overdue = !paths.retries.is_empty() && (paths.is_dead() || paths.outstanding == 0);
        if overdue { Some(Instant::ZERO) } else { paths.paths.front()?.deadline() }
    }

    fn is_gone(&self) -> bool {
        let paths = self.0.borrow();
        paths.is_broken() || paths.paths.iter().all(|path| path.is_gone())
    }
}

#[cfg(test)]
mod tests {
    use cairn_block::{DiskOp, Span};

    use super::*;

    /// Answers one command, and is gone from then on unless it is `sound`.
    #[derive(Default)]
    struct Path {
        sound: bool,
        loses_writes: bool,
        tag: Option<u32>,
        gone: bool,
    }

    impl Disk for Path {
        fn info(&self) -> DiskInfo {
            DiskInfo::default()
        }

        fn submit(&mut self, ccb: Ccb, _: Instant) -> Result<(), Ccb> {
            (self.tag, self.gone) = (Some(ccb.tag), !self.sound);
            Ok(())
        }

        fn poll(&mut self, _: Instant) -> Option<CcbDone> {
            Some(CcbDone {
                tag: self.tag.take()?,
                result: if self.gone { Err(IoError::Gone) } else { Ok(()) },
            })
        }

        fn is_gone(&self) -> bool {
            self.gone
        }

        fn has_lost_writes(&self) -> bool {
            self.gone && self.loses_writes
        }
    }

    #[test]
    fn a_flush_fails_over_unless_the_path_said_that_writes_were_lost() {
        for loses_writes in [false, true] {
            let mut disk = Multipath::new(Box::new(Path { loses_writes, ..Path::default() }));
            assert!(disk.join(&Multipath::new(Box::new(Path { sound: true, ..Path::default() }))));
            let flush = Ccb { tag: 1, op: DiskOp::Flush, span: Span::default(), segments: Vec::new() };
            disk.submit(flush, Instant::ZERO).unwrap();
            let done = (0..3).find_map(|_| disk.poll(Instant::ZERO)).unwrap();
            disk.prune();
            assert_eq!((done.result.is_err(), disk.is_gone()), (loses_writes, loses_writes));
        }
    }
}
