"""Fixtures for testing real clients against Larder. $LARDER names the binary, and each test gets its own server."""

import os
import socket
import subprocess
import threading
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import pytest

pytest.register_assert_rewrite("replication")

BINARY = Path(os.environ.get("LARDER", Path(__file__).parents[2] / "target/release/larder")).absolute()

# Turns a hang into a failure. No passing test should come near it.
TIMEOUT = 120


def free_ports(count):
    with ExitStack() as stack:
        sockets = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [listener.getsockname()[1] for listener in sockets]


def eventually(attempt):
    """Calls `attempt` until it returns a true value, and returns that. An OSError counts as false."""
    deadline = time.monotonic() + TIMEOUT
    while time.monotonic() < deadline:
        with suppress(OSError):
            if result := attempt():
                return result
        time.sleep(0.05)
    pytest.fail("it never happened")


@contextmanager
def redis_socket(directory, *flags):
    """Runs the real Redis in `directory`, where it also keeps dump.rdb, and yields the path of its Unix socket."""
    path = str(directory / "redis.sock")
    command = ["redis-server", "--port", "0", "--unixsocket", path, "--dir", directory, "--save", "", *flags]
    # In the C locale, SORT ALPHA compares bytes.
    with subprocess.Popen(command, env=os.environ | {"LC_ALL": "C"}, stdout=subprocess.PIPE) as process:
        try:
            assert any(b"ready to accept connections" in line.lower() for line in process.stdout)
            yield path
        finally:
            process.kill()


class Larder:
    """A server on free loopback ports. Each flag in `port_flags` gets a port, and `ports` maps the flags to them."""

    host = "127.0.0.1"

    def __init__(self, *flags, port_flags=("--port", "--memcached-port")):
        # Something else may take a port before the server binds it, so only the server's own log proves a start.
        for _ in range(20):
            self.ports = dict(zip(port_flags, free_ports(len(port_flags)), strict=True))
            self.port, self.memcached_port = self.ports.get("--port"), self.ports.get("--memcached-port")
            if self._start([*flags, *(word for pair in self.ports.items() for word in pair)]):
                return
            assert "address in use" in "".join(self.log), self.log
        pytest.fail("every port that was free had been taken")

    def _start(self, flags):
        self.process = subprocess.Popen([BINARY, *map(str, flags)], stderr=subprocess.PIPE, text=True)
        self.log = []
        for line in self.process.stderr:
            self.log.append(line)
            if "listening on" in line:
                # Keep reading the log, since a full pipe would block the server.
                threading.Thread(target=self.log.extend, args=[self.process.stderr], daemon=True).start()
                return True
        self.process.wait()
        return False

    def kill(self):
        self.process.kill()
        self.process.wait()

    def restart(self):
        assert self._start(self.process.args[1:]), self.log

    def stop(self):
        """Stops the server, and fails the test if it has crashed or does not exit cleanly."""
        self.process.terminate()
        try:
            assert self.process.wait(TIMEOUT) == 0, "".join(self.log)
        finally:
            self.process.kill()


@pytest.fixture
def start_larder():
    """Starts servers with the given flags, and stops them after the test."""
    with ExitStack() as stack:

        def start(*flags, **options):
            server = Larder(*flags, **options)
            stack.callback(server.stop)
            return server

        yield start


@pytest.fixture
def larder(start_larder):
    return start_larder("--maxmemory", "64mb", "--threads", 2)


def put_first_on_path(peer, monkeypatch):
    folder = Path.home() / ".cache/larder-peers" / peer / "bin"
    if not folder.exists():
        pytest.skip(f"there is no {folder}")
    monkeypatch.setenv("PATH", str(folder), prepend=os.pathsep)


@pytest.fixture(params=["on-path", "redis8", "valkey"])
def peer(request, monkeypatch):
    """Puts each of the servers in ~/.cache/larder-peers first on PATH in turn."""
    if request.param != "on-path":
        put_first_on_path(request.param, monkeypatch)
    return request.param


@pytest.fixture
def spawn():
    """Starts programs that run until the end of the test."""
    with ExitStack() as stack:

        def spawn(*command):
            process = stack.enter_context(subprocess.Popen([*map(str, command)], stdout=subprocess.PIPE, text=True))
            stack.callback(process.kill)
            return process

        yield spawn


@pytest.fixture
def run():
    """Runs a program that must succeed, and returns all that it printed."""

    def run(*command, stdin=""):
        result = subprocess.run(
            [str(word) for word in command],
            input=stdin,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=TIMEOUT,
            check=False,
        )
        assert result.returncode == 0, result.stdout
        return result.stdout

    return run


@pytest.fixture
def start_memcached(spawn, tmp_path):
    """Starts the real memcached with the given flags, and returns the path of its Unix socket."""

    def start(*flags):
        path = str(tmp_path / "memcached.sock")
        user = ["--user", "root"] if os.getuid() == 0 else []
        spawn("memcached", "--unix-socket", path, "--threads", 1, *user, *flags)

        def listens():
            with socket.socket(socket.AF_UNIX) as probe:
                return probe.connect_ex(path) == 0

        eventually(listens)
        return path

    return start


class TextConnection:
    """A connection in memcached's text protocol, to a loopback port or a Unix socket. Each character is a byte."""

    def __init__(self, stack, address):
        is_path = isinstance(address, str)
        self.socket = stack.enter_context(socket.socket(socket.AF_UNIX if is_path else socket.AF_INET))
        self.socket.settimeout(TIMEOUT)
        self.socket.connect(address if is_path else (Larder.host, address))
        self.stream = stack.enter_context(self.socket.makefile("rb"))

    def line(self):
        line = self.stream.readline().decode("latin-1")
        assert line, "the server closed the connection"
        return line

    def ask(self, requests):
        self.socket.sendall(requests.encode("latin-1") + b"mn\r\n")
        return "".join(iter(self.line, "MN\r\n"))

    def watch(self, feeds):
        self.socket.sendall(f"watch {feeds}\r\n".encode())
        assert self.line() == "OK\r\n"


@pytest.fixture
def connect():
    """Opens a TextConnection that lasts until the end of the test."""
    with ExitStack() as stack:
        yield lambda address: TextConnection(stack, address)
