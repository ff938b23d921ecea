//! A bounded cache that forgets what has gone longest unused, half of it at a time.

use alloc::collections::BTreeMap;

pub struct Cache<V> {
    recent: BTreeMap<u64, V>,
    older: BTreeMap<u64, V>,
    half: usize,
}

impl<V> Cache<V> {
    pub fn new(capacity: usize) -> Self {
        Self { recent: BTreeMap::new(), older: BTreeMap::new(), half: (capacity / 2).max(4) }
    }

    pub fn get(&mut self, key: u64) -> Option<&V> {
        if let Some(value) = self.older.remove(&key) {
            self.insert(key, value);
        }
        self.recent.get(&key)
    }

    pub fn insert(&mut self, key: u64, value: V) {
        self.older.remove(&key);
        if self.recent.len() >= self.half {
            self.older = core::mem::take(&mut self.recent);
        }
        self.recent.insert(key, value);
    }

    pub fn remove(&mut self, key: u64) -> Option<V> {
        self.recent.remove(&key).or_else(|| self.older.remove(&key))
    }
}
