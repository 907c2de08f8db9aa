//! The bytes of a dump file as they arrive, with their checksum. It takes no byte from its source that was not read.

use std::io::{self, BufRead, ErrorKind, Read};

use super::file::Checksum;

/// Small enough to stay in the processor's cache between copying, parsing and summing.
const WINDOW: usize = 32 << 10;

pub struct Source<'s> {
    source: &'s mut dyn BufRead,
    on_refill: &'s mut dyn FnMut() -> io::Result<()>,
    /// A copy of the source's next bytes, so that reading a few of them needs no call to the source.
    window: Vec<u8>,
    used: usize,
    checksum: Checksum,
}

impl<'s> Source<'s> {
    /// `on_refill` is called at least once for every 32 kB, however long a value is. Its error ends the reading.
    pub fn new(source: &'s mut dyn BufRead, on_refill: &'s mut dyn FnMut() -> io::Result<()>) -> Source<'s> {
        Source { source, on_refill, window: Vec::with_capacity(WINDOW), used: 0, checksum: Checksum::default() }
    }

    /// Consumes from the source what has been read so far, and returns the checksum of all of that.
    pub fn consume_read(&mut self) -> [u8; 8] {
        self.checksum.update(&self.window[..self.used]);
        self.source.consume(self.used);
        self.window.drain(..std::mem::take(&mut self.used));
        self.checksum.finish()
    }

    fn refill(&mut self) -> io::Result<()> {
        self.consume_read();
        (self.on_refill)()?;
        loop {
            match self.source.fill_buf() {
                Ok(bytes) => self.window.extend_from_slice(&bytes[..bytes.len().min(WINDOW)]),
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                Err(error) => return Err(error),
            }
            return Ok(());
        }
    }

    #[cold]
    fn read_across_windows(&mut self, mut buffer: &mut [u8]) -> io::Result<()> {
        while !buffer.is_empty() {
            match self.read(buffer)? {
                0 => return Err(ErrorKind::UnexpectedEof.into()),
                len => buffer = &mut buffer[len..],
            }
        }
        Ok(())
    }
}

impl Read for Source<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.used == self.window.len() {
            self.refill()?;
        }
        (&self.window[self.used..]).read(buffer).inspect(|len| self.used += len)
    }

    #[inline(always)]
    fn read_exact(&mut self, buffer: &mut [u8]) -> io::Result<()> {
        let Some(bytes) = self.window.get(self.used..self.used + buffer.len()) else {
            return self.read_across_windows(buffer);
        };
        buffer.copy_from_slice(bytes);
        self.used += buffer.len();
        Ok(())
    }
}
