//! Tests that run the real `larder` binary and talk to it over sockets. The shared helpers are in `support`.

mod access;
mod acl;
mod atomicity;
mod bench;
mod cluster;
mod cold;
mod command_lines;
mod config_files;
mod coordination;
mod damage;
mod directory;
mod dump_file;
mod durability;
mod exposure;
mod fairness;
mod format;
mod growth;
mod kills;
mod lifecycle;
mod load_test;
mod loads;
mod memory;
mod migration;
mod monitoring;
mod panics;
mod privileges;
mod replication;
mod scripts;
mod signals;
mod simple;
mod soak;
mod support;
mod synchronous;
#[cfg(target_os = "linux")]
mod urgent_data;
