//! The text commands for operators: `lru_crawler`, `lru`, `slabs`, `cache_memlimit`, `watch` and `stats cachedump`.
//!
//! Larder has neither slabs nor memcached's LRU, so the commands that tune those are checked and have no effect.

use super::key_dump::{CLASS_LIMIT, Format, KeyDump, ONLY_CLASS};
use super::numbers::number;
use super::session::{Encoding, Session};
use super::text_parser::{AdminVerb, BAD_FORMAT, TextError, TextResult, UNKNOWN_COMMAND};
use crate::clients::channels::Subscriptions;
use crate::clients::{Feed, SessionQuota, Topic};
use crate::commands;
use crate::config::MIN_MEMORY;
use crate::error::Error;
use crate::instance::Context;
use crate::protocol::permissions::authorizer;

const MAX_WATCHERS: usize = 20;

/// The feeds of memcached in which Larder has nothing to show.
const EMPTY_FEEDS: [&[u8]; 5] = [b"rawcmds", b"sysevents", b"proxyreqs", b"proxyevents", b"proxyuser"];

const BAD_CLASS: TextError = TextError::line("BADCLASS invalid class id");

pub fn run(verb: AdminVerb, words: &[&[u8]], session: &mut Session, context: &mut Context) -> TextResult {
    match (verb, &words[1..]) {
        (AdminVerb::Crawler, [name @ (b"metadump" | b"mgdump"), classes]) => {
            let format = if *name == b"mgdump" { Format::Mgdump } else { Format::Metadump };
            session.dump = Some(crawler_dump(format, classes, context)?);
            return Ok(());
        }
        (AdminVerb::Crawler, arguments) => check_crawler(arguments)?,
        (AdminVerb::Lru, arguments) => check_lru(arguments)?,
        (AdminVerb::Slabs, arguments) => check_slabs(arguments)?,
        (AdminVerb::MemoryLimit, arguments) => set_memory_limit(arguments[0], context)?,
        (AdminVerb::Watch, feeds) => watch(feeds, session, context)?,
    }
    Ok(context.out.push(b"OK\r\n")?)
}

/// Whether the line asks for a list of keys.
pub fn is_dump(words: &[&[u8]]) -> bool {
    matches!(words, [b"lru_crawler", b"metadump" | b"mgdump", _] | [b"stats", b"cachedump", ..])
}

fn crawler_dump(format: Format, classes: &[u8], context: &Context) -> Result<KeyDump, TextError> {
    if !context.instance.settings().memcached_dumps {
        let is_metadump = format == Format::Metadump;
        return Err(TextError::line(if is_metadump {
            "ERROR metadump not allowed"
        } else {
            "ERROR key dump not allowed"
        }));
    }
    let has_items = classes == b"hash" || includes_items(classes)?;
    Ok(KeyDump::new(format, if has_items { usize::MAX } else { 0 }))
}

/// Whether `all` or a list of classes includes the one that has the items.
fn includes_items(classes: &[u8]) -> Result<bool, TextError> {
    if classes == b"all" {
        return Ok(true);
    }
    let words = classes.split(|&byte| byte == b',').filter(|word| !word.is_empty());
    let classes = words.map(|word| number(word).filter(|class| (1..CLASS_LIMIT).contains(class)));
    match classes.collect::<Option<Vec<u32>>>().ok_or(BAD_CLASS)? {
        classes if classes.is_empty() => Err(TextError::line("NOTSTARTED no items to crawl")),
        classes => Ok(classes.contains(&ONLY_CLASS)),
    }
}

/// Starts `stats cachedump <class> <limit>`, where a limit of zero means none.
pub fn cachedump(arguments: &[&[u8]], context: &Context) -> Result<KeyDump, TextError> {
    if !context.instance.settings().memcached_dumps {
        return Err(TextError::Client("stats cachedump not allowed"));
    }
    let [class, limit, ..] = arguments else { return Err(TextError::Client("bad command line")) };
    let max_lines = match (number::<u32>(class).ok_or(BAD_FORMAT)?, number::<u32>(limit).ok_or(BAD_FORMAT)?) {
        (CLASS_LIMIT.., _) => return Err(TextError::Client("Illegal slab id")),
        (ONLY_CLASS, 0) => usize::MAX,
        (ONLY_CLASS, limit) => limit as usize,
        _ => 0,
    };
    Ok(KeyDump::new(Format::Cachedump, max_lines))
}

fn check_crawler(arguments: &[&[u8]]) -> TextResult {
    match arguments {
        [b"enable" | b"disable"] => Ok(()),
        [b"crawl", classes] => includes_items(classes).map(drop),
        [b"tocrawl", count] => number::<u32>(count).map(drop).ok_or(BAD_FORMAT),
        [b"sleep", micros] => match number::<u32>(micros).ok_or(BAD_FORMAT)? {
            ..=1_000_000 => Ok(()),
            _ => Err(TextError::Client("sleep must be one second or less")),
        },
        _ => Err(UNKNOWN_COMMAND),
    }
}

