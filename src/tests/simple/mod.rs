//! The four simple protocols: text, binary, frame and typed RESP.

mod binary;
mod frame;
mod interop;
mod text;
mod typed;

use super::harness::{Harness, Peer};
use super::wire::frame;
use crate::clients::Dialect;

/// The longest value allowed, which is an eighth of the harness's `maxmemory`.
const MAX_VALUE: usize = 2 << 20;

impl Harness {
    fn text(&self) -> Peer {
        self.connect(Dialect::Text)
    }

    fn binary(&self) -> Peer {
        self.connect(Dialect::Binary)
    }

    fn frames(&self) -> Peer {
        self.connect(Dialect::Frame)
    }

    fn typed(&self) -> Peer {
        self.connect(Dialect::Typed)
    }

    /// A server that holds the key `k` and has no room for another.
    fn full() -> Harness {
        let larder = Harness::with("maxmemory-policy noeviction max-items 1");
        larder.resp().says("SET k v").hears("+OK\r\n");
        larder
    }
}

/// A request or a reply of the binary protocol.
fn message(code: u8, arguments: &[&[u8]]) -> Vec<u8> {
    let arguments = arguments.iter().flat_map(|argument| [&(argument.len() as u32).to_be_bytes(), *argument].concat());
    [code].into_iter().chain(arguments).collect()
}
