//! Fuzzes config files in every dialect and encoding.

use super::mutate::split_seeds;
use super::temp_dir::TempDir;
use crate::acl::{Policy, Users};
use crate::commands::TABLE;
use crate::config::{ConfigBuilder, Settings, file, lines, redis, text};
use crate::memory::Limits;

pub fn seeds() -> Vec<Vec<u8>> {
    let defaults = file::print(&Settings::default());
    let lines: Vec<_> =
        defaults.lines().map(str::to_owned).chain(redis::names().map(|name| format!("{name} no"))).collect();
    let utf16 = "\u{feff}port 1\r\nlogfile \"🥫\"\r\n".encode_utf16();
    let encoded = [utf16.clone().flat_map(u16::to_le_bytes).collect(), utf16.flat_map(u16::to_be_bytes).collect()];
    let texts = split_seeds(include_str!("seeds/config.txt")).chain(lines.chunks(16).map(|lines| lines.join("\n")));
    texts.map(String::into_bytes).chain(encoded).collect()
}

pub fn run(input: &[u8]) {
    let Ok(lines) = lines::parse_settings(input, "input") else { return };
    // Skip `include`, which could read any file on the machine.
    if lines.iter().any(|line| text::same_name(&line.name, "include")) {
        return;
    }
    let (temp_dir, mut builder) = (TempDir::new(), ConfigBuilder::default());
    let read = file::read(&temp_dir.write("larder.conf", input), &mut builder);
    if let Ok(configuration) = read.and_then(|()| builder.finish()) {
        let settings = configuration.settings;
        Users::declared_by(configuration.users.into_iter(), &Policy::new(&settings, &**TABLE)).ok();
        settings.check_access(settings.requirepass.is_set()).ok();
        assert!(Limits::of(&settings).max_workers() > 0);
        lines::parse_settings(file::print(&settings).as_bytes(), "printed").unwrap();
    }
}
