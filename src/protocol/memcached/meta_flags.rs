//! Reading the key and the flags of a meta command.

use std::borrow::Cow;

use base64::Engine;
use base64::alphabet::STANDARD;
use base64::engine::{GeneralPurpose, GeneralPurposeConfig};

use super::numbers::{Exptime, number};
use super::operations::Lifetime;
use super::text::{BAD_FORMAT, Failure};

/// With its letter.
const MAX_OPAQUE: usize = 32;

const BAD_TOKEN: Failure = Failure::Client("bad token in command line format");

const BASE64: GeneralPurpose =
    GeneralPurpose::new(&STANDARD, GeneralPurposeConfig::new().with_decode_allow_trailing_bits(true));

pub fn decode_key(encoded: &[u8]) -> Option<Vec<u8>> {
    BASE64.decode(encoded).ok()
}

/// Every command accepts every flag, and ignores those that mean nothing to it.
#[derive(Default)]
pub struct Flags<'a> {
    /// Each is a letter and perhaps a token. Replies follow their order.
    pub words: &'a [&'a [u8]],
    /// The key as the client wrote it.
    pub written_key: &'a [u8],
    pub key: Cow<'a, [u8]>,
    /// A bit for each letter that is there.
    letters: u128,
    pub exptime: Option<Exptime>,
    pub client_flags: u32,
    pub expected: Option<u64>,
    pub mode: Option<u8>,
    pub initial: u64,
    pub delta: Option<u64>,
}

impl<'a> Flags<'a> {
    /// As in memcached, a bad letter is reported before any bad token, and of bad tokens the last.
    pub fn read(key: &'a [u8], words: &'a [&'a [u8]]) -> Result<Flags<'a>, Failure> {
        let mut flags = Flags { words, written_key: key, key: Cow::Borrowed(key), ..Flags::default() };
        let mut failure = None;
        for word in words {
            let letter = word[0];
            if letter >= 127 || flags.has(letter) {
                return Err(Failure::Client("duplicate flag"));
            } else if !b"bcfhklqstuvCDFIJLMNOPRT".contains(&letter) {
                return Err(Failure::Client("invalid flag"));
            }
            flags.letters |= 1 << letter;
            failure = flags.take(letter, &word[1..]).err().or(failure);
        }
        failure.map_or(Ok(flags), Err)
    }

    fn take(&mut self, letter: u8, token: &[u8]) -> Result<(), Failure> {
        match letter {
            b'b' => self.key = decode_key(self.written_key).ok_or(Failure::Client("error decoding key"))?.into(),
            b'T' => self.exptime = Some(Exptime::parse(token).ok_or(BAD_TOKEN)?),
            b'N' | b'R' if Exptime::parse(token).is_none() => return Err(BAD_TOKEN),
            b'F' => self.client_flags = number(token).ok_or(BAD_FORMAT)?,
            b'C' => self.expected = Some(number(token).ok_or(BAD_TOKEN)?),
            b'M' if token.len() != 1 => return Err(Failure::Client("incorrect length for M token")),
            b'M' => self.mode = Some(token[0]),
            b'J' => self.initial = number(token).ok_or(Failure::Client("invalid numeric initial value"))?,
            b'D' => self.delta = Some(number(token).ok_or(Failure::Client("invalid numeric delta value"))?),
            _ => {}
        }
        Ok(())
    }

    pub fn check_opaque(&self) -> Result<(), Failure> {
        let is_too_long = self.words.iter().any(|word| word[0] == b'O' && word.len() > MAX_OPAQUE);
        if is_too_long { Err(Failure::Client("opaque token too long")) } else { Ok(()) }
    }

    pub fn has(&self, letter: u8) -> bool {
        self.letters >> letter & 1 == 1
    }

    pub fn lifetimes(&self) -> impl Iterator<Item = Lifetime> + Clone {
        self.words.iter().filter_map(|word| lifetime(word))
    }
}

pub fn lifetime(flag: &[u8]) -> Option<Lifetime> {
    match flag {
        [b'T', token @ ..] => Exptime::parse(token).map(Lifetime::Set),
        [b'N', token @ ..] => Exptime::parse(token).map(Lifetime::OnCreation),
        [b'R', token @ ..] => Exptime::parse(token).map(Lifetime::RecacheBefore),
        _ => None,
    }
}
