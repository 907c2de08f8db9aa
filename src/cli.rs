//! The command line. Its flags are the rows of the settings table.

use clap::error::ErrorKind;
use clap::{Arg, ArgMatches, Command};

use crate::config::{Password, Policy, SETTINGS, Settings, Value};

const PASSWORD_VARIABLE: &str = "LARDER_REQUIREPASS";

const EXAMPLES: &str = "\
Examples:
  larder                                   Redis clients on 127.0.0.1:6379
  larder --memcached-port 11211            memcached clients too, over the same keys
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
        .args(flags)
        .subcommand(crate::bench::command())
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

pub fn settings(matches: &ArgMatches) -> Result<Settings, String> {
    let mut settings = Settings::default();
    if let Some(text) = std::env::var_os(PASSWORD_VARIABLE) {
        let password = text.to_str().ok_or_else(|| "is not UTF-8".into()).and_then(Password::parse);
        settings.requirepass = password.map_err(|why| format!("{PASSWORD_VARIABLE} {why}"))?;
    }
    for setting in SETTINGS {
        if let Some(text) = matches.get_one::<String>(setting.name) {
            setting.set(&mut settings, text).map_err(|why| format!("--{why}"))?;
        }
    }
    if settings.data_dir.is_some() && !matches.contains_id("maxmemory-policy") {
        settings.maxmemory_policy = Policy::NoEviction;
    }
    Ok(settings)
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
