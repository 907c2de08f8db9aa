//! Larder: a cache and key-value server for Redis and memcached clients. This file has the order of start-up.
#![cfg_attr(fuzzing, no_main)]

mod acl;
mod background;
mod bench;
mod cli;
mod clients;
mod command_buffer;
mod commands;
mod config;
mod disk;
mod error;
#[cfg(any(test, fuzzing))]
mod fuzz;
mod glob;
mod history;
mod instance;
mod keyspace;
mod load;
mod logging;
mod lua;
mod memory;
mod monitor;
mod net;
mod number;
mod protocol;
mod quoting;
mod rdb;
mod stats;
mod sys;
#[cfg(test)]
mod tests;
mod time;
mod tools;
mod values;

use std::hash::{BuildHasher, RandomState};
use std::process::ExitCode;

use tracing::{info, warn};

use cli::Invocation;
use config::{ConfigFile, Configuration, DefaultLogin, Settings, Size};
use disk::Directory;
use instance::Instance;
use memory::Limits;
use monitor::Monitor;
use sys::daemon::{PidFile, Startup};
use sys::privileges::{self, Identity, Sockets};
use sys::{service_manager, signals};
use time::Clock;

fn main() -> ExitCode {
    sys::panics::abort_on_panic();
    sys::process::survive_file_size_limit();
    cli::parse().and_then(run).unwrap_or_else(|why| {
        logging::fatal(&why);
        ExitCode::FAILURE
    })
}

fn run(invocation: Invocation) -> Result<ExitCode, String> {
    let cannot_catch = |error| format!("cannot catch signals: {error}");
    match invocation {
        Invocation::Server(arguments) if arguments.wants_printing => cli::print_config(&arguments.configure()?)?,
        Invocation::Server(arguments) => {
            signals::catch_during_start_up().map_err(cannot_catch)?;
            serve(arguments.configure()?)?;
        }
        Invocation::Subcommand(matches) => match matches.subcommand().expect("it was the first word") {
            // The benchmark catches signals itself, to report what it has measured so far.
            ("bench", flags) => return Ok(bench::run(flags)),
            ("completions", arguments) => cli::print_completions(arguments)?,
            (tool, flags) => {
                signals::fail_when_stopped().map_err(cannot_catch)?;
                match tool {
                    "check" => tools::check(flags)?,
                    "copy-memcached" => tools::copy_memcached(flags)?,
                    "import" => tools::import(flags)?,
                    _ => tools::export(flags)?,
                }
            }
        },
    }
    Ok(ExitCode::SUCCESS)
}

