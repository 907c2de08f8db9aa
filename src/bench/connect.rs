//! Opens connections before the clock starts: resolves, logs in, and checks that the server speaks the protocol.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::Duration;

use super::dataset::{Dataset, KeyId};
use super::target::Target;
use super::wire::{self, Protocol, Reply, Unreadable, quoted};
use super::workload::Operation;

/// A server of another protocol may wait for ever for the rest of a request.
const FIRST_REPLY: Duration = Duration::from_secs(3);
/// A key that no load reads.
const SPARE_KEY: KeyId = KeyId(u64::MAX);

pub fn open(target: &Target, dataset: &Dataset, timeout: Duration) -> Result<TcpStream, String> {
    let mut stream = dial(target, timeout).map_err(|error| format!("cannot connect: {error}"))?;
    for greeting in wire::greetings(target, dataset.key(SPARE_KEY, &mut Vec::new())) {
        if let Some(cause) = ask(&mut stream, target.protocol, Operation::Put, &greeting)? {
            return Err(format!("refused the password or database in the URL: {cause}"));
        }
    }
    Ok(stream)
}

/// Sends one GET, so that nothing is written to a server that is not what the URL says.
pub fn probe(target: &Target, dataset: &Dataset, timeout: Duration) -> Result<(), String> {
    let (protocol, mut request) = (target.protocol, Vec::new());
    protocol.encode(Operation::Get, dataset.key(SPARE_KEY, &mut Vec::new()), &[], &mut request);
    match ask(&mut open(target, dataset, timeout)?, protocol, Operation::Get, &request)? {
        None => Ok(()),
        Some(cause) if cause.contains("NOAUTH") || cause.contains("unauthenticated") => {
            Err(format!("needs a password. Write it like {}://USER:PASSWORD@HOST:PORT", protocol.scheme()))
        }
        Some(cause) => Err(format!("refused a GET: {cause}")),
    }
}

fn dial(target: &Target, timeout: Duration) -> io::Result<TcpStream> {
    let mut attempt = Err(ErrorKind::AddrNotAvailable.into());
    for address in (target.host.as_str(), target.port).to_socket_addrs()? {
        attempt = attempt.or_else(|_| TcpStream::connect_timeout(&address, timeout));
    }
    let stream = attempt?;
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(timeout.min(FIRST_REPLY)))?;
    Ok(stream)
}

/// Returns the server's words if it refuses the request.
fn ask(
    stream: &mut TcpStream,
    protocol: Protocol,
    operation: Operation,
    request: &[u8],
) -> Result<Option<String>, String> {
    let doubt = |what: String| format!("{what}. Does that port speak {}://?", protocol.scheme());
    stream.write_all(request).map_err(|error| doubt(error.to_string()))?;
    let (mut input, mut chunk) = (Vec::new(), [0; 1024]);
    loop {
        let read = stream.read(&mut chunk);
        input.extend_from_slice(&chunk[..*read.as_ref().unwrap_or(&0)]);
        return match (protocol.decode(operation, &input), read.map_err(|error| error.kind())) {
            (Ok((Reply::Refused(cause), _)), _) => Ok(Some(quoted(cause))),
            (Ok(_), _) => Ok(None),
            (Err(Unreadable::Incomplete), Ok(1..) | Err(ErrorKind::Interrupted)) => continue,
            _ if !input.is_empty() => Err(doubt(format!("answered {}", quoted(&input)))),
            (_, Err(ErrorKind::WouldBlock | ErrorKind::TimedOut)) => Err(doubt("does not answer".to_owned())),
            _ => Err(doubt("closed the connection".to_owned())),
        };
    }
}
