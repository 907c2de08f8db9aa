//! Tests of the real binary, over real sockets.

mod access;
mod bench;
mod config_files;
mod coordination;
mod lifecycle;
mod memory;
mod privileges;
mod races;
mod scripts;
mod simple;
mod support;
