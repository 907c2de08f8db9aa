"""Replication between Larder and each of Redis 7.0, Redis 8 and Valkey, in both directions.

SEEDS=50 tries more seeds than the usual one.
"""

import os
import signal
from concurrent.futures import ThreadPoolExecutor
from itertools import count, islice

import pytest
import redis
from conftest import TIMEOUT, eventually, put_first_on_path
from differential.templates import COMMON
from replication.keyspaces import assert_same, contents
from replication.nodes import HOST, ON_DISK, PASSWORDS, spare_port, starter
from replication.workload import BLOCKING, FLUSHES, Workload
from test_import_export import fill

SEEDS = range(int(os.environ.get("SEEDS", "1")))
DIRECTIONS = pytest.mark.parametrize("kinds", [("peer", "larder"), ("larder", "peer")], ids="-to-".join)


@pytest.fixture
def start_node(tmp_path):
    with starter(tmp_path) as start:
        yield start


@pytest.fixture
def pair(peer, start_node, kinds):
    primary, replica = map(start_node, kinds)
    replica.follow(primary)
    replica.catch_up(primary)
    return primary, replica


def sync_under_writes_and_resume(primary, replica, workload):
    fill(lambda db=0: primary.connect(db=db))
    workload.write(primary)
    replica.client.set("stale", 1)
    replica.follow(primary)
    eventually(primary.full_syncs)
    workload.write(primary)
    assert_same(primary, replica)

    # The replica gets these writes late, when some of their deadlines have passed.
    replica.process.send_signal(signal.SIGSTOP)
    assert primary.call("CLIENT", "KILL", "TYPE", "replica") == 1
    workload.write(primary)
    replica.process.send_signal(signal.SIGCONT)
    assert_same(primary, replica)
    assert primary.full_syncs() == 1


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("storage", [{}, ON_DISK], ids=["memory", "directory"])
@pytest.mark.parametrize("diskless", ["yes", "no"])
def test_larder_follows(peer, start_node, diskless, storage, seed):
    # The delay, in microseconds for each key, makes the sync last while writes go on.
    primary = start_node("peer", repl_diskless_sync=diskless, rdb_key_save_delay=3000, **PASSWORDS)
    replica, workload = start_node("larder", **storage, **PASSWORDS), Workload(f"in {diskless} {storage} {seed}")
    sync_under_writes_and_resume(primary, replica, workload)
    if storage:
        replica.kill()
        workload.write(primary, 10)
        replica.start()
        replica.follow(primary)
        assert_same(primary, replica)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("load", "storage"), [("disabled", {}), ("swapdb", ON_DISK)], ids=["from-file", "from-socket"])
def test_larder_leads(peer, start_node, load, storage, seed):
    primary = start_node("larder", repl_backlog_size="8mb", **storage, **PASSWORDS)
    replica = start_node("peer", repl_diskless_load=load, key_load_delay=3000, **PASSWORDS)
    sync_under_writes_and_resume(primary, replica, Workload(f"out {load} {seed}"))
    assert_same(primary, replica, is_exact=True)


@pytest.mark.parametrize("seed", SEEDS)
def test_larder_ends_up_exactly_as_the_peers_own_replica_does(peer, start_node, seed):
    primary, twin, replica = map(start_node, ["peer", "peer", "larder"])
    for node in twin, replica:
        node.follow(primary)
        node.catch_up(primary)
    workload = Workload(f"twins {seed}")
    for _ in range(4):
        workload.write(primary)
        twin.catch_up(primary)
        assert_same(twin, replica, is_exact=True)


