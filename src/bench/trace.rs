//! Replays a file of keys as a cache's user would: GET, and on a miss PUT. The file is streamed, never held.

use std::collections::VecDeque;
use std::hash::{DefaultHasher, Hasher};
use std::io::{self, BufRead, Read, Take};

use super::dataset::KeyId;
use super::workload::{Operation, Outcome, Request, Source};
use crate::config::{Decoder, text};

const LONGEST_ROW: u64 = 1 << 20;
/// How far down a CSV file's header may be, under titles and comments.
const HEADER_LINES: usize = 100;
const DELIMITERS: [u8; 4] = *b",;\t|";

/// The keys of a trace. Each becomes a 64-bit digest, so that every protocol can carry it.
pub struct Keys<R> {
    rows: csv::Reader<Take<Decoder<R>>>,
    row: csv::ByteRecord,
    column: usize,
    /// The lines read before `rows` took over.
    header_lines: usize,
}

impl<R: Read> Keys<R> {
    /// Reads one key a line, or the named column of a CSV file.
    pub fn new(source: R, column: Option<&str>) -> Result<Self, String> {
        let mut text = Decoder::new(source).take(LONGEST_ROW);
        let mut format = csv::ReaderBuilder::new();
        format.has_headers(false).flexible(true);
        let header = column.map(|name| Header::find(&mut text, name)).transpose()?;
        match &header {
            Some(header) => format.delimiter(header.delimiter),
            // The decoder lets no zero byte through, so a line is one field.
            None => format.delimiter(0).quoting(false),
        };
        let (column, header_lines) = header.map_or((0, 0), |header| (header.column, header.line));
        Ok(Self { rows: format.from_reader(text), row: csv::ByteRecord::new(), column, header_lines })
    }

    fn next(&mut self) -> Result<Option<KeyId>, String> {
        loop {
            self.rows.get_mut().set_limit(LONGEST_ROW);
            if !self.rows.read_byte_record(&mut self.row).map_err(|error| error.to_string())? {
                return Ok(None);
            }
            if self.rows.get_ref().limit() == 0 {
                return Err(self.at_line("is over 1 MB long, or has a quote that never closes"));
            }
            if self.row.iter().all(|field| trimmed(field).is_empty()) || trimmed(&self.row[0]).starts_with(b"#") {
                continue;
            }
            let key = self.row.get(self.column).map(trimmed).filter(|key| !key.is_empty());
            let mut digest = DefaultHasher::new();
            digest.write(key.ok_or_else(|| self.at_line("has no key in that column"))?);
            return Ok(Some(KeyId(digest.finish())));
        }
    }

    fn at_line(&self, fault: &str) -> String {
        // The row's own position is before any blank lines above it, so count back from the reader's.
        let inside = memchr::memchr_iter(b'\n', self.row.as_slice()).count() as u64;
        let from_end = self.rows.position().line().saturating_sub(inside + 1);
        let line = from_end.max(self.row.position().map_or(1, csv::Position::line));
        format!("line {} {fault}", line + self.header_lines as u64)
    }
}

fn trimmed(field: &[u8]) -> &[u8] {
    str::from_utf8(field).map_or(field.trim_ascii(), |field| field.trim_matches(text::is_blank).as_bytes())
}

struct Header {
    line: usize,
    delimiter: u8,
    column: usize,
}

impl Header {
    /// Reads up to and including the first line that has a column of this name.
    fn find(text: &mut impl BufRead, name: &str) -> Result<Self, String> {
        let mut nearest: Option<(usize, String)> = None;
        for (line, bytes) in (1..=HEADER_LINES).zip(text.split(b'\n')) {
            let bytes = bytes.map_err(|error| error.to_string())?;
            let splits = DELIMITERS.map(|delimiter| (delimiter, column_names(&bytes, delimiter)));
            // On a tie the last wins, and that should be the comma.
            let Some((delimiter, names)) = splits.into_iter().rev().max_by_key(|(_, names)| names.len()) else {
                continue;
            };
            if let Some(column) = names.iter().position(|found| text::same_name(found, name)) {
                return Ok(Self { line, delimiter, column });
            }
            let candidates = nearest.iter().map(|(_, found)| found).chain(&names).map(String::as_str);
            if let Some(best) = text::nearest(name, candidates)
                && nearest.as_ref().is_none_or(|(_, found)| found != best)
            {
                nearest = Some((line, best.to_owned()));
            }
        }
        let hint = nearest.map(|(line, found)| format!(". The nearest is {found:?} on line {line}"));
        Err(format!("no column is named {name:?}{}", hint.unwrap_or_default()))
    }
}

