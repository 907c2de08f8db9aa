//! Parses a config line as Redis does. Only lines that Redis would refuse go on to Larder's looser syntax.

use super::names::{is_for_replication, is_ignored, is_list, names};
use crate::config::settings::Setting;
use crate::config::text::{is_blank, starts_like_comment};
use crate::quoting;

/// The settings that Larder shares with Redis or Valkey, not counting those of replication or without effect.
const SHARED: &str = "\
    acl-pubsub-default aclfile acllog-max-len bind busy-reply-threshold daemonize disable-thp include log-format \
    logfile loglevel maxclients maxmemory maxmemory-policy notify-keyspace-events pidfile port protected-mode \
    requirepass slowlog-log-slower-than slowlog-max-len tcp-keepalive timeout tls-auth-clients tls-ca-cert-file \
    tls-cert-file tls-key-file tls-port unixsocket unixsocketgroup unixsocketperm user";

/// Settings that name a file which Redis creates, so that Redis accepts any name.
const NEW_FILES: [&str; 6] = ["appenddirname", "appendfilename", "dbfilename", "logfile", "pidfile", "unixsocket"];

/// Whether Redis or Valkey has a setting of this name, which is in lower case.
pub fn has_setting(name: &str) -> bool {
    let setting = Setting::named(name);
    let name = setting.map_or(name, |setting| setting.name);
    setting.is_some_and(|setting| !setting.has_effect() || is_for_replication(setting))
        || SHARED.split(' ').chain(names()).any(|known| known == name)
}

/// Returns the name and the value if Redis would accept the line. Unlike in Redis, a comment may follow.
pub fn read_line(line: &[u8]) -> Option<(String, Vec<u8>)> {
    let words = quoting::split_until(line, |words, rest| {
        words.len() > 1 && starts_like_comment(rest) && !is_hash(&words[0], rest)
    })?;
    let (name, values) = words.split_first()?;
    let name = str::from_utf8(name).ok()?.to_ascii_lowercase();
    // `requirepass # none #yet` and `requirepass = #x` have no value, and adding a comment must not give them one.
    let has_comment = quoting::split(line).as_ref() != Some(&words);
    let is_mark = |word: &[u8]| word == b"=" || starts_like_comment(word);
    let is_ambiguous = has_comment && values.first().is_some_and(|word| is_mark(word)) && !is_quoted(line);
    let fits = has_setting(&name) && !is_ambiguous && values.iter().all(|word| could_be_value(&name, word));
    let value = value_of(&name, values).filter(|_| fits)?;
    Some((name, value))
}

/// Combines a setting's words into its value. Returns `None` if there are too many or too few.
pub fn value_of(name: &str, words: &[Vec<u8>]) -> Option<Vec<u8>> {
    match words {
        // A rule may have spaces or quotes in it, so the words are quoted again.
        [_, _, ..] if name == "user" => Some(join(&Vec::from_iter(words.iter().map(|word| quoted(word))))),
        [word] if name == "user" && word.trim_ascii().contains(&b' ') => Some(word.clone()),
        // Redis splits a list that is given as one word.
        [word] if is_list(name) && !word.is_empty() => Some(join(&quoting::split(word)?)),
        [word] => Some(word.clone()),
        [] if !matches!(name, "save" | "sentinel") => None,
        _ => is_list(name).then(|| join(words)),
    }
}

/// An empty list becomes a space, to tell a bare `save` from `save ""`. Only the latter cancels earlier schedules.
fn join(words: &[Vec<u8>]) -> Vec<u8> {
    if words.is_empty() { b" ".into() } else { words.join(&b' ') }
}

fn quoted(word: &[u8]) -> Vec<u8> {
    let escaped = word.iter().map(|byte| format!("\\x{byte:02x}"));
    format!("\"{}\"", String::from_iter(escaped)).into()
}

/// In a `user` line, a `#` before many hexadecimal digits is the hash of a password and no comment. One that is cut
/// short must be refused, since as a comment it would hide the rules after it.
fn is_hash(name: &[u8], text: &[u8]) -> bool {
    let digits = text.strip_prefix(b"#").unwrap_or_default().iter().take_while(|byte| byte.is_ascii_hexdigit());
    name.eq_ignore_ascii_case(b"user") && digits.count() >= 16
}

/// Whether the line's second word starts with a quote.
fn is_quoted(line: &[u8]) -> bool {
    matches!(quoting::take_word(quoting::skip_spaces(line), &mut Vec::new()), Some([b'"' | b'\'', ..]))
}

/// False for a word that Redis would refuse and that Larder's syntax may make sense of, as in `port =6379`.
fn could_be_value(name: &str, word: &[u8]) -> bool {
    let is_credential = Setting::named(name).is_some_and(|setting| setting.is_secret || setting.name == "masteruser");
    let is_rule = name == "user" && matches!(word, [b'>' | b'<' | b'~' | b'%' | b'&' | b'(', ..]);
    if is_credential || is_rule || is_ignored(name) || is_hash(name.as_bytes(), word) {
        return true;
    }
    let Ok(word) = str::from_utf8(word) else { return false };
    if NEW_FILES.contains(&name) && !word.contains('/') {
        return true;
    }
    !word.starts_with(['=', '#', ';'])
        && !word.contains(|letter: char| is_blank(letter) && !letter.is_ascii_whitespace())
}
