"""Starts Redis, memcached and Larder with the same seeded command lines and files, and compares their settings.

SEEDS=50 tries more seeds than the usual few. REDIS_SERVER names another Redis to compare with.
"""

import os
import re
import socket
import subprocess
from contextlib import contextmanager, suppress
from random import Random

import pytest
import redis
from conftest import BINARY, TIMEOUT, free_ports

SEEDS = range(int(os.environ.get("SEEDS", "2")))
REDIS_SERVER = os.environ.get("REDIS_SERVER", "redis-server")
STARTS = 40
HOSTS = ["127.0.0.1", "127.0.0.2", "127.0.0.3"]

# Each value is a list of words. Every start sets the first value as a baseline, since the servers' defaults differ.
VALUES = {
    "maxmemory": [["64mb"], ["100MB"], ["1g"], ["33554432"], ["40000kb"], ["50000000b"], ["47000K"]],
    "maxmemory-policy": [["noeviction"], ["allkeys-lru"], ["Volatile-TTL"]],
    "maxclients": [["100"], ["64"]],
    "timeout": [["0"], ["300"]],
    "protected-mode": [["yes"], ["no"], ["NO"]],
    "slowlog-log-slower-than": [["10000"], ["-1"], ["0"]],
    "notify-keyspace-events": [[""], ["Ex"], ["KEA"], ["K$g"]],
    "hz": [["10"], ["50"]],
    "bind": [["127.0.0.1"], ["127.0.0.1", "-127.0.0.2"], ["127.0.0.2", "127.0.0.1"]],
    "client-output-buffer-limit": [
        ["normal", "0", "0", "0"],
        ["pubsub", "32mb", "8mb", "60"],
        ["replica", "1gb", "1m", "5", "NORMAL", "1k", "0", "0"],
    ],
    "appendonly": [["no"], ["yes"]],
    "save": [[""], [], ["60", "1"], ["900", "1", "300", "10"]],
    "list-max-ziplist-entries": [["512"]],
    "requirepass": [[""]],
    "masterauth": [[""]],
    "slave-priority": [["100"], ["0"]],
    "replica-read-only": [["yes"], ["No"]],
    "repl-backlog-size": [["1mb"], ["20000k"]],
}
PASSWORD_PARTS = ["a", "b7", "=", "#", ";", "//", "-", "--", " ", "'", '"', "\\", "\\x41", "\\n", "$", "é", "\t", ","]
COMPARED = [name for name in VALUES if name not in ("save", "list-max-ziplist-entries")]


def setting(random):
    name = random.choice([*VALUES, *["requirepass"] * 4, "masterauth"])
    password = "".join(random.choices(PASSWORD_PARTS, k=random.randint(1, 4)))
    words = [password] if name in ("requirepass", "masterauth") else random.choice(VALUES[name])
    return random.choice([name, name, name.upper(), name.title()]), words


def written(random, words):
    """Joins the words with random quoting and spacing, as a person might, which is not always valid."""

    def one(word):
        escaped = word.replace("\\", "\\\\").replace('"', '\\"')
        return random.choice([word, word, word, f'"{escaped}"', f"'{word}'", f'{word[:1]}"{word[1:]}"'])

    if len(words) > 1 and random.random() < 0.2:
        words = [" ".join(words)]
    return "".join(random.choice([" ", " ", "\t", "  "]) + one(word) for word in words)


def config_line(random):
    name, words = setting(random)
    line = random.choice(["", "", " ", "\t"]) + name + written(random, words) + random.choice(["", "", " ", "\r"])
    return random.choice([line] * 8 + ["", f"# {line}"])


def flag(random):
    name, words = setting(random)
    forms = [[f"--{name}", *words], [f"--{name}", " ".join(words)], [f"--{name}{written(random, words)}"]]
    if name.lower() == "save":
        forms.append([f"--{name}", '""'])
    return random.choice(forms)


