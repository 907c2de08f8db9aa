//! Replays the whole log in order, and tells a torn end (a write that a crash cut short) from damage.

use std::ops::Range;

use super::entry::{Action, Extent, Head, Mark, Position};
use super::files::{Files, LogFile};
use super::lineage::ReplayedLineage;
use super::reader::{ReadError, ReadResult, Reader};
use crate::memory::CasToken;
use crate::time::Time;

pub const READ_AHEAD: usize = 256 << 10;

/// The unit that a disk writes whole or not at all.
const SECTOR: u64 = 512;

/// Unreadable bytes at the very end of the log count as a torn write if there are fewer than this.
const MAX_TORN_TAIL: u64 = 4096;

/// A search for an entry at every offset skips heads with longer keys, so that it takes linear time.
pub const MAX_SEARCHED_KEY: usize = 1024;

/// A place where the log cannot be read.
#[derive(Debug)]
pub struct Fault {
    pub position: Position,
    pub cause: ReadError,
}

/// An entry of a whole record.
pub struct ReplayedEntry<'a> {
    pub head: Head<'a>,
    pub extent: Extent,
    /// Empty unless the entry is a flush, a swap or a definition.
    pub body: &'a [u8],
    /// When the newest later file was created. Expiry goes by this too, in case the clock has been set back.
    pub latest_time: Time,
}

/// What `replay` learned about the valid part of the log.
#[derive(Clone, Copy)]
pub struct ReplaySummary {
    /// How far the log is known to have been synced.
    pub synced: Position,
    /// The end of the valid part. Anything after it is a torn write.
    pub end: Position,
    /// No CAS token that was issued is higher.
    pub token_ceiling: u64,
    pub lineage: ReplayedLineage,
}

/// Calls `apply` for each entry of each whole record. The error is a message for the operator.
pub fn replay(
    files: &Files,
    mut apply: impl FnMut(ReplayedEntry) -> Result<(), String>,
) -> Result<ReplaySummary, String> {
    let (list, mut reader) = (files.all(), Reader::new(files, READ_AHEAD));
    let mut start = list.iter().filter_map(|file| file.header).map(|header| header.log_start).max().unwrap_or(0);
    let (mut synced, mut end, mut fault) = (0, files.start(), None);
    // Marks of older logs have no token ceiling. Tokens start from the clock, so use the files' creation times.
    let times = list.iter().filter_map(|file| Some(file.header?.created.0.saturating_mul(1000)));
    let mut token_ceiling = times.max().unwrap_or(0);
    let mut lineage = ReplayedLineage::default();
    for (number, file) in list.iter().enumerate() {
        let later_files = list[number + 1..].iter();
        let latest_time = later_files.filter_map(|file| Some(file.header?.created)).max().unwrap_or_default();
        let mut visit = |head: Head, extent, body: &[u8]| match head.action {
            Action::Commit => {
                lineage.update(&head);
                Ok(())
            }
            Action::Mark => {
                lineage.update(&head);
                token_ceiling = token_ceiling.max(head.attributes.token.map_or(0, CasToken::get));
                if let Some(mark) = Mark::decode(body) {
                    (start, synced) = (mark.start.max(start), mark.synced.max(synced));
                }
                Ok(())
            }
            Action::Page => Ok(()),
            _ => apply(ReplayedEntry { head, extent, body, latest_time }),
        };
        fault = match file.header {
            _ if file.start != end => Some(Fault { position: end.min(file.start), cause: ReadError::Truncated }),
            Some(header) if header.salt == files.salt => records(&mut reader, files, file, &mut visit)?,
            _ if file.end() < file.first_entry() => Some(Fault { position: end, cause: ReadError::Truncated }),
            _ => Some(Fault { position: end, cause: ReadError::Damaged }),
        };
        end = fault.as_ref().map_or(file.end(), |fault| fault.position);
        if fault.is_some() {
            break;
        }
    }
    let repair = format!("To salvage the rest, run: larder check --repair {}", files.volume.path().display());
    match fault {
        Some(Fault { position, cause: ReadError::Io(error) }) => {
            Err(format!("cannot read {}: {error}", files.describe(position)))
        }
        Some(fault) if !is_torn_end(files, &fault) => {
            Err(format!("damage in {}: {}. {repair}", files.describe(fault.position), fault.cause))
        }
        _ if start < files.start() => {
            Err(format!("the oldest part of the log is missing, before {}. {repair}", files.describe(files.start())))
        }
        _ => Ok(ReplaySummary { synced, end, token_ceiling, lineage }),
    }
}

/// Visits the entries of the whole records in `file`, up to the first fault.
fn records(
    reader: &mut Reader,
    files: &Files,
    file: &LogFile,
    visit: &mut impl FnMut(Head, Extent, &[u8]) -> Result<(), String>,
) -> Result<Option<Fault>, String> {
    let range = file.first_entry()..file.end();
    let (mut position, mut verified_to) = (range.start, range.start);
    let mut key = Vec::new();
    while position < range.end {
        let (head, extent) = match reader.head(position) {
            Ok(found) => found,
            Err(cause) => return Ok(Some(Fault { position, cause })),
        };
        key.clear();
        key.extend_from_slice(head.key);
        let head = Head { key: &key, ..head };
        file.chains.count(head.action, extent);
        if position >= verified_to {
            match verify_record(reader, files, (head.action, extent), range.end) {
                Ok(RecordEnd::Closed(end)) => verified_to = end,
                Ok(RecordEnd::Abandoned(next)) => {
                    position = next;
                    continue;
                }
                Err(fault) => return Ok(Some(fault)),
            }
        }
        let has_arguments = matches!(head.action, Action::Flush | Action::Swap | Action::Mark | Action::Define);
        match if has_arguments { reader.body(extent) } else { Ok(&[][..]) } {
            Ok(body) => visit(head, extent, body)?,
            Err(cause) => return Ok(Some(Fault { position, cause })),
        }
        position = extent.end();
    }
    Ok(None)
}

