"""Passwords and TLS with real clients. The certificates are made by the openssl command."""

import shutil
import signal
import socket
import ssl
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path

import bmemcached
import pytest
import redis
from pymemcache.client.base import Client

PASSWORD = "open sesame"
PORTS = ("--port", "--memcached-port", "--tls-port", "--memcached-tls-port")


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    """A directory with server and client certificates from one authority, and a self-signed one for a stranger."""
    directory = tmp_path_factory.mktemp("keys")
    leaf = "-addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1"
    signed = f"{leaf} -CA ca.crt -CAkey ca.key"
    kinds = {"ca": "-addext keyUsage=keyCertSign", "server": signed, "client": signed, "stranger": leaf}
    for name, options in kinds.items():
        request = f"openssl req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN={name}"
        command = f"{request} -keyout {name}.key -out {name}.crt {options}"
        subprocess.run(command.split(), cwd=directory, check=True, capture_output=True)
    return directory


@pytest.fixture
def start_tls(start_larder, keys):
    def start(*flags):
        files = ["--tls-cert-file", keys / "server.crt", "--tls-key-file", keys / "server.key"]
        return start_larder(*files, "--tls-ca-cert-file", keys / "ca.crt", "--threads", 2, *flags, port_flags=PORTS)

    return start


def context(keys, identity="client"):
    result = ssl.create_default_context(cafile=keys / "ca.crt")
    if identity:
        result.load_cert_chain(keys / f"{identity}.crt", keys / f"{identity}.key")
    return result


def connect(server, tls):
    plain = socket.create_connection((server.host, server.ports["--tls-port"]), timeout=60)
    return tls.wrap_socket(plain, server_hostname=server.host)


def is_served(server, tls):
    with suppress(ssl.SSLError, ConnectionError), connect(server, tls) as stream:
        stream.sendall(b"PING\r\n")
        return stream.recv(100) == b"+PONG\r\n"
    return False


def await_log(server, text):
    deadline = time.monotonic() + 60
    while not any(text in line for line in server.log):
        assert time.monotonic() < deadline, server.log
        time.sleep(0.01)


@pytest.mark.parametrize("protocol", [2, 3])
def test_redis_py_with_a_password(start_larder, protocol):
    server = start_larder("--requirepass", PASSWORD)
    address = {"host": server.host, "port": server.port, "protocol": protocol, "retry": None}
    assert redis.Redis(**address, password=PASSWORD).set("k", "v")
    assert redis.Redis(**address, username="default", password=PASSWORD).get("k") == b"v"
    for password in (None, "wrong"):
        with pytest.raises(redis.AuthenticationError):
            redis.Redis(**address, password=password).get("k")


def test_a_binary_client_with_sasl(start_larder):
    server = start_larder("--requirepass", PASSWORD)
    address = f"{server.host}:{server.memcached_port}"
    client = bmemcached.Client([address], "app", PASSWORD)
    assert client.set("k", "v")
    assert client.get("k") == "v"
    with pytest.raises(bmemcached.exceptions.MemcachedException):
        bmemcached.Client([address], "app", "wrong").get("k")


