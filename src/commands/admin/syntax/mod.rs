//! The syntax of each command, from which `redis-cli` makes its help and its hints.
//!
//! It is kept as text and parsed only for `COMMAND DOCS`, so that it takes no memory on a server that is never asked.

use crate::commands::prelude::*;

const LINES: &str = include_str!("commands.txt");

const REPEAT: &str = "...";

#[derive(Default)]
pub struct Argument {
    /// Redis's name for the kind of argument.
    kind: &'static str,
    name: &'static str,
    /// The literal word that the argument begins with, or is.
    token: Option<&'static str>,
    parts: Vec<Argument>,
    is_optional: bool,
    is_repeated: bool,
}

/// Returns `None` for a command that takes no arguments.
pub fn arguments_of(command: &str) -> Option<Vec<Argument>> {
    LINES.lines().find_map(|line| line.strip_prefix(command)?.strip_prefix(' ')).map(|mut rest| sequence(&mut rest))
}

fn take(rest: &mut &'static str, symbol: &str) -> bool {
    rest.trim_start().strip_prefix(symbol).map(|later| *rest = later).is_some()
}

fn sequence(rest: &mut &'static str) -> Vec<Argument> {
    std::iter::from_fn(|| {
        let mut argument = match () {
            () if take(rest, "[") => Argument { is_optional: true, ..group(rest, "]") },
            () if take(rest, "(") => group(rest, ")"),
            () => word(rest)?,
        };
        argument.is_repeated |= take(rest, REPEAT);
        Some(argument)
    })
    .collect()
}

fn word(rest: &mut &'static str) -> Option<Argument> {
    let text = rest.trim_start();
    let (word, later) = text.split_at(text.find([' ', '.', '|', ']', ')']).unwrap_or(text.len()));
    *rest = later;
    let (kind, name, token) = match word.strip_prefix('@') {
        _ if word.is_empty() => return None,
        Some(name) => ("key", name, None),
        None if word.contains(char::is_lowercase) => ("string", word, None),
        None => ("pure-token", word, Some(word.trim_matches('"'))),
    };
    Some(Argument { kind, name, token, ..Argument::default() })
}

/// Parses alternatives, and the bracket that ends them.
fn group(rest: &mut &'static str, end: &str) -> Argument {
    let mut choices = vec![block(sequence(rest))];
    while take(rest, "|") {
        choices.push(block(sequence(rest)));
    }
    let is_closed = take(rest, end);
    debug_assert!(is_closed, "{end} is missing before: {rest}");
    match <[_; 1]>::try_from(choices) {
        Ok([only]) => only,
        Err(parts) => Argument { kind: "oneof", name: "choice", parts, ..Argument::default() },
    }
}

/// As in Redis, a leading word becomes the token of what follows it. That is how `redis-cli` knows an option.
fn block(mut parts: Vec<Argument>) -> Argument {
    let has_token = matches!(&parts[..], [first, _, ..] if first.kind == "pure-token" && !first.is_optional);
    let token = has_token.then(|| parts.remove(0).name);
    match <[_; 1]>::try_from(parts) {
        Ok([only]) if token.is_none() => only,
        Ok([only]) if only.token.is_none() && !only.is_optional && !only.is_repeated => Argument { token, ..only },
        other => {
            let parts = other.map_or_else(|parts| parts, Vec::from);
            Argument { kind: "block", name: token.unwrap_or("group"), token, parts, ..Argument::default() }
        }
    }
}

pub fn write_arguments(reply: &mut Reply, arguments: &[Argument]) -> Outcome {
    reply.array(arguments.len())?;
    for Argument { kind, name, token, parts, is_optional, is_repeated } in arguments {
        let repeats_token = *is_repeated && token.is_some();
        let flags = [("optional", *is_optional), ("multiple", *is_repeated), ("multiple_token", repeats_token)];
        let flags = Vec::from_iter(flags.into_iter().filter_map(|(flag, is_set)| is_set.then_some(flag)));
        reply
            .map(2 + usize::from(token.is_some()) + usize::from(!flags.is_empty()) + usize::from(!parts.is_empty()))?;
        reply.field("name")?.bulk(name.to_ascii_lowercase())?;
        reply.field("type")?.bulk(kind)?;
        if let Some(token) = token {
            reply.field("token")?.bulk(token)?;
        }
        if !flags.is_empty() {
            reply.field("flags")?.set(flags.len())?;
            flags.iter().try_for_each(|flag| reply.status(flag))?;
        }
        if !parts.is_empty() {
            write_arguments(reply.field("arguments")?, parts)?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::commands::TABLE;

    /// The fewest words that an argument can take.
    fn min_words(argument: &Argument) -> usize {
        let parts = argument.parts.iter().map(min_words);
        let own = match argument.kind {
            "oneof" => parts.min().unwrap(),
            "block" => parts.sum(),
            kind => usize::from(kind != "pure-token"),
        };
        if argument.is_optional { 0 } else { own + usize::from(argument.token.is_some()) }
    }

    #[test]
    fn each_command_has_a_syntax_that_its_arity_allows() {
        let commands = TABLE.rows().iter().filter(|row| row.subcommands.is_empty()).map(|row| row.command);
        let wrong = commands.filter(|command| {
            let words: usize = arguments_of(command.name).unwrap_or_default().iter().map(min_words).sum();
            !command.accepts(command.name.split('|').count() + words)
        });
        assert_eq!(Vec::from_iter(wrong.map(|command| command.name)), [""; 0], "see commands.txt");
    }

    #[test]
    fn each_line_is_parsed_to_its_end() {
        for line in LINES.lines().filter(|line| !line.starts_with('#')) {
            let mut rest = line.split_once(' ').unwrap().1;
            assert!(!sequence(&mut rest).is_empty() && rest.is_empty(), "{line}");
        }
    }
}
