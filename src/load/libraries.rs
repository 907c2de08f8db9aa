//! Libraries of functions in a dump, and in the payload of `FUNCTION RESTORE`.

use std::sync::Arc;

use super::restore::read;
use super::task::Task;
use crate::error::{Error, Result};
use crate::keyspace::{CATALOG_FULL, CatalogEdit, CatalogKind, Db};
use crate::lua::split_library;
use crate::rdb;

/// The name of a library in a dump. Its code is checked only later, when all libraries are compiled.
pub(super) fn name_of(source: &[u8]) -> rdb::Result<String> {
    let unsupported =
        |error: Error| format!("a library with a bad first line ({})", error.cause().replace(char::is_control, " "));
    split_library(source).map(|(name, _)| name).map_err(|error| rdb::Error::Unsupported(unsupported(error).into()))
}

pub(super) fn load_library(task: &mut Task, source: &[u8]) -> rdb::Result<()> {
    let name = name_of(source)?;
    Ok(task.write_globally(|txn| {
        let added = vec![(name.as_bytes(), txn.new_catalog_body(source)?)];
        txn.edit_catalog(CatalogEdit { added, ..CatalogEdit::of(CatalogKind::Library) })
    })?)
}

/// Returns the sources in the `body` of a payload, ready for the catalog.
pub fn read_libraries(db: &mut Db, mut body: &[u8]) -> Result<Vec<Arc<[u8]>>> {
    let (mut sources, mut bytes) = (Vec::new(), 0);
    while !body.is_empty() {
        let source = read(db, &mut body, |reader| reader.library()).map_err(|error| match error {
            rdb::Error::Refused(error) => error,
            _ => Error::fixed("ERR Failed loading library payload"),
        })?;
        // Checking this now keeps a payload of countless empty libraries from filling the list.
        split_library(&source)?;
        bytes += source.len() + size_of::<Arc<[u8]>>();
        if bytes > db.limits().max_catalog() {
            return Err(CATALOG_FULL);
        }
        sources.push(db.new_catalog_body(&source)?);
    }
    Ok(sources)
}
