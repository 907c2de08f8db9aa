//! Tests of the real binary, over real sockets.

mod lifecycle;
mod privileges;
mod simple;
mod support;
