//! Splits the lines of a trace into fields.

use csv_core::{ReadFieldResult, ReaderBuilder};

use super::lines::Line;
use crate::config::text;

#[derive(Clone, Copy, PartialEq)]
pub enum Delimiter {
    Tab,
    Semicolon,
    Comma,
    Bar,
    /// Any run of spaces and tabs, with no quoting, so that columns are numbered as in awk.
    Space,
    /// A line is one field.
    None,
}

impl Delimiter {
    /// Every delimiter except `None`, starting with the least likely to be part of a field.
    pub const ALL: [Self; 5] = [Self::Tab, Self::Semicolon, Self::Comma, Self::Bar, Self::Space];

    pub fn parse(given: &str) -> Result<Self, &'static str> {
        let is_meant = |delimiter: &Self| {
            text::same_name(given, delimiter.name()) || delimiter.byte().is_some_and(|byte| given.as_bytes() == [byte])
        };
        let found = Self::ALL.into_iter().chain([Self::None]).find(is_meant);
        found.or((given == r"\t").then_some(Self::Tab)).ok_or("give comma, semicolon, tab, bar, space or none")
    }

    pub fn name(self) -> &'static str {
        ["tab", "semicolon", "comma", "bar", "space", "none"][self as usize]
    }

    fn byte(self) -> Option<u8> {
        b"\t;,| ".get(self as usize).copied()
    }
}

#[derive(Clone)]
pub struct Row {
    /// The number of the line on which the row starts.
    pub line: u64,
    bytes: Vec<u8>,
    /// Where each field ends in `bytes`.
    ends: Vec<usize>,
    /// Whether the row stops inside quotes, and so continues on the next line.
    pub is_open: bool,
}

impl Row {
    pub fn width(&self) -> usize {
        self.ends.len()
    }

    /// Returns a field without the spaces around it. It is empty if the row has no such column.
    pub fn field(&self, column: usize) -> &[u8] {
        let Some(&end) = self.ends.get(column) else { return b"" };
        let field = &self.bytes[column.checked_sub(1).map_or(0, |before| self.ends[before])..end];
        str::from_utf8(field).map_or(field.trim_ascii(), |field| field.trim_matches(text::is_blank).as_bytes())
    }

    pub fn fields(&self) -> impl Iterator<Item = &[u8]> {
        (0..self.width()).map(|column| self.field(column))
    }

    pub fn is_blank(&self) -> bool {
        !self.is_open && self.fields().all(<[u8]>::is_empty)
    }

    pub fn is_comment(&self) -> bool {
        self.field(0).starts_with(b"#")
    }

    /// Returns the fields as column names, without quotes or comment signs.
    pub fn names(&self) -> impl Iterator<Item = String> {
        self.fields().map(|field| {
            let name = String::from_utf8_lossy(field);
            name.trim_matches(|c| text::is_blank(c) || c == '"' || c == '#').chars().take(200).collect()
        })
    }

    pub fn column_named(&self, name: &str) -> Option<usize> {
        self.names().position(|found| text::same_name(&found, name))
    }

    fn push(&mut self, field: &[u8]) {
        self.bytes.extend_from_slice(field);
        self.ends.push(self.bytes.len());
    }
}

/// Returns text from a trace for a message: quoted, escaped, and shortened if it is long.
pub fn excerpt(text: &[u8]) -> String {
    const LONGEST: usize = 80;
    let shown = String::from_utf8_lossy(&text[..text.len().min(LONGEST)]);
    format!("{:?}{}", shown.trim_end(), if text.len() > LONGEST { "..." } else { "" })
}

pub struct Splitter {
    delimiter: Delimiter,
    csv: Box<csv_core::Reader>,
}

impl Splitter {
    pub fn new(delimiter: Delimiter) -> Self {
        Self { delimiter, csv: Box::new(ReaderBuilder::new().delimiter(delimiter.byte().unwrap_or(0)).build()) }
    }

    pub fn split(&mut self, line: &Line) -> Row {
        let mut row = Row { line: line.number, bytes: Vec::new(), ends: Vec::new(), is_open: false };
        match self.delimiter {
            Delimiter::None => row.push(&line.text),
            // The CSV parser would skip an empty line and wait for more input.
            _ if matches!(&line.text[..], b"\n" | b"\xef\xbb\xbf\n") => {}
            Delimiter::Space => {
                let words = line.text.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
                // The `#` in front of a commented header is not a column, so join it to the first name.
                for (index, word) in words.enumerate() {
                    if index == 0 && word == b"#" { row.bytes.push(b'#') } else { row.push(word) }
                }
            }
            _ => {
                self.csv.reset();
                self.extend(&mut row, line);
            }
        }
        row
    }

    /// Continues `row` with the next line. It must be the row that was split last.
    pub fn extend(&mut self, row: &mut Row, line: &Line) {
        let (mut input, mut used) = (&line.text[..], row.bytes.len());
        row.bytes.resize(used + input.len(), 0);
        row.is_open = true;
        while row.is_open && !input.is_empty() {
            let (result, read, written) = self.csv.read_field(input, &mut row.bytes[used..]);
            (input, used) = (&input[read..], used + written);
            if let ReadFieldResult::Field { record_end } = result {
                row.ends.push(used);
                row.is_open = !record_end;
            }
        }
        row.bytes.truncate(used);
    }
}
