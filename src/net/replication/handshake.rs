//! A replica's side of the handshake, from the first `PING` to the answer to `PSYNC`.

use super::receiver::Receiver;
use crate::clients::INTERLEAVED_CAPABILITY;
use crate::command_buffer;
use crate::config::{ClusterNode, Settings};
use crate::history::{History, MAX_OFFSET, ReplicationId};

/// Valkey sends its newer types only to a replica of this version. Without them it could not say what Larder lacks.
const VALKEY_VERSION: &str = "9.1.0";

pub enum Answer {
    /// The stream goes on where the replica stands, perhaps under a new id.
    Continue(Option<ReplicationId>),
    /// A dump follows, which stands at this place.
    FullSync(History),
    Refused(String),
}

fn ask(receiver: &mut Receiver, words: &[&[u8]]) -> Result<String, String> {
    let mut request = Vec::new();
    command_buffer::encode(&mut request, words);
    receiver.send(&request)?;
    Ok(receiver.line()?.escape_ascii().to_string().replace("\\'", "'"))
}

/// Authenticates, and tells the primary what it needs to know of this replica.
pub fn introduce(receiver: &mut Receiver, settings: &Settings) -> Result<(), String> {
    let (pong, password) = (ask(receiver, &[b"PING"])?, settings.masterauth.bytes());
    let needs_password = pong.starts_with("-NOAUTH") || pong.starts_with("-NOPERM");
    if needs_password && password.is_none() {
        return Err("it asks for a password. Set masterauth".into());
    } else if !needs_password && !pong.starts_with('+') {
        return Err(format!("it answered PING with: {pong}"));
    }
    if let Some(password) = password {
        let user = Some(settings.masteruser.as_bytes()).filter(|user| !user.is_empty());
        let reply = ask(receiver, &Vec::from_iter([Some(&b"AUTH"[..]), user, Some(password)].into_iter().flatten()))?;
        if !reply.starts_with('+') {
            return Err(format!("it refused masterauth: {reply}"));
        }
    }
    let own_port = if settings.tls_replication && settings.tls_port > 0 { settings.tls_port } else { settings.port };
    let port = if settings.replica_announce_port > 0 { settings.replica_announce_port } else { own_port }.to_string();
    let options: [&[&str]; 4] = [
        &["listening-port", &port],
        &["ip-address", &settings.replica_announce_ip],
        &["capa", "eof", "capa", "psync2", "capa", INTERLEAVED_CAPABILITY],
        &["version", VALKEY_VERSION],
    ];
    // A primary may refuse an option that it does not know, and works all the same.
    options.into_iter().filter(|words| !words.contains(&"")).try_for_each(|words| {
        ask(receiver, &Vec::from_iter(["REPLCONF"].iter().chain(words).map(|word| word.as_bytes()))).map(drop)
    })
}

/// Tells the primary where cluster clients reach this replica, and returns the same of the primary if it says so.
pub fn exchange_nodes(receiver: &mut Receiver, settings: &Settings) -> Result<Option<ClusterNode>, String> {
    let own = ClusterNode::own(settings, &receiver.client().connection.local).encode();
    let reply = ask(receiver, &["REPLCONF", ClusterNode::OPTION, &own].map(str::as_bytes))?;
    Ok(reply.strip_prefix('+').and_then(ClusterNode::decode))
}

/// Asks for the stream from `history` on. With `hands_over`, it also asks the other server to become the primary.
pub fn request_sync(receiver: &mut Receiver, history: Option<History>, hands_over: bool) -> Result<Answer, String> {
    let (id, next) = history.map_or(("?".into(), "-1".into()), |it| (it.id.to_string(), (it.offset + 1).to_string()));
    let words = ["PSYNC", &id, &next, "FAILOVER"].map(str::as_bytes);
    let reply = ask(receiver, &words[..3 + usize::from(hands_over)])?;
    let id = |text: &str| ReplicationId::parse(text.as_bytes());
    let answer = match Vec::from_iter(reply.split(' '))[..] {
        ["+CONTINUE"] if history.is_some() => Some(Answer::Continue(None)),
        ["+CONTINUE", new] if history.is_some() => id(new).map(|new| Answer::Continue(Some(new))),
        ["+FULLRESYNC", new, offset] => {
            let offset = offset.parse().ok().filter(|&offset| offset <= MAX_OFFSET);
            id(new).zip(offset).map(|(new, offset)| Answer::FullSync(History::new(new, offset)))
        }
        _ => None,
    };
    Ok(answer.unwrap_or_else(|| Answer::Refused(format!("it answered PSYNC with: {reply}"))))
}
