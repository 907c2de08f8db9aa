//! Parses the key and the flags of a meta command.

use std::borrow::Cow;

use base64::Engine;
use base64::alphabet::STANDARD;
use base64::engine::{GeneralPurpose, GeneralPurposeConfig};
use smallvec::SmallVec;

use super::numbers::{Exptime, number};
use super::operations::TtlRule;
use super::text_parser::{BAD_FORMAT, TextError};

/// The longest opaque flag, including its letter `O`.
const MAX_OPAQUE: usize = 32;

const BAD_TOKEN: TextError = TextError::Client("bad token in command line format");

const BASE64: GeneralPurpose =
    GeneralPurpose::new(&STANDARD, GeneralPurposeConfig::new().with_decode_allow_trailing_bits(true));

pub fn decode_key(encoded: &[u8]) -> Option<Vec<u8>> {
    BASE64.decode(encoded).ok()
}

/// Every command accepts every flag, and ignores those that mean nothing to it.
#[derive(Default)]
pub struct MetaFlags<'a> {
    /// Each word is a flag's letter and an optional token. The reply returns flags in the same order.
    pub words: &'a [&'a [u8]],
    /// The key as the client sent it, before any base64 decoding.
    pub raw_key: &'a [u8],
    pub key: Cow<'a, [u8]>,
    /// One bit for each flag that is present, indexed by its ASCII code.
    letters: u128,
    pub exptime: Option<Exptime>,
    pub client_flags: u32,
    pub expected_cas: Option<u64>,
    pub mode: Option<u8>,
    pub initial: u64,
    pub delta: Option<u64>,
    pub rules: SmallVec<[TtlRule; 3]>,
}

impl<'a> MetaFlags<'a> {
    /// As in memcached, a bad letter is reported in preference to a bad token, and otherwise the last bad token is.
    pub fn parse(key: &'a [u8], words: &'a [&'a [u8]]) -> Result<MetaFlags<'a>, TextError> {
        let mut flags = MetaFlags { words, raw_key: key, key: Cow::Borrowed(key), ..MetaFlags::default() };
        let mut failure = None;
        for word in words {
            let letter = word[0];
            if letter >= 127 || flags.has(letter) {
                return Err(TextError::Client("duplicate flag"));
            } else if !b"bcfhklqstuvCDFIJLMNOPRT".contains(&letter) {
                return Err(TextError::Client("invalid flag"));
            }
            flags.letters |= 1 << letter;
            failure = flags.parse_token(letter, &word[1..]).err().or(failure);
            flags.rules.extend(parse_ttl_rule(word));
        }
        failure.map_or(Ok(flags), Err)
    }

    fn parse_token(&mut self, letter: u8, token: &[u8]) -> Result<(), TextError> {
        match letter {
            b'b' => self.key = decode_key(self.raw_key).ok_or(TextError::Client("error decoding key"))?.into(),
            b'T' => self.exptime = Some(Exptime::parse(token).ok_or(BAD_TOKEN)?),
            b'N' | b'R' if Exptime::parse(token).is_none() => return Err(BAD_TOKEN),
            b'F' => self.client_flags = number(token).ok_or(BAD_FORMAT)?,
            b'C' => self.expected_cas = Some(number(token).ok_or(BAD_TOKEN)?),
            b'M' if token.len() != 1 => return Err(TextError::Client("incorrect length for M token")),
            b'M' => self.mode = Some(token[0]),
            b'J' => self.initial = number(token).ok_or(TextError::Client("invalid numeric initial value"))?,
            b'D' => self.delta = Some(number(token).ok_or(TextError::Client("invalid numeric delta value"))?),
            _ => {}
        }
        Ok(())
    }

    pub fn check_opaque(&self) -> Result<(), TextError> {
        let is_too_long = self.words.iter().any(|word| word[0] == b'O' && word.len() > MAX_OPAQUE);
        if is_too_long { Err(TextError::Client("opaque token too long")) } else { Ok(()) }
    }

    pub fn has(&self, letter: u8) -> bool {
        self.letters >> letter & 1 == 1
    }
}

pub fn parse_ttl_rule(flag: &[u8]) -> Option<TtlRule> {
    match flag {
        [b'T', token @ ..] => Exptime::parse(token).map(TtlRule::Set),
        [b'N', token @ ..] => Exptime::parse(token).map(TtlRule::Vivify),
        [b'R', token @ ..] => Exptime::parse(token).map(TtlRule::RecacheBefore),
        _ => None,
    }
}
