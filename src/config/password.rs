//! The password, kept in a type that cannot be printed or compared by accident.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use super::decoder::Decoder;
use super::value::{REDACTED, Value};

const MAX_LEN: usize = 1024;

/// A password may be any bytes, as in Redis. It is empty if none is set.
#[derive(Clone)]
pub struct Password(Vec<u8>);

impl Password {
    /// Reads a file whose only line is the password. The error is a message for the operator.
    pub fn read(path: &Path) -> Result<Password, String> {
        let mut text = String::new();
        let read =
            File::open(path).and_then(|file| Decoder::new(file).take(2 * MAX_LEN as u64).read_to_string(&mut text));
        let password = match (read, text.trim_end_matches('\n')) {
            (Err(error), _) => Err(format!("cannot be read: {error}")),
            (_, "") => Err("is empty. Write the password in it".into()),
            (_, lines) if lines.contains('\n') => Err("has several lines. Write only the password in it".into()),
            (_, line) => Password::parse(line),
        };
        password.map_err(|why| format!("requirepass-file {} {why}", path.display()))
    }

    pub fn is_set(&self) -> bool {
        !self.0.is_empty()
    }

    /// The password itself, to hash or to give to another server.
    pub fn bytes(&self) -> Option<&[u8]> {
        self.is_set().then_some(&self.0)
    }
}

impl Value for Password {
    const PLACEHOLDER: &'static str = "PASSWORD";
    const IS_SECRET: bool = true;

    fn parse(text: &str) -> Result<Password, String> {
        Password(Vec::new()).updated_with(text.as_bytes())
    }

    fn show(&self) -> String {
        String::from_utf8_lossy(&self.0).into_owned()
    }

    fn updated_with(&self, bytes: &[u8]) -> Result<Password, String> {
        if bytes == REDACTED.as_bytes() {
            Err("is only the mark that stands for a password in printed settings. Give the real one".into())
        } else if bytes.len() > MAX_LEN {
            Err(format!("is too long. Choose a password of up to {MAX_LEN} bytes"))
        } else {
            Ok(Password(bytes.into()))
        }
    }

    fn to_bytes(&self) -> Vec<u8> {
        self.0.clone()
    }
}
