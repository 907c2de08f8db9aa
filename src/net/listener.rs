//! Opening the ports that the settings ask for.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;

use mio::net::TcpListener;
use socket2::{Domain, Socket, Type};

use crate::clients::Dialect;
use crate::config::Settings;

/// The system lowers this to its own maximum.
const BACKLOG: i32 = 4096;

pub struct Listener {
    pub dialect: Dialect,
    pub address: SocketAddr,
    pub(super) socket: TcpListener,
}

/// The error is a line for the operator.
pub fn listen(settings: &Settings) -> Result<Vec<Listener>, String> {
    let ports = [
        (Dialect::Resp, "--port", settings.port),
        (Dialect::Memcached, "--memcached-port", settings.memcached_port),
        (Dialect::Text, "--text-port", settings.text_port),
        (Dialect::Binary, "--binary-port", settings.binary_port),
        (Dialect::Frame, "--frame-port", settings.frame_port),
        (Dialect::Typed, "--typed-port", settings.typed_port),
    ];
    let mut listeners = Vec::new();
    for (dialect, flag, port) in ports.into_iter().filter(|&(.., port)| port != 0) {
        for address in settings.bind.iter().map(|&ip| SocketAddr::new(ip, port)) {
            let socket =
                bind(address).map_err(|error| format!("cannot listen on {address}: {}", explain(&error, flag)))?;
            listeners.push(Listener { dialect, address, socket });
        }
    }
    if listeners.is_empty() {
        return Err("every port is turned off. Give --port, or the port of another protocol".into());
    }
    Ok(listeners)
}

fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    if address.is_ipv6() {
        // Or `::` would take the port from `0.0.0.0`.
        socket.set_only_v6(true)?;
    }
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Ok(TcpListener::from_std(socket.into()))
}

fn explain(error: &io::Error, flag: &str) -> String {
    match error.kind() {
        ErrorKind::AddrInUse => format!("address in use. Stop the other server or choose {flag}"),
        ErrorKind::AddrNotAvailable => "this machine has no such address. Choose another with --bind".into(),
        ErrorKind::PermissionDenied => format!(
            "permission denied. Start with sudo, grant the capability (sudo setcap cap_net_bind_service=ep PROGRAM), \
             or choose {flag} of 1024 or more"
        ),
        _ => error.to_string(),
    }
}
