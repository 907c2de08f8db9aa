//! The commands about connections, such as `HELLO`, `SELECT`, `RESET` and `CLIENT`.

use std::time::Duration;

use super::access::WRONGPASS;
use super::harness::Harness;
use crate::clients::Dialect;

#[test]
fn ping_and_echo_give_back_their_argument() {
    Harness::new().resp().says("PING \"a\\r\\n\"").says("ECHO ''").hears("$3\r\na\r\n\r\n$0\r\n\r\n");
}

#[test]
fn nothing_after_quit_is_run() {
    let larder = Harness::new();
    assert!(larder.resp().sends("QUIT\r\nSET k v\r\n").hears("+OK\r\n").is_closed());
    larder.resp().says("GET k").hears("$-1\r\n");
}

#[test]
fn select_holds_for_the_rest_of_a_pipeline_and_for_one_connection() {
    let larder = Harness::new();
    let client = larder.resp();
    client.sends("SET k zero\r\nSELECT 15\r\nGET k\r\nSET k last\r\n").hears("+OK\r\n+OK\r\n$-1\r\n+OK\r\n");
    client.says("SELECT 16").says("SELECT -1").hears("-ERR DB index is out of range\r\n".repeat(2));
    client.says("SELECT one").hears("-ERR value is not an integer or out of range\r\n");
    client.says("GET k").hears("$4\r\nlast\r\n");
    larder.resp().says("GET k").hears("$4\r\nzero\r\n");
}

#[test]
fn hello_answers_in_the_version_that_it_switches_to() {
    let client = Harness::new().resp();
    let fields = |version| {
        format!(
            "$6\r\nserver\r\n$5\r\nredis\r\n$7\r\nversion\r\n$5\r\n7.4.7\r\n$5\r\nproto\r\n:{version}\r\n\
             $2\r\nid\r\n:1\r\n$4\r\nmode\r\n$10\r\nstandalone\r\n$4\r\nrole\r\n$6\r\nmaster\r\n$7\r\nmodules\r\n*0\r\n"
        )
    };
    client.says("HELLO 3 AUTH default any SETNAME web").hears(format!("%7\r\n{}", fields(3)));
    client.says("HELLO").hears(format!("%7\r\n{}", fields(3)));
    client.says("GET k").says("CLIENT GETNAME").hears("_\r\n$3\r\nweb\r\n");
    client.says("HELLO 2").hears(format!("*14\r\n{}", fields(2)));
}

#[test]
fn a_refused_hello_changes_nothing() {
    let client = Harness::new().resp();
    client.says("HELLO 4").hears("-NOPROTO unsupported protocol version\r\n");
    client.says("HELLO three").hears("-ERR Protocol version is not an integer or out of range\r\n");
    client.says("HELLO 3 SETNAME web AUTH default").hears("-ERR Syntax error in HELLO option 'AUTH'\r\n");
    client.says("HELLO 3 SETNAME web AUTH bob any").hears(WRONGPASS);
    client.says("CLIENT GETNAME").hears("$-1\r\n");
}

#[test]
fn without_a_password_only_the_default_user_exists() {
    let client = Harness::new().resp();
    assert!(client.says("AUTH any").reply().starts_with("-ERR AUTH <password> called without any password"));
    client.says("AUTH default any").hears("+OK\r\n");
    client.says("AUTH bob any").hears(WRONGPASS);
    client.says("AUTH a b c").hears("-ERR syntax error\r\n");
}

#[test]
fn reset_forgets_the_database_the_version_and_the_name() {
    let client = Harness::new().resp();
    client.says("HELLO 3 SETNAME web").says("SELECT 2").says("SET k v").reply();
    client.says("RESET").says("GET k").says("CLIENT GETNAME").hears("+RESET\r\n$-1\r\n$-1\r\n");
    let line = client.says("CLIENT INFO").reply();
    assert!(line.contains(" db=0 ") && line.contains(" resp=2 "), "{line}");
}

