//! memcached's flags, from the command line or from a file, and the defaults that come with them.

mod files;
mod flags;
pub mod getopt;

use clap::Arg;
pub(super) use files::{is_sysconfig, take_flags, variables};
use flags::{FLAGS, Flag};
use getopt::FlagUse;

use super::address::covers;
use super::builder::ConfigBuilder;
use super::value::Value;

pub fn arguments() -> impl Iterator<Item = Arg> {
    FLAGS.iter().map(Flag::argument)
}

/// Applies the flags of one file or of the command line.
pub(super) fn apply(given: &[FlagUse], builder: &mut ConfigBuilder) -> Result<(), String> {
    for flag in FLAGS {
        let own: Vec<_> = given.iter().filter(|given| given.flag.short == flag.short).collect();
        let values: Vec<_> = own.iter().map(|given| given.value.as_str()).collect();
        if !own.is_empty() {
            flag.apply(&values, builder).map_err(|why| {
                let is_wrong = |given: &&&FlagUse| flag.apply(&[&given.value], &mut ConfigBuilder::default()).is_err();
                let place = own.iter().rfind(is_wrong).or(own.last()).and_then(|given| given.place.as_ref());
                place.map_or(why.clone(), |place| format!("{place}: {why}"))
            })?;
        }
    }
    Ok(())
}

pub(super) fn set_defaults(builder: &mut ConfigBuilder) -> Result<(), String> {
    if builder.memcached.is_drop_in && !builder.is_explicit("port") {
        let defaults = [("port", "0"), ("memcached-port", "11211"), ("maxmemory", "64mb")];
        defaults.into_iter().try_for_each(|(name, value)| builder.set_default(name, value))?;
        if builder.redis.has_redis_only_setting {
            let warning = "the port for Redis clients is off, since memcached's flags are given. Set port to open it";
            builder.warnings.push(warning.into());
        }
    }
    if let Some(mode) = builder.memcached.socket_mode.filter(|_| !builder.is_explicit("unixsocketperm")) {
        // `-a` must not open the socket for Redis clients, who can also reconfigure and stop the server.
        let name = if builder.settings.unixsocket.is_some() { "memcached-unixsocketperm" } else { "unixsocketperm" };
        builder.set_default(name, &mode.show())?;
    }
    trust_addresses(builder)
}

/// Turns protected mode off for `-l`, but only if that opens nothing but memcached's port on those addresses.
fn trust_addresses(builder: &mut ConfigBuilder) -> Result<(), String> {
    let (all, trusted) = (&builder.settings, &builder.memcached.trusted);
    let mut others = all.simple_ports().into_iter().map(|(_, port)| port).chain([all.port, all.tls_port]);
    if trusted.is_empty() || others.any(|port| port != 0) || builder.is_explicit("protected-mode") {
        return Ok(());
    }
    let mut addresses = all.bind.iter().copied().chain(all.memcached_listen.iter().map(|endpoint| endpoint.ip));
    let untrusted = addresses.find(|&ip| !ip.is_loopback() && !trusted.iter().any(|&wider| covers(wider, ip)));
    let Some(ip) = untrusted else { return builder.set_default("protected-mode", "no") };
    builder.warnings.push(format!("protected mode stays on, since larder listens on {ip} and -l does not name it"));
    Ok(())
}
