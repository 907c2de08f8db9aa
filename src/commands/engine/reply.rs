//! The only writer of RESP replies. Handlers say what a reply is, and this file encodes it as RESP2 or RESP3.

pub use crate::clients::Version;
use crate::error::{Error, Result};
use crate::memory::Buffer;
use crate::number::decimal::{self, MAX_DIGITS};
use crate::number::double;

/// What a handler returns. On an error, whatever it had written of its reply is discarded.
pub type Outcome = Result<()>;

/// The longest header: a type byte, a number and CRLF.
const MAX_HEADER: usize = 1 + MAX_DIGITS + 2;

/// These bytes are reserved before each request, so that a short reply cannot fail after the request has made a change.
pub const SHORT_REPLY: usize = 4096;

/// The usage line and the description of each subcommand of a container such as `CONFIG`.
pub type Help = &'static [(&'static str, &'static str)];

/// What `HELP` says of a subcommand that Larder lacks.
pub const UNSUPPORTED: &str = "Not supported.";

/// A write fails only when memory runs out, which cannot happen within a command's first few kilobytes.
pub struct Reply<'a> {
    out: &'a mut Buffer,
    pub version: Version,
}

/// A place in the reply, for a header that can only be written after what follows it.
#[derive(Clone, Copy)]
pub struct Mark(usize);

impl<'a> Reply<'a> {
    #[inline]
    pub fn new(out: &'a mut Buffer, version: Version) -> Reply<'a> {
        Reply { out, version }
    }

    #[inline]
    pub fn ok(&mut self) -> Outcome {
        self.out.push(b"+OK\r\n")
    }

    pub fn status(&mut self, text: &str) -> Outcome {
        self.out.push_all([b"+", text.as_bytes(), b"\r\n"])
    }

    pub fn error(&mut self, error: &Error) -> Outcome {
        // A line break that a client sent must not end the reply early.
        self.out.push_all([b"-", error.to_string().replace(['\r', '\n'], " ").as_bytes(), b"\r\n"])
    }

    /// Takes any kind of integer, or a `bool` as 1 or 0.
    #[inline]
    pub fn integer(&mut self, number: impl TryInto<i64>) -> Outcome {
        match number.try_into().unwrap_or(i64::MAX) {
            number @ 0.. => self.header(b':', number as u64),
            number => self.out.push_all([b":", itoa::Buffer::new().format(number).as_bytes(), b"\r\n"]),
        }
    }

    pub fn integer_or_null(&mut self, number: Option<impl TryInto<i64>>) -> Outcome {
        match number {
            Some(number) => self.integer(number),
            None => self.null(),
        }
    }

    #[inline]
    pub fn bulk(&mut self, bytes: impl AsRef<[u8]>) -> Outcome {
        let bytes = bytes.as_ref();
        self.out.reserve(MAX_HEADER + bytes.len() + 2)?;
        write_header(self.out, b'$', bytes.len() as u64);
        self.out.push_all([bytes, b"\r\n"])
    }

    #[inline]
    pub fn bulk_or_null(&mut self, bytes: Option<impl AsRef<[u8]>>) -> Outcome {
        match bytes {
            Some(bytes) => self.bulk(bytes),
            None => self.null(),
        }
    }

    #[inline]
    pub fn double(&mut self, number: f64) -> Outcome {
        self.formatted_double(&double::format(number))
    }

    #[inline]
    pub fn formatted_double(&mut self, text: &[u8]) -> Outcome {
        if self.version == Version::Resp2 { self.bulk(text) } else { self.out.push_all([b",", text, b"\r\n"]) }
    }

    /// Writes a bulk string whose length is known only once `write` has appended it.
    pub fn bulk_in_place(&mut self, write: impl FnOnce(&mut Buffer) -> Outcome) -> Outcome {
        self.length_prefixed(b'$', write)
    }

    /// Joins `pieces` into one text for people to read: a verbatim string in RESP3, and a bulk string in RESP2.
    pub fn verbatim(&mut self, pieces: impl IntoIterator<Item = String>) -> Outcome {
        let (kind, format) = self.by_version((b'$', ""), (b'=', "txt:"));
        self.length_prefixed(kind, |out| {
            out.push(format.as_bytes())?;
            pieces.into_iter().try_for_each(|piece| out.push(piece.as_bytes()))
        })
    }

    fn length_prefixed(&mut self, kind: u8, write: impl FnOnce(&mut Buffer) -> Outcome) -> Outcome {
        let start = self.mark();
        write(self.out)?;
        let len = self.out.len() - start.0;
        self.insert(start, |reply| reply.header(kind, len as u64))?;
        self.out.push(b"\r\n")
    }

    /// Writes the reply to `HELP`.
    pub fn help(&mut self, container: &str, subcommands: Help) -> Outcome {
        self.array(2 * subcommands.len() + 3)?;
        self.status(&format!("{container} <subcommand> [<arg> [value] [opt] ...]. Subcommands are:"))?;
        for (usage, purpose) in subcommands.iter().chain(&[("HELP", "This list.")]) {
            self.status(usage)?;
            self.status(&format!("    {purpose}"))?;
        }
        Ok(())
    }

    /// Writes a key of a map. Its value comes next.
    pub fn field(&mut self, name: impl AsRef<[u8]>) -> Result<&mut Self> {
        self.bulk(name).map(|()| self)
    }

    pub fn null(&mut self) -> Outcome {
        self.out.push(self.by_version(b"$-1\r\n", b"_\r\n"))
    }

    pub fn null_array(&mut self) -> Outcome {
        self.out.push(self.by_version(b"*-1\r\n", b"_\r\n"))
    }

    pub fn array(&mut self, len: usize) -> Outcome {
        self.header(b'*', len as u64)
    }

    /// Writes the header of a push message, which is a plain array in RESP2.
    pub fn push(&mut self, len: usize) -> Outcome {
        self.header(self.by_version(b'*', b'>'), len as u64)
    }

    pub fn set(&mut self, len: usize) -> Outcome {
        self.header(self.by_version(b'*', b'~'), len as u64)
    }

    pub fn map(&mut self, pairs: usize) -> Outcome {
        self.header(self.by_version(b'*', b'%'), self.by_version(2 * pairs, pairs) as u64)
    }

    /// Appends a whole reply that is already encoded in this RESP version.
    pub fn encoded(&mut self, reply: &[u8]) -> Outcome {
        self.out.push(reply)
    }

    /// Writes an array whose length is not known in advance, and returns that length.
    pub fn array_of<T>(
        &mut self,
        mut items: impl Iterator<Item = T>,
        mut write: impl FnMut(&mut Self, T) -> Outcome,
    ) -> Result<usize> {
        let start = self.mark();
        let len = items.try_fold(0, |len, item| write(self, item).map(|()| len + 1))?;
        self.insert(start, |reply| reply.array(len)).map(|()| len)
    }

    /// Writes the header of a map that is an array of pairs in RESP2. Begin each pair with `paired_field`.
    pub fn paired_map(&mut self, pairs: usize) -> Outcome {
        self.header(self.by_version(b'*', b'%'), pairs as u64)
    }

    pub fn paired_field(&mut self, name: &[u8]) -> Result<&mut Self> {
        self.out.push(self.by_version("*2\r\n", "").as_bytes())?;
        self.field(name)
    }

    pub fn mark(&self) -> Mark {
        Mark(self.out.len())
    }

    pub fn len_since(&self, mark: Mark) -> usize {
        self.out.len().saturating_sub(mark.0)
    }

    /// Discards everything that was written since `mark`.
    pub fn truncate(&mut self, mark: Mark) {
        self.out.truncate(mark.0);
    }

    /// Returns a writer that appends to the same output.
    pub fn reborrow(&mut self, version: Version) -> Reply<'_> {
        Reply { out: self.out, version }
    }

