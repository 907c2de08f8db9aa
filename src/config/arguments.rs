//! Parses the server's command line, which may mix Redis's style (config lines as flags) with memcached's (`getopt`).

use std::ffi::{OsStr, OsString};
use std::iter::{self, Peekable};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use super::builder::ConfigBuilder;
use super::defaults::Configuration;
use super::file::{self, INCLUDE};
use super::memcached::getopt::{self, FlagUse};
use super::settings::Setting;
use super::text::same_name;
use super::{address, memcached, redis};
use crate::quoting;

pub const PRINT_CONFIG: &str = "print-config";
pub const DEFAULT_BIND: &str = "default-bind";

/// The secrets that the environment may give, each with its variable.
pub(super) const VARIABLES: [(&str, &str); 2] =
    [("requirepass", "LARDER_REQUIREPASS"), ("masterauth", "LARDER_MASTERAUTH")];

pub enum ArgumentError {
    /// A flag that is not a setting, such as `--help`. It has its dashes, but not its value.
    Unknown(String),
    /// `redis-server -v`, which test harnesses run to learn what the server can do.
    RedisVersion,
    Invalid(String),
}

use ArgumentError::{Invalid, Unknown};

/// A server's name as the first argument. Compose files and Helm charts often have the name of the original server.
#[derive(Clone, Copy, PartialEq)]
enum Program {
    Larder,
    Redis,
    Memcached,
}

#[derive(Default)]
pub struct Arguments {
    program: Option<Program>,
    file: Option<PathBuf>,
    reads_standard_input: bool,
    memcached_flags: Vec<FlagUse>,
    /// Names and values, in their order.
    flags: Vec<(&'static str, Vec<u8>)>,
    pub wants_printing: bool,
}

type Words = Peekable<std::vec::IntoIter<OsString>>;

impl Arguments {
    pub fn parse(words: Vec<OsString>) -> Result<Arguments, ArgumentError> {
        let (mut arguments, mut words) = (Arguments::default(), words.into_iter().peekable());
        while let Some(word) = words.next() {
            match word.as_bytes() {
                b"--" => words.try_for_each(|word| arguments.take_file(word))?,
                b"-" => arguments.reads_standard_input = true,
                b"-v" if arguments.program == Some(Program::Redis) => return Err(ArgumentError::RedisVersion),
                [b'-', b'-', flag @ ..] if !arguments.is_memcached(flag) => arguments.take_flag(flag, &mut words)?,
                [b'-', ..] => arguments.take_memcached_flags(&word, &mut words)?,
                _ => match Program::named(&word).filter(|_| arguments.is_at_start()) {
                    Some(program) => arguments.program = Some(program),
                    None => arguments.take_file(word)?,
                },
            }
        }
        Ok(arguments)
    }

    /// Applies the file, standard input, the environment, memcached's flags and the other flags. Later ones win.
    pub fn configure(&self) -> Result<Configuration, String> {
        let mut builder = ConfigBuilder::default();
        self.file.iter().try_for_each(|path| file::read(path, &mut builder))?;
        if self.reads_standard_input {
            file::read_standard_input(&mut builder)?;
        }
        for (name, variable) in VARIABLES {
            // Compose passes a variable that has no value as an empty one, which must not remove the file's password.
            if let Some(password) = std::env::var_os(variable).filter(|password| !password.is_empty()) {
                builder.set(name, password.as_bytes()).map_err(|why| why.replacen(name, variable, 1))?;
            }
        }
        memcached::apply(&self.memcached_flags, &mut builder)?;
        for (at, &(name, ref value)) in self.flags.iter().enumerate() {
            let is_replaced = !redis::is_list(name) && self.flags[at + 1..].iter().any(|later| later.0 == name);
            match name {
                INCLUDE => file::include(value, &mut builder)?,
                DEFAULT_BIND => {
                    let set = builder.set_default("bind", &String::from_utf8_lossy(value));
                    set.map_err(|why| why.replacen("bind", &format!("--{name}"), 1))?;
                }
                // A wrong value does no harm if a later flag replaces it.
                _ if is_replaced => drop(builder.set(name, value)),
                _ => builder.set(name, value).map_err(|why| format!("--{why}"))?,
            }
        }
        // With a config file, memcached's flags only add to it, and do not bring memcached's defaults.
        let has_file =
            self.file.is_some() || self.reads_standard_input || self.flags.iter().any(|flag| flag.0 == INCLUDE);
        builder.redis.is_drop_in |= self.program == Some(Program::Redis);
        builder.memcached.is_drop_in |= match self.program {
            Some(Program::Memcached) => true,
            Some(Program::Redis) => false,
            Some(Program::Larder) | None => !has_file && !self.memcached_flags.is_empty(),
        };
        Ok(Configuration { file: self.file.clone(), ..builder.finish()? })
    }

    /// Whether a program name may still come. A container's entry point may have put `--default-bind` before it.
    fn is_at_start(&self) -> bool {
        self.program.is_none() && self.file.is_none() && self.flags.iter().all(|flag| flag.0 == DEFAULT_BIND)
    }

    /// A long flag that both servers have keeps Larder's meaning, unless the program name is `memcached`.
    fn is_memcached(&self, flag: &[u8]) -> bool {
        let name = String::from_utf8_lossy(name_in(flag));
        if self.program == Some(Program::Memcached) {
            getopt::is_long_name(&name) || known_name(&name).is_none()
        } else {
            getopt::is_long_name(&name) && known_name(&name).is_none()
        }
    }

