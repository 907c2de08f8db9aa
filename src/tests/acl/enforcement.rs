//! Where rules hold for Redis clients: in commands, transactions, scripts and `SORT`, and after they change.

use super::{NO_CHANNEL, NO_KEY, admin_and_ann, denials, no_command};
use crate::error::{Obstacle, Result};
use crate::keyspace::{Access, Executor, Transaction};
use crate::tests::harness::{Harness, ManualClient, OK, bulk, instance};
use crate::tests::shorthand::resp;

const NO_DATABASE: &str = "-NOPERM No permissions to access database\r\n";

#[test]
fn later_rules_override_earlier_ones() {
    let [_, ann] = admin_and_ann(&Harness::new(), "~* +@string -getdel +client -client|id +select|1 +cluster|slots");
    ann.says("SET k v").hears(OK).says("GETDEL k").hears(no_command("getdel")).says("DEL k").hears(no_command("del"));
    ann.says("CLIENT GETNAME").hears("$-1\r\n").says("CLIENT ID").hears(no_command("client|id"));
    ann.says("SELECT 1").hears(OK).says("SELECT 0").hears(no_command("select"));
    ann.says("CLUSTER SLOTS").hears("-ERR This instance has cluster support disabled\r\n");
    ann.sends("CLUSTER NODES\r\n").hears(no_command("cluster|nodes"));
}

#[test]
fn each_key_needs_the_rights_for_what_is_done_to_it() {
    let [_, ann] = admin_and_ann(&Harness::new(), "+@all %R~r* %W~w*");
    ann.says("SET w v").hears(OK).says("STRLEN w").hears(":1\r\n").says("BITFIELD r GET u8 0").hears("*1\r\n:0\r\n");
    ann.says("COPY r w").hears(":0\r\n");
    for request in ["GET w", "SET w v GET", "SET r v", "BITFIELD r SET u8 0 1", "COPY w r", "MGET r w", "STRLEN x"] {
        ann.says(request).hears(NO_KEY);
    }
}

#[test]
fn one_selector_must_allow_the_whole_call() {
    let [_, ann] = admin_and_ann(&Harness::new(), "+mget ~a (+mget +set ~b)");
    ann.says("MGET a").says("MGET b").hears(resp("[nil] [nil]")).says("SET b v").hears(OK);
    ann.says("MGET a b").hears(NO_KEY).says("SET a v").hears(NO_KEY);
}

#[test]
fn a_pattern_of_channels_must_be_one_of_the_users() {
    let [_, ann] = admin_and_ann(&Harness::new(), "+@all &news.*");
    ann.says("PUBLISH news.1 m").hears(":0\r\n");
    for request in ["PUBLISH x m", "SPUBLISH x m", "SUBSCRIBE news.1 x", "SSUBSCRIBE x", "PSUBSCRIBE news.?"] {
        ann.says(request).hears(NO_CHANNEL);
    }
    ann.says("PSUBSCRIBE news.*").hears(resp("[psubscribe news.* :1]"));
}

#[test]
fn no_command_reaches_a_database_that_is_not_allowed() {
    let [_, ann] = admin_and_ann(&Harness::new(), "+@all ~* db=1,2");
    ann.says("PING").hears("+PONG\r\n");
    for request in ["GET k", "DBSIZE", "MOVE k 1", "COPY k j DB 1", "WATCH k", "SELECT 3"] {
        ann.says(request).hears(NO_DATABASE);
    }
    assert_eq!(ann.transact(&["SELECT 1", "SET k v", "MOVE k 2"]), "*3\r\n+OK\r\n+OK\r\n:1\r\n");
    for request in ["MOVE k 0", "COPY k j DB 0", "COPY k j DB 2 DB 0", "SWAPDB 1 0", "FLUSHALL"] {
        ann.says(request).hears(NO_DATABASE);
    }
    ann.says("SWAPDB 1 2").hears(OK).says("FLUSHDB").hears(OK);
}

