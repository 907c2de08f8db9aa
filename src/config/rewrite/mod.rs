//! `CONFIG REWRITE`: edits the config file until it gives the running settings.
//!
//! What a file gives depends on its includes, its dialect and the defaults that follow from other settings. So each
//! edited text is read as start-up would read it, and only one that gives the right settings is saved.

mod editor;
#[cfg(test)]
mod tests;

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::os::unix::ffi::OsStringExt;
use std::path::{self, Path, PathBuf};

use parking_lot::Mutex;

use super::arguments::VARIABLES;
use super::builder::ConfigBuilder;
use super::decoder::{self, Decoder};
use super::defaults::Configuration;
use super::lines::{self, Line, MAX_SETTINGS_BYTES};
use super::settings::{SETTINGS, Settings};
use super::user_line::{UserChange, UserLine};
use super::{file, redis};
use crate::sys::replace;
use editor::Editor;

/// The settings whose defaults follow from others. They are written last, when it is clear that they must be.
const DERIVED: [&str; 3] = ["maxmemory-policy", "max-disk", "durability"];

/// A UTF-16 file with CRLF may take four bytes for each that it decodes to.
const MAX_FILE_BYTES: u64 = 4 * MAX_SETTINGS_BYTES as u64 + 2;

type Changes = Result<Vec<UserChange>, String>;

/// Tells what a file with these `user` lines needs, to give the running users under the running settings.
type UserChanges<'a> = dyn Fn(&Settings, Vec<UserLine>) -> Changes + 'a;

/// The config file that the server was started with.
pub struct ConfigFile {
    path: PathBuf,
    /// The secrets from the environment or from a file of their own, each with its setting's name.
    outside_secrets: Vec<(&'static str, Vec<u8>)>,
    rewriting: Mutex<()>,
}

impl ConfigFile {
    /// `settings` are those of start-up, after the password file was read.
    pub fn new(path: PathBuf, settings: &Settings) -> ConfigFile {
        let from_environment =
            VARIABLES.into_iter().filter_map(|(name, variable)| Some((name, std::env::var_os(variable)?.into_vec())));
        let from_file = settings.requirepass_file.as_ref().and(settings.requirepass.bytes());
        let from_file = from_file.map(|password| ("requirepass", password.into()));
        let outside_secrets = from_environment.filter(|(_, secret)| !secret.is_empty()).chain(from_file).collect();
        ConfigFile { path: path::absolute(&path).unwrap_or(path), outside_secrets, rewriting: Mutex::new(()) }
    }

    pub fn path(&self) -> &path::Path {
        &self.path
    }

    /// Rewrites take turns, and each calls `running` in its turn, so that old settings never replace newer ones.
    pub fn rewrite(&self, running: impl FnOnce() -> Settings, user_changes: &UserChanges) -> Result<(), String> {
        let _one_at_a_time = self.rewriting.lock();
        let (running, name) = (running(), self.path.display());
        let cannot_read = |error| format!("cannot read {name}: {error}");
        let original = read(&self.path).map_err(cannot_read)?;
        let mut text = Vec::new();
        Decoder::new(&original[..]).read_to_end(&mut text).map_err(cannot_read)?;
        let edited = self.edit_users(self.edit(text.clone(), &running)?, &|lines| user_changes(&running, lines))?;
        if edited != text || !self.path.exists() {
            let saved = replace::replace(&self.path, &decoder::encode_like(&original, &edited));
            saved.map_err(|error| format!("cannot write {name}: {error}"))?;
        }
        if running.requirepass_file.is_some() && !self.is_from_outside("requirepass", running.requirepass.bytes()) {
            tracing::warn!("CONFIG REWRITE did not save the new password. Write it in requirepass-file");
        }
        Ok(())
    }

