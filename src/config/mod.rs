//! The settings, and the files and command lines that give them.

mod access;
mod address;
pub mod arguments;
mod builder;
mod cluster_node;
mod decoder;
mod defaults;
mod events;
pub mod file;
pub mod lines;
pub mod memcached;
mod output_limits;
mod password;
mod primary;
pub mod redis;
mod redis_values;
mod rewrite;
mod server_config;
mod settings;
mod size;
pub mod text;
mod user_line;
pub mod value;

pub use access::DefaultLogin;
#[cfg(any(test, fuzzing))]
pub use builder::ConfigBuilder;
pub use cluster_node::ClusterNode;
pub use decoder::Decoder;
pub use defaults::Configuration;
pub use events::EventClasses;
pub use primary::PrimaryAddress;
pub use rewrite::ConfigFile;
pub use settings::{MAX_DATABASES, MIN_MEMORY, SETTINGS, Setting, Settings};
pub use size::Size;
pub use user_line::{UserChange, UserLine};
pub use value::{
    ChannelDefault, ClientCertificates, DumpTarget, Durability, FileMode, LogFormat, LogLevel, Policy, REDACTED, Value,
};

/// The release of Redis that Larder reports, by which clients and tools decide which commands to send.
pub const REDIS_VERSION: &str = "7.4.7";
