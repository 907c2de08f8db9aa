//! The types that settings have: how each is read from text and written back.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, ToSocketAddrs, UdpSocket};
use std::path::PathBuf;

/// What is shown in place of a secret.
pub const REDACTED: &str = "(redacted)";

pub trait Value: Sized {
    /// What `--help` shows in place of a value.
    const PLACEHOLDER: &'static str;

    /// Whether a value must stay out of logs, errors and printed settings.
    const IS_SECRET: bool = false;

    /// The error completes a sentence that starts with the setting's name and the text.
    fn parse(text: &str) -> Result<Self, String>;

    /// Text that `parse` reads back, in the form that Redis's `CONFIG GET` uses.
    fn show(&self) -> String;
}

impl Value for usize {
    const PLACEHOLDER: &'static str = "N";

    fn parse(text: &str) -> Result<usize, String> {
        text.parse().map_err(|_| "is not a whole number. Write it like 100".into())
    }

    fn show(&self) -> String {
        self.to_string()
    }
}

impl Value for i64 {
    const PLACEHOLDER: &'static str = "N";

    fn parse(text: &str) -> Result<i64, String> {
        text.parse().map_err(|_| "is not a whole number. Write it like 100 or -1".into())
    }

    fn show(&self) -> String {
        self.to_string()
    }
}

impl Value for u16 {
    const PLACEHOLDER: &'static str = "PORT";

    fn parse(text: &str) -> Result<u16, String> {
        text.parse().map_err(|_| "is not a port. Choose a number from 1 to 65535, or 0 for none".into())
    }

    fn show(&self) -> String {
        self.to_string()
    }
}

impl Value for String {
    const PLACEHOLDER: &'static str = "TEXT";

    fn parse(text: &str) -> Result<String, String> {
        Ok(text.into())
    }

    fn show(&self) -> String {
        self.clone()
    }
}

impl Value for Vec<IpAddr> {
    const PLACEHOLDER: &'static str = "ADDRESSES";

    fn parse(text: &str) -> Result<Vec<IpAddr>, String> {
        let hosts = text.split([' ', '\t', ',']).filter(|host| !host.is_empty());
        let addresses = hosts.filter_map(|host| match host.strip_prefix('-') {
            // As in Redis, an address with a dash is left out if this machine lacks it.
            Some(host) => resolve(host).filter(|&ip| UdpSocket::bind((ip, 0)).is_ok()).map(Some),
            None => Some(resolve(host)),
        });
        let addresses = addresses.collect::<Option<Vec<_>>>().filter(|addresses| !addresses.is_empty());
        addresses.ok_or_else(|| "is not a list of addresses. Write it like 127.0.0.1 or \"0.0.0.0 ::\"".into())
    }

    fn show(&self) -> String {
        self.iter().map(IpAddr::to_string).collect::<Vec<_>>().join(" ")
    }
}

fn resolve(host: &str) -> Option<IpAddr> {
    match host {
        "*" => Some(Ipv4Addr::UNSPECIFIED.into()),
        "::*" => Some(Ipv6Addr::UNSPECIFIED.into()),
        // A test must not ask a name server about the names that it makes up.
        _ if cfg!(any(test, fuzzing)) && host != "localhost" => host.parse().ok(),
        _ => Some((host, 0).to_socket_addrs().ok()?.next()?.ip()),
    }
}

impl Value for bool {
    const PLACEHOLDER: &'static str = "yes|no";

    fn parse(text: &str) -> Result<bool, String> {
        match text.to_ascii_lowercase().as_str() {
            "yes" => Ok(true),
            "no" => Ok(false),
            _ => Err("is not yes or no".into()),
        }
    }

    fn show(&self) -> String {
        if *self { "yes" } else { "no" }.into()
    }
}

impl Value for Option<PathBuf> {
    const PLACEHOLDER: &'static str = "PATH";

    fn parse(text: &str) -> Result<Option<PathBuf>, String> {
        Ok((!text.is_empty()).then(|| text.into()))
    }

    fn show(&self) -> String {
        self.as_ref().map(|path| path.display().to_string()).unwrap_or_default()
    }
}

/// A file's permission bits.
#[derive(Clone, Copy)]
pub struct FileMode(pub u32);

