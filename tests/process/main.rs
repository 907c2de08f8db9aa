//! Tests of the real binary, over real sockets.

mod bench;
mod cold;
mod config_files;
mod damage;
mod directory;
mod durability;
mod format;
mod lifecycle;
mod memory;
mod privileges;
mod races;
mod simple;
mod support;
