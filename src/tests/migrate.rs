//! `MIGRATE`, to a target that is only a list of answers. `tests/clients/` has it with real servers.

use std::sync::{Arc, mpsc};

use parking_lot::Mutex;

use super::harness::{ManualClient, OK, bulks_in, instance};
use crate::disk::simulated::Simulated;
use crate::error::PLACES_TO_PASS;
use crate::instance::Instance;
use crate::instance::migration::{Receipt, Transfer, TransferFailure, Transport};
use crate::keyspace::{Conditions, with_yield_handler};

/// Gives each transfer's words, without the payloads, to a function that answers it.
struct Target<F>(Mutex<F>);

impl<F: FnMut(String) -> Receipt + Send> Transport for Target<F> {
    fn send(&self, transfer: &Transfer) -> Receipt {
        let words = bulks_in(&String::from_utf8_lossy(&[transfer.login.0, transfer.restores.0].concat()));
        self.0.lock()(Vec::from_iter(words.into_iter().filter(|word| !word.starts_with('\0'))).join(" "))
    }
}

/// A server with the keys `a` and `b`.
fn source(answer: impl FnMut(String) -> Receipt + Send + 'static) -> Instance {
    let instance = instance("slowlog-log-slower-than 0");
    instance.migration_transport.get_or_init(|| Box::new(Target(Mutex::new(answer))));
    ["SET a 1", "SET b 2 PX 500"].into_iter().for_each(|command| _ = ManualClient::to(&instance).ask(command));
    instance
}

/// A source whose target stores two keys, and the transfers that it gets.
fn recorded() -> (Instance, Arc<Mutex<Vec<String>>>) {
    let transfers = Arc::<Mutex<Vec<String>>>::default();
    let record = Arc::clone(&transfers);
    let answer = move |words| {
        record.lock().push(words);
        Receipt { stored: vec![true; 2], failure: None }
    };
    (source(answer), transfers)
}

#[test]
fn keys_are_sent_with_their_deadlines_and_then_removed() {
    let (instance, transfers) = recorded();
    let mut client = ManualClient::to(&instance);
    assert_eq!(client.ask("MIGRATE host 1 absent 0 0"), "+NOKEY\r\n");
    assert_eq!(client.ask("MIGRATE host 1 a 3 0 COPY AUTH keys"), OK);
    assert_eq!(client.ask("MIGRATE host 1 '' 0 0 REPLACE AUTH2 user secret KEYS a absent b"), OK);
    assert_eq!(
        *transfers.lock(),
        ["AUTH keys SELECT 3 RESTORE a 0", "AUTH user secret SELECT 0 RESTORE a 0 REPLACE RESTORE b 500 REPLACE"]
    );
    assert!(!client.ask("SLOWLOG GET").contains("secret"));
    assert_eq!(client.ask("DBSIZE"), ":0\r\n");
}

#[test]
fn only_the_keys_that_the_target_has_stored_are_removed() {
    let failure = || Some(TransferFailure::Refused("BUSYKEY there".into()));
    let instance = source(move |_| Receipt { stored: vec![false, true], failure: failure() });
    let mut client = ManualClient::to(&instance);
    assert_eq!(
        client.ask("MIGRATE host 1 '' 0 0 KEYS a b"),
        "-ERR Target instance replied with error: BUSYKEY there\r\n"
    );
    assert_eq!(bulks_in(&client.ask("KEYS *")), ["a"]);
}

#[test]
fn only_requests_for_the_same_keys_wait_for_the_target() {
    let (release, released) = mpsc::channel();
    let instance = source(move |_| released.recv().map(|()| Receipt { stored: vec![true], failure: None }).unwrap());
    let [mut client, mut other] = [(); 2].map(|()| ManualClient::to(&instance));
    let mut release = Some(release);
    let mut meanwhile = |_| {
        if let Some(release) = release.take() {
            let replies = [other.ask("INCR b"), other.ask("INCR a")];
            release.send(()).unwrap();
            assert_eq!(replies, [":3\r\n", ""]);
        }
    };
    assert_eq!(with_yield_handler(&mut meanwhile, || client.ask("MIGRATE host 1 a 0 0")), OK);
    assert_eq!(other.hear(), ":1\r\n");
}

/// The target may be sending such a collection with a `MIGRATE` of its own, and answer only after that.
#[test]
fn a_large_collection_is_logged_without_waiting_for_the_target() {
    let (release, released) = mpsc::channel();
    let answer = move |_| released.recv().map(|()| Receipt { stored: vec![true], failure: None }).unwrap();
    let mut instance = instance("");
    instance.recover(Box::new(Simulated::default()), 7).unwrap();
    instance.keyspace.suspend_eagerly();
    instance.migration_transport.get_or_init(|| Box::new(Target(Mutex::new(answer))));
    let [mut client, mut other] = [(); 2].map(|()| ManualClient::to(&instance));
    client.ask("SET a 1");
    client.ask(&format!("HSET hash{}", String::from_iter((0..2000).map(|field| format!(" {field} value")))));
    let (mut release, mut reply) = (Some(release), String::new());
    let mut meanwhile = |_| {
        if let Some(release) = release.take() {
            reply = other.ask("COPY hash copy");
            release.send(()).unwrap();
        }
    };
    assert_eq!(with_yield_handler(&mut meanwhile, || client.ask("MIGRATE host 1 a 0 0")), OK);
    assert_eq!((&*reply, &*client.ask("HLEN copy")), (":1\r\n", ":2000\r\n"));
}

#[test]
fn no_obstacle_has_keys_sent_twice() {
    for places in 0.. {
        let (instance, transfers) = recorded();
        let mut client = ManualClient::to(&instance);
        PLACES_TO_PASS.set(Some(places));
        let reply = client.ask("MIGRATE host 1 '' 0 0 KEYS a b");
        let was_undisturbed = PLACES_TO_PASS.take().is_some();
        assert_eq!((&*reply, transfers.lock().len(), &*client.ask("DBSIZE")), (OK, 1, ":0\r\n"));
        if was_undisturbed {
            return assert!(places > 2);
        }
    }
}

#[test]
fn keys_that_cannot_be_removed_all_stay() {
    let (release, released) = mpsc::channel();
    let instance = source(move |_| released.recv().map(|()| Receipt { stored: vec![true; 2], failure: None }).unwrap());
    let mut client = ManualClient::to(&instance);
    let mut refuse_writes = |_| {
        instance.keyspace.set_conditions(Conditions::READ_ONLY, true);
        release.send(()).ok();
    };
    let reply = with_yield_handler(&mut refuse_writes, || client.ask("MIGRATE host 1 '' 0 0 KEYS a b"));
    assert!(reply.starts_with("-ERR the target has stored the keys, but they could not be removed here: You can't"));
    assert_eq!(client.ask("DBSIZE"), ":2\r\n");
}
