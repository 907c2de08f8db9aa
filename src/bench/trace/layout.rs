//! Works out where a trace has its keys, from the flags and its first lines. A choice in doubt is refused or warned of.

use std::cmp::Reverse;

use super::lines::Line;
use super::rows::{Delimiter, Excerpt, Row};
use super::sample::{Table, is_numeric, is_word, nearly_all, number};
use crate::config::text;

/// The column that is read when none is asked for.
const KEY_COLUMN: &str = "key";

/// What the flags say of a trace. A column is a name, or a number from 1.
#[derive(Default)]
pub struct Format {
    pub column: Option<String>,
    pub delimiter: Option<Delimiter>,
    pub has_header: Option<bool>,
    pub count: Option<(Count, String)>,
}

/// How one row stands for several requests.
#[derive(Clone, Copy, PartialEq)]
pub enum Count {
    /// So many consecutive numbers, from the key on.
    Blocks,
    /// The key, so many times.
    Repeats,
}

/// Columns count from 0 here.
pub struct Layout {
    pub table: Table,
    /// The last line of the titles and header; 0 if there are none.
    pub skipped_lines: u64,
    pub header: Option<Row>,
    pub key: usize,
    pub count: Option<(Count, usize)>,
    pub doubts: Vec<String>,
}

impl Layout {
    pub fn of(sample: &[Line], format: &Format) -> Result<Self, String> {
        let mut layout = match format.column.as_deref().map(|column| (column, column.trim().parse())) {
            Some((_, Ok(number))) => Self::by_number(sample, number, format)?,
            Some((name, Err(_))) => Self::by_name(sample, name, format)?,
            None => Self::unaided(sample, format)?,
        };
        if let Some((count, column)) = &format.count {
            let named = layout.header.as_ref().and_then(|header| header.column_named(column));
            let numbered = column.trim().parse::<usize>().ok().and_then(|number| number.checked_sub(1));
            layout.count = Some((*count, named.or(numbered).ok_or(format!("no column is named {column:?}"))?));
        }
        Ok(layout)
    }

    fn without_header(table: Table, key: usize) -> Self {
        Self { table, skipped_lines: 0, header: None, key, count: None, doubts: Vec::new() }
    }

    fn under(header: Row, table: Table, key: usize) -> Self {
        Self { skipped_lines: header.line(), header: Some(header), ..Self::without_header(table, key) }
    }

    /// With no `--column`, a line is a key, unless the lines are the rows of a table.
    fn unaided(sample: &[Line], format: &Format) -> Result<Self, String> {
        let lines = Table::new(sample, Delimiter::None);
        let mut whole_lines = match lines.rows().first().cloned() {
            Some(header) if format.has_header == Some(true) => Self::under(header, lines, 0),
            _ => Self::without_header(lines, 0),
        };
        let mut likeliest = None;
        for table in likely_tables(sample, format).into_iter().filter(Table::has_columns) {
            let rows = Self::from_top(table, 0, format.has_header);
            if let Some(header) = &rows.header
                && let Some(key) = header.column_named(KEY_COLUMN)
            {
                // What is above a header that is certain is not data.
                let doubts = if header.line() == rows.skipped_lines { Vec::new() } else { rows.doubts };
                return Ok(Self { key, doubts, ..rows });
            }
            likeliest.get_or_insert(rows);
        }
        let Some(rows) = likeliest else { return Ok(whole_lines) };
        let table = &rows.table;
        let first = table.first_full_row().map(Row::line);
        let first = sample.iter().find(|line| Some(line.number) == first).map_or(&[][..], |line| &line.text);
        let found = format!("it has columns separated by {}s, as in {}", table.delimiter().name(), Excerpt(first));
        let advice = match first.trim_ascii_start() {
            [b'{', ..] => "If that is JSON, take the keys out first, for example with jq -r .key,",
            _ if table.is_like_arc() => "Give --column 1 --blocks 2 for an ARC trace, another --column,",
            _ => "Give --column with the name or number of the keys' column,",
        };
        let message = format!("{found}. {advice} or --delimiter none if each whole line is a key");
        if format.delimiter.is_some() || rows.header.is_some() || !could_be_whole_keys(table) {
            return Err(message);
        }
        whole_lines.doubts.push(format!("each whole line was read as a key, but {message}"));
        Ok(whole_lines)
    }

