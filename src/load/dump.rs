//! Loads a whole dump as it arrives, on a background thread of a running server or in `larder import`.

use std::io::BufRead;

use super::collection::load_collection;
use super::error::LoadError;
use super::libraries::load_library;
use super::observer::Observer;
use super::pieces::PieceBatch;
use super::strings::StringBatch;
use super::task::Task;
use crate::keyspace::Executor;
use crate::rdb::Record;
use crate::values::{Hash, Kind, List, Set, SortedSet, Stream};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Loaded {
    /// How many keys were given to the keyspace, which may have dropped some for their deadlines.
    pub keys: usize,
    /// How many collections were left out for having no members, as Redis leaves them out.
    pub empty: usize,
}

/// Stores every key and library of the dump, in place of any that has its name. It consumes `source` up to the end of
/// the checksum. The caller has the libraries compiled afterwards.
///
/// After an error the keys that were stored remain, and the last of them may be incomplete.
pub fn load_dump<'k>(
    executor: &mut Executor<'k>,
    source: &mut dyn BufRead,
    observer: &mut dyn Observer<'k>,
) -> Result<Loaded, LoadError> {
    Task::new(executor, observer).read_file(source, |task, file, name| {
        let (mut strings, mut pieces, mut empty) = (StringBatch::new(), PieceBatch::default(), 0);
        loop {
            let record = file.next(name)?;
            if let Record::Key(header) = record
                && header.encoding.kind() == Kind::String
            {
                strings.read(file, name, header)?;
                if !strings.is_full() {
                    continue;
                }
            }
            strings.store(&mut task.borrow_mut())?;
            let header = match record {
                Record::Key(header) => header,
                Record::Property => {
                    task.borrow_mut().property(name, file.property_value())?;
                    continue;
                }
                Record::Library => {
                    load_library(&mut task.borrow_mut(), name)?;
                    continue;
                }
                Record::Size(database, keys) => {
                    task.borrow_mut().executor().expect_keys(database, keys);
                    continue;
                }
                Record::End => return Ok(Loaded { keys: task.borrow().keys(), empty }),
            };
            let load = match header.encoding.kind() {
                Kind::String => continue,
                Kind::List => load_collection::<List>,
                Kind::Set => load_collection::<Set>,
                Kind::Hash => load_collection::<Hash>,
                Kind::SortedSet => load_collection::<SortedSet>,
                Kind::Stream => load_collection::<Stream>,
            };
            empty += usize::from(!load(task, file, (name, header), &mut pieces)?);
        }
    })
}
