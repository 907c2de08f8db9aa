//! A blocking connection to a server of memcached's text protocol. Its errors are lines for the operator.

use std::collections::BTreeMap;
use std::fs;
use std::io::{self, BufRead, BufReader, BufWriter, ErrorKind, Read, Write};
use std::net::{IpAddr, SocketAddr, TcpStream, ToSocketAddrs};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use socket2::Socket;

const DEFAULT_PORT: u16 = 11211;
const TIMEOUT: Duration = Duration::from_secs(60);
const BUFFER: usize = 64 << 10;

/// No line of a reply is nearly this long.
const MAX_LINE: u64 = 4096;

/// A server, as the command line names it.
pub struct Server {
    /// `source` or `target`.
    pub role: &'static str,
    pub address: String,
    pub auth_file: Option<PathBuf>,
}

pub struct Connection {
    name: String,
    reader: BufReader<Socket>,
    writer: BufWriter<Socket>,
}

impl Server {
    /// Connects, checks that the server has meta commands, and logs in if it asks for that.
    pub fn connect(&self) -> Result<Connection, String> {
        let name = format!("the {} {}", self.role, self.address);
        let (reader, writer) = self.open().map_err(|error| format!("cannot connect to {name}: {error}"))?;
        let (reader, writer) = (BufReader::with_capacity(BUFFER, reader), BufWriter::with_capacity(BUFFER, writer));
        let mut connection = Connection { name, reader, writer };
        let advice = "Name a port or socket that speaks memcached's text protocol, without TLS or SASL";
        match &*connection.ask("mn").map_err(|why| format!("{why}. {advice}"))? {
            "MN" => {}
            // Only now is it safe to send the password, which a server without one would store as a value.
            "CLIENT_ERROR unauthenticated" => self.log_in(&mut connection)?,
            "ERROR" => return Err(connection.error("has no meta commands. They came with memcached 1.6")),
            reply => return Err(format!("{}. {advice}", connection.unexpected(reply))),
        }
        Ok(connection)
    }

    fn open(&self) -> io::Result<(Socket, Socket)> {
        let socket: Socket = if self.address.contains('/') {
            UnixStream::connect(&self.address)?.into()
        } else {
            let mut attempts = resolve(&self.address)?.into_iter().map(|it| TcpStream::connect_timeout(&it, TIMEOUT));
            let first = attempts.next().unwrap_or(Err(ErrorKind::AddrNotAvailable.into()));
            let stream = first.or_else(|error| attempts.find(Result::is_ok).unwrap_or(Err(error)))?;
            stream.set_nodelay(true)?;
            stream.into()
        };
        socket.set_read_timeout(Some(TIMEOUT))?;
        socket.set_write_timeout(Some(TIMEOUT))?;
        Ok((socket.try_clone()?, socket))
    }

    fn log_in(&self, connection: &mut Connection) -> Result<(), String> {
        let Some(path) = &self.auth_file else {
            return Err(connection.error(&format!("asks for a password. Give --{}-auth-file", self.role)));
        };
        let text = fs::read_to_string(path).map_err(|error| format!("cannot read {}: {error}", path.display()))?;
        let login = text.lines().next().and_then(|line| line.split_once(':'));
        let (user, password) = login.ok_or_else(|| format!("{} must start with USER:PASSWORD", path.display()))?;
        match &*connection.ask(&format!("set auth 0 0 {}\r\n{user} {password}", user.len() + 1 + password.len()))? {
            "STORED" => Ok(()),
            _ => Err(connection.error(&format!("refused the user and password in {}", path.display()))),
        }
    }
}

fn resolve(address: &str) -> io::Result<Vec<SocketAddr>> {
    match address.trim_start_matches('[').trim_end_matches(']').parse::<IpAddr>() {
        Ok(ip) => Ok(vec![(ip, DEFAULT_PORT).into()]),
        Err(_) if address.contains(':') => address.to_socket_addrs().map(Vec::from_iter),
        Err(_) => (address, DEFAULT_PORT).to_socket_addrs().map(Vec::from_iter),
    }
}

impl Connection {
    /// A sentence that starts with the server's name and ends with `predicate`.
    pub fn error(&self, predicate: &str) -> String {
        format!("{} {predicate}", self.name)
    }

    pub fn unexpected(&self, reply: &str) -> String {
        self.error(&format!("answered {:?}", reply.chars().take(200).collect::<String>()))
    }

    fn failure(&self, error: &io::Error) -> String {
        self.error(&match error.kind() {
            ErrorKind::WouldBlock | ErrorKind::TimedOut => format!("was silent for {} seconds", TIMEOUT.as_secs()),
            ErrorKind::UnexpectedEof => "closed the connection".into(),
            _ => format!("was lost: {error}"),
        })
    }

    /// The bytes may wait in a buffer until `flush`.
    pub fn write(&mut self, parts: &[&[u8]]) -> Result<(), String> {
        parts.iter().try_for_each(|part| self.writer.write_all(part)).map_err(|error| self.failure(&error))
    }

    pub fn flush(&mut self) -> Result<(), String> {
        self.writer.flush().map_err(|error| self.failure(&error))
    }

    /// Sends a request, and returns the first line of its reply.
    pub fn ask(&mut self, request: &str) -> Result<String, String> {
        self.write(&[request.as_bytes(), b"\r\n"])?;
        self.flush()?;
        self.read_line()
    }

    pub fn read_line(&mut self) -> Result<String, String> {
        let mut line = Vec::new();
        (&mut self.reader).take(MAX_LINE).read_until(b'\n', &mut line).map_err(|error| self.failure(&error))?;
        match line.last() {
            Some(b'\n') => Ok(String::from_utf8_lossy(line.trim_ascii_end()).into_owned()),
            _ if line.len() as u64 == MAX_LINE => Err(self.error("sent a line that is too long")),
            _ => Err(self.failure(&ErrorKind::UnexpectedEof.into())),
        }
    }

    /// Passes a value of `len` bytes to `take` in pieces, and reads the end of its line.
    pub fn read_value(
        &mut self,
        mut len: usize,
        mut take: impl FnMut(&[u8]) -> Result<(), String>,
    ) -> Result<(), String> {
        while len > 0 {
            let piece = match self.reader.fill_buf() {
                Ok([]) => return Err(self.failure(&ErrorKind::UnexpectedEof.into())),
                Ok(buffered) => &buffered[..len.min(buffered.len())],
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                Err(error) => return Err(self.failure(&error)),
            };
            let taken = piece.len();
            take(piece)?;
            self.reader.consume(taken);
            len -= taken;
        }
        if self.read_line()?.is_empty() { Ok(()) } else { Err(self.error("sent a value longer than it announced")) }
    }

    /// The names and values in the reply to a `stats` command.
    pub fn stats(&mut self, request: &str) -> Result<BTreeMap<String, String>, String> {
        let (mut line, mut stats) = (self.ask(request)?, BTreeMap::new());
        while line != "END" {
            let stat = line.strip_prefix("STAT ").ok_or_else(|| self.unexpected(&line))?;
            stats.extend(stat.split_once(' ').map(|(name, value)| (name.into(), value.into())));
            line = self.read_line()?;
        }
        Ok(stats)
    }

    /// One number from the reply to a `stats` command.
    pub fn stat(&mut self, request: &str, name: &str) -> Result<u64, String> {
        let number = self.stats(request)?.get(name).and_then(|value| value.parse().ok());
        number.ok_or_else(|| self.error(&format!("has no {name} in its {request}")))
    }
}