/// How a record ends. Each variant holds the position that follows the record.
enum RecordEnd {
    Closed(Position),
    /// The record was never closed, so it has no effect.
    Abandoned(Position),
}

#[inline]
fn verify_record(
    reader: &mut Reader,
    files: &Files,
    (mut action, mut extent): (Action, Extent),
    file_end: Position,
) -> Result<RecordEnd, Fault> {
    loop {
        let verified = reader.verify_body(extent).map_err(|cause| Fault { position: extent.position, cause });
        verified.or_else(|fault| pass_over_page(files, action, fault))?;
        let next = extent.end();
        if extent.closes_record {
            return Ok(RecordEnd::Closed(next));
        } else if next == file_end {
            return Ok(RecordEnd::Abandoned(next));
        }
        let (head, following) = reader.head(next).map_err(|cause| Fault { position: next, cause })?;
        (action, extent) = (head.action, following);
        if extent.opens_record {
            return Ok(RecordEnd::Abandoned(next));
        }
    }
}

/// Damage within a page concerns at most one collection, whose commands will report it. So it need not stop the server.
#[cold]
fn pass_over_page(files: &Files, action: Action, fault: Fault) -> Result<(), Fault> {
    if action != Action::Page || !matches!(fault.cause, ReadError::Damaged) || is_torn_end(files, &fault) {
        return Err(fault);
    }
    let (place, path) = (files.describe(fault.position), files.volume.path().display());
    tracing::warn!(
        "a block of a collection is damaged in {place}. To learn which key has it, run: larder check {path}"
    );
    Ok(())
}

/// Checks that `range`, which lies within one file, consists of valid entries.
pub fn verify(files: &Files, range: Range<Position>) -> ReadResult<()> {
    let (mut reader, mut position) = (Reader::new(files, READ_AHEAD / 4), range.start);
    while position < range.end {
        let extent = reader.head(position)?.1;
        reader.verify_body(extent)?;
        position = extent.end();
    }
    Ok(())
}

/// Whether a crash explains `fault`: only one entry or a short tail follows it, or the missing bytes were never synced.
/// A power cut may keep later sectors and lose earlier ones.
fn is_torn_end(files: &Files, fault: &Fault) -> bool {
    let mut reader = Reader::new(files, READ_AHEAD);
    let mut next_valid = None;
    for file in files.all().iter().filter(|file| file.end() > fault.position) {
        let mut position = file.earliest_entry().max(fault.position);
        while let Some((action, extent)) = next_entry(&mut reader, file, position) {
            next_valid.get_or_insert(extent.position);
            let mark = (action == Action::Mark).then(|| reader.body(extent).ok().and_then(Mark::decode)).flatten();
            if mark.is_some_and(|mark| mark.synced > fault.position) {
                return false;
            }
            position = extent.end();
        }
    }
    // A crash cannot add a file from another directory, or damage every header of a log that has been compacted.
    let is_foreign = files.all().iter().any(|file| file.header.is_some_and(|header| header.salt != files.salt));
    let is_unreadable = files.all().iter().all(|file| file.header.is_none());
    if is_foreign || is_unreadable && files.start() > 0 {
        return false;
    }
    let is_last_entry = reader.head(fault.position).is_ok_and(|(_, extent)| extent.end() >= files.end());
    let header_len = files.all().first().map_or(0, |file| file.first_entry() - file.start);
    let is_short_tail = files.end() - fault.position < if is_unreadable { header_len } else { MAX_TORN_TAIL };
    let unreadable = fault.position..if is_unreadable { fault.position + 1 } else { next_valid.unwrap_or(files.end()) };
    next_valid.is_none() && (is_last_entry || is_short_tail) || has_unwritten_sector(&mut reader, unreadable)
}

/// Finds the first valid entry of `file` at or after `position`.
fn next_entry(reader: &mut Reader, file: &LogFile, mut position: Position) -> Option<(Action, Extent)> {
    let mut max_key = usize::MAX;
    while position < file.end() {
        match reader.head_within(position, max_key).map(|(head, extent)| (head.action, extent)) {
            Ok((action, extent)) if reader.verify_body(extent).is_ok() => return Some((action, extent)),
            Ok((_, extent)) => position = extent.end(),
            Err(_) => (position, max_key) = (position + 1, MAX_SEARCHED_KEY),
        }
    }
    None
}

/// Whether part of `range` is absent, or zero to the end of its sector, as a part that was never written would be.
fn has_unwritten_sector(reader: &mut Reader, range: Range<Position>) -> bool {
    let mut position = range.start;
    while position < range.end {
        let to_sector_end = (SECTOR - reader.offset_in_file(position) % SECTOR) as usize;
        let Ok(bytes) = reader.bytes(position, to_sector_end) else { return false };
        let bytes = &bytes[..to_sector_end.min(bytes.len())];
        if bytes.iter().all(|&byte| byte == 0) {
            return true;
        }
        position += bytes.len() as u64;
    }
    false
}
