//! Tests of the real binary, over real sockets.

mod access;
mod coordination;
mod lifecycle;
mod privileges;
mod scripts;
mod simple;
mod support;
