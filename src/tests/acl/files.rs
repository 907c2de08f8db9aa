//! `ACL LOAD` and `ACL SAVE`.

use std::fs;

use tempfile::NamedTempFile;

use super::{NO_KEY, admin_and_ann};
use crate::tests::harness::{Harness, OK, Peer, bulks_in};

fn with_file(flags: &str) -> (Harness, NamedTempFile) {
    let file = NamedTempFile::new().unwrap();
    (Harness::with(&format!("aclfile {} {flags}", file.path().display())), file)
}

fn list(admin: &Peer) -> Vec<String> {
    bulks_in(&admin.says("ACL LIST").reply())
}

#[test]
fn saved_users_load_again() {
    let (larder, file) = with_file("");
    let [admin, _] = admin_and_ann(&larder, "%RW~* \"~\\xff'\" &c db=2 +@read -get +select|2 (+set %W~w resetdbs)");
    let before = admin.says("ACL LIST").reply_bytes();
    admin.says("ACL SAVE").hears(OK).says("ACL DELUSER ann").hears(":1\r\n").says("ACL LOAD").hears(OK);
    admin.says("ACL LIST").hears(before);
    assert!(fs::read(&file).unwrap().ends_with(b"\nuser default on nopass sanitize-payload ~* &* +@all\n"));
}

#[test]
fn a_user_that_would_come_back_changed_is_not_saved() {
    let (larder, file) = with_file("");
    let [admin, _] = admin_and_ann(&larder, "'(~a) +get)'");
    assert!(admin.says("ACL SAVE").reply().starts_with("-ERR There was an error trying to save the ACLs"));
    assert_eq!(fs::read(&file).unwrap(), b"");
}

#[test]
fn loading_reaches_the_connections_that_are_open() {
    let (larder, file) = with_file("");
    let [admin, ann] = admin_and_ann(&larder, "+@all ~*");
    fs::write(&file, "user ann on +get ~a").unwrap();
    admin.says("ACL LOAD").hears(OK);
    ann.says("GET a").hears("$-1\r\n").says("GET b").hears(NO_KEY);
    fs::write(&file, "").unwrap();
    admin.says("ACL LOAD").hears(OK);
    assert!(ann.is_closed());
}

#[test]
fn a_file_may_be_saved_in_any_usual_way() {
    let (larder, file) = with_file("");
    let text = "\u{feff}# The team\r\n\r\n  USER\tann  on nopass\t~k ( +get ~j ) \r\n\u{feff}user bob\r\n\u{1a}";
    for bytes in [text.into(), Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes))] {
        fs::write(&file, bytes).unwrap();
        let users = list(larder.resp().says("ACL LOAD").hears(OK));
        assert_eq!(
            users[0],
            "user ann on nopass sanitize-payload ~k resetchannels -@all (~j resetchannels -@all +get)"
        );
        assert_eq!(users.len(), 3);
    }
}

#[test]
fn a_wrong_line_is_named_without_its_password_and_nothing_is_loaded() {
    let (larder, file) = with_file("");
    let admin = larder.resp();
    for (line, fault) in [
        ("user bob >open sesame", ":2: Syntax error."),
        ("user bob on >sesame\u{a0}-flushall", ":2: it has a space that is not a plain one"),
        ("user bob +gte", ":2: Error in applying operation '+gte': Unknown command or category name in ACL."),
        ("user bob +get>sesame", ":2: Error in applying operation '+get': Unknown command"),
        ("user bob (+gte >sesame)", ":2: Error in applying operation '(+gte ': Unknown command"),
        ("user bob (+get", ":2: Unmatched parenthesis in selector definition."),
        ("bob on >sesame", ":2 should start with user keyword followed by the username."),
        ("user ann on", ":2: Duplicate user 'ann' found."),
    ] {
        fs::write(&file, format!("user ann\n{line}\n")).unwrap();
        let reply = admin.says("ACL LOAD").reply();
        assert!(
            reply.starts_with(&format!("-ERR {}{fault}", file.path().display())) && !reply.contains("sesame"),
            "{reply}"
        );
        assert_eq!(list(&admin).len(), 1);
    }
}

#[test]
fn a_file_that_gives_no_password_does_not_cancel_requirepass() {
    let (larder, file) = with_file("requirepass sesame");
    for text in ["user ann", "user default on nopass ~* +@all"] {
        fs::write(&file, text).unwrap();
        larder.resp().says("AUTH sesame").hears(OK).says("ACL LOAD").hears(OK);
        larder.resp().says("PING").hears("-NOAUTH Authentication required.\r\n");
    }
}
