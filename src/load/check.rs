//! Reads a dump without storing it, to learn beforehand whether loading it would fail.

use std::io::BufRead;

use super::error::LoadError;
use super::libraries::name_of;
use super::observer::Observer;
use super::pieces::footprint;
use super::task::Task;
use crate::error::{Error, Result};
use crate::keyspace::{CATALOG_FULL, Executor, Keyspace};
use crate::rdb::{Piece, Record};
use crate::stats::Stats;
use crate::values::stream::Step;
use crate::values::{Element, Kind};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Summary {
    /// As in [`super::Loaded`].
    pub keys: usize,
    pub empty: usize,
    /// A low estimate of the bytes that the keys take in a data directory, without those that have expired.
    pub bytes: u64,
}

struct Progress<'p>(&'p mut dyn FnMut(usize) -> Result<(), String>);

impl Observer<'_> for Progress<'_> {
    fn progress(&mut self, _: &mut Executor, keys: usize) -> Result<(), String> {
        self.0(keys)
    }
}

/// Fails if the dump is damaged or unsupported, or if `keyspace` clearly could not hold all of it even when empty.
/// `progress` gets the number of keys so far.
///
/// One element is in memory at a time, and room is made for a long one as for a request, so hold no lock. A member
/// that a collection has twice goes unnoticed.
pub fn check_dump(
    source: &mut dyn BufRead,
    keyspace: &Keyspace,
    progress: &mut dyn FnMut(usize) -> Result<(), String>,
) -> Result<Summary, LoadError> {
    let (stats, limits) = (Stats::new(1), keyspace.budget().limits());
    let mut executor = Executor::for_background(keyspace, stats.of_thread(0), 0);
    Task::new(&mut executor, &mut Progress(progress)).read_file(source, |task, file, name| {
        let (mut summary, mut live_keys, mut largest, mut library_bytes) = (Summary::default(), 0, 0, 0);
        loop {
            let header = match file.next(name)? {
                Record::Key(header) => header,
                Record::Library => {
                    library_bytes += name_of(name)?.len() + name.len();
                    if library_bytes > limits.max_catalog() {
                        return Err(CATALOG_FULL.into());
                    }
                    continue;
                }
                Record::Property | Record::Size(..) => continue,
                Record::End => return Ok(Summary { keys: task.borrow().keys(), ..summary }),
            };
            let (kind, mut size, mut is_empty) = (header.encoding.kind(), 0, true);
            file.value(header.encoding, &mut |piece| {
                is_empty = false;
                if footprint(piece, limits)? > limits.max_value() && kind == Kind::String {
                    return Err(Error::ValueTooLarge.into());
                }
                size += size_on_disk(kind, piece);
                Ok(())
            })?;
            let mut task = task.borrow_mut();
            if is_empty {
                summary.empty += 1;
                continue;
            }
            task.executor().check_length(name.len())?;
            task.count_key();
            if !header.attributes.has_expired(task.executor().now()) {
                (live_keys, largest) = (live_keys + 1, largest.max(if kind == Kind::String { size } else { 0 }));
                summary.bytes += (name.len() + size) as u64;
                if let Some(capacity) = keyspace.capacity() {
                    capacity.check_could_hold(live_keys, largest, summary.bytes)?;
                }
            }
        }
    })
}

/// A low estimate of what a piece takes in a data directory.
fn size_on_disk(kind: Kind, piece: Piece) -> usize {
    // Lists and streams keep integers in binary, and a stream's entries may share their field names.
    let element = |text| match Element::new(text) {
        Element::Text(text) => 1 + text.len(),
        Element::Number(_) => 1 + text.len() / 3,
    };
    match piece {
        Piece::Text(text) if kind == Kind::List => element(text),
        Piece::Text(text) | Piece::Scored { member: text, .. } => 1 + text.len(),
        Piece::Field { name, value, .. } => 1 + name.len() + value.len(),
        Piece::Stream(Step::Add { pairs, .. }) => pairs.iter().skip(1).step_by(2).map(|value| element(value)).sum(),
        Piece::Stream(Step::Record { producer, message, .. }) => 1 + producer.len() + message.len(),
        Piece::Stream(_) | Piece::Owned { .. } | Piece::Released { .. } => 1,
    }
}
