//! Checking and copying the pages of a collection, in a data directory that no server has open.

use std::io;
use std::sync::Arc;

use super::entry::{Action, Head};
use super::files::Files;
use super::pages::{gather, place_of, read_page};
use super::reader::ReadError;
use super::replacement::ReplacementLog;
use super::volume::IoMode;
use crate::error::{Error, Result};
use crate::memory::Chain;
use crate::values::pages::{self, Encoder, PageRef, PageStore};
use crate::values::{Large, Relocation};

/// A store that can only be read.
pub struct OfflinePages(pub Arc<Files>);

impl PageStore for OfflinePages {
    fn read(&self, page: PageRef, _: bool, decode: &mut dyn FnMut(&[u8]) -> bool) -> Result<()> {
        let outcome = read_page(&*self.0, page, IoMode::Wait, decode);
        Ok(outcome.and_then(|is_valid| is_valid.then_some(()).ok_or(ReadError::Malformed)).map_err(io::Error::from)?)
    }

    fn write(&self, _: usize, _: Encoder) -> Result<PageRef> {
        Err(Error::Disk("the data directory is only being read".into()))
    }

    fn is_short_of_memory(&self) -> bool {
        false
    }
}

pub fn has_sound_pages(object: &mut dyn Large) -> bool {
    pages::watch(true, || object.verify()).1.fault.is_none()
}

/// Appends all pages of a collection to `new_log`, and then a root with this `head`.
pub fn copy_collection(files: &Files, object: &mut dyn Large, head: &Head, new_log: &mut ReplacementLog) -> Result<()> {
    let mut write =
        |size, encode: Encoder| Ok(place_of(new_log.append(&Head::of(Action::Page), &gather(size, encode))?));
    let mut relocation = Relocation { before: files.end(), ..Relocation::default() };
    loop {
        pages::watch(true, || object.relocate(&mut relocation, &mut write)).1.fault.map_or(Ok(()), Err)?;
        if relocation.wanted.is_empty() {
            break;
        }
        for &old in &relocation.wanted {
            let copy = read_page(files, old, IoMode::Wait, |body| write(body.len(), &|out| out(body)));
            relocation.copied.push((old, copy.map_err(io::Error::from)??));
        }
    }
    object.write_back(usize::MAX, &mut write)?;
    let chain = Chain::of_root(object.oldest_page(), object.sizes());
    new_log.append(&Head { action: Action::Begin, supersedes: None, chain, ..*head }, &object.root())?;
    Ok(())
}
