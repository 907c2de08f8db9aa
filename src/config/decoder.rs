//! Reads text files as people save them: in UTF-8 or UTF-16, and with any line ending. Also writes them back so.

use std::io::{self, BufRead, Read};

const CHUNK_BYTES: u64 = 16 << 10;

#[derive(Clone, Copy)]
enum Encoding {
    /// UTF-8 or a legacy code page; either passes through unchanged.
    Bytes,
    Utf16(fn([u8; 2]) -> u16),
}

impl Encoding {
    /// Returns the encoding of a file that starts with these bytes, and the length of its byte-order mark.
    fn detect(start: &[u8]) -> (Self, usize) {
        match start {
            [0xef, 0xbb, 0xbf, ..] => (Self::Bytes, 3),
            [0xff, 0xfe, ..] => (Self::Utf16(u16::from_le_bytes), 2),
            [0xfe, 0xff, ..] => (Self::Utf16(u16::from_be_bytes), 2),
            [1..=0x7f, 0, ..] => (Self::Utf16(u16::from_le_bytes), 0),
            [0, 1..=0x7f, ..] => (Self::Utf16(u16::from_be_bytes), 0),
            _ => (Self::Bytes, 0),
        }
    }
}

/// Streams a text file without its byte-order mark, with UTF-16 turned into UTF-8 and every line ending into `\n`.
pub struct Decoder<R> {
    source: R,
    encoding: Option<Encoding>,
    raw: Vec<u8>,
    text: Vec<u8>,
    consumed: usize,
    after_return: bool,
}

impl<R: Read> Decoder<R> {
    pub fn new(source: R) -> Self {
        Self { source, encoding: None, raw: Vec::new(), text: Vec::new(), consumed: 0, after_return: false }
    }

    /// Replaces `text` with the next chunk, and says whether more may follow.
    fn decode_chunk(&mut self) -> io::Result<bool> {
        self.text.clear();
        self.consumed = 0;
        let more = self.source.by_ref().take(CHUNK_BYTES).read_to_end(&mut self.raw)? > 0;
        let encoding = *self.encoding.get_or_insert_with(|| {
            let (encoding, mark) = Encoding::detect(&self.raw);
            self.raw.drain(..mark);
            encoding
        });
        match encoding {
            Encoding::Bytes => self.text.append(&mut self.raw),
            Encoding::Utf16(unit) => self.decode_utf16(unit)?,
        }
        if !more && !self.raw.is_empty() {
            return Err(not_text("it ends in the middle of a UTF-16 character"));
        }
        if self.text.contains(&0) {
            return Err(not_text("it is not plain text"));
        }
        self.unify_line_endings();
        Ok(more)
    }

    /// Decodes `raw` into `text`. A character that the chunk's end cut in two stays in `raw`.
    fn decode_utf16(&mut self, unit: fn([u8; 2]) -> u16) -> io::Result<()> {
        let (mut pairs, _) = self.raw.as_chunks::<2>();
        if let [whole @ .., last] = pairs
            && (0xd800..0xdc00).contains(&unit(*last))
        {
            pairs = whole;
        }
        for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
            let character = character.map_err(|_| not_text("it is not valid UTF-16"))?;
            self.text.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
        }
        self.raw.drain(..pairs.len() * 2);
        Ok(())
    }

    fn unify_line_endings(&mut self) {
        self.text.retain_mut(|byte| {
            let ends_crlf = self.after_return && *byte == b'\n';
            self.after_return = *byte == b'\r';
            if self.after_return {
                *byte = b'\n';
            }
            !ends_crlf
        });
    }
}

/// Undoes a [`Decoder`]: gives `text` the encoding, the byte-order mark and the first line ending of `original`.
pub fn encode_like(original: &[u8], text: &[u8]) -> Vec<u8> {
    let (encoding, mark) = Encoding::detect(original);
    let units: &mut dyn Iterator<Item = u16> = match encoding {
        Encoding::Bytes => &mut original.iter().copied().map(u16::from),
        Encoding::Utf16(unit) => &mut original.as_chunks().0.iter().copied().map(unit),
    };
    let mut from_ending = units.skip_while(|unit| !matches!(unit, 0x0a | 0x0d));
    let ending: &[u8] = match (from_ending.next(), from_ending.next()) {
        (Some(0x0d), Some(0x0a)) => b"\r\n",
        (Some(0x0d), _) => b"\r",
        _ => b"\n",
    };
    let text = Vec::from_iter(text.split(|&byte| byte == b'\n')).join(ending);
    let mut bytes = original[..mark].to_vec();
    match encoding {
        Encoding::Bytes => bytes.extend(text),
        Encoding::Utf16(unit) => {
            let to_bytes = if unit([1, 0]) == 1 { u16::to_le_bytes } else { u16::to_be_bytes };
            bytes.extend(String::from_utf8_lossy(&text).encode_utf16().flat_map(to_bytes));
        }
    }
    bytes
}

fn not_text(cause: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("{cause}. Unpack it if it is compressed, or save it as UTF-8"))
}

impl<R: Read> BufRead for Decoder<R> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.consumed == self.text.len() && self.decode_chunk()? {}
        Ok(&self.text[self.consumed..])
    }

    fn consume(&mut self, count: usize) {
        self.consumed += count;
    }
}

impl<R: Read> Read for Decoder<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(buffer)?;
        self.consume(count);
        Ok(count)
    }
}
