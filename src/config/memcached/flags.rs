//! The table of memcached's flags, and what each does to the settings.

use clap::{Arg, ArgAction};

use crate::config::address::Endpoint;
use crate::config::builder::ConfigBuilder;
use crate::config::settings::Setting;
use crate::config::value::{FileMode, Value};
use crate::sys::privileges;

pub struct Flag {
    pub(super) short: char,
    pub(super) long: &'static str,
    /// The value's name in `--help`. It is empty if the flag takes no value.
    placeholder: &'static str,
    effect: Effect,
}

enum Effect {
    /// Passes the flag's value to the setting of this name.
    Sets(&'static str),
    /// The flag's help text, and a function that receives the values of all its occurrences.
    Does(&'static str, fn(&[&str], &mut ConfigBuilder) -> Result<(), String>),
    Ignored,
    /// Stops start-up with this advice.
    Refused(&'static str),
}

use Effect::{Does, Ignored, Refused, Sets};

const fn flag(short: char, long: &'static str, placeholder: &'static str, effect: Effect) -> Flag {
    Flag { short, long, placeholder, effect }
}

const USE_PASSWORD: &str = "Give --requirepass-file in its place";

/// Flags are applied in this order, so that `-l` and `-s` override the port of `-p`.
pub const FLAGS: &[Flag] = &[
    flag('p', "port", "PORT", Sets("memcached-port")),
    flag('l', "listen", "ADDRESSES", Does("As --bind, with or without ports. Other hosts are served there.", listen)),
    flag('s', "unix-socket", "PATH", Does("As --memcached-unixsocket, in place of the port.", unix_socket)),
    flag('a', "unix-mask", "MODE", Does("The permissions of that socket, in octal.", socket_mode)),
    flag('m', "memory-limit", "MEGABYTES", Does("As --maxmemory.", memory_limit)),
    flag('M', "disable-evictions", "", Does("As --maxmemory-policy noeviction.", disable_evictions)),
    flag('I', "max-item-size", "SIZE", Does("As --max-item-size, but k and m are powers of 1024.", item_size)),
    flag('t', "threads", "N", Sets("threads")),
    flag('c', "conn-limit", "N", Sets("maxclients")),
    flag('u', "user", "NAME", Does("As --user, if started by root.", user)),
    flag('d', "daemon", "", Does("As --daemonize yes.", |_, builder| builder.set("daemonize", "yes"))),
    flag('P', "pidfile", "PATH", Sets("pidfile")),
    flag('v', "verbose", "", Does("As --loglevel verbose, or debug if repeated.", verbose)),
    flag('U', "udp-port", "PORT", Does("Only 0: there is no UDP.", udp_port)),
    flag('o', "extended", "OPTIONS", Does("idle_timeout=N is --timeout. The others have no effect.", extended)),
    flag('D', "prefix-delimiter", "CHARACTER", Sets("memcached-prefix-delimiter")),
    flag('W', "disable-watch", "", Does("As --memcached-watch no.", |_, to| to.set("memcached-watch", "no"))),
    flag('X', "disable-dumping", "", Does("As --memcached-dumps no.", |_, to| to.set("memcached-dumps", "no"))),
    flag('S', "enable-sasl", "", Refused(USE_PASSWORD)),
    flag('Y', "auth-file", "PATH", Refused(USE_PASSWORD)),
    flag('Z', "enable-ssl", "", Refused("Give --memcached-tls-port and the TLS files in its place")),
    flag('e', "memory-file", "PATH", Refused("Give --data-dir in its place")),
    flag('F', "disable-flush-all", "", Refused("Remove it if clients may be allowed flush_all")),
    flag('A', "enable-shutdown", "", Ignored),
    flag('b', "listen-backlog", "N", Ignored),
    flag('B', "protocol", "NAME", Ignored),
    flag('C', "disable-cas", "", Ignored),
    flag('f', "slab-growth-factor", "N", Ignored),
    flag('k', "lock-memory", "", Ignored),
    flag('L', "enable-largepages", "", Ignored),
    flag('n', "slab-min-size", "N", Ignored),
    flag('N', "napi-ids", "N", Ignored),
    flag('r', "enable-coredumps", "", Ignored),
    flag('R', "max-reqs-per-event", "N", Ignored),
];

impl Flag {
    fn id(&self) -> String {
        format!("-{}", self.short)
    }

    pub(super) fn takes_value(&self) -> bool {
        !self.placeholder.is_empty()
    }

    /// Describes the flag for `--help` and completions. A long name that Larder also has is left out.
    pub(super) fn argument(&self) -> Arg {
        let long = Setting::named(self.long).is_none().then_some(self.long);
        let argument = Arg::new(self.id()).short(self.short).long(long).help_heading("memcached's flags");
        let argument = match self.placeholder {
            "" => argument.action(ArgAction::Count),
            placeholder => argument.value_name(placeholder),
        };
        match self.effect {
            Sets(name) => argument.help(format!("As --{name}.")),
            Does(help, _) => argument.help(help),
            Ignored | Refused(_) => argument.hide(true),
        }
    }

    pub(super) fn apply(&self, values: &[&str], builder: &mut ConfigBuilder) -> Result<(), String> {
        let outcome = match self.effect {
            Sets(name) => builder.set(name, last(values)),
            Does(_, action) => action(values, builder),
            Ignored => {
                builder.ignore(&self.id());
                Ok(())
            }
            Refused(advice) => Err(format!("{} cannot be ignored safely. {advice}", self.long)),
        };
        outcome.map_err(|why| format!("{}: {why}", self.id()))
    }
}

fn last<'a>(values: &[&'a str]) -> &'a str {
    values.last().copied().unwrap_or_default()
}

