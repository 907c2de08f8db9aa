//! What the load generator asks of the system for its child process and its threads.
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
    // A group of its own, so that Ctrl-C reaches only the parent, which then ends the child when it is ready to.
    child.process_group(0);
}

/// Asks that this thread's timers not be put off, as Linux does by 50 µs to save power.
pub fn wake_punctually() {
    #[cfg(target_os = "linux")]
    rustix::thread::set_current_timer_slack(Some(std::num::NonZeroU64::MIN)).ok();
}
