"""Sends the same seeded requests to memcached 1.6 and to Larder, and compares the replies.

SEEDS=500 tries more seeds than the usual few. No reply depends on timing: an item expires at once or much later.
"""

import os
import re
import struct
from contextlib import ExitStack
from random import Random

import pytest
from conftest import TextConnection

SEEDS = range(int(os.environ.get("SEEDS", "4")))
REQUESTS = 1500
HEADER = struct.Struct("!BBHBBHIIQ")
NOOP = 0x0A

# The number keeps its length when it is decremented a little, since memcached pads a number that gets shorter.
VALUES = [b"", b"word", b"two\r\nlines", b"5000000", b"-1", b"18446744073709551616"]
KEYS = ["a", "eg==", "k" * 250]
CHOICES = {
    "KEY": [*KEYS * 4, "k" * 251],
    # Counters have their own key: whether memcached's arithmetic keeps an item's meta flags depends on its storage.
    "COUNTER": ["n"],
    "ANY": [*KEYS, "n"],
    "FLAGS": ["0", "0", "7", "4294967295", "+7", "x"],
    "TIME": ["0", "0", "0", "9000", "9000", "-1", "2592001", "x"],
    "DELTA": ["0", "1", "20", "-1", "x"],
    "QUIET": ["", "", "", "noreply", "other"],
    "TOKEN": ["LATEST", "LATEST", "0", "x"],
}
LINES = [
    *(f"{verb} ANY FLAGS TIME LENGTH QUIET" for verb in ("set", "set", "add", "replace", "append", "prepend")),
    *(f"{verb} KEY COUNTER" for verb in ("get", "gets", "gat TIME", "gats TIME")),
    *(f"{verb} COUNTER DELTA QUIET" for verb in ("incr", "decr")),
    *("cas ANY FLAGS TIME LENGTH TOKEN QUIET", "touch KEY TIME QUIET", "delete ANY QUIET", "delete KEY DELTA QUIET"),
    *("verbosity x QUIET", "get", "GET KEY", "", "mg", "ms KEY"),
]
META = {
    "mg KEY": "b c f Oid q s u v v NTIME R20000 TTIME Pproxy z",
    "ms ANY LENGTH": "b c CTOKEN F7 k Oid q TTIME ME MA MP MR MS MX",
    "md KEY": "b CTOKEN I k Oid q TTIME",
    "ma COUNTER": "CTOKEN NTIME+J5000000 DDELTA T9000 MI MD q c v k Oid",
}
# Each row has opcodes that share a packet layout, the fields of their extras, and whether they carry a value.
PACKETS = [
    ((0x00, 0x09, 0x0C, 0x0D, 0x04, 0x14), "", False),
    ((0x01, 0x11, 0x02, 0x12, 0x03, 0x13), "flags time", True),
    ((0x0E, 0x19, 0x0F, 0x1A), "", True),
    ((0x05, 0x15, 0x06, 0x16), "delta initial time", False),
    ((0x1C, 0x1D, 0x1E, 0x23, 0x24), "time", False),
]


class Connection(TextConnection):
    """A connection to one server. CAS tokens differ between servers, so only their presence is compared."""

    def __init__(self, stack, address):
        super().__init__(stack, address)
        self.latest = 2**63

    def record_token(self, token):
        self.latest = token or self.latest
        return bool(token)

    def text(self, request):
        self.socket.sendall(request.replace(b"LATEST", b"%d" % self.latest) + b"mn\r\n")
        lines = []
        while (line := self.stream.readline()) not in (b"MN\r\n", b""):
            token = re.compile(rb"(^VALUE \S+ \d+ \d+ | c)(\d+)")
            lines.append(token.sub(lambda match: match[1] + b"%r" % self.record_token(int(match[2])), line))
        return lines

    def binary(self, request):
        opcode, extras, key, value, has_token = request
        body = extras + key + value
        header = HEADER.pack(0x80, opcode, len(key), len(extras), 0, 0, len(body), 77, has_token * self.latest)
        self.socket.sendall(header + body + HEADER.pack(0x80, NOOP, *[0] * 7))
        packets = []
        while (fields := HEADER.unpack(self.stream.read(HEADER.size)))[1] != NOOP:
            packets.append((*fields[:-1], self.record_token(fields[-1]), self.stream.read(fields[6])))
        return packets


def text_request(random):
    template = random.choice(LINES)
    if random.random() < 0.5:
        command, flags = random.choice([*META.items()])
        template = " ".join([command, *random.sample(flags.split(), random.randrange(5))]).replace("+", " ")
    value = random.choice(VALUES)
    line = re.sub("|".join(CHOICES), lambda match: random.choice(CHOICES[match[0]]), template)
    block = value + b"\r\n" if "LENGTH" in line else b""
    return line.replace("LENGTH", str(len(value))).encode() + b"\r\n" + block


def binary_request(random):
    opcodes, extras, has_value = random.choice(PACKETS)
    fields = {
        "flags": random.choice([0, 2**32 - 1]).to_bytes(4),
        "time": random.choice([0, 0, 9000, 2592001]).to_bytes(4),
        "delta": random.choice([0, 1, 20]).to_bytes(8),
        "initial": (5000000).to_bytes(8),
    }
    if "delta" in extras and random.random() < 0.3:
        fields["time"] = b"\xff" * 4
    key, value = random.choice(KEYS).encode(), random.choice(VALUES) if has_value else b""
    return random.choice(opcodes), b"".join(map(fields.get, extras.split())), key, value, random.random() < 0.3


@pytest.mark.parametrize(
    "draw, ask", [(text_request, Connection.text), (binary_request, Connection.binary)], ids=["text", "binary"]
)
@pytest.mark.parametrize("seed", SEEDS, ids="seed{:03}".format)
def test_larder_answers_as_memcached_does(start_memcached, larder, seed, draw, ask):
    random, history = Random(seed), []
    with ExitStack() as stack:
        servers = [Connection(stack, address) for address in (start_memcached(), larder.memcached_port)]
        for _ in range(REQUESTS):
            history.append(draw(random))
            of_memcached, of_larder = (ask(server, history[-1]) for server in servers)
            assert of_larder == of_memcached, "\n".join(map(repr, history[-12:])).replace("k" * 250, "K")
