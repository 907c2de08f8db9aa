//! The commands that a selector allows, and the rules that say so.

use super::catalog::{Catalog, CommandSet};
use super::error::Fault;
use super::patterns::has_space;

#[derive(Clone, Default)]
pub struct CommandRules {
    allowed: CommandSet,
    /// The rows that are allowed only with a certain first argument, as by `+select|0`.
    first_arguments: Vec<(usize, Box<[u8]>)>,
    starts_with_all: bool,
    /// The rules since the last `+@all` or `-@all`, in lower case and without those that a later one has replaced.
    rules: Vec<Box<[u8]>>,
}

impl CommandRules {
    pub fn all() -> CommandRules {
        CommandRules { allowed: CommandSet::ALL, starts_with_all: true, ..CommandRules::default() }
    }

    /// Applies a rule that starts with `+` or `-`.
    pub fn apply(&mut self, rule: &[u8], catalog: &dyn Catalog) -> Result<(), Fault> {
        let rule = rule.to_ascii_lowercase();
        let (allows, name) = (rule[0] == b'+', &rule[1..]);
        match (name, memchr::memrchr(b'|', name)) {
            (b"@all", _) => {
                *self = if allows { CommandRules::all() } else { CommandRules::default() };
                return Ok(());
            }
            ([b'@', category @ ..], _) => self.set(catalog.category(category), allows)?,
            (_, Some(bar)) if allows => self.allow_part(name, bar, catalog)?,
            _ => self.set(catalog.command(name), allows)?,
        }
        let is_replaced = |old: &[u8]| matches!(old[1..].strip_prefix(name), Some([] | [b'|', ..]));
        self.rules.retain(|old| !is_replaced(old));
        self.rules.push(rule.into());
        Ok(())
    }

    fn set(&mut self, rows: Option<CommandSet>, allows: bool) -> Result<(), Fault> {
        let rows = rows.ok_or(Fault::UnknownName)?;
        self.allowed.set(rows, allows);
        self.first_arguments.retain(|&(row, _)| !rows.contains(row));
        Ok(())
    }

    /// Allows a subcommand, or a command with one first argument. The two parts of `name` are either side of `bar`.
    fn allow_part(&mut self, name: &[u8], bar: usize, catalog: &dyn Catalog) -> Result<(), Fault> {
        let (command, argument) = (&name[..bar], &name[bar + 1..]);
        let rows = catalog.command(command).ok_or(Fault::UnknownName)?;
        if command.contains(&b'|') {
            return Err(Fault::FirstArgumentOfSubcommand);
        } else if argument.is_empty() {
            return Err(Fault::Syntax);
        } else if catalog.has_subcommands(command) {
            return self.set(catalog.command(name), true);
        } else if has_space(argument) {
            // Such a rule could not be listed or saved.
            return Err(Fault::Syntax);
        }
        let entry = rows.first().map(|row| (row, argument.into()));
        self.first_arguments.extend(entry.filter(|entry| !self.first_arguments.contains(entry)));
        Ok(())
    }

    pub fn allows(&self, row: usize, args: &[&[u8]]) -> bool {
        let is_first = |argument: &[u8]| args.get(1).is_some_and(|given| given.eq_ignore_ascii_case(argument));
        self.allowed.contains(row) || self.first_arguments.iter().any(|(own, word)| *own == row && is_first(word))
    }

    pub fn allows_all(&self) -> bool {
        self.allowed == CommandSet::ALL
    }

    pub fn describe(&self) -> Vec<u8> {
        let start: &[u8] = if self.starts_with_all { b"+@all" } else { b"-@all" };
        Vec::from_iter([start].into_iter().chain(self.rules.iter().map(|rule| &**rule))).join(&b' ')
    }
}
