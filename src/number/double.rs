//! Doubles as text, as Redis reads them through C's `strtod`, and as it and its Lua libraries write them.

use std::io::Write;

use super::{InlineBytes, decimal, grisu};

const DIGITS: usize = 17;

/// Rejects NaN, spaces, and numbers so large or small that they round to infinity or zero.
#[inline]
pub fn parse(text: &[u8]) -> Option<f64> {
    let number = parse_rounding(text)?;
    let out_of_range = || {
        let exponent_mark = if hexadecimal(text).is_some() { b'p' } else { b'e' };
        let mut digits = text.iter().map(u8::to_ascii_lowercase).take_while(|&byte| byte != exponent_mark);
        !text.last().is_some_and(u8::is_ascii_alphabetic) && digits.any(|byte| byte.is_ascii_hexdigit() && byte != b'0')
    };
    (!((number == 0.0 || number.is_infinite()) && out_of_range())).then_some(number)
}

/// Parses the bound of a range as Redis does: any number but NaN, with leading spaces allowed. Empty text is zero.
pub fn parse_bound(text: &[u8]) -> Option<f64> {
    if text.is_empty() { Some(0.0) } else { parse_rounding(text.trim_ascii_start()) }
}

#[inline]
fn parse_rounding(text: &[u8]) -> Option<f64> {
    if let Some(whole) = decimal::parse_canonical(text) {
        return Some(whole as f64);
    }
    str::from_utf8(text).ok()?.parse().ok().or_else(|| hexadecimal(text)).filter(|number| !number.is_nan())
}

/// Parses a hexadecimal float such as `-0x1.8p3`.
fn hexadecimal(text: &[u8]) -> Option<f64> {
    let (sign, [b'0', b'x' | b'X', rest @ ..]) = (match text {
        [b'-', rest @ ..] => (-1.0, rest),
        [b'+', rest @ ..] | rest => (1.0, rest),
    }) else {
        return None;
    };
    let rest = str::from_utf8(rest).ok()?;
    let (digits, exponent) = rest.split_once(['p', 'P']).unwrap_or((rest, "0"));
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    let push = |sum: f64, digit: char| Some(sum * 16.0 + f64::from(digit.to_digit(16)?));
    let mantissa = whole.chars().chain(fraction.chars()).try_fold(0.0, push)?;
    let exponent = f64::from(exponent.parse::<i32>().ok()?) - 4.0 * fraction.len() as f64;
    (whole.len() + fraction.len() > 0).then(|| sign * mantissa * exponent.exp2())
}

pub type Text = InlineBytes<32>;

/// Prints a number as Redis's replies do: with few digits, from which it reads back the same.
#[inline]
pub fn format(number: f64) -> Text {
    /// Whole numbers up to this are written with all their digits.
    const MAX_WHOLE: f64 = (1u64 << 62) as f64;
    format_with(number, |size| size <= MAX_WHOLE, push_short)
}

/// Prints as C's `%.*g` does, with a `precision` of one to seventeen digits.
#[inline]
pub fn format_rounded(number: f64, precision: usize) -> Text {
    let is_exact = |size| size < 10u64.pow(precision as u32) as f64;
    format_with(number, is_exact, |text, size| push_general(text, size, precision))
}

/// `push` writes a positive finite number, unless that is whole and `is_exact` allows all its digits.
#[inline]
fn format_with(number: f64, is_exact: impl Fn(f64) -> bool, push: impl Fn(&mut Text, f64)) -> Text {
    let mut text = Text::new();
    if number.is_sign_negative() && !number.is_nan() {
        text.push(b'-');
    }
    match number.abs() {
        size if size.is_nan() => text.extend_from_slice(b"nan"),
        f64::INFINITY => text.extend_from_slice(b"inf"),
        size if is_exact(size) && size as u64 as f64 == size => {
            let digits = decimal::write(size as u64, text.grab_spare_slice_mut());
            text.set_len(text.len() + digits);
        }
        size => push(&mut text, size),
    }
    text
}

/// Redis chooses between the plain and the scientific form by how many zeros or decimals the plain one would need.
fn push_short(text: &mut Text, size: f64) {
    let ((digits, tens), mut buffer) = (grisu::digits_of(size), itoa::Buffer::new());
    let digits = buffer.format(digits);
    let exponent = tens + digits.len() as i32 - 1;
    match tens {
        0..=7 => print(text, format_args!("{digits}{:0<1$}", "", tens as usize)),
        ..0 if tens > -7 || exponent.abs() < 4 => match usize::try_from(exponent) {
            Ok(exponent) => push_decimal(text, digits.as_bytes(), exponent + 1),
            Err(_) => print(text, format_args!("0.{digits:0>0$}", tens.unsigned_abs() as usize)),
        },
        _ => {
            push_decimal(text, digits.as_bytes(), 1);
            print(text, format_args!("e{exponent:+}"));
        }
    }
}

