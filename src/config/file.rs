//! Config files: reading one into a draft, and printing settings as one.

use std::path::Path;

use super::draft::Draft;
use super::frame;
use super::settings::{SETTINGS, Settings};
use super::text::{self, Line};

pub fn read(path: &Path, draft: &mut Draft) -> Result<(), String> {
    let lines = text::read_settings(path)?;
    if frame::is_server_config(path, &lines) {
        frame::set_defaults(path, draft)?;
    }
    let known: Vec<_> = SETTINGS.iter().map(|setting| setting.name).chain(frame::names()).collect();
    lines.iter().try_for_each(|line| apply(line, line.name_among(&known)?, draft))
}

fn apply(line: &Line, name: &str, draft: &mut Draft) -> Result<(), String> {
    let value = line.required_value()?;
    frame::set(name, value, draft).unwrap_or_else(|| draft.set(name, value)).map_err(|why| line.error(why))
}

/// A file that gives these very settings.
pub fn print(settings: &Settings) -> String {
    SETTINGS.iter().map(|setting| format!("{} {}\n", setting.name, text::quote(&setting.get(settings)))).collect()
}
