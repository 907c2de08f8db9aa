//! A selector: one set of commands, keys, channels and databases that may be used together.

use super::catalog::Catalog;
use super::check::{Denial, Needs, Reason, Rights};
use super::commands::CommandRules;
use super::error::Fault;
use super::patterns::{ChannelRules, KeyRules};
use crate::config::ChannelDefault;
use crate::glob::Matcher;

#[derive(Clone)]
pub struct Selector {
    commands: CommandRules,
    keys: KeyRules,
    channels: ChannelRules,
    /// In order. `None` allows all of them.
    databases: Option<Vec<usize>>,
}

impl Selector {
    pub fn new(channels: ChannelDefault) -> Selector {
        let channels = if channels == ChannelDefault::All { ChannelRules::All } else { ChannelRules::NONE };
        Selector { commands: CommandRules::default(), keys: KeyRules::NONE, channels, databases: None }
    }

    pub fn unrestricted() -> Selector {
        Selector { commands: CommandRules::all(), keys: KeyRules::All, channels: ChannelRules::All, databases: None }
    }

    pub fn is_unrestricted(&self) -> bool {
        let allows_all_names = matches!((&self.keys, &self.channels), (KeyRules::All, ChannelRules::All));
        allows_all_names && self.commands.allows_all() && self.databases.is_none()
    }

    pub fn apply(&mut self, rule: &[u8], catalog: &dyn Catalog) -> Result<(), Fault> {
        match &rule.to_ascii_lowercase()[..] {
            b"allkeys" | b"~*" => self.keys = KeyRules::All,
            b"resetkeys" => self.keys = KeyRules::NONE,
            b"allchannels" | b"&*" => self.channels = ChannelRules::All,
            b"resetchannels" => self.channels = ChannelRules::NONE,
            b"allcommands" => self.commands = CommandRules::all(),
            b"nocommands" => self.commands = CommandRules::default(),
            b"alldbs" => self.databases = None,
            b"resetdbs" => self.databases = Some(Vec::new()),
            [b'd', b'b', b'=', list @ ..] => self.databases = Some(parse_databases(list)?),
            [b'~' | b'%', ..] => self.keys.add(rule)?,
            [b'&', ..] => self.channels.add(&rule[1..])?,
            [b'+' | b'-', ..] => self.commands.apply(rule, catalog)?,
            _ => return Err(Fault::Syntax),
        }
        Ok(())
    }

    /// The first thing that is needed and not allowed, if there is any.
    pub fn denial(&self, needs: &Needs<impl Iterator<Item = (usize, Rights)> + Clone>) -> Option<Denial> {
        let (args, matcher) = (needs.args, &mut Matcher::exact());
        let denied = |reason, at: Option<usize>| at.map(|at| Denial { reason, at });
        denied(Reason::Database, self.denied_database(needs))
            .or_else(|| denied(Reason::Command, needs.row.filter(|&row| !self.commands.allows(row, args)).and(Some(0))))
            .or_else(|| {
                let key = needs.keys.clone().find(|&(at, rights)| !self.keys.allows(args[at], rights, matcher));
                denied(Reason::Key, key.map(|(at, _)| at))
            })
            .or_else(|| {
                let is_denied = |&at: &usize| !self.channels.allows(args[at], needs.are_channels_patterns, matcher);
                denied(Reason::Channel, needs.channels.clone().find(is_denied))
            })
    }

    fn denied_database<K>(&self, needs: &Needs<K>) -> Option<usize> {
        let allowed = self.databases.as_ref()?;
        let denied = needs.databases.iter().find(|(_, number)| allowed.binary_search(number).is_err());
        denied.map(|&(at, _)| at).or(needs.uses_all_databases.then_some(0))
    }

    pub fn allows_reading_all_keys(&self) -> bool {
        self.keys.allows_reading_all()
    }

    pub fn allows_channel(&self, name: &[u8], is_pattern: bool) -> bool {
        self.channels.allows(name, is_pattern, &mut Matcher::exact())
    }

    /// The fields of `ACL GETUSER`. Redis has no rules on databases, so that field is there only if they are limited.
    pub fn fields(&self) -> Vec<(&'static str, Vec<u8>)> {
        let fields = [
            ("commands", self.commands.describe()),
            ("keys", self.keys.describe()),
            ("channels", self.channels.describe()),
        ];
        fields.into_iter().chain(self.databases.as_deref().map(|list| ("databases", database_rule(list)))).collect()
    }

    /// Rules that give the same selector, whatever `acl-pubsub-default` is.
    pub fn describe(&self) -> Vec<u8> {
        let reset_channels = if matches!(self.channels, ChannelRules::All) { "" } else { "resetchannels" };
        let databases = match self.databases.as_deref() {
            None => Vec::new(),
            Some([]) => b"resetdbs".into(),
            Some(list) => database_rule(list),
        };
        let parts = [
            self.keys.describe(),
            reset_channels.into(),
            self.channels.describe(),
            databases,
            self.commands.describe(),
        ];
        Vec::from_iter(parts.into_iter().filter(|part| !part.is_empty())).join(&b' ')
    }
}

fn parse_databases(list: &[u8]) -> Result<Vec<usize>, Fault> {
    let parse = |digits| {
        let number: i64 = str::from_utf8(digits).ok().and_then(|text| text.parse().ok()).ok_or(Fault::Syntax)?;
        i32::try_from(number).ok().and_then(|number| usize::try_from(number).ok()).ok_or(Fault::DatabaseOutOfRange)
    };
    let mut numbers = list.split(|&byte| byte == b',').map(parse).collect::<Result<Vec<_>, _>>()?;
    numbers.sort_unstable();
    numbers.dedup();
    numbers.shrink_to_fit();
    Ok(numbers)
}

fn database_rule(numbers: &[usize]) -> Vec<u8> {
    let list = Vec::from_iter(numbers.iter().map(usize::to_string)).join(",");
    if list.is_empty() { Vec::new() } else { format!("db={list}").into() }
}
