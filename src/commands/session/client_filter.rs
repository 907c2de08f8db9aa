//! The filters of `CLIENT LIST` and `CLIENT KILL`.

use std::mem::discriminant;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::clients::{Client, PeerRole};
use crate::commands::prelude::*;
use crate::number::decimal;
use crate::time::Instant;

/// The letters that Valkey allows in the filters `FLAGS` and `CAPA`. Larder's clients never have some of them.
const FLAG_LETTERS: &[u8] = b"OSMPxbtRBdcuAUreTIiEN";
const CAPABILITY_LETTERS: &[u8] = b"r";

/// The two commands differ in a default, and in what Redis says to a bad id.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Action {
    List,
    Kill,
}

#[derive(Clone, Copy, PartialEq)]
enum ClientType {
    Normal,
    Subscriber,
    Replica,
    Primary,
}

impl ClientType {
    fn of(client: &Client) -> ClientType {
        match client.status.peer_role() {
            PeerRole::Replica => ClientType::Replica,
            PeerRole::Primary => ClientType::Primary,
            PeerRole::Client if client.status.is_subscriber() => ClientType::Subscriber,
            PeerRole::Client => ClientType::Normal,
        }
    }

    fn named(name: &[u8]) -> Result<ClientType> {
        let name = quoted(name, 128);
        match name.to_ascii_lowercase().as_str() {
            "normal" => Ok(ClientType::Normal),
            "master" | "primary" => Ok(ClientType::Primary),
            "replica" | "slave" => Ok(ClientType::Replica),
            "pubsub" => Ok(ClientType::Subscriber),
            _ => Err(format!("ERR Unknown client type '{name}'").into()),
        }
    }
}

