//! Unsigned integers in as few bytes as they need: seven bits a byte, lowest first.

use std::ops::Deref;

const MAX_BYTES: usize = 10;

pub struct Encoded {
    bytes: [u8; MAX_BYTES],
    len: usize,
}

impl Deref for Encoded {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

#[inline]
pub fn encode(mut number: u64) -> Encoded {
    let mut encoded = Encoded { bytes: [0; MAX_BYTES], len: 1 };
    while number >= 0x80 {
        encoded.bytes[encoded.len - 1] = number as u8 | 0x80;
        encoded.len += 1;
        number >>= 7;
    }
    encoded.bytes[encoded.len - 1] = number as u8;
    encoded
}

#[inline]
pub fn push(mut number: u64, out: &mut Vec<u8>) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

/// Takes a number off the front of `input`.
#[inline]
pub fn take(input: &mut &[u8]) -> Option<u64> {
    let mut number = 0;
    for shift in (0..u64::BITS).step_by(7) {
        let byte = *input.split_off_first()?;
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(number);
        }
    }
    None
}

/// Takes a length, and then that many bytes, off the front of `input`.
#[inline]
pub fn take_bytes<'a>(input: &mut &'a [u8]) -> Option<&'a [u8]> {
    let len = usize::try_from(take(input)?).ok()?;
    input.split_off(..len)
}
