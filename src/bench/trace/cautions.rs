//! Signs in a trace's first rows that its replay will not mean what its user expects.

use super::layout::Layout;
use super::rows::{Excerpt, Row};
use super::sample::{nearly_all, number};

/// What Meta's traces call the number of requests that a row stands for.
const REPEATS_COLUMN: &str = "op_count";
const READS: [&str; 4] = ["get", "gets", "get_lease", "read"];
const WRITES: [&str; 12] =
    ["set", "set_lease", "put", "write", "add", "replace", "cas", "append", "prepend", "delete", "incr", "decr"];

pub fn of(layout: &Layout) -> Vec<String> {
    let rows = layout.table.rows_after(layout.skipped_lines);
    [ignored_counts(layout), writes(layout, rows), rounded_keys(layout, rows)].into_iter().flatten().collect()
}

fn ignored_counts(layout: &Layout) -> Option<String> {
    let flag = if layout.count.is_some() {
        return None;
    } else if layout.key == 0 && layout.header.is_none() && layout.table.is_like_arc() {
        "--blocks 2 if this is an ARC trace, where column 2 counts blocks".to_owned()
    } else {
        layout.header.as_ref()?.column_named(REPEATS_COLUMN)?;
        format!("--repeats {REPEATS_COLUMN} if that column counts requests")
    };
    Some(format!("each row was one request. Give {flag}"))
}

fn writes(layout: &Layout, rows: &[Row]) -> Option<String> {
    let is_among = |names: &[&str], field: &[u8]| names.iter().any(|name| field.eq_ignore_ascii_case(name.as_bytes()));
    let is_operation = |field: &[u8]| is_among(&READS, field) || is_among(&WRITES, field);
    let column = layout.table.columns().find(|&column| nearly_all(rows, |row| is_operation(row.field(column))))?;
    let write = rows.iter().find(|row| is_among(&WRITES, row.field(column)))?;
    let (line, operation) = (write.line(), Excerpt(write.field(column)));
    Some(format!(
        "every row was replayed as a read, though line {line} has {operation}. Filter out any that should not be"
    ))
}

/// A spreadsheet saves a long number as `1.23457E+15`, which makes many keys into one.
fn rounded_keys(layout: &Layout, rows: &[Row]) -> Option<String> {
    let is_rounded = |key: &[u8]| matches!(key, [b'1'..=b'9', b'.' | b',', .., b'E', b'+', _, _] if number::<u8>(&key[key.len() - 2..]).is_some());
    let row = rows.iter().find(|row| is_rounded(row.field(layout.key)))?;
    let (line, key) = (row.line(), Excerpt(row.field(layout.key)));
    Some(format!("the key {key} on line {line} looks rounded by a spreadsheet. Export that column as text"))
}
