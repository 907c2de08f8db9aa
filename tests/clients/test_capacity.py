"""The smallest server, in which the program's own code takes over half of the limit."""

import re
from contextlib import suppress
from pathlib import Path

import pytest
import redis
from conftest import BINARY
from differential.requests import Requests
from differential.templates import FAMILIES

pytestmark = pytest.mark.skipif(BINARY.parent.name == "debug", reason="a debug build does not fit in 16mb")


def test_without_eviction_it_holds_what_earlier_releases_did(start_larder):
    held_by_release, value = 17_800, "v" * 100
    larder = start_larder("--maxmemory", "16mb", "--threads", 2, "--maxmemory-policy", "noeviction")
    with redis.Redis(larder.host, larder.port) as client:
        with suppress(redis.ResponseError):
            for first in range(0, held_by_release, 100):
                client.mset({f"k{number}": value for number in range(first, first + 100)})
        assert client.dbsize() == held_by_release


@pytest.mark.parametrize("is_on_disk", [False, True])
def test_a_burst_of_different_commands_keeps_a_full_server_within_its_limit(start_larder, tmp_path, is_on_disk):
    larder = start_larder("--maxmemory", "16mb", "--threads", 2, *(["--data-dir", tmp_path / "data"] * is_on_disk))
    source = Requests("burst", FAMILIES["redis8"])
    with redis.Redis(larder.host, larder.port, protocol=2, socket_timeout=60) as client:
        # With a data directory this fills the index, which cannot be evicted to make room for the code that runs next.
        with suppress(redis.ResponseError):
            for first in range(0, 200_000, 100):
                client.mset({f"k{number}": "v" * 100 for number in range(first, first + 100)})
        client.response_callbacks.clear()
        burst = client.pipeline(transaction=False)
        for command in (command for _ in range(60) for family in FAMILIES["redis8"] for command in source.next(family)):
            if not command[0].upper().startswith((b"B", b"XREAD", b"FLUSH", b"SWAPDB", b"MULTI", b"EXEC", b"DISCARD")):
                burst.execute_command(*command)
            # The server drops a client that sends megabytes without reading its replies.
            if len(burst) == 50:
                burst.execute(raise_on_error=False)
        burst.execute(raise_on_error=False)
    status = Path(f"/proc/{larder.process.pid}/status").read_text()
    assert int(re.search(r"VmHWM:\s*(\d+)", status)[1]) <= 16 << 10
