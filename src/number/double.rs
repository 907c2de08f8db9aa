//! Doubles as text, as Redis reads and writes them through C's `strtod` and `%.17g`.

use std::io::Write;

use super::{InlineBytes, decimal};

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

/// Prints seventeen significant digits, without trailing zeros.
#[inline]
pub fn format(number: f64) -> Text {
    format_rounded(number, DIGITS)
}

/// As [`format`], with a `precision` of one to seventeen digits.
#[inline]
pub fn format_rounded(number: f64, precision: usize) -> Text {
    let mut text = Text::new();
    if number.is_sign_negative() && !number.is_nan() {
        text.push(b'-');
    }
    match number.abs() {
        size if size.is_nan() => text.extend_from_slice(b"nan"),
        f64::INFINITY => text.extend_from_slice(b"inf"),
        size if size < 10u64.pow(precision as u32) as f64 && size as u64 as f64 == size => {
            let digits = decimal::write(size as u64, text.grab_spare_slice_mut());
            text.set_len(text.len() + digits);
        }
        size => push_general(&mut text, size, precision),
    }
    text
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
            assert_eq!(str::from_utf8(&format(parse(text.as_bytes()).unwrap())), Ok(text));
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
