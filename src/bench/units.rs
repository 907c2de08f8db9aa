//! Formats numbers and messages for people to read.

/// Formats a count with commas between the thousands.
pub fn count(number: u64) -> String {
    indicatif::HumanCount(number).to_string()
}

/// Rounds to three significant digits or to a whole number, whichever is more precise.
pub fn rounded(number: f64) -> String {
    match number {
        ..10.0 => format!("{number:.2}"),
        ..100.0 => format!("{number:.1}"),
        _ => count(number.round() as u64),
    }
}

/// Ends a message with a full stop, unless it is a question.
pub fn sentence(message: &str) -> String {
    format!("{message}{}", if message.ends_with('?') { "" } else { "." })
}
