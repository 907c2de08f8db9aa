//! Starting the binary on free ports, watching it, and talking RESP to it.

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

/// Turns a hang into a failure. No test should come near it.
pub const PATIENCE: Duration = Duration::from_secs(180);

/// Asks until the answer is no longer a complaint.
#[track_caller]
pub fn eventually<T>(mut ask: impl FnMut() -> Result<T, String>) -> T {
    let start = Instant::now();
    loop {
        match ask() {
            Ok(answer) => return answer,
            Err(complaint) => assert!(start.elapsed() < PATIENCE, "{complaint}"),
        }
        thread::sleep(Duration::from_millis(2) + start.elapsed() / 8);
    }
}

/// For what must beat one of the program's own timeouts. A failure counts only if it came sooner than `timeout`, since a
/// busy machine can hold anything up for that long.
pub fn unless_held_up<T>(timeout: Duration, test: impl Fn() -> T) -> T {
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

/// Says so if the test cannot run. It writes past the test runner, which hides what a passing test prints.
pub fn can_run(is_possible: bool, need: &str) -> bool {
    if !is_possible {
        let notice = format!("NOT RUN, for it needs {need}: {}\n", thread::current().name().unwrap());
        std::io::stderr().write_all(notice.as_bytes()).unwrap();
    }
    is_possible
}

/// The size of a test: `quick`, unless the environment's `variable` asks for a long form.
pub fn size(variable: &str, quick: usize) -> usize {
    std::env::var(variable).map_or(quick, |count| count.parse().expect("a number"))
}

/// A running binary. Dropping it kills the process.
pub struct Process {
    child: Child,
    lines: Receiver<String>,
    log: Vec<String>,
}

impl Process {
    /// `flags` are separated by spaces. One like `LARDER_NAME=value` goes into the environment.
    pub fn spawn(flags: &str) -> Process {
        // The long forms can try another build.
        let mut command = Command::new(std::env::var_os("LARDER").unwrap_or(env!("CARGO_BIN_EXE_larder").into()));
        let (variables, flags): (Vec<_>, Vec<_>) =
            flags.split_whitespace().partition(|word| word.starts_with("LARDER_"));
        command.args(flags).envs(variables.iter().filter_map(|variable| variable.split_once('=')));
        Process::of(command)
    }

    pub fn of(mut command: Command) -> Process {
        // If the tests run under sudo, the server must not become its caller.
        let mut child = command.env_remove("SUDO_UID").stderr(Stdio::piped()).spawn().unwrap();
        let (stderr, (sender, lines)) = (BufReader::new(child.stderr.take().unwrap()), mpsc::channel());
        // Read all the time, so that a full pipe never holds the server up.
        thread::spawn(move || stderr.lines().map_while(Result::ok).try_for_each(|line| sender.send(line)));
        Process { child, lines, log: Vec::new() }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Waits for a new line of the log that contains `text`. False if the process ends first.
    pub fn logs(&mut self, text: &str) -> bool {
        std::iter::from_fn(|| self.next_line()).any(|line| line.contains(text))
    }

    fn next_line(&mut self) -> Option<String> {
        let line = self.lines.recv_timeout(PATIENCE);
        assert!(line != Err(RecvTimeoutError::Timeout), "larder hangs after {:#?}", self.log);
        line.ok().inspect(|line| self.log.push(line.clone()))
    }

    /// Waits for the end, and returns how it went and the whole log.
    pub fn wait(&mut self) -> (ExitStatus, Vec<String>) {
        while self.next_line().is_some() {}
        (self.child.wait().unwrap(), self.log.clone())
    }

    /// Sends a signal, such as `HUP`.
    pub fn signal(&self, signal: &str) {
        let kill = format!("kill -s {signal} {}", self.child.id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    }

    /// Sends a signal, such as `TERM`, and waits for the end.
    pub fn stop(&mut self, signal: &str) -> (ExitStatus, Vec<String>) {
        self.signal(signal);
        self.wait()
    }

    /// Kills it at once, and waits for the end.
    pub fn kill(&mut self) -> (ExitStatus, Vec<String>) {
        self.child.kill().unwrap();
        self.wait()
    }

    /// The most bytes that were ever resident. `None` where there is no `/proc`.
    pub fn peak_memory(&self) -> Option<usize> {
        self.status_bytes("VmHWM")
    }

    /// A size from the system's status of the process.
    pub fn status_bytes(&self, field: &str) -> Option<usize> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id())).ok()?;
        let (_, rest) = status.split_once(&format!("{field}:")).expect("the process is alive");
        Some(rest.split_whitespace().next().unwrap().parse::<usize>().unwrap() * 1024)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // It may have ended already.
        self.child.kill().ok();
        self.child.wait().ok();
    }
}

