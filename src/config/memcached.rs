//! memcached's flags, on the command line or as the lines of Debian's `memcached.conf`.

use std::net::Ipv6Addr;

use clap::{Arg, ArgAction, ArgMatches, Command};

use super::draft::Draft;
use super::settings::Setting;
use super::text::Line;
use crate::sys::privileges;

struct Flag {
    short: char,
    long: &'static str,
    /// Empty if it takes no value.
    placeholder: &'static str,
    effect: Effect,
}

enum Effect {
    /// Gives its value to this setting.
    Sets(&'static str),
    /// Its help, and what it does with the values of all its occurrences.
    Does(&'static str, fn(&[&str], &mut Draft) -> Result<(), String>),
    Ignored,
    /// Stops start-up with this advice.
    Refused(&'static str),
}

use Effect::{Does, Ignored, Refused, Sets};

const fn flag(short: char, long: &'static str, placeholder: &'static str, effect: Effect) -> Flag {
    Flag { short, long, placeholder, effect }
}

/// Each line of flags costs kilobytes to parse, and a repeated flag is applied with all its earlier values.
const MAX_LINES: usize = 256;

const USE_PASSWORD: &str = "Give --requirepass-file in its place";

/// They apply in this order, so `-l` and `-s` have the last word on the port.
const FLAGS: &[Flag] = &[
    flag('p', "port", "PORT", Sets("memcached-port")),
    flag('l', "listen", "ADDRESSES", Does("As --bind, and clients from other hosts are served.", listen)),
    flag('s', "unix-socket", "PATH", Does("As --memcached-unixsocket, in place of the port.", unix_socket)),
    flag('a', "unix-mask", "MODE", Sets("unixsocketperm")),
    flag('m', "memory-limit", "MEGABYTES", Does("As --maxmemory.", memory_limit)),
    flag('M', "disable-evictions", "", Does("As --maxmemory-policy noeviction.", disable_evictions)),
    flag('I', "max-item-size", "SIZE", Does("As --max-item-size, but k and m are powers of 1024.", item_size)),
    flag('t', "threads", "N", Sets("threads")),
    flag('c', "conn-limit", "N", Sets("maxclients")),
    flag('u', "user", "NAME", Does("As --user, if started by root.", user)),
    flag('d', "daemon", "", Does("As --daemonize yes.", |_, draft| draft.set("daemonize", "yes"))),
    flag('P', "pidfile", "PATH", Sets("pidfile")),
    flag('v', "verbose", "", Does("As --loglevel verbose, or debug if repeated.", verbose)),
    flag('U', "udp-port", "PORT", Does("Only 0: there is no UDP.", udp_port)),
    flag('o', "extended", "OPTIONS", Does("idle_timeout=N is --timeout. The others have no effect.", extended)),
    flag('S', "enable-sasl", "", Refused(USE_PASSWORD)),
    flag('Y', "auth-file", "PATH", Refused(USE_PASSWORD)),
    flag('Z', "enable-ssl", "", Refused("Give --memcached-tls-port and the TLS files in its place")),
    flag('e', "memory-file", "PATH", Refused("Give --data-dir in its place")),
    flag('F', "disable-flush-all", "", Refused("Remove it if clients may be allowed flush_all")),
    flag('A', "enable-shutdown", "", Ignored),
    flag('b', "listen-backlog", "N", Ignored),
    flag('B', "protocol", "NAME", Ignored),
    flag('C', "disable-cas", "", Ignored),
    flag('D', "prefix-delimiter", "CHARACTER", Ignored),
    flag('f', "slab-growth-factor", "N", Ignored),
    flag('k', "lock-memory", "", Ignored),
    flag('L', "enable-largepages", "", Ignored),
    flag('n', "slab-min-size", "N", Ignored),
    flag('N', "napi-ids", "N", Ignored),
    flag('r', "enable-coredumps", "", Ignored),
    flag('R', "max-reqs-per-event", "N", Ignored),
    flag('W', "disable-watch", "", Ignored),
    flag('X', "disable-dumping", "", Ignored),
];

/// What memcached's flags have said so far, beyond settings.
#[derive(Default)]
pub struct Hints {
    /// Whether Larder was started memcached's way.
    is_stand_in: bool,
    trusts_addresses: bool,
}

impl Flag {
    fn id(&self) -> String {
        format!("-{}", self.short)
    }

    fn argument(&self) -> Arg {
        let argument = Arg::new(self.id()).short(self.short).action(ArgAction::Append);
        let argument = match self.placeholder {
            "" => argument.num_args(0).default_missing_value(""),
            placeholder => argument.value_name(placeholder),
        };
        match self.effect {
            Sets(name) => argument.help(format!("As --{name}.")),
            Does(help, _) => argument.help(help),
            Ignored | Refused(_) => argument.hide(true),
        }
    }

    fn values<'a>(&self, matches: &'a ArgMatches) -> impl Iterator<Item = &'a str> + use<'a> {
        matches.get_many::<String>(&self.id()).into_iter().flatten().map(String::as_str)
    }

    fn apply(&self, values: &[&str], draft: &mut Draft) -> Result<(), String> {
        let outcome = match self.effect {
            Sets(name) => draft.set(name, last(values)),
            Does(_, action) => action(values, draft),
            Ignored => {
                draft.ignore(&self.id());
                Ok(())
            }
            Refused(advice) => Err(format!("{} cannot be ignored safely. {advice}", self.long)),
        };
        outcome.map_err(|why| format!("{}: {why}", self.id()))
    }
}

/// For the command line, where a long name that Larder has too keeps Larder's meaning.
pub fn arguments() -> impl Iterator<Item = Arg> {
    FLAGS.iter().map(|flag| {
        let long = Setting::named(flag.long).is_none().then_some(flag.long);
        flag.argument().long(long).help_heading("memcached's flags")
    })
}

/// Beside a config file they only add to it.
pub fn read_flags(matches: &ArgMatches, has_file: bool, draft: &mut Draft) -> Result<(), String> {
    for flag in FLAGS {
        let values: Vec<_> = flag.values(matches).collect();
        if !values.is_empty() {
            draft.memcached.is_stand_in |= !has_file;
            flag.apply(&values, draft)?;
        }
    }
    Ok(())
}

pub(super) fn read_lines(lines: &[Line], draft: &mut Draft) -> Result<(), String> {
    if let Some(line) = lines.get(MAX_LINES) {
        return Err(line.error(format_args!("a file may have at most {MAX_LINES} lines of memcached's flags")));
    }
    let arguments = FLAGS.iter().map(|flag| flag.argument().long(flag.long));
    let mut parser = Command::new("memcached").no_binary_name(true).disable_help_flag(true).args(arguments);
    let mut parse = |line: &Line| {
        parser.try_get_matches_from_mut(std::iter::once(&*line.name).chain(line.value.split_whitespace())).map_err(
            |error| line.error(error.to_string().lines().next().unwrap_or_default().trim_start_matches("error: ")),
        )
    };
    let parsed: Vec<_> = lines.iter().map(|line| Ok((line, parse(line)?))).collect::<Result<_, String>>()?;
    for flag in FLAGS {
        let mut values = Vec::new();
        for (line, matches) in parsed.iter().filter(|(_, matches)| matches.contains_id(&flag.id())) {
            values.extend(flag.values(matches));
            flag.apply(&values, draft).map_err(|why| line.error(why))?;
        }
    }
    draft.memcached.is_stand_in = !lines.is_empty();
    Ok(())
}

pub(super) fn set_defaults(draft: &mut Draft) -> Result<(), String> {
    if draft.memcached.is_stand_in && !draft.is_chosen("port") {
        let defaults = [("port", "0"), ("memcached-port", "11211"), ("maxmemory", "64mb")];
        defaults.into_iter().try_for_each(|(name, value)| draft.suggest(name, value))?;
    }
    // `-l` vouches for memcached's port and for no other.
    let all = &draft.settings;
    let others = [all.port, all.tls_port, all.text_port, all.binary_port, all.frame_port, all.typed_port];
    if draft.memcached.trusts_addresses && others.iter().all(|&port| port == 0) {
        draft.suggest("protected-mode", "no")?;
    }
    Ok(())
}

fn last<'a>(values: &[&'a str]) -> &'a str {
    values.last().copied().unwrap_or_default()
}

