//! Finds a trace's key column from the flags and the first lines. An uncertain guess gives an error or a warning.

use std::cmp::Reverse;

use super::lines::Line;
use super::rows::{Delimiter, Row, excerpt};
use super::sample::{Table, is_numeric, is_word, nearly_all, number};
use crate::config::text;

/// The column that is read when none is asked for.
const KEY_COLUMN: &str = "key";

/// What the flags say about a trace. A column is given by its name, or by its number counting from 1.
#[derive(Default)]
pub struct Format {
    pub column: Option<String>,
    pub delimiter: Option<Delimiter>,
    pub has_header: Option<bool>,
    pub count: Option<(RowCount, String)>,
}

/// How one row stands for several requests.
#[derive(Clone, Copy, PartialEq)]
pub enum RowCount {
    /// The count is of consecutive block numbers, starting at the key.
    Blocks,
    /// The count is of requests for the same key.
    Repeats,
}

/// Where a trace's data and keys are. Unlike in the flags, columns count from 0.
pub struct Layout {
    pub table: Table,
    /// The number of the last line of titles and header, or 0 if there are none.
    pub skipped_lines: u64,
    pub header: Option<Row>,
    pub key: usize,
    pub count: Option<(RowCount, usize)>,
    pub warnings: Vec<String>,
}

impl Layout {
    pub fn of(sample: &[Line], format: &Format) -> Result<Self, String> {
        let mut layout = match format.column.as_deref().map(|column| (column, column.trim().parse())) {
            Some((_, Ok(number))) => Self::by_number(sample, number, format)?,
            Some((name, Err(_))) => Self::by_name(sample, name, format)?,
            None => Self::detect(sample, format)?,
        };
        if let Some((count, column)) = &format.count {
            let named = layout.header.as_ref().and_then(|header| header.column_named(column));
            let numbered = column.trim().parse::<usize>().ok().and_then(|number| number.checked_sub(1));
            layout.count = Some((*count, named.or(numbered).ok_or(format!("no column is named {column:?}"))?));
        }
        Ok(layout)
    }

    fn without_header(table: Table, key: usize) -> Self {
        Self { table, skipped_lines: 0, header: None, key, count: None, warnings: Vec::new() }
    }

    fn with_header(header: Row, table: Table, key: usize) -> Self {
        Self { skipped_lines: header.line, header: Some(header), ..Self::without_header(table, key) }
    }

    /// Without `--column`, each line is a key, unless the lines look like the rows of a table.
    fn detect(sample: &[Line], format: &Format) -> Result<Self, String> {
        let lines = Table::new(sample, Delimiter::None);
        let mut whole_lines = match lines.rows.first().cloned() {
            Some(header) if format.has_header == Some(true) => Self::with_header(header, lines, 0),
            _ => Self::without_header(lines, 0),
        };
        let mut likeliest = None;
        for table in likely_tables(sample, format).into_iter().filter(Table::has_columns) {
            let rows = Self::from_top(table, 0, format.has_header);
            if let Some(header) = &rows.header
                && let Some(key) = header.column_named(KEY_COLUMN)
            {
                // A column named `key` confirms the header, so the lines above it need no warning.
                let warnings = if header.line == rows.skipped_lines { Vec::new() } else { rows.warnings };
                return Ok(Self { key, warnings, ..rows });
            }
            likeliest.get_or_insert(rows);
        }
        let Some(rows) = likeliest else { return Ok(whole_lines) };
        let table = &rows.table;
        let first = table.first_full_row().map(|row| row.line);
        let first = sample.iter().find(|line| Some(line.number) == first).map_or(&[][..], |line| &line.text);
        let found = format!("it has columns separated by {}s, as in {}", table.delimiter.name(), excerpt(first));
        let advice = match first.trim_ascii_start() {
            [b'{', ..] => "If that is JSON, take the keys out first, for example with jq -r .key,",
            _ if table.is_like_arc() => "Give --column 1 --blocks 2 for an ARC trace, another --column,",
            _ => "Give --column with the name or number of the keys' column,",
        };
        let message = format!("{found}. {advice} or --delimiter none if each whole line is a key");
        if format.delimiter.is_some() || rows.header.is_some() || !could_be_whole_keys(table) {
            return Err(message);
        }
        whole_lines.warnings.push(format!("each whole line was read as a key, but {message}"));
        Ok(whole_lines)
    }