/// A process that is listening.
pub struct Server {
    pub process: Process,
    pub port: u16,
    pub memcached_port: u16,
}

impl Server {
    pub fn start(flags: &str) -> Server {
        Server::start_with([], flags).0
    }

    /// Another program may take a port between its being found free and the server's binding it. So the sign of success is
    /// the server's own log, never that something answers, and a start that lost its port is tried again.
    fn try_start(flags: &str) -> Option<Server> {
        let [port, memcached_port] = [occupy_port(), occupy_port()].map(|(_listener, port)| port);
        // On a busy machine any script may run long. A test of that sets the threshold again.
        let usual = format!("--port {port} --memcached-port {memcached_port} --busy-reply-threshold 600000");
        let mut process = Process::spawn(&format!("{usual} {flags}"));
        if process.logs("listening on") {
            return Some(Server { process, port, memcached_port });
        }
        let (_, log) = process.wait();
        assert!(log.concat().contains("address in use"), "larder did not start: {log:#?}");
        None
    }

    /// Also gives a free port to each of `port_flags`.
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

    /// For a client that holds memory while others wait for some. A busy machine may stall it for longer than is borne.
    pub fn spared(&self) -> Connection {
        let mut client = self.resp();
        assert_eq!(client.ask("CLIENT NO-EVICT on"), "+OK");
        client
    }
}

/// A port that no other test of this run is given, from below those that the system hands out to connections.
pub fn occupy_port() -> (TcpListener, u16) {
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    let next = || 10_000 + ((std::process::id() as usize * 997 + NEXT.fetch_add(1, Relaxed)) % 20_000) as u16;
    let occupy = |port| Some((TcpListener::bind((Ipv4Addr::LOCALHOST, port)).ok()?, port));
    std::iter::repeat_with(next).take(20_000).find_map(occupy).expect("a free port")
}

/// Lets the tests open as many files as the system allows, and tells how many that is.
pub fn allow_open_files() -> usize {
    let limit = getrlimit(Resource::Nofile);
    // Some systems refuse what they give as the maximum.
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }).ok();
    getrlimit(Resource::Nofile).current.map_or(usize::MAX, |files| files as usize)
}

/// A command in RESP.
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
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_write_timeout(Some(PATIENCE)).unwrap();
        Connection { stream: BufReader::new(stream) }
    }

    pub fn send(&mut self, bytes: impl AsRef<[u8]>) -> &mut Connection {
        self.stream.get_mut().write_all(bytes.as_ref()).unwrap();
        self
    }

    /// Without its line end.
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

    /// For a command whose words are separated by spaces.
    pub fn ask(&mut self, command: &str) -> String {
        self.call(&command.split(' ').collect::<Vec<_>>())
    }

    /// A number from `INFO`.
    pub fn info(&mut self, field: &str) -> usize {
        self.infos::<usize, 1>([field])[0]
    }

    /// Numbers from one `INFO`.
    pub fn infos<T: FromStr<Err: Debug>, const N: usize>(&mut self, fields: [&str; N]) -> [T; N] {
        let text = self.call(&["INFO"]);
        let value = |field| text.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        fields.map(|field| value(field).expect("a field of INFO").parse().unwrap())
    }

    /// What the server has used since it started.
    pub fn processor_time(&mut self) -> Duration {
        self.infos(["used_cpu_sys", "used_cpu_user"]).map(Duration::from_secs_f64).iter().sum()
    }

    /// Waits for the server to close the connection, and returns what came before that.
    pub fn rest(&mut self) -> String {
        let mut rest = String::new();
        self.stream.read_to_string(&mut rest).unwrap();
        rest
    }
}
