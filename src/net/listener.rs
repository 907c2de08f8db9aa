//! Opening the ports and Unix sockets that the settings ask for.

use std::fmt;
use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, PermissionsExt, lchown};
use std::path::Path;
use std::sync::Arc;

use mio::net::TcpListener;
use rustls::ServerConfig;
use socket2::{Domain, SockAddr, Socket, Type};

use super::certificates;
use crate::clients::{ConnectionInfo, Dialect};
use crate::config::{FileMode, Settings};
use crate::sys::privileges;

/// The kernel lowers this to its own maximum.
const BACKLOG: i32 = 4096;

pub struct Listener {
    pub(super) dialect: Dialect,
    address: SockAddr,
    /// The address or the path, as messages show it.
    pub(super) name: String,
    pub(super) socket: Socket,
    pub(super) tls: Option<Arc<ServerConfig>>,
}

impl Listener {
    pub fn port(&self) -> Option<u16> {
        self.address.as_socket().map(|address| address.port())
    }

    pub(super) fn info(&self) -> ConnectionInfo {
        let local = if self.port().is_some() { self.name.clone() } else { format!("{}:0", self.name) };
        ConnectionInfo { dialect: self.dialect, peer: String::new(), local, descriptor: self.socket.as_raw_fd() }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Some(path) = self.address.as_pathname() {
            // A failure is harmless, since the next start removes the file.
            fs::remove_file(path).ok();
        }
    }
}

impl fmt::Display for Listener {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let suffix = if self.tls.is_some() { " over TLS" } else { "" };
        write!(f, "{} for {} clients{suffix}", self.name, self.dialect.name())
    }
}

/// The error is a line for the operator.
pub fn listen(settings: &Settings) -> Result<Vec<Listener>, String> {
    let has_tls = settings.tls_port != 0 || settings.memcached_tls_port != 0;
    let tls = has_tls.then(|| certificates::load(settings)).transpose()?;
    let ports = [
        (Dialect::Resp, "--port", settings.addresses(settings.port), None),
        (Dialect::Resp, "--tls-port", settings.addresses(settings.tls_port), tls.as_ref()),
        (Dialect::Memcached, "--memcached-port", settings.memcached_addresses(), None),
        (Dialect::Memcached, "--memcached-tls-port", settings.addresses(settings.memcached_tls_port), tls.as_ref()),
        (Dialect::Text, "--text-port", settings.addresses(settings.text_port), None),
        (Dialect::Binary, "--binary-port", settings.addresses(settings.binary_port), None),
        (Dialect::Frame, "--frame-port", settings.addresses(settings.frame_port), None),
        (Dialect::Typed, "--typed-port", settings.addresses(settings.typed_port), None),
    ];
    let mut listeners = Vec::new();
    for (dialect, flag, addresses, tls) in ports {
        for address in addresses {
            let socket = bind(address).map_err(|error| explain(&error, address, flag))?;
            let name = address.to_string();
            listeners.push(Listener { dialect, address: address.into(), name, socket, tls: tls.cloned() });
        }
    }
    let group =
        Some(&*settings.unixsocketgroup).filter(|name| !name.is_empty()).map(privileges::group_id).transpose()?;
    let own_mode = Some(settings.memcached_unixsocketperm).filter(|mode| mode.0 != 0);
    let sockets =
        [(Dialect::Resp, &settings.unixsocket, None), (Dialect::Memcached, &settings.memcached_unixsocket, own_mode)];
    for (dialect, path, mode) in sockets {
        let Some(path) = path else { continue };
        let name = path.display().to_string();
        let bound = bind_path(path, mode.unwrap_or(settings.unixsocketperm), group);
        let (socket, address) = bound.map_err(|error| format!("cannot listen on {name}: {error}"))?;
        listeners.push(Listener { dialect, address, name, socket, tls: None });
    }
    if listeners.is_empty() && settings.bind.is_empty() {
        return Err("bind has no address that this machine has. Give one, or give --unixsocket".into());
    } else if listeners.is_empty() {
        return Err("every port is turned off. Give --port, or the port of another protocol".into());
    }
    Ok(listeners)
}

pub fn listen_for_metrics(settings: &Settings) -> Result<Vec<TcpListener>, String> {
    let listen = |address| bind(address).map_err(|error| explain(&error, address, "--metrics-port"));
    let sockets = settings.addresses(settings.metrics_port).into_iter().map(listen);
    sockets.map(|socket| Ok(TcpListener::from_std(socket?.into()))).collect()
}

fn open(domain: Domain) -> io::Result<Socket> {
    let socket = Socket::new(domain, Type::STREAM, None)?;
    socket.set_nonblocking(true)?;
    Ok(socket)
}

fn bind(address: SocketAddr) -> io::Result<Socket> {
    let socket = open(Domain::for_address(address))?;
    socket.set_reuse_address(true)?;
    if address.is_ipv6() {
        // Otherwise `::` would take the port from `0.0.0.0`.
        socket.set_only_v6(true)?;
    }
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Ok(socket)
}

fn bind_path(path: &Path, mode: FileMode, group: Option<u32>) -> io::Result<(Socket, SockAddr)> {
    let (socket, address) = (open(Domain::UNIX)?, SockAddr::unix(path)?);
    if let Ok(found) = fs::symlink_metadata(path) {
        if !found.file_type().is_socket() {
            return Err(io::Error::other("a file that is no socket is there. Choose another path"));
        }
        match open(Domain::UNIX)?.connect(&address).map_err(|error| error.kind()) {
            // The socket file was left by a server that was killed.
            Err(ErrorKind::ConnectionRefused) => fs::remove_file(path)?,
            Err(ErrorKind::PermissionDenied) => return Err(ErrorKind::PermissionDenied.into()),
            _ => return Err(io::Error::other("another server listens there. Stop it or choose another path")),
        }
    }
    socket.bind(&address)?;
    // Set the owner and mode before listening, so that nobody connects under the wider default permissions.
    if group.is_some() {
        lchown(path, None, group)?;
    }
    if mode.0 != 0 {
        fs::set_permissions(path, Permissions::from_mode(mode.0))?;
    }
    socket.listen(BACKLOG)?;
    Ok((socket, address))
}

fn explain(error: &io::Error, address: SocketAddr, flag: &str) -> String {
    let why = match error.kind() {
        ErrorKind::AddrInUse => format!("address in use. Stop the other server or choose {flag}"),
        ErrorKind::AddrNotAvailable => "this machine has no such address. Choose another with --bind".into(),
        ErrorKind::PermissionDenied => format!(
            "permission denied. Start with sudo, grant the capability (sudo setcap cap_net_bind_service=ep PROGRAM), \
             or choose {flag} of 1024 or more"
        ),
        _ => error.to_string(),
    };
    format!("cannot listen on {address}: {why}")
}