#[test]
fn a_transaction_is_checked_as_it_is_queued_and_again_as_it_runs() {
    let [admin, ann] = admin_and_ann(&Harness::new(), "+@all ~a ~b");
    assert!(ann.transact(&["SET a 1", "SET c 1"]).starts_with("-EXECABORT"));
    ann.says("MULTI").says("SET a 2").says("SET b 2").reply();
    admin.says("ACL SETUSER ann resetkeys ~b").hears(OK);
    let reply = ann.says("EXEC").reply();
    assert!(
        reply.starts_with("*2\r\n-NOPERM ACLs rules changed") && reply.ends_with("specified keys\r\n+OK\r\n"),
        "{reply}"
    );
    admin.says("MGET a b").hears(resp("[nil 2]"));
    assert_eq!(denials(&admin), ["key multi a ann", "key multi c ann"]);
}

#[test]
fn a_transaction_that_changes_its_user_obeys_the_new_one() {
    let [admin, _] = admin_and_ann(&Harness::new(), "");
    assert!(admin.transact(&["AUTH ann secret", "SET k v"]).starts_with("*2\r\n+OK\r\n-NOPERM"));
}

#[test]
fn a_script_has_the_rights_of_its_caller() {
    let [admin, ann] = admin_and_ann(&Harness::new(), "+eval +get ~a");
    ann.says("EVAL 'return 1' 1 b").hears(NO_KEY);
    ann.says("EVAL \"return redis.pcall('GET', 'b')\" 0")
        .hears("-ERR ACL failure in script: No permissions to access a key\r\n");
    let reply = ann.says("EVAL \"return redis.call('SET', 'a', 1)\" 0").reply();
    assert!(reply.starts_with("-ERR ACL failure in script: User ann has no permissions to run the 'set' command"));
    ann.says("EVAL \"return {redis.acl_check_cmd('GET', 'a'), redis.acl_check_cmd('GET', 1)}\" 0")
        .hears(resp("[:1 nil]"));
    assert_eq!(denials(&admin), ["command lua set ann", "key lua b ann", "key toplevel b ann"]);
}

#[test]
fn a_function_has_the_rights_of_its_caller() {
    let [admin, ann] = admin_and_ann(&Harness::new(), "+fcall +get ~a");
    let body = "redis.register_function('f', function(_, args) return redis.pcall('GET', args[1]) end)";
    admin.says(format!("FUNCTION LOAD \"#!lua name=lib\\n{body}\"")).hears(bulk("lib"));
    ann.says("FCALL f 0 a").hears("$-1\r\n").says("FCALL f 1 b").hears(NO_KEY);
    ann.says("FCALL f 0 b").hears("-ERR ACL failure in script: No permissions to access a key\r\n");
}

#[test]
fn sort_looks_up_other_keys_only_for_a_user_that_may_read_all() {
    let [admin, ann] = admin_and_ann(&Harness::new(), "+sort +sort_ro ~l (+get ~*)");
    ann.says("SORT l BY w*").hears("-ERR BY option of SORT denied due to insufficient ACL permissions.\r\n");
    ann.says("SORT_RO l GET w*").hears("-ERR GET option of SORT denied due to insufficient ACL permissions.\r\n");
    ann.says("SORT l BY nosort").hears("*0\r\n").says("SORT l STORE t").hears(NO_KEY);
    admin.says("ACL SETUSER ann %R~*").hears(OK);
    ann.says("SORT l BY w* GET w*").hears("*0\r\n");
}

#[test]
fn a_blocked_client_that_has_lost_its_key_leaves_the_element_to_the_next() {
    let larder = Harness::new();
    let ([admin, ann], next) = (admin_and_ann(&larder, "+@all ~* &*"), larder.resp());
    ann.says("BLPOP l 0").hears("");
    next.says("BLPOP l 0").hears("");
    admin.says("ACL SETUSER ann resetkeys").hears(OK).says("RPUSH l e").hears(":1\r\n");
    ann.hears(NO_KEY);
    next.hears(resp("[l e]"));
}

