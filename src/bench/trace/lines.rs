//! Reads the lines of a trace, which may be gzipped. Other file formats are refused with an error that names them.

use std::io::{self, BufRead, Cursor, ErrorKind, Read};

use flate2::read::MultiGzDecoder;

use crate::config::Decoder;

pub const MAX_ROW_LEN: usize = 1 << 20;

/// This is enough to reach the magic string in a tar archive's first header.
const SIGNATURE_BYTES: u64 = 512;
const GZIP: &[u8] = b"\x1f\x8b";

type Input = Box<dyn Read + Send>;

pub struct Line {
    pub number: u64,
    /// Always ends in `\n`.
    pub text: Vec<u8>,
}

pub struct Lines {
    text: Decoder<Input>,
    count: u64,
}

impl Lines {
    pub fn new(source: impl Read + Send + 'static) -> Result<Self, String> {
        let (mut start, mut input) = peek(Box::new(source))?;
        let is_gzipped = start.starts_with(GZIP);
        if is_gzipped {
            (start, input) = peek(Box::new(Gunzip(MultiGzDecoder::new(input))))?;
        }
        match other_format(&start) {
            Some(what) => Err(format!("{} {what}", if is_gzipped { "inside its gzip is" } else { "it is" })),
            None => Ok(Self { text: Decoder::new(input), count: 0 }),
        }
    }

    pub fn next(&mut self) -> Result<Option<Line>, String> {
        let mut text = Vec::new();
        let read = (&mut self.text).take(MAX_ROW_LEN as u64).read_until(b'\n', &mut text);
        if read.map_err(|error| error.to_string())? == 0 {
            return Ok(None);
        }
        self.count += 1;
        if !text.ends_with(b"\n") {
            if text.len() == MAX_ROW_LEN {
                return Err(format!("line {} is over 1 MB long", self.count));
            }
            text.push(b'\n');
        }
        Ok(Some(Line { number: self.count, text }))
    }
}

/// Returns the first bytes, and a reader that still starts with them, since a pipe cannot seek back.
fn peek(mut input: Input) -> Result<(Vec<u8>, Input), String> {
    let mut start = Vec::new();
    input.by_ref().take(SIGNATURE_BYTES).read_to_end(&mut start).map_err(|error| error.to_string())?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(input))))
}

/// Recognizes an unsupported format by its first bytes. Returns its name and advice on converting it.
fn other_format(start: &[u8]) -> Option<String> {
    let piped = |what, command| format!("{what}. Unpack it, or run: {command} FILE | larder bench --trace - ...");
    Some(match start {
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => piped("zstd data", "zstd -dc"),
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => piped("xz data", "xz -dc"),
        [b'B', b'Z', b'h', b'1'..=b'9', b'1', b'A', b'Y', ..] => piped("bzip2 data", "bzip2 -dc"),
        [0x04, 0x22, 0x4d, 0x18, ..] => piped("lz4 data", "lz4 -dc"),
        [0x1f, 0x9d, ..] => piped("data from compress (.Z)", "gzip -dc"),
        [0x1f, 0x8b, ..] => piped("more gzip data", "gzip -dc"),
        [b'7', b'z', 0xbc, 0xaf, ..] => piped("a 7z archive", "7z e -so"),
        [b'P', b'K', 3, 4, ..] => "a zip archive or a spreadsheet. Unpack it, or save it as CSV".to_owned(),
        [0xd0, 0xcf, 0x11, 0xe0, ..] => "an Office document. Save it as CSV".to_owned(),
        [b'P', b'A', b'R', b'1', 0x15, ..] => "a Parquet file. Export it as CSV".to_owned(),
        _ if start.contains(&0) && start.get(257..262) == Some(b"ustar") => piped("a tar archive", "tar -xOf"),
        _ => return None,
    })
}

/// Unpacks every member of a gzip file, with errors that say it was the gzip data that failed.
struct Gunzip(MultiGzDecoder<Input>);

impl Read for Gunzip {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).map_err(|error| match error.kind() {
            ErrorKind::UnexpectedEof => io::Error::other("its gzip data is cut short. Copy the file again"),
            ErrorKind::InvalidInput => io::Error::other(format!("its gzip data is damaged: {error}")),
            _ => error,
        })
    }
}