    /// Each round edits at least one setting, and a setting is edited at most twice: in its place, and then at the end.
    fn edit(&self, mut text: Vec<u8>, running: &Settings) -> Result<Vec<u8>, String> {
        let (mut tried_in_place, mut tried_at_end) = (HashSet::new(), HashSet::new());
        loop {
            let parse = || lines::parse_settings(&text[..], &self.path.display().to_string());
            let differing = self.differing(&self.configuration_from(parse()?)?.settings, running);
            if differing.is_empty() {
                return Ok(text);
            }
            let mut editor = Editor::new(&text, parse()?);
            for (setting, value) in differing {
                let row = row_of(setting, &value);
                if tried_in_place.insert(setting) && editor.has(setting) {
                    let is_primary_gone = setting == "replicaof" && running.replicaof.is_none();
                    editor.replace(setting, (!is_primary_gone).then_some(row));
                } else if tried_at_end.insert(setting) {
                    editor.replace(setting, None);
                    editor.append(row);
                } else {
                    return Err(format!("the file's other lines do not let {setting} have its present value"));
                }
            }
            text = editor.finish();
        }
    }

    /// Keeps the lines that are still right, as the operator wrote them.
    fn edit_users(&self, text: Vec<u8>, changes: &dyn Fn(Vec<UserLine>) -> Changes) -> Result<Vec<u8>, String> {
        let parse = |text: &[u8]| lines::parse_settings(text, &self.path.display().to_string());
        let needed = changes(self.configuration_from(parse(&text)?)?.users)?;
        if needed.is_empty() {
            return Ok(text);
        }
        let mut editor = Editor::new(&text, parse(&text)?);
        for UserChange { name, line } in needed {
            let words = |line: Vec<u8>| Vec::from_iter(line.split(|&byte| byte == b' ').map(lines::quote));
            editor.set_user(&name, line.map(|line| words(line).join(" ")));
        }
        let edited = editor.finish();
        match changes(self.configuration_from(parse(&edited)?)?.users)?.first() {
            Some(wrong) => {
                Err(format!("the file cannot give the user {} its present rules", lines::quote(&wrong.name)))
            }
            None => Ok(edited),
        }
    }

    fn configuration_from(&self, lines: Vec<Line>) -> Result<Configuration, String> {
        let mut builder = ConfigBuilder::default();
        file::apply(&self.path, lines, &mut builder)?;
        if builder.memcached.is_drop_in {
            let advice = "Start with a file of Larder's settings, which --print-config makes";
            return Err(format!("{} holds memcached's flags. {advice}", self.path.display()));
        }
        builder.finish()
    }

    /// The names and values of the settings to write next.
    fn differing(&self, loaded: &Settings, running: &Settings) -> Vec<(&'static str, Vec<u8>)> {
        let values = |settings| {
            let own = SETTINGS.iter().map(move |setting| (setting.name, setting.as_given(settings)));
            own.chain(redis::stored_values(settings).map(|(name, value)| (name, value.into_bytes())))
        };
        let differing = values(running).zip(values(loaded)).filter_map(|((name, value), (_, in_file))| {
            // Start-up refuses a password beside a password file.
            let has_own_file = name == "requirepass" && running.requirepass_file.is_some();
            (value != in_file && !has_own_file && !self.is_from_outside(name, Some(&value))).then_some((name, value))
        });
        let (derived, others): (Vec<_>, Vec<_>) = differing.partition(|(name, _)| DERIVED.contains(name));
        if others.is_empty() { derived } else { others }
    }

    fn is_from_outside(&self, name: &str, value: Option<&[u8]>) -> bool {
        self.outside_secrets.iter().any(|(known, secret)| *known == name && value == Some(secret))
    }
}

/// As in Redis, a file that has been deleted counts as empty.
fn read(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    match fs::metadata(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => {}
        // Opening a pipe could block for ever.
        Ok(metadata) if !metadata.is_file() => return Err(io::Error::other("it is not a regular file")),
        Ok(metadata) if metadata.len() > MAX_FILE_BYTES => return Err(ErrorKind::FileTooLarge.into()),
        _ => drop(File::open(path)?.take(MAX_FILE_BYTES).read_to_end(&mut bytes)?),
    }
    Ok(bytes)
}

/// Writes a setting in a form that Redis reads too.
fn row_of(name: &str, value: &[u8]) -> String {
    let words: Vec<_> = match value {
        [] if name == "replicaof" => vec!["no one".into()],
        _ if redis::is_list(name) => value.split(|&byte| byte == b' ').map(lines::quote).collect(),
        _ => vec![lines::quote(value)],
    };
    format!("{name} {}", words.join(" "))
}
