//! memcached's flags, from the command line or from a file, and the defaults that come with them.

mod files;
mod flags;
pub mod getopt;

use std::net::IpAddr;

use clap::Arg;
pub(super) use files::{is_sysconfig, take_flags, variables};
use flags::{FLAGS, Flag};
use getopt::Given;

use super::address::covers;
use super::draft::ConfigBuilder;
use super::value::{FileMode, Value};

/// What memcached's flags have said so far, beyond settings.
#[derive(Default)]
pub struct Hints {
    /// Whether Larder was started memcached's way.
    pub is_stand_in: bool,
    /// The addresses of `-l`, where memcached serves anyone.
    trusted: Vec<IpAddr>,
    socket_mode: Option<FileMode>,
}

pub fn arguments() -> impl Iterator<Item = Arg> {
    FLAGS.iter().map(Flag::argument)
}

/// Applies the flags of one file or of the command line.
pub(super) fn apply(given: &[Given], draft: &mut ConfigBuilder) -> Result<(), String> {
    for flag in FLAGS {
        let own: Vec<_> = given.iter().filter(|given| given.flag.short == flag.short).collect();
        let values: Vec<_> = own.iter().map(|given| given.value.as_str()).collect();
        if !own.is_empty() {
            flag.apply(&values, draft).map_err(|why| {
                let is_wrong = |given: &&&Given| flag.apply(&[&given.value], &mut ConfigBuilder::default()).is_err();
                let place = own.iter().rfind(is_wrong).or(own.last()).and_then(|given| given.place.as_ref());
                place.map_or(why.clone(), |place| format!("{place}: {why}"))
            })?;
        }
    }
    Ok(())
}

pub(super) fn set_defaults(draft: &mut ConfigBuilder) -> Result<(), String> {
    if draft.memcached.is_stand_in && !draft.is_chosen("port") {
        let defaults = [("port", "0"), ("memcached-port", "11211"), ("maxmemory", "64mb")];
        defaults.into_iter().try_for_each(|(name, value)| draft.suggest(name, value))?;
        if draft.redis.has_own_setting {
            draft.warn("the port for Redis clients is off, since memcached's flags are given. Set port to open it");
        }
    }
    if let Some(mode) = draft.memcached.socket_mode.filter(|_| !draft.is_chosen("unixsocketperm")) {
        // `-a` must not open the socket for Redis clients, who can also reconfigure and stop the server.
        let name = if draft.settings.unixsocket.is_some() { "memcached-unixsocketperm" } else { "unixsocketperm" };
        draft.suggest(name, &mode.show())?;
    }
    trust_addresses(draft)
}

/// `-l` turns protected mode off only if that opens nothing but memcached's port, on the addresses that it names.
fn trust_addresses(draft: &mut ConfigBuilder) -> Result<(), String> {
    let (all, trusted) = (&draft.settings, &draft.memcached.trusted);
    let mut others = all.simple_ports().into_iter().map(|(_, port)| port).chain([all.port, all.tls_port]);
    if trusted.is_empty() || others.any(|port| port != 0) || draft.is_chosen("protected-mode") {
        return Ok(());
    }
    let mut addresses = all.bind.iter().copied().chain(all.memcached_listen.iter().map(|endpoint| endpoint.ip));
    match addresses.find(|&ip| !ip.is_loopback() && !trusted.iter().any(|&wider| covers(wider, ip))) {
        Some(ip) => {
            draft.warn(format!("protected mode stays on, since larder listens on {ip} and -l does not name it"))
        }
        None => draft.suggest("protected-mode", "no")?,
    }
    Ok(())
}
