"""Monitoring with real tools: promtool, the Redis exporter, a JSON parser for the log, and a browser for the page."""

import json
import os
import re
import shutil
from contextlib import closing
from http.client import HTTPConnection
from urllib.request import ProxyHandler, build_opener

import pytest
import redis
from conftest import TIMEOUT, eventually, free_ports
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

# One script reads a whole card, so that the page cannot redraw it halfway. A depth is a percentage from the top.
READ_CARD = """
    const card = document.querySelector(`section:has([aria-label="${arguments[0]}"]):not([hidden])`);
    const text = (selector) => card.querySelector(selector).innerText;
    const depths = (selector) => card.querySelector(selector)?.getAttribute("d").match(/(?<=,)[-.0-9]+/g)?.map(Number);
    return card && {
        headline: text(".headline"), peak: text(".peak"), top: text(".top"), legend: text("ul"),
        depths: depths("path[data-color='0']"), limitDepths: depths("path.limit"),
    };
"""


def fetch(url):
    with build_opener(ProxyHandler({})).open(url, timeout=TIMEOUT) as response:
        return response.read().decode()


def samples(text):
    pairs = (line.rsplit(" ", 1) for line in text.splitlines() if not line.startswith("#"))
    return {series: float(value) for series, value in pairs}


def latest_sample(larder, group, name):
    history = json.loads(fetch(larder.url + "status.json")).get("history", {"series": []})
    return next(
        (each["values"][-1] for each in history["series"] if (each["group"], each["name"]) == (group, name)), None
    )


def card(browser, title):
    return eventually(lambda: browser.execute_script(READ_CARD, title))


def mebibytes(text):
    units = {"B": 2**-20, "KiB": 2**-10, "MiB": 1}
    return [float(number) * units[unit] for number, unit in re.findall(r"([\d.]+) (B|KiB|MiB)", text)]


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


def test_the_metrics_port_takes_a_whole_url_as_its_target(larder):
    with closing(HTTPConnection(larder.host, larder.ports["--metrics-port"], timeout=TIMEOUT)) as connection:
        connection.request("GET", larder.url + "metrics")
        assert samples(connection.getresponse().read().decode())["larder_hits_total"] == 1


def test_the_status_page_follows_the_server(larder, browser):
    def shows(text):
        return eventually(lambda: text in browser.find_element("tag name", "body").text)

    browser.get(larder.url)
    shows("Keys\n3\n")
    shows("only on disk 0")
    larder.client.set("secret:3", "secret")
    shows("Keys\n4\n")
    assert not any(word in browser.page_source for word in ["secret", "NaN", "undefined"])
    loaded = browser.execute_script("return performance.getEntriesByType('resource').map(entry => entry.name)")
    assert set(loaded) == {larder.url + name for name in ["status.css", "status.js", "status.json"]}
    assert browser.get_log("browser") == []

    larder.kill()
    shows("unreachable")
    larder.restart()
    shows("ready")


def test_the_status_page_shows_what_happened_before_it_was_loaded(larder, browser):
    eventually(lambda: latest_sample(larder, "keys", "all") == 3)
    larder.client.delete("secret:0", "secret:1")
    eventually(lambda: latest_sample(larder, "keys", "all") == 1)
    browser.get(larder.url)
    keys = card(browser, "Keys")
    assert (keys["headline"], keys["peak"]) == ("1", "peak 3")
    assert {0, 66.67} <= set(keys["depths"])


def test_the_memory_card_agrees_with_itself_and_draws_the_limit(larder, browser):
    larder.client.mset({f"large:{n}": bytes(100_000) for n in range(50)})
    eventually(lambda: (latest_sample(larder, "memory", "data") or 0) >= 5_000_000)
    browser.get(larder.url)
    memory = card(browser, "Memory")
    used, limit = mebibytes(memory["headline"])
    assert 4 < used <= mebibytes(memory["peak"])[0] <= limit == 64
    assert sum(mebibytes(memory["legend"])) == pytest.approx(used, abs=0.3)
    assert (memory["top"], set(memory["limitDepths"])) == ("limit 64 MiB", {0})


def test_a_headline_is_the_quantity_in_its_title(larder, browser):
    def is_shown_while_reading():
        larder.client.mget("secret:0", "secret:1")
        return card(browser, "Hit ratio")["headline"] == "100%"

    browser.get(larder.url)
    eventually(is_shown_while_reading)
    assert re.fullmatch(r"[\d.]+k?", card(browser, "Reads per second")["headline"])


@pytest.fixture
def replica(larder, start_larder):
    """A replica of `larder` that has caught up, and whose address has to be escaped."""
    flags = ["--replicaof", f"{larder.host}:{larder.port}", "--replica-announce-ip", '<i>"\\']
    replica = start_larder("--maxmemory", "64mb", *flags, port_flags=("--port", "--metrics-port"))
    replica.url = f"http://{replica.host}:{replica.ports['--metrics-port']}/"
    eventually(lambda: larder.client.info().get("slave0", {}).get("state") == "online")
    return replica


def test_the_metrics_show_both_ends_of_a_link(larder, replica, run):
    texts = [fetch(server.url + "metrics") for server in (larder, replica)]
    assert [run("promtool", "check", "metrics", stdin=text) for text in texts] == ["", ""]
    ours, theirs = map(samples, texts)
    assert ours['larder_role{role="primary"}'] == theirs['larder_role{role="replica"}'] == 1
    assert ours[rf'larder_replica_online{{replica="<i>\"\\:{replica.port}"}}'] == ours["larder_full_syncs_total"] == 1
    assert theirs[f'larder_primary_link_up{{primary="{larder.host}:{larder.port}"}}'] == 1
    assert min(ours["larder_replication_sent_bytes_total"], theirs["larder_replication_received_bytes_total"]) > 0
    larder.client.config_resetstat()
    assert larder.client.info()["sync_full"] == 0


def test_the_redis_exporter_reads_both_ends_of_a_link(larder, start_larder, spawn):
    replica = start_larder("--maxmemory", "64mb", "--replicaof", f"{larder.host}:{larder.port}")
    eventually(lambda: larder.client.info().get("slave0", {}).get("state") == "online")
    address = f"127.0.0.1:{free_ports(1)[0]}"
    spawn("prometheus-redis-exporter", "-redis.addr", "", "-web.listen-address", address)
    for server, series in [(larder, "redis_connected_slave_lag_seconds{"), (replica, "redis_master_link_up{")]:
        text = eventually(lambda server=server: fetch(f"http://{address}/scrape?target={server.host}:{server.port}"))
        assert "\nredis_up 1\n" in text
        assert series in text


def test_the_status_page_shows_both_ends_of_a_link(larder, replica, browser):
    rows = [(larder, f'replica <i>"\\:{replica.port} up'), (replica, f"primary {larder.host}:{larder.port} up")]
    for server, row in rows:
        browser.get(server.url)
        eventually(lambda row=row: row in browser.find_element("id", "replication").text)
        assert browser.get_log("browser") == []
