"""Starts Larder with Debian's redis.conf and memcached.conf, and flags that give each test its own port and paths."""

import os
import pwd
import select
import signal
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest
import redis
from conftest import BINARY, TIMEOUT, free_ports
from pymemcache.client.base import Client

REDIS_CONF = "/etc/redis/redis.conf"
MEMCACHED_CONF = "/etc/memcached.conf"


def needs(path):
    return pytest.mark.skipif(not os.access(path, os.R_OK), reason=f"{path} cannot be read")


@pytest.fixture
def folder():
    """A temporary folder that the server can write to, whichever user it becomes."""
    with tempfile.TemporaryDirectory() as name:
        Path(name).chmod(0o777)
        yield Path(name)


def command(config, folder, *flags):
    return [BINARY, config, "--pidfile", folder / "pid", "--logfile", folder / "log", *map(str, flags)]


@contextmanager
def daemon(run, config, folder, *flags):
    run(*command(config, folder, *flags))
    pid = int((folder / "pid").read_text())
    # A pidfd becomes readable when its process exits.
    with open(os.pidfd_open(pid), "rb") as process:
        try:
            yield
        finally:
            os.kill(pid, signal.SIGTERM)
            assert select.select([process], [], [], TIMEOUT)[0]
    assert not (folder / "pid").exists()


@needs(REDIS_CONF)
def test_redis_conf_starts_a_daemon_that_keeps_its_data(run, folder):
    [port] = free_ports(1)
    flags = ["--port", port, "--dir", folder]
    with daemon(run, REDIS_CONF, folder, *flags), redis.Redis("127.0.0.1", port) as client:
        assert client.config_get("maxmemory-policy") == {"maxmemory-policy": "noeviction"}
        client.set("kept", "yes")
    [warning] = [line for line in (folder / "log").read_text().splitlines() if "no meaning" in line]
    assert "tcp-backlog" in warning
    with daemon(run, REDIS_CONF, folder, *flags), redis.Redis("127.0.0.1", port) as client:
        assert client.get("kept") == b"yes"


@needs(REDIS_CONF)
def test_redis_conf_does_not_start_beside_a_dump(folder):
    (folder / "dump.rdb").write_bytes(b"REDIS0010")
    flags = ["--port", 0, "--dir", folder, "--supervised", "systemd", "--daemonize", "no"]
    result = subprocess.run(
        command(REDIS_CONF, folder, *flags), capture_output=True, text=True, timeout=TIMEOUT, check=False
    )
    assert result.returncode == 1
    assert f"larder import {folder}/dump.rdb --data-dir {folder}" in result.stderr


@needs(MEMCACHED_CONF)
def test_memcached_conf_starts_a_daemon_with_only_that_port(run, folder):
    [port] = free_ports(1)
    with daemon(run, MEMCACHED_CONF, folder, "-p", port):
        client = Client(("127.0.0.1", port), default_noreply=False)
        assert client.set("k", "v")
        assert client.stats()[b"limit_maxbytes"] == 64 << 20
        client.close()
    listening = [line for line in (folder / "log").read_text().splitlines() if "listening on" in line]
    assert listening
    assert all(line.endswith(f":{port} for memcached clients") for line in listening)


@needs(MEMCACHED_CONF)
def test_a_unix_socket_is_private_to_the_user_of_memcached_conf(run, folder):
    path = folder / "socket"
    with daemon(run, MEMCACHED_CONF, folder, "-s", path), socket.socket(socket.AF_UNIX) as client:
        owner = os.geteuid() or pwd.getpwnam("memcache").pw_uid
        assert (path.stat().st_uid, path.stat().st_mode & 0o777) == (owner, 0o700)
        client.connect(str(path))
        client.sendall(b"mn\r\n")
        assert client.recv(4) == b"MN\r\n"
