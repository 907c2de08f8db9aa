"""memcached's commands for operators, through their usual tools and beside the real memcached."""

import json
import re
import socket

import pytest
import redis
from conftest import eventually

MEMCACHED_TOOL = "/usr/share/memcached/scripts/memcached-tool"
KEYS = sorted(f"user:{n}" for n in range(1000))


@pytest.fixture
def address(larder, connect):
    """The memcached port of a server that has KEYS, and some keys of Redis that are not items."""
    connect(larder.memcached_port).ask("".join(f"set {key} 7 0 2\r\nhi\r\n" for key in KEYS))
    with redis.Redis(larder.host, larder.port) as other:
        other.sadd("collection", "member")
        other.set("k" * 300, "long")
    return f"{larder.host}:{larder.memcached_port}"


def test_memcached_tool_shows_statistics(address, run):
    _, row = run(MEMCACHED_TOOL, address, "display").splitlines()
    assert re.fullmatch(r" +1 +\S+ +\d+s +\d+ +1002 +no +0 +0 +0", row)
    assert re.search(r"curr_items +1002", run(MEMCACHED_TOOL, address, "stats"))
    assert re.search(r"dump_enabled +yes", run(MEMCACHED_TOOL, address, "settings"))


def test_memcached_tool_lists_and_dumps(address, run):
    assert len(re.findall("^key=user%3A", run(MEMCACHED_TOOL, address, "keys"), re.MULTILINE)) == len(KEYS)
    assert sorted(re.findall(r"add (\S+) 7 0 2\nhi\n", run(MEMCACHED_TOOL, address, "dump"))) == KEYS
    assert run(MEMCACHED_TOOL, address, "dump", 5).count("add user:") == 5


def test_memcdump(address, run):
    assert sorted(run("memcdump", f"--servers={address}").split()) == KEYS


def test_php_gets_all_keys(address, run):
    host, port = address.split(":")
    program = f"$m = new Memcached(); $m->addServer('{host}', {port}); echo json_encode($m->getAllKeys());"
    assert sorted(json.loads(run("php", "-r", program))) == KEYS


def test_a_dump_that_is_not_read_holds_one_piece(start_larder, connect, tmp_path):
    path = str(tmp_path / "larder.sock")
    larder = start_larder("--maxmemory", "256mb", "--threads", 1, "--memcached-unixsocket", path)
    client, reader = connect(larder.memcached_port), connect(path)
    client.ask("".join(f"ms {n:0200} 0 q\r\n\r\n" for n in range(20_000)))
    reader.socket.sendall(b"lru_crawler metadump all\r\n")
    reader.socket.shutdown(socket.SHUT_WR)
    eventually(lambda: "conn_mwrite" in client.ask("stats conns\r\n"))
    with redis.Redis(larder.host, larder.port) as other:
        assert all(max(int(it["omem"]) for it in other.client_list()) < 100_000 for _ in range(200))
    *lines, end = reader.stream.readlines()
    assert (len({line.split()[0] for line in lines}), len(lines), end) == (20_000, 20_000, b"END\r\n")


def test_connections_are_listed_and_watched(start_larder, connect):
    larder = start_larder("--maxmemory", "64mb")
    watcher, client = connect(larder.memcached_port), connect(larder.memcached_port)
    listener = rf"STAT (\d+):addr tcp:127.0.0.1:{larder.memcached_port}\r\nSTAT \1:state conn_listening"
    assert re.search(listener, client.ask("stats conns\r\n"))
    watcher.watch("connevents")
    with socket.create_connection((larder.host, larder.memcached_port)) as visitor:
        peer = f"rip=127.0.0.1 rport={visitor.getsockname()[1]} transport=tcp"
    assert f" type=conn_new {peer} cfd=" in watcher.line()
    assert f" type=conn_close {peer} reason=normal cfd=" in watcher.line()


def test_a_watcher_that_does_not_read_loses_lines_and_stays(start_larder, connect, tmp_path):
    path = str(tmp_path / "larder.sock")
    larder = start_larder("--maxmemory", "64mb", "--memcached-unixsocket", path)
    watcher, client = connect(path), connect(larder.memcached_port)
    watcher.watch("fetchers")
    client.ask("mg k q\r\n" * 20_000)
    sent = int(re.search(r"log_watcher_sent (\d+)", client.ask("stats\r\n"))[1])
    seen = lost = 0
    while seen <= sent:
        line = watcher.line()
        lost += int(line.removeprefix("skipped=")) if line.startswith("skipped=") else 0
        seen += line.startswith("ts=")
        if seen == sent and line.startswith("ts="):
            client.ask("mg last\r\n")
    assert "key=last" in line
    assert lost == 20_000 - sent > 0


def test_memcacheds_flags_forbid_dumps_and_watching(start_larder, connect):
    client = connect(start_larder("-X", "-W", "-D", "/").memcached_port)
    refusals = "ERROR metadump not allowed\r\nCLIENT_ERROR watch commands not allowed\r\n"
    assert client.ask("lru_crawler metadump all\r\nwatch\r\n") == refusals
    assert "PREFIX a get 1 hit 0" in client.ask("get a/b\r\nstats detail dump\r\n")


def test_the_replies_are_memcacheds(start_memcached, start_larder, connect):
    big = "x" * 2_000_000
    requests = [
        *(f"set k 0 0 1\r\nv\r\nms k {len(big)} {mode}\r\n{big}\r\nget k" for mode in ("MS", "ME", "MR", "MA", "C1")),
        *(f"lru_crawler {rest}" for rest in ("crawl 64", "sleep 5", "sleep 1000001", "tocrawl x", "x", "metadump")),
        *(f"lru {rest}" for rest in ("mode flat", "mode", "tune 10 20 1 2", "tune 50 40 1 2", "tune 1 2 0 1")),
        *(f"slabs {rest}" for rest in ("reassign 1 1", "reassign 1 2", "reassign 99 1", "automove 1", "automove x")),
        *(f"cache_memlimit {rest}" for rest in ("", "100", "7", "x", "1000000001", "100 noreply")),
        *(f"stats {rest}" for rest in ("cachedump", "cachedump 64 0", "cachedump 9 0", "detail", "detail on")),
        "set a:1 0 0 1\r\nv\r\nget a:1 a:2 plain\r\ndelete a:1\r\nstats detail dump",
    ]
    real, ours = connect(start_memcached()), connect(start_larder("-m", 64, "-I", "1m").memcached_port)
    for request in requests:
        assert ours.ask(request + "\r\n") == real.ask(request + "\r\n"), request[:60]


def test_the_lines_of_watch_are_memcacheds(start_memcached, larder, connect):
    stores = "set a%b 0 0 2\r\nhi\r\nadd a%b 0 0 1\r\nx\r\nappend a%b 0 0 1\r\nx\r\ncas k 0 0 1 9\r\nx\r\n"

    def watched(address, feed, requests):
        watcher, client = connect(address), connect(address)
        watcher.watch(feed)
        client.ask(requests)
        return [re.sub(r"(ts|gid|cfd)=[\d.]+", r"\1", watcher.line()) for _ in range(4)]

    real = start_memcached()
    for case in [("mutations", stores), ("fetchers", "get a%b k\r\nmg a%b\r\ntouch k 0\r\n")]:
        assert watched(larder.memcached_port, *case) == watched(real, *case)
