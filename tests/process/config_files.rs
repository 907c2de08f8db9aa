//! Settings from a file, and `--print-config`.

use std::fs;
use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::process::Command;

use tempfile::TempDir;

use crate::support::{Connection, Process, Server, occupy_port};

const SERVER_CONFIG: &str = "SERVER_PORT=4000\nNUM_WORKER_THREADS=3\nCACHE_LEN=512\nREPLACEMENT_POLICY=LFU\n";

/// A temporary working directory for the binary.
pub struct WorkDir(pub TempDir);

impl WorkDir {
    pub fn with(name: &str, content: impl AsRef<[u8]>) -> WorkDir {
        let dir = WorkDir(TempDir::new().unwrap());
        fs::write(dir.0.path().join(name), content).unwrap();
        dir
    }

    pub fn path(&self, name: &str) -> String {
        self.0.path().canonicalize().unwrap().join(name).display().to_string()
    }

    pub fn larder(&self, args: &[&str]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_larder"));
        command.current_dir(&self.0).args(args);
        command
    }

    /// Runs `--print-config` with `args`, and returns its output or its error message.
    pub fn print(&self, args: &[&str]) -> Result<String, String> {
        let output = self.larder(args).arg("--print-config").output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
    }

    #[track_caller]
    pub fn gives(&self, args: &[&str], lines: &[&str]) {
        let printed = self.print(args).unwrap();
        lines.iter().for_each(|line| assert!(printed.lines().any(|have| have == *line), "no {line} in\n{printed}"));
    }
}

#[test]
fn a_file_configures_the_server_and_flags_win() {
    let dir = WorkDir::with("larder.conf", "maxclients 7\nmax-items 5\nmaxclients 9\n");
    let server = Server::start(&format!("{} --max-items 6", dir.path("larder.conf")));
    assert_eq!(server.resp().call(&["CONFIG", "GET", "maxclients"]), "maxclients 9");
    assert_eq!(server.resp().call(&["CONFIG", "GET", "max-items"]), "max-items 6");
}

#[test]
fn what_is_printed_reads_back() {
    for path in ["plain", "a b # c", " \"both' kinds\" ", "back\\slash\nnew line", "//server", "=x", "caf\u{e9}\u{a0}"]
    {
        let printed = WorkDir::with("f", "").print(&["--data-dir", path, "--bind", "127.0.0.1,::1"]).unwrap();
        assert_eq!(WorkDir::with("f", &printed).print(&["f"]).unwrap(), printed);
    }
}

#[test]
fn a_data_directory_from_anywhere_makes_noeviction_the_default() {
    let (stores, evicts) = (WorkDir::with("f", "data-dir d"), WorkDir::with("f", "maxmemory-policy auto"));
    stores.gives(&["f"], &["maxmemory-policy noeviction"]);
    stores.gives(&["--data-dir", "d"], &["maxmemory-policy noeviction"]);
    stores.gives(&["f", "--data-dir", ""], &["maxmemory-policy auto"]);
    stores.gives(&["f", "--maxmemory-policy", "auto"], &["maxmemory-policy auto"]);
    evicts.gives(&["f", "--data-dir", "d"], &["maxmemory-policy auto"]);
}

#[test]
fn a_wrong_line_is_named_by_its_number() {
    for (content, error) in [
        ("# one\n\nmaxmemroy 1gb", "f line 3: \"maxmemroy\" is not a known setting. The nearest is maxmemory."),
        ("port 1\r\nmaxmemory 2 gigs", "f line 2: maxmemory \"2 gigs\" is not a size. Write it like 2gb."),
        ("data-dir # later", "f line 1: data-dir has no value"),
        ("CACHE_LENGTH=5", "The nearest is CACHE_LEN."),
        ("CACHE_LEN=many", "f line 1: CACHE_LEN \"many\" is not a whole number"),
        ("REPLACEMENT_POLICY=FIFO", "f line 1: REPLACEMENT_POLICY \"FIFO\" is not LRU or LFU."),
    ] {
        let line = WorkDir::with("f", content).print(&["f"]).unwrap_err();
        assert!(line.contains(error), "{line}");
    }
    assert!(WorkDir::with("f", "").print(&["g"]).unwrap_err().starts_with("larder: cannot read g: "));
}