    fn by_name(sample: &[Line], name: &str, format: &Format) -> Result<Self, String> {
        if format.has_header == Some(false) {
            return Err(format!("with --header no, --column takes a number, not {name:?}"));
        }
        let mut tables = tables(sample, format);
        let mut candidates: Vec<_> = (tables.iter().enumerate())
            .flat_map(|(index, table)| table.top.iter().map(move |row| (index, table, row)))
            .collect();
        // Try spaces last, and rows of the usual width first among those, since a title may contain the name as a word.
        candidates.sort_by_key(|(_, table, row)| {
            let is_spaced = table.delimiter == Delimiter::Space;
            let is_comma = table.delimiter == Delimiter::Comma;
            (is_spaced, is_spaced && row.width() != table.width, row.line, Reverse(row.width()), !is_comma)
        });
        let found = candidates.iter().find_map(|&(index, table, row)| {
            let column = row.column_named(name)?;
            let is_header = format.has_header == Some(true) || !is_data(table, row, column);
            is_header.then(|| (index, row.clone(), column))
        });
        let (index, header, key) = found.ok_or_else(|| no_such_name(sample, name, format))?;
        Ok(Self::with_header(header, tables.swap_remove(index), key))
    }

    fn by_number(sample: &[Line], number: usize, format: &Format) -> Result<Self, String> {
        let mut tables = likely_tables(sample, format);
        let has_column = |table: &Table| (1..=table.width).contains(&number);
        // Read rows as a single field only if no delimiter splits them.
        let chosen = tables.iter().position(|table| table.has_columns() && has_column(table));
        let table = tables.remove(chosen.unwrap_or(0));
        if let Some((header, key)) = header_with_number(&table, number, format.has_header) {
            let mut layout = Self::with_header(header, table, key);
            layout.warnings.extend(format.has_header.is_none().then(|| {
                let place = format!("column {} on line {}", key + 1, layout.skipped_lines);
                format!("{number} was taken as the name of {place}. If that line is data, give --header no")
            }));
            return Ok(layout);
        }
        if !has_column(&table) && !table.rows.is_empty() {
            let (width, plural) = (table.width, if table.width == 1 { "" } else { "s" });
            let advice = format!("Columns count from 1. If {number} is a column's name, give --header yes");
            return Err(format!("it has {width} column{plural}, so no column {number}. {advice}"));
        }
        let mut layout = Self::from_top(table, number.saturating_sub(1), format.has_header);
        if let Some(alternative) = tables.iter().find(|other| has_column(other) && layout.is_ambiguous_with(other)) {
            let (chosen, alternative) = (layout.table.delimiter.name(), alternative.delimiter.name());
            layout.warnings.push(format!(
                "its columns were split at {chosen}s, but {alternative}s would do too. Give --delimiter to say which"
            ));
        }
        Ok(layout)
    }

    /// Whether splitting the same lines at `other`'s delimiter gives an equally good table.
    fn is_ambiguous_with(&self, other: &Table) -> bool {
        // Commas in a file with semicolons are decimal marks, and a space in a CSV file is usually inside a date.
        let is_explained = other.delimiter == Delimiter::Space || self.table.delimiter == Delimiter::Semicolon;
        let fits_header = self.header.as_ref().is_none_or(|header| {
            other.rows_after(header.line - 1).first().is_some_and(|row| row.width() == other.width)
        });
        other.has_even_columns() && fits_header && (other.width > self.table.width || !is_explained)
    }