    fn by_name(sample: &[Line], name: &str, format: &Format) -> Result<Self, String> {
        if format.has_header == Some(false) {
            return Err(format!("with --header no, --column takes a number, not {name:?}"));
        }
        let mut tables = tables(sample, format);
        let mut candidates: Vec<_> = (tables.iter().enumerate())
            .flat_map(|(index, table)| table.top().iter().map(move |row| (index, table, row)))
            .collect();
        // Spaces come last, and only where they give the right width, since a title may well have the name as a word.
        candidates.sort_by_key(|(_, table, row)| {
            let is_spaced = table.delimiter() == Delimiter::Space;
            let is_comma = table.delimiter() == Delimiter::Comma;
            (is_spaced, is_spaced && row.width() != table.width(), row.line(), Reverse(row.width()), !is_comma)
        });
        let found = candidates.iter().find_map(|&(index, table, row)| {
            let column = row.column_named(name)?;
            let is_header = format.has_header == Some(true) || !is_data(table, row, column);
            is_header.then(|| (index, row.clone(), column))
        });
        match found {
            Some((index, header, key)) => Ok(Self::under(header, tables.swap_remove(index), key)),
            None => Err(no_such_name(sample, name, format)),
        }
    }

    fn by_number(sample: &[Line], number: usize, format: &Format) -> Result<Self, String> {
        let mut tables = likely_tables(sample, format);
        let has_it = |table: &Table| (1..=table.width()).contains(&number);
        // Rows of one field are the best reading only if no delimiter splits them.
        let chosen = tables.iter().position(|table| table.has_columns() && has_it(table));
        let table = tables.remove(chosen.unwrap_or(0));
        if let Some((header, key)) = header_with_number(&table, number, format.has_header) {
            let mut layout = Self::under(header, table, key);
            layout.doubts.extend(format.has_header.is_none().then(|| {
                let place = format!("column {} on line {}", key + 1, layout.skipped_lines);
                format!("{number} was taken as the name of {place}. If that line is data, give --header no")
            }));
            return Ok(layout);
        }
        if !has_it(&table) && !table.rows().is_empty() {
            let (width, plural) = (table.width(), if table.width() == 1 { "" } else { "s" });
            let advice = format!("Columns count from 1. If {number} is a column's name, give --header yes");
            return Err(format!("it has {width} column{plural}, so no column {number}. {advice}"));
        }
        let mut layout = Self::from_top(table, number.saturating_sub(1), format.has_header);
        if let Some(rival) = tables.iter().find(|other| has_it(other) && layout.is_rivalled_by(other)) {
            let (chosen, rival) = (layout.table.delimiter().name(), rival.delimiter().name());
            layout.doubts.push(format!(
                "its columns were split at {chosen}s, but {rival}s would do too. Give --delimiter to say which"
            ));
        }
        Ok(layout)
    }

    /// Whether the same lines, split at another delimiter, make as good a table.
    fn is_rivalled_by(&self, other: &Table) -> bool {
        // Commas in a semicolon's file are decimal marks, and a space in a CSV file is mostly inside a date.
        let is_explained = other.delimiter() == Delimiter::Space || self.table.delimiter() == Delimiter::Semicolon;
        let fits_header = self.header.as_ref().is_none_or(|header| {
            other.rows_after(header.line() - 1).first().is_some_and(|row| row.width() == other.width())
        });
        other.has_even_columns() && fits_header && (other.width() > self.table.width() || !is_explained)
    }

