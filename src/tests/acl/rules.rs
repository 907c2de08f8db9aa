//! Setting and listing users, their passwords, the log, and the limits on both.

use std::time::Duration;

use super::{admin_and_ann, denials};
use crate::tests::access::WRONGPASS;
use crate::tests::harness::{Harness, OK, Peer, bulk, bulks_in};
use crate::tests::shorthand::resp;

/// The SHA-256 of `a`.
const HASH: &str = "ca978112ca1bbdcafac231b39a23dc4da786eff8147c4e72b9807785afee48bb";

fn first_line(admin: &Peer) -> String {
    bulks_in(&admin.says("ACL LIST").reply()).remove(0)
}

#[test]
fn rules_are_listed_in_their_shortest_form() {
    let admin = Harness::new().resp();
    admin.says("ACL SETUSER ann").hears(OK).says("ACL USERS").hears(resp("[ann default]"));
    assert_eq!(first_line(&admin), "user ann off sanitize-payload resetchannels -@all");
    admin
        .says("ACL SETUSER ann on >a >a %R~a %W~a %r~b &c &c +GET +config|get -config +select|0 -get (+set ~z) db=3,1");
    admin.hears(OK);
    let rules = "~a %R~b resetchannels &c db=1,3 -@all -config +select|0 -get (~z resetchannels -@all +set)";
    assert_eq!(first_line(&admin), format!("user ann on sanitize-payload #{HASH} {rules}"));
    admin.says("ACL SETUSER ann reset nopass ~* +@all -@admin").hears(OK);
    let fields = bulks_in(&admin.says("ACL GETUSER ann").reply()).join(",");
    assert_eq!(
        fields,
        "flags,off,nopass,sanitize-payload,passwords,commands,+@all -@admin,keys,~*,channels,,selectors"
    );
    admin.says("ACL GETUSER bob").hears("$-1\r\n");
}

#[test]
fn a_bad_rule_changes_nothing() {
    let admin = Harness::new().resp();
    admin.says("ACL SETUSER ann ~a").hears(OK);
    let before = first_line(&admin);
    for (rule, why) in [
        ("+nothing", "Unknown command or category name in ACL"),
        ("-select|0", "Unknown command or category name in ACL"),
        ("+config|get|x", "Allowing first-arg of a subcommand is not supported"),
        ("+select|0 1", "Syntax error"),
        ("%X~a", "Syntax error"),
        ("~a b", "Syntax error"),
        ("(on)", "Syntax error"),
        ("db=1,", "Syntax error"),
        ("db=-1", "The provided database ID is out of range"),
        ("<a", "The password you are trying to remove from the user does not exist"),
    ] {
        admin.says(format!("ACL SETUSER ann on +@all '{rule}'"));
        admin.hears(format!("-ERR Error in ACL SETUSER modifier '{rule}': {why}\r\n"));
    }
    admin.says("ACL SETUSER bob (+get").hears("-ERR Unmatched parenthesis in acl selector starting at '(+get'.\r\n");
    admin.says("ACL SETUSER 'a b'").hears("-ERR Usernames can't contain spaces or null characters\r\n");
    admin.says("ACL DELUSER ann default").hears("-ERR The 'default' user cannot be removed\r\n");
    admin.says("ACL USERS").hears(resp("[ann default]"));
    assert_eq!(first_line(&admin), before);
}

#[test]
fn names_that_only_redis_has_are_kept_and_allow_nothing() {
    let admin = Harness::new().resp();
    admin.says("ACL SETUSER ann +vadd +@json +JSON.GET +hotkeys|get +@array").hears(OK);
    assert!(first_line(&admin).ends_with("-@all +vadd +@json +json.get +hotkeys|get +@array"));
    admin.says("ACL DRYRUN ann PING").hears(bulk("User ann has no permissions to run the 'ping' command"));
}

#[test]
fn a_user_that_is_on_accepts_any_of_its_passwords() {
    let larder = Harness::new();
    let [admin, ann] = admin_and_ann(&larder, &format!("#{HASH} +@all"));
    ann.says("AUTH ann a").hears(OK).says("AUTH ann b").hears(WRONGPASS).says("ACL WHOAMI").hears(bulk("ann"));
    assert!(ann.says("CLIENT INFO").reply().contains(" user=ann "));
    admin.says("ACL SETUSER ann <a").hears(OK).says("AUTH ann a").hears(WRONGPASS);
    admin.says("ACL SETUSER ann off").hears(OK).says("HELLO 3 AUTH ann secret").hears(WRONGPASS);
    ann.says("PING").hears("+PONG\r\n").says("RESET").hears("+RESET\r\n").says("ACL WHOAMI").hears(bulk("default"));
}