fn listen(values: &[&str], builder: &mut ConfigBuilder) -> Result<(), String> {
    let text = values.join(",");
    let endpoints = Vec::<Endpoint>::parse(&text).map_err(|why| format!("{text:?} {why}"))?;
    let port = endpoints.first().ok_or("no address is given")?.port;
    let have_one_port = endpoints.iter().all(|endpoint| endpoint.port == port);
    builder.set("memcached-listen", if have_one_port { String::new() } else { endpoints.show() })?;
    if let Some(port) = port.filter(|_| have_one_port) {
        builder.set("memcached-port", port.show())?;
    }
    builder.memcached.trusted = endpoints.iter().map(|endpoint| endpoint.ip).collect();
    builder.set("bind", builder.memcached.trusted.show())
}

fn unix_socket(values: &[&str], builder: &mut ConfigBuilder) -> Result<(), String> {
    builder.set("memcached-port", "0")?;
    builder.set("memcached-listen", "")?;
    builder.set_default("unixsocketperm", "700")?;
    builder.set("memcached-unixsocket", last(values))
}

fn socket_mode(values: &[&str], builder: &mut ConfigBuilder) -> Result<(), String> {
    let mode = last(values);
    builder.memcached.socket_mode = Some(FileMode::parse(mode).map_err(|why| format!("{mode:?} {why}"))?);
    // The mode is applied last, once the sockets are known. Only a later `unixsocketperm` overrides it.
    builder.treat_as_default("unixsocketperm");
    Ok(())
}

fn memory_limit(values: &[&str], builder: &mut ConfigBuilder) -> Result<(), String> {
    // memcached reads the digits and no further, so `-m 64m` is common.
    let text = last(values);
    let megabytes = text.trim_end_matches(['m', 'M', 'i', 'b', 'B']).parse::<u64>();
    let megabytes = megabytes.map_err(|_| format!("{text:?} is not a number of megabytes. Write it like 64"))?;
    builder.set("maxmemory", format!("{megabytes}mb"))
}

fn disable_evictions(_: &[&str], builder: &mut ConfigBuilder) -> Result<(), String> {
    builder.set("maxmemory-policy", "noeviction")
}

fn item_size(values: &[&str], builder: &mut ConfigBuilder) -> Result<(), String> {
    let size = last(values);
    builder.set("max-item-size", format!("{size}{}", if size.ends_with(['k', 'K', 'm', 'M']) { "b" } else { "" }))
}

fn user(values: &[&str], builder: &mut ConfigBuilder) -> Result<(), String> {
    if privileges::is_root() {
        return builder.set("user", last(values));
    }
    builder.ignore("-u");
    Ok(())
}

fn verbose(values: &[&str], builder: &mut ConfigBuilder) -> Result<(), String> {
    builder.set("loglevel", if values.len() > 1 { "debug" } else { "verbose" })
}

fn udp_port(values: &[&str], _: &mut ConfigBuilder) -> Result<(), String> {
    if last(values) == "0" { Ok(()) } else { Err("Larder has no UDP. Move the clients to TCP and give -U 0".into()) }
}

fn extended(values: &[&str], builder: &mut ConfigBuilder) -> Result<(), String> {
    for option in values.iter().flat_map(|list| list.split(',')) {
        match option.split_once('=').unwrap_or((option, "")) {
            ("idle_timeout", seconds) => builder.set("timeout", seconds)?,
            (name, _) => builder.ignore(&format!("-o {}", name.escape_debug())),
        }
    }
    Ok(())
}
