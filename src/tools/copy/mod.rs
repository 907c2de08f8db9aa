//! `larder copy-memcached`: copies the items of a running memcached into a running Larder.

mod connection;
mod counts;
mod key_list;
mod transfer;

use std::path::PathBuf;
use std::time::Duration;

use clap::{Arg, ArgAction, ArgMatches, Command, value_parser};

use connection::Server;
use counts::Counts;
use key_list::KeyList;
use transfer::Transfer;

pub fn command() -> Command {
    let auth_file =
        |name, help| Arg::new(name).long(name).value_name("FILE").value_parser(value_parser!(PathBuf)).help(help);
    let wait = Arg::new("wait").long("wait").value_name("SECONDS").value_parser(value_parser!(u64)).default_value("60");
    Command::new("copy-memcached")
        .about("Copy the items of a running memcached into a running Larder")
        .arg(Arg::new("SOURCE").required(true).help("The memcached, as HOST, HOST:PORT or the path of a Unix socket"))
        .arg(Arg::new("TARGET").required(true).help("Larder's port or socket for memcached clients, in the same form"))
        .arg(
            Arg::new("overwrite").long("overwrite").action(ArgAction::SetTrue).help("Replace keys that the target has"),
        )
        .arg(auth_file("source-auth-file", "A file that starts with the source's USER:PASSWORD, as for memcached -Y"))
        .arg(auth_file("target-auth-file", "The same for the target"))
        .arg(wait.help("How long to wait for a source that is busy with another crawl"))
}

pub fn copy_memcached(matches: &ArgMatches) -> Result<(), String> {
    let server = |role: &'static str| Server {
        role,
        address: matches.get_one::<String>(&role.to_uppercase()).expect("it is required").clone(),
        auth_file: matches.get_one(&format!("{role}-auth-file")).cloned(),
    };
    let (mut source, target) = (server("source").connect()?, server("target"));
    check_target(&target)?;
    let patience = Duration::from_secs(*matches.get_one("wait").expect("it has a default"));
    let mut keys = KeyList::read(&mut source, patience)?;
    // The listing may outlast the target's timeout for idle clients, so this is a new connection.
    let mut target = target.connect()?;
    let (evictions_before, mut counts) = (target.stat("stats", "evictions")?, Counts::new(keys.len()));
    let outcome = Transfer::new((&mut source, &mut target), matches.get_flag("overwrite"), &mut counts)?.run(&mut keys);
    eprintln!("{counts}");
    outcome?;
    if let evicted @ 1.. = target.stat("stats", "evictions")?.saturating_sub(evictions_before) {
        eprintln!("The target is full, and evicted {evicted} keys meanwhile. To keep them all, raise its maxmemory.");
    }
    Ok(())
}

/// Besides catching swapped arguments, this makes sure of the mode of `ms` that overwrites nothing.
fn check_target(target: &Server) -> Result<(), String> {
    let mut connection = target.connect()?;
    let is_larder = connection.stats("stats")?.contains_key("larder_version");
    if is_larder { Ok(()) } else { Err(connection.error("is not a Larder. Name the memcached first")) }
}
