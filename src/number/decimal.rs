//! Whole numbers in decimal, as the protocols write them.

use super::InlineBytes;

/// The longest decimal form of a 64-bit number.
pub const MAX_DIGITS: usize = 20;

/// Accepts one or more digits and nothing else. Leading zeros are allowed.
#[inline]
pub fn parse_unsigned(digits: &[u8]) -> Option<u64> {
    let push = |number: u64, byte: &u8| number.checked_mul(10)?.checked_add(u64::from(char::from(*byte).to_digit(10)?));
    digits.iter().try_fold(0, push).filter(|_| !digits.is_empty())
}

/// Accepts a number only as it would be printed, as Redis does: no `+`, spaces, leading zeros or `-0`.
#[inline]
pub fn parse_canonical(text: &[u8]) -> Option<i64> {
    match text {
        b"0" => Some(0),
        [b'1'..=b'9', ..] => parse_unsigned(text)?.try_into().ok(),
        [b'-', digits @ ..] if digits.first() != Some(&b'0') => 0i64.checked_sub_unsigned(parse_unsigned(digits)?),
        _ => None,
    }
}

pub type Text = InlineBytes<MAX_DIGITS>;

pub fn text(number: u64) -> Text {
    let mut digits = [0; MAX_DIGITS];
    let len = write(number, &mut digits);
    Text::from_array_len(digits, len)
}

/// Writes `number` at the start of `room` and returns how many bytes that took.
#[inline(always)]
pub fn write(number: u64, room: &mut [u8]) -> usize {
    match (u8::try_from(number), room) {
        (Ok(number @ ..10), [only, ..]) => {
            *only = b'0' + number;
            1
        }
        (Ok(number @ ..100), [tens, ones, ..]) => {
            (*tens, *ones) = (b'0' + number / 10, b'0' + number % 10);
            2
        }
        (_, room) => write_long(number, room),
    }
}

#[inline(never)]
fn write_long(number: u64, room: &mut [u8]) -> usize {
    let len = number.checked_ilog10().unwrap_or(0) as usize + 1;
    let mut rest = number;
    for digit in room[..len].iter_mut().rev() {
        (*digit, rest) = (b'0' + (rest % 10) as u8, rest / 10);
    }
    len
}