@DIRECTIONS
def test_blocked_pops_flushes_and_messages_arrive(pair):
    primary, replica = pair
    with ThreadPoolExecutor(1) as pool:
        for (pop, push), flush in zip(BLOCKING, FLUSHES, strict=True):
            primary.client.execute_command("EVAL", "redis.call('select', 3) redis.call('incr', 'runs')", 0)
            popped = pool.submit(primary.call, *pop.split())
            eventually(lambda: primary.info("clients")["blocked_clients"] == "1")
            primary.call(*push.split())
            assert popped.result()
            assert_same(primary, replica)
            primary.call(*flush.split())
    with replica.client.pubsub() as subscriber:
        subscriber.subscribe("news")
        eventually(subscriber.get_message)
        primary.client.publish("news", "hello")
        assert eventually(subscriber.get_message)["data"] == b"hello"
    assert_same(primary, replica)


def test_a_peer_counts_for_sync_replicas_and_larder_counts_for_its_wait(peer, start_node):
    first, middle = start_node("larder", sync_replicas=1, sync_replicas_timeout=1000 * TIMEOUT), start_node("peer")
    middle.follow(first)
    for number in range(1, 20):
        first.client.incr("k")
        assert int(middle.client.get("k")) == number
    middle.call("REPLICAOF", "NO", "ONE")
    first.follow(middle)
    assert middle.client.pipeline(transaction=False).incr("k").wait(1, 0).execute() == [20, 1]
    assert first.client.get("k") == b"20"


@DIRECTIONS
def test_expiry_and_eviction_arrive(pair):
    primary, replica = pair
    primary.client.config_set("maxmemory-policy", "allkeys-lru")
    primary.client.config_set("maxmemory", "32mb" if primary.kind == "larder" else "4mb")
    if primary.kind == "peer":
        primary.client.config_set("repl-backlog-size", "1mb")
    numbers = count()
    while int(primary.info("stats")["evicted_keys"]) < 50:
        for number in islice(numbers, 20):
            primary.client.pipeline().set(f"large:{number}", "v" * 20_000).set(f"brief:{number}", 1, px=1).execute()
        replica.catch_up(primary)
    primary.client.config_set("maxmemory", "64mb")
    assert_same(primary, replica)
    assert primary.full_syncs() == 1


@DIRECTIONS
def test_the_link_can_use_tls(peer, start_node, run, tmp_path, kinds):
    certificate, key, ca, ca_key = (tmp_path / name for name in ("server.crt", "server.key", "ca.crt", "ca.key"))
    request = "openssl", "req", "-x509", "-nodes", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"
    run(*request, "-subj", "/CN=ca", "-keyout", ca_key, "-out", ca)
    issued = "-CA", ca, "-CAkey", ca_key, "-addext", "basicConstraints=CA:FALSE"
    run(*request, "-subj", "/CN=server", "-keyout", key, "-out", certificate, *issued)
    tls = {"tls_cert_file": certificate, "tls_key_file": key, "tls_ca_cert_file": ca, "tls_replication": "yes"}
    ports = spare_port(), spare_port()
    primary, replica = (start_node(kind, tls_port=port, **tls) for kind, port in zip(kinds, ports, strict=True))
    fill(lambda db=0: primary.connect(db=db))
    replica.follow(primary, ports[0])
    replica.catch_up(primary)
    Workload("tls").write(primary, 10)
    assert_same(primary, replica)
    assert f"port={ports[1]}," in primary.info()["slave0"]


def test_memcached_writes_reach_a_peer_and_their_flags_pass_through_it(peer, start_node):
    first, middle, last = map(start_node, ["larder", "peer", "larder"])
    for replica, primary in (middle, first), (last, middle):
        replica.follow(primary)
        replica.catch_up(primary)
    first.memcached().set("k", b"v", expire=1000, flags=77)
    assert_same(first, middle, last)
    assert last.memcached().raw_command("get k", "END\r\n") == b"VALUE k 77 1\r\nv\r\n"


def promote(old, new):
    assert old.call("CLIENT", "PAUSE", 100_000, "WRITE")
    new.catch_up(old)
    new.call("REPLICAOF", "NO", "ONE")
    old.follow(new)
    assert old.call("CLIENT", "UNPAUSE")


