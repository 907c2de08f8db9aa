"""What Redis 8 has added to streams, between a primary and a replica of which one is Larder."""

import pytest
from replication.keyspaces import as_dict, assert_same
from replication.nodes import starter

FILL = [
    *(f"XADD s {n} n {n}" for n in range(1, 10)),
    "XGROUP CREATE s g 0",
    "XGROUP CREATE s h 0",
    "XREADGROUP GROUP g ann COUNT 8 STREAMS s >",
    "XREADGROUP GROUP h bob COUNT 7 STREAMS s >",
]
# Larder sends these as commands that every peer has.
WITH_OLD_EFFECTS = [
    "XACKDEL s h ACKED IDS 5 1 2 4 5 6",
    "XACKDEL s g ACKED IDS 1 1",
    "XDELEX s DELREF IDS 1 7",
    "XADD s DELREF MAXLEN 7 10 n 10",
    "XREADGROUP GROUP h cy CLAIM 0 COUNT 2 STREAMS s >",
]
NEW = [
    "XACK s g 5",
    "XTRIM s MAXLEN 0 ACKED",
    "XNACK s g SILENT IDS 2 6 3",
    "XNACK s g FATAL IDS 2 4 10 FORCE",
    "XCFGSET s IDMP-MAXSIZE 2 IDMP-DURATION 9000",
    *(f"XADD s IDMP p {message} * n 1" for message in "abac"),
    "XADD s IDMPAUTO q * x 1 y 2",
]


@pytest.fixture
def start_node(tmp_path):
    with starter(tmp_path) as start:
        yield start


def ask(node, *lines):
    with node.connect() as client:
        client.response_callbacks.clear()
        return [client.execute_command(*line.split()) for line in lines]


def answers_from_state(node):
    """Shows the records of messages and the order of released entries, by using them."""
    info = as_dict(*ask(node, "XINFO STREAM s"))
    fields = [info[name] for name in (b"idmp-duration", b"idmp-maxsize", b"iids-tracked", b"iids-added")]
    *ids, [[_, claimed]] = ask(
        node,
        "XADD s IDMP p b * n 1",
        "XADD s IDMPAUTO q * y 2 x 1",
        "XREADGROUP GROUP g di COUNT 4 CLAIM 99999999 STREAMS s >",
    )
    return fields, ids, [(entry, count) for entry, _, _, count in claimed]


@pytest.mark.parametrize("is_in_dump", [False, True], ids=["stream", "dump"])
@pytest.mark.parametrize("kinds", [("peer", "larder"), ("larder", "peer"), ("larder", "larder")], ids="-to-".join)
@pytest.mark.parametrize("peer", ["redis8"], indirect=True)
def test_a_promoted_replica_answers_as_its_primary_does(peer, start_node, kinds, is_in_dump):
    primary, replica = map(start_node, kinds)
    if not is_in_dump:
        replica.follow(primary)
        replica.catch_up(primary)
    ask(primary, *FILL, *WITH_OLD_EFFECTS, *NEW)
    replica.follow(primary)
    assert_same(primary, replica, is_exact=True)
    assert primary.full_syncs() == 1
    ask(replica, "REPLICAOF NO ONE")
    fields, ids, claimed = answers_from_state(primary)
    assert answers_from_state(replica) == (fields, ids, claimed)
    assert (fields, [entry for entry, _ in claimed]) == ([9000, 2, 3, 4], [b"6-0", b"3-0", b"4-0", b"10-0"])


def test_every_peer_follows_what_has_old_effects(peer, start_node):
    primary, replica, late = map(start_node, ["larder", "peer", "peer"])
    replica.follow(primary)
    replica.catch_up(primary)
    ask(primary, *FILL, *WITH_OLD_EFFECTS)
    late.follow(primary)
    assert_same(primary, replica, late, is_exact=True)


def test_every_peer_takes_a_dump_for_redis_7_0(peer, start_node):
    primary, replica = start_node("larder", dump_target="redis-7.0"), start_node("peer")
    ask(primary, *FILL, *WITH_OLD_EFFECTS, *NEW)
    replica.follow(primary)
    assert_same(primary, replica)
