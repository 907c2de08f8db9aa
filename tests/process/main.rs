//! Tests of the real binary, over real sockets.

mod coordination;
mod lifecycle;
mod privileges;
mod scripts;
mod simple;
mod support;
