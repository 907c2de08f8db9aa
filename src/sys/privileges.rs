//! Drops root and all capabilities permanently, once the ports are bound.
#![allow(unsafe_code)]

use std::ffi::{CString, c_int};
use std::os::unix::fs::lchown;
use std::path::Path;
use std::{env, io, ptr};

use rustix::process::{getegid, geteuid, getgid, getgroups, getuid};

const ROOT: libc::uid_t = 0;

/// The user that the process runs as after `drop_privileges`.
pub enum Identity {
    /// The process still runs as the user who started it, who is not root.
    Unchanged,
    Became(String),
    Root,
}

struct Account {
    name: String,
    user: libc::uid_t,
    group: libc::gid_t,
}

pub fn is_root() -> bool {
    getuid().is_root() || geteuid().is_root()
}

/// The Unix sockets that are already bound, whose files are handed to the new user.
pub struct Sockets<'a> {
    pub paths: Vec<&'a Path>,
    /// Whether `--unixsocketgroup` has set their group, which must then be kept.
    pub have_group: bool,
}

/// Call this before any thread starts. The error is a message for the operator.
pub fn group_id(name: &str) -> Result<libc::gid_t, String> {
    let unknown = || format!("there is no group {name:?}. Choose another with --unixsocketgroup");
    let c_name = CString::new(name).map_err(|_| unknown())?;
    // SAFETY: as for `getpwnam` below.
    unsafe { libc::getgrnam(c_name.as_ptr()).as_ref() }.map(|record| record.gr_gid).ok_or_else(unknown)
}

/// Call this before any thread starts: capabilities belong to a thread, and a new thread inherits its parent's. The
/// error is a message for the operator, and the process must then exit.
pub fn drop_privileges(user: Option<&str>, has_low_port: bool, sockets: &Sockets) -> Result<Identity, String> {
    let is_root = is_root();
    let account = match user {
        Some(name) => Some(Account::named(name)?),
        None if is_root => default_account_for_root(has_low_port)?,
        None => None,
    };
    match account.filter(|account| account.user != if is_root { ROOT } else { geteuid().as_raw() }) {
        Some(account) => {
            let (name, advice) = (&account.name, "Start as root, or choose another --user");
            account.switch_to(sockets).map_err(|error| format!("cannot become user {name}: {error}. {advice}"))?;
            Ok(Identity::Became(account.name))
        }
        None if is_root => Ok(Identity::Root),
        None => {
            capabilities::clear().map_err(|error| format!("cannot give up capabilities: {error}"))?;
            Ok(Identity::Unchanged)
        }
    }
}

/// Without `--user`, root becomes the ordinary user who called sudo, or else `nobody` if it has bound a low port.
fn default_account_for_root(has_low_port: bool) -> Result<Option<Account>, String> {
    match Account::of_sudo_caller()? {
        Some(caller) if caller.user != ROOT => Ok(Some(caller)),
        _ => has_low_port.then(|| Account::named("nobody")).transpose(),
    }
}

impl Account {
    fn named(name: &str) -> Result<Account, String> {
        let unknown = || format!("there is no user {name:?}. Choose another with --user");
        let c_name = CString::new(name).map_err(|_| unknown())?;
        // SAFETY: the name ends in a zero. The result is null or a record that stays valid until the next look-up, and
        // there is no other thread to make one.
        let record = unsafe { libc::getpwnam(c_name.as_ptr()).as_ref() }.ok_or_else(unknown)?;
        Ok(Account { name: name.into(), user: record.pw_uid, group: record.pw_gid })
    }

    fn of_sudo_caller() -> Result<Option<Account>, String> {
        let Ok(user) = env::var("SUDO_UID") else { return Ok(None) };
        let group = env::var("SUDO_GID").unwrap_or_default();
        match (user.parse(), group.parse()) {
            (Ok(id), Ok(group)) => Ok(Some(Account { name: env::var("SUDO_USER").unwrap_or(user), user: id, group })),
            _ => Err("SUDO_UID and SUDO_GID do not say who called sudo. Give --user".into()),
        }
    }

    /// The order matters: each step needs a privilege that a later one drops.
    fn switch_to(&self, sockets: &Sockets) -> io::Result<()> {
        let group = (!sockets.have_group).then_some(self.group);
        sockets.paths.iter().try_for_each(|path| lchown(path, Some(self.user), group))?;
        capabilities::clear_bounding_set()?;
        let kept_groups = leave_supplementary_groups()?;
        // SAFETY: the arguments are plain numbers.
        unsafe {
            check(libc::setgid(self.group))?;
            check(libc::setuid(self.user))?;
        }
        capabilities::clear()?;
        let has_ids = [getuid(), geteuid()].map(|id| id.as_raw()) == [self.user; 2]
            && [getgid(), getegid()].map(|id| id.as_raw()) == [self.group; 2];
        // SAFETY: the argument is a plain number.
        let has_way_back = unsafe { libc::setuid(ROOT) } == 0;
        if !has_ids || has_way_back {
            return Err(io::Error::other("the change did not hold"));
        }
        if !kept_groups.is_empty() {
            tracing::warn!(
                "the system does not let larder leave its supplementary groups, so it stays in {kept_groups:?}"
            );
        }
        Ok(())
    }
}

/// Returns the groups that could not be left. A user namespace may forbid `setgroups` even to its root.
fn leave_supplementary_groups() -> io::Result<Vec<libc::gid_t>> {
    // SAFETY: the list is empty, so its pointer is not read.
    match check(unsafe { libc::setgroups(0, ptr::null()) }) {
        Err(error) if error.kind() != io::ErrorKind::PermissionDenied => Err(error),
        _ => Ok(getgroups()?.into_iter().map(|group| group.as_raw()).collect()),
    }
}

fn check(status: c_int) -> io::Result<()> {
    if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

#[cfg(target_os = "linux")]
mod capabilities {
    use rustix::io::{Errno, Result};
    use rustix::thread::{self, CapabilitySet, CapabilitySets};

    /// Does nothing without `CAP_SETPCAP`. `clear` still keeps such a process from gaining capabilities.
    pub fn clear_bounding_set() -> Result<()> {
        if !thread::capabilities(None)?.effective.contains(CapabilitySet::SETPCAP) {
            return Ok(());
        }
        let mut all = (0..u64::BITS).map(|bit| CapabilitySet::from_bits_retain(1 << bit));
        match all.try_for_each(thread::remove_capability_from_bounding_set) {
            // The loop has passed the last capability that this kernel knows.
            Err(Errno::INVAL) => Ok(()),
            result => result,
        }
    }

    /// This is needed even after `setuid`, which keeps the inheritable set, and with some secure bits the others too.
    pub fn clear() -> Result<()> {
        let (held, none) = (thread::capabilities(None)?, CapabilitySet::empty());
        // Some sandboxes forbid `capset` altogether, so it is called only if there is something to clear.
        if !(held.permitted | held.inheritable).is_empty() {
            clear_bounding_set()?;
            // The kernel keeps the ambient set within these sets, so it is emptied too.
            thread::set_capabilities(None, CapabilitySets { effective: none, permitted: none, inheritable: none })?;
        }
        thread::set_no_new_privs(true)
    }
}

/// Other systems have no capabilities.
#[cfg(not(target_os = "linux"))]
mod capabilities {
    pub use self::clear as clear_bounding_set;

    pub fn clear() -> std::io::Result<()> {
        Ok(())
    }
}
