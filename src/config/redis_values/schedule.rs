//! Redis's setting `save`: when a snapshot is due.

use std::fmt;

/// Pairs of seconds and changes. A save is due once both numbers of any pair have been reached since the last one.
#[derive(Clone, Default)]
pub struct SaveSchedule(Vec<[u64; 2]>);

impl SaveSchedule {
    pub fn parse(text: &str) -> Option<SaveSchedule> {
        let numbers: Vec<_> = text.split_whitespace().map(|word| word.parse().ok()).collect::<Option<_>>()?;
        let (pairs, []) = numbers.as_chunks() else { return None };
        pairs.iter().all(|&[seconds, _]| seconds > 0).then(|| SaveSchedule(pairs.into()))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Takes another line of a config file, where an empty one cancels those before it.
    pub fn add(&mut self, line: SaveSchedule) {
        if line.is_empty() { self.0.clear() } else { self.0.extend(line.0) }
    }

    /// How long after the last save the next is due, if there have been this many changes since.
    pub fn seconds_for(&self, changes: u64) -> Option<u64> {
        self.0.iter().filter(|&&[_, needed]| changes >= needed).map(|&[seconds, _]| seconds).min()
    }
}

impl fmt::Display for SaveSchedule {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&Vec::from_iter(self.0.iter().flatten().map(u64::to_string)).join(" "))
    }
}
