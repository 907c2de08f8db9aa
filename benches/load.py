"""Runs `larder bench` once and reads its results."""

import json
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

from servers import Server, program

PREFIX = "bench:"
KEY_BYTES = len(PREFIX) + 10
GET, SET = "get=1", "put=1"


@dataclass(frozen=True)
class Run:
    successes: int
    misses: int
    errors: int
    seconds: float
    miss_ratio: float
    latency_us: dict[str, float]

    @property
    def rate(self) -> float:
        return self.successes / self.seconds


def bench(url: str, *, may_refuse: bool = False, **flags: object) -> Run:
    """Passes each keyword that is not None as a flag. A server error ends the script, unless `may_refuse` is set."""
    with tempfile.TemporaryDirectory() as out:
        command = [program("larder"), "bench", url]
        for name, value in ({"out": out, "threads": 1, "prefix": PREFIX, "preload": 0} | flags).items():
            if value is not None:
                command.append(f"--{name.replace('_', '-')}" + ("" if value is True else f"={value}"))
        finished = subprocess.run(command, capture_output=True, text=True, check=False)
        results = Path(out, "results.json")
        runs = json.loads(results.read_text())["runs"] if results.exists() else []
    if not runs or not runs[0]["complete"] or (finished.returncode and not may_refuse):
        raise SystemExit(f"{' '.join(command)} failed:\n{finished.stderr}")
    run, counts = runs[0], runs[0]["all"]
    outcomes = counts["successes"], counts["misses"], counts["errors"]
    return Run(*outcomes, run["seconds"], run["miss_ratio"] or 0, counts["latency_us"] or {})


def sweep(url: str, mix: str, keys: int, *, may_refuse: bool = False, **flags: object) -> Run:
    """Writes or reads every key once, in order."""
    in_order = {"clients": 1, "pipeline": 128, "sequential": True}
    return bench(url, may_refuse=may_refuse, mix=mix, keys=keys, requests=keys, **(in_order | flags))


def per_cpu_second(
    server: Server, url: str, mix: str, keys: int, pipeline: int, seconds: float, **flags: object
) -> float:
    """Returns requests served per second of server CPU. There are 64 clients unless `flags` say otherwise."""
    before = server.cpu_seconds()
    run = bench(
        url, may_refuse=False, mix=mix, keys=keys, pipeline=pipeline, seconds=seconds, **({"clients": 64} | flags)
    )
    if run.misses:
        raise SystemExit(f"{server.title} has lost keys: {run.misses} misses")
    return run.successes / (server.cpu_seconds() - before)
