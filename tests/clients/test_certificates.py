"""TLS certificates of many kinds, made by the openssl command and presented by redis-cli and Python's ssl module."""

import ssl
import subprocess

import pytest
from test_access import await_log, is_served

KEYS = {
    "P-256": "ec -pkeyopt ec_paramgen_curve:P-256",
    "P-384": "ec -pkeyopt ec_paramgen_curve:P-384",
    "P-521": "ec -pkeyopt ec_paramgen_curve:P-521",
    "Ed25519": "ed25519",
    "RSA-2048": "rsa:2048",
    "RSA-4608": "rsa:4608",
    "RSA-PSS": "rsa-pss",
}
ADDRESS = "-addext subjectAltName=IP:127.0.0.1"
LEAF = "-addext basicConstraints=CA:FALSE"
ISSUED = "-CA ca.crt -CAkey ca.key"


@pytest.fixture
def openssl(tmp_path):
    return lambda words: subprocess.run(["openssl", *words.split()], cwd=tmp_path, check=True, capture_output=True)


@pytest.fixture
def make(openssl):
    """Writes NAME.crt and NAME.key. Without options, the certificate is self-signed and marked as an authority's."""

    def make(name, options="", key=KEYS["P-256"]):
        openssl(f"req -x509 -nodes -newkey {key} -subj /CN={name} -keyout {name}.key -out {name}.crt {options}")

    return make


@pytest.fixture
def start(start_larder, tmp_path):
    def start(name):
        files = {"cert": f"{name}.crt", "key": f"{name}.key", "ca-cert": "ca.crt"}
        flags = [word for role, file in files.items() for word in (f"--tls-{role}-file", tmp_path / file)]
        return start_larder(*flags, "--threads", 1, port_flags=("--port", "--tls-port"))

    return start


def client_context(directory, name, version=ssl.TLSVersion.TLSv1_3):
    # The default context of newer Pythons is stricter with the server's certificate than redis-cli is.
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    tls.maximum_version = version
    # Allow weak certificates on the client's side, so that it is the server that refuses them.
    tls.set_ciphers("DEFAULT:@SECLEVEL=0")
    tls.load_verify_locations(directory / "ca.crt")
    if name:
        tls.load_cert_chain(directory / f"{name}.crt", directory / f"{name}.key")
    return tls


def ping(run, server, directory, name):
    files = ["--cacert", directory / "ca.crt", "--cert", directory / f"{name}.crt", "--key", directory / f"{name}.key"]
    return run("redis-cli", "--tls", *files, "-p", server.ports["--tls-port"], "PING")


@pytest.mark.parametrize("kind", KEYS)
def test_one_certificate_is_server_authority_and_client(make, start, run, tmp_path, kind):
    make("ca", ADDRESS, KEYS[kind])
    make("client", f"{LEAF} {ISSUED}")
    server = start("ca")
    assert ping(run, server, tmp_path, "ca") == "PONG\n"
    assert is_served(server, client_context(tmp_path, "client"))
    assert is_served(server, client_context(tmp_path, "client", ssl.TLSVersion.TLSv1_2))
    assert is_served(server, client_context(tmp_path, "ca", ssl.TLSVersion.TLSv1_2)) == (kind != "RSA-PSS")
    if kind == "RSA-PSS":
        await_log(server, "RSA-PSS needs TLS 1.3")


def test_a_certificate_without_extensions_serves_both_sides(make, openssl, start, run, tmp_path):
    make("ca")
    openssl("req -nodes -newkey rsa:2048 -subj /CN=plain -keyout plain.key -out plain.csr")
    openssl(f"x509 -req -in plain.csr {ISSUED} -out plain.crt")
    assert ping(run, start("plain"), tmp_path, "plain") == "PONG\n"


@pytest.mark.parametrize(
    ("options", "key", "cause"),
    [
        ("", KEYS["P-256"], "is self-signed, and is not in tls-ca-cert-file"),
        (f"{ISSUED} -sha1", KEYS["P-256"], "is signed with SHA-1"),
        (
            f"{ISSUED} -addext extendedKeyUsage=serverAuth",
            KEYS["P-256"],
            "has an extended key usage without clientAuth",
        ),
        (ISSUED, "rsa:1024", "has an RSA key of 1024 bits"),
    ],
)
def test_the_log_names_a_refused_certificate_and_the_cause(make, start, tmp_path, options, key, cause):
    make("ca", ADDRESS)
    make("app", options, key)
    server = start("ca")
    assert not is_served(server, client_context(tmp_path, "app", ssl.TLSVersion.TLSv1_2))
    await_log(server, f'failed: the certificate "CN=app" {cause}')


def test_a_certificate_without_a_subject_is_named_by_its_serial_number(make, start, tmp_path):
    make("ca", ADDRESS)
    make("app", f"{ISSUED} {ADDRESS} -subj / -set_serial 0xBEEF -addext extendedKeyUsage=serverAuth")
    server = start("ca")
    assert not is_served(server, client_context(tmp_path, "app", ssl.TLSVersion.TLSv1_2))
    await_log(server, 'the certificate with serial number BEEF from "CN=ca" has an extended key usage')


def test_the_log_tells_of_a_client_without_a_certificate_or_without_trust(make, start, tmp_path):
    make("ca")
    make("own", ADDRESS)
    make("issued", f"{ADDRESS} {ISSUED}")
    for name, cause in [("issued", "it showed no certificate"), ("own", "it refused the certificate in tls-cert-file")]:
        server = start(name)
        assert not is_served(server, client_context(tmp_path, None))
        await_log(server, cause)


def test_migrate_uses_tls_when_told_to(make, start, run):
    make("ca", ADDRESS)
    source, target = start("ca"), start("ca")
    migrate = f"MIGRATE {target.host} {target.ports['--tls-port']} k 0 60000\n"
    replies = run("redis-cli", "-p", source.port, stdin=f"SET k v\n{migrate}CONFIG SET tls-cluster yes\n{migrate}")
    assert [line.split()[0] for line in replies.splitlines() if line] == ["OK", "IOERR", "OK", "OK"]
    assert run("redis-cli", "-p", target.port, "GET", "k") == "v\n"