fn listen(values: &[&str], draft: &mut Draft) -> Result<(), String> {
    let (hosts, ports): (Vec<_>, Vec<_>) = values.iter().flat_map(|list| list.split(',')).map(split_port).unzip();
    if ports.iter().any(|port| *port != ports[0]) {
        return Err("every address must have the same port. Give it with -p".into());
    }
    if let Some(Some(port)) = ports.first() {
        draft.set("memcached-port", port)?;
    }
    draft.memcached.trusts_addresses = true;
    draft.set("bind", &hosts.join(" "))
}

fn split_port(address: &str) -> (&str, Option<&str>) {
    let split = address.rsplit_once(':').filter(|_| !address.ends_with(']') && address.parse::<Ipv6Addr>().is_err());
    let (host, port) = split.map_or((address, None), |(host, port)| (host, Some(port)));
    (host.trim_matches(['[', ']']), port)
}

fn unix_socket(values: &[&str], draft: &mut Draft) -> Result<(), String> {
    draft.set("memcached-port", "0")?;
    draft.suggest("unixsocketperm", "700")?;
    draft.set("memcached-unixsocket", last(values))
}

fn memory_limit(values: &[&str], draft: &mut Draft) -> Result<(), String> {
    // memcached reads the digits and no further, so `-m 64m` is common.
    let text = last(values);
    let megabytes: u64 = text
        .trim_end_matches(['m', 'M', 'b', 'B'])
        .parse()
        .map_err(|_| format!("{text:?} is not a number of megabytes. Write it like 64"))?;
    draft.set("maxmemory", &format!("{megabytes}mb"))
}

