//! Why rules are refused, in Redis's words.

/// What is wrong with one rule.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    Syntax,
    UnknownName,
    FirstArgumentOfSubcommand,
    KeyAfterAll,
    ChannelAfterAll,
    NoSuchPassword,
    BadHash,
    DatabaseOutOfRange,
}

impl Fault {
    pub fn text(self) -> &'static str {
        match self {
            Fault::Syntax => "Syntax error",
            Fault::UnknownName => "Unknown command or category name in ACL",
            Fault::FirstArgumentOfSubcommand => "Allowing first-arg of a subcommand is not supported",
            Fault::KeyAfterAll => {
                "Adding a pattern after the * pattern (or the 'allkeys' flag) is not valid and does not have any \
                 effect. Try 'resetkeys' to start with an empty list of patterns"
            }
            Fault::ChannelAfterAll => {
                "Adding a pattern after the * pattern (or the 'allchannels' flag) is not valid and does not have any \
                 effect. Try 'resetchannels' to start with an empty list of channels"
            }
            Fault::NoSuchPassword => "The password you are trying to remove from the user does not exist",
            Fault::BadHash => {
                "The password hash must be exactly 64 characters and contain only lowercase hexadecimal characters"
            }
            Fault::DatabaseOutOfRange => "The provided database ID is out of range",
        }
    }
}

/// What is wrong with a user's name or list of rules.
#[derive(Debug, PartialEq)]
pub enum UserError {
    Rule(Vec<u8>, Fault),
    /// This word opens a selector that nothing closes.
    OpenSelector(Vec<u8>),
    BadName,
    TooLarge,
    /// All users together would pass their share of the memory.
    TooMany,
}

impl UserError {
    /// The text for the client that sent the rules. It may quote a password.
    pub fn for_client(&self) -> String {
        match self {
            UserError::Rule(rule, fault) => {
                format!("Error in ACL SETUSER modifier '{}': {}", shown(rule), fault.text())
            }
            UserError::OpenSelector(word) => {
                format!("Unmatched parenthesis in acl selector starting at '{}'.", shown(word))
            }
            UserError::BadName => "Usernames can't contain spaces or null characters".into(),
            UserError::TooLarge => "A user may have at most 8192 words of rules, 1024 selectors and 256 kB".into(),
            UserError::TooMany => "All users together may take at most 1/32 of 'maxmemory'".into(),
        }
    }

    /// The text for a line of a file. It quotes nothing that could be a password or a part of one.
    pub fn for_file(&self) -> String {
        match self {
            UserError::Rule(rule, fault @ Fault::UnknownName) => {
                // A missing space or a selector may have joined a password to the rule.
                let name = rule.split(|byte| b"><#!".contains(byte)).next().unwrap_or_default();
                format!("Error in applying operation '{}': {}", shown(name), fault.text())
            }
            UserError::Rule(_, fault) => fault.text().into(),
            UserError::OpenSelector(_) => "Unmatched parenthesis in selector definition".into(),
            _ => self.for_client(),
        }
    }
}

/// The start of a word, as text of one line.
pub fn shown(word: &[u8]) -> String {
    const MAX_SHOWN: usize = 256;
    String::from_utf8_lossy(&word[..word.len().min(MAX_SHOWN)]).replace(char::is_control, " ")
}
