//! Migrating to Larder: starting it with the config files and flags of Redis and memcached.

use std::fs::{self, File};
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::time::{Duration, SystemTime};

use crate::config_files::WorkDir;
use crate::support::{Process, Server, occupy_port};

#[track_caller]
fn file_gives(content: &str, lines: &[&str]) {
    WorkDir::with("f", content).gives(&["f"], lines);
}

#[track_caller]
fn flags_give(flags: &str, lines: &[&str]) {
    WorkDir::with("f", "maxclients 5").gives(&flags.split(' ').collect::<Vec<_>>(), lines);
}

#[test]
fn what_redis_would_keep_is_kept() {
    file_gives("dir /d", &["data-dir /d", "durability everysec", "max-disk 0"]);
    file_gives("dir /d\nsave 60 1\nsave \"\"", &["data-dir \"\""]);
    file_gives("save \"\"\nsave 60 1", &["data-dir ."]);
    file_gives("save \"\"\nappendonly yes\nappendfsync always\ndir /d", &["data-dir /d", "durability always"]);
    file_gives("appendonly yes\nappendfsync no", &["durability everysec"]);
    file_gives("data-dir /mine\ndir /d", &["data-dir /mine"]);
    flags_give("--dir /d --save 60 1", &["data-dir /d", "maxmemory-policy noeviction"]);
}

#[test]
fn a_redis_file_evicts_only_if_it_says_so_and_then_spares_the_disk() {
    file_gives("tcp-backlog 511", &["maxmemory-policy noeviction", "data-dir \"\""]);
    WorkDir::with("redis.conf", "port 1").gives(&["redis.conf"], &["maxmemory-policy noeviction"]);
    file_gives("port 1", &["maxmemory-policy auto"]);
    file_gives("dir /d\nmaxmemory 100m\nmaxmemory-policy allkeys-lru", &["max-disk 200000000"]);
}

#[test]
fn a_file_that_asks_for_replication_keeps_larders_defaults() {
    file_gives("replicaof a 1\nmasterauth b", &["maxmemory-policy auto"]);
    file_gives("sync-replicas 1\nrepl-timeout 5", &["maxmemory-policy auto"]);
    flags_give("--masterauth b", &["maxmemory-policy auto"]);
    for line in ["masterauth b", "SLAVE_PRIORITY=1", "replicaof no one", "cluster-enabled no"] {
        file_gives(line, &["maxmemory-policy noeviction"]);
    }
}

#[test]
fn a_primary_is_named_in_any_usual_way() {
    let primary = ["replicaof \"a 1\""];
    ["replicaof a 1", "slaveof \"a 1\"", "REPLICAOF=a:1"].into_iter().for_each(|line| file_gives(line, &primary));
    ["--replicaof a 1 f", "--slaveof a:1 f", "--replicaof=a:1"].into_iter().for_each(|line| flags_give(line, &primary));
    let dir = WorkDir::with("f", "replicaof b 2");
    dir.gives(&["f", "--replicaof", "a 1"], &primary);
    dir.gives(&["f", "--replicaof", "no", "one"], &["replicaof \"\""]);
}

#[test]
fn redis_settings_say_where_and_when_a_dump_is_saved() {
    file_gives("dir /d\ndbfilename x\nshutdown-on-sigterm save now", &["dump-file /d/x", "save-on-shutdown yes"]);
    file_gives("dump-file y\ndir /d\nshutdown-on-sigterm nosave", &["dump-file y", "save-on-shutdown no"]);
}

#[test]
fn redis_forms_of_addresses_includes_and_supervision_are_understood() {
    file_gives("bind * -fe80::1 -127.0.0.1", &["bind \"0.0.0.0 127.0.0.1\""]);
    file_gives("daemonize yes\nsupervised systemd", &["daemonize no"]);
    let dir = WorkDir::with("f", "port 1\ninclude g\nmaxclients 3");
    fs::write(dir.path("g"), "port 2\nmaxclients 2").unwrap();
    dir.gives(&["f"], &["port 2", "maxclients 3"]);
}

#[test]
fn a_password_in_a_file_is_the_one_that_redis_would_ask_for() {
    for (written, password) in
        [("=abc", "=abc"), ("#abc", "#abc"), ("a\"b c\"", "ab c"), ("= abc", "abc"), ("a #b", "a")]
    {
        let dir = WorkDir::with("f", format!("requirepass {written}"));
        assert_eq!(Server::start(&dir.path("f")).resp().call(&["AUTH", password]), "+OK", "{written}");
    }
}

