//! Converts numbers as C does, since scripts depend on getting the same results as in Redis.

/// Casts as C does on x86: the fraction is dropped, and a number out of range becomes `i64::MIN`.
pub fn truncate(number: f64) -> i64 {
    if number.abs() < -(i64::MIN as f64) { number as i64 } else { i64::MIN }
}

/// Like `strtod`, without hexadecimal fractions. Returns the number that `text` starts with, and its length.
pub fn parse_prefix(text: &[u8]) -> Option<(f64, usize)> {
    let has = |at: usize, any: &[u8]| text.get(at).is_some_and(|byte| any.contains(byte));
    let has_word = |at: usize, word: &[u8]| text.get(at..at + word.len()).is_some_and(|x| x.eq_ignore_ascii_case(word));
    let skip = |at: usize, class: fn(&u8) -> bool| at + text[at..].iter().take_while(|byte| class(byte)).count();
    let start = usize::from(has(0, b"+-"));
    if has_word(start, b"0x") && text.get(start + 2).is_some_and(u8::is_ascii_hexdigit) {
        let end = skip(start + 2, u8::is_ascii_hexdigit);
        let digits = text[start + 2..end].iter().filter_map(|&digit| char::from(digit).to_digit(16));
        let size = digits.fold(0.0, |sum, digit| sum * 16.0 + f64::from(digit));
        return Some((if has(0, b"-") { -size } else { size }, end));
    }
    let mut end = skip(start, u8::is_ascii_digit);
    if has(end, b".") {
        end = skip(end + 1, u8::is_ascii_digit);
    }
    let power = end + 1 + usize::from(has(end + 1, b"+-"));
    if has(end, b"eE") && text.get(power).is_some_and(u8::is_ascii_digit) {
        end = skip(power, u8::is_ascii_digit);
    }
    if let Some(word) = ["infinity", "inf", "nan"].iter().find(|word| has_word(start, word.as_bytes())) {
        end = start + word.len();
    }
    Some((str::from_utf8(&text[..end]).ok()?.parse().ok()?, end))
}