impl Value for FileMode {
    const PLACEHOLDER: &'static str = "MODE";

    fn parse(text: &str) -> Result<FileMode, String> {
        let bits = u32::from_str_radix(text, 8).ok().filter(|&bits| bits <= 0o777);
        bits.map(FileMode).ok_or_else(|| "is not a file mode. Write it in octal, like 770".into())
    }

    fn show(&self) -> String {
        format!("{:o}", self.0)
    }
}

/// A number of bytes.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct Size(pub usize);

/// As in Redis, a unit with a `b` is a power of 1024, and one without is a power of 1000.
const UNITS: [(&str, u64); 10] = [
    ("tb", 1 << 40),
    ("gb", 1 << 30),
    ("mb", 1 << 20),
    ("kb", 1 << 10),
    ("b", 1),
    ("t", 1_000_000_000_000),
    ("g", 1_000_000_000),
    ("m", 1_000_000),
    ("k", 1000),
    ("", 1),
];

impl Value for Size {
    const PLACEHOLDER: &'static str = "SIZE";

    fn parse(text: &str) -> Result<Size, String> {
        let text = text.to_ascii_lowercase();
        let in_unit = |&(unit, bytes): &(&str, u64)| text.strip_suffix(unit)?.parse::<u64>().ok()?.checked_mul(bytes);
        let bytes = UNITS.iter().find_map(in_unit).and_then(|bytes| usize::try_from(bytes).ok());
        bytes.map(Size).ok_or_else(|| "is not a size. Write it like 2gb".into())
    }

    fn show(&self) -> String {
        self.0.to_string()
    }
}

/// For people: `16mb`, or `1.5gb`.
impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (unit, bytes) = UNITS.into_iter().find(|&(_, bytes)| self.0 as u64 >= bytes).unwrap_or(("b", 1));
        write!(f, "{}{unit}", (self.0 as f64 / bytes as f64 * 10.0).round() / 10.0)
    }
}

/// Declares a type whose values are a fixed set of names.
macro_rules! choice {
    ($(#[$doc:meta])* $name:ident, $placeholder:literal { $($variant:ident = $text:literal,)+ }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq)]
        pub enum $name {
            $($variant,)+
        }

        impl $name {
            /// In the order of the variants' numbers.
            pub const ALL: &[$name] = &[$($name::$variant,)+];

            pub fn name(self) -> &'static str {
                [$($text,)+][self as usize]
            }
        }

        impl Value for $name {
            const PLACEHOLDER: &'static str = $placeholder;

            fn parse(text: &str) -> Result<$name, String> {
                let found = $name::ALL.iter().find(|choice| choice.name().eq_ignore_ascii_case(text));
                found.copied().ok_or_else(|| format!("is not one of {}", [$($text,)+].join(", ")))
            }

            fn show(&self) -> String {
                self.name().into()
            }
        }
    };
}

choice! {
    LogLevel, "LEVEL" {
        Debug = "debug",
        Verbose = "verbose",
        Notice = "notice",
        Warning = "warning",
        Nothing = "nothing",
    }
}

choice! {
    LogFormat, "FORMAT" {
        Text = "text",
        Json = "json",
    }
}

choice! {
    /// Which keys may be dropped to make room, and in which order.
    Policy, "POLICY" {
        Auto = "auto",
        AllKeysLru = "allkeys-lru",
        AllKeysLfu = "allkeys-lfu",
        AllKeysRandom = "allkeys-random",
        VolatileLru = "volatile-lru",
        VolatileLfu = "volatile-lfu",
        VolatileRandom = "volatile-random",
        VolatileTtl = "volatile-ttl",
        NoEviction = "noeviction",
    }
}

choice! {
    /// What a reply says of a write.
    Durability, "MODE" {
        Always = "always",
        EverySecond = "everysec",
        Lazy = "lazy",
    }
}

choice! {
    /// Whether TLS clients must show a certificate.
    ClientCertificates, "yes|no|optional" {
        Yes = "yes",
        No = "no",
        Optional = "optional",
    }
}

impl Policy {
    /// Whether keys without a deadline may be dropped.
    pub fn evicts_any_key(self) -> bool {
        matches!(self, Policy::Auto | Policy::AllKeysLru | Policy::AllKeysLfu | Policy::AllKeysRandom)
    }
}
