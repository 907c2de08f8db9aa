"""The program must not take room from the data as it grows, or what an earlier release stored would not open."""

from contextlib import suppress

import pytest
import redis
from conftest import BINARY


@pytest.mark.skipif(BINARY.parent.name == "debug", reason="a debug build does not fit in 16mb")
@pytest.mark.parametrize(("is_on_disk", "value", "held_by_release"), [(True, "v", 180_300), (False, "v" * 100, 17_800)])
def test_the_smallest_server_holds_what_earlier_releases_did(
    start_larder, tmp_path, is_on_disk, value, held_by_release
):
    flags = ["--data-dir", tmp_path / "data"] if is_on_disk else ["--maxmemory-policy", "noeviction"]
    larder = start_larder("--maxmemory", "16mb", "--threads", 2, *flags)
    with redis.Redis(larder.host, larder.port) as client:
        with suppress(redis.ResponseError):
            for first in range(0, held_by_release, 100):
                client.mset({f"k{number}": value for number in range(first, first + 100)})
        assert client.dbsize() == held_by_release
