//! Unsigned integers in as few bytes as they need: seven bits a byte, lowest first.

use super::InlineBytes;

pub const MAX_LEN: usize = 10;

#[inline]
pub fn encode(number: u64) -> InlineBytes<MAX_LEN> {
    let mut encoded = InlineBytes::new();
    emit(number, |byte| encoded.push(byte));
    encoded
}

/// The length of what `encode` returns.
#[inline]
pub fn size(number: u64) -> usize {
    if number < 0x80 { 1 } else { number.ilog2() as usize / 7 + 1 }
}

#[inline(always)]
pub fn emit(mut number: u64, mut put: impl FnMut(u8)) {
    while number >= 0x80 {
        put(number as u8 | 0x80);
        number >>= 7;
    }
    put(number as u8);
}

/// Takes a number off the front of `input`.
#[inline]
pub fn take(input: &mut &[u8]) -> Option<u64> {
    let mut byte = *input.split_off_first()?;
    let (mut number, mut shift) = (u64::from(byte & 0x7f), 7);
    while byte >= 0x80 {
        byte = *input.split_off_first()?;
        number |= u64::from(byte & 0x7f).checked_shl(shift)?;
        shift += 7;
    }
    Some(number)
}

/// Takes a length, and then that many bytes, off the front of `input`.
#[inline]
pub fn take_bytes<'a>(input: &mut &'a [u8]) -> Option<&'a [u8]> {
    let len = usize::try_from(take(input)?).ok()?;
    input.split_off(..len)
}