fn serve(configuration: Configuration) -> Result<(), String> {
    let Configuration { mut settings, file, users, warnings, has_chosen_memory, mut redis_files } = configuration;
    logging::start(&settings);
    settings.load_password()?;
    if !has_chosen_memory && settings.maxmemory > memory::system::highest_limit() {
        // Take half, so that fragmentation cannot use up the address space.
        settings.maxmemory = Size((memory::system::highest_limit().0 / 2).max(config::MIN_MEMORY.0));
    }
    memory::system::check_limit(settings.maxmemory)?;
    let users = commands::configured_users(&commands::TABLE, &settings, users)?;
    memory::system::choose_page_size(&settings);
    redis_files.retain(|file| !background::is_dump_accounted_for(file, &settings));
    disk::check_imported(&redis_files, settings.data_dir.as_deref())?;
    let startup = Startup::begin(settings.daemonize, settings.logfile.as_deref())?;
    let listeners = net::listen(&settings)?;
    signals::defer_stop();
    let metrics_listeners = net::listen_for_metrics(&settings)?;
    // Drop privileges before anything starts a thread, reads from a client or creates a file.
    let has_low_port = listeners.iter().filter_map(net::Listener::port).any(|port| port < 1024);
    let has_low_port = has_low_port || (1..1024).contains(&settings.metrics_port);
    let paths = settings.unixsocket.iter().chain(&settings.memcached_unixsocket).map(AsRef::as_ref).collect();
    let sockets = Sockets { paths, have_group: !settings.unixsocketgroup.is_empty() };
    let user = Some(&*settings.user).filter(|name| !name.is_empty());
    let identity = privileges::drop_privileges(user, has_low_port, &sockets)?;
    warn_about_settings(&settings, users.default_user().as_default_login(), warnings);
    let monitor = Monitor::start(metrics_listeners).map_err(|error| format!("cannot serve metrics: {error}"))?;
    // The standard library seeds its hashers from the system's source of randomness.
    let seed = std::array::from_fn(|n| RandomState::new().hash_one(n));
    let directory = settings.data_dir.as_deref().map(Directory::open).transpose()?;
    // Write the pid file only now: holding the ports and the directory shows that no running server owns the file.
    let _pid_file = settings.pidfile.as_deref().and_then(|path| {
        PidFile::write(path).inspect_err(|error| warn!("cannot write the pid file {}: {error}", path.display())).ok()
    });
    let config_file = file.map(|path| ConfigFile::new(path, &settings));
    let mut instance = Instance::new(settings, Clock::System, seed);
    instance.config_file = config_file;
    instance.change_users(|all| *all = users);
    let loaded = match directory {
        Some(directory) => {
            instance.keyspace.budget().refresh();
            instance.recover(Box::new(directory), RandomState::new().hash_one(()))
        }
        None => background::start_warm(&instance),
    };
    // The instance is leaked, since freeing every item would only delay the exit.
    let instance: &Instance = Box::leak(Box::new(instance));
    match loaded {
        Err(why) if signals::is_stop_requested() => {
            info!("{why}");
            return Ok(());
        }
        outcome => outcome?,
    }
    let ports: Vec<_> = listeners.iter().map(ToString::to_string).collect();
    let announce = |max_clients| {
        monitor.attach(instance);
        let settings = instance.settings();
        let (version, policy) = (env!("CARGO_PKG_VERSION"), settings.maxmemory_policy.name());
        let (maxmemory, threads) = (settings.maxmemory, settings.threads);
        info!("larder {version}: maxmemory {maxmemory}, policy {policy}, threads {threads}, maxclients {max_clients}");
        if let (Some(path), Some(tier)) = (&settings.data_dir, instance.keyspace.tier()) {
            let keys = instance.background_executor(0).begin().total_keys();
            let (size, durability) = (Size(tier.log.size() as usize), tier.durability().name());
            info!("data directory {}: {keys} keys in {size}, durability {durability}", path.display());
            let unloadable = instance.keyspace.capacity().and_then(|capacity| capacity.unloadable_value());
            unloadable.inspect(|why| warn!("maxmemory is too low: {why}"));
        }
        let memory = instance.measure_memory();
        if memory.room_for_data() < memory.limit / 10 {
            let room = Size(memory.room_for_data());
            warn!("maxmemory leaves only {room} for data. Raise it, or choose fewer --threads");
        }
        ports.iter().for_each(|port| info!("listening on {port}"));
        match &identity {
            Identity::Became(user) => info!("running as user {user}"),
            Identity::Root => warn!("running as root. Give --user to run with fewer rights"),
            Identity::Unchanged => {}
        }
        if let Err(error) = service_manager::report_ready() {
            warn!("cannot tell the service manager at NOTIFY_SOCKET that the server is ready: {error}");
        }
        if let Err(error) = startup.finish() {
            warn!("cannot let go of the terminal: {error}");
        }
    };
    let serve = || net::serve(instance, listeners, announce).map_err(|error| format!("cannot serve: {error}"));
    background::with_threads(instance, serve)?;
    info!("stopped");
    Ok(())
}

fn warn_about_settings(settings: &Settings, login: DefaultLogin, warnings: Vec<String>) {
    warnings.into_iter().chain(settings.exposure(login)).for_each(|warning| warn!("{warning}"));
    let longest = Size(Limits::of(settings).max_value());
    if settings.max_item_size > longest {
        warn!("max-item-size is {}, but this maxmemory allows values of {longest}", settings.max_item_size);
    }
}