fn column_names(line: &[u8], delimiter: u8) -> Vec<String> {
    let mut reader = csv::ReaderBuilder::new().delimiter(delimiter).from_reader(io::Cursor::new(line));
    let name = |field| {
        let name = String::from_utf8_lossy(field);
        name.trim_matches(|c| text::is_blank(c) || c == '"' || c == '#').chars().take(200).collect()
    };
    reader.byte_headers().map(|fields| fields.iter().map(name).collect()).unwrap_or_default()
}

pub struct Replay<R> {
    keys: Keys<R>,
    next_key: Option<KeyId>,
    asked: VecDeque<KeyId>,
    missed: VecDeque<KeyId>,
    /// Why the trace ended early.
    pub fault: Option<String>,
}

impl<R: Read> Replay<R> {
    pub fn new(mut keys: Keys<R>) -> Result<Self, String> {
        let next_key = Some(keys.next()?.ok_or("it has no keys")?);
        Ok(Self { keys, next_key, asked: VecDeque::new(), missed: VecDeque::new(), fault: None })
    }
}

impl<R: Read + Send> Source for Replay<R> {
    fn next(&mut self) -> Option<Request> {
        if let Some(key) = self.missed.pop_front() {
            return Some(Request { operation: Operation::Put, key });
        }
        // A key waits for the reply to its last GET, or a pipeline would count one miss twice.
        let key = self.next_key.filter(|key| !self.asked.contains(key))?;
        self.asked.push_back(key);
        self.next_key = self.keys.next().unwrap_or_else(|fault| {
            self.fault = Some(fault);
            None
        });
        Some(Request { operation: Operation::Get, key })
    }

    fn answered(&mut self, request: Request, outcome: Outcome) {
        if request.operation == Operation::Get {
            self.asked.pop_front();
            if outcome == Outcome::Miss {
                self.missed.push_back(request.key);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn keys(source: impl Read, column: Option<&str>) -> Result<Vec<KeyId>, String> {
        let mut keys = Keys::new(source, column)?;
        std::iter::from_fn(|| keys.next().transpose()).collect()
    }

    #[test]
    fn the_form_of_a_trace_makes_no_difference() {
        let plain = keys(&b"a\nb, c\na\nA"[..], None).unwrap();
        assert!(plain.len() == 4 && plain[0] == plain[2] && plain[0] != plain[3]);
        let forms = [
            ("\u{feff}# keys\r\n a \r\n\r\nb, c\r\n\ta\r\nA\r\n", None),
            ("time,key\n1,a\n2,\"b, c\"\n3,a\n4,A\n", Some("key")),
            ("Monday's log\n\nTime; KEY \r\n1,5; a\r\n;\r\n2;b, c\r\n# noon\r\n3;a\r\n4;A", Some("key")),
            ("# key\tsize\na\t1\nb, c\t2\na\t3\nA\t4", Some("Key")),
        ];
        for (text, column) in forms {
            assert_eq!(keys(text.as_bytes(), column).unwrap(), plain, "{text}");
            let utf16: Vec<_> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            assert_eq!(keys(&utf16[..], column).unwrap(), plain, "{text}");
        }
    }

    #[test]
    fn a_fault_is_named_with_its_line() {
        let fault = |text: &str, column| keys(text.as_bytes(), Some(column)).unwrap_err();
        assert_eq!(fault("time,key\n1,a\n", "kye"), "no column is named \"kye\". The nearest is \"key\" on line 1");
        assert_eq!(fault("log\ntime,key\n1,a\n\n2\n3,b\n", "key"), "line 5 has no key in that column");
        assert!(keys(io::repeat(b'a'), None).unwrap_err().starts_with("line 1 is over 1 MB"));
    }

    #[test]
    fn a_repeated_key_waits_until_its_miss_is_stored() {
        let mut replay = Replay::new(Keys::new(&b"a\na\n"[..], None).unwrap()).unwrap();
        let get = replay.next().unwrap();
        assert_eq!(replay.next(), None);
        replay.answered(get, Outcome::Miss);
        assert_eq!(replay.next(), Some(Request { operation: Operation::Put, ..get }));
        assert_eq!(replay.next(), Some(get));
    }
}