#[test]
fn a_server_config_means_the_same_however_it_was_saved() {
    let messy =
        format!("\u{feff}# mine\r\n{}", SERVER_CONFIG.to_lowercase().replace('=', " = ").replace('\n', " \r\n"));
    for content in [SERVER_CONFIG.into(), messy.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()] {
        let dir = WorkDir::with("any.txt", content);
        dir.gives(&["any.txt"], &["port 0", "frame-port 4000", "threads 3", "max-items 512", "durability lazy"]);
        dir.gives(&["any.txt"], &["maxmemory-policy volatile-lfu", &format!("data-dir {}", dir.path("data"))]);
    }
    WorkDir::with("server_config.txt", "")
        .gives(&["server_config.txt"], &["port 0", "frame-port 12365", "maxmemory-policy volatile-lru"]);
}

/// Starts a server from `server_config.txt` and connects to its frame port. Retries if the port is taken first.
fn start_frames(dir: &WorkDir) -> (Process, Connection) {
    let attempt = |_| {
        let (_, port) = occupy_port();
        let mut process = Process::spawn(&format!("{} --frame-port {port}", dir.path("server_config.txt")));
        process.logs("listening on").then(|| (process, Connection::to(port)))
    };
    (0..20).find_map(attempt).expect("larder starts")
}

fn exchange(client: &mut Connection, code: char, key: usize, value: &str) -> (u8, String) {
    let mut reply = [0; 513];
    client.send(format!("{code}{key:.<256}{value:.<256}")).stream.read_exact(&mut reply).unwrap();
    (reply[0], String::from_utf8_lossy(&reply[257..]).trim_end_matches('.').into())
}

#[test]
fn a_server_config_keeps_more_keys_than_its_cache_holds_across_a_restart() {
    let dir = WorkDir::with("server_config.txt", "NUM_WORKER_THREADS=1\nCACHE_LEN=4\n");
    let (mut process, mut client) = start_frames(&dir);
    (0..40).for_each(|key| assert_eq!(exchange(&mut client, '2', key, &format!("v{key}")).0, 200));
    let (_, log) = process.stop("TERM");
    assert_eq!(log.iter().filter(|line| line.contains("listening on")).count(), 1, "{log:#?}");
    let (_process, mut client) = start_frames(&dir);
    (0..40).for_each(|key| assert_eq!(exchange(&mut client, '1', key, ""), (200, format!("v{key}"))));
}

#[test]
fn a_rewritten_file_has_the_flags_but_no_secret_from_elsewhere() {
    let dir = WorkDir::with("f", "maxclients 7\n");
    fs::write(dir.path("password"), "secret").unwrap();
    let mut command = dir.larder(&["f", "--port", "0", "--unixsocket", "s", "--requirepass-file", "password"]);
    command.env("LARDER_MASTERAUTH", "secret");
    let mut process = Process::of(command);
    assert!(process.logs("listening on"));
    let mut client = UnixStream::connect(dir.path("s")).unwrap();
    let requests = "AUTH secret\nMULTI\nCONFIG SET maxclients 8\nCONFIG REWRITE\nEXEC\nQUIT\n";
    client.write_all(requests.as_bytes()).unwrap();
    assert!(io::read_to_string(client).unwrap().ends_with("*2\r\n+OK\r\n+OK\r\n+OK\r\n"));
    let expected = "maxclients 8\n# Generated by CONFIG REWRITE\nport 0\nrequirepass-file password\nunixsocket s\n";
    assert_eq!(fs::read_to_string(dir.path("f")).unwrap(), expected);
}

#[test]
fn without_a_file_there_is_nothing_to_rewrite() {
    assert_eq!(Server::start("").resp().ask("CONFIG REWRITE"), "-ERR The server is running without a config file");
}
