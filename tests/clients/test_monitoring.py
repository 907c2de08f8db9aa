"""promtool, Prometheus's Redis exporter, a JSON parser on the log, and a browser on the status page."""

import json
import os
import shutil
from urllib.request import ProxyHandler, build_opener

import pytest
import redis
from conftest import PATIENCE, eventually, free_ports
from selenium import webdriver

QUIET_BROWSER = [
    "--headless",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
    "--no-proxy-server",
]


def fetch(url):
    with build_opener(ProxyHandler({})).open(url, timeout=PATIENCE) as response:
        return response.read().decode()


def samples(text):
    pairs = (line.rsplit(" ", 1) for line in text.splitlines() if not line.startswith("#"))
    return {series: float(value) for series, value in pairs}


@pytest.fixture
def larder(start_larder, tmp_path):
    """A server with three keys, one hit and one miss."""
    larder = start_larder("--maxmemory", "64mb", "--data-dir", tmp_path, port_flags=("--port", "--metrics-port"))
    larder.url = f"http://{larder.host}:{larder.ports['--metrics-port']}/"
    with redis.Redis(larder.host, larder.port) as larder.client:
        larder.client.mset({f"secret:{n}": "secret" for n in range(3)})
        larder.client.mget("secret:0", "absent")
        yield larder


@pytest.fixture
def browser():
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    options.set_capability("goog:loggingPrefs", {"browser": "WARNING"})
    options.arguments.extend(QUIET_BROWSER)
    if os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as browser:
        yield browser


def test_promtool_finds_no_fault(larder, run):
    text = fetch(larder.url + "metrics")
    assert run("promtool", "check", "metrics", stdin=text) == ""
    assert [series for series in samples(text) if not series.startswith("larder_")] == []


def test_the_redis_exporter_agrees_with_the_metrics(larder, spawn):
    address = f"127.0.0.1:{free_ports(1)[0]}"
    spawn("prometheus-redis-exporter", "-redis.addr", f"{larder.host}:{larder.port}", "-web.listen-address", address)
    theirs = samples(eventually(lambda: fetch(f"http://{address}/metrics")))
    ours = samples(fetch(larder.url + "metrics"))
    assert (theirs["redis_up"], theirs['redis_exporter_last_scrape_error{err=""}']) == (1, 0)
    assert theirs['redis_db_keys{db="db0"}'] == ours['larder_keys{db="0"}'] == 3
    assert theirs["redis_keyspace_hits_total"] == ours["larder_hits_total"] == 1
    assert theirs["redis_memory_max_bytes"] == ours["larder_memory_limit_bytes"] == 64 << 20
    assert theirs['redis_commands_total{cmd="mget"}'] == ours['larder_command_calls_total{command="mget"}'] == 1


def test_a_script_cannot_break_out_of_the_json_log(start_larder):
    larder = start_larder("--log-format", "json")
    redis.Redis(larder.host, larder.port).eval("redis.log(redis.LOG_WARNING, ARGV[1])", 0, b'"}\n{"level":"\xff')
    eventually(lambda: "script" in larder.log[-1])
    lines = [json.loads(line) for line in larder.log]
    assert all(line.keys() == {"timestamp", "level", "message"} for line in lines)
    assert lines[-1]["level"] == "WARN"


def test_the_status_page_follows_the_server(larder, browser):
    def shows(text):
        return eventually(lambda: text in browser.find_element("tag name", "body").text)

    browser.get(larder.url)
    shows("Keys\n3\n")
    shows("of 64 MiB")
    shows("0 keys only on disk")
    larder.client.set("secret:3", "secret")
    shows("Keys\n4\n")
    assert "L" in browser.execute_script("return document.querySelector('[aria-label=Keys] path').getAttribute('d')")
    assert not any(word in browser.page_source for word in ["secret", "NaN", "undefined"])
    loaded = browser.execute_script("return performance.getEntriesByType('resource').map(entry => entry.name)")
    assert set(loaded) == {larder.url + name for name in ["status.css", "status.js", "metrics"]}
    assert browser.get_log("browser") == []

    larder.kill()
    shows("unreachable")
    larder.restart()
    shows("ready")
