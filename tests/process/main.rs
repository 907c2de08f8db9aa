//! Tests of the real binary, over real sockets.

mod access;
mod atomicity;
mod bench;
mod cold;
mod config_files;
mod coordination;
mod damage;
mod directory;
mod durability;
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
mod simple;
mod soak;
mod support;
mod trial;
mod watching;
