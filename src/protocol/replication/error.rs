//! Why a replica cannot apply its primary's stream.

use crate::commands::quoted;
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
        const OF_THE_FORM: [&str; 6] = ["syntax", "nsupported", "nrecognized", "not support", "number of arg", "DUMP"];
        let (name, text) = (name_of(args), error.to_string().escape_debug().to_string().replace("\\'", "'"));
        if error.is_shortage() || *error == Error::ValueTooLarge {
            return StreamError::too_large(&format!("the primary's {name} failed with: {text}"));
        }
        let is_unsupported = name == "RESTORE" || OF_THE_FORM.iter().any(|sign| text.contains(sign));
        let fault = if is_unsupported { Fault::Unsupported } else { Fault::Damaged };
        StreamError { fault, cause: format!("the primary's {name} fails here with: {text}") }
    }
}

fn name_of(args: &[&[u8]]) -> String {
    quoted(args.first().copied().unwrap_or_default(), 64).to_uppercase().escape_debug().to_string()
}
