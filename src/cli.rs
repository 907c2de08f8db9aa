//! The command line: the subcommands, `--help` and completions. A server's own arguments are read in `config/`.

use std::ffi::OsString;
use std::io::{self, Write};

use clap::error::ErrorKind;
use clap::{Arg, ArgAction, ArgMatches, Command, ValueHint, value_parser};
use clap_complete::Shell;

use crate::acl::{Policy, Users};
use crate::commands::TABLE;
use crate::config::arguments::{ArgumentError, Arguments, DEFAULT_BIND, PRINT_CONFIG};
use crate::config::{Configuration, REDIS_VERSION, SETTINGS, UserLine, file, memcached, redis};

const PROGRAM: &str = "larder";

const EXAMPLES: &str = "\
Examples:
  larder                                   Redis clients on 127.0.0.1:6379
  larder --memcached-port 11211            memcached clients too, over the same keys
  larder larder.conf --port 6380           settings from a file; flags win
  larder -p 11211 -m 1024                  in place of memcached
  larder --maxmemory 4gb                   a larger cache
  larder --bind 0.0.0.0 --requirepass-file FILE
                                           one that other machines can reach, with the password in FILE";

pub enum Invocation {
    Server(Arguments),
    Subcommand(ArgMatches),
}

fn command() -> Command {
    let flags = SETTINGS.iter().map(|setting| {
        let help = match setting.default {
            "" => setting.help.into(),
            default => format!("{} [default: {default}]", setting.help),
        };
        Arg::new(setting.name).long(setting.name).value_name(setting.placeholder).hide(!setting.has_effect()).help(help)
    });
    Command::new(PROGRAM)
        .version(env!("CARGO_PKG_VERSION"))
        .about(env!("CARGO_PKG_DESCRIPTION"))
        .args(other_arguments())
        .args(flags)
        .args(redis::names().map(|name| Arg::new(name).long(name).hide(true)))
        .args(memcached::arguments())
        .subcommands(subcommands())
        .args_conflicts_with_subcommands(true)
        .max_term_width(120)
        .after_help(EXAMPLES)
}

fn subcommands() -> impl Iterator<Item = Command> {
    let completions = Command::new("completions")
        .about("Print the script that completes flags in a shell")
        .arg(Arg::new("SHELL").required(true).value_parser(value_parser!(Shell)));
    [crate::bench::command(), completions].into_iter().chain(crate::tools::commands())
}

/// The arguments that are not settings.
fn other_arguments() -> [Arg; 4] {
    let flag = |name| Arg::new(name).long(name);
    let path = |argument: Arg| argument.value_name("FILE").value_hint(ValueHint::FilePath);
    [
        path(Arg::new("file")).help(
            "A config file: `name value` lines with the flags' names, one of Redis's or memcached's, or \
             server_config.txt. A dash reads standard input.",
        ),
        path(flag(file::INCLUDE)).help("A further config file, which is read at this place among the flags."),
        flag(DEFAULT_BIND).value_name("ADDRESSES").help("As --bind, unless a file or another flag names addresses."),
        flag(PRINT_CONFIG).action(ArgAction::SetTrue).help("Print the settings as a config file, and exit."),
    ]
}

/// Parses the command line. For `--help` and `--version`, this prints and exits.
pub fn parse() -> Result<Invocation, String> {
    let words: Vec<_> = std::env::args_os().skip(1).collect();
    // The Docker image always passes this flag first, even before a subcommand.
    let own = match &words[..] {
        [flag, _, rest @ ..] if *flag == *format!("--{DEFAULT_BIND}") => rest,
        all => all,
    };
    let is_subcommand = |word: &OsString| word == "help" || subcommands().any(|command| word == command.get_name());
    if own.first().is_some_and(is_subcommand) {
        return parse_with_clap(own).map(Invocation::Subcommand);
    }
    Arguments::parse(words).map(Invocation::Server).map_err(|refusal| match refusal {
        ArgumentError::Invalid(why) => why,
        ArgumentError::RedisVersion => {
            writeln!(io::stdout(), "{PROGRAM} {}, as Redis server v={REDIS_VERSION}", env!("CARGO_PKG_VERSION")).ok();
            std::process::exit(0)
        }
        // clap prints the help or the version, or suggests the nearest flag.
        ArgumentError::Unknown(flag) => {
            parse_with_clap(&[(&flag).into()]).err().unwrap_or(format!("{flag} is no flag"))
        }
    })
}

fn parse_with_clap(words: &[OsString]) -> Result<ArgMatches, String> {
    let subcommand = || words.first().and_then(|word| Some(format!(" {}", command().find_subcommand(word)?)));
    command().try_get_matches_from([&[PROGRAM.into()], words].concat()).map_err(|error| match error.kind() {
        ErrorKind::DisplayHelp | ErrorKind::DisplayVersion => error.exit(),
        _ => format!("{}. See {PROGRAM}{} --help", in_one_line(&error), subcommand().unwrap_or_default()),
    })
}

pub fn print_config(configuration: &Configuration) -> Result<(), String> {
    let Configuration { settings, users: lines, .. } = configuration;
    let users = Users::declared_by(lines.iter().cloned(), &Policy::new(settings, &**TABLE));
    let login = users.map_err(|why| why.trim_end_matches('.').to_owned())?.default_user().as_default_login();
    // A password file or an ACL file is not read here, so the settings would look as if they had no password.
    let exposure =
        settings.exposure(login).filter(|_| settings.requirepass_file.is_none() && settings.aclfile.is_none());
    let mut warnings = configuration.warnings.iter().chain(&exposure);
    warnings.try_for_each(|warning| writeln!(io::stderr(), "{PROGRAM}: {warning}.")).ok();
    let text = file::print(settings) + &String::from_iter(lines.iter().map(UserLine::redacted));
    io::stdout().write_all(text.as_bytes()).map_err(|error| format!("cannot print: {error}"))
}

pub fn print_completions(arguments: &ArgMatches) -> Result<(), String> {
    let shell: Shell = *arguments.get_one("SHELL").expect("the argument is required");
    // Generate into a buffer, since the generator panics if it cannot write.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command(), PROGRAM, &mut script);
    io::stdout().write_all(&script).map_err(|error| format!("cannot print the completions: {error}"))
}

fn in_one_line(error: &clap::Error) -> String {
    let text = error.render().to_string();
    let is_footer = |line: &str| line.starts_with("Usage:") || line.starts_with("For more");
    let lines = text.lines().map(str::trim).take_while(|line| !is_footer(line)).filter(|line| !line.is_empty());
    let parts: Vec<_> = lines.map(|line| line.trim_start_matches("error: ").trim_start_matches("tip: ")).collect();
    parts.join("; ")
}
