"""Uses strace to check syncs, and to inject file system errors and signals at exact system calls."""

import re
import subprocess

import pytest
from conftest import BINARY, TIMEOUT

EMPTY_DUMP = b"REDIS0010\xff" + bytes(8)


@pytest.fixture(autouse=True)
def _needs_tracing():
    if subprocess.run(["strace", "true"], capture_output=True, check=False).returncode != 0:
        pytest.skip("this system forbids tracing")


def traced(directory, options, *arguments):
    command = ["strace", "--follow-forks", "--output=trace", *options, BINARY, *arguments]
    return subprocess.run(command, cwd=directory, capture_output=True, text=True, check=False, timeout=TIMEOUT)


def synced_by(directory, *arguments):
    """The paths that the command syncs, in order."""
    traced(directory, ["--decode-fds=path", "--trace=fsync"], *arguments).check_returncode()
    return re.findall(r"fsync\(\d+<(.*)>\)", (directory / "trace").read_text())


def test_every_new_name_is_synced_in_its_directory(tmp_path):
    top = tmp_path.resolve()
    (top / "in.rdb").write_bytes(EMPTY_DUMP)
    assert {str(top), str(top / "a"), str(top / "a/b")} <= {*synced_by(top, "import", "in.rdb", "--data-dir", "a/b")}
    assert synced_by(top, "export", "out.rdb", "--data-dir", "a/b")[-1] == str(top)


@pytest.mark.parametrize(("error", "is_tolerated"), [("EINVAL", True), ("EIO", False)])
def test_a_directory_that_cannot_be_synced_is_no_failure_but_a_failed_sync_is(tmp_path, error, is_tolerated):
    top = tmp_path.resolve()
    faults = [f"--trace-path={top / 'd'}", f"--inject=fsync:error={error}"]
    (top / "in.rdb").write_bytes(EMPTY_DUMP)
    result = traced(top, faults, "import", "in.rdb", "--data-dir", "d")
    assert "INJECTED" in (top / "trace").read_text()
    assert (result.returncode == 0) == is_tolerated, result.stderr


@pytest.mark.parametrize(("signal", "is_served"), [("SIGHUP", True), ("SIGTERM", False)])
def test_a_signal_during_recovery_loses_nothing(tmp_path, run, signal, is_served):
    top = tmp_path.resolve()
    (top / "in.rdb").write_bytes(b"REDIS0010\x00\x03key\x05value\xff" + bytes(8))
    run(BINARY, "import", top / "in.rdb", "--data-dir", top / "d")
    # The server calls flock just before recovery, and sendto (to the service manager) after it.
    signals = [f"--inject=flock:signal={signal}:when=1", "--inject=sendto:signal=SIGTERM:when=1"]
    flags = ["--port", "0", "--unixsocket", "socket", "--data-dir", "d"]
    result = traced(top, [*signals, "--env=NOTIFY_SOCKET=none"], *flags)
    assert result.returncode == 0, result.stderr
    assert ("1 keys in" in result.stderr) == is_served
    assert ("a signal stopped the recovery" in result.stderr) != is_served
    assert not (top / "socket").exists()
    run(BINARY, "export", top / "out.rdb", "--data-dir", top / "d")
    assert b"\x03key\x05value" in (top / "out.rdb").read_bytes()
