//! Stores the one value of a `RESTORE`. A collection is built apart from its key, so that the command is atomic.

use super::pieces::{Loadable, RESTORE, footprint};
use crate::error::Purpose;
use crate::keyspace::{Attributes, Db};
use crate::rdb::{self, Encoding, MemoryRequest, Reader};
use crate::values::{Hash, Kind, List, Set, SortedSet, Stream};

/// `body` is an encoding's number and a value, in this `version` of the format.
pub fn restore_value(
    db: &mut Db,
    key: &[u8],
    mut body: &[u8],
    version: u16,
    attributes: Attributes,
) -> rdb::Result<()> {
    let encoding = read(db, &mut body, |reader| reader.byte().and_then(|number| reader.encoding(number, version)))?;
    let restore = match encoding.kind() {
        Kind::String => {
            let value = read(db, &mut body, |reader| reader.string())?;
            return Ok(db.set(key, &value, attributes, RESTORE)?);
        }
        Kind::List => restore_collection::<List>,
        Kind::Set => restore_collection::<Set>,
        Kind::Hash => restore_collection::<Hash>,
        Kind::SortedSet => restore_collection::<SortedSet>,
        Kind::Stream => restore_collection::<Stream>,
    };
    restore(db, key, body, encoding, attributes)
}

fn restore_collection<C: Loadable>(
    db: &mut Db,
    key: &[u8],
    mut body: &[u8],
    encoding: Encoding,
    attributes: Attributes,
) -> rdb::Result<()> {
    let (mut builder, limits, mut is_empty) = (db.builder(Purpose::Data), db.limits(), true);
    read(db, &mut body, |reader| {
        reader.value(encoding, &mut |piece| {
            is_empty = false;
            C::add(builder.with_room(footprint(piece, limits)?)?, piece)
        })
    })?;
    if is_empty {
        return Err(rdb::Error::Corrupt("collection"));
    }
    Ok(db.replace(key, builder.finish(), attributes, RESTORE)?)
}

/// A reservation lasts until the command ends, so only the growth of the reader's peak is reserved.
pub(super) fn read<T>(db: &mut Db, body: &mut &[u8], read: impl FnOnce(&mut Reader<&mut &[u8]>) -> T) -> T {
    let mut peak = None;
    let mut ask_for_memory = |MemoryRequest { more, total }| {
        let peak = peak.get_or_insert(total - more);
        if total > *peak {
            db.reserve(total - std::mem::replace(peak, total))?;
        }
        Ok(())
    };
    read(&mut Reader::new(body, &mut ask_for_memory))
}
