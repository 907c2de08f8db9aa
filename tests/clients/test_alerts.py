"""The alerts of docs/monitoring.md, against a server that has run out of memory."""

import re
from pathlib import Path

import pytest
import redis
from conftest import eventually, free_ports
from pymemcache.client.base import Client
from pymemcache.exceptions import MemcacheServerError
from test_monitoring import fetch, samples

PAGE = (Path(__file__).parents[2] / "docs/monitoring.md").read_text()
RULES = PAGE.split("```yaml\n")[1].split("```")[0]


def write_until_refused(write):
    for n in range(1000):
        write(f"key:{n}", b"v" * 100_000)


@pytest.fixture
def full_larder(start_larder):
    larder = start_larder("--maxmemory", "64mb", "--threads", 2, "--maxmemory-policy", "noeviction")
    with redis.Redis(larder.host, larder.port) as client, pytest.raises(redis.OutOfMemoryError):
        write_until_refused(client.set)
    return larder


def test_the_redis_exporter_sees_a_full_server_and_its_refusal(full_larder, spawn):
    address = f"127.0.0.1:{free_ports(1)[0]}"
    target = f"{full_larder.host}:{full_larder.port}"
    spawn("prometheus-redis-exporter", "-redis.addr", target, "-web.listen-address", address)
    metrics = samples(eventually(lambda: fetch(f"http://{address}/metrics")))
    assert 0.9 < metrics["redis_memory_used_bytes"] / metrics["redis_memory_max_bytes"] <= 1
    assert metrics['redis_errors_total{err="OOM"}'] == metrics['redis_commands_rejected_calls_total{cmd="set"}'] == 1
    assert set(re.findall(r"\bredis_\w+", PAGE)) <= {series.split("{")[0] for series in metrics}


def test_a_memcached_client_sees_a_full_server_and_its_refusal(full_larder):
    client = Client((full_larder.host, full_larder.memcached_port), default_noreply=False)
    with pytest.raises(MemcacheServerError):
        client.set("large", b"v" * 1_000_000)
    stats = client.stats()
    client.close()
    assert 0.9 < stats[b"bytes"] / stats[b"limit_maxbytes"] <= 1
    assert (stats[b"store_no_memory"], stats[b"rejected_connections"]) == (1, 0)


def test_the_rules_are_valid_and_name_metrics_that_exist(start_larder, run, tmp_path):
    (tmp_path / "rules.yml").write_text(RULES)
    assert "6 rules found" in run("promtool", "check", "rules", tmp_path / "rules.yml")
    ports = {"port_flags": ("--port", "--metrics-port")}
    primary = start_larder("--maxmemory", "64mb", "--data-dir", tmp_path / "data", **ports)
    replica = start_larder("--maxmemory", "64mb", "--replicaof", f"{primary.host}:{primary.port}", **ports)
    urls = [f"http://{server.host}:{server.ports['--metrics-port']}/metrics" for server in (primary, replica)]
    wanted = set(re.findall(r"larder_\w+", RULES))
    eventually(lambda: wanted <= {series.split("{")[0] for url in urls for series in samples(fetch(url))})