def hand_over(old, new):
    old.call("FAILOVER", "TO", HOST, new.port)
    eventually(lambda: old.info()["master_failover_state"] == "no-failover")


@pytest.mark.parametrize(("switch", "storage"), [(promote, {}), (hand_over, ON_DISK)], ids=["replicaof", "failover"])
def test_moving_in_and_back_out_takes_one_full_sync(peer, start_node, switch, storage):
    # A ping after the promotion would put the old primary ahead of the new one.
    quiet = {"repl_ping_replica_period": 3600, "repl_timeout": 7200, **PASSWORDS}
    old, new = start_node("peer", **quiet), start_node("larder", **storage, **quiet)
    workload = Workload(f"move {switch.__name__}")
    workload.write(old, 20)
    new.follow(old)
    new.catch_up(old)
    for primary, replica in (old, new), (new, old), (old, new):
        workload.write(primary, 20)
        assert_same(primary, replica)
        primary.connect(db=5).incr("switches")
        switch(primary, replica)
        with pytest.raises(redis.ReadOnlyError):
            primary.client.set("k", 1)
    assert new.connect(db=5).incr("switches") == 4
    assert_same(new, old)
    assert (old.full_syncs(), new.full_syncs()) == (1, 0)


def test_redis_8_feeds_valkey_through_larder(start_node, monkeypatch):
    put_first_on_path("redis8", monkeypatch)
    first, middle = start_node("peer"), start_node("larder")
    put_first_on_path("valkey", monkeypatch)
    last, workload = start_node("peer"), Workload("chain", COMMON)
    workload.write(first)
    for replica, primary in (middle, first), (last, middle):
        replica.follow(primary)
        replica.catch_up(primary)
    # Larder passes on the very bytes of the stream, and Valkey cannot read Redis 8's payload in a RESTORE.
    workload.write(first, restores=False)
    assert_same(first, middle, last)


NEWER = ["redis8", "valkey"]
ALL = ["on-path", *NEWER]
# Who has the feature, a use of it, and what Larder's message names in the stream and in a dump.
LACKING = [
    (ALL, ["EVAL", "redis.call('select', 16) redis.call('set', 'k', 1)", 0], "Raise --databases", "--databases 17"),
    (["on-path"], ["MOVE", "text", 17], "Raise --databases", None),
    (["on-path"], ["COPY", "text", "k", "DB", 18], "Raise --databases", None),
    (["on-path"], ["SWAPDB", 0, 19], "Raise --databases", None),
    (["redis8"], ["VADD", "vectors", "VALUES", 2, 1, 2, "element"], "VADD", "vector set"),
]


@pytest.mark.parametrize(
    ("peer", "command", "name", "is_in_dump"),
    [
        pytest.param(peer, command, name, is_in_dump, id=f"{peer}-{name}-{'dump' if is_in_dump else 'stream'}")
        for peers, command, *names in LACKING
        for peer in peers
        for is_in_dump, name in enumerate(names)
        if name
    ],
    indirect=["peer"],
)
def test_what_larder_lacks_stops_the_link_and_is_named(peer, start_node, command, name, is_in_dump):
    primary, replica = start_node("peer", databases=32), start_node("larder", **ON_DISK)
    primary.client.pipeline().set("text", "old").hset("hash", "f", 1).execute()
    if not is_in_dump:
        replica.follow(primary)
        replica.catch_up(primary)
    before = contents(replica, is_exact=True)
    primary.call(*command)
    primary.client.set("later", 1)
    replica.follow(primary)
    eventually(lambda: "master_link_error" in replica.info())
    assert name in replica.info()["master_link_error"]
    eventually(lambda: name in replica.log())
    # Further attempts get no further, and do not take the stream for damaged.
    eventually(lambda: primary.full_syncs() + int(primary.info("stats")["sync_partial_ok"]) >= 3 - is_in_dump)
    assert is_in_dump or primary.full_syncs() == 1
    assert replica.info()["master_link_status"] == "down"
    assert contents(replica, is_exact=True) == before