    /// Reserves room, so that writing this many more bytes cannot fail.
    pub fn reserve(&mut self, bytes: usize) -> Outcome {
        self.out.reserve(bytes)
    }

    pub fn reserve_short(&mut self) -> Outcome {
        self.out.reserve(SHORT_REPLY)
    }

    /// Puts what `write` writes at `mark`, ahead of all that was written since.
    pub fn insert(&mut self, mark: Mark, write: impl FnOnce(&mut Self) -> Outcome) -> Outcome {
        let before = self.out.len();
        write(self)?;
        let inserted = self.out.len() - before;
        self.out[mark.0..].rotate_right(inserted);
        Ok(())
    }

    fn by_version<T>(&self, resp2: T, resp3: T) -> T {
        if self.version == Version::Resp2 { resp2 } else { resp3 }
    }

    #[inline]
    fn header(&mut self, kind: u8, number: u64) -> Outcome {
        self.out.reserve(MAX_HEADER)?;
        write_header(self.out, kind, number);
        Ok(())
    }
}

#[inline(always)]
fn write_header(out: &mut Buffer, kind: u8, number: u64) {
    let room = out.room(MAX_HEADER);
    room[0] = kind;
    let end = 1 + decimal::write(number, &mut room[1..]);
    room[end..end + 2].copy_from_slice(b"\r\n");
    out.advance(end + 2);
}
