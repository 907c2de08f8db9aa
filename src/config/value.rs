//! The types that settings have: how each is read from text and written back.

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

    /// What a setting that has this value becomes when it is given `bytes`.
    fn changed_by(&self, bytes: &[u8]) -> Result<Self, String> {
        Self::parse(as_text(bytes)?)
    }

    /// As [`Value::show`], but exact for a value that is not text.
    fn to_bytes(&self) -> Vec<u8> {
        self.show().into_bytes()
    }
}

pub fn as_text(bytes: &[u8]) -> Result<&str, String> {
    str::from_utf8(bytes).map_err(|_| "is not UTF-8".into())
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

/// Declares a type whose values are a fixed set of names. A variant's further names are read and never shown.
macro_rules! choice {
    ($(#[$doc:meta])* $name:ident, $placeholder:literal { $($variant:ident = $text:literal $(| $alias:literal)*,)+ }) => {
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
        Text = "text" | "legacy" | "logfmt",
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

choice! {
    /// Which servers a dump is written for, where no one form suits them all.
    DumpTarget, "redis-7.0|redis-8.8" {
        Redis70 = "redis-7.0",
        Redis88 = "redis-8.8",
    }
}

impl Policy {
    /// Whether keys without a deadline may be dropped.
    pub fn evicts_any_key(self) -> bool {
        matches!(self, Policy::Auto | Policy::AllKeysLru | Policy::AllKeysLfu | Policy::AllKeysRandom)
    }
}
