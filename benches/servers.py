"""Finds, starts and stops Larder and the servers it is compared with, and reads their CPU and memory use."""

import ctypes.util
import functools
import getpass
import os
import platform
import re
import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

PROGRAMS = {"larder": "larder", "redis": "redis-server", "valkey": "valkey-server", "memcached": "memcached"}
RESP_SERVERS = ("larder", "redis", "valkey")
LOOPBACK = "127.0.0.1"
MB = 1 << 20
TARGET_DIRECTORY = Path(__file__).resolve().parent.parent / "target"
CORES = sorted(os.sched_getaffinity(0))
TIMEOUT_SECONDS = 120

started: dict[str, None] = {}


@functools.cache
def find(name: str) -> str | None:
    if chosen := os.environ.get(name.upper()):
        return os.path.abspath(shutil.which(chosen) or chosen)
    if name == "larder":
        return shutil.which("larder", path=TARGET_DIRECTORY / "release")
    return shutil.which(PROGRAMS[name])


def program(name: str) -> str:
    if path := find(name):
        return path
    raise SystemExit(f"{PROGRAMS[name]} is needed. Build or install it, or name it in ${name.upper()}.")


@functools.cache
def version_line(name: str) -> str:
    return subprocess.check_output([program(name), "--version"], text=True)


@functools.cache
def allocator(name: str) -> str | None:
    """Redis and Valkey ship with jemalloc, so for a build without it this returns the system's copy to preload."""
    return ctypes.util.find_library("jemalloc") if "malloc=libc" in version_line(name) else None


def title(name: str) -> str:
    return name if name == "memcached" else name.capitalize()


def describe_setup() -> str:
    versions = [
        f"{title(name)} {re.findall(r'[0-9]+[.][0-9.]+', version_line(name))[0]}"
        + (" with jemalloc preloaded" if allocator(name) else "")
        for name in started
    ]
    models = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    processor = models[0] if models else platform.machine()
    return f"{', '.join(versions)}; {processor}, {len(CORES)} cores, Linux {platform.release()}."


def pin_to_last_core() -> None:
    """Pins this script and the load generators that it starts to the last core. The servers get the first."""
    os.sched_setaffinity(0, CORES[-1:])


def unused_ports(count: int) -> list[int]:
    with ExitStack() as held:
        return [held.enter_context(socket.create_server((LOOPBACK, 0))).getsockname()[1] for _ in range(count)]


def wait_until(condition: Callable[[], bool], what: str) -> None:
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            raise SystemExit(f"gave up waiting for {what}")
        time.sleep(0.002)


class Server:
    """A server with one worker thread. Its directory lasts across `stop` and `start`."""

    def __init__(
        self, name: str, directory: Path, megabytes: float, flags: Sequence[str], core: int = CORES[0]
    ) -> None:
        self.name, self.title, self.directory = name, title(name), directory
        self.port, second_port = unused_ports(2)
        self.url = f"{'memcached' if name == 'memcached' else 'redis'}://{LOOPBACK}:{self.port}"
        self.urls = {self.title: self.url}
        if name == "memcached":
            own = ["-l", LOOPBACK, "-p", self.port, "-m", round(megabytes), "-t", 1, "-u", getpass.getuser()]
        else:
            own = ["--bind", LOOPBACK, "--port", self.port, "--maxmemory", round(megabytes * MB)]
        if name == "larder":
            own += ["--threads", 1, "--memcached-port", second_port]
            self.urls["Larder (memcached)"] = f"memcached://{LOOPBACK}:{second_port}"
        elif name != "memcached":
            own += ["--save", "", "--maxmemory-policy", "allkeys-lru"]
        self.command = ["taskset", "--cpu-list", str(core), program(name), *map(str, own), *flags]
        self.process: subprocess.Popen[bytes]

    def start(self) -> None:
        started[self.name] = None
        preload = {"LD_PRELOAD": library} if (library := allocator(self.name)) else {}
        with (self.directory / "output").open("w") as output:
            self.process = subprocess.Popen(
                self.command, cwd=self.directory, env=os.environ | preload, stdout=output, stderr=output
            )
        wait_until(self.is_listening, f"{self.title} to listen")

    def is_listening(self) -> bool:
        if self.process.poll() is not None:
            raise SystemExit(f"{self.title} did not start:\n{(self.directory / 'output').read_text()}")
        with socket.socket() as attempt:
            return attempt.connect_ex((LOOPBACK, self.port)) == 0

    def stop(self) -> None:
        self.process.terminate()
        self.process.wait(TIMEOUT_SECONDS)

    def cpu_seconds(self) -> float:
        """The user and system time of all the server's threads, and of the children that it has waited for."""
        clock = ctypes.c_int()
        if error := ctypes.CDLL(None).clock_getcpuclockid(self.process.pid, ctypes.byref(clock)):
            raise OSError(error, os.strerror(error))
        after_name = self.proc_file("stat").rpartition(")")[2].split()
        children = sum(map(int, after_name[13:15])) / os.sysconf("SC_CLK_TCK")
        return time.clock_gettime(clock.value) + children

    def resident_bytes(self) -> int:
        return self.status_bytes("VmRSS")

    def peak_bytes(self) -> int:
        return self.status_bytes("VmHWM")

    def status_bytes(self, field: str) -> int:
        return 1024 * int(re.findall(rf"{field}:\s*(\d+) kB", self.proc_file("status"))[0])

    def proc_file(self, name: str) -> str:
        return Path("/proc", str(self.process.pid), name).read_text()


@contextmanager
def running(name: str, megabytes: float = 4096, flags: Sequence[str] = (), core: int = CORES[0]) -> Iterator[Server]:
    # The directory is under target/, since /tmp is often in memory and would make the disk look too fast.
    TARGET_DIRECTORY.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=TARGET_DIRECTORY) as directory:
        server = Server(name, Path(directory), megabytes, flags, core)
        try:
            server.start()
            yield server
        finally:
            if hasattr(server, "process"):
                server.process.kill()
                server.process.wait()


@contextmanager
def all_running(
    names: Iterable[str], megabytes: int = 4096, flags: Callable[[str], Sequence[str]] = lambda _: ()
) -> Iterator[list[Server]]:
    with ExitStack() as stack:
        yield [stack.enter_context(running(name, megabytes, flags(name))) for name in names]