#[test]
fn a_subscriber_or_monitor_is_closed_when_it_loses_its_right() {
    for (request, harmless, fatal) in [
        ("SUBSCRIBE a1", "resetchannels &a?", "resetchannels &b"),
        ("SSUBSCRIBE a1", "resetchannels (&a1)", "clearselectors"),
        ("PSUBSCRIBE a*", "resetchannels &a*", "resetchannels &a**"),
        ("MONITOR", "-get", "-monitor"),
    ] {
        let [admin, ann] = admin_and_ann(&Harness::new(), "+@all &*");
        ann.says(request).reply();
        admin.says(format!("ACL SETUSER ann {harmless}")).hears(OK);
        assert!(!ann.is_closed(), "{request}");
        admin.says(format!("ACL SETUSER ann {fatal}")).hears(OK);
        assert!(ann.is_closed(), "{request}");
    }
}

#[test]
fn a_subscriber_or_monitor_is_closed_when_it_becomes_a_user_without_the_right() {
    for request in ["SUBSCRIBE a", "SSUBSCRIBE a", "PSUBSCRIBE a*", "MONITOR"] {
        for login in ["AUTH bob any", "HELLO 3 AUTH bob any"] {
            let [admin, ann] = admin_and_ann(&Harness::new(), "+@all &a &a*");
            admin.says("ACL SETUSER bob on nopass &b").hears(OK);
            ann.says("HELLO 3").says(request).says("AUTH ann secret").says("AUTH bob").reply();
            assert!(!ann.is_closed(), "{request}");
            ann.says(login).reply();
            assert!(ann.is_closed(), "{request}, {login}");
        }
    }
}

#[test]
fn a_killed_client_that_is_still_running_loses_its_rights_too() {
    let instance = instance("");
    let (mut admin, mut ann) = (ManualClient::to(&instance), ManualClient::to(&instance));
    assert_eq!(admin.ask("ACL SETUSER ann on nopass +@all ~* &*") + &ann.ask("AUTH ann any"), OK.repeat(2));
    let killed = instance.clients.all().pop().unwrap();
    assert_eq!(admin.ask("CLIENT KILL USER ann") + &admin.ask("ACL SETUSER ann resetkeys"), ":1\r\n+OK\r\n");
    assert!(killed.is_killed() && !killed.login.is_unrestricted());
}

#[test]
fn a_request_starts_again_if_the_rules_change_before_it_has_its_keys() {
    let locks: [fn(&mut Transaction) -> Result<()>; 3] = [
        |txn| txn.get(b"k").map(drop),
        |txn| txn.lock([&b"j"[..], b"k"].into_iter(), Access::Write),
        |txn| txn.lock_all(),
    ];
    let instance = instance("");
    let mut executor = Executor::new(&instance.keyspace, instance.stats.of_thread(0), 0);
    executor.set_worker(0, true);
    for lock in locks {
        instance.change_users(|_| {});
        assert_eq!(lock(&mut executor.begin()), Err(Obstacle::NeedsOwnBatch.into()));
        let mut txn = executor.begin();
        assert_eq!(lock(&mut txn), Ok(()));
        instance.change_users(|_| {});
        assert!(txn.get(b"k").is_ok());
    }
}

#[test]
fn a_users_connections_can_be_closed_and_end_with_it() {
    let larder = Harness::new();
    let [admin, ann] = admin_and_ann(&larder, "+@all ~*");
    admin
        .says("CLIENT KILL USER ann")
        .hears(":1\r\n")
        .says("CLIENT KILL USER bob")
        .hears("-ERR No such user 'bob'\r\n");
    assert!(ann.is_closed());
    let ([_, blocked], [_, own]) = (admin_and_ann(&larder, ""), admin_and_ann(&larder, ""));
    blocked.says("BLPOP l 0").hears("");
    own.says("ACL DELUSER ann").hears(":1\r\n");
    assert!(blocked.is_closed() && own.is_closed());
    admin.says("ACL WHOAMI").hears(bulk("default"));
}
