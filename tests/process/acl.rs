//! ACL users at start-up, in `CONFIG REWRITE`, for replicas and on the metrics port.

use std::fs;
use std::path::Path;

use crate::support::{Connection, Process, Server, encode, eventually};

fn start(config: &Path) -> Server {
    Server::start(&config.display().to_string())
}

#[test]
fn user_lines_survive_a_rewrite_which_keeps_those_that_are_still_right() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let kept = "user ann on \">open sesame\" ~* +@all # the admin\n";
    fs::write(&file, format!("{kept}user bob on >old +get\nuser eve on >old\nuser default off\n")).unwrap();
    let login = |server: &Server| {
        let mut client = server.resp();
        assert!(client.ask("PING").starts_with("-NOAUTH"));
        assert_eq!(client.call(&["AUTH", "ann", "open sesame"]), "+OK");
        client
    };
    let server = start(file.path());
    let mut client = login(&server);
    for request in ["ACL SETUSER bob resetpass >new ~'a\\ (+set db=1)", "ACL SETUSER cat on >new", "ACL DELUSER eve"] {
        assert!(!client.ask(request).starts_with('-'));
    }
    let users = client.ask("ACL LIST");
    assert_eq!(client.ask("CONFIG REWRITE"), "+OK");
    let text = fs::read_to_string(&file).unwrap();
    assert!(text.starts_with(kept) && !text.contains(">old") && !text.contains(">new"), "{text}");
    assert_eq!(client.ask("CONFIG REWRITE"), "+OK");
    assert_eq!(fs::read_to_string(&file).unwrap(), text);
    drop(server);
    assert_eq!(login(&start(file.path())).ask("ACL LIST"), users);
}

#[test]
fn the_line_that_redis_writes_for_an_open_default_user_does_not_cancel_requirepass() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, "requirepass old\nuser default on nopass ~* &* +@all\n").unwrap();
    let server = start(file.path());
    let mut client = server.resp();
    assert!(client.ask("PING").starts_with("-NOAUTH"));
    for request in ["AUTH old", "CONFIG SET requirepass new", "CONFIG REWRITE"] {
        assert_eq!(client.ask(request), "+OK");
    }
    assert!(fs::read_to_string(&file).unwrap().starts_with("requirepass new\nuser default on nopass ~* &* +@all\n"));
}

#[test]
fn wrong_users_stop_start_up() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let path = file.path().display();
    let cut_hash = format!("user ann on +@all #{} -flushall", "a".repeat(63));
    for (text, flags, cause) in [
        ("\nuser ann on >sesame +gte", format!("{path}"), "line 2: Error in applying operation '+gte'"),
        (&cut_hash, format!("{path}"), "line 1: The password hash must be"),
        ("user ann >open sesame", format!("--aclfile {path}"), ":1: Syntax error"),
        ("", format!("--aclfile {path}.absent"), "Error loading ACLs, opening file"),
        ("", format!("--aclfile {path} --user ann on"), "both aclfile and user lines"),
        ("tls-auth-clients-user CN\nuser ann on", format!("{path}"), "logs no client in by its certificate"),
        ("user default off", format!("--aclfile {path} --text-port 1"), "text-port cannot ask"),
    ] {
        fs::write(&file, text).unwrap();
        let error = Process::spawn(&flags).start_error();
        assert!(error.contains(cause) && !error.contains("sesame"), "{error}");
    }
}

#[test]
fn a_pipeline_on_another_worker_reads_nothing_that_is_written_after_its_right_has_gone() {
    const READS: usize = 300;
    let server = Server::start("--threads 3");
    let (mut admin, mut readers) = (server.resp(), [(); 4].map(|()| server.resp()));
    let script = encode(&["EVAL", "return redis.call('GET', 'k')", "0"]);
    for read in ["GET k\r\n", "MGET k j\r\n", &script].repeat(5) {
        assert_eq!(admin.ask("SET k old") + &admin.ask("ACL SETUSER ann on nopass +@all ~*"), "+OK+OK");
        readers.iter_mut().for_each(|reader| assert_eq!(reader.ask("AUTH ann any"), "+OK"));
        readers.iter_mut().for_each(|reader| _ = reader.send(read.repeat(READS)));
        admin.send("ACL SETUSER ann resetkeys\r\nSET k secret\r\n");
        assert_eq!(admin.reply() + &admin.reply(), "+OK+OK");
        for reader in &mut readers {
            assert!((0..READS).all(|_| !reader.reply().contains("secret")), "{read}");
        }
    }
}

#[test]
fn no_certificate_is_left_with_the_default_users_rights_in_place_of_its_own() {
    let server = Server::start("--tls-auth-clients-user CN");
    let mut admin = server.resp();
    for request in ["ACL SETUSER ann on", "CONFIG SET tls-auth-clients-user URI"] {
        assert!(admin.ask(request).contains("logs no client in by its certificate"));
    }
    for request in ["CONFIG SET requirepass sesame", "ACL SETUSER ann on", "CONFIG SET tls-auth-clients-user off"] {
        assert_eq!(admin.ask(request), "+OK");
    }
}

#[test]
fn a_replica_logs_in_as_masteruser_and_applies_what_its_own_users_may_not() {
    let users = "--user default off --user copier on >secret +psync +replconf +ping --user ann on nopass +@all ~*";
    let (_primary, [port]) = Server::start_with(["--port"], users);
    let flags = format!("--replicaof 127.0.0.1 {port} --masteruser copier --masterauth secret");
    let replica = Server::start(&format!("{flags} --user default on nopass ~* +get"));
    let mut writer = Connection::to(port);
    assert_eq!(writer.ask("AUTH ann any"), "+OK");
    for value in ["dumped", "streamed"] {
        assert_eq!(writer.call(&["SET", "k", value]), "+OK");
        eventually(|| Some(replica.resp().ask("GET k")).filter(|it| it == value).ok_or("not copied".into()));
    }
    for (request, replicas) in
        [("ACL SETUSER copier -psync", 0), ("ACL SETUSER copier +psync", 1), ("ACL DELUSER copier", 0)]
    {
        assert!(!writer.ask(request).starts_with('-'));
        writer.await_info("connected_slaves", replicas);
    }
}

#[test]
fn the_metrics_need_a_user_that_may_run_info() {
    let users = "--user default off --user ann on >secret +info +acl --user bob on >secret";
    let (_server, [resp_port, port]) = Server::start_with(["--port", "--metrics-port"], users);
    let get = |path: &str, credentials: &str| {
        Connection::to(port).send(format!("GET {path} HTTP/1.1\r\nAuthorization: Basic {credentials}\r\n\r\n")).rest()
    };
    eventually(|| get("/healthz", "").starts_with("HTTP/1.1 200").then_some(()).ok_or("not ready".into()));
    // These are ann:secret, and then ann:wrong and bob:secret.
    for path in ["/metrics", "/status.json"] {
        assert!(get(path, "YW5uOnNlY3JldA==").starts_with("HTTP/1.1 200"));
        for credentials in ["", "YW5uOndyb25n", "Ym9iOnNlY3JldA=="] {
            let response = get(path, credentials);
            assert!(response.starts_with("HTTP/1.1 401") && response.contains("WWW-Authenticate: Basic"), "{response}");
        }
    }
    let mut admin = Connection::to(resp_port);
    assert_eq!(admin.ask("AUTH ann secret"), "+OK");
    let log = admin.ask("ACL LOG");
    assert!(log.matches("name=metrics-port").count() == 2 && log.contains("auth") && log.contains("bob"), "{log}");
}
