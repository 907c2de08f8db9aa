"""Seeded writes for a primary: the differential tests' requests, and those whose effect the clock or chance decides."""

from contextlib import closing

from differential.requests import Requests
from differential.templates import FAMILIES, NEWEST, field_deadlines
from test_differential import Connection

from .nodes import HOST

# A primary has to send each of these as something else.
REWRITTEN = """
SET string value [NX|XX] [GET] (EX lifetime|PX (1|5|lifetime)|PXAT 1|EXAT 1)
(SETEX string lifetime|PSETEX string (1|5|lifetime)) value
MSETEX 2 string value string value [NX|XX] (EX lifetime|PX (1|5|lifetime)|PXAT 1)
INCREX string [BYFLOAT fraction] (EX lifetime|PX (1|5|lifetime)|PXAT 1) [ENX]
GETEX string (EX lifetime|PX (1|5|lifetime)|PXAT 1)
(EXPIRE key lifetime|PEXPIRE key (1|5|lifetime)|PEXPIREAT key 1) [NX|XX|GT|LT]
SADD set (serial)***; SPOP set [1|2|50|100]
XADD stream [NOMKSTREAM] (MAXLEN ~ serial|MINID ~ id) [LIMIT serial] fresh name value
XTRIM stream (MAXLEN ~ serial|MINID ~ id) [LIMIT serial]
XADD EVENTS [MAXLEN [~] 20] * name value
XGROUP CREATE EVENTS group (0|$) MKSTREAM; XREADGROUP GROUP group consumer [COUNT 2] [NOACK] STREAMS EVENTS >
XAUTOCLAIM EVENTS group consumer (0|1) - [COUNT 2] [JUSTID]
XCLAIM stream group consumer 0 (id)... (IDLE serial|TIME serial) [FORCE]
GEOADD PLACES (degrees degrees name)...; GEORADIUS PLACES degrees degrees reach KM [COUNT 2] STORE NEARBY
SELECT (0|0|15)
(PUBLISH|SPUBLISH) name value
SCRIPT FLUSH
""".strip().splitlines()

FLUSHES = ["FLUSHDB", "FLUSHDB ASYNC", "FLUSHDB SYNC", "FLUSHALL", "FLUSHALL ASYNC", "FLUSHALL SYNC"]
BLOCKING = [
    ("BLPOP queue 0", "RPUSH queue a b"),
    ("BLMOVE queue done LEFT RIGHT 0", "RPUSH queue a b"),
    ("BRPOPLPUSH queue done 0", "RPUSH queue a b"),
    ("BLMPOP 0 1 queue RIGHT COUNT 2", "RPUSH queue a b c"),
    ("BZPOPMIN queue 0", "ZADD queue 1 a 2 b"),
    ("BZMPOP 0 1 queue MAX COUNT 2", "ZADD queue 1 a 2 b 3 c"),
]

# Redis 7.0 cannot follow a primary whose fields have deadlines, so test_field_deadlines.py tries those on its own.
FOR_EVERY_PEER = [
    family
    for family in (*FAMILIES["redis8"], *FAMILIES["valkey"])
    if family not in NEWEST and "\n".join(family) not in map(str.strip, field_deadlines.REDIS_FAMILIES)
]


class Workload:
    def __init__(self, seed, families=FOR_EVERY_PEER):
        self.source = Requests(seed, families)

    def write(self, node, count=40, restores=True):
        """Sends `count` requests of each family. Many fail, as they are meant to."""
        random, families = self.source.random, [*self.source.families, REWRITTEN, REWRITTEN]
        with closing(Connection((HOST, node.port))) as connection:
            if node.password:
                connection.ask([[b"AUTH", node.password.encode()]])
            for family in random.sample(families, len(families)):
                for _ in range(count):
                    connection.ask(self.source.next(family))
                if restores:
                    self._restore(connection)

    def _restore(self, connection):
        keys = sorted(key.body for key in connection.ask([[b"KEYS", b"*:[12]"]])[0].body)
        for key in self.source.random.sample(keys, min(len(keys), 1)):
            payload = connection.ask([[b"DUMP", key]])[0].body
            options = self.source.random.choice([[], [b"IDLETIME", b"5"], [b"ABSTTL"]])
            lifetime = self.source.random.choice([b"0", b"5", b"4000000000000"])
            connection.ask([[b"RESTORE", b"restored", lifetime, payload, b"REPLACE", *options]])
