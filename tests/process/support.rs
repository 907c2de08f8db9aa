//! Helpers that start the `larder` binary on free ports, read its log, and talk RESP to it.

use std::fmt::Debug;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::panic::{self, AssertUnwindSafe};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::str::FromStr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// Turns a hang into a failure. No passing test should come near it.
pub const TIMEOUT: Duration = Duration::from_secs(180);

/// Calls `ask` until it returns `Ok`. After `TIMEOUT`, fails the test with the last error.
#[track_caller]
pub fn eventually<T>(mut ask: impl FnMut() -> Result<T, String>) -> T {
    let start = Instant::now();
    loop {
        match ask() {
            Ok(answer) => return answer,
            Err(error) => assert!(start.elapsed() < TIMEOUT, "{error}"),
        }
        thread::sleep(Duration::from_millis(2) + start.elapsed() / 8);
    }
}

/// Runs a `test` that must finish before one of the server's own timeouts. A failure that took longer than `timeout`
/// is retried, since a busy machine can stall any process for that long.
pub fn retry_if_stalled<T>(timeout: Duration, test: impl Fn() -> T) -> T {
    for _ in 0..5 {
        let start = Instant::now();
        match panic::catch_unwind(AssertUnwindSafe(&test)) {
            Ok(outcome) => return outcome,
            Err(failure) if start.elapsed() < timeout => panic::resume_unwind(failure),
            Err(_) => {}
        }
    }
    test()
}

/// Returns `is_possible`, and reports a skip. It writes to stderr directly, or the test runner would hide the notice.
pub fn can_run(is_possible: bool, need: &str) -> bool {
    if !is_possible {
        let notice = format!("NOT RUN, for it needs {need}: {}\n", thread::current().name().unwrap());
        std::io::stderr().write_all(notice.as_bytes()).unwrap();
    }
    is_possible
}

/// How much work a test does: the value of the environment `variable` if it is set, or else `quick`.
pub fn size(variable: &str, quick: usize) -> usize {
    std::env::var(variable).map_or(quick, |count| count.parse().expect("a number"))
}

/// A running `larder` process. Dropping this kills it.
pub struct Process {
    child: Child,
    lines: Receiver<String>,
    log: Vec<String>,
}

impl Process {
    /// Starts the binary with `flags`, separated by spaces. A word like `LARDER_NAME=value` sets a variable instead.
    pub fn spawn(flags: &str) -> Process {
        // `LARDER` names another binary to test, such as a release build.
        let mut command = Command::new(std::env::var_os("LARDER").unwrap_or(env!("CARGO_BIN_EXE_larder").into()));
        let (variables, flags): (Vec<_>, Vec<_>) =
            flags.split_whitespace().partition(|word| word.starts_with("LARDER_"));
        command.args(flags).envs(variables.iter().filter_map(|variable| variable.split_once('=')));
        Process::of(command)
    }

