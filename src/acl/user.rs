//! A user: its passwords, and the selectors that say what it may do. A change makes a new copy.

use std::borrow::Cow;

use ring::digest;
use subtle::{Choice, ConstantTimeEq};

use super::catalog::Catalog;
use super::check::{Denial, Needs, Rights};
use super::error::{Fault, UserError};
use super::patterns::has_space;
use super::selector::Selector;
use crate::config::{ChannelDefault, DefaultLogin};
use crate::quoting;

pub const DEFAULT_USER: &[u8] = b"default";

/// These limit both the rules of one change and the user that results, so that a saved user can be loaded again.
pub(super) const MAX_WORDS: usize = 8192;
const MAX_BYTES: usize = 256 << 10;
const MAX_SELECTORS: usize = 1024;

/// The bytes that a rule takes besides its text.
const WORD_COST: usize = 64;

/// A password's SHA-256, in hexadecimal digits.
type PasswordHash = [u8; 64];

#[derive(Clone)]
pub struct User {
    name: Box<[u8]>,
    is_on: bool,
    /// `None` accepts any password.
    passwords: Option<Vec<PasswordHash>>,
    /// This is only remembered, since `RESTORE` always checks its payload.
    skips_sanitizing: bool,
    /// The first holds the rules that are not in parentheses.
    selectors: Vec<Selector>,
}

impl User {
    /// A user that is off, and may do nothing.
    pub fn new(name: &[u8], channels: ChannelDefault) -> User {
        let (passwords, selectors) = (Some(Vec::new()), vec![Selector::new(channels)]);
        User { name: name.into(), is_on: false, passwords, skips_sanitizing: false, selectors }
    }

    /// The default user as it is until rules change it.
    pub(super) fn unrestricted_default() -> User {
        let user = User::new(DEFAULT_USER, ChannelDefault::All);
        User { is_on: true, passwords: None, selectors: vec![Selector::unrestricted()], ..user }
    }

    pub fn name(&self) -> &[u8] {
        &self.name
    }

    pub fn is_default(&self) -> bool {
        *self.name == *DEFAULT_USER
    }

    pub(super) fn with_only_password(&self, password: Option<&[u8]>) -> User {
        User { passwords: password.map(|password| vec![hash(password)]), ..self.clone() }
    }

    pub(super) fn with_rules(
        mut self,
        rules: &[impl AsRef<[u8]>],
        channels: ChannelDefault,
        catalog: &dyn Catalog,
    ) -> Result<User, UserError> {
        if has_space(&self.name) {
            return Err(UserError::BadName);
        }
        check_size(rules.iter().map(AsRef::as_ref))?;
        for rule in join_selectors(rules)? {
            self.apply(&rule, channels, catalog).map_err(|fault| UserError::Rule(rule.into(), fault))?;
            if self.selectors.len() > 1 + MAX_SELECTORS {
                return Err(UserError::TooLarge);
            }
        }
        check_size([&self.describe()[..]].into_iter()).map(|()| self)
    }

    fn apply(&mut self, rule: &[u8], channels: ChannelDefault, catalog: &dyn Catalog) -> Result<(), Fault> {
        match &rule.to_ascii_lowercase()[..] {
            b"" => {}
            b"on" => self.is_on = true,
            b"off" => self.is_on = false,
            b"nopass" => self.passwords = None,
            b"resetpass" => self.passwords = Some(Vec::new()),
            b"sanitize-payload" => self.skips_sanitizing = false,
            b"skip-sanitize-payload" => self.skips_sanitizing = true,
            b"clearselectors" => self.selectors.truncate(1),
            b"reset" => *self = User::new(&self.name, channels),
            [b'>', ..] => self.add_password(hash(&rule[1..])),
            [b'#', ..] => self.add_password(parse_hash(&rule[1..])?),
            [b'<', ..] => self.remove_password(hash(&rule[1..]))?,
            [b'!', ..] => self.remove_password(parse_hash(&rule[1..])?)?,
            [b'(', .., b')'] => {
                let (rules, mut selector) = (quoting::split(&rule[1..rule.len() - 1]), Selector::new(channels));
                rules.ok_or(Fault::Syntax)?.iter().try_for_each(|rule| selector.apply(rule, catalog))?;
                self.selectors.push(selector);
            }
            _ => self.selectors[0].apply(rule, catalog)?,
        }
        Ok(())
    }

    fn add_password(&mut self, hash: PasswordHash) {
        let passwords = self.passwords.get_or_insert_default();
        passwords.extend((!passwords.contains(&hash)).then_some(hash));
    }

    fn remove_password(&mut self, hash: PasswordHash) -> Result<(), Fault> {
        let passwords = self.passwords.as_mut().filter(|passwords| passwords.contains(&hash));
        passwords.ok_or(Fault::NoSuchPassword).map(|passwords| passwords.retain(|known| *known != hash))
    }

    /// The time that this takes does not tell how much of `guess` is right.
    pub fn accepts(&self, guess: &[u8]) -> bool {
        let guess = hash(guess);
        let is_known = self.password_hashes().iter().fold(Choice::from(0), |found, known| found | known.ct_eq(&guess));
        self.is_on && (self.accepts_any_password() || is_known.into())
    }

