//! The keys and the channels that a selector allows. A pattern that is too costly to match allows nothing.

use super::check::Rights;
use super::error::Fault;
use crate::glob::Matcher;

/// Spaces separate the rules of a user, and a zero byte would end them for Redis.
pub fn has_space(word: &[u8]) -> bool {
    word.iter().any(|byte| matches!(byte, 0 | b' ' | b'\t'..=b'\r'))
}

#[derive(Clone)]
pub enum KeyRules {
    All,
    Matching(Vec<(Box<[u8]>, Rights)>),
}

impl KeyRules {
    pub const NONE: KeyRules = KeyRules::Matching(Vec::new());

    /// Applies a rule such as `~cache:*` or `%R~cache:*`.
    pub fn add(&mut self, rule: &[u8]) -> Result<(), Fault> {
        let KeyRules::Matching(patterns) = self else { return Err(Fault::KeyAfterAll) };
        let (prefix, pattern) = memchr::memchr(b'~', rule).map_or((rule, &[][..]), |at| (&rule[..at], &rule[at + 1..]));
        let rights = match &prefix.to_ascii_uppercase()[..] {
            _ if has_space(pattern) => return Err(Fault::Syntax),
            b"%R" => Rights::READ,
            b"%W" => Rights::WRITE,
            b"" | b"%RW" | b"%WR" => Rights::all(),
            _ => return Err(Fault::Syntax),
        };
        match patterns.iter_mut().find(|(known, _)| **known == *pattern) {
            Some((_, known)) => *known |= rights,
            None => patterns.push((pattern.into(), rights)),
        }
        Ok(())
    }

    /// As in Redis, a single pattern has to give all the `needed` rights.
    pub fn allows(&self, key: &[u8], needed: Rights, matcher: &mut Matcher) -> bool {
        let KeyRules::Matching(patterns) = self else { return true };
        patterns.iter().any(|(pattern, rights)| rights.contains(needed) && matcher.matches(pattern, key) == Ok(true))
    }

    pub fn allows_reading_all(&self) -> bool {
        let KeyRules::Matching(patterns) = self else { return true };
        patterns.iter().any(|(pattern, rights)| **pattern == *b"*" && rights.contains(Rights::READ))
    }

    pub fn describe(&self) -> Vec<u8> {
        let KeyRules::Matching(patterns) = self else { return b"~*".into() };
        let rules = patterns.iter().zip(1..).map(|((pattern, rights), count)| {
            let prefix: &[u8] = match *rights {
                Rights::READ => b"%R~",
                Rights::WRITE => b"%W~",
                // No pattern may follow `~*`, so that spelling could not be read back.
                _ if **pattern == *b"*" && count < patterns.len() => b"%RW~",
                _ => b"~",
            };
            [prefix, pattern].concat()
        });
        Vec::from_iter(rules).join(&b' ')
    }
}

#[derive(Clone)]
pub enum ChannelRules {
    All,
    Matching(Vec<Box<[u8]>>),
}

impl ChannelRules {
    pub const NONE: ChannelRules = ChannelRules::Matching(Vec::new());

    pub fn add(&mut self, pattern: &[u8]) -> Result<(), Fault> {
        let ChannelRules::Matching(patterns) = self else { return Err(Fault::ChannelAfterAll) };
        if has_space(pattern) {
            return Err(Fault::Syntax);
        } else if !patterns.iter().any(|known| **known == *pattern) {
            patterns.push(pattern.into());
        }
        Ok(())
    }

    /// A client's own pattern is allowed only if it is one of these, letter for letter.
    pub fn allows(&self, name: &[u8], is_pattern: bool, matcher: &mut Matcher) -> bool {
        let ChannelRules::Matching(patterns) = self else { return true };
        patterns.iter().any(|own| if is_pattern { **own == *name } else { matcher.matches(own, name) == Ok(true) })
    }

    pub fn describe(&self) -> Vec<u8> {
        let ChannelRules::Matching(patterns) = self else { return b"&*".into() };
        Vec::from_iter(patterns.iter().map(|pattern| [b"&", &**pattern].concat())).join(&b' ')
    }
}