#[test]
fn requirepass_is_the_default_users_password() {
    let larder = Harness::new();
    let admin = larder.resp();
    admin.says("CONFIG SET requirepass a").hears(OK);
    assert_eq!(first_line(&admin), format!("user default on sanitize-payload #{HASH} ~* &* +@all"));
    admin.says("ACL SETUSER default >b").hears(OK).says("CONFIG SET maxclients 100").hears(OK);
    larder.resp().says("AUTH b").hears(OK).says("AUTH a").hears(OK);
    admin.says("ACL SETUSER default nopass off").hears(OK);
    larder.resp().says("PING").hears("-NOAUTH Authentication required.\r\n").says("AUTH default a").hears(WRONGPASS);
}

#[test]
fn the_default_for_channels_applies_to_new_users_and_selectors() {
    let admin = Harness::with("acl-pubsub-default allchannels").resp();
    admin.says("ACL SETUSER ann ()").hears(OK);
    assert_eq!(first_line(&admin), "user ann off sanitize-payload &* -@all (&* -@all)");
}

#[test]
fn the_log_groups_equal_denials_for_a_minute_and_has_a_length() {
    let larder = Harness::with("acllog-max-len 3");
    let [admin, ann] = admin_and_ann(&larder, "+get +publish");
    ann.says("GET k").says("PING").says("GET k").reply();
    assert_eq!(denials(&admin), ["key toplevel k ann", "command toplevel ping ann"]);
    assert!(admin.says("ACL LOG 1").reply().starts_with("*1\r\n*20\r\n$5\r\ncount\r\n:2\r\n"));
    larder.advance(Duration::from_secs(61));
    ann.says("GET k").says("AUTH bob x").reply();
    assert_eq!(denials(&admin), ["auth toplevel AUTH bob", "key toplevel k ann", "key toplevel k ann"]);
    ann.says(format!("PUBLISH {} m", "c".repeat(100_000))).reply();
    assert_eq!(denials(&admin)[0], format!("channel toplevel {} ann", "c".repeat(1024)));
    let info = admin.says("INFO stats").reply();
    for count in ["auth:1", "cmd:1", "key:3", "channel:1"] {
        assert!(info.contains(&format!("acl_access_denied_{count}\r\n")), "{info}");
    }
    admin.says("ACL LOG RESET").hears(OK).says("ACL LOG").hears("*0\r\n");
}

#[test]
fn users_have_a_size_and_a_share_of_the_memory() {
    let admin = Harness::new().resp();
    let too_large = "-ERR A user may have at most 8192 words of rules, 1024 selectors and 256 kB\r\n";
    admin.says(format!("ACL SETUSER ann {}", "on ".repeat(8193))).hears(too_large);
    admin.says(format!("ACL SETUSER ann {}", "() ".repeat(1025))).hears(too_large);
    let pattern = "k".repeat(100_000);
    admin.says(format!("ACL SETUSER ann ~a{pattern} ~b{pattern}")).hears(OK);
    admin.says(format!("ACL SETUSER ann ~c{pattern}")).hears(too_large);
    let request = format!("ACL SETUSER bob ~{pattern}");
    admin.says(&request).hears("-ERR All users together may take at most 1/32 of 'maxmemory'\r\n");
    admin.says("ACL DELUSER ann nobody").hears(":1\r\n").says(&request).hears(OK);
}

#[test]
fn generated_passwords_are_random_and_as_long_as_asked() {
    let admin = Harness::new().resp();
    let [one, other, short] =
        ["", "", "5"].map(|bits| bulks_in(&admin.says(format!("ACL GENPASS {bits}")).reply()).remove(0));
    assert!(one != other && one.bytes().all(|digit| digit.is_ascii_hexdigit()));
    assert_eq!((one.len(), short.len()), (64, 2));
    assert!(admin.says("ACL GENPASS 4097").reply().starts_with("-ERR ACL GENPASS argument must be"));
}

#[test]
fn passwords_stay_out_of_the_slow_log_and_monitors() {
    let larder = Harness::with("slowlog-log-slower-than 0");
    let monitor = larder.resp();
    monitor.says("MONITOR").hears(OK);
    let [admin, _] = admin_and_ann(&larder, "");
    admin.says("ACL DRYRUN ann AUTH secret").says("HELLO 2 AUTH ann wrongsecret").reply();
    let shown = admin.says("SLOWLOG GET").reply() + &admin.says("ACL LOG").reply() + &monitor.reply();
    assert!(shown.contains("SETUSER") && !shown.contains("secret"), "{shown}");
}
