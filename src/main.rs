//! Larder: a cache and key-value server for Redis and memcached clients. This file has the order of start-up.

mod channels;
mod cli;
mod clients;
mod commands;
mod config;
mod decimal;
mod double;
mod error;
mod glob;
mod instance;
mod interlude;
mod keyspace;
mod long_double;
mod lua;
mod memory;
mod net;
mod padded;
mod pause;
mod protocol;
mod rdb;
mod slowlog;
mod stats;
mod sys;
#[cfg(test)]
mod tests;
mod time;
mod values;
mod varint;

use std::hash::{BuildHasher, RandomState};
use std::process::ExitCode;

use tracing::{info, warn};

use config::Settings;
use instance::Instance;
use sys::privileges::{self, Standing};
use time::Clock;

fn main() -> ExitCode {
    abort_on_panic();
    match cli::parse().and_then(|matches| cli::settings(&matches)).and_then(serve) {
        Ok(()) => ExitCode::SUCCESS,
        Err(why) => {
            eprintln!("larder: {why}.");
            ExitCode::FAILURE
        }
    }
}

/// A worker that unwound would leave its shards half changed and its clients waiting.
fn abort_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
}

fn serve(mut settings: Settings) -> Result<(), String> {
    tracing_subscriber::fmt().with_writer(std::io::stderr).with_target(false).log_internal_errors(false).init();
    settings.load_password()?;
    let listeners = net::listen(&settings)?;
    // Nothing that starts a thread, reads from a client or creates a file may come before this.
    let has_low_port = listeners.iter().filter_map(net::Listener::port).any(|port| port < 1024);
    let standing = privileges::give_up(Some(&*settings.user).filter(|name| !name.is_empty()), has_low_port)?;
    // The standard library seeds its hashers from the system's source of randomness.
    let seed = std::array::from_fn(|n| RandomState::new().hash_one(n));
    let instance = Instance::new(settings, Clock::System, seed);
    let ports: Vec<_> = listeners.iter().map(ToString::to_string).collect();
    let announce = |max_clients| {
        let settings = instance.settings();
        let (version, policy) = (env!("CARGO_PKG_VERSION"), settings.maxmemory_policy.name());
        info!(
            "larder {version}: maxmemory {}, policy {policy}, threads {}, maxclients {max_clients}",
            settings.maxmemory, settings.threads
        );
        ports.iter().for_each(|port| info!("listening on {port}"));
        match &standing {
            Standing::Became(user) => info!("running as user {user}"),
            Standing::Root => warn!("running as root. Give --user to run with fewer rights"),
            Standing::Unchanged => {}
        }
    };
    net::serve(&instance, listeners, announce).map_err(|error| format!("cannot serve: {error}"))?;
    info!("stopped");
    // Freeing every item would only delay the exit.
    std::mem::forget(instance);
    Ok(())
}
