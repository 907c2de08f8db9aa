//! Opens connections before timing starts: resolves the host, logs in, and checks that the server speaks the protocol.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::Duration;

use super::dataset::{Dataset, KeyId};
use super::target::{Login, Target};
use super::wire::{DecodeError, Protocol, Reply, append, quoted, resp_command};
use super::workload::Operation;

/// This is short because a server that speaks another protocol may wait for ever for the rest of a request.
const FIRST_REPLY_TIMEOUT: Duration = Duration::from_secs(3);
const UNUSED_KEY: KeyId = KeyId(u64::MAX);

pub fn open(target: &Target, dataset: &Dataset, timeout: Duration) -> Result<TcpStream, String> {
    let stream = connect_tcp(target, timeout).map_err(|error| format!("cannot connect: {error}"))?;
    let (mut login, mut select) = (Vec::new(), Vec::new());
    if let Some(credentials) = &target.login {
        encode_login(target.protocol, credentials, dataset.key(UNUSED_KEY, &mut Vec::new()), &mut login);
    }
    if target.database > 0 {
        resp_command(&[b"SELECT", target.database.to_string().as_bytes()], &mut select);
    }
    for request in [login, select].iter().filter(|request| !request.is_empty()) {
        // These replies have the form of a PUT's.
        if let Some(cause) = ask(&stream, target, Operation::Put, request)? {
            return Err(format!("refused the password or database in the URL: {cause}"));
        }
    }
    Ok(stream)
}

/// Checks the protocol with one GET, so that nothing is written to a server that is not what the URL says.
pub fn probe(target: &Target, dataset: &Dataset, timeout: Duration) -> Result<(), String> {
    let (protocol, mut request) = (target.protocol, Vec::new());
    protocol.encode(Operation::Get, dataset.key(UNUSED_KEY, &mut Vec::new()), &[], &mut request);
    match ask(&open(target, dataset, timeout)?, target, Operation::Get, &request)? {
        None => Ok(()),
        Some(cause) if cause.contains("NOAUTH") || cause.contains("unauthenticated") => {
            Err(format!("needs a password. Write it like {}://USER:PASSWORD@HOST:PORT", protocol.scheme()))
        }
        Some(cause) => Err(format!("refused a GET: {cause}")),
    }
}

fn connect_tcp(target: &Target, timeout: Duration) -> io::Result<TcpStream> {
    let mut attempt = Err(ErrorKind::AddrNotAvailable.into());
    for address in (target.host.as_str(), target.port).to_socket_addrs()? {
        attempt = attempt.or_else(|_| TcpStream::connect_timeout(&address, timeout));
    }
    let stream = attempt?;
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(timeout.min(FIRST_REPLY_TIMEOUT)))?;
    Ok(stream)
}

/// The server's error message, or `None` if it accepted the request.
type Refusal = Option<String>;

/// Sends `request` and waits for the reply.
fn ask(mut stream: &TcpStream, target: &Target, operation: Operation, request: &[u8]) -> Result<Refusal, String> {
    let with_hint = |what: String| format!("{what}. Does that port speak {}://?", target.protocol.scheme());
    stream.write_all(request).map_err(|error| with_hint(error.to_string()))?;
    let (mut input, mut chunk) = (Vec::new(), [0; 1024]);
    loop {
        let read = stream.read(&mut chunk);
        input.extend_from_slice(&chunk[..*read.as_ref().unwrap_or(&0)]);
        return match (target.protocol.decode(operation, &input), read.map_err(|error| error.kind())) {
            (Ok((Reply::Refused(cause), _)), _) => Ok(Some(quoted(cause))),
            (Ok(_), _) => Ok(None),
            (Err(DecodeError::Incomplete), Ok(1..) | Err(ErrorKind::Interrupted)) => continue,
            _ if !input.is_empty() => Err(with_hint(format!("answered {}", quoted(&input)))),
            (_, Err(ErrorKind::WouldBlock | ErrorKind::TimedOut)) => Err(with_hint("does not answer".to_owned())),
            _ => Err(with_hint("closed the connection".to_owned())),
        };
    }
}

fn encode_login(protocol: Protocol, Login { user, password }: &Login, key: &[u8], out: &mut Vec<u8>) {
    if protocol == Protocol::Memcached {
        // memcached takes the credentials as the value of the first `set`. The item is sent already expired, so that a
        // server without passwords does not store them.
        let credentials = [&user[..], password].join(&b' ');
        let expiry_and_length = format!(" 0 -1 {}\r\n", credentials.len());
        append(&[b"set ", key, expiry_and_length.as_bytes(), &credentials, b"\r\n"], out);
    } else if user.is_empty() {
        resp_command(&[b"AUTH", password], out);
    } else {
        resp_command(&[b"AUTH", user, password], out);
    }
}
