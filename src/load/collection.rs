//! Stores a collection batch by batch as it is read, so that it never exists twice.
//!
//! The first batch replaces the key, and later ones edit it. The deadline comes last, so that the key cannot expire
//! between two batches and then be created again from the rest. For the same reason, one field of a hash gets its
//! deadline last.

use std::cell::RefCell;

use super::pieces::{BATCH_BYTES, Loadable, PieceBatch, RESTORE, footprint};
use super::task::Task;
use crate::error::{Purpose, Result};
use crate::keyspace::{Access, Attributes, Database};
use crate::memory::Limits;
use crate::rdb::{self, FileReader, KeyHeader, Piece, Sink};
use crate::time::Deadline;
use crate::values::{BLOCK, Hash, View};

/// What a piece counts for in a batch, besides its own bytes.
const PIECE_OVERHEAD: usize = 16;

#[derive(Clone, Copy, PartialEq)]
enum State {
    NotStored,
    PartlyStored,
    /// The eviction policy took the key between two batches, so the rest is dropped too.
    Evicted,
}

struct CollectionLoader<'a> {
    name: (Database, &'a [u8]),
    limits: Limits,
    state: State,
    batch: &'a mut PieceBatch,
    bytes: usize,
    elements: usize,
    /// The field that has been stored without its deadline.
    held_back: Option<(Vec<u8>, Deadline)>,
}

/// Loads the value that comes next in `file`, and tells whether it had any members. `batch` must be empty.
pub fn load_collection<C: Loadable>(
    task: &RefCell<Task>,
    file: &mut FileReader,
    (key, header): (&[u8], KeyHeader),
    batch: &mut PieceBatch,
) -> rdb::Result<bool> {
    let database = task.borrow().database(header.database);
    let limits = task.borrow_mut().executor().limits();
    let mut loader = CollectionLoader {
        name: (database, key),
        limits,
        state: State::NotStored,
        batch,
        bytes: 0,
        elements: 0,
        held_back: None,
    };
    file.value(header.encoding, &mut |piece| loader.add::<C>(task, piece))?;
    loader.finish::<C>(&mut task.borrow_mut(), header.attributes)
}

impl CollectionLoader<'_> {
    fn add<C: Loadable>(&mut self, task: &RefCell<Task>, piece: Piece) -> rdb::Result<()> {
        self.bytes += footprint(piece, self.limits)? + PIECE_OVERHEAD;
        self.elements += 1;
        // An edit reserves two blocks for each element, which must stay a small part of the memory.
        let has_many = self.state != State::NotStored && self.elements * 2 * BLOCK >= self.limits.memory / 128;
        if self.bytes < BATCH_BYTES && !has_many {
            self.batch.push(piece);
            return Ok(());
        }
        let piece = match piece {
            Piece::Field { name, value, deadline: Some(deadline) } if self.state == State::NotStored => {
                self.held_back = Some((name.to_vec(), deadline));
                Piece::Field { name, value, deadline: None }
            }
            _ => piece,
        };
        // The piece that fills the batch is not copied into it, since it may be huge.
        self.store::<C>(&mut task.borrow_mut(), Some(piece), Attributes::default())
    }

    fn finish<C: Loadable>(mut self, task: &mut Task, attributes: Attributes) -> rdb::Result<bool> {
        let is_whole = self.state == State::NotStored;
        if self.elements > 0 {
            self.store::<C>(task, None, attributes)?;
        } else if is_whole {
            return Ok(false);
        }
        if let Some((field, deadline)) = &self.held_back {
            let key = self.name.1;
            let access = Access::Grow { bytes: key.len() + field.len(), elements: 2 };
            task.write(
                self.name,
                access,
                |_| Ok(()),
                |txn, ()| txn.edit::<Hash, _>(key, RESTORE, |hash| Ok(hash.set_deadline(field, Some(*deadline)))),
            )?;
        }
        if !is_whole && attributes != Attributes::default() {
            let key = self.name.1;
            task.write(self.name, Access::Write, |_| Ok(()), |txn, ()| txn.set_attributes(key, attributes, RESTORE))?;
        }
        task.count_key();
        Ok(true)
    }

    /// Stores the batch and then `last`. Only a key's first batch takes the `attributes`.
    fn store<C: Loadable>(&mut self, task: &mut Task, last: Option<Piece>, attributes: Attributes) -> rdb::Result<()> {
        let (key, limits) = (self.name.1, self.limits);
        let access = Access::Grow { bytes: key.len() + self.bytes, elements: 2 * self.elements };
        let replay = |sink: Sink| self.batch.replay(sink).and_then(|()| last.map_or(Ok(()), sink));
        self.state = match self.state {
            State::NotStored => task.write(
                self.name,
                Access::Grow { bytes: key.len() + self.bytes, elements: 1 },
                |txn| {
                    let mut builder = txn.builder::<C>(Purpose::Data);
                    let added = replay(&mut |piece| C::add(builder.with_room(footprint(piece, limits)?)?, piece));
                    Ok(separate_refusal(added)?.map(|()| builder.finish()))
                },
                |txn, built| match built {
                    Ok(collection) => {
                        txn.replace(key, collection, attributes, RESTORE).map(|()| Ok(State::PartlyStored))
                    }
                    Err(damage) => Ok(Err(damage)),
                },
            )??,
            State::PartlyStored => task.write(
                self.name,
                access,
                |_| Ok(()),
                |txn, ()| {
                    txn.edit::<C, _>(key, RESTORE, |collection| match collection.view() {
                        View::Packed([]) => Ok(Ok(State::Evicted)),
                        _ => Ok(replay(&mut |piece| C::add(collection, piece)).map(|()| State::PartlyStored)),
                    })
                },
            )??,
            State::Evicted => State::Evicted,
        };
        self.batch.clear();
        (self.bytes, self.elements) = (0, 0);
        Ok(task.report()?)
    }
}

/// Makes a refusal the transaction's own error, so that it runs again if that is an obstacle.
fn separate_refusal(outcome: rdb::Result<()>) -> Result<rdb::Result<()>> {
    match outcome {
        Err(rdb::Error::Refused(error)) => Err(error),
        outcome => Ok(outcome),
    }
}
