//! The server to measure: one that is already running, or a Larder that is started for the benchmark.

use std::fmt;
use std::io::{self, Read};
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use super::target::Target;
use super::wire::Protocol;
use crate::config::{Policy, Size, Value};
use crate::sys;

const LOOPBACK: &str = "127.0.0.1";

#[derive(Clone)]
pub enum ServerSpec {
    External(Target),
    Spawned { maxmemory: Option<Size>, policy: Option<Policy> },
}

/// A running server. If the benchmark started it, dropping this kills it.
pub struct Server {
    pub spec: ServerSpec,
    pub target: Target,
    /// A server whose run has failed is left out of the later runs.
    pub failed: bool,
    child: Option<Child>,
}

impl ServerSpec {
    pub fn start(&self, timeout: Duration) -> Result<Server, String> {
        match *self {
            Self::External(ref at) => Ok(Server { spec: self.clone(), target: at.clone(), failed: false, child: None }),
            Self::Spawned { maxmemory, policy } => {
                start_larder(maxmemory, policy, timeout).map_err(|error| format!("did not start: {error}"))
            }
        }
    }
}

fn start_larder(maxmemory: Option<Size>, policy: Option<Policy>, timeout: Duration) -> io::Result<Server> {
    let port = TcpListener::bind((LOOPBACK, 0))?.local_addr()?.port();
    let mut command = Command::new(std::env::current_exe()?);
    command.args(["--bind", LOOPBACK, "--port", &port.to_string()]);
    command.args(maxmemory.map(|Size(bytes)| format!("--maxmemory={bytes}")));
    command.args(policy.map(|policy| format!("--maxmemory-policy={}", policy.name())));
    // Clear the environment, or under sudo the server would change user and then outlive this process.
    command.env_clear().stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::piped());
    sys::scheduling::tie_to_this_thread(&mut command);
    let (spec, target) = (ServerSpec::Spawned { maxmemory, policy }, Target::new(Protocol::Redis, LOOPBACK, port));
    let mut server = Server { spec, target, failed: false, child: None };
    let (child, began) = (server.child.insert(command.spawn()?), Instant::now());
    while TcpStream::connect((LOOPBACK, port)).is_err() {
        if child.try_wait()?.is_some() {
            let mut message = String::new();
            child.stderr.take().map(|mut stderr| stderr.read_to_string(&mut message)).transpose()?;
            let message = message.lines().next().unwrap_or("it exited").trim_start_matches("larder: ");
            return Err(io::Error::other(message.trim_end_matches('.')));
        }
        if began.elapsed() > timeout {
            return Err(io::ErrorKind::TimedOut.into());
        }
        std::thread::sleep(Duration::from_millis(5));
    }
    Ok(server)
}

impl Drop for Server {
    fn drop(&mut self) {
        if let Some(child) = &mut self.child {
            child.kill().and_then(|()| child.wait()).ok();
        }
    }
}

impl fmt::Display for ServerSpec {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::External(target) => target.fmt(out),
            Self::Spawned { maxmemory, policy } => {
                out.write_str("Larder")?;
                policy.iter().try_for_each(|policy| write!(out, " {}", policy.show()))?;
                maxmemory.iter().try_for_each(|size| write!(out, " {size}"))
            }
        }
    }
}
