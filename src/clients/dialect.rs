//! The protocols that Larder speaks. Each port, and so each connection, has exactly one.

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Dialect {
    #[default]
    Resp,
    Memcached,
    Text,
    Binary,
    Frame,
    Typed,
}

impl Dialect {
    pub const ALL: [Dialect; 6] =
        [Dialect::Resp, Dialect::Memcached, Dialect::Text, Dialect::Binary, Dialect::Frame, Dialect::Typed];

    /// Whether the protocol has a way to send a password.
    pub fn can_authenticate(self) -> bool {
        matches!(self, Dialect::Resp | Dialect::Memcached)
    }

    pub fn name(self) -> &'static str {
        ["redis", "memcached", "text", "binary", "frame", "typed"][self as usize]
    }
}

/// The version of RESP in which replies are encoded.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Version {
    #[default]
    Resp2 = 2,
    Resp3 = 3,
}