#[test]
fn names_of_older_and_newer_servers_are_known() {
    let lines = "list-max-ziplist-entries 512\nlookahead 16\navailability-zone a\ncommandlog-slow-execution-max-len 9";
    file_gives(lines, &["slowlog-max-len 9"]);
}

#[test]
fn a_wildcard_includes_files_in_order_of_their_names() {
    let dir = WorkDir::with("f", "include *.conf\ninclude none/*.conf");
    fs::write(dir.path("b.conf"), "port 2").unwrap();
    fs::write(dir.path("a.conf"), "port 1\nmaxclients 1").unwrap();
    dir.gives(&["f"], &["port 2", "maxclients 1"]);
}

#[test]
fn a_port_flag_in_a_file_counts_only_where_it_is_clearly_memcacheds() {
    for name in ["redis.conf", "larder.conf"] {
        let error = WorkDir::with(name, "maxclients 5\n--port 6400").print(&[name]).unwrap_err();
        assert!(error.contains("line 2: --port is unclear in a file"), "{error}");
    }
    file_gives("-m 32\n--port 6400", &["memcached-port 6400", "port 0"]);
}

#[test]
fn files_for_a_shell_are_understood() {
    let red_hat =
        "PORT=\"11300\"\nMAXCONN=\"1024\"\nCACHESIZE=\"128\"\nOPTIONS=\"-l 127.0.0.1,::1 \\\n -t 3 >> log 2>&1\"";
    let lines = ["port 0", "memcached-port 11300", "maxclients 1024", "maxmemory 134217728", "threads 3"];
    file_gives(red_hat, &lines);
    file_gives("MEMCACHED_PARAMS=\"-t 3\"\nMEMCACHED_GROUP=\"memcached\"", &["memcached-port 11211", "threads 3"]);
    file_gives("export MAXMEMORY=256MiB\nexport MAX_DISK='0.25gb'", &["maxmemory 268435456", "max-disk 268435456"]);
}

#[test]
fn what_is_unsafe_to_ignore_stops_start_up_by_name() {
    let lines = ["loadmodule m.so", "user ann on '>secret"];
    for line in lines.into_iter().chain(["rename-command CONFIG secret", "-S", "-F", "-U 11211", "include f"]) {
        let error = WorkDir::with("f", format!("port 1\n{line}")).print(&["f"]).unwrap_err();
        let name = line.split(' ').next().unwrap();
        assert!(error.contains(&format!("f line 2: {name}")) && !error.contains("secret"), "{error}");
    }
    file_gives("cluster-enabled no\nreplicaof NO ONE\nuser default on nopass ~* &* +@all", &["user \"\""]);
}

#[test]
fn one_warning_lists_what_has_no_meaning() {
    let dir = WorkDir::with("f", "tcp-backlog 511\nhz 10\nhz 20\nmaxclients 5");
    let (_, log) = Server::start(&format!("{} -k", dir.path("f"))).process.stop("TERM");
    let warnings: Vec<_> = log.iter().filter(|line| line.contains("no meaning")).collect();
    assert!(matches!(warnings[..], [line] if line.ends_with(": -k, hz, tcp-backlog")), "{log:#?}");
}

#[test]
fn a_redis_data_file_stops_start_up_unless_the_log_is_newer() {
    let (dir, (_listener, port)) = (WorkDir::with("dump.rdb", "REDIS"), occupy_port());
    let error = |flags: &str| Process::spawn(&format!("--port {port} {flags}")).wait().1.concat();
    let flags = format!("--dir {} --appendonly yes", dir.path(""));
    assert!(error(&flags).contains("dump.rdb holds Redis data that has not been imported. Run larder import"));

    Server::start(&format!("--data-dir {}", dir.path(""))).process.stop("TERM");
    File::open(dir.path("dump.rdb")).unwrap().set_modified(SystemTime::UNIX_EPOCH).unwrap();
    Server::start(&flags).process.stop("TERM");

    fs::create_dir(dir.path("appendonlydir")).unwrap();
    fs::write(dir.path("appendonlydir/1.aof"), "*").unwrap();
    let tomorrow = SystemTime::now() + Duration::from_secs(86_400);
    File::open(dir.path("appendonlydir/1.aof")).unwrap().set_modified(tomorrow).unwrap();
    assert!(error(&flags).contains("appendonlydir holds Redis data"));
}

