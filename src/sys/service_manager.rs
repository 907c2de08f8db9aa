//! Telling systemd, or another manager that sets `NOTIFY_SOCKET`, that the server is ready.

use std::ffi::{OsStr, OsString};
use std::io;
#[cfg(target_os = "linux")]
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

fn socket_name() -> Option<OsString> {
    std::env::var_os("NOTIFY_SOCKET").filter(|name| !name.is_empty())
}

pub fn is_present() -> bool {
    socket_name().is_some()
}

/// Does nothing if there is no manager.
pub fn report_ready() -> io::Result<()> {
    let Some(name) = socket_name() else { return Ok(()) };
    UnixDatagram::unbound()?.send_to_addr(b"READY=1\n", &address(&name)?).map(drop)
}

fn address(name: &OsStr) -> io::Result<SocketAddr> {
    match name.as_bytes() {
        // An @ stands for the zero byte that starts a name in Linux's abstract namespace.
        #[cfg(target_os = "linux")]
        [b'@', name @ ..] => SocketAddr::from_abstract_name(name),
        _ => SocketAddr::from_pathname(name),
    }
}