fn disable_evictions(_: &[&str], draft: &mut Draft) -> Result<(), String> {
    draft.set("maxmemory-policy", "noeviction")
}

fn item_size(values: &[&str], draft: &mut Draft) -> Result<(), String> {
    let size = last(values);
    draft.set("max-item-size", &format!("{size}{}", if size.ends_with(['k', 'K', 'm', 'M']) { "b" } else { "" }))
}

fn user(values: &[&str], draft: &mut Draft) -> Result<(), String> {
    if privileges::is_root() {
        return draft.set("user", last(values));
    }
    draft.ignore("-u");
    Ok(())
}

fn verbose(values: &[&str], draft: &mut Draft) -> Result<(), String> {
    draft.set("loglevel", if values.len() > 1 { "debug" } else { "verbose" })
}

fn udp_port(values: &[&str], _: &mut Draft) -> Result<(), String> {
    if last(values) == "0" { Ok(()) } else { Err("Larder has no UDP. Move the clients to TCP and give -U 0".into()) }
}

fn extended(values: &[&str], draft: &mut Draft) -> Result<(), String> {
    for option in values.iter().flat_map(|list| list.split(',')) {
        match option.split_once('=').unwrap_or((option, "")) {
            ("idle_timeout", seconds) => draft.set("timeout", seconds)?,
            (name, _) => draft.ignore(&format!("-o {}", name.escape_debug())),
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::text::parse_settings;

    #[test]
    fn a_file_may_have_256_lines_of_flags() {
        let read = |count| {
            let lines = parse_settings("-t 2\n".repeat(count).as_bytes(), "f").unwrap();
            read_lines(&lines, &mut Draft::default())
        };
        assert_eq!(read(256), Ok(()));
        let error = read(300).unwrap_err();
        assert!(error.contains("257") && error.contains("at most 256 lines"), "{error}");
    }
}
