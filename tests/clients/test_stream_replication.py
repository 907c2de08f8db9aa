"""What Redis 8 has added to streams, between a primary and a replica of which one is Larder."""

import pytest
from differential.templates import NEWEST
from replication.keyspaces import as_dict, assert_same
from replication.nodes import starter
from replication.workload import Workload

FILL = [
    *(f"XADD S {n} n {n}" for n in range(1, 10)),
    "XGROUP CREATE S g 0",
    "XGROUP CREATE S h 0",
    "XREADGROUP GROUP g ann COUNT 8 STREAMS S >",
    "XREADGROUP GROUP h bob COUNT 7 STREAMS S >",
]
# Larder sends these as commands that every peer has.
WITH_OLD_EFFECTS = [
    "XACKDEL S h ACKED IDS 5 1 2 4 5 6",
    "XACKDEL S g ACKED IDS 1 1",
    "XDELEX S DELREF IDS 1 7",
    "XADD S DELREF MAXLEN 7 10 n 10",
    "XREADGROUP GROUP h cy CLAIM 0 COUNT 2 STREAMS S >",
]
NEW = [
    "XACK S g 5",
    "XTRIM S MAXLEN 0 ACKED",
    "XNACK S g SILENT IDS 2 6 3",
    "XNACK S g FATAL IDS 2 4 10 FORCE",
    "XCFGSET S IDMP-MAXSIZE 2 IDMP-DURATION 9000",
    *(f"XADD S IDMP p {message} * n 1" for message in "abac"),
    "XADD S IDMPAUTO q * x 1 y 2",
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
    info = as_dict(*ask(node, "XINFO STREAM S"))
    fields = [info[name] for name in (b"idmp-duration", b"idmp-maxsize", b"iids-tracked", b"iids-added")]
    *ids, [[_, claimed]] = ask(
        node,
        "XADD S IDMP p b * n 1",
        "XADD S IDMPAUTO q * y 2 x 1",
        "XREADGROUP GROUP g di COUNT 4 CLAIM 99999999 STREAMS S >",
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


@pytest.mark.parametrize("kind", ["peer", "larder"])
@pytest.mark.parametrize("peer", ["redis8"], indirect=True)
def test_larder_and_redis_8_make_the_same_of_random_writes(peer, start_node, kind):
    primary, twin, replica = map(start_node, [kind, "peer", "larder"])
    for node in twin, replica:
        node.follow(primary)
        node.catch_up(primary)
    workload = Workload(f"streams {kind}", NEWEST)
    for _ in range(6):
        workload.write(primary)
        twin.catch_up(primary)
        # Redis does not send all of its changes, so only its own replica is a fair standard.
        assert_same(*([primary] if kind == "larder" else []), twin, replica, is_exact=True)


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
