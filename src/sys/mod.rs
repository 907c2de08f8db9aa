//! Wrappers around the operating system and the processor, with the code that is specific to one of them.

pub mod cpu;
pub mod daemon;
pub mod files;
pub mod host;
pub mod mutex;
pub mod panics;
pub mod privileges;
pub mod process;
pub mod replace;
pub mod scheduling;
pub mod service_manager;
pub mod signals;
pub mod virtual_memory;
