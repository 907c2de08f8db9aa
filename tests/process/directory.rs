//! A temporary data directory, with helpers that run servers and `larder check` on it.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use crate::support::{Process, Server};

pub struct Directory {
    /// The directory does not exist until a server or `copy_of` creates it.
    pub path: PathBuf,
    _parent: TempDir,
}

impl Directory {
    pub fn new() -> Directory {
        let parent = TempDir::new().unwrap();
        Directory { path: parent.path().join("data"), _parent: parent }
    }

    pub fn copy_of(source: &Path) -> Directory {
        let copy = Directory::new();
        fs::create_dir(&copy.path).unwrap();
        for file in log_files(source) {
            fs::write(copy.path.join(file.file_name().unwrap()), fs::read(&file).unwrap()).unwrap();
        }
        copy
    }

    pub fn start(&self, flags: &str) -> Server {
        let threads = if flags.contains("--threads") { "" } else { "--threads 2" };
        Server::start(&format!("{threads} --data-dir {} {flags}", self.path.display()))
    }

    /// Starts a server, runs `commands` and stops it cleanly, which adds one log file. Returns the replies.
    pub fn run(&self, commands: &[&str]) -> Vec<String> {
        let mut server = self.start("");
        let mut client = server.resp();
        let replies = commands.iter().map(|command| client.ask(command)).collect();
        assert!(server.process.stop("TERM").0.success());
        replies
    }

    /// The error with which a server refuses to start on this directory.
    pub fn refusal(&self) -> String {
        loop {
            let port = crate::support::occupy_port().1;
            let error = Process::spawn(&format!("--port {port} --data-dir {}", self.path.display())).start_error();
            if !error.contains("address in use") {
                return error;
            }
        }
    }

    /// Runs `larder check`, and returns whether it succeeded and everything that it printed.
    pub fn check(&self, flags: &[&str]) -> (bool, String) {
        let output = Command::new(env!("CARGO_BIN_EXE_larder")).arg("check").arg(&self.path).args(flags).output();
        let output = output.unwrap();
        (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
    }

    pub fn files(&self) -> Vec<PathBuf> {
        log_files(&self.path)
    }
}

/// The log files in `directory`, oldest first.
pub fn log_files(directory: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(directory).unwrap().map(Result::unwrap);
    let mut files: Vec<_> = entries
        .filter(|entry| entry.file_name().to_string_lossy().starts_with("log-"))
        .map(|file| file.path())
        .collect();
    files.sort();
    files
}
