//! The command line. Its flags are the rows of the settings table.

use std::io::{self, Write};
use std::path::PathBuf;

use clap::error::ErrorKind;
use clap::{Arg, ArgAction, ArgMatches, Command, value_parser};
use clap_complete::Shell;

use crate::config::{Configuration, Draft, SETTINGS, file, memcached, redis};

const PASSWORD_VARIABLE: &str = "LARDER_REQUIREPASS";

const EXAMPLES: &str = "\
Examples:
  larder                                   Redis clients on 127.0.0.1:6379
  larder --memcached-port 11211            memcached clients too, over the same keys
  larder larder.conf --port 6380           settings from a file; flags win
  larder -p 11211 -m 1024                  in place of memcached
  larder --maxmemory 4gb                   a larger cache
  larder --bind 0.0.0.0 --requirepass-file FILE
                                           one that other machines can reach, with the password in FILE";

fn command() -> Command {
    let flags = SETTINGS.iter().map(|setting| {
        let help = match setting.default {
            "" => setting.help.into(),
            default => format!("{} [default: {default}]", setting.help),
        };
        Arg::new(setting.name)
            .long(setting.name)
            .aliases(setting.names().skip(1))
            .value_name(setting.placeholder)
            .allow_negative_numbers(true)
            .hide(!setting.has_effect())
            // Or the complaint about an unknown flag would quote it.
            .allow_hyphen_values(setting.is_secret)
            .help(help)
    });
    Command::new("larder")
        .version(env!("CARGO_PKG_VERSION"))
        .about(env!("CARGO_PKG_DESCRIPTION"))
        .args_override_self(true)
        .args(file_arguments())
        .args(flags)
        .args(redis::names().map(redis_flag))
        .args(memcached::arguments())
        .subcommand(crate::bench::command())
        .subcommand(
            Command::new("completions")
                .about("Print the script that completes flags in a shell")
                .arg(Arg::new("SHELL").required(true).value_parser(value_parser!(Shell))),
        )
        .subcommands(crate::tools::commands())
        .args_conflicts_with_subcommands(true)
        .max_term_width(120)
        .after_help(EXAMPLES)
}

/// Reads the arguments. For `--help` and `--version` it prints and exits.
pub fn parse() -> Result<ArgMatches, String> {
    command().try_get_matches().map_err(|error| match error.kind() {
        ErrorKind::DisplayHelp | ErrorKind::DisplayVersion => error.exit(),
        _ => in_one_line(&error),
    })
}

fn redis_flag(name: &'static str) -> Arg {
    let most_words = if redis::takes_words(name) { usize::MAX } else { 1 };
    Arg::new(name).long(name).num_args(1..=most_words).allow_negative_numbers(true).hide(true)
}

fn file_arguments() -> [Arg; 2] {
    [
        Arg::new("file")
            .value_name("FILE")
            .value_parser(value_parser!(PathBuf))
            .help("A config file: `name value` lines with the flags' names, a redis.conf, memcached.conf or server_config.txt."),
        Arg::new("print-config")
            .long("print-config")
            .action(ArgAction::SetTrue)
            .help("Print the settings as a config file, and exit."),
    ]
}

/// For `--print-config` it prints and exits.
pub fn settings(matches: &ArgMatches) -> Result<Configuration, String> {
    let configuration = gather(matches)?;
    if matches.get_flag("print-config") {
        let text = file::print(&configuration.settings);
        io::stdout().write_all(text.as_bytes()).map_err(|error| format!("cannot print: {error}"))?;
        std::process::exit(0);
    }
    Ok(configuration)
}

fn gather(matches: &ArgMatches) -> Result<Configuration, String> {
    let mut draft = Draft::default();
    if let Some(path) = matches.get_one::<PathBuf>("file") {
        file::read(path, &mut draft)?;
    }
    if let Some(text) = std::env::var_os(PASSWORD_VARIABLE) {
        let text = text.to_str().ok_or_else(|| format!("{PASSWORD_VARIABLE} is not UTF-8"))?;
        draft.set("requirepass", text).map_err(|why| why.replacen("requirepass", PASSWORD_VARIABLE, 1))?;
    }
    memcached::read_flags(matches, matches.contains_id("file"), &mut draft)?;
    for name in SETTINGS.iter().map(|setting| setting.name).chain(redis::names()) {
        if let Some(words) = matches.get_many::<String>(name) {
            draft.set(name, &words.cloned().collect::<Vec<_>>().join(" ")).map_err(|why| format!("--{why}"))?;
        }
    }
    draft.finish()
}

pub fn print_completions(arguments: &ArgMatches) -> Result<(), String> {
    let shell: Shell = *arguments.get_one("SHELL").expect("the argument is required");
    // Through a buffer, since the generator panics if it cannot write.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command(), "larder", &mut script);
    io::stdout().write_all(&script).map_err(|error| format!("cannot print the completions: {error}"))
}

fn in_one_line(error: &clap::Error) -> String {
    let text = error.render().to_string();
    let lines =
        text.lines().map(str::trim).take_while(|line| !line.starts_with("Usage:") && !line.starts_with("For more"));
    let parts: Vec<_> = lines
        .filter(|line| !line.is_empty())
        .map(|line| line.trim_start_matches("error: ").trim_start_matches("tip: "))
        .collect();
    let subcommand = std::env::args_os().nth(1).and_then(|word| Some(format!(" {}", command().find_subcommand(word)?)));
    format!("{}. See larder{} --help", parts.join("; "), subcommand.unwrap_or_default())
}