#[test]
fn client_list_shows_what_each_connection_has_said_and_done() {
    let larder = Harness::new();
    let [first, second] = larder.resp_clients();
    first.says("HELLO 3 SETNAME web").says("CLIENT SETINFO lib-name py").says("CLIENT SETINFO LIB-VER 8.2");
    first.says("SELECT 3").reply();
    larder.advance(Duration::from_secs(5));
    let line = second.says("CLIENT LIST ID 1 99").reply();
    assert!(
        line.contains("\r\nid=1 addr=127.0.0.1:50000 laddr=127.0.0.1:6379 fd=8 name=web age=5 idle=5 flags=N db=3 ")
    );
    assert!(
        line.contains(" cmd=select user=default redir=-1 ") && line.contains(" resp=3 lib-name=py lib-ver=8.2 "),
        "{line}"
    );
    assert_eq!(second.says("CLIENT LIST TYPE normal").reply().matches(" addr=").count(), 2);
    first.says("CLIENT LIST TYPE replica").hears("=4\r\ntxt:\r\n");
    second.says("CLIENT LIST TYPE odd").hears("-ERR Unknown client type 'odd'\r\n");
    second.says("CLIENT LIST ID one").hears("-ERR Invalid client ID\r\n");
    second.says("CLIENT ID").hears(":2\r\n");
}

#[test]
fn clients_of_other_protocols_are_listed_and_can_be_killed() {
    let larder = Harness::new();
    let (other, client) = (larder.connect(Dialect::Memcached), larder.resp());
    assert!(client.says("CLIENT LIST ID 1").reply().ends_with(" protocol=memcached\n\r\n"));
    client.says("CLIENT KILL ID 1").hears(":1\r\n");
    assert!(other.is_closed());
}

#[test]
fn a_client_name_cannot_inject_a_field_or_take_much_memory() {
    let client = Harness::new().resp();
    client.says("CLIENT SETNAME web").hears("+OK\r\n");
    let special = "cannot contain spaces, newlines or special characters.\r\n";
    client.says("CLIENT SETNAME 'a db=1'").hears(format!("-ERR Client names {special}"));
    client.says("CLIENT SETINFO lib-name \"a\\n\"").hears(format!("-ERR lib-name {special}"));
    client.says("CLIENT SETINFO colour red").hears("-ERR Unrecognized option 'colour'\r\n");
    client.says(format!("CLIENT SETNAME {}", "n".repeat(257)));
    client.hears("-ERR Client names cannot be longer than 256 bytes.\r\n");
    client.says("CLIENT GETNAME").hears("$3\r\nweb\r\n");
    client.says("CLIENT SETNAME ''").says("CLIENT GETNAME").hears("+OK\r\n$-1\r\n");
}

#[test]
fn client_kill_ends_those_that_pass_every_filter_and_spares_the_caller_unless_told() {
    let larder = Harness::new();
    let [caller, second, third] = larder.resp_clients();
    caller.says("CLIENT KILL 127.0.0.1:1").hears("-ERR No such client\r\n");
    caller.says("CLIENT KILL ID 0").hears("-ERR client-id should be greater than 0\r\n");
    caller.says("CLIENT KILL USER bob").hears("-ERR No such user 'bob'\r\n");
    caller.says("CLIENT KILL ID 2 SKIPME").hears("-ERR syntax error\r\n");
    caller.says("CLIENT KILL ID 2 ADDR 127.0.0.1:1").hears(":0\r\n");
    caller.says("CLIENT KILL ID 2 LADDR 127.0.0.1:6379").hears(":1\r\n");
    assert!(second.is_closed() && !third.is_closed());
    caller.says("CLIENT KILL TYPE normal USER default").hears(":1\r\n");
    assert!(third.is_closed() && !caller.is_closed());
    assert!(caller.says("CLIENT KILL ID 1 SKIPME no").hears(":1\r\n").is_closed());
    assert!(larder.resp().says("CLIENT KILL 127.0.0.1:50000").hears("+OK\r\n").is_closed());
}