#[test]
fn a_password_is_not_printed_and_its_mark_is_not_taken_for_one() {
    let printed = WorkDir::with("f", "requirepass secret").print(&["f"]).unwrap();
    assert!(printed.contains("requirepass (redacted)") && !printed.contains("secret"));
    assert!(WorkDir::with("f", printed).print(&["f"]).unwrap_err().contains("Give the real one"));
    assert!(WorkDir::with("f", "requirepass # later").print(&["f"]).unwrap_err().contains("requirepass has no value"));
}

#[test]
fn no_path_can_be_changed_by_a_client() {
    let (dir, server) = (WorkDir::with("f", ""), Server::start(""));
    for name in ["dir", "dbfilename", "data-dir", "logfile", "pidfile", "include"] {
        assert!(server.resp().call(&["CONFIG", "SET", name, &dir.path("x")]).starts_with("-ERR"), "{name}");
    }
}

#[test]
fn started_memcacheds_way_it_opens_only_that_port() {
    flags_give("-M", &["port 0", "memcached-port 11211", "maxmemory 67108864", "maxmemory-policy noeviction"]);
    flags_give("-p1 -m 32 -t 3 -c 9 -U 0", &["memcached-port 1", "maxmemory 33554432", "threads 3", "maxclients 9"]);
    flags_give("-dvv -P p -I 2m", &["daemonize yes", "loglevel debug", "pidfile p", "max-item-size 2097152"]);
    flags_give("-s s -p 1", &["memcached-port 0", "memcached-unixsocket s", "unixsocketperm 700"]);
    file_gives("-m 32\n--port=1\n-o modern,idle_timeout=7\nlogfile l", &["port 0", "memcached-port 1", "timeout 7"]);
    flags_give("f -d", &["port 6379", "memcached-port 0"]);
}

#[test]
fn the_addresses_of_dash_l_are_trusted_for_memcacheds_port_alone() {
    flags_give("-p 1", &["bind 127.0.0.1", "protected-mode yes"]);
    file_gives("-l 127.0.0.1\n-l ::1,0.0.0.0", &["bind \"127.0.0.1 ::1 0.0.0.0\"", "protected-mode no"]);
    flags_give("-l [::1]:2", &["bind ::1", "memcached-port 2", "protected-mode no"]);
    flags_give("-l 0.0.0.0 -p 1 --port 2", &["protected-mode yes"]);
}

#[test]
fn dash_capital_i_limits_what_memcached_clients_store() {
    let (server, value) = (Server::start("-I 1k"), "x".repeat(1024));
    let mut client = server.memcached();
    assert_eq!(client.send(format!("set a 0 0 1024\r\n{value}\r\n")).line(), "STORED");
    assert_eq!(client.send("append a 0 0 1\r\nx\r\n").line(), "NOT_STORED");
    assert_eq!(
        client.send(format!("set b 0 0 1025\r\nx{value}\r\n")).line(),
        "SERVER_ERROR object too large for cache"
    );
    assert_eq!(server.resp().call(&["APPEND", "a", "x"]), ":1025");
}

#[test]
fn a_daemon_is_ready_when_the_command_returns() {
    let dir = WorkDir::with("f", "daemonize yes\npidfile pid\nlogfile log\nport 0\nunixsocket socket");
    assert_eq!(Process::of(dir.larder(&["f"])).wait(), (Default::default(), Vec::new()));
    let pid = fs::read_to_string(dir.path("pid")).unwrap();

    let (status, error) = Process::of(dir.larder(&["f"])).wait();
    let is_untouched = fs::read_to_string(dir.path("pid")).is_ok_and(|now| now == pid);
    let mut client = UnixStream::connect(dir.path("socket")).unwrap();
    assert!(Command::new("sh").args(["-c", &format!("kill {pid}")]).status().unwrap().success());
    // Wait for the daemon to exit, which closes or resets this connection.
    std::io::copy(&mut client, &mut std::io::sink()).ok();

    assert!(status.code() == Some(1) && error.concat().contains("another server listens there") && is_untouched);
    assert!(fs::read_to_string(dir.path("log")).unwrap().contains("listening on"));
}
