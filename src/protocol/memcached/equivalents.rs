//! What each memcached request amounts to in Redis's terms, for ACL rules. A malformed one does nothing.

use super::meta_flags::{MetaFlags, decode_key};
use super::operations::{Direction, Mode};
use super::text_parser::{AdminVerb, Line, LineKind, MetaVerb, Verb};
use super::{admin, statistics};
use crate::protocol::permissions::{Equivalent, Visit};
use crate::protocol::request::Request;

pub fn of_store(mode: Mode) -> Equivalent {
    match mode {
        Mode::Set | Mode::Add | Mode::New | Mode::Replace => Equivalent::SET,
        Mode::Append | Mode::Prepend => Equivalent::APPEND,
    }
}

pub fn of_arithmetic(direction: Direction) -> Equivalent {
    match direction {
        Direction::Incr => Equivalent::INCREMENT,
        Direction::Decr => Equivalent::DECREMENT,
    }
}

pub fn of_stats(group: &[u8]) -> Equivalent {
    match group {
        b"" | b"items" | b"slabs" | b"sizes" => Equivalent::STATISTICS,
        b"conns" => Equivalent::LIST_CLIENTS,
        // This shows how the names of keys start.
        b"detail dump" => Equivalent::SCAN_KEYS,
        b"detail on" | b"detail off" => Equivalent::CHANGE_SETTINGS,
        b"settings" => Equivalent::SHOW_SETTINGS,
        statistics::RESET => Equivalent::RESET_STATISTICS,
        _ => Equivalent::UNKNOWN,
    }
}

pub fn of_text(request: &Request, visit: &mut Visit) {
    let Line { verb, words, .. } = match LineKind::of(request) {
        LineKind::FastGet => return visit(Equivalent::GET, request.words[0]),
        LineKind::FastSet | LineKind::QuietFastSet => return visit(Equivalent::SET, request.words[0]),
        LineKind::Command => Line::of(request),
        LineKind::Unknown | LineKind::TooManyKeys | LineKind::LineTooLong => return,
    };
    match verb {
        Verb::Get { .. } => words[1..].iter().for_each(|key| visit(Equivalent::GET, key)),
        Verb::GetAndTouch { .. } => words[2..].iter().for_each(|key| visit(Equivalent::GET_AND_TOUCH, key)),
        Verb::Store(mode) => visit(of_store(mode), words[1]),
        Verb::Cas => visit(Equivalent::SET, words[1]),
        Verb::Delete => visit(Equivalent::DELETE, words[1]),
        Verb::IncrDecr(direction) => visit(of_arithmetic(direction), words[1]),
        Verb::Touch => visit(Equivalent::TOUCH, words[1]),
        Verb::Flush => visit(Equivalent::FLUSH, b""),
        Verb::Stats | Verb::Admin(_) if admin::is_dump(words) => visit(Equivalent::SCAN_KEYS, b""),
        Verb::Stats => match words[1..] {
            [b"detail", action, ..] => visit(of_stats(&[b"detail ", action].concat()), b""),
            _ => visit(of_stats(words.get(1).copied().unwrap_or_default()), b""),
        },
        Verb::Admin(AdminVerb::Watch) => visit(Equivalent::WATCH_REQUESTS, b""),
        Verb::Admin(AdminVerb::Crawler | AdminVerb::Lru | AdminVerb::Slabs | AdminVerb::MemoryLimit) => {
            visit(Equivalent::CHANGE_SETTINGS, b"");
        }
        Verb::Shutdown => visit(Equivalent::SHUTDOWN, b""),
        Verb::Version | Verb::Verbosity | Verb::Quit => {}
        Verb::Meta(verb) => of_meta(verb, words, visit),
    }
}

fn of_meta(verb: MetaVerb, words: &[&[u8]], visit: &mut Visit) {
    let (Some(raw_key), first_flag) = (words.get(1), if verb == MetaVerb::Set { 3 } else { 2 }) else { return };
    let flag_words = words.get(first_flag..).unwrap_or_default();
    if verb == MetaVerb::Debug {
        let decoded = flag_words.first().filter(|flag| **flag == b"b").and_then(|_| decode_key(raw_key));
        return visit(Equivalent::INSPECT, decoded.as_deref().unwrap_or(raw_key));
    }
    let Ok(flags) = MetaFlags::parse(raw_key, flag_words) else { return };
    let equivalent = match (verb, flags.mode) {
        (MetaVerb::Get, _) if flags.has(b'T') => Equivalent::GET_AND_TOUCH,
        (MetaVerb::Get, _) => Equivalent::GET,
        (MetaVerb::Set, Some(b'A' | b'P')) => Equivalent::APPEND,
        (MetaVerb::Set, _) => Equivalent::SET,
        (MetaVerb::Delete, _) => Equivalent::DELETE,
        (MetaVerb::Arithmetic, Some(b'D' | b'-')) => Equivalent::DECREMENT,
        (MetaVerb::Arithmetic, _) => Equivalent::INCREMENT,
        (MetaVerb::Debug | MetaVerb::Noop, _) => return,
    };
    visit(equivalent, &flags.key);
    // Creating an item replaces any collection at its key.
    if flags.has(b'N') && matches!(verb, MetaVerb::Get | MetaVerb::Arithmetic) {
        visit(Equivalent::SET, &flags.key);
    }
    if flags.has(b'T') && (verb == MetaVerb::Arithmetic || verb == MetaVerb::Delete && flags.has(b'I')) {
        visit(Equivalent::TOUCH, &flags.key);
    }
}
