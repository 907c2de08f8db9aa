//! What Larder asks of the operating system and the processor. All that is particular to one of them is here.

pub mod cpu;
pub mod daemon;
pub mod files;
pub mod host;
pub mod panics;
pub mod privileges;
pub mod process;
pub mod scheduling;
pub mod service_manager;
pub mod signals;
pub mod virtual_memory;
