//! Tests of the real binary, over real sockets.

mod access;
mod coordination;
mod lifecycle;
mod memory;
mod privileges;
mod races;
mod scripts;
mod simple;
mod support;
