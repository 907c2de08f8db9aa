//! Facts about the machine, and the CPU time that the process has used.
#![allow(unsafe_code)]

use std::time::Duration;

pub struct ProcessorTime {
    pub user: Duration,
    pub system: Duration,
}

pub fn processor_time() -> ProcessorTime {
    // SAFETY: `rusage` is made of integers, so zeros are a valid one, and the call writes nothing beyond it.
    let usage = unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        libc::getrusage(libc::RUSAGE_SELF, &mut usage);
        usage
    };
    let duration = |time: libc::timeval| Duration::new(time.tv_sec as u64, time.tv_usec as u32 * 1000);
    ProcessorTime { user: duration(usage.ru_utime), system: duration(usage.ru_stime) }
}

/// The kernel's name and release, and the architecture.
pub fn operating_system() -> String {
    let names = rustix::system::uname();
    [names.sysname(), names.release(), names.machine()].map(|name| name.to_string_lossy()).join(" ")
}

/// A text that changes whenever the machine starts, if the system has one.
pub fn boot_id() -> Option<String> {
    Some(std::fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?.trim().to_owned())
}
