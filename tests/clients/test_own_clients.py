"""Runs the test suites of the Erlang and C clients in clients/ against a server."""

import shutil
from pathlib import Path

import redis

CLIENTS = Path(__file__).parents[2] / "clients"


def test_the_erlang_client_passes_its_eunit_tests(start_larder, run, tmp_path, monkeypatch):
    server = start_larder("--maxmemory", "64mb", port_flags=("--port", "--binary-port"))
    monkeypatch.chdir(shutil.copytree(CLIENTS / "erlang", tmp_path / "larder"))
    monkeypatch.setenv("LARDER_BINARY_PORT", str(server.ports["--binary-port"]))
    run("rebar3", "compile")
    assert "tests, 0 failures" in run("rebar3", "eunit")
    assert redis.Redis(server.host, server.port).get("from-erlang") == b"hello"


def test_the_erlang_client_loads_in_a_shell(run, tmp_path, monkeypatch):
    shutil.copy(CLIENTS / "erlang/src/larder.erl", tmp_path)
    monkeypatch.chdir(tmp_path)
    assert run("erl", "-noshell", "-eval", "io:write(c:c(larder)), halt().") == "{ok,larder}"


def test_the_c_client_passes_its_tests_under_the_sanitizers(start_larder, run, tmp_path):
    server = start_larder("--maxmemory", "64mb", port_flags=("--frame-port",))
    warnings = ["-std=c11", "-Wall", "-Wextra", "-Wpedantic", "-Wconversion", "-Werror"]
    sanitizers = ["-g", "-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    run("cc", *warnings, *sanitizers, "-pthread", *CLIENTS.glob("c/*.c"), "-o", tmp_path / "test")
    assert run(tmp_path / "test", server.ports["--frame-port"]) == "all passed\n"
