//! The types of settings' values, and how each is parsed from text and shown again.

use std::path::PathBuf;

/// The text that is shown in place of a secret.
pub const REDACTED: &str = "(redacted)";

pub trait Value: Sized {
    /// What `--help` shows in place of a value.
    const PLACEHOLDER: &'static str;

    /// Whether a value must stay out of logs, errors and printed settings.
    const IS_SECRET: bool = false;

    /// The error is the end of a sentence, such as "is not a port". The caller puts the name and the text before it.
    fn parse(text: &str) -> Result<Self, String>;

    /// Text that `parse` reads back, in the form that Redis's `CONFIG GET` uses.
    fn show(&self) -> String;

    /// Returns the new value when a setting that has this value is given `bytes`.
    fn updated_with(&self, bytes: &[u8]) -> Result<Self, String> {
        Self::parse(as_text(bytes)?)
    }

    /// Like [`Value::show`], but exact for a value that is not text.
    fn to_bytes(&self) -> Vec<u8> {
        self.show().into_bytes()
    }
}

pub fn as_text(bytes: &[u8]) -> Result<&str, String> {
    str::from_utf8(bytes).map_err(|_| "is not UTF-8".into())
}

/// Drops repeats from a short list, and keeps its order.
pub fn distinct<T: PartialEq>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut kept = Vec::new();
    for item in items {
        if !kept.contains(&item) {
            kept.push(item);
        }
    }
    kept
}

/// Implements `Value` for a type that the standard library parses and displays.
macro_rules! standard_value {
    ($type:ty, $placeholder:literal, $error:literal) => {
        impl Value for $type {
            const PLACEHOLDER: &'static str = $placeholder;

            fn parse(text: &str) -> Result<$type, String> {
                text.parse().map_err(|_| $error.into())
            }

            fn show(&self) -> String {
                self.to_string()
            }
        }
    };
}

standard_value!(usize, "N", "is not a whole number. Write it like 100");
standard_value!(i64, "N", "is not a whole number. Write it like 100 or -1");
standard_value!(u16, "PORT", "is not a port. Choose a number from 1 to 65535, or 0 for none");
standard_value!(String, "TEXT", "is not text");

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

impl Value for Option<char> {
    const PLACEHOLDER: &'static str = "CHARACTER";

    fn parse(text: &str) -> Result<Option<char>, String> {
        match text.as_bytes() {
            [] => Ok(None),
            &[byte] if byte.is_ascii_graphic() => Ok(Some(byte.into())),
            _ => Err("is not one printable ASCII character".into()),
        }
    }

    fn show(&self) -> String {
        self.iter().collect()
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

impl Value for PathBuf {
    const PLACEHOLDER: &'static str = "PATH";

    fn parse(text: &str) -> Result<PathBuf, String> {
        Option::parse(text)?.ok_or_else(|| "is not a file's name".into())
    }

    fn show(&self) -> String {
        self.display().to_string()
    }
}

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

/// Declares enums whose values are fixed sets of names. Aliases after `|` are accepted but never shown.
macro_rules! choices {
    ($($(#[$doc:meta])* $name:ident, $placeholder:literal {
        $($variant:ident = $text:literal $(| $alias:literal)*,)+
    })+) => {$(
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
                match &*text.to_ascii_lowercase() {
                    $($text $(| $alias)* => Ok($name::$variant),)+
                    _ => {
                        let names: Vec<_> = $name::ALL.iter().map(|choice| choice.name()).collect();
                        Err(format!("is not one of {}", names.join(", ")))
                    }
                }
            }

            fn show(&self) -> String {
                self.name().into()
            }
        }
    )+};
}

choices! {
    LogLevel, "LEVEL" {
        Debug = "debug",
        Verbose = "verbose",
        Notice = "notice",
        Warning = "warning",
        Nothing = "nothing",
    }

    LogFormat, "FORMAT" {
        Text = "text" | "legacy" | "logfmt",
        Json = "json",
    }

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

    /// How durable a write is by the time that it is acknowledged.
    Durability, "MODE" {
        Always = "always",
        EverySecond = "everysec",
        Lazy = "lazy",
    }

    /// Which clients may do something dangerous.
    Allowed, "yes|no|local" {
        No = "no",
        Yes = "yes",
        Local = "local",
    }

    /// The channels that a new ACL user may use.
    ChannelDefault, "allchannels|resetchannels" {
        All = "allchannels",
        None = "resetchannels",
    }

    /// Whether TLS clients must show a certificate.
    ClientCertificates, "yes|no|optional" {
        Yes = "yes",
        No = "no",
        Optional = "optional",
    }

    /// Which servers a dump is written for, where no single encoding suits them all.
    DumpTarget, "redis-7.0|redis-8.8|valkey-9.1" {
        Redis70 = "redis-7.0",
        Redis88 = "redis-8.8",
        Valkey91 = "valkey-9.1",
    }
}

impl Policy {
    /// Whether keys without a deadline may be dropped.
    pub fn evicts_any_key(self) -> bool {
        matches!(self, Policy::Auto | Policy::AllKeysLru | Policy::AllKeysLfu | Policy::AllKeysRandom)
    }
}

impl Allowed {
    pub fn admits(self, is_local: bool) -> bool {
        self == Allowed::Yes || self == Allowed::Local && is_local
    }
}
