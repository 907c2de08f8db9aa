//! Tests of the real binary, over real sockets.

mod bench;
mod config_files;
mod lifecycle;
mod memory;
mod privileges;
mod races;
mod simple;
mod support;
