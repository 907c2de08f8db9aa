//! Reads a sample from the start of a trace, and analyses the table that results from splitting it at one delimiter.

use std::collections::{BTreeMap, HashSet};

use super::lines::{Line, Lines, MAX_ROW_LEN};
use super::rows::{Delimiter, Row, Splitter};

const SAMPLE_LINES: usize = 1000;
/// The last line on which a header may be, below titles and comments.
const HEADER_LINES: u64 = 100;
/// The contents of only this many columns are examined.
const EXAMINED_COLUMNS: usize = 100;
const NO_VALUE: [&str; 5] = ["na", "n/a", "nan", "null", "none"];
const READS: [&str; 4] = ["get", "gets", "get_lease", "read"];
const WRITES: [&str; 12] =
    ["set", "set_lease", "put", "write", "add", "replace", "cas", "append", "prepend", "delete", "incr", "decr"];

pub fn read(lines: &mut Lines) -> Result<Vec<Line>, String> {
    let (mut sample, mut bytes) = (Vec::new(), 0);
    while sample.len() < SAMPLE_LINES
        && bytes < MAX_ROW_LEN
        && let Some(line) = lines.next()?
    {
        bytes += line.text.len();
        sample.push(line);
    }
    Ok(sample)
}

/// Whether a field looks like a number, a date or a time, however it is punctuated.
pub fn is_numeric(field: &[u8]) -> bool {
    field.iter().any(u8::is_ascii_digit)
        && field.iter().all(|byte| byte.is_ascii_digit() || b"+-.,:/ TZ".contains(byte))
}

/// Whether a field is text that could name a column.
pub fn is_word(field: &[u8]) -> bool {
    let is_missing = is_among(&NO_VALUE, field);
    !is_missing && !is_numeric(field) && field.iter().any(|byte| byte.is_ascii_alphabetic() || !byte.is_ascii())
}

pub fn is_write(field: &[u8]) -> bool {
    is_among(&WRITES, field)
}

fn is_among(words: &[&str], field: &[u8]) -> bool {
    words.iter().any(|word| field.eq_ignore_ascii_case(word.as_bytes()))
}

pub fn number<T: std::str::FromStr>(field: &[u8]) -> Option<T> {
    str::from_utf8(field).ok()?.parse().ok()
}

/// Whether at least nine rows in ten pass `test`. False if there are no rows.
pub fn nearly_all(rows: &[Row], test: impl Fn(&Row) -> bool) -> bool {
    !rows.is_empty() && rows.iter().filter(|row| test(row)).count() * 10 >= rows.len() * 9
}

pub struct Table {
    pub delimiter: Delimiter,
    /// The rows other than blank lines and comments.
    pub rows: Vec<Row>,
    /// The rows that could be a header, including comments.
    pub top: Vec<Row>,
    /// The most common number of columns.
    pub width: usize,
}

impl Table {
    pub fn new(sample: &[Line], delimiter: Delimiter) -> Self {
        let mut splitter = Splitter::new(delimiter);
        let mut rows: Vec<_> = sample.iter().map(|line| splitter.split(line)).filter(|row| !row.is_blank()).collect();
        let top = rows.iter().take_while(|row| row.line <= HEADER_LINES).cloned().collect();
        rows.retain(|row| !row.is_comment());
        let mut table = Self { delimiter, rows, top, width: 0 };
        let mut widths = BTreeMap::new();
        table.body().iter().for_each(|row| *widths.entry(row.width()).or_insert(0) += 1);
        table.width = widths.into_iter().max_by_key(|&(_, count)| count).map_or(0, |(width, _)| width);
        table
    }

    /// The second half of the rows, which is assumed to have no titles or header.
    pub fn body(&self) -> &[Row] {
        &self.rows[self.rows.len() / 2..]
    }

    pub fn rows_after(&self, line: u64) -> &[Row] {
        &self.rows[self.rows.partition_point(|row| row.line <= line)..]
    }

    pub fn columns(&self) -> impl Iterator<Item = usize> + use<> {
        0..self.width.min(EXAMINED_COLUMNS)
    }

    pub fn has_columns(&self) -> bool {
        nearly_all(self.body(), |row| row.width() > 1)
    }

    pub fn has_even_columns(&self) -> bool {
        self.width > 1 && nearly_all(self.body(), |row| row.width() == self.width)
    }

    pub fn numeric_columns(&self) -> Vec<usize> {
        self.columns().filter(|&column| nearly_all(self.body(), |row| is_numeric(row.field(column)))).collect()
    }

    /// Finds the column that says whether a request was a read or a write.
    pub fn operation_column(&self) -> Option<usize> {
        let is_operation = |field: &[u8]| is_among(&READS, field) || is_write(field);
        self.columns().find(|&column| nearly_all(self.body(), |row| is_operation(row.field(column))))
    }

    /// Finds the first row that is not a title. In a table, a title is a row with only one field filled in.
    pub fn first_full_row(&self) -> Option<&Row> {
        let is_full = |row: &&Row| row.fields().filter(|field| !field.is_empty()).count() >= self.width.min(2);
        self.rows.iter().take_while(|row| row.line <= HEADER_LINES).find(is_full)
    }

    /// Finds the first row with a number in a numeric column. Returns `None` if no column is numeric.
    pub fn first_numeric_row(&self) -> Option<&Row> {
        let columns = self.numeric_columns();
        let is_numeric = |row: &&Row| columns.iter().any(|&column| is_numeric(row.field(column)));
        self.rows.iter().take_while(|row| row.line <= HEADER_LINES + 1).find(is_numeric)
    }

    /// Whether the field appears again below, as data does. Copies of the whole row may be headers, so do not count.
    pub fn recurs(&self, row: &Row, column: usize) -> bool {
        let field = row.field(column);
        let has_same_field =
            |other: &Row| other.field(column) == field && (row.width() == 1 || other.fields().ne(row.fields()));
        !field.is_empty() && self.rows_after(row.line).iter().any(has_same_field)
    }

    pub fn has_repeated_row(&self) -> bool {
        let mut seen = HashSet::new();
        !self.rows.iter().all(|row| seen.insert(row.fields().collect::<Vec<_>>()))
    }

    pub fn varying_columns(&self) -> usize {
        let varies = |&column: &usize| self.rows.windows(2).any(|pair| pair[0].field(column) != pair[1].field(column));
        self.columns().filter(varies).count()
    }

    /// Whether a column has numbers that rise and never fall, as times and request numbers do.
    pub fn has_rising_column(&self) -> bool {
        self.columns().any(|column| {
            let numbers: Option<Vec<f64>> = self.rows.iter().map(|row| number(row.field(column))).collect();
            numbers.is_some_and(|numbers| numbers.is_sorted() && numbers.first() < numbers.last())
        })
    }

    /// The ARC paper's traces have a first block, a count of blocks, an unused number and the request's number.
    pub fn is_like_arc(&self) -> bool {
        let is_request = |row: &Row| row.width() == 4 && row.fields().all(|field| number::<u64>(field).is_some());
        self.delimiter == Delimiter::Space && nearly_all(&self.rows, is_request)
    }
}