#[test]
fn under_no_touch_only_touch_counts_as_a_use() {
    let larder = Harness::with("maxmemory 64mb maxmemory-policy allkeys-lru");
    let [quiet, other] = larder.resp_clients();
    let members: String = (0..2000).map(|number| format!(" m{number}")).collect();
    other.says("SET k v").says("SADD small a").says(format!("SADD large{members}")).reply();
    larder.advance(Duration::from_secs(50));
    quiet.transact(&["CLIENT NO-TOUCH on", "GET k"]);
    quiet.says("GET k").says("SET k longer").says("SADD small b").says("SADD large b").says("SUNION small large");
    assert!(quiet.says("EVAL \"redis.call('get', 'k')\" 0").says("CLIENT INFO").reply().contains(" flags=T "));
    let idle_times = || other.says("OBJECT IDLETIME k").says("OBJECT IDLETIME small").says("OBJECT IDLETIME large");
    idle_times().hears(":50\r\n:50\r\n:50\r\n");
    quiet.says("TOUCH small").says("GET k").reply();
    other.says("SCARD large").reply();
    idle_times().hears(":50\r\n:0\r\n:0\r\n");
    quiet.says("RESET").says("GET k").reply();
    idle_times().hears(":0\r\n:0\r\n:0\r\n");
}

#[test]
fn filters_choose_clients_by_what_they_have_said_and_done() {
    let larder = Harness::new();
    let [old, named] = larder.resp_clients();
    larder.advance(Duration::from_secs(10));
    let caller = larder.resp();
    old.says("SELECT 3").says("CLIENT CAPA odd REDIRECT").says("CLIENT NO-TOUCH on").says("CLIENT NO-EVICT on").reply();
    named.says("CLIENT SETNAME web").says("CLIENT SETINFO lib-name py").says("CLIENT SETINFO lib-ver 8").reply();
    for (filters, ids) in [
        ("ID 3 1 9 SKIPME no", "3 1"),
        ("NOT-ID 3 1", "2"),
        ("SKIPME yes", "1 2"),
        ("MAXAGE 10", "1 2"),
        ("MAXAGE 11", ""),
        ("IDLE 11", ""),
        ("DB 0 DB 3", "1"),
        ("NOT-DB 3 NOT-NAME web", "3"),
        ("FLAGS Te CAPA r", "1"),
        ("NOT-FLAGS TP NOT-CAPA r", "2 3"),
        ("FLAGS N LIB-NAME py LIB-VER 8 NAME web", "2"),
        ("NAME ''", ""),
        ("IP 127.0.0.1 USER default NOT-TYPE pubsub", "1 2 3"),
        ("IP 127.0.0", ""),
    ] {
        let list = caller.says(format!("CLIENT LIST {filters}")).reply();
        let found: Vec<_> = list.split_whitespace().filter_map(|field| field.strip_prefix("id=")).collect();
        assert!(list.starts_with('$') && found.join(" ") == ids, "{filters}: {list}");
    }
    caller.says("CLIENT KILL MAXAGE 10 NOT-NAME web").says("CLIENT KILL ID 2 2 3").hears(":1\r\n:1\r\n");
    assert!(old.is_closed() && named.is_closed() && !caller.is_closed());
}

#[test]
fn client_info_counts_watched_keys_and_requests() {
    let [client, other] = Harness::new().resp_clients();
    let line = client.says("WATCH a b a").says("CLIENT INFO").reply();
    assert!(line.contains(" flags=N ") && line.contains(" watch=2 ") && line.contains(" tot-cmds=1\n"), "{line}");
    assert!(other.says("SET a 1").says("CLIENT LIST ID 1").reply().contains(" flags=d "));
    let line = client.says("UNWATCH").says("CLIENT INFO").reply();
    assert!(line.contains(" flags=N ") && line.contains(" watch=0 "), "{line}");
}
