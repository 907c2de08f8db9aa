//! Process and timer settings for the load generator.
#![allow(unsafe_code)]

use std::os::unix::process::CommandExt;
use std::process::Command;

/// Has the kernel kill the child when the thread that spawns it ends, even by `kill -9`. Only Linux can.
pub fn tie_to_this_thread(child: &mut Command) {
    #[cfg(target_os = "linux")]
    {
        use rustix::process::{Signal, getpid, getppid, set_parent_process_death_signal};
        let parent = getpid();
        let tie = move || {
            set_parent_process_death_signal(Some(Signal::KILL))?;
            // The parent may have died before the signal was asked for.
            if getppid() == Some(parent) { Ok(()) } else { Err(rustix::io::Errno::SRCH.into()) }
        };
        // SAFETY: between fork and exec the closure makes two system calls; it neither allocates nor locks.
        unsafe { child.pre_exec(tie) };
    }
    // The child gets its own process group, so that Ctrl-C reaches only the parent, which then stops the child.
    child.process_group(0);
}

/// Turns off this thread's timer slack, by which Linux delays timers for up to 50 µs to save power.
pub fn wake_punctually() {
    #[cfg(target_os = "linux")]
    rustix::thread::set_current_timer_slack(Some(std::num::NonZeroU64::MIN)).ok();
}
