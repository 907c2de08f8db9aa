//! The interface through which a script reaches the server.

use crate::clients::Version;
use crate::error::Result;

pub trait Host {
    /// Runs a command for the script, and appends the encoded reply to `reply`.
    fn call(&mut self, command: &[&[u8]], version: Version, reply: &mut Vec<u8>) -> Result<()>;

    /// Sends the script's own encoded reply to the client.
    fn reply(&mut self, reply: &[u8]) -> Result<()>;

    /// Called when the script ran out of memory or was killed. The host must roll its writes back.
    fn abort(&mut self);

    /// Whether the rules of the script's user allow `command`. It fails if there is no such command.
    fn may_run(&self, command: &[&[u8]]) -> Result<bool>;

    /// Grows or shrinks the interpreter's memory quota to as near `bytes` as possible, and returns the new quota.
    fn resize_quota(&mut self, bytes: usize) -> usize;

    /// The largest quota that [`Host::resize_quota`] would grant on an idle server.
    fn max_quota(&self) -> usize;

    /// Whether the script may use `bytes` of this thread's stack.
    fn may_use_stack(&mut self, bytes: usize) -> bool;

    /// Called every few microseconds while a script runs. Returning `false` kills the script.
    fn may_continue(&mut self) -> bool;
}