fn fraction(word: &[u8]) -> Option<f64> {
    str::from_utf8(word).ok()?.parse().ok()
}

fn check_lru(arguments: &[&[u8]]) -> TextResult {
    match arguments {
        [b"mode", b"flat" | b"segmented", ..] => Ok(()),
        [b"temp_ttl", seconds, ..] if number::<i32>(seconds).is_some() => Ok(()),
        [b"tune", hot, warm, hot_age, warm_age, ..] => {
            let (hot, warm) = number::<u32>(hot).zip(number::<u32>(warm)).ok_or(UNKNOWN_COMMAND)?;
            let (hot_age, warm_age) = fraction(hot_age).zip(fraction(warm_age)).ok_or(UNKNOWN_COMMAND)?;
            if hot.saturating_add(warm) > 80 {
                Err(TextError::line("ERROR hot and warm pcts must not exceed 80"))
            } else if hot_age <= 0.0 || warm_age <= 0.0 {
                Err(TextError::line("ERROR hot/warm age factors must be greater than 0"))
            } else {
                Ok(())
            }
        }
        _ => Err(UNKNOWN_COMMAND),
    }
}

fn check_slabs(arguments: &[&[u8]]) -> TextResult {
    match arguments {
        [b"automove", b"ratio", ratio, ..] => fraction(ratio).map(drop).ok_or(UNKNOWN_COMMAND),
        [b"automove", mode, ..] => match number::<u32>(mode).ok_or(BAD_FORMAT)? {
            ..=2 => Ok(()),
            _ => Err(UNKNOWN_COMMAND),
        },
        [b"reassign", from, to] => {
            let (from, to) = number::<i32>(from).zip(number::<i32>(to)).ok_or(BAD_FORMAT)?;
            let is_class = |class| (0..CLASS_LIMIT as i32).contains(&class);
            Err(TextError::line(match (is_class(from), is_class(to)) {
                _ if from == to => "SAME src and dst class are identical",
                (true, true) => "NOSPARE source class has no spare pages",
                _ => "BADCLASS invalid src or dst class id",
            }))
        }
        _ => Err(UNKNOWN_COMMAND),
    }
}

fn set_memory_limit(megabytes: &[u8], context: &mut Context) -> TextResult {
    const LEAST_IN_MEMCACHED: usize = 8;
    let too_small = |least| format!("MEMLIMIT_TOO_SMALL cannot set maxbytes to less than {least}m");
    let failure = match number::<u32>(megabytes).ok_or(UNKNOWN_COMMAND)? as usize {
        ..LEAST_IN_MEMCACHED => too_small(LEAST_IN_MEMCACHED),
        megabytes if megabytes < MIN_MEMORY.0 >> 20 => too_small(MIN_MEMORY.0 >> 20),
        1_000_000_001.. => "MEMLIMIT_ADJUST_FAILED input value is megabytes not bytes".into(),
        megabytes => {
            let size = format!("{megabytes}mb");
            match commands::change_settings(
                context.instance,
                context.client,
                context.txn,
                &[[b"maxmemory", size.as_bytes()]],
            ) {
                // The reason follows the words that name `CONFIG SET` and the setting.
                Err(Error::Message(text)) => {
                    format!("MEMLIMIT_ADJUST_FAILED {}", text.split_once(" - ").map_or(&*text, |(_, reason)| reason))
                }
                outcome => return Ok(outcome?),
            }
        }
    };
    Err(TextError::Line(failure.into()))
}

fn watch(feeds: &[&[u8]], session: &mut Session, context: &mut Context) -> TextResult {
    let is_known = |name: &&[u8]| EMPTY_FEEDS.contains(name) || Feed::ALL.iter().any(|feed| feed.channel() == *name);
    if !context.instance.settings().memcached_watch {
        return Err(TextError::Client("watch commands not allowed"));
    } else if !feeds.iter().all(is_known) {
        return Err(UNKNOWN_COMMAND);
    } else if context.instance.watchers().count() >= MAX_WATCHERS {
        return Err(TextError::line("WATCHER_TOO_MANY log watcher limit reached"));
    }
    let feeds = if feeds.is_empty() { &[Feed::Fetchers.channel()] } else { feeds };
    let quota = SessionQuota::new(context.client, context.txn.budget());
    let mut subscriptions = Box::new(Subscriptions::new(context.instance.keyspace.channels(), quota));
    subscriptions.prepare(feeds)?;
    feeds.iter().for_each(|feed| subscriptions.add(Topic::Monitor, feed));
    authorizer(context.instance, context.client, context.txn.counters()).recheck_subscriptions(Topic::Monitor, feeds);
    (session.watched, session.encoding) = (Some(subscriptions), Some(Encoding::Ignored));
    Ok(())
}