    pub fn of(mut command: Command) -> Process {
        // Under sudo, the server would otherwise switch to the user who ran sudo.
        let mut child = command.env_remove("SUDO_UID").stderr(Stdio::piped()).spawn().unwrap();
        let (stderr, (sender, lines)) = (BufReader::new(child.stderr.take().unwrap()), mpsc::channel());
        // Read the log on a thread, so that a full pipe never blocks the server.
        thread::spawn(move || stderr.lines().map_while(Result::ok).try_for_each(|line| sender.send(line)));
        Process { child, lines, log: Vec::new() }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Waits for a new log line that contains `text`. Returns false if the process exits first.
    pub fn logs(&mut self, text: &str) -> bool {
        std::iter::from_fn(|| self.next_line()).any(|line| line.contains(text))
    }

    fn next_line(&mut self) -> Option<String> {
        let line = self.lines.recv_timeout(TIMEOUT);
        assert!(line != Err(RecvTimeoutError::Timeout), "larder hangs after {:#?}", self.log);
        line.ok().inspect(|line| self.log.push(line.clone()))
    }

    /// Waits for the process to exit, and returns its status and its whole log.
    pub fn wait(&mut self) -> (ExitStatus, Vec<String>) {
        while self.next_line().is_some() {}
        (self.child.wait().unwrap(), self.log.clone())
    }

    /// Asserts that the process fails to start and logs exactly one line, and returns that line.
    pub fn start_error(mut self) -> String {
        let (status, log) = self.wait();
        assert_eq!((status.code(), log.len()), (Some(1), 1), "{log:#?}");
        log.concat()
    }

    /// Sends a signal, such as `HUP`.
    pub fn signal(&self, signal: &str) {
        let kill = format!("kill -s {signal} {}", self.child.id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    }

    /// Sends a signal, such as `TERM`, and waits for the process to exit.
    pub fn stop(&mut self, signal: &str) -> (ExitStatus, Vec<String>) {
        self.signal(signal);
        self.wait()
    }

    /// Sends `SIGKILL` without the delay of a shell, and waits for the process to exit.
    pub fn kill(&mut self) -> (ExitStatus, Vec<String>) {
        self.child.kill().unwrap();
        self.wait()
    }

    /// Asserts that resident memory has never exceeded `limit`, and returns its peak (0 where there is no `/proc`).
    #[track_caller]
    pub fn assert_peak_within(&self, limit: usize) -> usize {
        let peak = self.status_bytes("VmHWM").unwrap_or(0);
        assert!(peak <= limit, "the peak was {peak} bytes");
        peak
    }

    /// Reads a size from `/proc/PID/status`.
    pub fn status_bytes(&self, field: &str) -> Option<usize> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id())).ok()?;
        let (_, rest) = status.split_once(&format!("{field}:")).expect("the process is alive");
        Some(rest.split_whitespace().next().unwrap().parse::<usize>().unwrap() * 1024)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // The process may have exited already.
        self.child.kill().ok();
        self.child.wait().ok();
    }
}

/// A `Process` that is listening on its ports.
pub struct Server {
    pub process: Process,
    pub port: u16,
    pub memcached_port: u16,
}

impl Server {
    pub fn start(flags: &str) -> Server {
        Server::start_with([], flags).0
    }

    /// Returns `None` if another program took a port before the server could bind it. For that reason only the server's
    /// own log proves a start: whatever answers on the port could be the other program.
    fn try_start(flags: &str) -> Option<Server> {
        let [port, memcached_port] = [occupy_port(), occupy_port()].map(|(_listener, port)| port);
        // On a busy machine any script may pass the default threshold. Tests of `BUSY` override this one.
        let usual = format!("--port {port} --memcached-port {memcached_port} --busy-reply-threshold 600000");
        let mut process = Process::spawn(&format!("{usual} {flags}"));
        if process.logs("listening on") {
            return Some(Server { process, port, memcached_port });
        }
        let (_, log) = process.wait();
        assert!(log.concat().contains("address in use"), "larder did not start: {log:#?}");
        None
    }

    /// Starts a server, passing a free port to each of `port_flags`, and returns those ports too.
    pub fn start_with<const N: usize>(port_flags: [&str; N], flags: &str) -> (Server, [u16; N]) {
        for _ in 0..20 {
            let ports = port_flags.map(|_| occupy_port()).map(|(_listener, port)| port);
            let more: String = port_flags.iter().zip(ports).map(|(flag, port)| format!("{flag} {port} ")).collect();
            if let Some(server) = Server::try_start(&(more + flags)) {
                return (server, ports);
            }
        }
        panic!("every port that was free had been taken");
    }

    pub fn resp(&self) -> Connection {
        Connection::to(self.port)
    }

    pub fn memcached(&self) -> Connection {
        Connection::to(self.memcached_port)
    }

    /// A client with `CLIENT NO-EVICT on`, so that it is not dropped if a busy machine stalls it while it holds memory.
    pub fn no_evict_client(&self) -> Connection {
        let mut client = self.resp();
        assert_eq!(client.ask("CLIENT NO-EVICT on"), "+OK");
        client
    }
}

