"""What only a power cut would show otherwise, seen with strace."""

import re
import subprocess

import pytest
from conftest import BINARY, PATIENCE

EMPTY_DUMP = b"REDIS0010\xff" + bytes(8)


def synced_by(directory, *arguments):
    """The paths that the command syncs, in order."""
    command = ["strace", "--decode-fds=path", "--trace=fsync", "--output=trace", BINARY, *arguments]
    subprocess.run(command, cwd=directory, check=True, timeout=PATIENCE)
    return re.findall(r"fsync\(\d+<(.*)>\)", (directory / "trace").read_text())


def test_every_new_name_is_synced_in_its_directory(tmp_path):
    if subprocess.run(["strace", "true"], capture_output=True, check=False).returncode != 0:
        pytest.skip("this system forbids tracing")
    top = tmp_path.resolve()
    (top / "in.rdb").write_bytes(EMPTY_DUMP)
    assert {str(top), str(top / "a"), str(top / "a/b")} <= {*synced_by(top, "import", "in.rdb", "--data-dir", "a/b")}
    assert synced_by(top, "export", "out.rdb", "--data-dir", "a/b")[-1] == str(top)
