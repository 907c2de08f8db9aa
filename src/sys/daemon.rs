//! Running as a classic daemon: in the background, with a log file and a pid file.
#![allow(unsafe_code)]

use std::fs::{self, File, OpenOptions};
use std::io::{self, PipeWriter, Read, Write};
use std::os::fd::{AsFd, AsRawFd, OwnedFd, RawFd};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::process;

use libc::{STDERR_FILENO, STDIN_FILENO, STDOUT_FILENO};
use rustix::process::{WaitOptions, setsid, wait};

use super::signals;

/// A start-up in progress. Dropping it unfinished restores standard error, so that the operator sees why it failed.
pub struct Startup {
    /// A pipe to the parent process, which waits to hear that the server is ready.
    parent: Option<PipeWriter>,
    /// The original standard error, if the log file has replaced it.
    terminal: Option<OwnedFd>,
}

impl Startup {
    /// Call this before any thread starts. With `in_background` it returns only in a child process, and the parent
    /// exits once the child is ready or has failed. The error is a message for the operator.
    pub fn begin(in_background: bool, logfile: Option<&Path>) -> Result<Startup, String> {
        // A container stops when its first process exits, so that process must stay in the foreground.
        let in_background = in_background && process::id() != 1;
        let parent = in_background.then(fork).transpose().map_err(|error| format!("cannot daemonize: {error}"))?;
        let terminal = logfile.map(|path| {
            log_to(path).map_err(|error| format!("cannot open {}: {error}. Choose another --logfile", path.display()))
        });
        Ok(Startup { parent, terminal: terminal.transpose()? })
    }

    /// Detaches from the terminal, and lets the parent exit.
    pub fn finish(mut self) -> io::Result<()> {
        let has_logfile = self.terminal.take().is_some();
        let Some(mut parent) = self.parent.take() else { return Ok(()) };
        parent.write_all(b"!")?;
        let nowhere = OpenOptions::new().read(true).write(true).open("/dev/null")?;
        let mut streams = [STDIN_FILENO, STDOUT_FILENO].into_iter().chain((!has_logfile).then_some(STDERR_FILENO));
        streams.try_for_each(|stream| redirect(stream, &nowhere))
    }
}

impl Drop for Startup {
    fn drop(&mut self) {
        if let Some(terminal) = &self.terminal {
            // If this fails, the reason for the failed start-up still reaches the log file.
            redirect(STDERR_FILENO, terminal).ok();
        }
    }
}

fn fork() -> io::Result<PipeWriter> {
    let (mut from_child, to_parent) = io::pipe()?;
    // SAFETY: the process has one thread, so the child inherits no lock that is held.
    match unsafe { libc::fork() } {
        -1 => Err(io::Error::last_os_error()),
        0 => Ok(setsid().map(|_| to_parent)?),
        _ => {
            drop(to_parent);
            signals::fail_when_stopped()?;
            if from_child.read_exact(&mut [0]).is_ok() {
                process::exit(0);
            }
            // The child has failed. Wait until it has printed the reason and exited.
            wait(WaitOptions::empty())?;
            process::exit(1)
        }
    }
}

/// Redirects standard error to `path`, and returns the original stream.
fn log_to(path: &Path) -> io::Result<OwnedFd> {
    let terminal = io::stderr().as_fd().try_clone_to_owned()?;
    redirect(STDERR_FILENO, &OpenOptions::new().append(true).create(true).mode(0o640).open(path)?)?;
    Ok(terminal)
}

fn redirect(stream: RawFd, to: &impl AsRawFd) -> io::Result<()> {
    // SAFETY: both are open, and a standard stream belongs to no value that would close it.
    if unsafe { libc::dup2(to.as_raw_fd(), stream) } == -1 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

/// A file with the process's id, which is removed when this is dropped.
pub struct PidFile(PathBuf);

impl PidFile {
    pub fn write(path: &Path) -> io::Result<PidFile> {
        // Root may be writing in another user's directory, where a symbolic link could lead anywhere.
        let mut options = File::options();
        let mut file = options.write(true).create(true).truncate(true).custom_flags(libc::O_NOFOLLOW).open(path)?;
        writeln!(file, "{}", process::id())?;
        Ok(PidFile(path.into()))
    }
}

impl Drop for PidFile {
    fn drop(&mut self) {
        // The path may be a device such as /dev/null. If removal fails, the next start overwrites the file.
        if self.0.is_file() {
            fs::remove_file(&self.0).ok();
        }
    }
}