/// Binds a port that no other test of this run gets. It is below the range that the system gives to connections.
pub fn occupy_port() -> (TcpListener, u16) {
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    let next = || 10_000 + ((std::process::id() as usize * 997 + NEXT.fetch_add(1, Relaxed)) % 20_000) as u16;
    let occupy = |port| Some((TcpListener::bind((Ipv4Addr::LOCALHOST, port)).ok()?, port));
    std::iter::repeat_with(next).take(20_000).find_map(occupy).expect("a free port")
}

/// Raises this process's limit on open files as far as the system allows, and returns the new limit.
pub fn allow_open_files() -> usize {
    let limit = getrlimit(Resource::Nofile);
    // Some systems refuse the maximum that they report.
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }).ok();
    getrlimit(Resource::Nofile).current.map_or(usize::MAX, |files| files as usize)
}

/// Encodes a command in RESP.
pub fn encode(args: &[&str]) -> String {
    args.iter().fold(format!("*{}\r\n", args.len()), |text, arg| text + &format!("${}\r\n{arg}\r\n", arg.len()))
}

pub struct Connection {
    pub stream: BufReader<TcpStream>,
}

impl Connection {
    pub fn to(port: u16) -> Connection {
        let stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port)).unwrap();
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(TIMEOUT)).unwrap();
        stream.set_write_timeout(Some(TIMEOUT)).unwrap();
        Connection { stream: BufReader::new(stream) }
    }

    pub fn send(&mut self, bytes: impl AsRef<[u8]>) -> &mut Connection {
        self.stream.get_mut().write_all(bytes.as_ref()).unwrap();
        self
    }

    /// Sends as much of `request` as the socket takes at once, which is nothing if the server has dropped the client.
    pub fn send_without_blocking(&self, request: &str) {
        let mut stream = self.stream.get_ref();
        stream.set_nonblocking(true).unwrap();
        stream.write_all(request.as_bytes()).ok();
    }

    /// Reads a line and strips its CRLF.
    pub fn line(&mut self) -> String {
        let mut line = String::new();
        self.stream.read_line(&mut line).unwrap();
        line.strip_suffix("\r\n").expect("a whole line before the connection closed").into()
    }

    /// The next RESP2 reply: a bulk string as its text, an array as its elements joined by spaces, and all else as its
    /// line, such as `+OK`, `:1` or `$-1`.
    pub fn reply(&mut self) -> String {
        let line = self.line();
        match (&line[..1], line[1..].parse::<usize>()) {
            ("$", Ok(len)) => {
                let mut text = vec![0; len + 2];
                self.stream.read_exact(&mut text).unwrap();
                String::from_utf8_lossy(&text[..len]).into_owned()
            }
            ("*", Ok(len)) => (0..len).map(|_| self.reply()).collect::<Vec<_>>().join(" "),
            _ => line,
        }
    }

    pub fn call(&mut self, args: &[&str]) -> String {
        self.send(encode(args)).reply()
    }

    /// Like `call`, for a command whose words are separated by spaces.
    pub fn ask(&mut self, command: &str) -> String {
        self.call(&command.split(' ').collect::<Vec<_>>())
    }

    /// Reads one numeric field of `INFO`.
    pub fn info(&mut self, field: &str) -> usize {
        self.info_fields::<usize, 1>([field])[0]
    }

    pub fn await_info(&mut self, field: &str, value: usize) {
        eventually(|| (self.info(field) == value).then_some(()).ok_or(format!("{field} is not {value}")));
    }

    /// Reads several numeric fields from a single `INFO` reply.
    pub fn info_fields<T: FromStr<Err: Debug>, const N: usize>(&mut self, fields: [&str; N]) -> [T; N] {
        let text = self.call(&["INFO"]);
        let value = |field| text.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        fields.map(|field| value(field).expect("a field of INFO").parse().unwrap())
    }

    /// The CPU time that the server has used since it started.
    pub fn cpu_time(&mut self) -> Duration {
        self.info_fields(["used_cpu_sys", "used_cpu_user"]).map(Duration::from_secs_f64).iter().sum()
    }

    /// Waits for the server to close the connection, and returns everything that it sent before closing.
    pub fn rest(&mut self) -> String {
        let mut rest = String::new();
        self.stream.read_to_string(&mut rest).unwrap();
        rest
    }
}