    /// Finds where the data starts, when there is no column name to identify the header by.
    fn from_top(table: Table, key: usize, has_header: Option<bool>) -> Self {
        let Some(first) = table.first_full_row().filter(|_| has_header != Some(false)).cloned() else {
            return Self::without_header(table, key);
        };
        let data = table.first_numeric_row().map(|row| row.line);
        let above = table.rows.iter().take_while(|row| data.is_some_and(|data| row.line < data));
        let (header, last_above) = (above.clone().filter(|row| row.width() >= table.width), above.last());
        let header = header.filter(|row| row.line >= first.line).last().cloned();
        let is_recurring = table.columns().any(|column| table.recurs(&first, column));
        let has_digits = first.field(key).iter().any(u8::is_ascii_digit);
        let mut layout = match (header, last_above.map(|row| row.line)) {
            (Some(header), Some(skipped_lines)) => Self { skipped_lines, ..Self::with_header(header, table, key) },
            _ if has_header == Some(true) => return Self::with_header(first, table, key),
            (None, Some(skipped_lines)) => Self { skipped_lines, ..Self::without_header(table, key) },
            _ if data.is_some() || is_recurring => Self::without_header(table, key),
            _ if first.column_named(KEY_COLUMN).is_some() => Self::with_header(first, table, key),
            _ if has_digits => Self::without_header(table, key),
            _ => {
                let note = format!("line {} was read as data. If it is a header, give --header yes", first.line);
                Self { warnings: vec![note], ..Self::without_header(table, key) }
            }
        };
        let skipped = layout.table.rows.len() - layout.table.rows_after(layout.skipped_lines).len();
        if skipped > usize::from(layout.header.is_some()) && has_header.is_none() {
            let start = layout.skipped_lines + 1;
            let note = format!("all above line {start} was taken for titles. If it is data, give --header no");
            layout.warnings.push(note);
        }
        layout
    }
}

fn tables(sample: &[Line], format: &Format) -> Vec<Table> {
    let delimiters = format.delimiter.as_ref().map_or(&Delimiter::ALL[..], std::slice::from_ref);
    delimiters.iter().map(|&delimiter| Table::new(sample, delimiter)).collect()
}

/// Splits the sample at each delimiter, likeliest first. Tabs are rarely inside a field and spaces often are.
/// Among the other delimiters, the one that gives the most columns wins.
fn likely_tables(sample: &[Line], format: &Format) -> Vec<Table> {
    let mut tables = tables(sample, format);
    tables.sort_by_cached_key(|table| {
        let (is_tab, is_space) = (table.delimiter == Delimiter::Tab, table.delimiter == Delimiter::Space);
        Reverse(table.has_columns().then(|| (table.has_even_columns(), is_tab, !is_space, table.width)))
    });
    tables
}

/// Keys such as `GET /index.html` and `12,655,1583` split into columns too. Unlike a log's rows, they repeat and have
/// no rising time or sequence number. A log's sample may fit in one second, so a column of operations also marks a log.
fn could_be_whole_keys(table: &Table) -> bool {
    let is_wide_csv = table.width > 2 && !matches!(table.delimiter, Delimiter::Space | Delimiter::Bar);
    let is_log = is_wide_csv && table.operation_column().is_some();
    !is_log && (table.varying_columns() < 2 || table.has_repeated_row() && !table.has_rising_column())
}

/// Whether a field that equals the requested column name is really a value, in a file with no header.
fn is_data(table: &Table, row: &Row, column: usize) -> bool {
    let numeric = table.numeric_columns();
    let is_like_the_rest = !numeric.is_empty() && numeric.iter().all(|&column| is_numeric(row.field(column)));
    let is_first = table.first_numeric_row().is_none_or(|first| row.line <= first.line);
    is_like_the_rest && (!is_first || table.recurs(row, column))
}

/// Finds a header that has a number as a column name, such as a year or the 0, 1, 2 of a data frame's columns.
fn header_with_number(table: &Table, name: usize, has_header: Option<bool>) -> Option<(Row, usize)> {
    let row = table.first_full_row()?;
    let named = row.column_named(&name.to_string())?;
    let below = table.rows_after(row.line);
    let stands_out = |column| match row.field(column) {
        field if is_numeric(field) => !below.is_empty() && below.iter().all(|row| is_word(row.field(column))),
        field => is_word(field) && nearly_all(below, |row| is_numeric(row.field(column))),
    };
    let counts_from_zero = row.width() > 2 && row.fields().zip(0..).all(|(field, place)| number(field) == Some(place));
    has_header.unwrap_or_else(|| counts_from_zero || table.columns().any(stands_out)).then(|| (row.clone(), named))
}

fn no_such_name(sample: &[Line], name: &str, format: &Format) -> String {
    let layout = Layout::from_top(likely_tables(sample, format).swap_remove(0), 0, format.has_header);
    let Some(header) = layout.header else {
        return format!("no column is named {name:?}. If it has no header, give the column's number, counting from 1");
    };
    let names: Vec<_> = header.names().collect();
    let nearest = text::nearest(name, names.iter().map(String::as_str)).unwrap_or_default();
    format!("no column is named {name:?}. The nearest is {nearest:?} on line {}", header.line)
}
