//! Reads a trace's keys in order. Each is hashed to 64 bits, so that every protocol can carry it.

use std::hash::{DefaultHasher, Hasher};
use std::io::Read;
use std::ops::Range;
use std::vec;

use super::layout::{Format, Layout, RowCount};
use super::lines::{Line, Lines, MAX_ROW_LEN};
use super::rows::{Delimiter, Row, Splitter, excerpt};
use super::sample::{self, nearly_all, number};
use super::warnings;
use crate::bench::dataset::KeyId;
use crate::bench::units;

/// The most requests that one row may stand for.
const MAX_COUNT: u64 = 10_000_000;
/// The LIRS paper's traces have this line among their block numbers. It is not a request.
const LIRS_MARKER: &[u8] = b"*";

pub struct Keys {
    /// The lines that were read ahead to find the layout.
    sample: vec::IntoIter<Line>,
    lines: Lines,
    splitter: Splitter,
    layout: Layout,
    is_lirs: bool,
    /// The remaining requests of the current row: block numbers, or just a counter if `repeated` is set.
    pending: Range<u64>,
    /// The key that those requests repeat.
    repeated: Option<KeyId>,
    rows: u64,
    uneven_rows: Occurrences,
    comments: Occurrences,
}

#[derive(Default)]
struct Occurrences {
    count: u64,
    first_line: Option<u64>,
}

impl Occurrences {
    fn add(&mut self, row: &Row) {
        self.count += 1;
        self.first_line.get_or_insert(row.line);
    }

    /// Returns `None` if there were none.
    fn describe(&self) -> Option<String> {
        Some(format!("{} in all, the first on line {}", units::count(self.count), self.first_line?))
    }
}

impl Keys {
    pub fn new(source: impl Read + Send + 'static, format: &Format) -> Result<Self, String> {
        let mut lines = Lines::new(source)?;
        let mut sample = sample::read(&mut lines)?;
        let layout = Layout::of(&sample, format)?;
        sample.retain(|line| line.number > layout.skipped_lines);
        let is_block = |row: &Row| row.field(0) == LIRS_MARKER || number::<u64>(row.field(0)).is_some();
        Ok(Self {
            sample: sample.into_iter(),
            lines,
            splitter: Splitter::new(layout.table.delimiter),
            is_lirs: layout.table.width == 1 && nearly_all(&layout.table.rows, is_block),
            layout,
            pending: 0..0,
            repeated: None,
            rows: 0,
            uneven_rows: Occurrences::default(),
            comments: Occurrences::default(),
        })
    }

    /// Describes how the trace is being read, so that the user can notice a wrong guess at once.
    pub fn description(&self) -> String {
        let Layout { table, key, skipped_lines, .. } = &self.layout;
        let place = match table.width {
            0 | 1 => "one a line".to_owned(),
            width => format!("column {} of {width}, separated by {}s", key + 1, table.delimiter.name()),
        };
        let first = table.rows_after(*skipped_lines).first();
        let first = first.map(|row| format!(", from {} on line {}", excerpt(row.field(*key)), row.line));
        place + &first.unwrap_or_default()
    }

    pub fn warnings(&self) -> Vec<String> {
        let uneven_rows = self.uneven_rows.describe().map(|rows| {
            let width = self.layout.table.width;
            format!("some rows do not have the usual {width} columns, so their keys may be wrong: {rows}")
        });
        // This many comments are more likely to be keys, such as hashtags or colours.
        let are_many = self.comments.count >= 10 && self.comments.count * 100 >= self.rows;
        let comments = self.comments.describe().filter(|_| are_many);
        let comments = comments.map(|lines| format!("lines that start with # were skipped as comments: {lines}"));
        warnings::for_layout(&self.layout).chain(uneven_rows).chain(comments).collect()
    }

    pub(super) fn next(&mut self) -> Result<Option<KeyId>, String> {
        loop {
            if let Some(block) = self.pending.next() {
                return Ok(Some(self.repeated.unwrap_or_else(|| digest(itoa::Buffer::new().format(block).as_bytes()))));
            }
            let Some(row) = self.next_row()? else { return Ok(None) };
            self.queue_requests(&row).map_err(|error| format!("line {} {error}", row.line))?;
        }
    }

    fn queue_requests(&mut self, row: &Row) -> Result<(), String> {
        let Layout { table, key, count, header, .. } = &self.layout;
        let key = row.field(*key);
        if key.is_empty() {
            return Err("has no key in that column".to_owned());
        }
        if key.contains(&b'\n') {
            return Err("has a key that runs over several lines. Is a quote missing?".to_owned());
        }
        if table.delimiter == Delimiter::Space && key.starts_with(b"\"") && !key[1..].contains(&b'"') {
            return Err(format!("has the key {}, since spaces separate columns even inside quotes", excerpt(key)));
        }
        self.rows += 1;
        if row.width() != table.width && header.as_ref().is_none_or(|header| row.width() != header.width()) {
            self.uneven_rows.add(row);
        }
        let requests = count.map_or(Ok(1), |(_, column)| {
            let field = row.field(column);
            let error = || format!("has {} where a count up to {} should be", excerpt(field), units::count(MAX_COUNT));
            number(field).filter(|&requests| requests <= MAX_COUNT).ok_or_else(error)
        })?;
        (self.pending, self.repeated) = match count {
            Some((RowCount::Blocks, _)) => {
                let blocks = number::<u64>(key).and_then(|first| Some(first..first.checked_add(requests)?));
                (blocks.ok_or_else(|| format!("has {} where a block's number should be", excerpt(key)))?, None)
            }
            _ => (0..requests, Some(digest(key))),
        };
        Ok(())
    }

    fn next_row(&mut self) -> Result<Option<Row>, String> {
        while let Some(line) = self.next_line()? {
            let (mut row, mut length) = (self.splitter.split(&line), line.text.len());
            if row.is_comment() {
                self.comments.add(&row);
                continue;
            }
            while row.is_open {
                let next = self.next_line()?.filter(|next| length + next.text.len() <= MAX_ROW_LEN);
                let next = next.ok_or_else(|| format!("line {} has a quote that does not close", row.line))?;
                self.splitter.extend(&mut row, &next);
                length += next.text.len();
            }
            // Skip repeats of the header, which come from files that were concatenated.
            let is_header = self.layout.header.as_ref().is_some_and(|header| header.fields().eq(row.fields()));
            let is_marker = self.is_lirs && row.field(0) == LIRS_MARKER;
            if !(row.is_blank() || is_marker || is_header && row.width() > 1) {
                return Ok(Some(row));
            }
        }
        Ok(None)
    }

    fn next_line(&mut self) -> Result<Option<Line>, String> {
        self.sample.next().map_or_else(|| self.lines.next(), |line| Ok(Some(line)))
    }
}

pub(super) fn digest(key: &[u8]) -> KeyId {
    let mut digest = DefaultHasher::new();
    digest.write(key);
    KeyId(digest.finish())
}