    fn take_memcached_flags(&mut self, word: &OsStr, words: &mut Words) -> Result<(), ArgumentError> {
        let not_text = || Invalid(format!("{} or its value is not UTF-8", word.display()));
        let (text, mut is_text) = (word.to_str().ok_or_else(not_text)?, true);
        let given = getopt::read(text, || words.next()?.into_string().inspect_err(|_| is_text = false).ok());
        self.memcached_flags.extend(given.map_err(|fault| match fault {
            getopt::FlagError::Unknown(flag) => Unknown(flag),
            getopt::FlagError::NoValue(flag) if is_text => no_value(&flag),
            getopt::FlagError::NoValue(_) => not_text(),
        })?);
        Ok(())
    }

    /// `flag` is an argument without its dashes: a name, `name=value`, or a name and values as in a line of a file.
    fn take_flag(&mut self, flag: &[u8], words: &mut Words) -> Result<(), ArgumentError> {
        let (given, rest) = flag.split_at(name_in(flag).len());
        let given = String::from_utf8_lossy(given);
        let name = known_name(&given).ok_or_else(|| Unknown(format!("--{given}")))?;
        if name == PRINT_CONFIG {
            self.wants_printing = true;
            return if rest.is_empty() { Ok(()) } else { Err(Invalid(format!("--{name} takes no value"))) };
        }
        let mut values = match rest {
            [b'=', value @ ..] => vec![value.into()],
            _ => quoting::split(rest).ok_or_else(|| Invalid(format!("--{name} has an unpaired quote")))?,
        };
        if values.is_empty() {
            values.extend(words.next_if(|word| is_first_value(name, word)).map(OsString::into_vec));
        }
        values.extend(iter::from_fn(|| words.next_if(|word| self.continues_list(name, word))).map(OsString::into_vec));
        let is_stray = |word: &OsString| !word.as_bytes().starts_with(b"-") && !self.could_be_file(word);
        let is_followed = name != DEFAULT_BIND && words.peek().is_some_and(is_stray);
        let value = match redis::value_of(name, &values) {
            None if values.is_empty() => return Err(no_value(&format!("--{name}"))),
            // Redis passes this on as `save ""`.
            Some(_) if values.is_empty() => Vec::new(),
            Some(value) if !is_followed => value,
            // Keep the words out of the message, since they may be part of a password.
            _ => {
                let advice = "Put quotes around a value that has spaces, or check the name of the config file";
                return Err(Invalid(format!("--{name} is followed by more than its value. {advice}")));
            }
        };
        self.flags.push((name, value));
        Ok(())
    }

    /// A list goes on up to the next flag, or up to the name of the config file.
    fn continues_list(&self, name: &str, word: &OsStr) -> bool {
        let text = word.to_string_lossy();
        redis::is_list(name)
            && match text.strip_prefix('-') {
                Some(rest) => name == "bind" && address::is_literal(rest) || !starts_flag(rest),
                None => text.parse::<u64>().is_ok() || !self.could_be_file(word),
            }
    }

    fn could_be_file(&self, word: &OsStr) -> bool {
        let path = Path::new(word);
        self.file.is_none() && (path.exists() && !path.is_dir() || path.extension().is_some_and(|end| end == "conf"))
    }

    fn take_file(&mut self, word: OsString) -> Result<(), ArgumentError> {
        match self.file.replace(PathBuf::from(&word)) {
            Some(_) => Err(Invalid(format!("unexpected argument {word:?}. Give a second file with --include"))),
            None => Ok(()),
        }
    }
}

impl Program {
    /// Recognizes a server's name or path. An existing file outside a `bin` directory is a config file instead.
    fn named(word: &OsStr) -> Option<Program> {
        let path = Path::new(word);
        let is_installed = path.parent()?.file_name().is_some_and(|name| name == "bin" || name == "sbin");
        let program = match if is_installed { path.file_name()? } else { word }.to_str()? {
            "larder" => Program::Larder,
            "redis-server" | "valkey-server" => Program::Redis,
            "memcached" => Program::Memcached,
            _ => return None,
        };
        (is_installed || !path.is_file()).then_some(program)
    }
}

fn name_in(flag: &[u8]) -> &[u8] {
    flag.split(|byte| *byte == b'=' || byte.is_ascii_whitespace()).next().unwrap_or_default()
}

fn known_name(given: &str) -> Option<&'static str> {
    let name = file::names().chain([PRINT_CONFIG, DEFAULT_BIND]).find(|name| same_name(name, given))?;
    Some(Setting::named(name).filter(|setting| setting.has_effect()).map_or(name, |setting| setting.name))
}

/// Whether a word is a flag, given what follows its first dash.
fn starts_flag(rest: &str) -> bool {
    rest.chars().next().is_none_or(|letter| "-hV".contains(letter) || getopt::is_letter(letter))
}

/// Whether `word` is the value of `--name`. Redis's settings take even a word that looks like a flag, as a password
/// may. `--save`, `--sentinel` and Larder's own settings do not.
fn is_first_value(name: &str, word: &OsStr) -> bool {
    let is_flag = word.to_string_lossy().strip_prefix('-').is_some_and(|rest| !rest.is_empty() && starts_flag(rest));
    !is_flag || name != "save" && name != "sentinel" && redis::has_setting(name)
}

fn no_value(flag: &str) -> ArgumentError {
    Invalid(format!("a value is required for {flag}. See larder --help"))
}