@contextmanager
def started(command, folder, ready):
    """Runs `command`, and yields its output up to the line that matches `ready`, or None if it refused to start."""
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as process:
        try:
            log = b""
            for line in process.stdout:
                log += line
                if re.search(ready, line):
                    yield log
                    return
            assert process.wait() > 0, log
            yield None
        finally:
            process.kill()


def settings_of(folder, *names, **credentials):
    with redis.Redis(unix_socket_path=str(folder / "socket"), socket_timeout=TIMEOUT, **credentials) as client:
        client.response_callbacks.pop("CONFIG GET")
        reply = client.execute_command("CONFIG GET", *names)
        pairs = reply.items() if isinstance(reply, dict) else zip(reply[::2], reply[1::2], strict=True)
        return {name.decode(): value for name, value in pairs}


def compare_with_redis(folder, lines, flags):
    """Starts both servers with these config lines and flags, compares them, and returns whether Redis started."""
    usual = ["port 0", "unixsocket socket", *(f'{name} "{" ".join(values[0])}"' for name, values in VALUES.items())]
    theirs, ours = folder / "theirs", folder / "ours"
    # Redis gets an extra ACL user, so that the test can log in and ask what the password is.
    for own, more in ((theirs, ["user probe on >probe +@all"]), (ours, ["threads 1"])):
        own.mkdir(parents=True)
        (own / "redis.conf").write_text("\n".join([*usual, *more, *lines, ""]))

    with started([REDIS_SERVER, "./redis.conf", *flags], theirs, rb"(?i)ready to accept connections") as log:
        expected = log and settings_of(theirs, *COMPARED, "save", username="probe", password="probe")
    with started([BINARY, "./redis.conf", *flags], ours, b"listening on") as log:
        if not expected:
            return False
        assert log, f"Larder refuses {lines} {flags}"
        try:
            got = settings_of(ours, *COMPARED, password=expected["requirepass"] or None)
        except redis.AuthenticationError:
            pytest.fail(f"the password is not {expected['requirepass']} for {lines} {flags}")
    # Larder reports `appendonly yes` whenever it persists data, and drops the dash from a bound optional address.
    expected["appendonly"] = b"yes" if expected.pop("save") else expected["appendonly"]
    expected["bind"] = expected["bind"].replace(b"-", b"")
    assert got == expected, f"{lines} {flags}"
    return True


@pytest.mark.parametrize("seed", SEEDS, ids="seed{:03}".format)
def test_a_file_means_what_it_means_to_redis(tmp_path, seed):
    random = Random(f"file {seed}")
    files = [[config_line(random) for _ in range(3)] for _ in range(STARTS)]
    assert sum(compare_with_redis(tmp_path / str(n), lines, []) for n, lines in enumerate(files)) > STARTS // 4


@pytest.mark.parametrize("seed", SEEDS, ids="seed{:03}".format)
def test_a_command_line_means_what_it_means_to_redis(tmp_path, seed):
    random = Random(f"flags {seed}")
    commands = [[word for _ in range(3) for word in flag(random)] for _ in range(STARTS)]
    assert sum(compare_with_redis(tmp_path / str(n), [], flags) for n, flags in enumerate(commands)) > STARTS // 4


