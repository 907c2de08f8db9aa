//! Config files: reading one into a draft, and printing settings as one.

use std::path::Path;

use super::draft::Draft;
use super::settings::{SETTINGS, Setting, Settings};
use super::text::{self, Line};
use super::{frame, memcached, redis};

const INCLUDE: &str = "include";
const MAX_INCLUDE_DEPTH: usize = 8;

pub fn read(path: &Path, draft: &mut Draft) -> Result<(), String> {
    let (options, lines): (Vec<_>, Vec<_>) =
        with_includes(path, 0)?.into_iter().partition(|line| line.name.starts_with('-'));
    if frame::is_server_config(path, &lines) {
        frame::set_defaults(path, draft)?;
    }
    draft.redis.has_file = redis::is_config(path, &lines);
    memcached::read_lines(&options, draft)?;
    let known: Vec<_> = SETTINGS.iter().flat_map(Setting::names).chain(frame::names()).chain(redis::names()).collect();
    lines.iter().try_for_each(|line| apply(line, line.name_among(&known)?, draft))
}

/// The file's lines, with those of each included file in its place.
fn with_includes(path: &Path, depth: usize) -> Result<Vec<Line>, String> {
    let mut lines = Vec::new();
    for line in text::read_settings(path)? {
        if !text::same_name(&line.name, INCLUDE) {
            lines.push(line);
        } else if depth < MAX_INCLUDE_DEPTH {
            lines.extend(with_includes(Path::new(line.required_value()?), depth + 1)?);
        } else {
            return Err(line.error(format_args!("includes go over {MAX_INCLUDE_DEPTH} deep. Look for a loop")));
        }
    }
    Ok(lines)
}

fn apply(line: &Line, name: &str, draft: &mut Draft) -> Result<(), String> {
    let value = line.required_value()?;
    frame::set(name, value, draft).unwrap_or_else(|| draft.set(name, value)).map_err(|why| line.error(why))
}

/// A file that gives these very settings. A secret is a mark, which stops start-up until the real one replaces it.
pub fn print(settings: &Settings) -> String {
    let line = |setting: &Setting| format!("{} {}\n", setting.name, text::quote(&setting.get(settings)));
    SETTINGS.iter().filter(|setting| setting.has_effect()).map(line).collect()
}
