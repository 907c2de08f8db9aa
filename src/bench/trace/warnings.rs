//! Warns of signs in a trace's first rows that the replay will not measure what the user expects.

use super::layout::Layout;
use super::rows::{Row, excerpt};
use super::sample::is_write;

/// In Meta's traces, this column holds the number of requests that a row stands for.
const REPEATS_COLUMN: &str = "op_count";

pub fn for_layout(layout: &Layout) -> impl Iterator<Item = String> {
    let rows = layout.table.rows_after(layout.skipped_lines);
    let signs = [ignored_counts(layout), writes(layout, rows), rounded_keys(layout, rows)];
    layout.warnings.iter().cloned().chain(signs.into_iter().flatten())
}

fn ignored_counts(layout: &Layout) -> Option<String> {
    if layout.count.is_some() {
        return None;
    }
    let flag = if layout.key == 0 && layout.header.is_none() && layout.table.is_like_arc() {
        "--blocks 2 if this is an ARC trace, where column 2 counts blocks".to_owned()
    } else {
        layout.header.as_ref()?.column_named(REPEATS_COLUMN)?;
        format!("--repeats {REPEATS_COLUMN} if that column counts requests")
    };
    Some(format!("each row was one request. Give {flag}"))
}

fn writes(layout: &Layout, rows: &[Row]) -> Option<String> {
    let column = layout.table.operation_column()?;
    let write = rows.iter().find(|row| is_write(row.field(column)))?;
    let found = format!("line {} has {}", write.line, excerpt(write.field(column)));
    Some(format!("every row was replayed as a read, though {found}. Filter out any that should not be"))
}

/// A spreadsheet saves a long number as `1.23457E+15`, which merges many keys into one.
fn rounded_keys(layout: &Layout, rows: &[Row]) -> Option<String> {
    let is_rounded = |key: &[u8]| matches!(key, [b'1'..=b'9', b'.' | b',', .., b'E', b'+', b'0'..=b'9', b'0'..=b'9']);
    let row = rows.iter().find(|row| is_rounded(row.field(layout.key)))?;
    let (line, key) = (row.line, excerpt(row.field(layout.key)));
    Some(format!("the key {key} on line {line} looks rounded by a spreadsheet. Export that column as text"))
}
