//! Redis's quotes and escapes, which inline commands and settings files share.

/// Copies up to the closing `quote`, and returns what follows it. Within single quotes the only escape is `\'`.
pub fn unquote<'a>(quote: u8, mut text: &'a [u8], word: &mut Vec<u8>) -> Option<&'a [u8]> {
    let hex = |digit: u8| char::from(digit).to_digit(16).map(|value| value as u8);
    loop {
        let (byte, len) = match (quote, text) {
            (_, [first, rest @ ..]) if *first == quote => return Some(rest),
            (b'"', &[b'\\', b'x', high, low, ..]) if high.is_ascii_hexdigit() && low.is_ascii_hexdigit() => {
                (hex(high)? << 4 | hex(low)?, 4)
            }
            (b'"', &[b'\\', letter, ..]) => {
                (b"nrtba".iter().position(|&known| known == letter).map_or(letter, |at| b"\n\r\t\x08\x07"[at]), 2)
            }
            (b'\'', [b'\\', b'\'', ..]) => (b'\'', 2),
            _ => (*text.first()?, 1),
        };
        word.push(byte);
        text = &text[len..];
    }
}
