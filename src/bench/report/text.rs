//! Measures and wraps a chart's text. An SVG file is shown in the viewer's own font, so widths are upper estimates.

pub const FONT: &str = "sans-serif";

/// plotters takes a text size as the height of a line, which is this many times the font's size.
const LINE_HEIGHT: f64 = 1.24;

/// Estimates a width in pixels that is enough for DejaVu Sans and Verdana, the widest common `sans-serif` fonts.
pub fn width(text: &str, size: i32) -> i32 {
    let ems = |character| match character {
        'f' | 'i' | 'j' | 'l' | 'r' | 't' | ' ' | '.' | ',' | ':' | '/' | '-' => 0.46,
        'm' | 'w' => 1.0,
        'a'..='z' | '0'..='9' => 0.64,
        _ => 1.0,
    };
    (text.chars().map(ems).sum::<f64>() * f64::from(size) / LINE_HEIGHT).ceil() as i32
}

/// Breaks text into lines of at most `max_width` pixels, at spaces where it can.
pub fn wrap(text: &str, size: i32, max_width: i32) -> Vec<String> {
    let (mut lines, mut line) = (Vec::new(), String::new());
    for character in text.chars() {
        line.push(character);
        if width(&line, size) > max_width {
            let space = line.rfind(' ').filter(|&space| space > line.len() / 2);
            let rest = line.split_off(space.unwrap_or(line.len() - character.len_utf8()));
            lines.push(std::mem::replace(&mut line, rest.trim_start().to_owned()));
        }
    }
    lines.push(line);
    lines
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_is_broken_at_a_space_or_else_anywhere() {
        let max_width = width("0123456789", 16);
        assert_eq!(wrap("0123456789", 16, max_width), ["0123456789"]);
        assert_eq!(wrap("0123456 89012", 16, max_width), ["0123456", "89012"]);
        assert_eq!(wrap("012345678901234567890", 16, max_width), ["0123456789", "0123456789", "0"]);
    }
}
