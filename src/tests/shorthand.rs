//! A shorthand for the nested RESP replies that tests expect.

/// Expands shorthand such as `[key {name :1} nil]` into RESP.
///
/// Brackets are arrays and braces RESP3 maps. `:1` is an integer, `nil` and `nils` are RESP2's null string and null
/// array, and `_` is RESP3's null. Any other word is a string.
pub fn resp(text: &str) -> String {
    let spaced =
        ['[', ']', '{', '}'].iter().fold(text.to_owned(), |text, mark| text.replace(*mark, &format!(" {mark} ")));
    items(&mut spaced.split_whitespace()).concat()
}

/// Expands the items up to the next closing bracket or brace.
fn items<'a>(words: &mut impl Iterator<Item = &'a str>) -> Vec<String> {
    let mut found = Vec::new();
    while let Some(word) = words.next().filter(|word| !matches!(*word, "]" | "}")) {
        found.push(match word {
            "[" | "{" => {
                let inner = items(words);
                let (kind, len) = if word == "[" { ('*', inner.len()) } else { ('%', inner.len() / 2) };
                format!("{kind}{len}\r\n{}", inner.concat())
            }
            "nil" => "$-1\r\n".into(),
            "nils" => "*-1\r\n".into(),
            _ if word == "_" || word.starts_with(':') => format!("{word}\r\n"),
            _ => super::harness::bulk(word),
        });
    }
    found
}