enum Test<'a> {
    /// In ascending order.
    Ids(Vec<i64>),
    Type(ClientType),
    User(&'a [u8]),
    Address(&'a [u8]),
    LocalAddress(&'a [u8]),
    Ip(&'a [u8]),
    Name(&'a [u8]),
    Library(&'a [u8]),
    LibraryVersion(&'a [u8]),
    Database(usize),
    /// The client must have all of these letters.
    Flags(Vec<u8>),
    Capabilities(Vec<u8>),
    /// The least age. The option's name, `MAXAGE`, says who is spared.
    Age(Duration),
    Idle(Duration),
}

impl<'a> Test<'a> {
    /// `name` is in lower case, and without the `prefix` that negates it.
    fn parse(call: &ServerCall, prefix: &str, name: &str, value: &'a [u8]) -> Result<Test<'a>> {
        let letters = |allowed: &[u8]| {
            if value.iter().all(|letter| allowed.contains(letter)) {
                return Ok(allowed.iter().copied().filter(|letter| value.contains(letter)).collect());
            }
            let filter = if prefix.is_empty() { "provided".into() } else { format!("{prefix}{}", name.to_uppercase()) };
            Err(Error::from(format!("ERR Unknown {name} found in the {filter} filter: {}", quoted(value, 128))))
        };
        Ok(match name {
            "type" => Test::Type(ClientType::named(value)?),
            "user" if call.instance.access.users().get(value).is_some() => Test::User(value),
            "user" => return Err(format!("ERR No such user '{}'", quoted(value, 128)).into()),
            "addr" => Test::Address(value),
            "laddr" => Test::LocalAddress(value),
            "ip" => Test::Ip(value),
            "name" => Test::Name(value),
            "lib-name" => Test::Library(value),
            "lib-ver" => Test::LibraryVersion(value),
            "db" => Test::Database(parse_database(call, &format!("{prefix}DB"), value)?),
            "flags" => Test::Flags(letters(FLAG_LETTERS)?),
            "capa" => Test::Capabilities(letters(CAPABILITY_LETTERS)?),
            "maxage" if prefix.is_empty() => Test::Age(parse_seconds(name, value)?),
            "idle" if prefix.is_empty() => Test::Idle(parse_seconds(name, value)?),
            _ => return Err(SYNTAX),
        })
    }

    fn is_passed_by(&self, client: &Client, now: Instant) -> bool {
        let is_label = |label: &[u8], wanted: &[u8]| !label.is_empty() && label == wanted;
        let has_all = |letters: &str, wanted: &[u8]| wanted.iter().all(|letter| letters.as_bytes().contains(letter));
        let peer = &client.connection.peer;
        match *self {
            Test::Ids(ref ids) => ids.binary_search(&client.id.cast_signed()).is_ok(),
            Test::Type(kind) => ClientType::of(client) == kind,
            Test::User(user) => client.login.user_name() == user,
            Test::Address(address) => peer.as_bytes() == address,
            Test::LocalAddress(address) => client.connection.local.as_bytes() == address,
            Test::Ip(ip) => {
                peer.rsplit_once(':').is_some_and(|(host, _)| host.trim_matches(['[', ']']).as_bytes() == ip)
            }
            Test::Name(name) => is_label(&client.labels.lock().name, name),
            Test::Library(name) => is_label(&client.labels.lock().library, name),
            Test::LibraryVersion(version) => is_label(&client.labels.lock().library_version, version),
            Test::Database(number) => usize::from(client.database.load(Relaxed)) == number,
            Test::Flags(ref letters) => has_all(&client.status.flags(), letters),
            Test::Capabilities(ref letters) => has_all(client.status.capabilities(), letters),
            Test::Age(age) => now.since(client.connected_at) >= age,
            Test::Idle(time) => client.idle(now) >= time,
        }
    }
}

fn named_integer<T: TryFrom<i64>>(name: &str, value: &[u8]) -> Result<T> {
    let number = decimal::parse_canonical(value).and_then(|number| T::try_from(number).ok());
    number.ok_or_else(|| format!("ERR {name} is not an integer or out of range").into())
}

fn parse_seconds(name: &str, value: &[u8]) -> Result<Duration> {
    match named_integer::<i64>(name, value)? {
        seconds @ 1.. => Ok(Duration::from_secs(seconds as u64)),
        _ => Err(format!("ERR {name} should be greater than 0").into()),
    }
}

fn parse_database(call: &ServerCall, name: &str, value: &[u8]) -> Result<usize> {
    let (number, count) = (named_integer::<i32>(name, value)?, call.instance.settings().databases);
    let number = usize::try_from(number).ok().filter(|&number| number < count);
    number.ok_or_else(|| format!("ERR {name} number should be between 0 and {}", count - 1).into())
}

/// Takes all the numbers at the front of `args`.
fn take_ids(args: &mut &[&[u8]], action: Action) -> Result<Vec<i64>> {
    let ids: Vec<i64> = args.iter().map_while(|arg| decimal::parse_canonical(arg)).collect();
    match action {
        _ if args.is_empty() => return Err(SYNTAX),
        Action::List if ids.is_empty() => return Err(Error::fixed("ERR Invalid client ID")),
        Action::Kill if ids.iter().min().is_none_or(|&id| id <= 0) => {
            return Err(Error::fixed("ERR client-id should be greater than 0"));
        }
        _ => *args = &args[ids.len()..],
    }
    Ok(ids)
}

#[derive(Default)]
pub(super) struct Filter<'a> {
    /// Each with whether a client has to pass it or to fail it.
    tests: Vec<(Test<'a>, bool)>,
    skips_caller: bool,
    /// `CLIENT LIST` gives the clients in the order in which `ID` has named them.
    listed_ids: Option<Vec<i64>>,
}

impl<'a> Filter<'a> {
    pub fn for_address(address: &'a [u8]) -> Filter<'a> {
        Filter { tests: vec![(Test::Address(address), true)], ..Filter::default() }
    }

    pub fn parse(call: &ServerCall, mut args: &[&'a [u8]], action: Action) -> Result<Filter<'a>> {
        let mut filter = Filter { skips_caller: action == Action::Kill, ..Filter::default() };
        while let Some(option) = args.split_off_first() {
            let option = String::from_utf8_lossy(&option[..option.len().min(16)]).to_ascii_lowercase();
            let (prefix, name) = option.strip_prefix("not-").map_or(("", &*option), |name| ("NOT-", name));
            let test = match name {
                "skipme" if prefix.is_empty() => {
                    filter.skips_caller = one_of(next_arg(&mut args)?, [("yes", true), ("no", false)]).ok_or(SYNTAX)?;
                    continue;
                }
                "id" => {
                    let mut ids = take_ids(&mut args, action)?;
                    if action == Action::List && prefix.is_empty() {
                        filter.listed_ids = Some(ids);
                        continue;
                    }
                    ids.sort_unstable();
                    Test::Ids(ids)
                }
                _ => Test::parse(call, prefix, name, next_arg(&mut args)?)?,
            };
            filter.add(test, prefix.is_empty());
        }
        Ok(filter)
    }

    /// An option that is repeated takes the place of the earlier one.
    fn add(&mut self, test: Test<'a>, must_pass: bool) {
        self.tests.retain(|(earlier, must)| (discriminant(earlier), *must) != (discriminant(&test), must_pass));
        self.tests.push((test, must_pass));
    }

    pub fn select(&self, call: &ServerCall) -> Vec<Arc<Client>> {
        let (mut clients, now) = (call.instance.clients.all(), call.txn.instant());
        clients.retain(|client| {
            !(self.skips_caller && client.id == call.client.id)
                && self.tests.iter().all(|(test, must_pass)| test.is_passed_by(client, now) == *must_pass)
        });
        let Some(ids) = &self.listed_ids else { return clients };
        let indexes = ids.iter().flat_map(|id| clients.binary_search_by_key(id, |client| client.id.cast_signed()));
        indexes.map(|index| Arc::clone(&clients[index])).collect()
    }
}
