//! Small rules for hand-written text: what is blank, what starts a comment, and when two names are the same.

use std::path::Path;

const COMMENT_MARKS: [&str; 3] = ["#", ";", "//"];

/// Spaces of any kind, and the invisible characters that pasting text or joining files leaves behind.
pub fn is_blank(character: char) -> bool {
    character.is_whitespace() || matches!(character, '\u{feff}' | '\u{200b}' | '\u{1a}')
}

/// The file's name in lower case, which may show which server the file was written for.
pub fn file_name(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().to_lowercase()
}

pub fn starts_like_comment(text: impl AsRef<[u8]>) -> bool {
    COMMENT_MARKS.iter().any(|mark| text.as_ref().starts_with(mark.as_bytes()))
}

pub fn normalized(name: &str) -> String {
    name.trim_matches(is_blank).to_lowercase().replace('_', "-")
}

/// Whether two names differ only in letter case, surrounding spaces, or `_` for `-`.
pub fn same_name(one: &str, other: &str) -> bool {
    normalized(one) == normalized(other)
}

/// The known name that is most like a mistyped one.
pub fn nearest<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let name: String = normalized(name).chars().take(100).collect();
    let scored = known.into_iter().map(|known| (strsim::jaro_winkler(&name, &normalized(known)), known));
    scored.max_by(|one, other| one.0.total_cmp(&other.0)).map(|(_, known)| known)
}