    /// Finds where the rows start when there is no name to look for.
    fn from_top(table: Table, key: usize, has_header: Option<bool>) -> Self {
        let Some(first) = table.first_full_row().filter(|_| has_header != Some(false)).cloned() else {
            return Self::without_header(table, key);
        };
        let data = table.first_numeric_row().map(Row::line);
        let above = table.rows().iter().take_while(|row| data.is_some_and(|data| row.line() < data));
        let (header, last_above) = (above.clone().filter(|row| row.width() >= table.width()), above.last());
        let header = header.filter(|row| row.line() >= first.line()).last().cloned();
        let is_recurring = table.columns().any(|column| table.recurs(&first, column));
        let has_digits = first.field(key).iter().any(u8::is_ascii_digit);
        let mut layout = match (header, last_above.map(Row::line)) {
            (Some(header), Some(skipped_lines)) => Self { skipped_lines, ..Self::under(header, table, key) },
            _ if has_header == Some(true) => return Self::under(first, table, key),
            (None, Some(skipped_lines)) => Self { skipped_lines, ..Self::without_header(table, key) },
            _ if data.is_some() || is_recurring => Self::without_header(table, key),
            _ if first.column_named(KEY_COLUMN).is_some() => Self::under(first, table, key),
            _ if has_digits => Self::without_header(table, key),
            _ => {
                let doubt = format!("line {} was read as data. If it is a header, give --header yes", first.line());
                Self { doubts: vec![doubt], ..Self::without_header(table, key) }
            }
        };
        let skipped = layout.table.rows().len() - layout.table.rows_after(layout.skipped_lines).len();
        if skipped > usize::from(layout.header.is_some()) && has_header.is_none() {
            let start = layout.skipped_lines + 1;
            layout.doubts.push(format!("all above line {start} was taken for titles. If it is data, give --header no"));
        }
        layout
    }
}

fn tables(sample: &[Line], format: &Format) -> Vec<Table> {
    let delimiters = format.delimiter.as_ref().map_or(&Delimiter::ALL[..], std::slice::from_ref);
    delimiters.iter().map(|&delimiter| Table::new(sample, delimiter)).collect()
}

/// The likeliest first. Tabs are hardly ever inside a field and spaces often are. Of the others, the one that gives
/// most columns wins.
fn likely_tables(sample: &[Line], format: &Format) -> Vec<Table> {
    let mut tables = tables(sample, format);
    tables.sort_by_cached_key(|table| {
        let (is_tab, is_space) = (table.delimiter() == Delimiter::Tab, table.delimiter() == Delimiter::Space);
        Reverse(table.has_columns().then(|| (table.has_even_columns(), is_tab, !is_space, table.width())))
    });
    tables
}

/// Keys such as `GET /index.html` and `12,655,1583` have columns too. They come again, and have no time or sequence
/// number. A CSV log may start within one second, so its column of operations gives it away instead.
fn could_be_whole_keys(table: &Table) -> bool {
    let is_wide_csv = table.width() > 2 && !matches!(table.delimiter(), Delimiter::Space | Delimiter::Bar);
    let is_log = is_wide_csv && table.operation_column().is_some();
    !is_log && (table.varying_columns() < 2 || table.has_repeated_row() && !table.has_rising_column())
}

/// Whether a field that has the name asked for is only a value, in a file with no header.
fn is_data(table: &Table, row: &Row, column: usize) -> bool {
    let numeric = table.numeric_columns();
    let is_like_the_rest = !numeric.is_empty() && numeric.iter().all(|&column| is_numeric(row.field(column)));
    let is_first = table.first_numeric_row().is_none_or(|first| row.line() <= first.line());
    is_like_the_rest && (!is_first || table.recurs(row, column))
}

/// A header can have a number as a name: a year, say, or the 0, 1, 2 that data frames give their columns.
fn header_with_number(table: &Table, name: usize, has_header: Option<bool>) -> Option<(Row, usize)> {
    let row = table.first_full_row()?;
    let named = row.column_named(&name.to_string())?;
    let below = table.rows_after(row.line());
    let stands_out = |column| match row.field(column) {
        field if is_numeric(field) => !below.is_empty() && below.iter().all(|row| is_word(row.field(column))),
        field => is_word(field) && nearly_all(below, |row| is_numeric(row.field(column))),
    };
    let counts_from_zero = row.width() > 2 && row.fields().zip(0..).all(|(field, place)| number(field) == Some(place));
    has_header.unwrap_or_else(|| counts_from_zero || table.columns().any(stands_out)).then(|| (row.clone(), named))
}

fn no_such_name(sample: &[Line], name: &str, format: &Format) -> String {
    let layout = Layout::from_top(likely_tables(sample, format).swap_remove(0), 0, format.has_header);
    let hint = match &layout.header {
        Some(header) => {
            let names: Vec<_> = header.names().collect();
            let nearest = text::nearest(name, names.iter().map(String::as_str)).unwrap_or_default();
            format!("The nearest is {nearest:?} on line {}", header.line())
        }
        None => "If it has no header, give the column's number, counting from 1".to_owned(),
    };
    format!("no column is named {name:?}. {hint}")
}
