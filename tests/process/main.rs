//! Tests of the real binary, over real sockets.

mod access;
mod atomicity;
mod bench;
mod cold;
mod command_lines;
mod config_files;
mod coordination;
mod damage;
mod directory;
mod durability;
mod exposure;
mod fairness;
mod format;
mod growth;
mod kills;
mod lifecycle;
mod loads;
mod memory;
mod moving;
mod panics;
mod privileges;
mod scripts;
mod signals;
mod simple;
mod soak;
mod support;
mod trial;
#[cfg(target_os = "linux")]
mod urgent;
mod watching;