    pub fn accepts_any_password(&self) -> bool {
        self.passwords.is_none()
    }

    pub fn is_on(&self) -> bool {
        self.is_on
    }

    /// For the default user: whether a new connection has to authenticate.
    pub fn needs_authentication(&self) -> bool {
        self.as_default_login() != DefaultLogin::Open
    }

    pub fn as_default_login(&self) -> DefaultLogin {
        match (self.is_on, self.accepts_any_password()) {
            (true, true) => DefaultLogin::Open,
            (true, false) => DefaultLogin::Password,
            (false, _) => DefaultLogin::Off,
        }
    }

    pub fn is_unrestricted(&self) -> bool {
        self.selectors.iter().any(Selector::is_unrestricted)
    }

    pub fn check(&self, needs: &Needs<impl Iterator<Item = (usize, Rights)> + Clone>) -> Result<(), Denial> {
        let mut reported = None;
        for selector in &self.selectors {
            let Some(denial) = selector.denial(needs) else { return Ok(()) };
            reported = reported.max(Some(denial));
        }
        reported.map_or(Ok(()), Err)
    }

    /// Whether the call may also read keys that it does not name.
    pub fn may_read_any_key(&self, needs: &Needs<impl Iterator<Item = (usize, Rights)> + Clone>) -> bool {
        self.selectors.iter().any(|selector| selector.allows_reading_all_keys() && selector.denial(needs).is_none())
    }

    pub fn may_hear(&self, channel: &[u8], is_pattern: bool) -> bool {
        self.selectors.iter().any(|selector| selector.allows_channel(channel, is_pattern))
    }

    pub fn flags(&self) -> Vec<&'static str> {
        let sanitizing = if self.skips_sanitizing { "skip-sanitize-payload" } else { "sanitize-payload" };
        let state = if self.is_on { "on" } else { "off" };
        [state].into_iter().chain(self.accepts_any_password().then_some("nopass")).chain([sanitizing]).collect()
    }

    pub fn password_hashes(&self) -> &[PasswordHash] {
        self.passwords.as_deref().unwrap_or_default()
    }

    pub fn selectors(&self) -> &[Selector] {
        &self.selectors
    }

    /// The user's line in `ACL LIST` and in a file.
    pub fn describe(&self) -> Vec<u8> {
        let mut words = vec![b"user".to_vec(), self.name.to_vec(), self.flags().join(" ").into()];
        words.extend(self.password_hashes().iter().map(|hash| [b"#", &hash[..]].concat()));
        words.push(self.selectors[0].describe());
        words.extend(self.selectors[1..].iter().map(|selector| [b"(", &selector.describe()[..], b")"].concat()));
        words.join(&b' ')
    }

    /// An upper estimate of the memory that the user takes.
    pub fn footprint(&self) -> usize {
        let line = self.describe();
        let pieces = line.iter().filter(|byte| b" ,".contains(byte)).count();
        2 * (size_of::<User>() + line.len() + self.selectors.len() * size_of::<Selector>()) + WORD_COST * pieces
    }

    /// An upper bound on the memory that applying so many bytes of rules takes. The costliest are empty selectors.
    pub fn working_memory(rule_bytes: usize) -> usize {
        let most = 2 * MAX_SELECTORS * size_of::<Selector>() + MAX_WORDS * WORD_COST + 4 * MAX_BYTES;
        rule_bytes.saturating_mul(size_of::<Selector>()).min(most)
    }
}

fn check_size<'a>(rules: impl Iterator<Item = &'a [u8]>) -> Result<(), UserError> {
    let (mut words, mut bytes) = (0, 0);
    for rule in rules {
        bytes += rule.len();
        words += rule.split(u8::is_ascii_whitespace).take(MAX_WORDS + 1).count();
        if words > MAX_WORDS || bytes > MAX_BYTES {
            return Err(UserError::TooLarge);
        }
    }
    Ok(())
}

/// Makes one rule of each selector that was given as several words.
fn join_selectors(mut words: &[impl AsRef<[u8]>]) -> Result<Vec<Cow<'_, [u8]>>, UserError> {
    let mut rules = Vec::new();
    while let Some(first) = words.first().map(AsRef::as_ref) {
        let last =
            if first.starts_with(b"(") { words.iter().position(|it| it.as_ref().ends_with(b")")) } else { Some(0) };
        let (rule, rest) = words.split_at(last.ok_or_else(|| UserError::OpenSelector(first.into()))? + 1);
        let joined = || Vec::from_iter(rule.iter().map(AsRef::as_ref)).join(&b' ').into();
        rules.push(if rule.len() == 1 { first.into() } else { joined() });
        words = rest;
    }
    Ok(rules)
}

fn hash(password: &[u8]) -> PasswordHash {
    let digest = digest::digest(&digest::SHA256, password);
    std::array::from_fn(|at| b"0123456789abcdef"[usize::from(digest.as_ref()[at / 2] >> (4 - at % 2 * 4) & 15)])
}

fn parse_hash(digits: &[u8]) -> Result<PasswordHash, Fault> {
    let is_hexadecimal = digits.iter().all(|digit| matches!(digit, b'0'..=b'9' | b'a'..=b'f'));
    digits.try_into().ok().filter(|_| is_hexadecimal).ok_or(Fault::BadHash)
}