fn push_general(text: &mut Text, size: f64, precision: usize) {
    let mut scientific = Text::new();
    print(&mut scientific, format_args!("{size:.*e}", precision - 1));
    let end = precision + usize::from(precision > 1);
    let exponent = decimal::parse_canonical(&scientific[end + 1..]).expect("an exponent follows the digits");
    // The four leading zeros are for numbers below one, down to 0.0001.
    let mut digits = [b'0'; 4 + DIGITS];
    digits[4] = scientific[0];
    digits[5..4 + precision].copy_from_slice(&scientific[2.min(end)..end]);
    match exponent {
        -4..0 => push_decimal(text, &digits[(4 + exponent) as usize..], 1),
        0.. if exponent < precision as i64 => push_decimal(text, &digits[4..], exponent as usize + 1),
        _ => {
            push_decimal(text, &digits[4..], 1);
            print(text, format_args!("e{exponent:+03}"));
        }
    }
}

fn print(text: &mut Text, arguments: std::fmt::Arguments) {
    let (capacity, mut room) = (text.capacity(), text.grab_spare_slice_mut());
    room.write_fmt(arguments).expect("no double is that long");
    let len = capacity - room.len();
    text.set_len(len);
}

/// Writes `digits` with a point after the first `whole` of them, and no zeros at the end of the fraction.
fn push_decimal(text: &mut Text, digits: &[u8], whole: usize) {
    let end = digits.iter().rposition(|&digit| digit != b'0').map_or(0, |last| last + 1);
    text.extend_from_slice(&digits[..whole]);
    if end > whole {
        text.push(b'.');
        text.extend_from_slice(&digits[whole..end]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn doubles_are_written_as_redis_writes_them() {
        let texts = "0 -0 0.1 -1.5 0.00001 1.5e-7 0.001234567891 1.234567891e-4 1.23456789012345e+4 1e+21 5e-324 -inf \
            4611686018427387904 4611686018427389000 123456789012345690000000 1.7976931348623157e+308";
        for text in texts.split(' ') {
            assert_eq!(str::from_utf8(&format(parse(text.as_bytes()).unwrap())), Ok(text));
        }
    }

    #[test]
    fn every_double_reads_back_the_same() {
        let mut random = fastrand::Rng::with_seed(1);
        let powers_of_two = (0..2047).map(|exponent| exponent << 52).chain((0..52).map(|bit| 1 << bit));
        for bits in powers_of_two.chain((0..20_000).map(|_| random.u64(..f64::INFINITY.to_bits()))) {
            assert_eq!(parse(&format(f64::from_bits(bits))).map(f64::to_bits), Some(bits));
        }
    }

    #[test]
    fn doubles_are_written_as_printf_writes_them() {
        for text in [
            "0",
            "-0",
            "-12",
            "1.5",
            "0.10000000000000001",
            "0.000244140625",
            "1.0000000000000001e-05",
            "10000000000000000",
            "1e+17",
            "-1.7976931348623157e+308",
            "4.9406564584124654e-324",
            "-inf",
        ] {
            assert_eq!(str::from_utf8(&format_rounded(parse(text.as_bytes()).unwrap(), DIGITS)), Ok(text));
        }
    }

    #[test]
    fn only_bounds_may_be_empty_padded_or_out_of_range() {
        for (text, number) in
            [("+.5", 0.5), ("1.", 1.0), ("0e9", 0.0), ("-0X1.8p3", -12.0), ("Infinity", f64::INFINITY)]
        {
            assert_eq!(parse(text.as_bytes()), Some(number));
        }
        for (text, bound) in [("", 0.0), (" 1", 1.0), ("1e400", f64::INFINITY), ("1e-400", 0.0)] {
            assert_eq!((parse(text.as_bytes()), parse_bound(text.as_bytes())), (None, Some(bound)));
        }
        for text in ["nan", "1 ", " ", "0x", "1e", "--1"] {
            assert_eq!((parse(text.as_bytes()), parse_bound(text.as_bytes())), (None, None));
        }
    }
}