@pytest.mark.parametrize("seed", SEEDS, ids="seed{:03}".format)
def test_a_rewritten_file_gives_both_servers_the_running_settings(tmp_path, seed):
    random = Random(f"rewrite {seed}")
    (tmp_path / "redis.conf").write_text('port 0\nunixsocket socket\nsave ""\nmaxmemory 64mb\n')
    names = ["maxmemory", "timeout", "notify-keyspace-events", "client-output-buffer-limit", "slave-priority"]
    for _ in range(STARTS // 8):
        with (
            started([BINARY, "./redis.conf"], tmp_path, b"listening on"),
            redis.Redis(unix_socket_path=str(tmp_path / "socket"), socket_timeout=TIMEOUT) as client,
        ):
            for name in names:
                client.config_set(name, " ".join(random.choice(VALUES[name])))
            client.config_set("masterauth", "".join(random.choices(PASSWORD_PARTS, k=4)))
            assert client.config_rewrite()
            expected = settings_of(tmp_path, *names, "masterauth")
        for program, ready in ((BINARY, b"listening on"), (REDIS_SERVER, rb"(?i)ready to accept connections")):
            with started([program, "./redis.conf"], tmp_path, ready) as log:
                assert log and settings_of(tmp_path, *names, "masterauth") == expected


def memcached_flags(random, ports):
    def address():
        # No host comes both with and without a port: memcached drops an address whose text is part of an earlier one.
        return random.choice([*HOSTS[:2], *(f"{HOSTS[2]}:{port}" for port in ports[1:])])

    def words(short, long, value):
        if value is None:
            return random.choice([[f"-{short}"], [f"--{long}"], [f"-{short}C"]])
        if short in "ptmcIU" and random.random() < 0.2:
            return [f"-{short} {value}"]
        forms = [f"-{short} {value}", f"-{short}{value}", f"-C{short} {value}", f"--{long}={value}"]
        return random.choice([*forms, f"--{long} {value}", f"--{long[:-1]}={value}"]).split()

    # Always pass -l, so that the servers listen only on loopback addresses.
    needed = [("p", "port", ports[0]), ("l", "listen", address()), ("t", "threads", random.randint(1, 3))]
    others = [
        ("l", "listen", address()),
        ("l", "listen", f"{address()},{address()}"),
        ("m", "memory-limit", random.choice(["32", "100", "48m"])),
        ("c", "conn-limit", random.choice([200, 512])),
        ("I", "max-item-size", random.choice(["2m", "1024k", "1572864", "2M"])),
        ("M", "disable-evictions", None),
        ("U", "udp-port", 0),
        ("o", "extended", random.choice(["idle_timeout=70", "modern,idle_timeout=90", "hashpower=16"])),
        ("R", "max-reqs-per-event", 30),
    ]
    chosen = [("c", "conn-limit", 300), ("I", "max-item-size", "1m"), *needed, *random.choices(others, k=4)]
    random.shuffle(chosen)
    return ["-u", "nobody", *(word for one in chosen for word in words(*one))]


def memcached_view(ports):
    """Returns the addresses that answer, and the settings that they report."""
    addresses, settings = [], {}
    for address in ((host, port) for host in HOSTS for port in ports):
        with socket.socket() as client, client.makefile("rb") as stream, suppress(ConnectionError):
            client.settimeout(TIMEOUT)
            if client.connect_ex(address) == 0:
                client.sendall(b"stats settings\r\nquit\r\n")
                settings = dict(re.findall(r"STAT (\S+) (\S+)", stream.read().decode()))
                if settings:
                    addresses.append(address)
    names = "maxbytes", "maxconns", "num_threads", "item_size_max", "evictions", "idle_timeout"
    return addresses, {name: settings.get(name) for name in names}


@pytest.mark.parametrize("seed", SEEDS, ids="seed{:03}".format)
def test_a_command_line_means_what_it_means_to_memcached(tmp_path, seed):
    random, compared = Random(f"memcached {seed}"), 0
    for _ in range(STARTS // 2):
        ports = free_ports(3)
        flags = memcached_flags(random, ports)
        with started(["memcached", "-vv", *flags], tmp_path, b"server listening") as log:
            # memcached logs its first address early, but answers or exits only after binding all. The first call waits.
            memcached_view(ports)
            expected = log and memcached_view(ports)
        with started([BINARY, "memcached", *flags], tmp_path, b"listening on") as log:
            if expected and expected[0]:
                assert log and memcached_view(ports) == expected, " ".join(flags)
                compared += 1
    assert compared > STARTS // 8
