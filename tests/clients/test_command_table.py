"""Compares what the command table says of each command with Redis 8's, since ACL rules rest on it."""

from contextlib import closing

import pytest
import redis
from conftest import put_first_on_path, redis_socket

# Calls whose keys, or the use of them, depend on the options.
CALLS = """
set k v; set k v get; set k v nx get; set k v ifeq old; set k get; delex k; delex k ifeq old
bitfield k; bitfield k get u8 0; bitfield k overflow sat get u8 0; bitfield k get u8 0 set u8 0 1; bitfield k get u8
sort a; sort a by x get y store b; georadius a 1 1 1 m; georadius a 1 1 1 m store b
georadiusbymember a m 1 m storedist b; xread streams a b 0 0; xreadgroup group g c streams a >
zunionstore a 2 b c; bitop and a b c; pfmerge a b c; lmove a b left left
eval s 2 a b c; eval_ro s 1 a; eval s 0; eval_ro s 0; mset a 1 b 2; msetex 2 a 1 b 2; blmpop 0 2 a b left
migrate host 1 a 0 0; spublish a b; get; ping
"""


def ask(connection, *words):
    connection.send_command(*words)
    try:
        return connection.read_response()
    except redis.ResponseError as error:
        return str(error)


@pytest.fixture
def servers(larder, tmp_path, monkeypatch):
    put_first_on_path("redis8", monkeypatch)
    options = {"decode_responses": True, "protocol": 2}
    with redis_socket(tmp_path) as path:
        ours, theirs = redis.Redis(port=larder.port, **options), redis.Redis(unix_socket_path=path, **options)
        with closing(ours), closing(theirs):
            yield [client.connection_pool.get_connection() for client in (ours, theirs)]


def table(connection):
    """Each command's and subcommand's arity, categories, and the distinct flags of its key specifications."""
    rows = [row for command in ask(connection, "COMMAND") for row in (command, *command[9])]
    uses = [[dict(zip(spec[::2], spec[1::2], strict=True))["flags"] for spec in row[8]] for row in rows]
    # Only Redis's specifications can be incomplete. Larder's are then unknown.
    uses = [list(dict.fromkeys(" ".join(flags).removesuffix(" incomplete") for flags in use)) for use in uses]
    return {row[0]: (row[1], row[6], use) for row, use in zip(rows, uses, strict=True)}


def test_arity_categories_and_key_flags_are_those_of_redis(servers):
    ours, theirs = map(table, servers)
    # Larder takes Valkey's name of an engine too.
    theirs["script|debug"] = (-3, *theirs["script|debug"][1:])
    shared = ours.keys() & theirs.keys()
    assert len(shared) > 300
    wrong = [f"{name}: {ours[name]}, not {theirs[name]}" for name in sorted(shared) if ours[name] != theirs[name]]
    assert not wrong, "\n".join(wrong)


def test_the_keys_of_a_call_have_the_flags_that_redis_gives_them(servers):
    calls = [call.split() for line in CALLS.strip().splitlines() for call in line.split(";")]
    ours, theirs = ({" ".join(call): ask(it, "COMMAND", "GETKEYSANDFLAGS", *call) for call in calls} for it in servers)
    wrong = [f"{call}: {ours[call]}, not {theirs[call]}" for call in ours if ours[call] != theirs[call]]
    assert not wrong, "\n".join(wrong)
