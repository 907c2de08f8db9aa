//! Unsigned integers in as few bytes as they need: seven bits a byte, lowest first.

use super::Short;

#[inline]
pub fn encode(number: u64) -> Short<10> {
    let mut encoded = Short::EMPTY;
    emit(number, |byte| encoded.push(&[byte]));
    encoded
}

#[inline]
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
