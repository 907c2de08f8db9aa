"""Job queues, caches and locks that were written for Redis or memcached. The drivers are in applications/."""

import json
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import redis
from django.core.cache.backends.memcached import PyMemcacheCache
from django.core.cache.backends.redis import RedisCache

DRIVERS = Path(__file__).parent / "applications"
JOBS = ["delayed ran on attempt 1", "plain ran on attempt 1", "retried ran on attempt 2"]


def finished_jobs(output):
    return sorted(line for line in output.splitlines() if " ran on attempt " in line)


@pytest.fixture
def url(larder):
    return f"redis://{larder.host}:{larder.port}/0"


def test_celery(url, run):
    assert finished_jobs(run(sys.executable, DRIVERS / "celery_app.py", url)) == JOBS


def test_sidekiq(url, run, monkeypatch):
    monkeypatch.setenv("REDIS_URL", url)
    assert finished_jobs(run("sidekiq", "-r", DRIVERS / "sidekiq_app.rb")) == JOBS


def test_bullmq(larder, run):
    assert finished_jobs(run("node", DRIVERS / "bullmq_app.js", larder.host, larder.port)) == JOBS


def test_dalli(larder, run):
    output = run("ruby", DRIVERS / "dalli_app.rb", f"{larder.host}:{larder.memcached_port}")
    assert json.loads(output.splitlines()[-1]) == {
        "user": {"roles": ["admin"], "name": "Ann"},
        "large": 500_000,
        "sum": sum(range(100)),
        "added_again": False,
        "counts": [10, 15, 0],
        "fetched": ["first", "first"],
        "deleted": [True, None],
    }


@pytest.mark.parametrize("backend", ["redis", "memcached"])
def test_djangos_cache(larder, url, backend):
    memcached = f"{larder.host}:{larder.memcached_port}"
    cache = RedisCache(url, {}) if backend == "redis" else PyMemcacheCache(memcached, {})
    values = {"user": {"roles": ["admin"]}, "visits": 1, "page": "é" * 100_000}
    assert cache.set_many(values, timeout=1000) == []
    assert cache.get_many([*values, "absent"]) == values
    assert not cache.add("user", "other")
    assert cache.get_or_set("user", "other", version=2) == "other"
    assert (cache.incr("visits", 10), cache.decr("visits")) == (11, 10)
    assert cache.touch("page", timeout=None)
    cache.set("page", "gone at once", timeout=0)
    assert not cache.has_key("page")
    assert cache.delete("user")
    cache.clear()
    assert cache.get("visits") is None
    cache.close()


def test_redis_pys_lock_admits_one_holder_at_a_time(url):
    def count(_):
        with redis.Redis.from_url(url) as client:
            for _ in range(50):
                with client.lock("lock", timeout=1000, sleep=0.001) as lock:
                    seen = int(client.get("count") or 0)
                    assert lock.extend(1000)
                    client.set("count", seen + 1)

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(count, range(8)))
    with redis.Redis.from_url(url) as client:
        assert client.mget("count", "lock") == [b"400", None]