def test_redis_py_over_tls_with_large_values_and_pipelines(start_tls, keys):
    server = start_tls("--requirepass", PASSWORD)
    files = {"ssl_ca_certs": keys / "ca.crt", "ssl_certfile": keys / "client.crt", "ssl_keyfile": keys / "client.key"}
    client = redis.Redis(server.host, server.ports["--tls-port"], password=PASSWORD, ssl=True, **files)
    for size in (1, 16_384, 16_385, 10_000_000):
        value = (bytes(range(251)) * (size // 251 + 1))[:size]
        assert client.set("k", value)
        assert client.get("k") == value
    pipeline = client.pipeline(transaction=False)
    for number in range(3000):
        pipeline.echo(f"{number:04000}")
    assert [int(reply) for reply in pipeline.execute()] == list(range(3000))


def test_redis_cli_over_tls(start_tls, keys, run):
    port = start_tls().ports["--tls-port"]
    files = ["--cacert", keys / "ca.crt", "--cert", keys / "client.crt", "--key", keys / "client.key"]
    assert run("redis-cli", "--tls", *files, "-p", port, "PING") == "PONG\n"


def test_pymemcache_over_tls(start_tls, keys):
    server = start_tls("--requirepass", PASSWORD, "--tls-auth-clients", "no")
    client = Client((server.host, server.ports["--memcached-tls-port"]), tls_context=context(keys, None))
    assert client.set("login", f"app {PASSWORD}", noreply=False)
    assert client.set("k", b"v" * 100_000, noreply=False)
    assert client.get_many(["login", "k"]) == {"k": b"v" * 100_000}


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
@pytest.mark.parametrize(
    ("mode", "served"), [("yes", ["client"]), ("optional", ["client", None]), ("no", ["client", None, "stranger"])]
)
def test_which_certificates_get_in(start_tls, keys, version, mode, served):
    server = start_tls("--tls-auth-clients", mode)
    for identity in ("client", None, "stranger"):
        tls = context(keys, identity)
        tls.maximum_version = version
        assert is_served(server, tls) == (identity in served), identity


def test_plain_text_on_the_tls_port_gets_an_alert(start_tls):
    server = start_tls()
    for request in (b"PING\r\n", b"GET / HTTP/1.1\r\n\r\n"):
        with socket.create_connection((server.host, server.ports["--tls-port"]), timeout=60) as stream:
            stream.sendall(request)
            assert stream.recv(100)[0] == 21


def test_a_tls_client_past_maxclients_is_told_why(start_tls, keys):
    server = start_tls("--maxclients", 1)
    with connect(server, context(keys)), connect(server, context(keys)) as late:
        assert late.makefile("rb").read() == b"-ERR max number of clients reached\r\n"


def test_sighup_takes_new_certificates_unless_they_are_bad(start_tls, keys, tmp_path):
    def install(certificate, key):
        shutil.copy(keys / f"{certificate}.crt", tmp_path / "crt")
        shutil.copy(keys / f"{key}.key", tmp_path / "key")

    def name():
        with connect(server, context(keys)) as stream:
            return stream.getpeercert()["subject"][0][0][1]

    install("server", "server")
    server = start_tls("--tls-cert-file", tmp_path / "crt", "--tls-key-file", tmp_path / "key")
    with connect(server, context(keys)) as old:
        for key, message, expected in (("server", "it is not the key of", "server"), ("client", "reloaded", "client")):
            install("client", key)
            server.process.send_signal(signal.SIGHUP)
            await_log(server, message)
            assert name() == expected
        old.sendall(b"PING\r\n")
        assert old.recv(100) == b"+PONG\r\n"


def test_tls_clients_that_stall_stay_within_maxmemory(start_tls, keys):
    server, tls = start_tls("--maxmemory", "32mb"), context(keys)
    plain = redis.Redis(server.host, server.port)
    for key in range(400):
        plain.set(key, b"v" * 100_000)

    def stall(number):
        with suppress(ssl.SSLError, ConnectionError):
            if number % 2:
                stream = connect(server, tls)
                stream.sendall(b"GET 399\r\n" * 100)
            else:
                # Three TLS records of a ClientHello that never ends, and most of a fourth.
                stream = socket.create_connection((server.host, server.ports["--tls-port"]))
                record = b"\x16\x03\x01\x40\x00" + b"\x01\x00\xff\xf0" * 4096
                stream.sendall((record * 4)[:-1])
            return stream
        return None

    with ExitStack() as stack, ThreadPoolExecutor(4) as pool:
        for stream in filter(None, pool.map(stall, range(500))):
            stack.enter_context(stream)
        assert plain.ping()
    status = Path(f"/proc/{server.process.pid}/status").read_text()
    assert int(status.split("VmHWM:")[1].split()[0]) <= 32 * 1024
