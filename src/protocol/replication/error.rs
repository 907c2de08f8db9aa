//! Why a replica cannot apply its primary's stream.

use crate::commands::{NO_SUCH_DATABASE, SYNTAX, quoted};
use crate::error::Error;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// The bytes are no commands, or a command fails on this copy although it worked on the primary.
    Damaged,
    /// Larder lacks a command, an option or a type.
    Unsupported,
    /// The data does not fit in memory or on the disk.
    TooLarge,
}

#[derive(Debug)]
pub struct StreamError {
    pub fault: Fault,
    /// A clause for the operator.
    pub cause: String,
}

impl StreamError {
    pub(super) fn damaged(what: &str) -> StreamError {
        StreamError { fault: Fault::Damaged, cause: format!("the stream is damaged: {what}") }
    }

    pub(super) fn too_large(cause: &str) -> StreamError {
        StreamError { fault: Fault::TooLarge, cause: format!("this replica is too small: {cause}") }
    }

    pub(super) fn unsupported(args: &[&[u8]]) -> StreamError {
        let cause = format!("the primary sent the command {}, which Larder lacks", name_of(args));
        StreamError { fault: Fault::Unsupported, cause }
    }

    /// For a command that ended in `error`.
    pub(super) fn failed(args: &[&[u8]], error: &Error) -> StreamError {
        let (name, text) = (name_of(args), error.to_string().escape_debug().to_string().replace("\\'", "'"));
        if error.is_shortage() || *error == Error::ValueTooLarge {
            return StreamError::too_large(&format!("the primary's {name} failed with: {text}"));
        } else if *error == NO_SUCH_DATABASE {
            let cause = format!("the primary's {name} names a database that this server lacks. Raise --databases");
            return StreamError { fault: Fault::Unsupported, cause };
        }
        // An unknown option or kind of payload would fail on any data, so a full sync would not help against it.
        let cause = format!("the primary's {name} fails here with: {text}");
        match *error == SYNTAX || name.contains("RESTORE") || name.starts_with("FUNCTION") {
            true => StreamError { fault: Fault::Unsupported, cause },
            false => StreamError::damaged(&cause),
        }
    }
}

/// The command's name, with its subcommand if it has one.
fn name_of(args: &[&[u8]]) -> String {
    let word = |at: usize| quoted(args.get(at).copied().unwrap_or_default(), 64).to_uppercase();
    let has_subcommand = args.len() > 1 && matches!(&*word(0), "FUNCTION" | "SCRIPT" | "XGROUP");
    if has_subcommand { format!("{} {}", word(0), word(1)) } else { word(0) }.escape_debug().to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn failure(command: &str, error: &'static str) -> (Fault, String) {
        let args = Vec::from_iter(command.split(' ').map(str::as_bytes));
        let StreamError { fault, cause } = StreamError::failed(&args, &Error::fixed(error));
        (fault, cause)
    }

    #[test]
    fn what_larder_lacks_is_named_and_not_taken_for_damage() {
        for (command, error, named) in [
            ("set k secret ifodd", "ERR syntax error", "SET fails"),
            ("SELECT 16", "ERR DB index is out of range", "SELECT names a database"),
            ("function renew secret", "ERR unknown subcommand", "FUNCTION RENEW"),
        ] {
            let (fault, cause) = failure(command, error);
            assert!(fault == Fault::Unsupported && cause.contains(named) && !cause.contains("secret"), "{cause}");
        }
    }

    #[test]
    fn a_command_that_fails_on_the_data_shows_damage() {
        assert_eq!(failure("XADD acked 1-1 f v", "WRONGTYPE Operation against a key").0, Fault::Damaged);
    }
}
