//! Tests of the real binary, over real sockets.

mod lifecycle;
mod scripts;
mod support;
